"""The penalised function f + Σ wᵢ missᵢ, and the best points that it has seen."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rpvm.arrays import Floats
from rpvm.solver.constrained.system import System
from rpvm.solver.history import History
from rpvm.solver.objective import Block, Objective, Raised, Spread

_STEEPEST = 200.0


@dataclass(frozen=True)
class Visit:
    """A point at which the objective has a value."""

    x: Floats
    f: float
    misses: Floats
    feasible: bool


class Penalty:
    """Stands between a gate and the objective, for a single run."""

    def __init__(self, system: System, tolerance: Floats, spread: Spread) -> None:
        self._system, self._spread, self.tolerance = system, spread, tolerance
        self.weights = np.ones(len(tolerance))
        self.walls: Floats | None = None
        """The misses beyond which the penalty grows exponentially, for an f that outruns it."""
        self.nfev = 0
        self.history = History(1)
        self.best: Visit | None = None
        """The answer so far: the lowest feasible point, or else the one that misses by least."""
        self.leader: Visit | None = None
        """The lowest point under the present weights."""
        self.heard: list[Floats] | None = None
        """While this is a list, it collects the objective's own values."""
        self._best_value = self._leading_value = np.inf

    def reweigh(self, weights: Floats, walls: Floats | None) -> None:
        self.weights, self.walls = weights, walls
        self.leader, self._leading_value = None, np.inf
        if self.best and self.best.feasible:
            self._best_value = self.best.f + float(self.cost(self.best.misses))

    def cost(self, misses: Floats) -> Floats:
        if self.walls is not None:
            misses = misses * np.exp(np.minimum(misses / self.walls, _STEEPEST))
        total: Floats = (misses * self.weights).sum(axis=-1)
        return total

    def spread(self, objective: Objective, blocks: list[Block]) -> Iterator[Floats | Raised]:
        """A `Spread`. Constraints run in this process, each block's right after its objective."""
        for (points, _), answer in zip(blocks, self._spread(objective, blocks), strict=True):
            try:
                if not isinstance(answer, Raised):
                    answer = self._note(points, np.atleast_1d(answer), self._system.values(points))
            except Exception as error:
                answer = Raised(error)
            yield answer

    def with_gradient(self, x: Floats, f: float, gradient: Floats) -> tuple[float, Floats]:
        system = self._system
        values = system.values(x[None])
        penalised = float(self._note(x[None], np.array([f]), values)[0])
        with np.errstate(all="ignore"):
            misses = system.misses(values[0])
            slopes = np.where(values[0] < system.lower, -self.weights, self.weights)
            if self.walls is not None:
                steepness = np.minimum(misses / self.walls, _STEEPEST)
                slopes *= (1 + steepness) * np.exp(steepness)
            missed = misses > 0
            if missed.any():
                gradient = gradient + slopes[missed] @ system.jacobian(x)[missed]
        return penalised, gradient

    @np.errstate(all="ignore")
    def _note(self, points: Floats, f: Floats, values: Floats) -> Floats:
        misses = self._system.misses(values)
        penalised: Floats = np.fmin(f + self.cost(misses), np.inf)
        feasible = np.asarray((misses <= self.tolerance).all(axis=1))
        counted, self.nfev = self.nfev, self.nfev + len(points)
        if self.heard is not None:
            self.heard.append(f)

        def visit(i: np.intp) -> Visit:
            return Visit(points[i].copy(), float(f[i]), misses[i], bool(feasible[i]))

        lowest = penalised.argmin()
        if penalised[lowest] < self._leading_value:
            self.leader, self._leading_value = visit(lowest), penalised[lowest]
        # Ranking feasible points with their penalty keeps the answer from using up the tolerance.
        lowest = np.where(feasible, penalised, np.inf).argmin()
        if feasible[lowest] and penalised[lowest] < self._best_value:
            self.best, self._best_value = visit(lowest), penalised[lowest]
            self.history.note(np.zeros(1, np.int64), np.array([counted + lowest + 1]), f[[lowest]])
        elif self._best_value == np.inf:
            worst = np.where(f < np.inf, misses.max(axis=1, initial=0.0), np.nan)
            if not np.isnan(worst).all():
                nearest = np.nanargmin(worst)
                if not self.best or worst[nearest] < self.best.misses.max():
                    self.best = visit(nearest)
        return penalised
