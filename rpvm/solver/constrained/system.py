"""All the constraints as one system of m rows: lower ≤ c(x) ≤ upper."""

import numpy as np

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.solver.constrained.reading import Constraint
from rpvm.solver.objective import real_array


class System:
    """Calls the user's constraints on copies, and checks what they return."""

    def __init__(self, constraints: list[Constraint], samples: Floats, vectorized: bool) -> None:
        self._callers_errstate = np.geterr()
        self._parts = [_Part(constraint, samples, vectorized) for constraint in constraints]
        self.lower = np.concatenate([part.lower for part in self._parts])
        self.upper = np.concatenate([part.upper for part in self._parts])
        self.has_jacobian = all(constraint.jac for constraint in constraints)

    def values(self, points: Floats) -> Floats:
        """(S, n) → (S, m)."""
        with np.errstate(**self._callers_errstate):
            return np.concatenate([part.values(points) for part in self._parts], axis=1)

    def jacobian(self, x: Floats) -> Floats:
        """(m, n), from the user's own functions."""
        with np.errstate(**self._callers_errstate):
            return np.concatenate([part.jacobian(x) for part in self._parts])

    def misses(self, values: Floats) -> Floats:
        """How far each value lies outside its range. NaN misses by infinity."""
        inside = (self.lower <= values) & (values <= self.upper)
        outside = np.fmin(np.fmax(self.lower - values, values - self.upper), np.inf)
        return np.where(inside, 0.0, outside)

    def smallness(self, samples: Floats) -> Floats:
        """Each row's size if that is below 1, so that a tolerance does not swallow a tiny row."""
        seen = np.abs(np.vstack([self.values(samples), self.lower, self.upper]))
        size = np.where(np.isfinite(seen), seen, 0.0).max(axis=0)
        return np.where(size > 0, np.clip(size, 1e-100, 1.0), 1.0)


class _Part:
    def __init__(self, constraint: Constraint, samples: Floats, vectorized: bool) -> None:
        self._constraint = constraint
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
        given = constraint.jac(x.copy(), *constraint.args)
        subject = f"the jac of {constraint.label}"
        matrix = np.atleast_2d(
            real_array(given.toarray() if hasattr(given, "toarray") else given, subject)
        )
        if matrix.shape != shape and not (1 in shape and matrix.shape == shape[::-1]):
            raise InputError(f"{subject} must have shape {shape}, not {matrix.shape}")
        return matrix.reshape(shape)

    def _call(self, x: Floats) -> Floats:
        constraint = self._constraint
        value = constraint.fun(x.copy(), *constraint.args)
        if isinstance(value, float):
            return np.array([value])
        array = real_array(value, f"the value of {constraint.label}")
        if np.asarray(value).dtype == bool:
            raise InputError(
                f"{constraint.label} gives True or False, but must give a number: "
                "for a ≥ b, return a - b"
            )
        return array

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
