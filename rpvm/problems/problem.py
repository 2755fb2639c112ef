"""What a built-in problem is, and how its formula becomes a function that users can call."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rpvm.arrays import Floats
from rpvm.errors import InputError

Pairs = list[tuple[float, float]]
Columns = Callable[[Floats], Any]


class Formula:
    """A function of one point (n,) or of a batch (n, S), with the same bits either way.

    `columns` gets a C-ordered (n, S) array with S ≥ 2, since NumPy sums a lone column in another
    order. It must not use BLAS (`@`, `dot`), whose rounding depends on the shape, nor change x.
    """

    batch_invariant = True

    def __init__(self, columns: Columns, n: int) -> None:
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


def inner(a: Floats, b: Floats) -> Floats:
    """The scalar product of each column of `a` with the same column of `b`."""
    result: Floats = np.einsum("is,is->s", a, b)
    return result


def column(values: ArrayLike) -> Floats:
    """Numbers as an (m, 1) array, which broadcasts over a batch."""
    return np.asarray(values, dtype=float).reshape(-1, 1)


@dataclass(frozen=True)
class Problem:
    """A built-in test problem.

    Attributes
    ----------
    name
        The problem's name in the catalogue.
    fun
        The function. It takes one point, or several points as the columns of an array.
    x0
        The published starting point.
    bounds
        The bounds that are part of the problem, or None if it has none.
    box
        A finite box that contains the minimum, for random starts and for solvers that need bounds.
    f_star
        The minimum value, or None if it is unknown.
    best_known
        True if `f_star` is only the best value known, and not a proven minimum.
    sizes
        All size arguments, including those that were left at their defaults.
    """

    name: str
    fun: Formula
    x0: Floats
    bounds: Pairs | None
    box: Pairs
    f_star: float | None
    best_known: bool = False
    sizes: dict[str, int] = field(default_factory=dict)

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.x0)


@dataclass(frozen=True)
class Definition:
    """A problem as its collection writes it down. Only `bounds` that it needs are given."""

    columns: Columns
    x0: ArrayLike
    f_star: float | None
    bounds: tuple[float, float] | None = None
    box: tuple[float, float] | None = None
    best_known: bool = False

    def problem(self, name: str, sizes: dict[str, int]) -> Problem:
        """The problem that users get. It shares nothing that they could change."""
        x0 = np.array(self.x0, dtype=float)
        n = len(x0)
        reach = max(5.0, 1.5 * float(np.abs(x0).max()))
        box = self.box or self.bounds or (-reach, reach)
        bounds = [self.bounds] * n if self.bounds else None
        fun = Formula(self.columns, n)
        return Problem(name, fun, x0, bounds, [box] * n, self.f_star, self.best_known, sizes)


@dataclass(frozen=True)
class Size:
    """The default and the range of a size argument."""

    default: int
    least: int
    most: int


@dataclass(frozen=True)
class Entry:
    """An entry of the catalogue, with a problem's `name`, `collection` and `description`."""

    name: str
    collection: str
    description: str
    define: Callable[..., Definition] = field(repr=False)
    ranges: Mapping[str, Size] = field(default_factory=dict)

    @property
    def sizes(self) -> dict[str, int]:
        """The problem's size arguments, with their default values."""
        return {name: size.default for name, size in self.ranges.items()}


def fixed(name: str, collection: str, description: str, definition: Definition) -> Entry:
    """The entry of a problem that comes in one size."""
    n = np.size(definition.x0)
    return Entry(name, collection, f"{description}; {n} variables", lambda: definition)
