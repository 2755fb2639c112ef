"""A Gaussian cloud that follows its best samples, and so sees a funnel under its ripples.

The updates are those of the matrix adaptation evolution strategy (Beyer and Sendhoff, 2017), with
samples in opposite pairs and without the update of rank one.
"""

import math

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive.rounds import Enough
from rpvm.methods.adaptive.view import View
from rpvm.methods.protocol import Asking

ELITE = 0.8
SHAPE_RATE = 2.0
DAMPING = 1.5
SMALLEST = 1e-13
SIZE, GROWTH, SHARE_OF_ROUND = 0.95, 1.6, 0.25
WHOLE_DEVIATION = 0.25
"""The least for an integer variable, which would otherwise freeze."""


def pairs_for(view: View, growths: float) -> int:
    first = max(SIZE * (4 + 3 * math.log(view.n)), min(SHARE_OF_ROUND * view.batch, 10 * view.n))
    return int(first * GROWTH**growths)


class Cloud:
    """Samples are `centre + lengths * (z @ shape)`, with z standard normal."""

    def __init__(
        self, run: View, centre: Floats, lengths: Floats, pairs: int, learning: float = 1.0
    ) -> None:
        self._run, self._lengths, self._learning = run, lengths, learning
        self._shape, self._path = np.eye(run.n), np.zeros(run.n)
        self._widest = float(np.min(0.4 * (run.box.upper - run.box.lower) / lengths))
        self._medians: list[float] = []
        self.centre, self.stalled = centre, False
        self.radius = 1.0
        """Its size, relative to `lengths`."""
        self.samples = np.empty((0, run.n))
        self.set_pairs(pairs)

    def set_pairs(self, pairs: int) -> None:
        n, elite, self._pairs = self._run.n, int(ELITE * 2 * pairs), pairs
        weights = math.log(elite + 0.5) - np.log(np.arange(1, elite + 1))
        self._weights = weights / weights.sum()
        self._mass = mass = 1 / float((self._weights**2).sum())
        self._path_rate = (mass + 2) / (n + mass + 5)
        shape_rate = SHAPE_RATE * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass)
        self._shape_rate = self._learning * min(0.8, shape_rate)
        crowding = max(0, math.sqrt((mass - 1) / (n + 1)) - 1)
        self._damping = DAMPING * (1 + self._path_rate + 2 * crowding)

    def resize(self, factor: float) -> None:
        radius = min(self._widest, 1e7, self.radius * factor)
        self._shape *= radius / self.radius
        self.radius = radius

    @property
    def deviations(self) -> Floats:
        """The standard deviation of each variable."""
        deviations: Floats = self._lengths * np.sqrt((self._shape**2).sum(axis=0))
        return deviations

    @property
    def level(self) -> float:
        """The median of its last samples' values."""
        return self._medians[-1]

    def contract(self, radius: float) -> Asking[None]:
        """Move until the cloud has shrunk to `radius` or has stalled, but not for too long."""
        patience = 12 + 18 * self._run.n // self._pairs
        for _ in range(150 + 5 * self._run.n):
            yield from self.generation()
            yield self._run.iteration
            self.stalled = self.radius > 1e6 or self._no_lower(patience)
            if self.stalled or self.radius <= radius:
                return

    def _no_lower(self, patience: int) -> bool:
        medians = self._medians
        if len(medians) % patience or len(medians) < 2 * patience:
            return False
        recent, earlier = sorted(medians[-patience:]), sorted(medians[-2 * patience : -patience])
        return not recent[patience // 2] < earlier[patience // 2]

    def generation(self, others: Floats | None = None) -> Asking[tuple[Floats, Floats]]:
        """Returns the values of its samples, and of other points that are to share their batch."""
        if self._run.box.integral is not None:
            lacking = np.maximum(WHOLE_DEVIATION / self.deviations, 1.0)
            self._lengths = self._lengths * np.where(self._run.integral, lacking, 1.0)
        z = self._run.random.standard_normal((self._pairs, self._run.n))
        steps = np.einsum("si,ij->sj", z, self._shape)
        points = self.centre + np.concatenate([steps, -steps]) * self._lengths
        self.samples = points
        if self._run.pack.asynchronous:
            yield Enough()  # A late sample ranks last.
        found = yield from self._run.values(points if others is None else np.r_[points, others])
        values = found[: len(points)]
        order = values.argsort(kind="stable")
        self._medians.append(float(values[order[self._pairs]]))
        weights = np.zeros((2, self._pairs))
        weights.ravel()[order[: len(self._weights)]] = self._weights
        self._adapt(z, steps, weights[0] - weights[1], weights[0] + weights[1])
        return values, found[len(points) :]

    def _adapt(self, z: Floats, steps: Floats, pulls: Floats, merits: Floats) -> None:
        """A pair pulls the centre by the difference of its weights, and the shape by their sum."""
        n, rate = self._run.n, self._path_rate
        self.centre = self.centre + self._lengths * np.einsum("s,sj->j", pulls, steps)
        self._path *= 1 - rate
        self._path += math.sqrt(self._mass * rate * (2 - rate)) * np.einsum("s,si->i", pulls, z)
        shape = self._shape
        shape *= 1 - self._shape_rate / 2
        shape += np.einsum("si,sj->ij", z * (self._shape_rate / 2 * merits)[:, None], steps)
        stride = math.sqrt(float((self._path**2).sum()) / (n - 0.5 + 0.125 / n))
        self.radius = math.sqrt(float((shape * shape).sum()) / n)
        self.resize(math.exp(min(1, rate / self._damping * (stride - 1))))
