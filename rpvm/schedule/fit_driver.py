"""The driver of a study's fits. The points of all their profiles and resamples share one queue."""

from contextlib import nullcontext
from typing import NamedTuple

from rpvm.evaluate.calls_task import CallsTask
from rpvm.evaluate.evaluator import Evaluator
from rpvm.evaluate.open_fit import OpenFit
from rpvm.evaluate.workers import Event, Workers
from rpvm.goal.objective import blas_limited
from rpvm.journal.parts import Parts
from rpvm.schedule.driver import Driver, Queue, by_needs
from rpvm.schedule.progress import Progress, ProgressLine
from rpvm.study.plan import Plan

_MOST_OPEN = 16
"""The number of fits that are analysed at once is this plus the number of workers."""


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


class FitQueue(Queue):
    def __init__(self, plan: Plan, jobs: list[FitJob]) -> None:
        self._plan, self.jobs, self._slots = plan, jobs, 1
        self._seconds = {job.instance: job.call_seconds for job in jobs}
        self.instances, self.finished = sorted(self._seconds), list[FitJob]()
        self._evaluator = Evaluator[OpenFit]()

    @property
    def unfinished(self) -> bool:
        return bool(self.jobs)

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

    def seconds_left(self) -> float:
        return sum(job.seconds_left for job in self.jobs)

    def seconds_to_news(self) -> float:
        return max(self._seconds.values()) if self.tasks else 0.0


class FitDriver(Driver[FitQueue]):
    noun, doing = "fit", "Estimating the uncertainty of"

    def __init__(self, plan: Plan, jobs: list[FitJob], journal: Parts, progress: Progress) -> None:
        self._jobs, groups = jobs, by_needs(jobs, lambda job: job.opened.terms.needs)
        queues = {needs: FitQueue(plan, own) for needs, own in groups.items()}
        super().__init__(queues, journal, progress)

    def _collect_rows(self) -> None:
        for queue in self._queues.values():
            self._unsaved += queue.finished
            self.made, queue.finished = self.made + len(queue.finished), []

    def _progress_line(self, workers: Workers) -> ProgressLine:
        answered = sum(job.opened.answered for job in self._jobs)
        left, lacking = self.seconds_left(workers.slots), self._lacking(workers)
        return ProgressLine(self.made, 0, answered, left, lacking)
