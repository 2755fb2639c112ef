"""The descent for many workers: no line search, and as many gradients as a round has room for.

Each gradient gives a plane below f, and the steps minimise the highest plane plus a multiple of
the squared length in the metric. The metric shrinks along the directions in which gradients differ.
Steps, slopes and the planes' places are all kept in the metric's coordinates.
"""

import math

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive.descent import Descent
from rpvm.methods.adaptive.rounds import AWAITED, Enough
from rpvm.methods.adaptive.subproblem import proximal_steps
from rpvm.methods.adaptive.view import View
from rpvm.methods.protocol import Asking

MOST_GRADIENTS = 40
WIDTH = 3e-3
"""For one gradient a round. With more, the steps shrink faster and need finer differences."""

# The steps' lengths spread around the middle by up to the span. Jitter keeps them off the kinks.
MIDDLE, SPAN = 0.9, 120.0
JITTER = 0.06

OLD_PLANES = 11.0
"""For each variable."""
LOCALITY = 0.003
"""How much a far plane is lowered, since f need not be convex."""

# Shor's dilation. Gradients that differ by a slight share count less.
DILATION, SLIGHT = 24.0, 1.7

# The metric follows the winning step's length, and downward only as far as the round has shown.
FOLLOW_UP, FOLLOW_DOWN, ENOUGH, LEAST_LENGTH, LOST_LENGTH = 0.68, 1.1, 0.65, 0.055, 0.21

STALL, STALL_GAIN, OLD_AGE = 12.0, 1e-4, 5.0


class Bundle(Descent):
    """It ends once it gains little, and leaves the last digits to another descent."""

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
        steps = self._view.random.standard_normal((self._counts()[0], len(self.axes)))
        steps[0] = 0.0
        yield from self._visit(steps / math.sqrt(len(self.axes)))

    def iterate(self) -> Asking[None]:
        yield from self._visit(self._steps())
        if len(self._lows) > (window := 2 + len(self.axes) // (2 * self._counts()[0])):
            self.hope = max(self._lows[-1 - window] - self.lowest, *self._reaches[-2:])
        yield self._view.iteration

    def settled(self, rival: float) -> bool:
        slow = self.hope < 1e-5 * max(self._reaches[:1], default=0.0)
        return self.hope < self.lowest - rival or (slow and self.lowest > rival)

    def _counts(self) -> tuple[int, int]:
        """The gradients that fit into the fewest rounds that one takes, and the slots left over."""
        each, pack = 1 if self._view.pack.has_gradient else len(self.axes) + 1, self._view.pack
        count, rest = divmod(self.slots * math.ceil(each / self.slots), each)
        return min(MOST_GRADIENTS, count), 0 if pack.asynchronous else rest

    def _steps(self) -> Floats:
        """Those for gradients, and then those for a value alone, which find the best length."""
        (count, bare), size, random = self._counts(), len(self.axes), self._view.random
        wide, narrow = ((np.arange(k) + 0.5) / max(k, 1) - 0.5 for k in (count, bare))
        radii, step_for = MIDDLE * SPAN ** np.r_[wide, narrow / 2], proximal_steps(*self._planes())
        steps, t = np.zeros((len(radii), size)), radii[0]
        for place, radius in enumerate(radii):
            for _ in range(2 if place else 4):
                step = step_for(t)
                length = math.sqrt(step @ step) + 1e-300
                t = min(t * min(max(radius / length, 0.05), 20.0), 1e6)
                if abs(length / radius - 1) < 0.3:
                    break
            steps[place] = step * min(1.0, radius / length)
        lengths = np.sqrt(np.maximum(np.linalg.norm(steps, axis=1), LEAST_LENGTH) * radii / size)
        steps[:count] += JITTER * lengths[:count, None] * random.standard_normal((count, size))
        return steps

    def _planes(self) -> tuple[Floats, Floats]:
        """Their heights at x less f, and their slopes. One that is above f is mirrored below it."""
        places = self._places
        errors = np.abs(self.lowest - self._values + (self._slopes * places).sum(axis=1))
        errors = np.maximum(errors, LOCALITY * self._reaches[-1] * (places * places).sum(axis=1))
        order = errors.copy()
        order[len(order) - self._fresh :] = -1.0
        most = self._fresh + int(OLD_PLANES * len(self.axes))
        kept = np.sort(order.argsort(kind="stable")[:most])
        self._places, self._values = places[kept], self._values[kept]
        self._slopes = self._slopes[kept]
        return -errors[kept], self._slopes

    def _visit(self, steps: Floats) -> Asking[None]:
        size = len(self.axes)
        values, slopes = yield from self._measure(self.x + steps @ self.axes)
        order, step, length = values.argsort(kind="stable"), steps[values.argmin()], LOST_LENGTH
        if values.min() < self.lowest:
            length = math.sqrt(step @ step) if self._lows else 1.0
            self.x, self.lowest = self.x + step @ self.axes, float(values.min())
            self._places, steps = self._places - step, steps - step
        order = order[((values < np.inf) & (np.abs(slopes) < 1e150).all(axis=1))[order]]
        steps, values, slopes = steps[order], values[order], slopes[order]
        if not slopes.any():
            self._barren += 1
            self.ended = self._barren > 2 or not self._lows or bool(len(values))
            self._transform(np.eye(size), np.full(size, 0.5))
            return
        self._places, self._slopes = np.r_[self._places, steps], np.r_[self._slopes, slopes]
        self._values, self._fresh = np.r_[self._values, values], len(values)
        follow = FOLLOW_UP if length > 1 else FOLLOW_DOWN / (1 + ENOUGH * size / len(values))
        ranked = np.vstack([self._last, slopes]) if self._lows and len(values) < 4 else slopes
        directions, factors = _dilation(ranked[: 2 * size + 3])
        self._last = slopes[0]
        self._transform(directions, max(length, LEAST_LENGTH) ** follow * factors)
        self._lows.append(self.lowest)
        self._reaches.append(float(np.linalg.norm(self._slopes[-len(values) :], axis=1).mean()))
        self.age += 1 / (15 + 2 * size + 3 * size / len(values))
        self.ended = self._stalled()

    def _transform(self, directions: Floats, factors: Floats) -> None:
        change = (directions * factors) @ directions.T
        self.axes, self._slopes = change @ self.axes, self._slopes @ change
        self._places = self._places @ (directions / factors) @ directions.T
        self._last = self._last @ change

    def _measure(self, points: Floats) -> Asking[tuple[Floats, Floats]]:
        """Any n + 1 values near a point give its plane, so spare points stand in for late ones."""
        view, size, count = self._view, len(self.axes), self._counts()[0]
        spare = math.ceil((size + 1) / AWAITED) - size - 1 if view.pack.asynchronous else 0
        if spare:
            yield Enough() if view.pack.has_gradient else Enough(size + 1 + spare, size + 1)
        if view.pack.has_gradient:
            values, gradients = yield from view.probes(points)
            return values, gradients @ self.axes.T
        sides, others = view.random.choice([-1, 1], size), view.random.normal(size=(spare, size))
        offsets = WIDTH / count * np.r_[np.zeros((1, size)), np.diag(sides), others]
        asked = np.vstack([*points[:count, None] + offsets @ self.axes, points[count:]])
        found, end = view.without_walls((yield from view.values(asked))), count * len(offsets)
        values = np.r_[found[: end : len(offsets)], found[end:]]
        slopes = np.full((len(points), size), np.nan)
        for place, near in enumerate(found[:end].reshape(count, -1)):
            if len(known := np.flatnonzero(near < np.inf)[: size + 1]) > size:
                at, f = offsets[known], near[known]
                slopes[place] = np.linalg.solve(at[1:] - at[0], f[1:] - f[0])
                values[place] = f[0] - slopes[place] @ at[0]
        return values, slopes

    def _stalled(self) -> bool:
        lows, reaches = self._lows, self._reaches
        least = max(1e-9 * abs(self.lowest), 1e-13 * reaches[0], 1e-140)
        if not least < reaches[-1] < 1e140 or self.age > OLD_AGE:
            return True
        span = round(STALL + len(self.axes) / self._fresh)
        return len(lows) > span and lows[-1 - span] - lows[-1] < STALL_GAIN * reaches[-1 - span]


def _dilation(slopes: Floats) -> tuple[Floats, Floats]:
    """Directions and factors that shrink the jumps from one gradient to the next, at one volume."""
    slopes = slopes / np.abs(slopes).max()
    jumps, sizes = np.diff(slopes, axis=0), np.linalg.norm(slopes[:-1], axis=1, keepdims=True)
    jumps /= np.linalg.norm(jumps, axis=1, keepdims=True) + SLIGHT * sizes + 1e-300
    squares, directions = np.linalg.eigh(np.eye(slopes.shape[1]) + DILATION * jumps.T @ jumps)
    return directions, np.exp((np.log(squares).mean() - np.log(squares)) / 2)
