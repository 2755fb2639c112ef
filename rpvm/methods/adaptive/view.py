"""One run of a pack, as a part of the search sees it."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rpvm.arrays import Floats
from rpvm.goal.loss import gradient_of
from rpvm.methods.adaptive.chart import Chart
from rpvm.methods.adaptive.mirror import Mirror
from rpvm.methods.protocol import (
    Asking,
    ConstraintRanges,
    Detail,
    Iteration,
    NoiseSeen,
    Pack,
    Request,
    RunEnded,
)
from rpvm.model.box import Box


@dataclass
class Account:
    """The points that a kind of work has asked for."""

    spent: int = 0


@dataclass
class Learnt:
    """What all views of a run share."""

    ranges: ConstraintRanges | None
    """With the leader's prices."""
    wall: float = math.nan
    """A high value that f has had at several points: a constant that stands for no value."""
    noise_checked: bool = False
    error: float = math.nan
    """In the parts, as `Differences` has last measured it."""


def _repriceable(ranges: ConstraintRanges | None) -> ConstraintRanges | None:
    return ranges and replace(ranges, weights=ranges.weights.copy())


class View:
    """Points are in the coordinates of `chart`. `values` also passes them through `mirror`.

    Under constraints, values include the price of the misses, by this view's own weights.
    """

    def __init__(
        self,
        pack: Pack,
        index: int,
        batch: int,
        chart: Chart | None = None,
        learnt: Learnt | None = None,
    ) -> None:
        self.pack, self._index, self.alone = pack, index, np.array([index])
        self.iteration = Iteration(self.alone)
        self.random = pack.streams.generators[index]
        self.n, self.batch, self._chart = pack.n, batch, chart
        self.box = chart.box if chart else pack.box
        none = np.zeros(pack.n, bool)
        self.integral = none if self.box.integral is None else self.box.integral
        self.in_decades = none if self.box.in_decades is None else self.box.in_decades
        self.logarithmic = chart.chosen if chart else none
        everywhere = np.full(pack.n, np.inf)
        self.mirror = Mirror(Box(-everywhere, everywhere), np.ones(pack.n))
        self.learnt = learnt or Learnt(_repriceable(pack.ranges))
        self.account, self.ranges = Account(), self.learnt.ranges
        self._detailed = bool(pack.ranges) or (batch > 1 and pack.has_gradient)
        self.latest: list[Detail] = []
        """Under constraints, those behind the last `values`."""
        self.lowest_feasible = self.least_miss = math.inf
        self.recent_miss = math.inf
        """The least since a chain last reset it."""
        self.least_weights: Floats | float = 0.0
        self.strayed = False
        self.widest_misses: Floats | None = None
        """If a search by value prefers points that miss by more, it has `strayed`."""

    def through(self, chart: Chart) -> "View":
        return View(self.pack, self._index, self.batch, chart, self.learnt)

    def fork(self, account: Account) -> Self:
        """For one piece of work, which may set its own prices."""
        view = copy.copy(self)
        view.account, view.lowest_feasible, view.least_miss = account, math.inf, math.inf
        view.ranges = _repriceable(self.learnt.ranges)
        return view

    @property
    def has_parts(self) -> bool:
        """The largest of one piece is a function like any other."""
        pack = self.pack
        single = pack.loss == "max" and pack.part_count.item() == 1
        return bool(pack.ranges) or (pack.has_loss and not single)

    @property
    def best_x(self) -> Floats:
        return self.coordinates(np.array(self.pack.best_x[self._index]))

    @property
    def best_f(self) -> float:
        """+inf while no point has been feasible."""
        pack, index = self.pack, self._index
        return float(pack.best_f[index]) if pack.feasible[index] else math.inf

    @property
    def infeasible(self) -> bool:
        """Whether there are constraints, and no point has met them yet."""
        return bool(self.ranges) and self.best_f == math.inf

    @property
    def best_value(self) -> float:
        """At the best point, feasible or not."""
        return float(self.pack.best_f[self._index])

    @property
    def best_miss(self) -> float:
        return float(self.pack.maxcv[self._index])

    @property
    def lost(self) -> bool:
        """Whether f has had no value, or always the same."""
        return self.best_value == math.inf or bool(self.pack.flat[self._index] and not self.ranges)

    @property
    def nfev(self) -> int:
        return int(self.pack.nfev[self._index])

    def coordinates(self, x: Floats) -> Floats:
        return self._chart.coordinates(x) if self._chart else x

    def true_points(self, points: Floats) -> Floats:
        return self._chart.points(points) if self._chart else points

    def values(self, points: Floats, mirrored: bool = True) -> Asking[Floats]:
        points = self.mirror.image(points) if mirrored else points
        if self._detailed:
            self.latest = yield from self.details(points)
            return self.priced(self.latest)
        self.account.spent += len(points)
        reply = yield Request(self.alone, self.true_points(points)[None])
        if not self.pack.remaining[self._index]:
            raise RunEnded
        values: Floats = reply[0]
        return values

    def probe(self, point: Floats) -> Asking[tuple[float, Floats | None]]:
        """f at one point, and its gradient if the user has given one."""
        wanted = self.pack.has_gradient
        if self._detailed:
            values, gradients = yield from self.probes(point[None])
            return values.item(), gradients[0] if wanted else None
        self.account.spent += 1
        image = self.mirror.image(point)
        reply = yield Request(self.alone, self.true_points(image)[None, None], None, wanted)
        if not self.pack.remaining[self._index]:
            raise RunEnded
        if not wanted:
            return reply.item(), None
        slope = self.mirror.slope(point) * (self._chart.slope(image) if self._chart else 1.0)
        return reply[0].item(), reply[1][0] * slope

    def probes(self, points: Floats) -> Asking[tuple[Floats, Floats]]:
        """The same for several points. A gradient that is not known is 0."""
        details = yield from self.details(self.mirror.image(points), self.pack.has_gradient)
        gradients = np.array([self._gradient(detail) for detail in details])
        gradients *= self.mirror.slope(points)
        return self.priced(details), np.where(np.isfinite(gradients), gradients, 0.0)

    def details(self, points: Floats, gradient: bool = False) -> Asking[list[Detail]]:
        """For points of the box, without the mirror."""
        self.account.spent += len(points)
        request = Request(self.alone, self.true_points(points)[None], None, gradient, True)
        details: list[Detail] = yield request
        if not self.pack.remaining[self._index]:
            raise RunEnded
        if self.ranges:
            values, misses = self.ranges.values_and_misses(details)
            feasible = (misses <= self.ranges.tolerance).all(axis=1)
            self.lowest_feasible = float(values.min(where=feasible, initial=self.lowest_feasible))
            miss = float(self.worst_misses(values, misses).min(initial=math.inf))
            self.least_miss, self.recent_miss = (
                min(self.least_miss, miss),
                min(self.recent_miss, miss),
            )
        if gradient and self._chart:
            return [
                d if d.jacobian is None else d._replace(jacobian=d.jacobian * slope)
                for d, slope in zip(details, self._chart.slope(points), strict=True)
            ]
        return details

    def worst_misses(self, values: Floats, misses: Floats) -> Floats:
        """Each point's largest miss beyond the tolerance, or +inf if the point has no value."""
        assert self.ranges
        worst = np.where(misses <= self.ranges.tolerance, 0.0, misses).max(axis=1, initial=0.0)
        return np.where(values < np.inf, np.fmin(worst, np.inf), np.inf)

    def without_walls(self, values: Floats) -> Floats:
        wall = self.learnt.wall
        return np.where(values == wall, np.inf, values) if wall == wall else values

    def priced(self, details: list[Detail]) -> Floats:
        if not self.ranges:
            return np.array([detail.value for detail in details])
        values, misses = self.ranges.values_and_misses(details)
        priced: Floats = np.fmin(values + (misses * self.ranges.weights).sum(axis=1), np.inf)
        if self.widest_misses is not None and priced.min() < self.lowest_feasible < np.inf:
            self.strayed |= bool((misses[priced.argmin()] > self.widest_misses).any())
        return priced

    def _gradient(self, detail: Detail) -> Floats:
        if detail.parts is None or detail.jacobian is None:
            return np.zeros(self.n)
        own = len(detail.parts) - (len(self.ranges.lower) if self.ranges else 0)
        gradient = gradient_of(self.pack.loss, detail.parts[:own], detail.jacobian[:own])
        if self.ranges:
            gradient += self.ranges.slopes(detail.parts[own:]) @ detail.jacobian[own:]
        return gradient

    def check_for_noise(self, point: Floats, value: float) -> Asking[None]:
        """Where f has erred, see once if a point has another value when it is asked again."""
        if not (self.learnt.noise_checked or self.pack.noisy or self.pack.noise_seen[self._index]):
            self.learnt.noise_checked = True
            if (
                1e-10 * abs(value)
                < abs((yield from self.values(point[None])).item() - value)
                < math.inf
            ):
                yield NoiseSeen(self.alone)
