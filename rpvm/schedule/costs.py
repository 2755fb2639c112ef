"""How long runs take: guessed from the price of one point, then learnt from finished runs."""

import math
from collections import Counter, defaultdict, deque
from contextlib import nullcontext
from dataclasses import dataclass

from rpvm.errors import InputError
from rpvm.model.failure import describe
from rpvm.schedule.run_groups import RunGroup
from rpvm.study.plan import Plan

_PACK_SECONDS, _ITERATION_SECONDS, _DESCENT_SECONDS = 1e-3, 1e-4, 6e-4
_RUN_SECONDS = 3e-5
_RECENT = 30

Kind = tuple[int, str]
"""An instance and a method. What one of its runs took says something about the others."""


@dataclass(frozen=True)
class Estimate:
    """What running a study would do. `seconds` is for one core, and is a rough guide."""

    cells: int
    runs: int
    runs_to_do: int
    stale: int
    evaluations: int
    seconds: float
    points: int = 0
    points_to_do: int = 0
    open_ended: bool = False
    """Whether a user's solver has no limit, so that `evaluations` and `seconds` mean little."""
    failing: tuple[str, ...] = ()
    """The problems whose trial has failed in a way that other points are unlikely to mend."""


class Costs:
    def __init__(self, plan: Plan, point_seconds: dict[int, float]) -> None:
        self._workload, self._payload = plan.workload, plan.payload
        self.point_seconds = point_seconds
        self._calls: dict[int, deque[tuple[int, float]]] = defaultdict(
            lambda: deque(maxlen=_RECENT)
        )
        self._calls_seen: Counter[int] = Counter()
        self._lengths: dict[int, int] = {}
        self._evaluations: dict[int, float] = {}
        self._measured: dict[int, float] = {}
        self._counted: Counter[int] = Counter()
        self._taken: dict[Kind, float] = defaultdict(float)
        self._guessed: dict[Kind, float] = defaultdict(float)

    def kind(self, group: RunGroup) -> Kind:
        return group.instance, self._workload.settings[group.longest_setting].name

    def known(self, group: RunGroup) -> bool:
        """Whether a run of its kind has finished."""
        return self.kind(group) in self._guessed

    def evaluations(self, group: RunGroup) -> float:
        """Of one run. The longest cell pays for the shorter ones."""
        cell, index = group.cells[-1]
        if cell not in self._evaluations:
            instance = self._workload.instances[group.instance]
            setting = self._workload.settings[index]
            method, limit = setting.traits(), self._workload.limits(instance, setting).max_evals
            with self._payload.opened() if setting.functions else nullcontext():
                try:
                    usual = method.evaluations(setting.checked_options(), instance.n)
                except InputError:
                    raise
                except Exception as error:
                    raise InputError(f"an option of {method.name}:\n{describe(error)}") from None
            # A method without a horizon searches until its budget is spent.
            most = limit or usual
            self._evaluations[cell] = min(usual, most) if method.horizon else most
        return self._evaluations[cell]

    def evaluations_left(self, group: RunGroup, done: float) -> float:
        """Of one run. One that has outlasted all guesses is taken to have a fifth to go."""
        instance = self._workload.instances[group.instance]
        limit = self._workload.limits(instance, self._workload.settings[group.longest_setting])
        expected = self._lengths.get(group.longest_cell) or self.evaluations(group)
        most = min(limit.max_evals or math.inf, expected if done < expected else 1.25 * done)
        if instance.time_limit:
            most = min(most, instance.time_limit / max(self.point_seconds[group.instance], 1e-9))
        return max(most - done, 0.0)

    def learn_length(self, group: RunGroup, evaluations: int) -> None:
        cell = group.longest_cell
        self._lengths[cell] = (self._lengths.get(cell, evaluations) + evaluations) // 2

    def learn_call(self, instance: int, points: int, seconds: float) -> None:
        (calls := self._calls[instance]).append((points, seconds))
        self._calls_seen[instance] += 1
        if self._calls_seen[instance] < _RECENT or not self._calls_seen[instance] % 10:
            self.point_seconds[instance] = sum(c[1] for c in calls) / sum(c[0] for c in calls)

    def call_seconds(self, instance: int) -> float:
        if calls := self._calls.get(instance):
            return sum(seconds for _, seconds in calls) / len(calls)
        own = self._workload.instances[instance].own
        return self.point_seconds[instance] * (own.width if own else 1)

    def longest_call(self, instance: int) -> float:
        """Of the recent ones, once there have been enough."""
        calls = self._calls.get(instance, ())
        return max(seconds for _, seconds in calls) if len(calls) == _RECENT else math.inf

    def shortest_call(self, instance: int) -> float:
        return min(seconds for _, seconds in self._calls[instance])

    def run_seconds(self, group: RunGroup) -> float:
        if group.longest_cell in self._measured:
            return self._measured[group.longest_cell]
        kind = self.kind(group)
        pace = self._taken[kind] / self._guessed[kind] if kind in self._guessed else 1.0
        return max(_RUN_SECONDS, pace * self._guess(group))

    def pack_seconds(self, group: RunGroup) -> float:
        """What Python costs a pack of any size."""
        setting = self._workload.settings[group.longest_setting]
        iteration = _ITERATION_SECONDS + _DESCENT_SECONDS * bool(
            setting.options.get("descent", True)
        )
        by_evaluations = setting.traits().pack_overhead * self.evaluations(group)
        return _PACK_SECONDS + iteration * (setting.horizon or 0) + by_evaluations

    def seconds(self, group: RunGroup) -> float:
        return self.pack_seconds(group) + len(group.repeats) * self.run_seconds(group)

    def learn(self, group: RunGroup, seconds_each: float) -> None:
        count, cell = len(group.repeats), group.longest_cell
        own = max(seconds_each / 4, seconds_each - self.pack_seconds(group) / count, _RUN_SECONDS)
        before = self.run_seconds(group)
        self._counted[cell] += count
        mean = before + (own - before) * count / self._counted[cell]
        # Slow to fall: a run that failed at once must not make packs huge.
        self._measured[cell] = max(mean, before / 4)
        self._taken[self.kind(group)] += count * self._measured[cell]
        self._guessed[self.kind(group)] += count * self._guess(group)

    def _guess(self, group: RunGroup) -> float:
        instance = self._workload.instances[group.instance]
        overhead = self._workload.settings[group.longest_setting].traits().overhead
        seconds = self.evaluations(group) * (self.point_seconds[group.instance] + overhead)
        return min(_RUN_SECONDS + seconds, instance.time_limit or float("inf"))
