"""The driver of a study's runs."""

import math
from collections import Counter
from typing import Any

import numpy as np

from rpvm.evaluate.workers import Workers
from rpvm.schedule.driver import Driver, by_needs
from rpvm.schedule.progress import ProgressLine
from rpvm.schedule.run_groups import RunGroup
from rpvm.schedule.run_queue import RunQueue
from rpvm.schedule.slow_runs import RunContext
from rpvm.storage.rows import ERROR, INFEASIBLE, OK, Rows

_HOPELESS_FAILURES = 15


class RunDriver(Driver[RunQueue]):
    noun, doing = "run", "Making"

    def __init__(self, shared: RunContext, groups: list[RunGroup]) -> None:
        self._plan, instances = shared.plan, shared.plan.workload.instances
        grouped = by_needs(groups, lambda group: instances[group.instance].needs)
        queues = {needs: RunQueue(shared, own) for needs, own in grouped.items()}
        super().__init__(queues, shared.journal.files, shared.progress)
        self._evaluations, self._best, self._runs_left = 0, math.inf, Counter[int]()
        self.open_ended: dict[int, str] = {}
        """The names of users' solvers without a limit, by setting, until a run has returned."""
        workload = shared.plan.workload
        for group in groups:
            self._runs_left[group.instance] += len(group.cells) * len(group.repeats)
            instance, setting = instances[group.instance], workload.settings[group.longest_setting]
            if setting.own and not (
                instance.time_limit or workload.limits(instance, setting).max_evals
            ):
                self.open_ended[group.longest_setting] = setting.label or setting.name
        self.knows_time = not self.open_ended
        self._failed_with_a_point, self._may_give_up, self._can_be_mended = 0, True, False

    def never_give_up(self) -> None:
        """For a study of which some runs have ended well before."""
        self._may_give_up = False
        for queue in self._queues.values():
            queue.anything_works = True

    @property
    def hopeless(self) -> bool:
        """Every method has been tried on every problem, and nothing has worked."""
        least = 1 if self._can_be_mended else _HOPELESS_FAILURES
        all_failed = self.failed - self._failed_with_a_point == self.made >= least
        tried = (queue.cheap.all_tried and queue.slow.all_tried for queue in self._queues.values())
        return self._may_give_up and all_failed and all(tried)

    def evaluations_left(self) -> float:
        return sum(q.cheap.evaluations() + q.slow.work_left()[0] for q in self._queues.values())

    def drive(self, workers: Workers, *args: Any, **keywords: Any) -> None:
        self._fill_workers(workers)
        super().drive(workers, *args, **keywords)

    def _fill_workers(self, workers: Workers) -> None:
        for needs, queue in self._queues.items():
            queue.routing.fill_workers(slots := workers.slots(needs))
            alone = len(self._queues) == 1 and not queue.cheap
            if alone and (batch := queue.slow.batch_for(slots)):
                self._progress.note_once(
                    f"Some of the {slots} workers will often be idle. batch = {batch} under "
                    "[[solvers]] would use them all, but would also change the results."
                )

    def _collect_rows(self) -> None:
        for piece in (piece for queue in self._queues.values() for piece in queue.take_rows()):
            self._unsaved.append(piece)
            statuses, instance = piece.status.tolist(), self._plan.cells[piece.cell].instance
            self.open_ended.pop(self._plan.cells[piece.cell].setting, None)
            self._unsaved_rows += len(statuses)
            self.made += len(statuses)
            self.failed += len(statuses) - statuses.count(OK)
            # Some solvers end by raising. What their runs had found counts.
            outcome = piece.outcome
            raised = (piece.status == ERROR) & np.isfinite(outcome.fun) & (outcome.nfail == 0)
            self._failed_with_a_point += statuses.count(INFEASIBLE) + int(raised.sum())
            self._evaluations += int(piece.outcome.nfev.sum())
            self._runs_left[instance] -= len(statuses)
            feasible = outcome.fun[piece.status != INFEASIBLE]
            self._best = np.fmin.reduce(feasible, initial=self._best)
            self._report_trouble(instance, piece)

    def _report_trouble(self, index: int, piece: Rows) -> None:
        instance = self._plan.workload.instances[index]
        if not instance.noisy and piece.outcome.noise_seen.any():
            self._progress.note_once(
                f"Runs saw noise in {instance.name}, so their best values are lucky draws and look "
                "too good. Give noisy = true, so that they average repeated evaluations."
            )
        for run, failure in piece.failures.items():
            self._progress.failure(index, int(piece.repeats[run]), failure, run not in piece.errors)
            self._can_be_mended |= failure.can_be_mended and run in piece.errors

    def _progress_line(self, workers: Workers) -> ProgressLine:
        evaluations, left, lacking = self._evaluations, 0.0, self._lacking(workers)
        for needs, queue in self._queues.items():
            for count, best in queue.under_way():
                evaluations += count
                self._best = np.fmin(self._best, best)
            if slots := workers.slots(needs):
                left += queue.wall_seconds_left(slots)
        left = math.inf if self.open_ended else left
        return ProgressLine(self.made, self.failed, evaluations, left, lacking, self._outcome())

    def _outcome(self) -> str:
        """The values of different problems cannot be compared, so several are only counted."""
        instances = self._plan.workload.instances
        if len(instances) > 1:
            done = len(instances) - len(+self._runs_left)
            return f"{done:,} of {len(instances):,} problems done"
        return f"best {instances[0].goal.sign * self._best:.6g}" * math.isfinite(self._best)
