"""A descent on a quadratic that is fitted to the points in hand, so that a step costs one point.

Places, slopes and curvatures are in coordinates in which the trust region is a unit ball.
"""

import math

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive.descent import Descent
from rpvm.methods.adaptive.subproblem import Region, Rows, best_step, damping_for
from rpvm.methods.adaptive.view import View
from rpvm.methods.linalg import median
from rpvm.methods.protocol import Asking

FIRST_RADIUS = 0.55
MEMORY, CUBIC, SLACK = 0.75, 0.04, 0.035
"""What the fit keeps of the last curvature, and how far it expects f to depart from a quadratic."""
POOR, GOOD = 0.1, 0.7
GROW, SHRINK, ROUNDING = 2.1, 0.69, 0.35
SPREAD = 0.35
"""The near points must reach so far in every direction, or a poor step proves nothing."""
KINK = 20.0
"""Toward a kink the curvature grows without end, and this much growth ends the descent."""


class QuadraticDescent(Descent):
    def __init__(self, view: View, x: Floats, lengths: Floats, value: float | None) -> None:
        self._view, self.x, self._value = view, x, value
        self._lengths, n = FIRST_RADIUS * lengths, view.n
        self.axes, self._to_first = np.diag(self._lengths), np.eye(n)
        self._places, self._values = np.empty((0, n)), np.empty(0)
        self._bends, self._flattest, self._radius = np.zeros((n, n)), math.inf, 1.0
        self._paces: list[float] = []
        self._count = min(int(0.7 * (n + 1) * (n + 2)), 8 * n)

    def begin(self) -> Asking[None]:
        view, box = self._view, self._view.box
        if self._value is None:
            yield from self._visit(np.zeros(view.n))
        else:
            self.lowest = self._value
            self._keep(np.zeros((1, view.n)), np.array([self._value]))
        if self.ended:
            return
        if known := view.pack.known:
            places = (view.coordinates(known.points) - self.x) / self._lengths
            # Those of a finished descent lie too close together to tell anything at this scale.
            apart = np.unique(np.round(np.r_[self._places, places] * 50), True, axis=0)[1]
            apart = apart[apart > 0] - 1
            self._keep(places[apart], known.values[apart])
        for axis, length in enumerate(self._lengths if self._gap() is not None else ()):
            up, down = box.upper[axis] - self.x[axis], self.x[axis] - box.lower[axis]
            step = min(up / length, 1.0) if up >= down else -min(down / length, 1.0)
            yield from self._visit(step * np.eye(view.n)[axis])
        self.ended = self.ended or not np.ptp(self._values) > 0

    def iterate(self) -> Asking[None]:
        f, gain, n = self.lowest, 0.0, self._view.n
        slopes, unit = self._fit()
        bends = self._bends / unit
        if not np.isfinite(slopes.sum() + bends.sum()):
            self.ended = True
            return
        bend = np.abs(self._to_first @ self._bends @ self._to_first.T).sum()
        sizes, directions = np.linalg.eigh(bends)
        step = self._step(slopes, sizes, directions)
        promise, length = -unit * float((slopes + bends @ step / 2) @ step), math.sqrt(step @ step)
        if promise > 1e-15 * abs(f):
            gain = (f - (yield from self._visit(step))) / promise
        self._bends *= max(MEMORY, 1 - abs(gain - 1))
        self._paces.append(max(f - self.lowest, promise))
        factor = max(GROW * length if gain > GOOD else length, SHRINK)
        if not gain > POOR:
            factor = SHRINK * min(max(length, SHRINK), 1)
            if (gap := self._gap()) is not None:
                gap = gap if gap @ slopes > 0 else -gap
                steps = (SPREAD * self._step(side, np.zeros(n), directions) for side in (gap, -gap))
                step = next(steps)
                yield from self._visit(step if step @ gap < -SPREAD / 2 else next(steps))
                factor = 1.0
        # The region becomes rounder in the curvature, at one volume.
        logs = np.log(
            np.abs(sizes) + 1e-6 * np.abs(sizes).max() + 0.06 * math.sqrt(slopes @ slopes) + 1e-300
        )
        self._transform(directions, factor * np.exp(ROUNDING / n * (logs.mean() - logs)))
        if len(self._paces) > n + 1:
            self.hope = 2 * sum(self._paces[-n - 2 :])
        self._radius, self.age = self._radius * factor, len(self._paces) / (50 * n)
        if len(self._paces) > 0.7 * n:
            self._flattest = min(self._flattest, bend)
        kinked = bend > KINK * self._flattest and self._radius < 0.2
        self.ended |= kinked or self.age > 1 or not 1e-7 < self._radius < 1e4
        yield self._view.iteration

    def _visit(self, step: Floats) -> Asking[float]:
        point = self._view.box.clip(self.x + step @ self.axes)
        value = (yield from self._view.values(point[None], mirrored=False)).item()
        self.ended |= value == math.inf
        if not self.ended:
            self._keep(step[None], np.array([value]))
        if value < self.lowest:
            self.x, self.lowest, self._places = point, value, self._places - step
        return float(value)

    def _keep(self, places: Floats, values: Floats) -> None:
        self._places = np.concatenate([self._places, places])
        self._values = np.concatenate([self._values, values])

    def _gap(self) -> Floats | None:
        """A direction in which the near points tell too little, if there is one."""
        places = self._places
        near = places / np.maximum(1, (places * places).sum(axis=1) / 5)[:, None]
        spreads, directions = np.linalg.eigh(near.T @ near)
        return directions[:, 0] if spreads[0] < SPREAD**2 else None

    def _fit(self) -> tuple[Floats, float]:
        """The slopes, in a unit of f. The curvature changes by the least, as in Powell (2004).

        A cubic term, and slack for far or high points, keep those from bending the fit.
        """
        squares, n = (self._places * self._places).sum(axis=1), self._view.n
        order = squares.argsort(kind="stable")[: 2 * self._count]
        self._places, self._values = self._places[order], self._values[order]
        places, rises = self._places[1 : self._count], self._values[1 : self._count] - self.lowest
        size, unit = math.sqrt(squares[order[len(places) // 2 + 1]]), median(rises) or rises.max()
        bends, near, count = self._bends, places / size, len(places)
        system, inner = -1e-9 * np.eye(count + n), near @ near.T
        slack = np.diag(SLACK * inner.diagonal() ** 3 + 1e-10)
        system[:count, :count] = inner * inner * (1 + CUBIC * inner) + slack
        system[:count, count:], system[count:, :count] = near, near.T
        misfits = (rises - ((places @ bends) * places).sum(axis=1) / 2) / unit
        found = np.linalg.solve(system, np.concatenate([misfits, np.zeros(n)]))
        self._bends = bends + 2 * unit / size**2 * (near.T * found[:count]) @ near
        return found[count:] / size, unit

    def _step(self, slopes: Floats, sizes: Floats, directions: Floats) -> Floats:
        """To the quadratic's lowest point within the region and the box."""
        box, pulls, ones = self._view.box, slopes @ directions, np.ones(len(sizes))
        sizes = sizes - min(sizes[0], 0.0)
        damping = damping_for(pulls, sizes, 1.0, 1e-9 * np.abs(pulls).max() + 1e-300)
        step: Floats = -directions @ (pulls / (sizes + damping))
        if (box.clip(aim := self.x + step @ self.axes) == aim).all():
            return step
        region = Region(-ones, ones, Rows(self.axes.T, box.lower - self.x, box.upper - self.x))
        for share in (1.0, 0.3, 0.1, 0.03):  # Bounds shorten the step, so it needs less damping.
            metric = (directions * (sizes + share * damping)) @ directions.T
            found = best_step("max", np.zeros(1), slopes[None], metric, region)
            if (step := found.step if found else 0 * step) @ step > 0.4:
                break
        return step

    def _transform(self, directions: Floats, factors: Floats) -> None:
        change, back = (directions * factors) @ directions.T, (directions / factors) @ directions.T
        self.axes, self._bends = change @ self.axes, change @ self._bends @ change
        self._places, self._to_first = self._places @ back, self._to_first @ back
