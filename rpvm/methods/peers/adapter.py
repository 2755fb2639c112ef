"""The adapter for solvers that insist on calling a function: their calls become requests."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from contextvars import copy_context
from itertools import count
from queue import SimpleQueue
from typing import Any, NoReturn

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.options import Count, Options
from rpvm.methods.protocol import (
    ONLY,
    Asking,
    CannotYield,
    End,
    Iteration,
    Message,
    Pack,
    Request,
    RunEnded,
)
from rpvm.methods.stops import Stop

_GAIN, _BROKEN = 1e-9, 10


class RestartOptions(Options):
    restarts: Count | None = None


def unit_for(size: float) -> float:
    """The libraries' settings are meant for sizes near 1. A tiny one gets a power of two."""
    return math.ldexp(1.0, math.frexp(size)[1]) if 0 < abs(size) < 1e-3 else 1.0


def starts(pack: Pack, restarts: int | None, say: Callable[[End], Any]) -> Iterator[Floats]:
    """x0, then a start for each restart: uniform where the box is finite, and x0 elsewhere.

    Restarts go on until max_evals is spent or, without it, until one gains nothing.
    """
    x0, lower, width = pack.x0[0], pack.box.lower, pack.box.upper - pack.box.lower
    size = unit_for(pack.best_f.item())
    yield x0.copy()
    for _ in count() if restarts is None else range(restarts):
        before = pack.best_f[0]
        yield np.where(
            width < np.inf, lower + width * pack.streams.generators[0].random(pack.n), x0
        )
        gained = pack.best_f[0] < before - _GAIN * max(size, abs(pack.best_f[0]))
        # A restart that ends on failed calls has shown nothing.
        broken = pack.failed_in_a_row(0) >= _BROKEN
        if restarts is None and pack.limits.max_evals is None and not (gained or broken):
            say(End(ONLY, Stop.CONVERGED))
            return


class Functions:
    """What such a solver calls. Each raises `RunEnded` once the run is over."""

    def __init__(self, pack: Pack, serve: Callable[[Message], Any]) -> None:
        self.pack, self.rng, self._serve = pack, pack.streams.generators[0], serve
        self._turn = threading.Lock()  # A solver may call from threads of its own.
        self.error: BaseException | None = None
        self.ended = False

    def value(self, point: Floats) -> float:
        return float(self.send(Request(ONLY, point[None, None]))[0, 0])

    def values(self, points: Floats) -> Floats:
        """(S, n) → (S,)."""
        return np.asarray(self.send(Request(ONLY, points[None]))[0])

    def gradient(self, point: Floats) -> Floats:
        """The user's gradient. It costs an evaluation."""
        return np.asarray(self.send(Request(ONLY, point[None, None], gradient=True))[1][0])

    def end_iteration(self) -> None:
        self.send(Iteration(ONLY))
        if not self.pack.remaining[0]:
            self._end()

    def send(self, message: Message) -> Any:
        with self._turn:
            if self.error or not (self.pack.remaining[0] or not isinstance(message, Request)):
                self._end()
            try:
                return self._serve(message)
            except BaseException as error:  # The solver might swallow it, or wrap it in its own.
                self.error = error
                self._end()

    def _end(self) -> NoReturn:
        self.ended = True
        raise RunEnded from None


def calling(
    search: Callable[[Functions, Any], None],
    guard: Callable[[], AbstractContextManager[Any]] = nullcontext,
) -> Callable[[Pack, Any], Asking[None]]:
    """A method's `solve`. `guard` is entered whenever the solver runs."""

    def run(functions: Functions, options: Any) -> None:
        try:
            with suppress(RunEnded):
                search(functions, options)
        except Exception:
            if not functions.ended:  # Else compiled code has put its own error in place of ours.
                raise
        if functions.error:
            raise functions.error

    def solve(pack: Pack, options: Any) -> Asking[None]:
        if serve := (yield CannotYield()):
            with guard():
                run(Functions(pack, serve), options)
        else:
            yield from _in_thread(lambda serve: run(Functions(pack, serve), options), guard)

    return solve


def _in_thread(
    run: Callable[[Any], None], guard: Callable[[], AbstractContextManager[Any]]
) -> Asking[None]:
    """A call cannot be suspended, but its thread can. The two threads take turns."""
    messages, replies = SimpleQueue[Any](), SimpleQueue[Any]()

    def serve(message: Message | None) -> Any:
        if message:
            messages.put(message)
        if (reply := replies.get()) is RunEnded:
            raise RunEnded
        return reply

    def main() -> None:
        try:
            serve(None)
            run(serve)
            messages.put(None)
        except BaseException as error:
            messages.put(error)

    threading.Thread(target=copy_context().run, args=[main], daemon=True).start()
    try:
        reply = None
        while True:
            with guard():
                replies.put(reply)
                message = messages.get()
            if isinstance(message, BaseException):
                raise message
            if message is None:
                return
            reply = yield message
    finally:
        replies.put(RunEnded)
