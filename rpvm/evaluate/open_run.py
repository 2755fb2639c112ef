"""A run whose calls go through its journal to an evaluator, and are answered in any order."""

from collections.abc import Callable
from dataclasses import dataclass

from rpvm.evaluate.evaluator import Evaluator, Terms
from rpvm.evaluate.open_calls import OpenCalls
from rpvm.evaluate.requests import Requests
from rpvm.evaluate.workers import Workers
from rpvm.journal.replay import Replay
from rpvm.methods.stops import Stop
from rpvm.model.call import Answer, Call
from rpvm.model.failure import CUT_OFF, Failure
from rpvm.run.batch import Batch
from rpvm.run.loop import Loop
from rpvm.run.open_points import NextAnswer


@dataclass(eq=False)
class OpenRun:
    """`advance` leaves the calls to its caller. `fill` makes them, and waits."""

    loop: Loop
    terms: Terms
    width: int
    """The most points in a call."""
    left: Callable[[], float]
    replay: Replay | None = None
    in_order: bool = False
    """Whether even an asynchronous run has one call at a time, so that none outlives `fill`."""
    after_batch: Callable[[list[float]], None] | None = None
    """Is given the seconds of the calls that were made for a batch."""
    opened: "Opened | None" = None
    _calls: OpenCalls | None = None

    def advance(self) -> None:
        """From a finished batch on to the next that the journal cannot answer, or to the end."""
        while not self.opened or self.opened.finished:
            if self.opened:
                self.loop.tell(self.opened.batch)
            batch = self.loop.ask()
            self.opened = self._open(batch) if batch else None
            if not self.opened:
                return
            self.opened.watch_clock()

    def fill(
        self,
        evaluator: "Evaluator[Opened]",
        workers: Workers,
        nearby: Workers | None,
        batch: Batch,
    ) -> None:
        for row in [row for row, count in enumerate(batch.counts) if count]:
            opened = self._open(batch, row)
            try:
                while not opened.finished:
                    opened.submit(evaluator)
                    for asker, call, answer in evaluator.collect(workers, nearby):
                        asker.take(call, answer)
                    if not workers.blocks:
                        opened.watch_clock()
            except KeyboardInterrupt:
                opened.give_up()
                raise

    def _open(self, batch: Batch, row: int = 0) -> "Opened":
        if self.in_order or not isinstance(batch, NextAnswer):
            return OpenBatch(self, batch, row)
        self._calls = self._calls or OpenCalls(self, batch)
        self._calls.begin(batch)
        return self._calls


class OpenBatch(Requests):
    """Answers are journaled as they come, and counted in order: so timing changes no result."""

    def __init__(self, run: OpenRun, batch: Batch, row: int = 0) -> None:
        self.run, self.batch, self._row = run, batch, row
        folders, skips = batch.state.at_best.folders, batch.state.spec.skips
        super().__init__(run.terms, run.left, run.replay, folders, skips, batch.is_check)
        if run.replay:
            run.replay.align(batch)
        self._seconds: list[float] = []
        self._early: dict[int, tuple[Call, Answer]] = {}
        whole = batch.call(row)
        self._next, self._end = whole.before, whole.before + len(whole.points)
        self._wanted = self._end
        """Without skipping, the points after a failure would not count."""
        self._request(whole.split(run.width))

    @property
    def finished(self) -> bool:
        return self._next >= self._end

    def wants(self, call: Call) -> bool:
        return call.before < min(self._wanted, self._end)

    def take(self, call: Call, answer: Answer | None) -> None:
        if answer and (failure := answer.failure) and failure.kind == "cut off":
            self._run_out_of_time(failure)
            return
        super().take(call, answer)
        if self.finished and self._seconds and self.run.after_batch:
            self.run.after_batch(self._seconds)
            self._seconds = []

    def watch_clock(self) -> None:
        if self.left() <= 0:
            self._run_out_of_time(CUT_OFF)

    def abandon(self, failure: Failure) -> None:
        self._end = self._next
        self.batch.fail(self._row, failure)

    def give_up(self) -> None:
        """Count the answers that have come, though earlier ones are missing."""
        if not self.finished:
            self._end = self._next
            for _, early in sorted(self._early.items()):
                if not early[1].failure:
                    self.batch.put(self._row, *early)

    def _run_out_of_time(self, failure: Failure) -> None:
        if not self.finished:
            self.give_up()
            self.batch.fail(self._row, failure, Stop.TIME)

    def _note(self, call: Call, answer: Answer) -> None:
        super()._note(call, answer)
        self._seconds += [answer.seconds] * (not answer.reused)

    def _arrive(self, call: Call, answer: Answer) -> None:
        self._early[call.before] = call, answer
        if answer.failure and not self._skips:
            self._wanted = min(self._wanted, call.before)
        while not self.finished and self._next in self._early:
            call, answer = self._early.pop(self._next)
            self._next += len(call.points)
            if not self.batch.put(self._row, call, answer):
                self._end = self._next


Opened = OpenBatch | OpenCalls
