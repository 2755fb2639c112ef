"""The driver of a study's samples. Their points go to the workers as calls, in one queue."""

import math
from collections import deque
from typing import NamedTuple

from rpvm.evaluate.calls_task import CallsTask
from rpvm.evaluate.evaluator import Evaluator, task_size
from rpvm.evaluate.open_sample import OpenSample, Piece
from rpvm.evaluate.workers import Event, Workers
from rpvm.journal.parts import Parts
from rpvm.schedule.costs import Costs
from rpvm.schedule.driver import Driver, Queue, by_needs
from rpvm.schedule.progress import Progress, ProgressLine
from rpvm.study.sample_info import SampleInfo

_MOST_CALLS_A_TASK, _MOST_POINTS_A_TASK = 2000, 20_000
_QUICK_SECONDS = 0.01
_CALL_SECONDS = 1e-4
"""What a call costs beside the model."""


class SampleJob(NamedTuple):
    instance: int
    info: SampleInfo
    calls: OpenSample


class SampleQueue(Queue):
    def __init__(self, jobs: list[SampleJob], costs: Costs, progress: Progress) -> None:
        self._costs, self._progress = costs, progress
        self.instances = sorted({job.instance for job in jobs})
        self._open = {job.calls: job for job in jobs}
        self._waiting, self._touched = deque(jobs), dict(self._open)
        self._evaluator = Evaluator[OpenSample]()

    @property
    def unfinished(self) -> bool:
        return any(one.open and not one.health.broken for one in self._open)

    def take(self, slots: int, may_begin: bool) -> CallsTask | None:
        """Only a few tasks' worth of calls wait at a time, so that memory stays bounded."""
        evaluator, idle = self._evaluator, 0
        while idle < len(self._waiting):
            job = self._waiting[0]
            most = task_size(self._call_seconds(job), _MOST_CALLS_A_TASK * slots, 0, slots)
            if evaluator.waiting >= most * slots and evaluator.next_terms():
                break
            self._touched[job.calls] = job
            if job.calls.send(evaluator, most * slots):
                idle = 0
            elif job.calls.health.works:  # All its calls are out.
                self._waiting.popleft()
            else:
                self._waiting.rotate(-1)
                idle += 1
        if not (terms := evaluator.next_terms()):
            return None
        return evaluator.take(slots, self._seconds_of(terms.instance))

    def _call_seconds(self, job: SampleJob) -> float:
        least = job.calls.points.width / _MOST_POINTS_A_TASK / 4
        return max(self._seconds_of(job.instance), least)

    def _seconds_of(self, instance: int) -> float:
        """Until a model is timed, each task has one call."""
        known = instance in self._costs.point_seconds
        return self._costs.call_seconds(instance) + _CALL_SECONDS if known else math.inf

    def handle(self, event: Event) -> None:
        for calls, call, answer in self._evaluator.read(event):
            job = self._touched[calls] = self._open[calls]
            if answer and not (answer.failure and job.instance in self._costs.point_seconds):
                self._costs.learn_call(job.instance, len(call.points), answer.seconds)
            calls.take(call, answer)
            calls.submit(self._evaluator, math.inf)

    def take_pieces(self) -> list[tuple[SampleJob, list[Piece]]]:
        found = [(job, calls.pieces) for calls, job in self._touched.items() if calls.pieces]
        for job, _ in found:
            job.calls.pieces = []
        self._touched = {}
        return found

    def seconds_left(self) -> float:
        seconds = self._costs.point_seconds
        return sum(
            job.calls.open * (seconds.get(job.instance, 0.0) + _CALL_SECONDS / calls.points.width)
            for calls, job in self._open.items()
        )

    def seconds_to_news(self) -> float:
        return max(map(self._seconds_of, self.instances)) if self.tasks else 0.0


class SampleDriver(Driver[SampleQueue]):
    noun, doing = "point", "Evaluating"

    def __init__(
        self, jobs: list[SampleJob], costs: Costs, journal: Parts, progress: Progress
    ) -> None:
        groups = by_needs(jobs, lambda job: job.calls.terms.needs)
        queues = {needs: SampleQueue(own, costs, progress) for needs, own in groups.items()}
        super().__init__(queues, journal, progress)
        seconds = [
            costs.call_seconds(j.instance) for j in jobs if j.instance in costs.point_seconds
        ]
        self._timed = len(seconds) == len(jobs)
        # A model's first call pays for loading, which may be all that a quick one shows.
        self._first_points = 3 * max((job.calls.points.width for job in jobs), default=0)
        self._quick = self._timed and max(seconds, default=0.0) < _QUICK_SECONDS
        self.knows_time = self._timed and not (self._quick and self.seconds_left() > 1)

    def may_end_within(self, seconds: float) -> bool:
        early = self._quick and self.made < self._first_points
        return self._timed and (early or super().may_end_within(seconds))

    def _collect_rows(self) -> None:
        for job, pieces in (one for queue in self._queues.values() for one in queue.take_pieces()):
            self._unsaved.append((job, pieces))
            size = sum(len(piece.answer.values) for piece in pieces)
            self.made, self._unsaved_rows = self.made + size, self._unsaved_rows + size
            for piece in pieces:
                if failure := piece.answer.failure:
                    self.failed += 1
                    where = f"{job.info.instance}, {job.info.name}, point {piece.first}"
                    self._progress.first_of_kind(f"A point failed ({where})", failure)

    def _progress_line(self, workers: Workers) -> ProgressLine:
        left = self.seconds_left(workers.slots) if self.knows_time or self.made else math.nan
        return ProgressLine(self.made, self.failed, 0, left, self._lacking(workers))
