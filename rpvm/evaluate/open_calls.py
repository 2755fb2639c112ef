"""The calls of an asynchronous run. Answers are journaled and counted in the order of arrival."""

from collections import deque
from typing import TYPE_CHECKING, Any

from rpvm.evaluate.evaluator import Asker, Evaluator
from rpvm.methods.stops import Stop
from rpvm.model.call import Answer, Call
from rpvm.model.failure import CUT_OFF, Failure
from rpvm.run.open_points import NextAnswer

if TYPE_CHECKING:
    from rpvm.evaluate.open_run import OpenRun


class OpenCalls(Asker):
    """It acts as an `OpenBatch` that one answer finishes. Its other calls stay under way."""

    def __init__(self, run: "OpenRun", batch: NextAnswer) -> None:
        super().__init__(run.terms, run.left)
        self.run, self.batch, self.finished = run, batch, False
        self.unsent: list[Call] = []
        self._come: deque[tuple[Call, Answer | None]] = deque()
        """Answers that wait for the method to take in an earlier one."""

    def begin(self, batch: NextAnswer) -> None:
        """Look for an answer that is at hand."""
        self.batch, replay = batch, self.run.replay
        self.finished = bool(replay and not batch.open.sent and replay.in_its_order(batch))
        while not self.finished and self._come:
            self.take(*self._come.popleft())
        while not self.finished and (call := batch.open.next_unsent()):
            self._request(call)

    def wants(self, call: Call) -> bool:
        return self.batch.open.count > 0

    def submit(self, evaluator: Evaluator[Any], urgency: float = 0.0) -> None:
        for call in self.unsent:
            evaluator.submit(self, call, urgency, self.run.replay and self.run.replay.key(call))
        self.unsent = []

    def take(self, call: Call, answer: Answer | None) -> None:
        """None says that the call was made for another run, and may be in the journal now."""
        if self.finished:
            self._come.append((call, answer))
        elif not answer:
            self._request(call)
        elif answer.failure and answer.failure.kind == "cut off":
            self._end(answer.failure, Stop.TIME)
        else:
            counted = self._counted(call)
            if answer.files is not None and (folders := self.batch.state.at_best.folders):
                answer = folders.keep(counted, answer)
            if self.run.replay:
                self.run.replay.note(counted, answer)
            self._put(counted, answer)

    def watch_clock(self) -> None:
        if not self.finished and self.left() <= 0:
            self._end(CUT_OFF, Stop.TIME)

    def abandon(self, failure: Failure) -> None:
        self._end(failure, Stop.FAILED)

    def give_up(self) -> None:
        self.finished = True
        self.batch.open.give_up()

    def _end(self, failure: Failure, reason: Stop) -> None:
        self.give_up()
        self.batch.fail(0, failure, reason)

    def _counted(self, call: Call) -> Call:
        """With its number in the order of arrival."""
        counted = self.batch.turn_to(call.points[0])
        assert counted
        return counted._replace(seed=call.seed)

    def _put(self, call: Call, answer: Answer) -> None:
        self.finished = True
        self.batch.put(0, call, answer)

    def _request(self, call: Call) -> None:
        replay = self.run.replay
        if known := replay and replay.answers(self._counted(call), is_check=False):
            self._put(*known[0])
        elif offered := replay and replay.offered(call):
            self.take(call, offered)
        else:
            self.unsent.append(call)
