"""The driver's loop: tasks out, rows in, and into the store."""

import math
import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from rpvm.evaluate.evaluator import news_of
from rpvm.evaluate.interrupts import uninterrupted
from rpvm.evaluate.workers import Lost, Needs, Workers, least_report_seconds
from rpvm.formatting import listed
from rpvm.journal.parts import SAVE_SECONDS
from rpvm.schedule.progress import ProgressLine
from rpvm.schedule.run_groups import RunGroup
from rpvm.schedule.slow_runs import Shared
from rpvm.schedule.task_queue import TaskQueue
from rpvm.storage.rows import ERROR, INFEASIBLE, OK, Rows
from rpvm.study.info import Activity

_SAVE_ROWS = 50_000
_HOPELESS_FAILURES = 15
_ACTIVITY_SECONDS = 2.0


class Driver:
    def __init__(self, shared: Shared, groups: list[RunGroup]) -> None:
        self._plan, _, self._journal, self._progress = shared
        by_needs = defaultdict(list)
        for group in groups:
            by_needs[shared.plan.workload.instances[group.instance].needs].append(group)
        self._queues = {needs: TaskQueue(shared, own) for needs, own in by_needs.items()}
        self._unsaved: list[Rows] = []
        self._unsaved_rows, self._saved_at, self._save_seconds = 0, 0.0, SAVE_SECONDS
        self._evaluations, self._best, self._improved = 0, dict[int, float](), 0
        self.made = self.failed = self._of_use = 0
        self._may_give_up, self._can_be_mended = True, False
        self._next_activity = 0.0

    def never_give_up(self) -> None:
        """For a study of which some runs have ended well before."""
        self._may_give_up = False
        for queue in self._queues.values():
            queue.anything_works = True

    @property
    def hopeless(self) -> bool:
        """Every method has been tried on every problem, and nothing has worked."""
        least = 1 if self._can_be_mended else _HOPELESS_FAILURES
        all_failed = self.failed - self._of_use == self.made >= least
        tried = (queue.cheap.all_tried and queue.slow.all_tried for queue in self._queues.values())
        return self._may_give_up and all_failed and all(tried)

    @property
    def unfinished(self) -> bool:
        return any(queue.unfinished for queue in self._queues.values())

    def evaluations_left(self) -> float:
        return sum(q.cheap.evaluations() + q.slow.work_left()[0] for q in self._queues.values())

    def seconds_left(self, slots: Callable[[Needs], int] = lambda _: 1) -> float:
        """Of the work that is not in flight."""
        return sum(
            (queue.cheap.seconds() + queue.slow.work_left()[1]) / max(slots(needs), 1)
            for needs, queue in self._queues.items()
        )

    def drive(
        self,
        workers: Workers,
        keep: Callable[[list[Rows]], None],
        tell: Callable[[Activity | None], None],
        go_on: Callable[[], bool] = lambda: True,
    ) -> None:
        """Make runs until none is left, or `go_on` says no. Tasks in flight are waited for."""
        self._store_rows = keep
        self._fill_workers(workers)
        try:
            while self._submit(workers, go_on):
                self._tell_if_due(workers, tell)
                if workers.blocks:  # No chance to save until it has news.
                    self._save_if_due(sum(q.seconds_to_news() for q in self._queues.values()))
                events = news_of(workers, sum(queue.tasks for queue in self._queues.values()))
                with uninterrupted():
                    for event in events:
                        if isinstance(event, Lost):
                            self._progress.note_once(event.cause)
                        self._queues[event.task.needs].handle(event)
                    self._collect_rows()
                self._save_if_due()
                self._progress.update(lambda: self._progress_line(workers))
        finally:
            self._save()
            tell(None)
        with uninterrupted():
            self._journal.files.save(last=True)

    def _fill_workers(self, workers: Workers) -> None:
        for needs, queue in self._queues.items():
            queue.routing.fill_workers(slots := workers.slots(needs))
            alone = len(self._queues) == 1 and not queue.cheap
            if alone and (batch := queue.slow.batch_for(slots)):
                self._progress.note_once(
                    f"Some of the {slots} workers will often be idle. batch = {batch} under "
                    "[[solvers]] would use them all. The results depend on it."
                )

    def _submit(self, workers: Workers, go_on: Callable[[], bool]) -> bool:
        """Returns whether there is anything to wait for."""
        waiting = False
        for needs, queue in self._queues.items():
            queue.advance()
            slots, window = workers.slots(needs), workers.window(needs)
            self._save_seconds = max(SAVE_SECONDS, least_report_seconds(slots) / 4)
            while queue.tasks < window and go_on():
                if not (task := queue.take(max(slots, 1), may_begin=not self.hopeless)):
                    break
                workers.submit(task)
            if queue.awaits_news and not slots:
                names = listed(self._progress.labels[index] for index in queue.instances)
                self._progress.note_once(f"No node has {needs} now. Waiting for one, for {names}.")
            waiting |= queue.awaits_news and bool(slots or not self.hopeless)
        with uninterrupted():
            self._collect_rows()
        return waiting

    def _collect_rows(self) -> None:
        for piece in (piece for queue in self._queues.values() for piece in queue.take_rows()):
            self._unsaved.append(piece)
            statuses, instance = piece.status.tolist(), self._plan.cells[piece.cell].instance
            self._unsaved_rows += len(statuses)
            self.made += len(statuses)
            self.failed += len(statuses) - statuses.count(OK)
            # Some solvers end by raising. What their runs had found counts.
            outcome = piece.outcome
            raised = (piece.status == ERROR) & np.isfinite(outcome.fun) & (outcome.nfail == 0)
            self._of_use += statuses.count(INFEASIBLE) + int(raised.sum())
            self._evaluations += int(piece.outcome.nfev.sum())
            self._note_value(instance, np.fmin.reduce(piece.outcome.fun))
            self._tell_of(instance, piece)

    def _tell_of(self, index: int, piece: Rows) -> None:
        instance = self._plan.workload.instances[index]
        if not instance.noisy and piece.outcome.noise_seen.any():
            self._progress.note_once(
                f"Runs saw noise in {instance.name}, so their values are the luckiest draws. "
                "Give noisy = true to search by means."
            )
        for run, failure in piece.failures.items():
            self._progress.failure(index, int(piece.repeats[run]), failure, run not in piece.errors)
            self._can_be_mended |= failure.can_be_mended and run in piece.errors

    def _note_value(self, instance: int, value: float) -> None:
        if value < self._best.get(instance, math.inf):
            self._best[instance], self._improved = float(value), instance

    def _progress_line(self, workers: Workers) -> ProgressLine:
        evaluations, left, lacking = self._evaluations, 0.0, []
        for needs, queue in self._queues.items():
            for instance, count, best in queue.under_way():
                evaluations += count
                self._note_value(instance, best)
            if slots := workers.slots(needs):
                left += queue.time_left(slots)
            elif queue.awaits_news:
                lacking.append(str(needs))
        sign = self._plan.workload.instances[self._improved].goal.sign
        best = sign * self._best.get(self._improved, math.inf)
        return ProgressLine(
            self.made, self.failed, evaluations, best, self._improved, left, lacking
        )

    def _tell_if_due(self, workers: Workers, tell: Callable[[Activity], None]) -> None:
        if (began := time.monotonic()) < self._next_activity:
            return
        each = [(queue.tasks, workers.slots(needs)) for needs, queue in self._queues.items()]
        slots = max(slots for _, slots in each)
        busy, left = min(sum(map(min, each)), slots), self._progress_line(workers).seconds_left
        tell(Activity(time=time.time(), busy=busy, workers=slots, seconds_left=left))
        self._next_activity = began + max(_ACTIVITY_SECONDS, 100 * (time.monotonic() - began))

    def _save_if_due(self, coming_seconds: float = 0.0) -> None:
        waited = time.monotonic() + coming_seconds - self._saved_at
        if waited > self._save_seconds or self._unsaved_rows > _SAVE_ROWS:
            self._save()

    def _save(self) -> None:
        if self._unsaved or self._journal.files.unsaved:
            with uninterrupted():
                self._journal.files.save()  # First, so that a stored run has all its evaluations.
                if self._unsaved:
                    self._store_rows(self._unsaved)
                self._unsaved, self._unsaved_rows, self._saved_at = [], 0, time.monotonic()
