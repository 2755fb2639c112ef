"""Variables by name. Methods search in logarithms and list places; a model gets true values."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.errors import InputError

_MOST_DECADES = 300
_NEAR_BOUND, _NEAR_ZERO = 1e-4, 1e-2
"""A share of the bound, or of a decade. In place of a bound of 0 stands a share of 1."""


@dataclass(frozen=True)
class Variable:
    """`lower`, `upper` and `start` are true values. For listed `values` they are places."""

    name: str
    lower: float
    upper: float
    start: float
    """NaN if each run draws it."""
    log: bool = False
    integer: bool = False
    values: tuple[Any, ...] = ()
    formats: tuple[str, ...] = ()
    """Those with which a program's templates round it. Its true values are the rounded ones."""

    @property
    def described(self) -> dict[str, Any]:
        """Later fields join it only where they are set, so that older journals still fit."""
        names = [one.name for one in fields(self) if one.name != "formats" or self.formats]
        return {name: getattr(self, name) for name in names}

    @property
    def in_logarithms(self) -> bool:
        """Whole numbers are searched as they are, so that none is skipped."""
        return self.log and not self.whole

    @property
    def whole(self) -> bool:
        return self.integer or bool(self.values)

    @cached_property
    def is_ordered(self) -> bool:
        """Whether all that it can be is numbers."""
        return all(map(is_number, self.values))

    @cached_property
    def numbers(self) -> list[float]:
        """What stands in x for each listed value: itself if all are numbers, or else its place."""
        return [float(one if self.is_ordered else place) for place, one in enumerate(self.values)]

    @cached_property
    def _places(self) -> dict[float, int]:
        return {number: place for place, number in enumerate(self.numbers)}

    @cached_property
    def meaning(self) -> Any:
        """What the model gets for a number in x: a whole number, a float, or one of a list."""
        if self.values and {type(value) for value in self.values} not in ({int}, {float}):
            return [[type(value) is int, value] for value in self.values]
        return "whole" if self.integer or (self.values and type(self.values[0]) is int) else "real"

    def coordinate(self, number: float) -> float:
        if not self.in_logarithms:
            return number
        return -math.inf if number <= 0 else math.log10(number)

    def place(self, number: float) -> float:
        """The coordinate of a number in x."""
        if not self.values:
            return self.coordinate(number)
        return self._places.get(number, math.nan)

    def true(self, coordinates: list[float]) -> list[float]:
        """Python's own power rounds alike for any count of points, and NumPy's may not."""
        if self.values:
            numbers = self.numbers
            return [numbers[round(place)] for place in coordinates]
        numbers = self._powers(coordinates) if self.in_logarithms else coordinates
        return [rounded(one, self.formats) for one in numbers] if self.formats else numbers

    def _powers(self, coordinates: list[float]) -> list[float]:
        exact = {self.coordinate(one): one for one in (self.start, self.lower, self.upper)}
        powers = (10.0 ** min(max(y, -_MOST_DECADES), _MOST_DECADES) for y in coordinates)
        inside = (min(max(power, self.lower), self.upper) for power in powers)
        return [exact.get(y, power) for y, power in zip(coordinates, inside, strict=True)]

    def value(self, number: float) -> Any:
        """Scatter gives numbers between the listed ones."""
        if self.values and number in self._places:
            return self.values[self._places[number]]
        return round(number) if self.integer else number

    def bound_at(self, number: float) -> str:
        """Whether a number in x lies at the "lower" or the "upper" bound, or end of its list."""
        ends = (self.numbers[0], self.numbers[-1]) if self.values else (self.lower, self.upper)
        for side, end in zip(("lower", "upper"), ends, strict=True):
            is_bound = ends[0] < ends[1] and self.is_ordered and math.isfinite(end)
            if is_bound and self._is_near(number, end):
                return side
        return ""

    def _is_near(self, number: float, bound: float) -> bool:
        if self.whole:
            return number == bound if self.values else abs(number - bound) < 1
        span = self.coordinate(self.upper) - self.coordinate(self.lower)
        apart = abs(self.coordinate(number) - self.coordinate(bound))
        size = 1.0 if self.log else abs(bound) or _NEAR_ZERO * min(span, 1.0)
        return apart <= _NEAR_BOUND * min(size, span) < math.inf

    def column(self, numbers: Floats) -> Any:
        """What a vectorized model gets for these numbers in x."""
        if not self.is_ordered:
            return self._array[numbers.astype(np.int64)]
        return np.array([*map(self.value, numbers.tolist())]) if self.whole else numbers.copy()

    @cached_property
    def _array(self) -> Any:
        """The values, as objects unless NumPy can hold each as it is. It turns 1 into "1"."""
        with suppress(ValueError):  # Tuples of different lengths.
            array, kinds = np.array(self.values), {*map(type, self.values)}
            leaves = {*map(type, np.array(self.values, dtype=object).flat)}
            if len(kinds) == len(leaves) == 1 or (array.ndim > 1 and array.dtype.kind in "iuf"):
                return array
        return np.fromiter(self.values, dtype=object)

    def with_formats(self, formats: list[str]) -> "Variable":
        """With a start, bounds and values that these can write."""
        if self.values:
            each = [rounded(value, formats) for value in self.values]
            values = tuple(dict.fromkeys(each))
            start = self.start if math.isnan(self.start) else values.index(each[int(self.start)])
            return replace(self, upper=len(values) - 1, start=start, values=values)
        lower, upper = _inward(self.lower, formats, self.log), -_inward(-self.upper, formats) + 0.0
        if lower > upper:
            raise InputError(
                f"the format {formats[0]} can write no value of {self.name!r} within its bounds"
            )
        start = min(max(rounded(self.start, formats), lower), upper)
        return replace(self, lower=lower, upper=upper, start=start, formats=tuple(formats))


def rounded(value: Any, formats: Iterable[str]) -> Any:
    """To a number that each of the formats writes as it is."""
    if not is_number(value):
        return value
    number = float(value)
    for one in [*formats] * 2:
        number = float(format(number, one)) + 0.0
    return round(number) if isinstance(value, int) else number


def _inward(bound: float, formats: list[str], positive: bool = False) -> float:
    """The lowest number from `bound` on that can be written."""
    if positive and not bound and not rounded(10.0**-_MOST_DECADES, formats):
        bound = 10.0**-_MOST_DECADES  # A log scale must not reach 0.
    found, step = rounded(bound, formats), 0.0
    while found < bound:
        step = 2 * step or bound - found
        found = rounded(bound + step, formats)
    return float(found)


@dataclass(frozen=True)
class Variables:
    members: tuple[Variable, ...]

    @property
    def names(self) -> list[str]:
        return [member.name for member in self.members]

    @cached_property
    def are_rounded(self) -> bool:
        return any(member.formats for member in self.members)

    def true(self, points: Floats) -> Floats:
        """From coordinates to x. The last axis holds the variables."""
        x = np.array(points).reshape(-1, len(self.members))
        for place, member in enumerate(self.members):
            if member.values or member.in_logarithms or member.formats:
                x[:, place] = member.true(x[:, place].tolist())
        return x.reshape(points.shape)

    def slopes(self, x: Floats) -> Floats:
        """The derivative of x by its coordinates."""
        return np.where([member.in_logarithms for member in self.members], math.log(10) * x, 1.0)

    def params(self, x: Floats) -> dict[str, Any]:
        """For x of shape (n,) a value for each name, and for (n, S) an array."""
        if x.ndim == 1:
            pairs = zip(self.members, x.tolist(), strict=True)
            return {member.name: member.value(number) for member, number in pairs}
        return {one.name: one.column(row) for one, row in zip(self.members, x, strict=True)}

    def in_order(self, slopes: Any) -> Any:
        """A user's derivatives, which may be given by name."""
        if not isinstance(slopes, Mapping):
            return slopes
        if set(slopes) != set(self.names):
            raise InputError(f"jac must give the names {self.names}, not {list(slopes)}")
        return np.stack(np.broadcast_arrays(*(slopes[name] for name in self.names)), axis=-1)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
