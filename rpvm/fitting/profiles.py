"""Profile likelihoods: one variable is moved step by step, and the others are fitted again.

The "root", the square root of twice the misfit's rise, is about linear in the variable (Bates and
Watts, 1988). So the steps are chosen by the root, and the interval's end is interpolated in it.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.fitting.linear import Linear
from rpvm.fitting.problem import FitProblem, Point, Work
from rpvm.fitting.refit import Refit, Refitted, Slopes
from rpvm.fitting.shape import Shape

BETTER = 0.01
"""A point whose misfit is lower by this much is a better minimum."""

_TOLERANCE = 0.003
_STRIDE, _CLOSE, _TOO_FAR = 0.36, 0.03, 1.4
"""Shares of the root at the interval's end."""
_GROWTH, _NARROW, _MOST_POINTS = 2.5, 0.004, 60
_FREE_RADIUS, _NOTABLE_CHANGE = 1e4, 0.4
"""The radius of a step past a bound, which is not evaluated, and the fall that it must promise."""
_EARLY, _SHORTENED = 1.5, 4.0
"""By how much an end falls short of where the profile was heading, or of the linear interval."""
_MOST_DECADES, _LONGEST_DECADES, _MOST_SIZES = 10.0, 1.0, 1e4
_SCANNED_DECADES, _RISEN = 30, 0.1
"""A scan of decades ends after so many, or where the misfit has risen by this much."""
_WEAK = 0.5
"""The standard error, in decades, from which a variable's slope may not show what it can do."""

BOUND, FAR, NO_VALUE, UNSETTLED = "bound", "far", "no value", "unsettled"


@dataclass
class Side:
    """Half of a profile, from the minimum outwards."""

    points: list[Point] = field(default_factory=list)
    end: float = math.nan
    """The coordinate at which the interval ends, if it does."""
    open_at: str = ""
    """Otherwise, why the profile stopped: BOUND, FAR, NO_VALUE or UNSETTLED."""
    better: Point | None = None
    ended_by: list[int] = field(default_factory=list)
    """The other variables whose bounds make the interval end there."""


class _HalfProfile:
    def __init__(
        self,
        problem: FitProblem,
        centre: Point,
        shape: Shape,
        linear: Linear,
        place: int,
        sign: int,
    ) -> None:
        self._problem, self._centre, self._place, self._sign = problem, centre, place, sign
        self._shape, self._others = shape, np.arange(len(centre.at)) != place
        self._refit = Refit(problem, shape, self._others, _TOLERANCE)
        weak = shape.undetermined | shape.held | (shape.errors > _WEAK)
        self._weak = np.flatnonzero(weak & problem.in_logarithms & self._others).tolist()
        self._last_root = math.sqrt(2 * linear.thresholds[place])
        self._inner = [Refitted(centre, Slopes(shape.slopes, shape.hessian))]
        size, log = problem.sizes(centre.at)[place], problem.in_logarithms[place]
        self._room = sign * ((problem.upper if sign > 0 else problem.lower) - centre.at)[place]
        half_width = linear.quantiles[place] * linear.errors[place]
        known = half_width > 0 and not shape.undetermined[place]
        self._half_width = half_width if known else math.inf
        self._longest = _LONGEST_DECADES if log else math.inf
        self._first = min(_STRIDE * half_width if known else size / 4, size if log else math.inf)
        self._first = min(self._first, (problem.upper - problem.lower)[place] / 8)
        far = _MOST_DECADES if log else _MOST_SIZES * max(size, self._first)
        self._far = far if self._room == math.inf else math.inf
        self._heading = np.zeros(len(centre.at))
        if known:
            self._heading = sign * linear.covariance[place] / linear.covariance[place, place]

    def _distance(self, point: Point) -> float:
        return float(self._sign * (point.at - self._centre.at)[self._place])

    def _root(self, point: Point) -> float:
        """As a share of the root at the interval's end."""
        if not (point.valued and point.feasible):
            return math.inf
        return math.sqrt(2 * max(point.misfit - self._centre.misfit, 0.0)) / self._last_root

    def side(self) -> Work[Side]:
        """A point beyond the end counts only if it was reached from one close by."""
        outer: Refitted | None = None
        reached_from = 0.0
        for _ in range(_MOST_POINTS):
            inner = self._inner[-1].point
            here, root = self._distance(inner), self._root(inner)
            if outer:
                there, beyond = self._distance(outer.point), self._root(outer.point)
                narrow = there - here < _NARROW * there
                close = min(beyond - 1, 1 - root) < _CLOSE and beyond < _TOO_FAR
                if close or (narrow and reached_from >= here):
                    return (yield from self._ended(outer))
                share = (min(root + _STRIDE, 1 + _CLOSE / 3) - root) / (beyond - root)
                aim = there if narrow else here + (there - here) * min(max(share, 0.25), 0.9)
            elif here >= min(self._room * (1 - 1e-9), self._far):
                return self._open(BOUND if self._room < math.inf else FAR)
            else:
                aim = min(here + self._next_step(), self._room)
            point = (found := (yield from self._fitted_at(aim))).point
            fall = self._centre.misfit - point.misfit
            if point.feasible and fall > BETTER + 3 * self._refit.tolerance:
                return Side(better=point)
            if self._distance(point) <= here:  # A format has rounded the step away.
                if outer:
                    return (yield from self._ended(outer))
                self._first = 3 * max(self._first, aim - here)
            elif self._root(point) >= 1:
                outer, reached_from = found, here
            else:
                self._accept(found)
                passed = outer and self._distance(outer.point) <= self._distance(point)
                outer = None if passed else outer
        return self._open(UNSETTLED)

    def _next_step(self) -> float:
        if len(self._inner) == 1:
            return self._first
        before, last = (one.point for one in self._inner[-2:])
        step, root = self._distance(last) - self._distance(before), self._root(last)
        slope = max((root - self._root(before)) / step, 1e-300)
        rise = _STRIDE if root + 1.3 * _STRIDE < 1 else 1 + _CLOSE / 2 - root
        longest = min(_GROWTH * max(step, self._first), self._longest)
        return min(rise / slope, longest)

    def _accept(self, found: Refitted) -> None:
        last = self._inner[-1].point
        self._heading = (found.point.at - last.at) / (
            self._distance(found.point) - self._distance(last)
        )
        self._inner.append(found)

    def _fitted_at(self, distance: float) -> Work[Refitted]:
        """Start from an extrapolation or, if that is bad, from the last point's other values."""
        last, slopes = self._inner[-1]
        starts = np.array([last.at + (distance - self._distance(last)) * self._heading, last.at])
        starts[:, self._place] = self._centre.at[self._place] + self._sign * distance
        (start,) = yield from self._problem.evaluate(starts[0])
        if self._root(start) > 2 * _TOO_FAR and (starts[0] != starts[1]).any():
            (plain,) = yield from self._problem.evaluate(starts[1])
            start = min(start, plain, key=lambda one: one.misfit)
        found = yield from self._refit.descend(start, replace(slopes, fresh=False))
        for place in self._weak if found.point.valued else []:
            lowest = yield from self._scanned(found.point, place)
            if lowest.misfit < found.point.misfit - self._refit.tolerance:
                found = yield from self._refit.descend(lowest, replace(found.slopes, fresh=False))
        return found

    def _scanned(self, start: Point, place: int) -> Work[Point]:
        """Try a variable at other decades. A rate near 0 has a flat logarithm, yet may help."""
        problem, best = self._problem, start
        for sign in (1, -1):
            at = start.at
            for _ in range(_SCANNED_DECADES):
                at = at + sign * (np.arange(len(at)) == place)
                if not problem.contains(at):
                    break
                (point,) = yield from problem.evaluate(at)
                if not (point.feasible and point.misfit < best.misfit + _RISEN):
                    break
                best = min(best, point, key=lambda one: one.misfit)
        return best

    def _points(self) -> list[Point]:
        return [one.point for one in self._inner[1:]]

    def _open(self, cause: str) -> Side:
        return Side(self._points(), open_at=cause)

    def _ended(self, outer: Refitted) -> Work[Side]:
        if self._root(outer.point) == math.inf:
            return self._open(NO_VALUE)
        pair = self._inner[-1].point, outer.point
        end = np.interp(1.0, [*map(self._root, pair)], [one.at[self._place] for one in pair])
        ended_by = self._ending_it(outer, (yield from self._mattering_at_bounds(outer.point)))
        return Side([*self._points(), outer.point], float(end), ended_by=ended_by)

    def _mattering_at_bounds(self, point: Point) -> Work[Mask]:
        """The other variables at a bound that still affect the fit. Their slopes cannot tell."""
        problem = self._problem
        mattering: Mask = problem.at_bounds(point) & self._others
        if mattering.any():
            widths = problem.upper - problem.lower
            widths = np.where(widths < math.inf, widths, 1 + np.abs(point.at))
            lengths = np.where(problem.in_logarithms, math.log10(2), widths / 2)
            moves = problem.inward(point.at) * lengths
            inside = yield from problem.evaluate(point.at + np.diag(moves)[mattering])
            mattering[mattering] = [
                not one.misfit - point.misfit < _NOTABLE_CHANGE for one in inside
            ]
        return mattering

    def _ending_it(self, outer: Refitted, reached: Mask) -> list[int]:
        """The `reached` variables, if their bounds have made the profile end much too early."""
        problem, last = self._problem, outer.point
        if not (reached.any() and self._bounds_hold_back(outer, reached)):
            return []
        free = [one.point for one in self._inner if not problem.at_bounds(one.point)[reached].any()]
        reach = self._half_width / _SHORTENED
        if len(free) > 1:
            (before, low), (here, root) = ((self._distance(p), self._root(p)) for p in free[-2:])
            reach = (here + (here - before) * (1 - root) / max(root - low, 1e-300)) / _EARLY
        return np.flatnonzero(reached & (self._distance(last) < reach)).tolist()

    def _bounds_hold_back(self, outer: Refitted, chosen: Mask) -> bool:
        """Look only a little past the bounds, since a fading slope would promise any fall."""
        released = Refit(self._problem.with_wider_bounds(chosen), self._shape, self._others, 0.0)
        near, far = (
            released.step(*one, _FREE_RADIUS)[1] - self._refit.step(*one, _FREE_RADIUS)[1]
            for one in (self._inner[0], outer)
        )
        return far - near > _NOTABLE_CHANGE


def profile_side(
    problem: FitProblem, centre: Point, shape: Shape, linear: Linear, place: int, sign: int
) -> Work[Side]:
    return _HalfProfile(problem, centre, shape, linear, place, sign).side()


def followers(centre: Point, side: Side, spreads: Floats) -> Floats:
    """How far each variable has moved along this side, in multiples of `spreads`."""
    moves = [np.abs(point.at - centre.at) for point in side.points]
    return np.asarray(np.max([0 * spreads, *moves], axis=0) / spreads)
