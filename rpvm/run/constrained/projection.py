"""The way from a point to the feasible set: Newton's steps on the constraints alone."""

from collections.abc import Callable

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.protocol import Asking, ConstraintRanges
from rpvm.model.box import Box

Rows = Callable[[Floats], Asking[Floats]]

_MOST_STEPS = 30
_SHARES = 0.5 ** np.arange(8)


def units_at(x: Floats, box: Box) -> Floats:
    """A typical length for each variable: 0 for a fixed one."""
    return np.minimum(box.upper - box.lower, np.maximum(np.abs(x), 1.0))


def stencil(x: Floats, lengths: Floats, box: Box) -> Floats:
    """x, then a step along each variable toward its farther bound: (n + 1, n)."""
    steps = np.where(box.upper - x >= x - box.lower, lengths, -lengths)
    return box.clip(np.vstack([x, x + np.diag(steps)]))


def project(
    rows: Rows,
    jacobian: Callable[[Floats], Floats] | None,
    ranges: ConstraintRanges,
    box: Box,
    x: Floats,
) -> Asking[Floats]:
    """A feasible point near x or, failing that, one that misses by less."""
    values = (yield from rows(x[None]))[0]
    for _ in range(_MOST_STEPS):
        misses = ranges.misses(values)
        if (misses <= 1e-4 * ranges.tolerance).all() or not np.isfinite(misses).all():
            break
        units = units_at(x, box)
        slopes = (jacobian(x) if jacobian else (yield from _differences(rows, box, x))) * units
        slopes[~np.isfinite(slopes)] = 0.0
        sizes = np.linalg.norm(slopes, axis=1)
        sizes[sizes == 0] = np.inf  # No step can mend such a row.
        step = units * _shortest_step(
            np.vstack([slopes / sizes[:, None], np.eye(len(x))]),
            np.r_[(ranges.lower - values) / sizes, (box.lower - x) / units],
            np.r_[(ranges.upper - values) / sizes, (box.upper - x) / units],
        )
        if not np.isfinite(step).all():
            break
        for share in _SHARES:
            nearer = box.clip(x + share * step)
            new_values = (yield from rows(nearer[None]))[0]
            if np.linalg.norm(ranges.misses(new_values) / sizes) < np.linalg.norm(misses / sizes):
                x, values = nearer, new_values
                break
        else:
            break
    return x


def _differences(rows: Rows, box: Box, x: Floats) -> Asking[Floats]:
    points = stencil(x, 1e-7 * np.maximum(np.abs(x), 1e-2 * units_at(x, box)), box)
    values = yield from rows(points)
    differences: Floats = (values[1:] - values[0]).T / (points[1:].diagonal() - x)
    return differences


def _shortest_step(matrix: Floats, low: Floats, high: Floats) -> Floats:
    """The least d with low ≤ matrix d ≤ high, from its dual (Lawson and Hanson's LDP)."""
    from scipy.optimize import nnls  # Slow to load.

    rows, needs = np.vstack([matrix, -matrix]), np.r_[low, -high]
    kept = np.isfinite(needs)
    rows, needs = rows[kept], needs[kept]
    size = needs.max(initial=0.0)
    if not size:
        return np.zeros(matrix.shape[1])
    near = needs > -1e6 * size
    dual = np.vstack([rows[near].T, needs[near] / size])
    goal = np.r_[np.zeros(matrix.shape[1]), 1.0]
    try:
        residual = dual @ nnls(dual, goal)[0] - goal
    except RuntimeError:  # Its limit on iterations.
        residual = np.zeros(len(goal))
    step: Floats
    if residual[-1] < -1e-10:
        step = -size * residual[:-1] / residual[-1]
    else:  # The rows contradict each other, so meet the broken ones halfway.
        step = np.linalg.lstsq(rows[needs > 0], needs[needs > 0])[0]
    return np.asarray(step)
