"""A Gaussian cloud that follows its best samples, and so sees a funnel under its ripples.

The updates are those of the matrix adaptation evolution strategy (Beyer and Sendhoff, 2017), with
samples in opposite pairs.
"""

import math

import numpy as np

from rpvm.arrays import Floats
from rpvm.solver.adaptive.run import Asking, Run

ELITE = 0.8
SHAPE_RATE, LINE_RATE = 2.0, 1.0
DAMPING = 1.5


class Cloud:
    """Samples are `centre + lengths * (z @ shape)`, with z standard normal."""

    def __init__(self, run: Run, centre: Floats, lengths: Floats, pairs: int) -> None:
        self._run, self._lengths, self._pairs = run, lengths, pairs
        self._shape, self._path = np.eye(run.n), np.zeros(run.n)
        self._widest = float(np.min(0.4 * (run.box.upper - run.box.lower) / lengths))
        self._medians: list[float] = []
        self.centre, self.stalled = centre, False
        self.radius = 1.0
        """Its size, relative to `lengths`."""

        n, elite = run.n, int(ELITE * 2 * pairs)
        weights = math.log(elite + 0.5) - np.log(np.arange(1, elite + 1))
        self._weights = weights / weights.sum()
        self._mass = mass = 1 / float((self._weights**2).sum())
        self._path_rate = (mass + 2) / (n + mass + 5)
        self._shape_rate = min(0.8, SHAPE_RATE * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))
        self._line_rate = LINE_RATE / ((n + 1.3) ** 2 + mass)
        crowding = max(0, math.sqrt((mass - 1) / (n + 1)) - 1)
        self._damping = DAMPING * (1 + self._path_rate + 2 * crowding)

    @property
    def spread(self) -> Floats:
        """The standard deviation of each variable."""
        spread: Floats = self._lengths * np.sqrt((self._shape**2).sum(axis=0))
        return spread

    @property
    def level(self) -> float:
        """The median of its last samples' values."""
        return self._medians[-1]

    def contract(self, radius: float) -> Asking[None]:
        """Move until the cloud has shrunk to `radius` or has stalled, but not for too long."""
        patience = 12 + 18 * self._run.n // self._pairs
        for _ in range(150 + 5 * self._run.n):
            yield from self._generation()
            self._run.end_iteration()
            self.stalled = self.radius > 1e6 or self._no_lower(patience)
            if self.stalled or self.radius <= radius:
                return

    def _no_lower(self, patience: int) -> bool:
        medians = self._medians
        if len(medians) % patience or len(medians) < 2 * patience:
            return False
        recent, earlier = sorted(medians[-patience:]), sorted(medians[-2 * patience : -patience])
        return not recent[patience // 2] < earlier[patience // 2]

    def _generation(self) -> Asking[None]:
        z = self._run.random.standard_normal((self._pairs, self._run.n))
        steps = np.einsum("si,ij->sj", z, self._shape)
        points = self.centre + np.concatenate([steps, -steps]) * self._lengths
        values = yield from self._run.values(points)
        order = values.argsort(kind="stable")
        self._medians.append(float(values[order[self._pairs]]))
        weights = np.zeros((2, self._pairs))
        weights.ravel()[order[: len(self._weights)]] = self._weights
        self._adapt(z, steps, weights[0] - weights[1], weights[0] + weights[1])

    def _adapt(self, z: Floats, steps: Floats, pulls: Floats, merits: Floats) -> None:
        """A pair pulls the centre by the difference of its weights, and the shape by their sum."""
        n, rate = self._run.n, self._path_rate
        self.centre = self.centre + self._lengths * np.einsum("s,sj->j", pulls, steps)
        self._path *= 1 - rate
        self._path += math.sqrt(self._mass * rate * (2 - rate)) * np.einsum("s,si->i", pulls, z)
        line = np.einsum("i,ij->j", self._path, self._shape)
        shape = self._shape
        shape *= 1 - (self._line_rate + self._shape_rate) / 2
        shape += (self._line_rate / 2 * self._path)[:, None] * line
        shape += np.einsum("si,sj->ij", z * (self._shape_rate / 2 * merits)[:, None], steps)
        stride = math.sqrt(float((self._path**2).sum()) / (n - 0.5 + 0.125 / n))
        radius = math.sqrt(float((shape * shape).sum()) / n)
        growth = math.exp(min(1, rate / self._damping * (stride - 1)))
        self.radius = min(self._widest, radius * growth)
        shape *= self.radius / radius
