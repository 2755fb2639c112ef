"""All the constraints as one system of m rows: lower ≤ c(x) ≤ upper."""

from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.goal.constraints import Constraint, Rules
from rpvm.model.box import Box
from rpvm.model.returned import Extras, constraint_values, real_matrix
from rpvm.model.variables import Variables


class System:
    """Calls the user's constraints on copies, and checks what they return."""

    def __init__(self, rules: Rules, box: Box, samples: Floats, counts: tuple[int, int]) -> None:
        """`counts` says how many inequalities and equalities come with each evaluation."""
        self._callers_errstate, self._box = np.geterr(), box
        x = box.true(box.allowed(samples))
        self._parts = [_Part(one, box.variables, x, rules.vectorized) for one in rules.constraints]
        self.lower = np.concatenate([*(part.lower for part in self._parts), np.zeros(sum(counts))])
        self.upper = np.concatenate(
            [*(p.upper for p in self._parts), np.repeat([np.inf, 0], counts)]
        )
        self.needs_model = any(counts)
        differentiable = all(constraint.jac for constraint in rules.constraints)
        self.has_jacobian = differentiable and box.integral is None and not self.needs_model

    def values(self, points: Floats, extras: Extras | None = None) -> Floats:
        """(S, n) → (S, m). Those of the model's rows that `extras` lacks are NaN."""
        if self._box.integral is not None:
            points = self._box.allowed(points)
        x, first = self._box.true(points), 0
        rows = np.full((len(points), len(self.lower)), np.nan)
        with np.errstate(**self._callers_errstate):
            for part in self._parts:
                rows[:, first : first + len(part.lower)] = part.values(x)
                first += len(part.lower)
        if extras and sum(extras.counts) == len(self.lower) - first:
            rows[:, first:] = np.hstack([extras.ineq, extras.eq])
        return rows

    def jacobian(self, point: Floats) -> Floats:
        """(m, n), from the user's own functions."""
        x, variables = self._box.true(point), self._box.variables
        with np.errstate(**self._callers_errstate):
            jacobian = np.concatenate([part.jacobian(x) for part in self._parts])
        return jacobian * variables.slopes(x) if variables else jacobian


def misses_of(rows: Floats, lower: Floats, upper: Floats) -> Floats:
    """How far each value lies outside its range. NaN misses by infinity."""
    inside = (lower <= rows) & (rows <= upper)
    return np.where(inside, 0.0, np.fmin(np.fmax(lower - rows, rows - upper), np.inf))


def misses_at(rules: Rules, variables: Variables | None, x: Floats) -> Floats:
    """The most by which each of these points, in true values, misses a constraint."""
    misses = np.zeros(len(x))
    for one in rules.constraints:
        part = _Part(one, variables, x[:3], rules.vectorized)
        rows = part.values(x)
        with np.errstate(invalid="ignore"):
            outside = misses_of(rows, part.lower, part.upper)
        misses = np.fmax(misses, outside.max(axis=1, initial=0.0))
    return misses


class _Part:
    def __init__(
        self, constraint: Constraint, variables: Variables | None, samples: Floats, vectorized: bool
    ) -> None:
        self._constraint, self._variables = constraint, None if constraint.linear else variables
        self._takes_columns = vectorized and self._works_on_columns(samples)
        self._size = self._rows(samples[:1]).shape[1]
        if len(constraint.lower) not in (1, self._size):
            raise InputError(
                f"{constraint.label} gives {self._size} values, "
                f"but its lb and ub have {len(constraint.lower)}"
            )
        self.lower = np.broadcast_to(constraint.lower, self._size)
        self.upper = np.broadcast_to(constraint.upper, self._size)

    def values(self, points: Floats) -> Floats:
        rows = self._rows(points)
        if rows.shape != (len(points), self._size):
            raise self._unsteady()
        return rows

    def jacobian(self, x: Floats) -> Floats:
        constraint, shape = self._constraint, (self._size, len(x))
        assert constraint.jac
        given = constraint.jac(self._argument(x), *constraint.args)
        given = self._variables.in_order(given) if self._variables else given
        return real_matrix(given, shape, f"the jac of {constraint.label}")

    def _argument(self, x: Floats) -> Any:
        return self._variables.params(x) if self._variables else x.copy()

    def _call(self, x: Floats) -> Floats:
        constraint = self._constraint
        value = constraint.fun(self._argument(x), *constraint.args)
        if isinstance(value, float):
            return np.array([value])
        return constraint_values(value, constraint.label)

    def _rows(self, points: Floats) -> Floats:
        if self._takes_columns:
            return self._by_columns(points)
        rows = [self._call(point).ravel() for point in points]
        if len(set(map(len, rows))) > 1:
            raise self._unsteady()
        return np.array(rows)

    def _by_columns(self, points: Floats) -> Floats:
        return np.atleast_2d(self._call(points.T)).T

    def _works_on_columns(self, samples: Floats) -> bool:
        """Beside a vectorized objective, people write their constraints either way."""
        try:
            together, alone = self._by_columns(samples), self._by_columns(samples[-1:])
        except Exception:  # If the fault is not the shape's, it recurs with a single point.
            return False
        if alone.shape[:-1] != (1,) or together.shape != (len(samples), alone.shape[1]):
            return False
        return bool(np.allclose(together[-1], alone[0], rtol=1e-9, atol=0, equal_nan=True))

    def _unsteady(self) -> InputError:
        return InputError(f"{self._constraint.label} must give as many values at every point")
