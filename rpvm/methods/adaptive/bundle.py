"""The descent for many workers: no line search, and as many gradients as a round has room for.

Each gradient gives a plane below f, and the steps minimise the highest plane plus a multiple of
the squared length in the metric. The metric shrinks along the directions in which gradients differ.
Steps, slopes and the planes' places are all kept in the metric's coordinates.
"""

import math

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive.rounds import AWAITED, Enough
from rpvm.methods.adaptive.subproblem import proximal_steps
from rpvm.methods.adaptive.view import View
from rpvm.methods.protocol import Asking

MOST_GRADIENTS = 40
WIDTH = 1e-4

# The steps' lengths spread around the middle by up to the span. Jitter keeps them off the kinks.
MIDDLE, SPAN = 0.9, 120.0
JITTER, JITTER_SPREAD = 0.05, 3.6

OLD_PLANES = 11.0
"""For each variable."""
LOCALITY = 0.003
"""How much a far plane is lowered, since f need not be convex."""

# Shor's dilation. Gradients that differ by a slight share count less.
DILATION, SLIGHT = 24.0, 1.7

# The metric follows the winning step's length, and downward only as far as the round has shown.
FOLLOW_UP, FOLLOW_DOWN, ENOUGH, LEAST_LENGTH, LOST_LENGTH = 0.68, 1.1, 0.65, 0.055, 0.21

STALL, STALL_GAIN, OLD_AGE = 12.0, 1e-4, 5.0
HOPE = 1.5
CRAWL_AGE, CRAWL = 1.5, 0.2


class Bundle:
    """It ends once it gains little, and leaves the last digits to another descent."""

    hindered = ran_off = False
    noise = 0.0

    def __init__(self, view: View, x: Floats, axes: Floats, slots: int) -> None:
        self._view, self.x, self.axes, self.slots = view, x, axes, slots
        self._places, self._slopes = np.empty((2, 0, len(axes)))
        self._values, self._last = np.empty(0), np.zeros(len(axes))
        """`_last` has the slopes at the last round's lowest point."""
        self._lows: list[float] = []
        self._reaches: list[float] = []
        """After each round, by how much f could change in a step."""
        self._fresh = self._barren = 0
        self.lowest, self.ended, self.age = math.inf, False, 0.0

    def begin(self) -> Asking[None]:
        count, size = self._count(), len(self.axes)
        steps = self._view.random.standard_normal((count, size)) / math.sqrt(size)
        steps[0] = 0.0
        yield from self._visit(steps)

    def iterate(self) -> Asking[None]:
        yield from self._visit(self._steps())
        yield self._view.iteration

    def settled(self, rival: float) -> bool:
        """Whether f plainly will not get below `rival`."""
        window = 2 + len(self.axes) // (2 * self._count())
        if len(self._lows) <= window or self.lowest < rival:
            return False
        pace = max(self._lows[-1 - window] - self.lowest, *self._reaches[-2:])
        return HOPE * pace < self.lowest - rival or pace < 1e-5 * self._reaches[0]

    def _count(self) -> int:
        """As many gradients as fit into the fewest rounds that one takes."""
        each = 1 if self._view.pack.has_gradient else len(self.axes) + 1
        return min(MOST_GRADIENTS, self.slots * math.ceil(each / self.slots) // each)

    def _steps(self) -> Floats:
        count, size, random = self._count(), len(self.axes), self._view.random
        step_for = proximal_steps(*self._planes())
        radii = MIDDLE * SPAN ** ((np.arange(count) + 0.5) / count - 0.5)
        steps, t = np.zeros((count, size)), radii[0]
        for place, radius in enumerate(radii):
            for _ in range(2 if place else 4):
                step = step_for(t)
                length = math.sqrt(step @ step) + 1e-300
                t = min(t * min(max(radius / length, 0.05), 20.0), 1e6)
                if abs(length / radius - 1) < 0.3:
                    break
            steps[place] = step * min(1.0, radius / length)
        lengths = np.sqrt(np.maximum(np.linalg.norm(steps, axis=1), LEAST_LENGTH) * radii)
        jitter = JITTER * JITTER_SPREAD ** random.uniform(-1, 1, count) * lengths / math.sqrt(size)
        jittered: Floats = steps + jitter[:, None] * random.standard_normal((count, size))
        return jittered

    def _planes(self) -> tuple[Floats, Floats]:
        """Their heights at x less f, and their slopes. One that is above f is mirrored below it."""
        places = self._places
        errors = np.abs(self.lowest - self._values + (self._slopes * places).sum(axis=1))
        errors = np.maximum(errors, LOCALITY * self._reaches[-1] * (places * places).sum(axis=1))
        order = errors.copy()
        order[len(order) - self._fresh :] = -1.0
        most = self._fresh + int(OLD_PLANES * len(self.axes))
        kept = np.sort(order.argsort(kind="stable")[:most])
        self._places, self._values, self._slopes = (
            places[kept],
            self._values[kept],
            self._slopes[kept],
        )
        return -errors[kept], self._slopes

    def _visit(self, steps: Floats) -> Asking[None]:
        values, slopes = yield from self._measure(self.x + steps @ self.axes)
        order = values.argsort(kind="stable")[: (values < np.inf).sum()]
        steps, values, slopes = steps[order], values[order], slopes[order]
        slopes = np.where(np.abs(slopes) < 1e150, slopes, self._last)
        if not slopes.any():
            self._barren += 1
            self.ended = self._barren > 2 or not self._lows or bool(len(values))
            self._transform(np.eye(len(self.axes)), np.full(len(self.axes), 0.5))
            return
        self._places, self._slopes = np.r_[self._places, steps], np.r_[self._slopes, slopes]
        self._values, self._fresh, length = np.r_[self._values, values], len(values), LOST_LENGTH
        if values[0] < self.lowest:
            length = math.sqrt(steps[0] @ steps[0]) if self._lows else 1.0
            self.x, self.lowest = self.x + steps[0] @ self.axes, float(values[0])
            self._places -= steps[0]
        size = len(self.axes)
        follow = FOLLOW_UP if length > 1 else FOLLOW_DOWN / (1 + ENOUGH * size / len(values))
        ranked = np.vstack([self._last, slopes]) if self._lows and len(values) < 4 else slopes
        directions, factors = _dilation(ranked[: 2 * size + 3])
        self._last = slopes[0]
        scaling = max(length, LEAST_LENGTH) ** follow
        self._transform(directions, scaling * factors)
        self._lows.append(self.lowest)
        self._reaches.append(float(np.linalg.norm(self._slopes[-len(values) :], axis=1).mean()))
        self.age += 1 / (15 + 2 * size + 3 * size / len(values))
        self.ended = self._stalled()

    def _transform(self, directions: Floats, factors: Floats) -> None:
        change = (directions * factors) @ directions.T
        self.axes, self._slopes = change @ self.axes, self._slopes @ change
        self._places, self._last = (
            self._places @ (directions / factors) @ directions.T,
            self._last @ change,
        )

    def _measure(self, points: Floats) -> Asking[tuple[Floats, Floats]]:
        view, size = self._view, len(self.axes)
        if view.pack.has_gradient:
            if view.pack.asynchronous:
                yield Enough()
            values, gradients = yield from view.probes(points)
            return values, gradients @ self.axes.T
        if view.pack.asynchronous:
            return (yield from self._measure_by_any(points))
        widths = np.copysign(WIDTH, view.random.random((len(points), size)) - 0.5)
        around = points[:, None] + widths[:, :, None] * self.axes
        found = view.without_walls((yield from view.values(np.vstack([points, *around]))))
        values, beside = found[: len(points)], found[len(points) :].reshape(-1, size)
        return values, (beside - values[:, None]) / widths

    def _measure_by_any(self, points: Floats) -> Asking[tuple[Floats, Floats]]:
        """Any n + 1 values near a point give its plane, so spare points stand in for late ones."""
        view, size = self._view, len(self.axes)
        spares = view.random.standard_normal((math.ceil((size + 1) / AWAITED) - size - 1, size))
        offsets = (
            WIDTH * np.r_[[np.zeros(size)], np.diag(view.random.choice([-1, 1], size)), spares]
        )
        yield Enough(len(offsets), size + 1)
        found = yield from view.values(np.vstack(points[:, None] + offsets @ self.axes))
        planes, rows = (
            np.full((len(points), size + 1), np.inf),
            np.c_[np.ones(len(offsets)), offsets],
        )
        for plane, values in zip(
            planes, view.without_walls(found).reshape(len(points), -1), strict=True
        ):
            if len(known := np.flatnonzero(values < np.inf)[: size + 1]) > size:
                plane[:] = np.linalg.solve(rows[known], values[known] - values[known[0]])
                plane[0] += values[known[0]]
        return planes[:, 0], planes[:, 1:]

    def _stalled(self) -> bool:
        lows, reaches = self._lows, self._reaches
        least = max(1e-9 * abs(self.lowest), 1e-13 * reaches[0], 1e-140)
        if not least < reaches[-1] < 1e140 or self.age > OLD_AGE:
            return True
        third = len(lows) // 3
        if self.age > CRAWL_AGE and lows[-1 - third] - lows[-1] > CRAWL * (
            lows[third] - lows[-1 - third]
        ):
            return True  # In a curved kink it crawls, and a descent that accepts rises does not.
        span = round(STALL + len(self.axes) / self._fresh)
        return len(lows) > span and lows[-1 - span] - lows[-1] < STALL_GAIN * reaches[-1 - span]


def _dilation(slopes: Floats) -> tuple[Floats, Floats]:
    """Directions and factors that shrink the jumps from one gradient to the next, at one volume."""
    slopes = slopes / np.abs(slopes).max()
    jumps, sizes = np.diff(slopes, axis=0), np.linalg.norm(slopes[:-1], axis=1, keepdims=True)
    jumps /= np.linalg.norm(jumps, axis=1, keepdims=True) + SLIGHT * sizes + 1e-300
    squares, directions = np.linalg.eigh(np.eye(slopes.shape[1]) + DILATION * jumps.T @ jumps)
    return directions, np.exp((np.log(squares).mean() - np.log(squares)) / 2)
