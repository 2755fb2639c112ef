"""Bounds and starting points: reading them in SciPy's forms, and keeping points inside."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.errors import InputError
from rpvm.model.variables import Variables

_FEW_NUMBERS = 48


@dataclass(frozen=True)
class Box:
    """Lower and upper bounds, each (n,), infinite where a side is open."""

    lower: Floats
    upper: Floats
    integral: Mask | None = None
    """The integer variables, if any. Their bounds lie half a step beyond their first and last."""
    variables: Variables | None = None
    """Their names and scales, if they have any. The bounds are then those of their coordinates."""
    in_decades: Mask | None = None
    """The integer variables with a log scale, if any. Random points follow that scale."""

    @cached_property
    def finite(self) -> bool:
        return bool(np.isfinite(self.lower).all() and np.isfinite(self.upper).all())

    @cached_property
    def has_lower(self) -> bool:
        return bool(np.isfinite(self.lower).any())

    @cached_property
    def has_upper(self) -> bool:
        return bool(np.isfinite(self.upper).any())

    @cached_property
    def free(self) -> Mask:
        """The variables that their bounds do not fix."""
        return self.lower < self.upper

    @property
    def repeats_points(self) -> bool:
        """Whether different coordinates can stand for one x."""
        return self.integral is not None or bool(self.variables and self.variables.are_rounded)

    def whole(self, points: Floats) -> Floats:
        """Points of the free variables, with the fixed ones put back."""
        if points.shape[-1] == len(self.lower):
            return points
        whole = np.empty((*points.shape[:-1], len(self.lower)))
        whole[...] = self.lower
        whole[..., self.free] = points
        return whole

    @cached_property
    def _sides(self) -> list[tuple[float, float]]:
        copies = _FEW_NUMBERS // max(len(self.lower), 1)
        return [*zip(self.lower.tolist(), self.upper.tolist(), strict=True)] * copies

    def plainly_holds(self, points: Floats) -> bool:
        """Whether the points are few and strictly inside. For few points, lists beat arrays."""
        if points.size > _FEW_NUMBERS:
            return False
        sides = self._sides
        for place, number in enumerate(points.ravel().tolist()):
            lower, upper = sides[place]
            if not lower < number < upper:
                return False
        return True

    def clip(self, points: Floats) -> Floats:
        """The nearest points inside. The last axis holds the variables."""
        if self.has_lower:
            points = np.maximum(points, self.lower)
        if self.has_upper:
            points = np.minimum(points, self.upper)
        return points

    def allowed(self, points: Floats) -> Floats:
        """The nearest points inside, with the integer variables rounded."""
        points = self.clip(points)
        if self.integral is None:
            return points
        whole = np.clip(np.rint(points), np.ceil(self.lower), np.floor(self.upper))
        return np.where(self.integral, whole + 0.0, points)  # The sum turns -0 into 0.

    def true(self, points: Floats) -> Floats:
        """The true values that these coordinates stand for."""
        return self.variables.true(points) if self.variables else points

    def coordinates(self, x: Floats) -> Floats:
        """From true values (S, n). NaN for a value that is not in its variable's list."""
        if not self.variables:
            return x
        pairs = zip(self.variables.members, x.T.tolist(), strict=True)
        return np.array([[*map(one.place, column)] for one, column in pairs], dtype=float).T

    def start(self, x0: Floats | None, shares: Floats) -> Floats:
        """What x0 leaves open lies at these shares of the way between the bounds."""
        with np.errstate(invalid="ignore"):
            drawn = self.lower * (1 - shares) + self.upper * shares
            if self.in_decades is not None:
                drawn = np.where(
                    self.in_decades, self.lower ** (1 - shares) * self.upper**shares, drawn
                )
        return drawn if x0 is None else np.where(np.isnan(x0), drawn, x0)

    def part(self, chosen: Mask) -> "Box":
        integral = None if self.integral is None else self.integral[chosen]
        some = integral is not None and integral.any()
        in_decades = None if self.in_decades is None else self.in_decades[chosen]
        return Box(
            self.lower[chosen], self.upper[chosen], integral if some else None, None, in_decades
        )

    def with_integers(self, integrality: Any) -> "Box":
        """From SciPy's `integrality`: a flag for each variable, or one for all."""
        if integrality is None:
            return self
        try:
            flags = np.broadcast_to(np.asarray(integrality), self.lower.shape)
            if flags.dtype.kind not in "biuf" or not np.isin(flags, (0, 1)).all():
                raise ValueError
        except ValueError:
            raise InputError(
                f"integrality must be true or false for each of the {len(self.lower)} variables, "
                f"not {integrality!r:.80}"
            ) from None
        integral, first, last = flags.astype(bool), np.ceil(self.lower), np.floor(self.upper)
        for index in np.flatnonzero(integral & (first > last)):
            sides = f"({self.lower[index]}, {self.upper[index]})"
            raise InputError(f"the bounds {sides} of variable {index} hold no whole number")
        half = np.where(first < last, 0.5, 0.0)
        lower = np.where(integral, first - half, self.lower)
        upper = np.where(integral, last + half, self.upper)
        return Box(lower, upper, integral if (integral & (first < last)).any() else None)


def read_domain(x0: Any, bounds: Any) -> tuple[Floats | None, Box]:
    """Check a user's start and bounds against each other. No start means a random one."""
    start = None if x0 is None else _read_start(x0)
    if bounds is None:
        if start is None:
            raise InputError("give x0, or finite bounds from which to draw it")
        return start, Box(np.full(len(start), -np.inf), np.full(len(start), np.inf))
    box = _read_box(bounds, None if start is None else len(start))
    if start is None and not box.finite:
        raise InputError("give x0: it can be left out only when all bounds are finite")
    return start, box


def doubt_about(x0: Any, bounds: Any) -> str | None:
    """For two variables, lower and upper bounds look like two pairs. The start tells them apart."""
    try:
        start, sides = np.array(x0, dtype=float), np.array(bounds, dtype=float)
    except (TypeError, ValueError):
        return None
    if sides.shape != (2, 2) or (x0 is not None and start.shape != (2,)):
        return None
    (a, b), (c, d) = sides.tolist()
    fits_pairs = not ((start < [a, c]) | (start > [b, d])).any()
    fits_sides = a < c and b < d and not ((start < [a, b]) | (start > [c, d])).any()
    # Without a start, only curve_fit's way of writing them does: a tuple of two lists.
    as_curve_fit = isinstance(bounds, tuple) and not isinstance(bounds[0], tuple) and b < c
    if not fits_sides or (fits_pairs and a < b and c < d and not (x0 is None and as_curve_fit)):
        return None
    moved = "" if fits_pairs else ", and x0 is moved into them"
    return (
        f"bounds is read as a (lower, upper) pair for each variable: {a:g} ≤ x[0] ≤ {b:g} and "
        f"{c:g} ≤ x[1] ≤ {d:g}{moved}. If those were all the lower and then all the upper bounds, "
        f"write [[{a:g}, {c:g}], [{b:g}, {d:g}]]."
    )


def fault_of_bounds(low: float, high: float) -> str | None:
    if low <= high and low < np.inf and high > -np.inf:
        return None
    return "are reversed" if low > high else "hold no number"


def _read_start(x0: Any) -> Floats:
    try:
        if np.iscomplexobj(x0):
            raise TypeError("it is complex")
        start = np.array(x0, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"x0 must be a list of real numbers: {error}") from None
    if start.ndim != 1 or not start.size:
        hint = ". If these pairs are bounds, give them as bounds=..." * (start.shape[1:] == (2,))
        raise InputError(f"x0 must have shape (n,) with n ≥ 1, not {start.shape}{hint}")
    if not np.isfinite(start).all():
        index = np.flatnonzero(~np.isfinite(start))[0]
        raise InputError(f"x0 must be finite, but x0[{index}] is {start[index]}")
    return start


def _read_box(bounds: Any, n: int | None) -> Box:
    try:
        if hasattr(bounds, "lb"):
            sides = np.broadcast_arrays(np.atleast_1d(bounds.lb), np.atleast_1d(bounds.ub))
            bounds = zip(*sides, strict=True)
        pairs = [
            (-np.inf if low is None else float(low), np.inf if high is None else float(high))
            for low, high in bounds
        ]
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be a (lower, upper) pair for each variable, such as [(0, 1), (0, None)], "
            "or a scipy.optimize.Bounds(lowers, uppers)"
        ) from None
    if len(pairs) == 1 and n:
        pairs *= n
    if not pairs or (n and len(pairs) != n):
        expected = f", but x0 has {n} variables" if n else ""
        raise InputError(f"bounds has {len(pairs)} pairs{expected}")
    for index, (low, high) in enumerate(pairs):
        if cause := fault_of_bounds(low, high):
            how = ". Each pair is one variable's (lower, upper)" * (len(pairs) == 2)
            raise InputError(f"the bounds ({low}, {high}) of variable {index} {cause}{how}")
    lower, upper = np.array(pairs).T.copy()
    return Box(lower, upper)
