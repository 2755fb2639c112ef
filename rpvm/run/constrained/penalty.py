"""The penalised function f + Σ wᵢ missᵢ, and the lowest point that it has seen."""

from dataclasses import dataclass

import numpy as np

from rpvm.arrays import Floats
from rpvm.goal.loss import Loss, gradient_of
from rpvm.methods.protocol import ConstraintRanges, Detail

_STEEPEST = 200.0


@dataclass(frozen=True)
class Visit:
    """A point at which the objective has a value."""

    x: Floats
    f: float
    misses: Floats


class Penalty:
    """One set of weights, for one stage."""

    def __init__(self, ranges: ConstraintRanges, walls: Floats | None) -> None:
        self._ranges, self._walls = ranges, walls
        """`walls` are the misses beyond which it grows exponentially, for an f that outruns it."""
        self.leader: Visit | None = None
        self._leading_value = np.inf

    def cost(self, misses: Floats) -> Floats:
        if self._walls is not None:
            misses = misses * np.exp(np.minimum(misses / self._walls, _STEEPEST))
        total: Floats = (misses * self._ranges.weights).sum(axis=-1)
        return total

    def values(self, points: Floats, details: list[Detail]) -> Floats:
        f, misses = self._ranges.values_and_misses(details)
        penalised: Floats = np.fmin(f + self.cost(misses), np.inf)
        low = penalised.argmin()
        if penalised[low] < self._leading_value:
            self.leader = Visit(points[low].copy(), float(f[low]), misses[low])
            self._leading_value = penalised[low]
        return penalised

    def gradient(self, loss: Loss, detail: Detail) -> Floats | None:
        if detail.parts is None or detail.jacobian is None:
            return None
        own = len(detail.parts) - len(self._ranges.lower)
        slopes = self._ranges.slopes(detail.parts[own:])
        if self._walls is not None:
            steep = np.minimum(self._ranges.misses(detail.parts[own:]) / self._walls, _STEEPEST)
            slopes *= (1 + steep) * np.exp(steep)
        gradient = gradient_of(loss, detail.parts[:own], detail.jacobian[:own])
        gradient += slopes[slopes != 0] @ detail.jacobian[own:][slopes != 0]
        return gradient
