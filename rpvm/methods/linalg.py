"""Linear algebra over a pack. It avoids BLAS, whose rounding changes with shapes and threads."""

import math
from typing import cast

import numpy as np

from rpvm.arrays import Floats


def dot(u: Floats, v: Floats) -> Floats:
    """u·v for each run: (R, n), (R, n) → (R,)."""
    return cast(Floats, np.add.reduce(np.multiply(u, v, order="C"), axis=1))


def norm(v: Floats) -> Floats:
    return np.sqrt(dot(v, v))


def safe_norm(v: Floats) -> Floats:
    """`norm` for rows whose squares may overflow or vanish. Scaling by 2^k rounds nothing."""
    exponent = np.frexp(np.abs(v).max(axis=1))[1]
    return cast(Floats, np.ldexp(norm(np.ldexp(v, -exponent[:, None])), exponent))


def unit(v: Floats) -> Floats:
    """Each row at length one, however large or small it is. A row with no direction becomes 0."""
    v = v / np.abs(v).max(axis=1, keepdims=True)
    v = v / norm(v)[:, None]
    return np.where(np.isfinite(v), v, 0.0)


def times(factor: Floats, v: Floats) -> Floats:
    """B v for each run: (R, n, n), (R, n) → (R, n)."""
    return cast(Floats, np.einsum("rij,rj->ri", factor, np.ascontiguousarray(v)))


def transposed_times(factor: Floats, v: Floats) -> Floats:
    """B' v for each run."""
    return cast(Floats, np.einsum("rij,ri->rj", factor, np.ascontiguousarray(v)))


def magnitude(factor: Floats) -> Floats:
    """The root mean square of the lengths of B's columns: 1 for the identity."""
    runs, n, _ = factor.shape
    squares = np.multiply(factor, factor, order="C")
    return cast(Floats, np.sqrt(squares.sum(axis=2).reshape(runs, n).sum(axis=1) / n))


def median(values: Floats) -> float:
    """As NumPy's, which takes ten times as long for a few values."""
    rising, half = np.sort(values), len(values) // 2
    if rising[-1] != rising[-1]:
        return math.nan
    return rising.item(half) if len(values) % 2 else (rising.item(half - 1) + rising.item(half)) / 2
