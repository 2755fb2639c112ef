"""The runs still to make, and their packing into tasks."""

import math
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rpvm.arrays import Mask
from rpvm.evaluate.workers import least_report_seconds, least_task_seconds
from rpvm.schedule.costs import Costs
from rpvm.schedule.run_groups import RunGroup
from rpvm.schedule.whole_runs import RunsTask
from rpvm.study.plan import Plan, Workload

TASK_SECONDS = 4.0
"""Long enough to hide Ray's cost for a task, and short enough that little is lost with it."""

_LEAST_TASK_SECONDS, _LONGEST_PACK_SECONDS = 0.05, 10.0
_MOST_PACK_RUNS, _MOST_PACK_NUMBERS = 2000, 2**24
_MOST_TASK_ROWS = 20_000


def missing_groups(plan: Plan, missing: Mask) -> list[RunGroup]:
    """One group for each instance, family of settings and set of missing horizons."""
    settings, families = plan.workload.settings, defaultdict(list)
    for index in np.flatnonzero(missing.any(axis=1)).tolist():
        cell = plan.cells[index]
        apart = index if plan.workload.instances[cell.instance].ends_alone else None
        families[cell.instance, settings[cell.setting].without_horizon, apart].append(
            (index, cell.setting)
        )
    groups: list[RunGroup] = []
    for (instance, *_), cells in families.items():
        cells.sort(key=lambda pair: settings[pair[1]].horizon or 0)
        groups += _by_pattern(instance, cells, missing[[index for index, _ in cells]])
    return groups


def _by_pattern(instance: int, cells: list[tuple[int, int]], missing: Mask) -> Iterator[RunGroup]:
    left = missing.any(axis=0)
    while left.any():
        pattern = missing[:, left.argmax()]
        alike = (missing == pattern[:, None]).all(axis=0)
        lacking = tuple(cell for cell, lacks in zip(cells, pattern, strict=True) if lacks)
        yield RunGroup(instance, lacking, np.flatnonzero(alike))
        left &= ~alike


@dataclass
class _Waiting:
    group: RunGroup
    isolated: bool = False
    first: bool = False
    """The first run of a kind with a user's code. These go ahead, so that faults show early."""


class CheapRuns:
    """Hands out the longest runs first, in tasks that shrink as the end nears."""

    def __init__(self, workload: Workload, groups: list[RunGroup], costs: Costs) -> None:
        self._workload, self._costs = workload, costs
        self._jobs = [_Waiting(group) for group in groups]
        self._sort_again = 0.0
        self._sort()
        for job in {costs.kind(job.group): job for job in self._jobs}.values():
            job.first = self._has_users_code(job)
        self._sort()

    def __bool__(self) -> bool:
        return bool(self._jobs)

    @property
    def all_tried(self) -> bool:
        """Whether all that is left is users' code, of which each kind has been sent out."""
        return all(self._has_users_code(job) and not job.first for job in reversed(self._jobs))

    def seconds(self) -> float:
        """About how long one core would take."""
        if time.monotonic() > self._sort_again:
            self._sort()
        return max(self._seconds, 0.0)

    def put_back(self, group: RunGroup, isolated: bool) -> None:
        self._jobs.append(_Waiting(group, isolated))
        self._seconds += self._costs.seconds(group)

    def instances(self) -> set[int]:
        return {job.group.instance for job in self._jobs}

    def runs(self) -> int:
        return sum(len(job.group.repeats) for job in self._jobs)

    def evaluations(self) -> float:
        return sum(
            len(job.group.repeats) * self._costs.evaluations(job.group) for job in self._jobs
        )

    def remove(self, instances: set[int]) -> list[RunGroup]:
        """Give up the runs of these instances, to be made in another way."""
        taken = [job.group for job in self._jobs if job.group.instance in instances]
        if taken:
            self._jobs = [job for job in self._jobs if job.group.instance not in instances]
            self._sort()
        return taken

    def take(self, slots: int) -> RunsTask:
        """The next task."""
        least = least_task_seconds(slots)
        fair_share = max(_LEAST_TASK_SECONDS, least / 2, self.seconds() / (2 * slots - 1))
        budget = min(max(TASK_SECONDS, least), fair_share)
        lead = self._jobs[-1]
        groups: list[RunGroup] = []
        rows = 0
        while self._jobs and rows < _MOST_TASK_ROWS:
            job = self._jobs[-1]
            fits = not groups or self._price(job, 1) <= budget
            # One run tells what its kind costs. The others are better made in packs.
            alike = groups and self._costs.kind(groups[-1]) == self._costs.kind(job.group)
            fits = fits and not (alike and self._unproven(job))
            if not fits or job.isolated != lead.isolated:
                break
            count = self._pack_size(job, budget, fair_share)
            budget -= self._price(job, count)
            rows += count * len(job.group.cells)
            groups.append(self._cut(count))
        needs = self._workload.instances[lead.group.instance].needs
        return RunsTask(groups, needs, lead.isolated, least_report_seconds(slots))

    def _sort(self) -> None:
        began, costs = time.monotonic(), self._costs
        self._jobs.sort(key=lambda job: (job.first, costs.run_seconds(job.group)))
        self._seconds = sum(costs.seconds(job.group) for job in self._jobs)
        self._sort_again = began + 100 * (time.monotonic() - began)

    def _has_users_code(self, job: _Waiting) -> bool:
        setting = self._workload.settings[job.group.longest_setting]
        return bool(self._workload.instances[job.group.instance].own or setting.has_users_code)

    def _unproven(self, job: _Waiting) -> bool:
        """A user's code may take far longer in a run than its trial suggested."""
        own = self._workload.instances[job.group.instance].own
        # Runs that share calls gain the most from a pack, and a run alone says little of its cost.
        shares = bool(own and own.shared_points)
        return self._has_users_code(job) and not shares and not self._costs.known(job.group)

    def _price(self, job: _Waiting, count: int) -> float:
        costs = self._costs
        seconds = costs.pack_seconds(job.group) + count * costs.run_seconds(job.group)
        return max(seconds, TASK_SECONDS / 4) if self._unproven(job) else seconds

    def _pack_size(self, job: _Waiting, budget: float, fair_share: float) -> int:
        group, costs = job.group, self._costs
        instance = self._workload.instances[group.instance]
        setting = self._workload.settings[group.longest_setting]
        # A time limit is for one run, and so is the blame for a crash.
        if (
            job.isolated
            or instance.time_limit
            or not setting.packs(instance)
            or self._unproven(job)
        ):
            return 1
        # A pack should outweigh its own cost: by far while there is time, somewhat at the end.
        own = costs.pack_seconds(group)
        ample = min(fair_share, 40 * own, _LONGEST_PACK_SECONDS)
        in_time = max(budget, ample, min(TASK_SECONDS, 5 * own)) / costs.run_seconds(group)
        in_memory = _MOST_PACK_NUMBERS / (
            instance.n * (16 + setting.traits().matrices * instance.n)
        )
        most = max(1, min(in_time, in_memory, _MOST_PACK_RUNS, _MOST_TASK_ROWS / len(group.cells)))
        count = len(group.repeats)
        return math.ceil(count / math.ceil(count / int(most)))  # Packs of equal size.

    def _cut(self, count: int) -> RunGroup:
        job = self._jobs.pop()
        taken, rest = job.group.repeats[:count], job.group.repeats[count:]
        if len(rest):
            place = len(self._jobs)
            if job.first:
                place = bisect_left(self._jobs, True, key=lambda waiting: waiting.first)
            self._jobs.insert(place, _Waiting(replace(job.group, repeats=rest), job.isolated))
        self._seconds -= len(taken) * self._costs.run_seconds(job.group)
        return replace(job.group, repeats=taken)
