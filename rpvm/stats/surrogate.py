"""A Gaussian process whose variance splits exactly into the effects of its inputs.

Its kernel is 1 + Σ aᵢ + s Π (1 + kᵢ). Each aᵢ and kᵢ is a weighted sum of products of input i's
features, which have mean 0 (Durrande and others, 2013). The weights maximise the posterior density.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from rpvm.arrays import Floats, Mask

_LEAST_NUGGET = 1e-7
_NEGLIGIBLE = 1e-4
_FIRST_POINTS = 256
_STEPS = 60


@dataclass(frozen=True)
class Weights:
    """The variances of the features' coefficients, a row for each input."""

    alone: Floats
    joint: Floats
    scale: float
    nugget: float


@dataclass(frozen=True)
class Fit:
    features: Floats  # (inputs, points, features)
    weights: Weights
    inverse: Floats  # of the covariance of the points
    alpha: Floats  # the inverse times the values

    @property
    def left_out_errors(self) -> Floats:
        return np.asarray(self.alpha / np.diag(self.inverse))


def factor(features: Floats, weights: Floats) -> Floats:
    """1 + kᵢ between all points."""
    ones = np.ones((len(features), 1))
    return np.asarray(np.hstack([features * weights, ones]) @ np.hstack([features, ones]).T)


def fit(features: Floats, degrees: Floats, values: Floats, noise: Floats) -> Fit:
    """`values` have variance 1, and `noise` is the known variance of each. Rows come shuffled.

    `degrees` has the degree of each feature, and 0 for the padding of an input that has fewer.
    """
    n = len(features)
    first = slice(_FIRST_POINTS)
    posterior = _Posterior(features[:, first], degrees, values[first], noise[first])
    found = posterior.maximise(posterior.centre, _STEPS)
    if len(values) > _FIRST_POINTS:
        more = slice(512)
        posterior = _Posterior(features[:, more], degrees, values[more], noise[more])
        found = posterior.maximise(found, 100 // (n + 4) + 2)
    whole = _Posterior(features, degrees, values, noise)
    weights = whole.weights(found)
    inverse = _invert(whole.covariance(weights)[0])[0]
    return Fit(features, weights, inverse, inverse @ values)


class _Posterior:
    """Of logarithms: each input's two sizes and two widths, then scale, nugget and smoothness."""

    def __init__(self, features: Floats, degrees: Floats, values: Floats, noise: Floats) -> None:
        self.features, self.degrees, self.values, self.noise = features, degrees, values, noise
        n = self.n = len(features)
        self.flat = np.hstack(list(features))
        counts = [2 * n, 2 * n, 1, 1, 1]
        self.centre = np.repeat([np.log(0.3 / n), 0.7, 0.0, -3.0, 1.0], counts)
        self.spread = np.repeat([5.0, 1.0, 3.0, 8.0, 1.0], counts)
        self.low = np.repeat([-20.0, -2.0, -10.0, np.log(_LEAST_NUGGET), -0.5], counts)
        self.high = np.repeat([5.0, 4.0, 8.0, 1.0, 3.5], counts)

    def maximise(self, start: Floats, steps: int) -> Floats:
        unit = np.sqrt(self.spread)

        def scaled(x: Floats) -> tuple[float, Floats]:
            loss, slope = self.loss(x * unit)
            return loss, slope * unit

        found = optimize.minimize(
            scaled,
            start / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(self.low / unit, self.high / unit),
            options={"maxfun": steps, "maxiter": steps, "ftol": 1e-5, "maxcor": 20},
        )
        return np.asarray(found.x * unit)

    def _spectra(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Matérn's spectra with sum 1, and their logarithms' slopes in width and smoothness."""
        widths, smoothness = np.exp(x[2 * self.n : -3]).reshape(2, -1, 1), np.exp(x[-1])
        ratio = np.square(self.degrees / widths / smoothness**0.5)
        decay = -smoothness * np.log1p(ratio)
        shape = np.exp(decay - decay[..., :1]) * (self.degrees > 0)
        shape /= shape.sum(axis=2, keepdims=True)
        by_width = 2 * smoothness * ratio / (1 + ratio)
        by_smoothness = decay + by_width / 2
        for slope in (by_width, by_smoothness):
            slope -= (shape * slope).sum(axis=2, keepdims=True)
        return shape, by_width, by_smoothness

    def weights(self, x: Floats) -> Weights:
        sizes = np.exp(x[: 2 * self.n]).reshape(2, -1, 1)
        alone, joint = sizes * self._spectra(x)[0]
        return Weights(alone, joint, np.exp(x[-3]) / np.prod(1 + sizes[1]), np.exp(x[-2]))

    def covariance(self, weights: Weights) -> tuple[Floats, Floats]:
        product = np.full((len(self.values),) * 2, weights.scale)
        for features, joint in zip(self.features, weights.joint, strict=True):
            product *= factor(features, joint)
        covariance = factor(self.flat, weights.alone.ravel())
        covariance += product
        covariance[np.diag_indices_from(covariance)] += weights.nugget + self.noise
        return covariance, product

    def loss(self, x: Floats) -> tuple[float, Floats]:
        weights = self.weights(x)
        covariance, product = self.covariance(weights)
        inverse, log_determinant = _invert(covariance)
        alpha = inverse @ self.values
        slope = (inverse - np.outer(alpha, alpha)) / 2  # Rasmussen and Williams, equation 5.9
        alone = (self.flat * (slope @ self.flat)).sum(axis=0).reshape(self.n, -1)
        product *= slope
        joint = [
            (features * (product / factor(features, own) @ features)).sum(axis=0)
            for features, own in zip(self.features, weights.joint, strict=True)
        ]
        each = np.array([alone * weights.alone, joint * weights.joint])
        _, by_width, by_smoothness = self._spectra(x)
        by_size, by_scale, sizes = each.sum(axis=2), product.sum(), weights.joint.sum(axis=1)
        by_size[1] -= by_scale * sizes / (1 + sizes)
        rest = [by_scale, weights.nugget * np.trace(slope), (each * by_smoothness).sum()]
        gradient = np.r_[by_size.ravel(), (each * by_width).sum(axis=2).ravel(), rest]
        off = (x - self.centre) / self.spread
        loss = (alpha @ self.values + log_determinant + off @ off) / 2
        return float(loss), gradient + off / self.spread


def _invert(covariance: Floats) -> tuple[Floats, float]:
    """The inverse, and the logarithm of the determinant."""
    covariance[np.diag_indices_from(covariance)] *= 1 + 1e-11  # more than rounding can take away
    root = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    log_determinant = 2 * float(np.log(np.diag(root)).sum())
    half = linalg.lapack.dpotri(root, lower=1, overwrite_c=1)[0]
    inverse = half + half.T
    inverse[np.diag_indices_from(inverse)] /= 2
    return inverse, log_determinant
