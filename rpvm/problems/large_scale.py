"""The ten problems of any size from Haarala, Miettinen and Mäkelä (2004)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.problems.problem import Definition, Entry, Size, product

COLLECTION = "large_scale"


def maxq(x: Floats) -> Any:
    return (x * x).max(axis=0)


def mxhilb(matrix: Floats, x: Floats) -> Any:
    return np.abs(product(matrix, x)).max(axis=0)


def chained_lq(x: Floats) -> Any:
    u, v = x[:-1], x[1:]
    return (np.maximum(u**2 + v**2 - 1, 0) - u - v).sum(axis=0)


def _cb3_pieces(x: Floats) -> Floats:
    u, v = x[:-1], x[1:]
    return np.array([(u**2) ** 2 + v**2, (2 - u) ** 2 + (2 - v) ** 2, 2 * np.exp(v - u)])


def chained_cb3_1(x: Floats) -> Any:
    return _cb3_pieces(x).max(axis=0).sum(axis=0)


def chained_cb3_2(x: Floats) -> Any:
    return _cb3_pieces(x).sum(axis=1).max(axis=0)


def active_faces(x: Floats) -> Any:
    return np.log1p(np.maximum(np.abs(x).max(axis=0), np.abs(x.sum(axis=0))))


def brown2(x: Floats) -> Any:
    u, v = x[:-1], x[1:]
    return (np.abs(u) ** (v**2 + 1) + np.abs(v) ** (u**2 + 1)).sum(axis=0)


def chained_mifflin2(x: Floats) -> Any:
    u, v = x[:-1], x[1:]
    excess = u**2 + v**2 - 1
    return (2 * excess + 1.75 * np.abs(excess) - u).sum(axis=0)


def chained_crescent_1(x: Floats) -> Any:
    u, v = x[:-1], x[1:]
    return v.sum(axis=0) + np.abs((u**2 + v * (v - 2)).sum(axis=0))


def chained_crescent_2(x: Floats) -> Any:
    u, v = x[:-1], x[1:]
    return (v + np.abs(u**2 + v * (v - 2))).sum(axis=0)


def hilbert(n: int) -> Floats:
    """The matrix 1 / (i + j - 1)."""
    index = np.arange(n, dtype=float)
    matrix: Floats = 1 / (index[:, None] + index + 1)
    return matrix


def ramp(n: int) -> Floats:
    """1, 2, ..., n, with the second half negated."""
    index = np.arange(1.0, n + 1)
    return np.where(index <= n // 2, index, -index)


def _chained_mifflin2_minimum(n: int) -> float:
    """The minimum has no closed form, so maximise the smooth dual by projected Newton steps.

    2r + 1.75|r| is the largest μr for μ in [0.25, 3.75]. For given μ the best x_i is
    1 / 2(μ_{i-1} + μ_i), and the best x_n is 0. The upper limit on μ never binds.
    """
    from scipy.linalg import solve_banded

    mu = np.full(n - 1, 0.25)
    for _ in range(50):
        x = np.append(0.5 / (mu + np.append(0.0, mu[:-1])), 0.0)
        gradient = x[:-1] ** 2 + x[1:] ** 2 - 1
        free = (mu > 0.25) | (gradient > 0)
        curvature = 4 * x * x * x
        coupling = curvature[1:-1] * free[:-1] * free[1:]
        bands = [np.append(0.0, coupling), curvature[:-1] + curvature[1:], np.append(coupling, 0.0)]
        mu = np.maximum(mu + solve_banded((1, 1), np.array(bands), gradient * free), 0.25)
    return -math.fsum([*(0.25 / (mu + np.append(0.0, mu[:-1]))), *mu])


def _entry(name: str, text: str, define: Callable[[int], Definition], most: int = 100_000) -> Entry:
    return Entry(name, COLLECTION, text, define, {"n": Size(50, 2, most)})


ENTRIES = (
    _entry("generalized_maxq", "The largest square", lambda n: Definition(maxq, ramp(n), 0.0)),
    _entry(
        "generalized_mxhilb",
        "The maximum norm of a Hilbert system",
        lambda n: Definition(partial(mxhilb, hilbert(n)), np.ones(n), 0.0),
        most=5_000,
    ),
    _entry(
        "chained_lq",
        "LQ summed over neighbours",
        lambda n: Definition(chained_lq, [-0.5] * n, -(n - 1) * math.sqrt(2)),
    ),
    _entry(
        "chained_cb3_1",
        "CB3 summed over neighbours",
        lambda n: Definition(chained_cb3_1, [2] * n, 2.0 * (n - 1)),
    ),
    _entry(
        "chained_cb3_2",
        "The largest of CB3's pieces, each summed over neighbours",
        lambda n: Definition(chained_cb3_2, [2] * n, 2.0 * (n - 1)),
    ),
    _entry(
        "active_faces",
        "The logarithm of a polyhedral norm",
        lambda n: Definition(active_faces, np.ones(n), 0.0),
    ),
    _entry(
        "brown2",
        "Absolute values raised to their neighbours' squares",
        lambda n: Definition(brown2, np.resize([-1, 1], n), 0.0),
    ),
    _entry(
        "chained_mifflin2",
        "Mifflin 2 summed over neighbours",
        lambda n: Definition(chained_mifflin2, [-1] * n, _chained_mifflin2_minimum(n)),
    ),
    _entry(
        "chained_crescent_1",
        "The larger of Crescent's pieces, each summed over neighbours",
        lambda n: Definition(chained_crescent_1, np.resize([-1.5, 2], n), 0.0),
    ),
    _entry(
        "chained_crescent_2",
        "Crescent summed over neighbours",
        lambda n: Definition(chained_crescent_2, np.resize([-1.5, 2], n), 0.0),
    ),
)
