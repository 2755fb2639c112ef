"""Problems with many local minima, which test the global search and not the descent.

Shifts, rotations and data come from `random.random`, whose sequence Python guarantees, through
plain arithmetic alone. So they have the same bits on every machine.
"""

import math
import random
from functools import cache, partial
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.problems.problem import Definition, Entry, Size, column, inner, product

COLLECTION = "many_minima"

# The widest spacing of N points in the unit square: Packomania's, in closed form where it has one.
_SPACINGS = {
    2: math.sqrt(2),
    3: math.sqrt(6) - math.sqrt(2),
    4: 1.0,
    5: math.sqrt(2) / 2,
    6: math.sqrt(13) / 6,
    7: 4 - 2 * math.sqrt(3),
    8: (math.sqrt(6) - math.sqrt(2)) / 2,
    9: 0.5,
    10: 0.421279543983903,
    11: 0.398207310236844,
    12: math.sqrt(34) / 15,
    13: 0.366096007696425,
    14: 2 * (4 - math.sqrt(3)) / 13,
    15: (1 + math.sqrt(2) - math.sqrt(3)) / 2,
    16: 1 / 3,
}


def point_spreading(x: Floats) -> Any:
    u, v = x[0::2], x[1::2]
    nearest = np.full(x.shape[1], np.inf)
    for gap in range(1, len(u)):
        squares = (u[gap:] - u[:-gap]) ** 2 + (v[gap:] - v[:-gap]) ** 2
        np.minimum(nearest, squares.min(axis=0), out=nearest)
    return -np.sqrt(nearest)


def nesterov(x: Floats) -> Any:
    return np.abs(x[0] - 1) / 4 + np.abs(x[1:] - 2 * np.abs(x[:-1]) + 1).sum(axis=0)


def kinked_rastrigin(shift: Floats, rotation: Floats | None, x: Floats) -> Any:
    z = x - shift if rotation is None else product(rotation, x - shift)
    return (np.abs(z) + 3 * np.abs(np.sin(np.pi * z))).sum(axis=0)


def ackley(shift: Floats, x: Floats) -> Any:
    """Written with expm1, so that no digits cancel near the minimum."""
    z = x - shift
    ripple = np.cos(2 * np.pi * z).mean(axis=0) - 1
    return -20 * np.expm1(-0.2 * np.sqrt(inner(z, z) / len(z))) - math.e * np.expm1(ripple)


def clustering(data: Floats, x: Floats) -> Any:
    nearest = np.full((len(data), x.shape[1]), np.inf)
    for u, v in zip(x[0::2], x[1::2], strict=True):
        np.minimum(nearest, (data[:, :1] - u) ** 2 + (data[:, 1:] - v) ** 2, out=nearest)
    return nearest.sum(axis=0)


def _uniform(seed: int, count: int) -> Floats:
    source = random.Random(seed)
    return np.array([source.random() for _ in range(count)])


def _shift_and_start(n: int, reach: float) -> tuple[Floats, Floats]:
    """A minimiser off the centre of [-reach, reach] in every variable, and a start across it."""
    side, distance, start = _uniform(1, 3 * n).reshape(n, 3).T
    signed = np.where(side < 0.5, -reach, reach)
    return column(signed * (0.2 + 0.4 * distance)), -signed * (0.2 + 0.6 * start)


def _rotation(n: int) -> Floats:
    """A dense rotation: rounds of plane rotations, each round on a new pairing of the axes."""
    matrix = np.eye(n)
    for turn in range(4 * n.bit_length()):
        draws = _uniform(100 + turn, 2 * n)
        first, second = np.argsort(draws[:n])[: n - n % 2].reshape(2, -1)
        half_tangent = column(2 * draws[n : n + n // 2] - 1)
        square = half_tangent * half_tangent
        cosine, sine = (1 - square) / (1 + square), 2 * half_tangent / (1 + square)
        a, b = matrix[first], matrix[second]
        matrix[first], matrix[second] = cosine * a - sine * b, sine * a + cosine * b
    return matrix


def cluster_data() -> Floats:
    """100 points of [0, 10]², in ten overlapping groups of unequal size and spread."""
    groups = _uniform(2, 30).reshape(10, 3)
    pick, a, b, c, d = _uniform(3, 500).reshape(5, 100)
    group = groups[(10 * pick * pick).astype(int)]
    offsets = np.column_stack([a - b, c - d]) * (0.5 + group[:, 2:])
    data: Floats = 1.5 + 7 * group[:, :2] + offsets
    return data


def _k_means(data: Floats, centres: Floats) -> Floats:
    """Lloyd's iteration from many starts (start, centre, 2), until none of them moves."""
    starts, k, _ = centres.shape
    while True:
        across = data[:, 0, None, None] - centres[..., 0]
        up = data[:, 1, None, None] - centres[..., 1]
        owner = ((across**2 + up**2).argmin(axis=2) + k * np.arange(starts)).ravel()
        members = np.bincount(owner, minlength=starts * k).reshape(starts, k, 1)
        sums = [np.bincount(owner, axis.repeat(starts), starts * k) for axis in data.T]
        means = np.stack(sums, axis=1).reshape(centres.shape) / np.maximum(members, 1)
        moved = np.where(members > 0, means, centres)
        if np.array_equal(moved, centres):
            return centres
        centres = moved


@cache
def _best_clustering(k: int) -> float:
    """The best of 1,000 k-means runs: 100 from random starts, then rounds that move a centre."""
    data = cluster_data()
    starts = data[(100 * _uniform(4, 100 * k)).astype(int)].reshape(100, k, 2)
    for turn in range(10):
        ends = _k_means(data, starts)
        values = clustering(data, np.ascontiguousarray(ends.reshape(100, -1).T))
        starts = ends[np.argsort(values, kind="stable")[np.arange(100) % 10]]
        which, where = _uniform(10 + turn, 180).reshape(2, 90)
        starts[np.arange(10, 100), (k * which).astype(int)] = data[(100 * where).astype(int)]
    return float(values.min())


def _define_spreading(points: int) -> Definition:
    f_star = -_SPACINGS[points] if points in _SPACINGS else None
    return Definition(point_spreading, _uniform(5, 2 * points), f_star, bounds=(0.0, 1.0))


def _define_nesterov(n: int) -> Definition:
    return Definition(nesterov, [-1] + [1] * (n - 1), 0.0, bounds=(-3.0, 3.0))


def _define_rastrigin(n: int, rotated: bool = False) -> Definition:
    shift, x0 = _shift_and_start(n, 5.0)
    columns = partial(kinked_rastrigin, shift, _rotation(n) if rotated else None)
    return Definition(columns, x0, 0.0, bounds=(-5.0, 5.0))


def _define_ackley(n: int) -> Definition:
    shift, x0 = _shift_and_start(n, 30.0)
    return Definition(partial(ackley, shift), x0, 0.0, bounds=(-30.0, 30.0))


def _define_clustering(centres: int) -> Definition:
    columns, x0 = partial(clustering, cluster_data()), 10 * _uniform(6, 2 * centres)
    return Definition(columns, x0, _best_clustering(centres), bounds=(0.0, 10.0), best_known=True)


ENTRIES = (
    Entry(
        "point_spreading",
        COLLECTION,
        "Points in a square, as far apart as can be (circle packing)",
        _define_spreading,
        {"points": Size(7, 2, 5_000)},
    ),
    Entry(
        "nesterov",
        COLLECTION,
        "Nesterov's nonsmooth Chebyshev-Rosenbrock valley",
        _define_nesterov,
        {"n": Size(5, 2, 100_000)},
    ),
    Entry(
        "kinked_rastrigin",
        COLLECTION,
        "A cone covered in a grid of sharp pits",
        _define_rastrigin,
        {"n": Size(5, 1, 100_000)},
    ),
    Entry(
        "rotated_rastrigin",
        COLLECTION,
        "The kinked Rastrigin function, rotated",
        partial(_define_rastrigin, rotated=True),
        {"n": Size(5, 2, 2_000)},
    ),
    Entry(
        "ackley",
        COLLECTION,
        "A narrow funnel in a rippled plain, shifted",
        _define_ackley,
        {"n": Size(5, 1, 100_000)},
    ),
    Entry(
        "clustering",
        COLLECTION,
        "Sum-of-squares clustering of 100 points in the plane",
        _define_clustering,
        {"centres": Size(5, 1, 25)},
    ),
)
