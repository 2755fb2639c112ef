"""A fit as its analysis sees it: points in the variables that can vary, and their likelihood.

Like a method, the analysis is a generator, and never calls the model. It yields points and is sent
their answers, or yields further generators that can go side by side and is sent their results.
"""

import math
from collections.abc import Generator, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rpvm.arrays import Floats, Ints, Mask
from rpvm.goal.constraint_system import System
from rpvm.goal.constraints import Rules
from rpvm.goal.error_model import ErrorModel
from rpvm.goal.goal import Goal
from rpvm.model.box import Box
from rpvm.model.call import Answer, Call
from rpvm.model.space import numbered
from rpvm.model.variables import Variable

T = TypeVar("T")


class Together(NamedTuple):
    works: Iterable["Work[Any]"]


Work = Generator[Floats | Together, Any, T]


class Point(NamedTuple):
    at: Floats
    """The coordinates of the variables that vary."""
    x: Floats
    misfit: float = math.inf
    """The negative log-likelihood."""
    numbers: Floats = np.empty(0)
    """The residuals or, for a likelihood, the misfit alone."""
    margins: Floats = np.empty(0)
    """One for each side of a constraint, which is met if its margin is not negative."""
    answer: Answer | None = None

    @property
    def valued(self) -> bool:
        return self.misfit < math.inf

    @property
    def feasible(self) -> bool:
        return bool((self.margins >= 0).all())


@dataclass(frozen=True)
class FitProblem:
    box: Box
    rules: Rules
    goal: Goal
    x: Floats
    """The best point of the search. Whole numbers stay as they are there."""
    errors: ErrorModel | None = None
    """None for a likelihood."""
    shifts: Floats | float = 0.0
    factors: Floats | float = 1.0
    """These two turn the residuals into those of a resample."""

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return (self.box.variables or numbered(self.box, self.x)).members

    @cached_property
    def places(self) -> Ints:
        """The indices of the variables that vary."""
        return np.flatnonzero([one.lower < one.upper and not one.whole for one in self.variables])

    @cached_property
    def varied(self) -> list[Variable]:
        return [self.variables[place] for place in self.places.tolist()]

    @cached_property
    def lower(self) -> Floats:
        return self.box.lower[self.places]

    @cached_property
    def upper(self) -> Floats:
        return self.box.upper[self.places]

    @cached_property
    def in_logarithms(self) -> Any:
        return np.array([one.in_logarithms for one in self.varied], dtype=bool)

    def sizes(self, at: Floats) -> Floats:
        """For each coordinate, the move that changes its variable by about its own size."""
        sizes = np.where(self.in_logarithms, 1 / math.log(10), np.abs(at))
        return np.minimum(np.where(sizes > 1e-100, sizes, 1.0), self.upper - self.lower)

    def inward(self, at: Floats) -> Floats:
        """For each coordinate, the sign of a move towards its farther bound."""
        return np.where(self.upper - at >= at - self.lower, 1.0, -1.0)

    def contains(self, at: Floats) -> bool:
        return bool(((self.lower <= at) & (at <= self.upper)).all())

    def room_for(self, at: Floats, step: Floats) -> float:
        """How many such steps stay in the box."""
        moving, ends = step != 0, np.where(step > 0, self.upper, self.lower)
        return float(((ends - at)[moving] / step[moving]).min(initial=np.inf))

    def true(self, rows: Floats) -> Floats:
        x = np.tile(self.x, (len(rows), 1))
        x[:, self.places] = inside = np.clip(rows, self.lower, self.upper)
        if self.box.variables:
            for place, one, column in zip(self.places, self.varied, inside.T, strict=True):
                x[:, place] = one.true(column.tolist())
        return x

    def coordinates(self, x: Floats) -> Floats:
        pairs = zip(self.varied, x[self.places].tolist(), strict=True)
        return np.array([one.coordinate(number) for one, number in pairs], dtype=float)

    def evaluate(self, rows: Any) -> Work[list[Point]]:
        x = self.true(np.array(rows, dtype=float, ndmin=2))
        answers = yield x
        return [self.point(*pair) for pair in zip(x, answers, strict=True)]

    def point(self, x: Floats, answer: Answer) -> Point:
        """The point has no value if the call failed, or gave another number of residuals."""
        none = Point(self.coordinates(x), x)
        if self.goal.checked(Call(x[None], 0), answer).failure:
            return none
        minimised = self.goal.for_search(answer)
        numbers, misfit = minimised.values, float(minimised.values[0])
        if not math.isfinite(misfit):
            return none
        if self.errors:
            if answer.parts is None or answer.parts.shape[1] != self.errors.size:
                return none
            numbers = (answer.parts[0] + self.shifts) * self.factors
            misfit = self.errors.misfit(numbers)
        margins = self._margins(x, minimised)
        return Point(none.at, x, misfit, numbers, margins, answer) if misfit < math.inf else none

    def _margins(self, x: Floats, answer: Answer) -> Floats:
        extras = answer.extras
        margins = [extras.ineq[0], extras.eq[0], -extras.eq[0]] if extras else [np.empty(0)]
        if self.rules.constraints:
            system = self._system
            try:
                rows = system.values(self.box.coordinates(x[None]))[0]
            except Exception:  # The user's function is not defined there.
                rows = np.full(len(system.lower), np.nan)
            margins += [(rows - system.lower)[system.lower > -np.inf]]
            margins += [(system.upper - rows)[system.upper < np.inf]]
        return np.asarray(
            np.nan_to_num(np.concatenate(margins), nan=-np.inf) + self.rules.tolerance
        )

    @cached_property
    def _system(self) -> System:
        return System(self.rules, self.box, self.box.coordinates(self.x[None]), (0, 0))

    def weights(self, point: Point) -> Floats:
        """The factors that turn a point's numbers into multiples of their noise levels."""
        return self.errors.weights(point.numbers) if self.errors else np.ones(1)

    def at_bounds(self, point: Point) -> Mask:
        pairs = zip(self.varied, point.x[self.places].tolist(), strict=True)
        return np.array([bool(one.bound_at(number)) for one, number in pairs], dtype=bool)

    def with_wider_bounds(self, chosen: Mask) -> "FitProblem":
        """Wider by a decade or by the box's width, for steps that are never evaluated."""
        lower, upper = self.box.lower.copy(), self.box.upper.copy()
        further = np.where(self.in_logarithms, 1.0, self.upper - self.lower)[chosen]
        lower[self.places[chosen]] -= further
        upper[self.places[chosen]] += further
        return replace(self, box=replace(self.box, lower=lower, upper=upper))

    def resampled(self, shifts: Floats | float, factors: Floats | float) -> "FitProblem":
        return replace(self, shifts=shifts, factors=factors)
