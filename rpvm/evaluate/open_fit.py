"""A fit's analysis, whose points go through the journal to an evaluator.

Its profiles and resamples do not depend on each other, so each goes on as soon as it has its
answers, and timing changes no result.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpvm.evaluate.evaluator import Evaluator, Terms
from rpvm.evaluate.requests import Requests
from rpvm.evaluate.workers import Workers
from rpvm.files.kept_folders import FitFolders
from rpvm.fitting.analysis import Analysed
from rpvm.fitting.problem import Together, Work
from rpvm.formatting import counted
from rpvm.journal.replay import Replay
from rpvm.model.call import Answer, Call, first_call_seed
from rpvm.model.failure import Failure
from rpvm.text import storable

_LEAST_AHEAD = 64


@dataclass(eq=False)
class _Task:
    work: Work[Any]
    parent: "tuple[_Task, int] | None" = None
    replies: list[Any] | None = None
    awaited: int = 0
    unbegun: Iterator[tuple[int, Work[Any]]] = field(default_factory=lambda: iter(()))


class OpenFit(Requests):
    """A point that fails has no value. All calls have one seed, so that slopes show no noise."""

    def __init__(
        self,
        work: Work[Analysed | None],
        terms: Terms,
        left: Callable[[], float],
        replay: Replay | None,
        seed: int,
        folders: FitFolders | None = None,
        with_to_beat: Callable[[Call], Call] = lambda call: call,
    ) -> None:
        """`with_to_beat` tells a call up to which value its folder is wanted."""
        super().__init__(terms, left, replay, folders)
        self._fit_folders, self._with_to_beat = folders, with_to_beat
        self._seed = first_call_seed(seed)
        self._ready, self._forks = deque([_Task(work)]), list[_Task]()
        self._askers: dict[bytes, list[tuple[_Task, int]]] = {}
        self._failure: Failure | None = None
        self.asked = self.answered = self.failures = 0
        self.finished = False
        self.result: Analysed | None = None
        """None if it has run out of time, or the best point has no value."""

    def advance(self, slots: int = 1) -> None:
        """Further resamples begin only while few points are open, so that memory stays bounded."""
        with np.errstate(all="ignore"):
            while not self.finished:
                if self._ready:
                    self._step(self._ready.popleft())
                elif self._forks and len(self._askers) < max(_LEAST_AHEAD, 8 * slots):
                    self._begin_next(self._forks[-1])
                else:
                    return

    def complete(self, workers: Workers, nearby: Workers | None, slots: int) -> None:
        evaluator = Evaluator[OpenFit]()
        self.advance(slots)
        while not self.finished:
            self.submit(evaluator)
            for _, call, answer in evaluator.collect(workers, nearby):
                self.take(call, answer)
            self.advance(slots)

    def take(self, call: Call, answer: Answer | None) -> None:
        if answer and answer.failure and answer.failure.kind == "cut off":
            self.finished = True
        else:
            super().take(call, answer)

    def _begin_next(self, parent: _Task) -> None:
        assert parent.replies is not None
        if begun := next(parent.unbegun, None):
            parent.replies.append(None)
            parent.awaited += 1
            self._ready.append(_Task(begun[1], (parent, begun[0])))
        else:
            self._forks.pop()
            self._count_down(parent)

    def _step(self, task: _Task) -> None:
        try:
            asked = task.work.send(task.replies)
        except StopIteration as end:
            if task.parent:
                self._reply(*task.parent, end.value)
            else:
                self._finish(end.value)
            return
        task.replies, task.awaited = [], 1  # That one stands for all that is not yet asked.
        if isinstance(asked, Together):
            task.unbegun = enumerate(asked.works)
            self._forks.append(task)
            return
        task.replies, task.awaited = [None] * len(asked), len(asked) + 1
        for place, x in enumerate(asked):
            askers = self._askers.setdefault(x.tobytes(), [])
            askers.append((task, place))
            if len(askers) == 1:
                self.asked += 1
                call = Call(x[None], self._seed, before=self.asked - 1)
                self._request([self._with_to_beat(call) if self._fit_folders else call])
        self._count_down(task)

    def _arrive(self, call: Call, answer: Answer) -> None:
        self.answered += 1
        if answer.folder and self._fit_folders:
            self._fit_folders.hold(answer.folder)
        if answer.failure:
            self.failures, self._failure = self.failures + 1, self._failure or answer.failure
        for asker in self._askers.pop(call.points.tobytes()):
            self._reply(*asker, answer)

    def _reply(self, task: _Task, place: int, reply: Any) -> None:
        assert task.replies is not None
        task.replies[place] = reply
        self._count_down(task)

    def _count_down(self, task: _Task) -> None:
        task.awaited -= 1
        if not task.awaited:
            self._ready.append(task)

    def _finish(self, result: Analysed | None) -> None:
        self.finished, self.result = True, result
        if result and self._fit_folders:
            self._fit_folders.release_all_but(result.answer.folder)
        if result:
            result.fit.evaluations, result.fit.failures = self.asked, self.failures
        if result and self._failure:
            result.fit.notes.append(
                f"{self.failures:,} of {counted(self.asked, 'evaluation')} for the intervals "
                f"failed and had no value. The first cause is: {storable(self._failure.cause)}"
            )
