"""Variables by name. Methods search in logarithms and list places; a model gets true values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.errors import InputError

_MOST_DECADES = 300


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

    @property
    def in_logarithms(self) -> bool:
        """Whole numbers are searched as they are, so that none is skipped."""
        return self.log and not self.whole

    @property
    def whole(self) -> bool:
        return self.integer or bool(self.values)

    @property
    def numbers(self) -> list[float]:
        """What stands in x for each listed value: itself if all are numbers, or else its place."""
        numeric = all(map(is_number, self.values))
        return [float(value if numeric else place) for place, value in enumerate(self.values)]

    @property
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
        return self.numbers.index(number) if number in self.numbers else math.nan

    def true(self, coordinates: list[float]) -> list[float]:
        """Python's own power rounds alike for any count of points, and NumPy's may not."""
        if self.values:
            numbers = self.numbers
            return [numbers[round(place)] for place in coordinates]
        exact = {self.coordinate(one): one for one in (self.start, self.lower, self.upper)}
        powers = (10.0 ** min(max(y, -_MOST_DECADES), _MOST_DECADES) for y in coordinates)
        inside = (min(max(power, self.lower), self.upper) for power in powers)
        return [exact.get(y, power) for y, power in zip(coordinates, inside, strict=True)]

    def value(self, number: float) -> Any:
        if self.values:
            return self.values[self.numbers.index(number)]
        return round(number) if self.integer else number


@dataclass(frozen=True)
class Variables:
    members: tuple[Variable, ...]

    @property
    def names(self) -> list[str]:
        return [member.name for member in self.members]

    def true(self, points: Floats) -> Floats:
        """From coordinates to x. The last axis holds the variables."""
        x = np.array(points).reshape(-1, len(self.members))
        for place, member in enumerate(self.members):
            if member.values or member.in_logarithms:
                x[:, place] = member.true(x[:, place].tolist())
        return x.reshape(points.shape)

    def slopes(self, x: Floats) -> Floats:
        """The derivative of x by its coordinates."""
        return np.where([member.in_logarithms for member in self.members], math.log(10) * x, 1.0)

    def params(self, x: Floats) -> dict[str, Any]:
        """For x of shape (n,) a value for each name, and for (n, S) an array."""
        pairs = zip(self.members, x.tolist(), strict=True)
        if x.ndim == 1:
            return {member.name: member.value(number) for member, number in pairs}
        return {member.name: np.array([*map(member.value, row)]) for member, row in pairs}

    def in_order(self, slopes: Any) -> Any:
        """A user's derivatives, which may be given by name."""
        if not isinstance(slopes, Mapping):
            return slopes
        if set(slopes) != set(self.names):
            raise InputError(f"jac must give the names {self.names}, not {list(slopes)}")
        return np.stack(np.broadcast_arrays(*(slopes[name] for name in self.names)), axis=-1)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
