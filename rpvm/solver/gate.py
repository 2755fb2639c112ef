"""The one way to the objective. It counts, keeps points in the box, and remembers the best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rpvm.arrays import Floats, Ints
from rpvm.solver.box import Box
from rpvm.solver.history import History
from rpvm.solver.objective import Objective, Raised, Spread
from rpvm.solver.stops import Stop

_NO_LIMIT = 2**62
_BOTTOMLESS = -1e300


def cache_points(n: int) -> int:
    """Points for one call of a built-in formula, so that its temporaries stay in the cache."""
    return max(256, 40_960 // n)


@dataclass(frozen=True)
class Limits:
    """What ends a run from outside its method."""

    max_evals: int | None = None
    f_target: float | None = None


class Gate:
    """Evaluations for a pack of runs.

    Methods see only the free variables: those with equal bounds are put back here. They get +inf
    for a point that has no value: one where f is NaN, or one asked for after the run has ended.
    A method therefore needs no checks within an iteration; it loops while `running()` has runs.
    """

    def __init__(
        self,
        objective: Objective,
        starts: Floats,
        box: Box,
        seeds: Sequence[int],
        limits: Limits,
        spread: Spread = map,
    ) -> None:
        self._objective, self._spread = objective, spread
        self._shared_calls = objective.batch_invariant
        self._free = box.lower < box.upper
        self._fixed = None if self._free.all() else box.lower
        self._enough = max(_BOTTOMLESS, -np.inf if limits.f_target is None else limits.f_target)
        self.callers_errstate = np.geterr()
        # Far apart for neighbouring seeds, since each evaluation takes the next number.
        self._noise_seeds = [(seed + 1) * 0x9E3779B97F4A7C15 % 2**61 for seed in seeds]

        self.box = box.part(self._free)
        self.x0 = self.box.clip(np.ascontiguousarray(starts[:, self._free]))
        self.size, self.n = self.x0.shape
        self.max_evals = limits.max_evals
        self.has_gradient = bool(objective.jac)
        self.best_x, self.best_f = self.x0.copy(), np.full(self.size, np.inf)
        self.nfev, self.njev, self.nit = np.zeros((3, self.size), dtype=np.int64)
        self.room = np.full(self.size, min(limits.max_evals or _NO_LIMIT, _NO_LIMIT))
        """The evaluations that each run has left: 0 once it has ended."""
        self.stop = np.full(self.size, Stop.ITERATIONS.value)
        """Why each run ended or, while it goes on, why it would if its method returned now."""
        self.failures: dict[int, Raised] = {}
        self.history = History(self.size)
        self.observers: list[Callable[[Gate], None]] = []

    def running(self) -> Ints:
        """The runs that have not ended."""
        return self.room.nonzero()[0]

    def finish(self, runs: Ints, reason: Stop) -> None:
        """End those of `runs` that have not ended yet."""
        runs = runs[self.room[runs] > 0]
        self.room[runs], self.stop[runs] = 0, reason

    def fail(self, run: int, failure: Raised) -> None:
        self.failures[run] = failure
        self.room[run], self.stop[run] = 0, Stop.FAILED

    def end_iteration(self, runs: Ints) -> None:
        """Count an iteration for the runs that began it, and let callbacks look."""
        self.nit[runs] += 1
        for observer in self.observers:
            observer(self)

    def whole(self, points: Floats) -> Floats:
        """Points with the fixed variables put back."""
        if self._fixed is None:
            return points
        whole = np.empty((*points.shape[:-1], len(self._fixed)))
        whole[...] = self._fixed
        whole[..., self._free] = points
        return whole

    def evaluate(self, runs: Ints, points: Floats, wanted: Ints | None = None) -> Floats:
        """f at the nearest points of the box: (len(runs), S, n) → (len(runs), S).

        With `wanted`, each run asks for only so many of its S points.
        Built-in formulas are fastest when `points` is a view of an (n, len(runs), S) array.
        """
        values = np.empty(points.shape[:2])
        if not values.size:
            return values
        values.fill(np.inf)
        points = self._admissible(runs, points)
        counts = np.minimum(self.room[runs], points.shape[1] if wanted is None else wanted)
        try:
            if self._shared_calls:
                self._evaluate_together(self.whole(points), counts, values)
            else:
                self._evaluate_apart(runs, self.whole(points), counts, values)
        finally:  # After Ctrl-C too, so that the finished part of a slow batch is kept.
            self._record(runs, points, counts, values)
        return values

    def evaluate_one(self, run: int, point: Floats) -> float:
        """`evaluate` for a single point, with a short cut for solvers that ask for no more."""
        if not (self._shared_calls and self.room[run] > 1 and np.isfinite(point).all()):
            return float(self.evaluate(np.array([run]), point[None, None])[0, 0])
        point = self.box.clip(point)
        value = float(self._objective.fun(self.whole(point)))
        if value >= self.best_f[run]:
            self.nfev[run] += 1
            self.room[run] -= self.max_evals is not None
            return value
        values = np.array([[value]])
        self._record(np.array([run]), point[None, None], np.ones(1, dtype=np.int64), values)
        return float(values[0, 0])

    def value_and_gradient(self, runs: Ints, points: Floats) -> tuple[Floats, Floats]:
        """f and the user's gradient at one point a run. It is 0 where the box has cut the point."""
        inside = self._admissible(runs, points[:, None])
        values, gradients = np.full((len(runs), 1), np.inf), np.zeros(points.shape)
        counts = np.minimum(self.room[runs], 1)
        with np.errstate(**self.callers_errstate):
            for row in counts.nonzero()[0]:
                run = int(runs[row])
                answer = self._objective.with_gradient(self.whole(inside[row, 0]), self._seed(run))
                if isinstance(answer, Raised):
                    self.fail(run, answer)
                else:
                    values[row], gradients[row] = answer[0], answer[1][self._free]
        self.njev[runs] += counts
        self._record(runs, inside, counts, values)
        usable = (inside[:, 0] == points) & np.isfinite(gradients)
        return values[:, 0], np.where(usable, gradients, 0.0)

    def _admissible(self, runs: Ints, points: Floats) -> Floats:
        points = self.box.clip(points)
        finite = np.isfinite(points)
        # An overflow in a method must not reach the function as a point.
        return points if finite.all() else np.where(finite, points, self.best_x[runs, None])

    def _seed(self, run: int) -> int:
        return self._noise_seeds[run] + int(self.nfev[run])

    def _evaluate_together(self, points: Floats, counts: Ints, values: Floats) -> None:
        fun, (_, size, n) = self._objective.fun, points.shape
        if counts.min() < size:
            wanted = np.arange(size) < counts[:, None]
            if wanted.any():
                values[wanted] = fun(points[wanted].T)
            return
        step = max(1, cache_points(n) // size)
        for first in range(0, len(points), step):
            columns = points[first : first + step].transpose(2, 0, 1).reshape(n, -1)
            values[first : first + step] = fun(columns).reshape(-1, size)

    def _evaluate_apart(self, runs: Ints, points: Floats, counts: Ints, values: Floats) -> None:
        objective, wanted = self._objective, counts.tolist()
        counts[:] = 0
        with np.errstate(**self.callers_errstate):
            for row, run in enumerate(runs.tolist()):
                if not wanted[row]:
                    continue
                blocks = objective.blocks(points[row, : wanted[row]], self._seed(run))
                done, found = 0, values[row]
                try:
                    for block, answer in zip(blocks, self._spread(objective, blocks), strict=True):
                        first, done = done, done + len(block[0])
                        if isinstance(answer, Raised):
                            self.fail(run, answer)
                            break
                        found[first:done] = answer
                finally:
                    counts[row] = done

    def _record(self, runs: Ints, points: Floats, counts: Ints, values: Floats) -> None:
        np.fmin(values, np.inf, out=values)  # NaN becomes +inf, which never wins.
        lowest = values.min(axis=1)
        better = (lowest < self.best_f[runs]).nonzero()[0]
        if len(better):
            winners, where, lowest = runs[better], values[better].argmin(axis=1), lowest[better]
            self.best_x[winners], self.best_f[winners] = points[better, where], lowest
            self.history.note(winners, self.nfev[winners] + where + 1, lowest)
            if lowest.min() <= self._enough:
                self.finish(winners[lowest <= _BOTTOMLESS], Stop.UNBOUNDED)
                self.finish(winners[lowest <= self._enough], Stop.TARGET)
        self.nfev[runs] += counts
        if self.max_evals is not None:
            room = self.room[runs]
            if (room <= counts).any():
                self.finish(runs[room <= counts], Stop.BUDGET)
            self.room[runs] = np.maximum(room - counts, 0)
