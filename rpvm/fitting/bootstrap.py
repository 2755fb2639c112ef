"""The bootstrap: fits to data that might as well have been measured.

Each resample keeps every observation's own error size, so errors may differ in size, and have heavy
tails. It changes residuals alone, so the model and its journal stay the same.
"""

import math
from dataclasses import dataclass

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.fitting.linear import LEVEL, quantile
from rpvm.fitting.problem import FitProblem, Point, Together, Work
from rpvm.fitting.refit import Refit, Slopes
from rpvm.fitting.shape import Shape

TAIL = (1 - LEVEL) / 2
_TOLERANCE = 2e-3
_ACTIVE = 0.01
"""A share of the margin that a constraint has at the fit."""
_MOST_KEPT = 2_000_000
"""Residuals of resamples, for the band."""


@dataclass(frozen=True)
class Resamples:
    at: Floats
    """A row for each resample."""
    x: Floats
    ends: Floats
    """(2, n): the coordinates of each interval's ends."""
    band: Floats
    """(2, m): the same for the residuals."""
    at_bounds: Mask
    """A row for each resample."""
    constrained: float
    """The share that end at a constraint."""


def bootstrap(
    problem: FitProblem, centre: Point, shape: Shape, count: int, seed: int
) -> Work[Resamples]:
    kept = max(_MOST_KEPT // len(centre.numbers), 40)
    fits = yield Together(
        _refitted(problem, centre, shape, seed, k, k < kept) for k in range(count)
    )
    points, residuals = zip(*fits, strict=True)
    at, x = np.array([point.at for point in points]), np.array([point.x for point in points])
    # A variance that is itself estimated widens an interval as in Student's t.
    freedom = len(centre.numbers) - shape.axes.shape[1]
    assert problem.errors
    widening = float(quantile(freedom) / quantile(np.inf)) if problem.errors.loss == "l2" else 1.0
    ends = _ends(at, centre.at, widening)
    band = _ends(np.array(residuals[:kept]), centre.numbers, widening)
    constrained = np.mean([(point.margins < _ACTIVE * centre.margins).any() for point in points])
    return Resamples(at, x, ends, band, np.array([*map(problem.at_bounds, points)]), constrained)


def _ends(rows: Floats, middle: Floats, widening: float) -> Floats:
    ends = middle + widening * (
        np.quantile(rows, [TAIL, 1 - TAIL], axis=0, method="weibull") - middle
    )
    return np.asarray(np.clip(ends, rows.min(axis=0), rows.max(axis=0)))


def _refitted(
    problem: FitProblem, centre: Point, shape: Shape, seed: int, number: int, with_residuals: bool
) -> Work[tuple[Point, Floats | None]]:
    shifts, factors = _drawn(problem, centre, shape, np.random.default_rng([seed, number]))
    resampled = problem.resampled(shifts, factors)
    assert centre.answer
    slopes = Slopes(np.reshape(factors, (-1, 1)) * shape.slopes, shape.hessian, fresh=True)
    refit = Refit(resampled, shape, ~shape.held, _TOLERANCE)
    point, _ = yield from refit.descend(resampled.point(centre.x, centre.answer), slopes)
    assert point.answer and point.answer.parts is not None
    slim = Point(point.at, point.x, margins=point.margins)
    return slim, point.answer.parts[0] if with_residuals else None


def _drawn(
    problem: FitProblem, centre: Point, shape: Shape, random: np.random.Generator
) -> tuple[Floats | float, Floats | float]:
    """What to add to the residuals, and what to multiply them by."""
    assert problem.errors
    residuals, size = centre.numbers, len(centre.numbers)
    if problem.errors.loss == "l1":
        # Random weights that vary as much as their mean (Jin, Ying and Wei, 2001). Exponential ones
        # are often near 0, and give intervals that are too wide.
        return 0.0, random.lognormal(-math.log(2) / 2, math.sqrt(math.log(2)), size)
    if problem.errors.loss == "linf":  # Drawn with replacement. How often makes no difference.
        return 0.0, np.isin(np.arange(size), random.integers(size, size=size)).astype(float)
    # The wild bootstrap (Davidson and Flachaire, 2008). A fit shrinks a residual by its leverage.
    errors = residuals / np.maximum(1 - (shape.leverages**2).sum(axis=1), 0.05)
    return random.choice([-1.0, 1.0], size) * errors - residuals, 1.0
