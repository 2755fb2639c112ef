"""A Gaussian cloud that follows its best samples, and so sees a funnel under its ripples.

The updates are those of the matrix adaptation evolution strategy (Beyer and Sendhoff, 2017).
"""

import math

import numpy as np

from rpvm.arrays import Floats
from rpvm.solver.adaptive.run import Asking, Run

LEARN = 1.0
ELITE = 0.5
DAMP = 1.0


class Cloud:
    """Samples are `centre + lengths * (z @ shape)`, with z standard normal."""

    def __init__(self, run: Run, centre: Floats, lengths: Floats, size: int) -> None:
        self.run, self.centre, self.size = run, centre, size
        self.best_x, self.best_f = centre, math.inf
        self._lengths = lengths
        self._shape, self._path = np.eye(run.n), np.zeros(run.n)
        self._widest = float(np.min(0.4 * (run.box.upper - run.box.lower) / lengths))
        self.radius = 1.0
        self._medians: list[float] = []

        n, elite = run.n, max(1, int(ELITE * size))
        weights = math.log(elite + 0.5) - np.log(np.arange(1, elite + 1))
        self._weights = weights / weights.sum()
        self._mass = mass = 1 / float((self._weights**2).sum())
        self._path_rate = (mass + 2) / (n + mass + 5)
        self._shape_rate = min(0.8, LEARN * 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))
        self._line_rate = min(0.2, LEARN * 2 / ((n + 1.3) ** 2 + mass))
        self._damping = DAMP * (1 + self._path_rate + 2 * max(0, math.sqrt((mass - 1) / (n + 1)) - 1))

    @property
    def spread(self) -> Floats:
        """The standard deviation of each variable."""
        return self._lengths * np.sqrt((self._shape**2).sum(axis=0))

    def contract(self, radius: float) -> Asking[bool]:
        """Move until the cloud has shrunk to `radius` times its first size. False if it stalls."""
        patience = 10 + 30 * self.run.n // self.size
        while self.radius > radius:
            yield from self._generation()
            self.run.end_iteration()
            medians = self._medians
            if len(medians) % patience == 0 and len(medians) >= 2 * patience:
                if not np.median(medians[-patience:]) < np.median(medians[-2 * patience : -patience]):
                    return False
            if self.radius > 1e6:
                return False
        return True

    def _generation(self) -> Asking[None]:
        z = self.run.random.standard_normal((self.size, self.run.n))
        steps = np.einsum("si,ij->sj", z, self._shape)
        points = self.centre + steps * self._lengths
        values = yield from self.run.values(points)
        order = values.argsort(kind="stable")[: len(self._weights)]
        self._medians.append(values[order[-1]])
        if values[order[0]] < self.best_f:
            self.best_x, self.best_f = points[order[0]], float(values[order[0]])
        self._adapt(z[order], steps[order])

    def _adapt(self, z: Floats, steps: Floats) -> None:
        n, rate = self.run.n, self._path_rate
        weighted = z * self._weights[:, None]
        self.centre = self.centre + self._lengths * np.einsum("s,sj->j", self._weights, steps)
        self._path *= 1 - rate
        self._path += math.sqrt(self._mass * rate * (2 - rate)) * weighted.sum(axis=0)
        line = np.einsum("i,ij->j", self._path, self._shape)
        shape = self._shape * (1 - (self._line_rate + self._shape_rate) / 2)
        shape += (self._line_rate / 2 * self._path)[:, None] * line
        shape += np.einsum("si,sj->ij", weighted * (self._shape_rate / 2), steps)
        stride = math.sqrt(float((self._path**2).sum()) / (n - 0.5 + 0.125 / n))
        radius = math.sqrt(float((shape**2).sum(axis=0).sum()) / n)
        self.radius = min(self._widest, radius * math.exp(min(1, rate / self._damping * (stride - 1))))
        self._shape = shape * (self.radius / radius)
