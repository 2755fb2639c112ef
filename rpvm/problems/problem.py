"""What a built-in problem is, and how its formula becomes a function that users can call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rpvm.arrays import Floats
from rpvm.errors import InputError

Pairs = list[tuple[float, float]]


class Formula:
    """A function of one point (n,) or of a batch (n, S), with the same bits either way.

    `columns` gets a C-ordered (n, S) array with S ≥ 2, since NumPy sums a lone column in another
    order. It must not use BLAS (`@`, `dot`), whose rounding depends on the shape, nor change x.
    """

    batch_invariant = True

    def __init__(self, columns: Callable[[Floats], Floats], n: int) -> None:
        self._columns = columns
        self._n = n

    def __call__(self, x: ArrayLike) -> Any:
        points = np.ascontiguousarray(x, dtype=float)
        if points.ndim > 2 or len(points) != self._n:
            n = self._n
            raise InputError(f"x has shape {points.shape}; this problem takes ({n},) or ({n}, S)")
        with np.errstate(over="ignore", invalid="ignore"):
            if points.ndim == 2 and points.shape[1] != 1:
                return self._columns(points)
            value = self._columns(points.reshape(-1, 1).repeat(2, axis=1))[:1]
        return value if points.ndim == 2 else float(value[0])


def product(matrix: Floats, x: Floats) -> Floats:
    """`matrix @ x`, rounded alike for every shape of the batch."""
    result: Floats = np.einsum("ij,js->is", matrix, x)
    return result


@dataclass(frozen=True)
class Problem:
    """A test problem.

    `bounds` belong to the problem, and are None when it has none. `box` is a finite box that holds
    the minimum, for solvers that need one and for random starts. `f_star` is None when unknown,
    and `best_known` marks one that is a record and not a proven minimum.
    """

    name: str
    fun: Formula
    x0: Floats
    bounds: Pairs | None
    box: Pairs
    f_star: float | None
    best_known: bool = False

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.x0)
