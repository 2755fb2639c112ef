"""The loop between a method and its evaluations. Every way to make a run drives it."""

import time
from collections import Counter
from collections.abc import Callable, Iterable
from contextvars import copy_context
from typing import Any

import numpy as np

from rpvm.files.kept_folders import KeptFolders
from rpvm.methods.protocol import CannotYield, ConstraintsShown, Iteration, Message, Request
from rpvm.methods.stops import FROM_OUTSIDE, Stop
from rpvm.model.failure import Failure
from rpvm.run.batch import MANY_FAILURES, Batch, FinalCheck, batch_for
from rpvm.run.open_points import NextAnswer, OpenPoints
from rpvm.run.spec import RunSpec
from rpvm.run.state import State
from rpvm.run.steps import whole_run

_CHECKS, _LAST_FAILURES = 3, 5


class Loop:
    """Whoever evaluates elsewhere calls `ask`, fills the batch, and calls `tell`.

    Making it calls the constraints, to learn their sizes.
    """

    def __init__(self, spec: RunSpec, folders: KeptFolders | None = None) -> None:
        self.state = State(spec, folders)
        self._begin()
        self._serve: Any = None
        self.observers: list[Callable[[], None]] = []
        """Called after each iteration."""
        self.done = False
        self._final_checks: list[int] | None = None
        self._failed_checks: Counter[int] = Counter()
        # Methods compute with infinite values on purpose. Users' code keeps the caller's setting.
        self._quiet = copy_context()
        self._quiet.run(np.seterr, all="ignore")

    def _begin(self) -> None:
        self._steps, self.state.begins_again = whole_run(self.state), False
        self._reply: Any = None
        self._open = OpenPoints(self.state) if self.state.pack.asynchronous else None
        if self._open:
            self._steps = self._open.around(self._steps)

    def ask(self) -> Batch | None:
        """The next points, or None once the method has returned."""
        while not self.done and self._final_checks is None:
            if self.state.begins_again:
                if self._open and self._open.count and self.state.stop[0] not in FROM_OUTSIDE:
                    return NextAnswer(self._open)  # Open points are being paid for.
                self._steps.close()
                if not self.state.remaining[0]:
                    break
                self._begin()
            if self.state.failure_streaks and (check := self._check_of_model()):
                return check
            try:
                message = self._quiet.run(self._steps.send, self._reply)
            except StopIteration:
                self._final_checks = self._ended_on_failures()
                break
            if not self.state.begins_again and (batch := self._receive(message)):
                return batch
        if self._final_checks and not self.done:
            return FinalCheck(self.state, self._final_checks.pop())
        self.done = True
        return None

    def tell(self, batch: Batch) -> None:
        state, reply = self.state, batch.close()
        if not batch.is_check:
            self._reply = reply
            return
        for run in batch.runs.tolist() if self._final_checks is None else ():
            failed = state.pack.failed_in_a_row(run)
            self._failed_checks[run] = self._failed_checks[run] + 1 if failed else 0
            if self._failed_checks[run] == _CHECKS and state.stop[run] not in FROM_OUTSIDE:
                state.fail(run, state.failures[run], Stop.FAILING)

    def solve(self, evaluate: Callable[[Batch], None], until: float = np.inf) -> None:
        """Ask and tell to the end, or pause after the first batch that ends past `until`."""
        callers = copy_context()

        def fill(batch: Batch) -> None:
            try:
                evaluate(batch)
            finally:  # After Ctrl-C too, so that the finished part of a slow batch is kept.
                self.tell(batch)

        def serve(message: Message) -> Any:
            if batch := self._receive(message):
                fill(batch)
            while self.state.failure_streaks and (check := self._check_of_model()):
                fill(check)
            if self.state.judge or self.state.begins_again:
                raise ConstraintsShown
            return self._reply

        # Once it has freed a block this large, glibc keeps smaller ones at hand. Otherwise the
        # temporaries of each batch are new pages, which costs a quarter of the time.
        np.empty(2**21)
        spec = self.state.spec
        if not (spec.noisy or spec.box.repeats_points):  # Their wrappers must see every message.
            self._serve = lambda message: callers.run(serve, message)
        while batch := self.ask():
            fill(batch)
            if time.monotonic() > until:
                return

    def end(self, reason: Stop) -> None:
        """Stop the runs from outside. After a callback, open points are still waited for."""
        self.state.remaining[:], self.state.stop[:] = 0, reason
        self.done = not (reason == Stop.CALLBACK and self._open and self._open.count)

    def fail(self, failure: Failure, reason: Stop = Stop.FAILED, ended_too: bool = True) -> None:
        runs: Iterable[int] = range(self.state.size) if ended_too else self.state.pack.running()
        for run in runs:
            self.state.fail(int(run), failure, reason)
        self.done = True

    def _check_of_model(self) -> Batch | None:
        """Evaluate the best point again, to tell a broken model from a region where it fails."""
        state = self.state
        runs = [
            run
            for run in state.failure_streaks
            if state.pack.failed_in_a_row(run) >= MANY_FAILURES and state.remaining[run]
        ]
        if not runs or (self._open and self._open.count):
            return None
        check = batch_for(state, Request(np.array(runs), state.best_x[runs, None]))
        check.is_check = True
        return check

    def _ended_on_failures(self) -> list[int]:
        """The runs whose last evaluations failed, though too few for `_check_of_model`."""
        state, nfev = self.state, self.state.nfev
        return [
            run
            for run in state.outages
            if state.outage(run, nfev[run]).length >= min(_LAST_FAILURES, nfev[run] / 4)
            and state.best_f[run] < np.inf
            and state.stop[run] not in (*FROM_OUTSIDE, Stop.TARGET)
        ]

    def _receive(self, message: Message) -> Batch | None:
        if type(message) is Request:
            batch = batch_for(self.state, message)
            if not batch.empty:
                return batch
            self.tell(batch)
            return None
        self._reply = self._serve if type(message) is CannotYield else None
        if type(message) is Iteration:
            runs = message.runs  # A plain index takes a fifth of the time.
            self.state.nit[runs.item() if len(runs) == 1 else runs] += 1
            for observer in self.observers:
                observer()
        elif type(message) is NextAnswer:
            return message
        else:
            self.state.hear(message)
        return None
