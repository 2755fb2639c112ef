"""A cheap model's runs go to workers whole; of a slow one's, only the points go."""

import math

import numpy as np

from rpvm.schedule.cheap_runs import CheapRuns, missing_groups
from rpvm.schedule.run_groups import RunGroup
from rpvm.schedule.slow_runs import RunContext, SlowRuns
from rpvm.schedule.whole_runs import SLOW_SECONDS

_WORTH_SHARING_SECONDS = 0.002


class Routing:
    """Moves each instance's runs to the side on which they belong, as its cost becomes known."""

    def __init__(self, shared: RunContext, cheap: CheapRuns, slow: SlowRuns) -> None:
        self._plan, self._costs, self._journal, _ = plan, _, journal, _ = shared
        self._cheap, self._slow = cheap, slow
        self.slow: set[int] = set()
        self.treat_as_slow(self._slower_than(SLOW_SECONDS) | self._journaled())
        unset = {i for i in self.slow if plan.workload.instances[i].journal is None}
        self._doubted = unset - journal.timings.keys()
        """Instances that are taken as slow from their first call alone, which pays for loading."""

    def fill_workers(self, slots: int) -> None:
        if self._cheap.runs() < slots:  # Whole runs would leave workers idle.
            self.treat_as_slow(self._slower_than(_WORTH_SHARING_SECONDS))

    def reconsider(self) -> None:
        for instance in [i for i in self._doubted if self._costs.longest_call(i) < math.inf]:
            self._reconsider(instance)

    def _slower_than(self, seconds: float) -> set[int]:
        instances, costs = self._plan.workload.instances, self._costs
        chosen = {i for i in self._cheap.instances() if instances[i].own}
        return {
            i
            for i in chosen
            if (
                costs.call_seconds(i) >= seconds
                if instances[i].journal is None
                else instances[i].journal
            )
        }

    def _journaled(self) -> set[int]:
        """Instances whose runs can go on from evaluations that are worth keeping."""
        instances, timings = self._plan.workload.instances, self._journal.timings
        worth = {i for i, (_, seconds) in timings.items() if seconds >= _WORTH_SHARING_SECONDS}
        return {i for i in worth if instances[i].journal is None}

    def treat_as_slow(self, instances: set[int], *groups: RunGroup) -> None:
        self.slow |= instances
        self._slow.add([*groups, *self._cheap.remove(instances)])

    def _reconsider(self, instance: int) -> None:
        """The first call of each worker may be slow too, so the last ones decide."""
        if self._costs.longest_call(instance) < _WORTH_SHARING_SECONDS:
            self.slow.discard(instance)
            missing = np.zeros((len(self._plan.cells), self._plan.spec.repeats), dtype=bool)
            for group in self._slow.remove(instance):
                missing[group.longest_cell, group.repeats] = True
            for group in missing_groups(self._plan, missing):
                self._cheap.put_back(group, isolated=False)
        elif self._costs.shortest_call(instance) < SLOW_SECONDS:
            return
        self._doubted.discard(instance)
