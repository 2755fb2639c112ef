"""How long runs take: guessed from the price of one point, then learnt from finished runs."""

from collections import Counter, defaultdict
from dataclasses import dataclass

from rpvm.study.work import Order, Workload

_PACK_SECONDS, _ITERATION_SECONDS, _DESCENT_SECONDS = 1e-3, 1e-4, 6e-4
_RUN_SECONDS = 3e-5

Group = tuple[int, str]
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


class Costs:
    def __init__(self, workload: Workload, point_seconds: dict[int, float]) -> None:
        self._workload, self._point_seconds = workload, point_seconds
        self._evaluations: dict[int, float] = {}
        self._measured: dict[int, float] = {}
        self._counted: Counter[int] = Counter()
        self._taken: dict[Group, float] = defaultdict(float)
        self._guessed: dict[Group, float] = defaultdict(float)

    def group(self, order: Order) -> Group:
        return order.instance, self._workload.settings[order.longest_setting].name

    def known(self, order: Order) -> bool:
        """Whether a run of its group has finished."""
        return self.group(order) in self._guessed

    def evaluations(self, order: Order) -> float:
        """Of one run. The longest cell pays for the shorter ones."""
        cell, index = order.cells[-1]
        if cell not in self._evaluations:
            instance = self._workload.instances[order.instance]
            setting = self._workload.settings[index]
            method, limit = setting.traits(), self._workload.limits(instance, setting).max_evals
            usual = method.evaluations(
                method.options.model_construct(**setting.options), instance.n
            )
            # A method without a horizon searches until its budget is spent.
            most = limit or usual
            self._evaluations[cell] = min(usual, most) if method.horizon else most
        return self._evaluations[cell]

    def run_seconds(self, order: Order) -> float:
        if order.longest_cell in self._measured:
            return self._measured[order.longest_cell]
        group = self.group(order)
        pace = self._taken[group] / self._guessed[group] if group in self._guessed else 1.0
        return max(_RUN_SECONDS, pace * self._guess(order))

    def pack_seconds(self, order: Order) -> float:
        """What Python costs a pack of any size."""
        setting = self._workload.settings[order.longest_setting]
        iteration = _ITERATION_SECONDS + _DESCENT_SECONDS * bool(
            setting.options.get("descent", True)
        )
        return _PACK_SECONDS + iteration * (setting.horizon or 0)

    def seconds(self, order: Order) -> float:
        return self.pack_seconds(order) + len(order.repeats) * self.run_seconds(order)

    def learn(self, order: Order, seconds_each: float) -> None:
        count, cell = len(order.repeats), order.longest_cell
        own = max(seconds_each / 4, seconds_each - self.pack_seconds(order) / count, _RUN_SECONDS)
        before = self.run_seconds(order)
        self._counted[cell] += count
        mean = before + (own - before) * count / self._counted[cell]
        # Slow to fall: a run that failed at once must not make packs huge.
        self._measured[cell] = max(mean, before / 4)
        self._taken[self.group(order)] += count * self._measured[cell]
        self._guessed[self.group(order)] += count * self._guess(order)

    def _guess(self, order: Order) -> float:
        instance = self._workload.instances[order.instance]
        overhead = self._workload.settings[order.longest_setting].traits().overhead
        seconds = self.evaluations(order) * (self._point_seconds[order.instance] + overhead)
        return min(_RUN_SECONDS + seconds, instance.timeout or float("inf"))
