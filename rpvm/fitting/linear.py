"""Covariances from the shape of the minimum, with the noise levels that the residuals show."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from rpvm.arrays import Floats
from rpvm.fitting.problem import FitProblem, Point
from rpvm.fitting.shape import Shape

LEVEL = 0.95
_MANY = 1e12


@dataclass(frozen=True)
class Linear:
    """In coordinates."""

    covariance: Floats
    quantiles: Floats
    """For each variable, the half-width of its interval in standard errors."""
    thresholds: Floats
    """For each variable, the rise of the misfit at the ends of its interval."""
    band: Floats
    """For each residual, the half-width of its interval."""
    freedoms: list[float]
    """The degrees of freedom of each group of residuals."""

    @property
    def errors(self) -> Floats:
        return np.asarray(np.sqrt(self.covariance.diagonal()))


def quantile(freedom: Floats | float) -> Floats:
    return np.asarray(stdtrit(np.clip(freedom, 0.5, _MANY), (1 + LEVEL) / 2))


def linearised(problem: FitProblem, centre: Point, shape: Shape) -> Linear:
    """An estimated noise level gets the degrees of freedom that the fit leaves to its group."""
    errors, rank = problem.errors, shape.axes.shape[1]
    inners, freedoms, estimated = [np.eye(rank)], [], [np.inf]
    if errors:
        pieces = [shape.leverages[one.places] for one in errors.groups]
        freedoms = [max(len(piece) - float((piece**2).sum()), 0.0) for piece in pieces]
        estimated = [
            np.inf if one.known else max(freedom, 1e-6)
            for one, freedom in zip(errors.groups, freedoms, strict=True)
        ]
        inners = [
            piece.T @ piece * (1.0 if freedom == np.inf else len(piece) / freedom)
            for piece, freedom in zip(pieces, estimated, strict=True)
        ]
    limited = _within_bounds(problem, centre, shape) if errors else np.eye(rank)
    axes = shape.axes @ limited
    variances, freedom = _variances(axes, inners, estimated)
    quantiles = quantile(freedom)
    # With one unknown level this is the F test's: n/2 log(1 + t² / (n - rank)).
    inflation = variances / np.maximum((axes**2).sum(axis=1), 1e-300)
    if errors and (unclear := shape.undetermined | shape.held).any():
        left = min(estimated) if len(estimated) == 1 else sum(estimated)
        freedom[unclear], inflation[unclear] = min(left, _MANY), max(errors.size / left, 1.0)
        quantiles = quantile(freedom)
    thresholds = np.maximum(inflation, 1.0) * freedom / 2 * np.log1p(quantiles**2 / freedom)
    band = np.empty(0)
    if errors:
        variances, freedom = _variances(shape.leverages @ limited, inners, estimated)
        band = quantile(freedom) * np.sqrt(variances) / problem.weights(centre)
    return Linear(axes @ sum(inners) @ axes.T, quantiles, thresholds, band, freedoms)


def _within_bounds(problem: FitProblem, centre: Point, shape: Shape) -> Floats:
    """A matrix that shortens the axes to the moves that a variable at its bound can make.

    If the data press it outwards by p standard errors, it can come in by √(p² + z²) - p, in place
    of z. Holding it would make the others' errors too small, and ignoring the bound far too large.
    """
    limited, z = np.eye(shape.axes.shape[1]), float(quantile(np.inf))
    slope = (problem.weights(centre) * centre.numbers) @ shape.leverages
    for place, one in enumerate(problem.varied):
        side, axis = one.bound_at(centre.x[problem.places[place]]), shape.axes[place] @ limited
        if side and axis.any() and not shape.undetermined[place]:
            axis = axis / np.linalg.norm(axis)
            pressed = max(slope @ limited @ axis * (1 if side == "lower" else -1), 0.0)
            share = max((np.hypot(pressed, z) - pressed) / z, 1e-6)
            limited = limited - (1 - share) * np.outer(limited @ axis, axis)
    return limited


def _variances(rows: Floats, inners: list[Floats], freedoms: list[float]) -> tuple[Floats, Floats]:
    """The variance of each combination of the axes, and Satterthwaite's degrees of freedom."""
    each = np.array([((rows @ inner) * rows).sum(axis=1) for inner in inners])
    total = np.maximum(each.sum(axis=0), 0.0)
    shares = each / np.maximum(total, 1e-300)
    return total, 1 / np.maximum((1 / np.array(freedoms)) @ shares**2, 1 / _MANY)
