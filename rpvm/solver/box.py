"""Bounds and starting points: reading them in SciPy's forms, and keeping points inside."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.errors import InputError


@dataclass(frozen=True)
class Box:
    """Lower and upper bounds, each (n,), infinite where a side is open."""

    lower: Floats
    upper: Floats

    @cached_property
    def finite(self) -> bool:
        return bool(np.isfinite(self.lower).all() and np.isfinite(self.upper).all())

    @cached_property
    def has_lower(self) -> bool:
        return bool(np.isfinite(self.lower).any())

    @cached_property
    def has_upper(self) -> bool:
        return bool(np.isfinite(self.upper).any())

    def clip(self, points: Floats) -> Floats:
        """The nearest points inside. The last axis holds the variables."""
        if self.has_lower:
            points = np.maximum(points, self.lower)
        if self.has_upper:
            points = np.minimum(points, self.upper)
        return points

    def part(self, chosen: Mask) -> "Box":
        return Box(self.lower[chosen], self.upper[chosen])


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


def _read_start(x0: Any) -> Floats:
    try:
        if np.iscomplexobj(x0):
            raise TypeError("it is complex")
        start = np.array(x0, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"x0 must be a list of real numbers: {error}") from None
    if start.ndim != 1 or not start.size:
        raise InputError(f"x0 must have shape (n,) with n ≥ 1, not {start.shape}")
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
            "or a scipy.optimize.Bounds"
        ) from None
    if len(pairs) == 1 and n:
        pairs *= n
    if not pairs or (n and len(pairs) != n):
        expected = f", but x0 has {n} variables" if n else ""
        raise InputError(f"bounds has {len(pairs)} pairs{expected}")
    for index, (low, high) in enumerate(pairs):
        if not (low <= high and low < np.inf and high > -np.inf):
            cause = "are reversed" if low > high else "hold no number"
            raise InputError(f"the bounds ({low}, {high}) of variable {index} {cause}")
    lower, upper = np.array(pairs).T.copy()
    return Box(lower, upper)
