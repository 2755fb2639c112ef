"""Sobol's indices of a full grid, from its exact analysis of variance."""

from functools import reduce

import numpy as np
from scipy import fft, special

from rpvm.arrays import Floats, Mask
from rpvm.stats.estimates import MOST_UNEXPLAINED_WITH_NOISE, NO_EFFECT, Estimate
from rpvm.stats.intervals import TAIL
from rpvm.stats.paired import LEVEL
from rpvm.stats.points import Points, Response

_ROUNDING = 1e-18
_CELLS_TO_SHOW_NOISE = 32
_FOR_THE_GRID = "The indices are for the grid's values alone"
_NOISY = "Most of the variance looks like noise. Repeat each point, so that it can be measured."


def grid_estimate(points: Points, response: Response) -> Estimate:
    shares = [marginal.shares for marginal in points.marginals]
    means, noise = np.zeros((2, *map(len, shares)))
    means[points.cells] = response.means
    if response.freedom:
        counts = response.counts
        own = response.squares / np.maximum(counts - 1, 1)
        noise[points.cells] = np.where(counts > 1, own, response.noise) / counts
        bounds, influential = _analysis(means, shares, noise, response.freedom)
        bounds[:, 1] *= influential
        if not influential.any():
            return Estimate(np.nan, NO_EFFECT)
        return Estimate(1.0, f"{_FOR_THE_GRID}.", bounds, influential)
    bounds, influential = _analysis(means, shares, noise, 0)
    rough, freedom = _roughness(means)
    if rough < _ROUNDING or not influential.all():  # Noise would give every input an effect.
        return Estimate(1.0, f"{_FOR_THE_GRID}.", bounds, influential)
    # Without repeats, the finest interactions may be noise.
    if_noise, influential = _analysis(means, shares, noise + rough, freedom)
    note = f"{_FOR_THE_GRID}, and they count any noise as an effect."
    if means.size < _CELLS_TO_SHOW_NOISE:
        return Estimate(1.0, note, bounds, influential)
    if rough > MOST_UNEXPLAINED_WITH_NOISE or not influential.any():
        return Estimate(max(1 - rough, 0), _NOISY if influential.any() else NO_EFFECT)
    bounds[:, 1] = np.minimum(bounds[:, 1], if_noise[:, 1]) * influential
    bounds[:, 2] = np.maximum(bounds[:, 2], if_noise[:, 2])
    return Estimate(1 - rough, note, bounds, influential)


def _roughness(values: Floats) -> tuple[float, int]:
    """The mean square of the finest quarter of the interactions, and their number."""
    degrees = [
        np.arange(size) / size + values.ndim * (np.arange(size) > 0) for size in values.shape
    ]
    count = max(values.size // 4, 1)
    finest = np.argsort(reduce(np.add.outer, degrees), axis=None, kind="stable")[-count:]
    squares = np.square(np.asarray(fft.dctn(values, norm="ortho")).ravel()[finest])
    return float(squares.mean()) if np.median(squares) > _ROUNDING else 0.0, count


def _analysis(
    means: Floats, shares: list[Floats], noise: Floats, freedom: int
) -> tuple[Floats, Mask]:
    """`noise` has the variance of each mean, and `freedom` is that of its estimate."""
    n, noisy = means.ndim, bool(noise.any())
    own = np.ix_(*shares)
    weights: Floats = reduce(np.multiply, own)
    whole, weighted_noise = means - np.vdot(weights, means), weights * noise
    mean_square = float(np.vdot(weights * whole, whole))

    def from_noise(leverage: Floats) -> tuple[float, float]:
        """What noise adds to an effect's mean square, and with how many degrees of freedom."""
        parts = weighted_noise * leverage
        bias = float(parts.sum())
        evenness = bias**2 / (np.vdot(parts, parts) * parts.size)  # after Satterthwaite
        return bias, max(float(np.broadcast_to(leverage, parts.shape).sum() * evenness), 1)

    all_bias, all_count = from_noise(1 - weights) if noisy else (0.0, 0.0)
    variance = max(mean_square - all_bias, _ROUNDING)
    bounds, p = np.zeros((2, 3, n)), np.ones((2, n))
    for i in range(n):
        main = (weights * whole).sum(axis=tuple(set(range(n)) - {i}), keepdims=True) / own[i]
        total = whole - (own[i] * whole).sum(axis=i, keepdims=True)
        for kind, effect in enumerate((main, total)):
            square = float((weights * np.square(effect)).sum())
            if not noisy:
                share, margin = square / variance, 1e-12
                p[kind, i] = square < _ROUNDING
            else:
                bias, count = from_noise(1 - own[i] if kind else weights / own[i] - weights)
                share = float(np.clip((square - bias) / variance, 0, 1))
                # The delta method, with terms for the noise's own squares and for its estimate
                spread = 4 * np.vdot(weights * weighted_noise, np.square(effect - share * whole))
                spread += 2 * ((1 - share) * bias) ** 2 / count
                spread += 2 * (share * (all_bias - bias)) ** 2 / max(all_count - count, 1)
                spread += 2 * (bias - share * all_bias) ** 2 / freedom
                margin = special.stdtrit(freedom, 1 - TAIL) * np.sqrt(spread) / variance + 1e-12
                p[kind, i] = special.fdtrc(count, freedom, square / bias)
            bounds[kind, :, i] = share, share - margin, share + margin
    return np.clip(bounds, 0, 1), p.min(axis=0) < LEVEL / (2 * n)
