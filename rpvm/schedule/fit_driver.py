"""The driver of a study's fits. The points of all their profiles and resamples share one queue."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

from rpvm.evaluate.calls_task import CallsTask
from rpvm.evaluate.evaluator import Evaluator
from rpvm.evaluate.open_fit import OpenFit
from rpvm.evaluate.workers import Event, Needs, Workers
from rpvm.goal.objective import blas_limited
from rpvm.journal.parts import Parts
from rpvm.schedule.driver import Driver
from rpvm.schedule.progress import Progress, ProgressLine
from rpvm.study.plan import Plan

_MOST_OPEN = 16
"""Fits at a time, beside one for each worker."""


class FitJob(NamedTuple):
    instance: int
    key: str
    opened: OpenFit
    evaluations: int
    call_seconds: float
    """Both are estimates."""

    @property
    def seconds_left(self) -> float:
        return max(self.evaluations - self.opened.answered, 1) * self.call_seconds


class FitQueue:
    def __init__(self, plan: Plan, jobs: list[FitJob]) -> None:
        self._plan, self.jobs, self._slots = plan, jobs, 1
        self._seconds = {job.instance: job.call_seconds for job in jobs}
        self.instances, self.finished = sorted(self._seconds), list[FitJob]()
        self._evaluator = Evaluator[OpenFit]()

    @property
    def unfinished(self) -> bool:
        return bool(self.jobs)

    @property
    def tasks(self) -> int:
        return self._evaluator.tasks

    @property
    def awaits_news(self) -> bool:
        return self._evaluator.awaits_news

    def advance(self) -> None:
        place = 0
        with blas_limited(1):
            while place < min(len(self.jobs), _MOST_OPEN + self._slots):
                job = self.jobs[place]
                constrained = self._plan.workload.instances[job.instance].constraints
                with self._plan.payload.opened() if constrained else nullcontext():
                    job.opened.advance(self._slots)
                job.opened.submit(self._evaluator)
                if job.opened.finished:
                    self.finished.append(self.jobs.pop(place))
                else:
                    place += 1

    def take(self, slots: int, may_begin: bool) -> CallsTask | None:
        self._slots = slots
        terms = self._evaluator.next_terms()
        return terms and self._evaluator.take(slots, self._seconds[terms.instance])

    def handle(self, event: Event) -> None:
        for opened, call, answer in self._evaluator.read(event):
            opened.take(call, answer)

    def seconds_to_news(self) -> float:
        return max(self._seconds.values()) if self.tasks else 0.0


class FitDriver(Driver[FitQueue]):
    noun, doing = "fit", "Finding the errors of"

    def __init__(self, plan: Plan, jobs: list[FitJob], journal: Parts, progress: Progress) -> None:
        self._jobs, by_needs = jobs, defaultdict(list)
        for job in jobs:
            by_needs[job.opened.terms.needs].append(job)
        queues = {needs: FitQueue(plan, own) for needs, own in by_needs.items()}
        super().__init__(queues, journal, progress)

    def seconds_left(self, slots: Callable[[Needs], int] = lambda _: 1) -> float:
        return sum(
            job.seconds_left / max(slots(needs), 1)
            for needs, queue in self._queues.items()
            for job in queue.jobs
        )

    def _collect_rows(self) -> None:
        for queue in self._queues.values():
            self._unsaved += queue.finished
            self.made, queue.finished = self.made + len(queue.finished), []

    def _progress_line(self, workers: Workers) -> ProgressLine:
        queues = self._queues.items()
        lacking = [str(needs) for needs, one in queues if one.jobs and not workers.slots(needs)]
        answered, left = (
            sum(job.opened.answered for job in self._jobs),
            self.seconds_left(workers.slots),
        )
        return ProgressLine(self.made, 0, answered, float("inf"), 0, left, lacking)
