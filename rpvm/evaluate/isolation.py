"""Calls in a process of their own, so that a crash or a hang costs one point and nothing else."""

import math
import signal
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

from rpvm.errors import InputError
from rpvm.evaluate.crashes import their_frames
from rpvm.evaluate.spawned import child_process
from rpvm.evaluate.supervised import Ended, flush_output
from rpvm.goal.objective import Objective, blas_limited, in_own_folder
from rpvm.model.call import Answer, Call
from rpvm.model.failure import CUT_OFF, STDERR_CHARACTERS, Failure, Kind, describe
from rpvm.model.seeding import seeded
from rpvm.usercode.payload import Payload

_REOPEN_SECONDS = 0.1


@dataclass(frozen=True)
class OneObjective:
    """The content of a payload for `minimize`. In a fork, it stands for the payload too."""

    only: Objective
    key: str = field(default_factory=lambda: uuid.uuid4().hex)
    portable = False

    def objective(self, instance: int) -> Objective:
        return self.only

    def opened(self) -> AbstractContextManager[Any]:
        return nullcontext(self)

    def edited(self) -> bool:
        return False

    def as_at_home(self, text: str) -> str:
        return text


Loadable = Payload[Any] | OneObjective
"""Its content has `objective(instance)`."""


@contextmanager
def loaded(source: Loadable, instance: int) -> Iterator[Objective]:
    """An objective, ready to be called."""
    with ExitStack() as stack:
        try:
            objective = stack.enter_context(source.opened()).objective(instance)
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise InputError(
                f"the objective cannot be loaded on {socket.gethostname()}:\n{describe(error)}"
            ) from None
        stack.enter_context(blas_limited(objective.threads))
        yield objective


def answered(source: Loadable, objective: Objective, call: Call) -> Answer:
    """A call in a worker."""
    answer = seeded(objective, call)
    if source.edited():
        return Answer.failed(call, Failure("dropped", ""))
    if failure := answer.failure:
        answer = answer._replace(failure=replace(failure, text=source.as_at_home(failure.text)))
    return answer


def was_dropped(reply: Any) -> bool:
    """The objective must then be loaded anew."""
    return bool(isinstance(reply, Answer) and reply.failure and reply.failure.kind == "dropped")


class Isolated:
    """Makes calls in a supervised worker, which lives on from one to the next."""

    def __init__(self, source: Loadable, quiet: bool) -> None:
        self._source, self._loaded = source, dict[int, bool]()
        """For each instance that the worker has loaded, whether its calls have folders."""
        self._process = child_process(partial(_serve, source), not source.portable, quiet)
        self.close = self._process.close

    def load(self, instance: int) -> Any:
        """Imports can take long, so they come before a call's clock starts. Returns any `Ended`."""
        process = self._process
        if not process.running or process.receive(0) is not None:
            self._loaded.clear()
        if instance not in self._loaded:
            process.send((instance, None))
            if isinstance(reply := process.receive(None), InputError):
                raise reply
            if isinstance(reply, Ended):
                return reply
            self._loaded[instance] = reply
        return None

    def answer(self, instance: int, call: Call, timeout: float | None, left: float) -> Answer:
        """`timeout` is for this call, and `left` is what remains of the run's time."""
        if left <= 0:
            return Answer.failed(call, CUT_OFF)
        if ended := self.load(instance):
            return Answer.failed(call, _failure("crashed", ended, timeout))
        make = partial(self._answer, instance, timeout, left)
        # The folder is made here, so that it outlives a worker that is ended.
        return in_own_folder(call, make) if self._loaded[instance] else make(call)

    def _answer(self, instance: int, timeout: float | None, left: float, call: Call) -> Answer:
        began, limit = time.monotonic(), min(timeout or math.inf, left)
        self._process.send((instance, call))
        reply = self._process.receive(limit)
        seconds = time.monotonic() - began
        if isinstance(reply, Answer):
            if reply.failure and not reply.failure.stderr:
                said = self._process.stderr[-STDERR_CHARACTERS:]
                reply = reply._replace(failure=replace(reply.failure, stderr=said))
            return reply
        if isinstance(reply, InputError):
            raise reply
        kind: Kind = "crashed"
        if reply is None:
            reply, kind = self._process.end_worker(), "timeout" if limit == timeout else "cut off"
        return Answer.failed(call, _failure(kind, reply, timeout), seconds)


def _serve(source: Loadable, pipe: Connection) -> None:
    with ExitStack() as stack:
        current, until, reply = None, 0.0, object()
        while True:
            instance, call = pipe.recv()
            try:
                # Opening looks for edited files, which costs more than a quick call.
                if instance != current or time.monotonic() > until:
                    stack.close()
                    objective = stack.enter_context(loaded(source, instance))
                    current, until = instance, time.monotonic() + _REOPEN_SECONDS
                reply = answered(source, objective, call) if call else objective.data is not None
                current = None if was_dropped(reply) else current
            except InputError as error:
                reply, current = error, None
            flush_output()
            pipe.send(reply)


def _failure(kind: Kind, ended: Ended, timeout: float | None) -> Failure:
    if kind == "crashed":
        cause = f"The objective killed its worker{_how(ended.exit_code)}."
    else:
        cause = f"The evaluation took longer than its eval_timeout of {timeout or 0:g} s."
    text = f"{their_frames(ended.frames)}\n{cause if kind != 'cut off' else ''}".strip()
    return Failure(kind, text, ended.exit_code, ended.stderr[-STDERR_CHARACTERS:])


def _how(code: int | None) -> str:
    if code is None or code >= 0:
        return "" if code is None else f", with exit code {code}"
    hint = ". It may have run out of memory" if code == -signal.SIGKILL else ""
    return f", with signal {-code} ({signal.strsignal(-code)}){hint}"


_idle: list[tuple[str, Isolated]] = []
_IDLE_LOCK = threading.Lock()


@contextmanager
def borrowed(source: Loadable, quiet: bool = True) -> Iterator[Isolated]:
    """A process for this source that no other thread is using. It is kept for the next call."""
    with _IDLE_LOCK:
        found = next((pair for pair in _idle if pair[0] == source.key), None)
        if found:
            _idle.remove(found)
    isolated = found[1] if found else Isolated(source, quiet)
    try:
        yield isolated
    except BaseException:  # It may be in the middle of a call.
        isolated.close()
        raise
    with _IDLE_LOCK:
        _idle.append((source.key, isolated))


def release(key: str) -> None:
    """End the processes that are kept for a source."""
    with _IDLE_LOCK:
        ending = [pair for pair in _idle if pair[0] == key]
        _idle[:] = [pair for pair in _idle if pair[0] != key]
    for _, isolated in ending:
        isolated.close()


def isolated_answer(
    source: Loadable,
    instance: int,
    timeout: float | None,
    left: Callable[[], float],
    call: Call,
    quiet: bool = False,
) -> Answer:
    with borrowed(source, quiet) as process:
        return process.answer(instance, call, timeout, left())
