"""The exact analysis of variance of a full grid."""

from functools import reduce

import numpy as np
from scipy import fft, special

from rpvm.arrays import Floats, Mask
from rpvm.stats.paired import LEVEL

_ROUNDING = 1e-20


def grid_indices(
    means: Floats, shares: list[Floats], noise: Floats | None, freedom: int
) -> tuple[Floats, Floats, Mask]:
    """First-order and total indices, each as estimate, low and high; and which inputs matter.

    `means` has an axis for each input. `noise` has the variance of each mean, if repeats show it,
    and `freedom` the degrees of freedom of its estimate.
    """
    n = means.ndim
    own = [np.expand_dims(s, [j for j in range(n) if j != i]) for i, s in enumerate(shares)]
    weights = reduce(np.multiply, own)
    whole = means - np.vdot(weights, means)
    known = np.zeros(means.shape) if noise is None else noise

    def square(effect: Floats, leverage: Floats) -> tuple[float, float, float]:
        """The mean square without noise, the noise's part of it, and that part's freedom."""
        parts = weights * leverage * known
        bias = float(parts.sum())
        # Satterthwaite's reduction for unequal variances
        evenness = bias**2 / max(float(np.vdot(parts, parts)) * parts.size, 1e-300)
        return float((weights * effect**2).sum()) - bias, bias, float(leverage.sum()) * evenness

    variance, all_bias, all_freedom = square(whole, 1 - weights)
    if variance <= 0:
        return np.full((3, n), np.nan), np.full((3, n), np.nan), np.zeros(n, dtype=bool)
    indices, p = np.zeros((2, 3, n)), np.ones((2, n))
    t = special.stdtrit(max(freedom, 1), 0.975)
    for i in range(n):
        others = tuple(j for j in range(n) if j != i)
        main = (weights * whole).sum(axis=others, keepdims=True) / own[i]
        total = whole - (own[i] * whole).sum(axis=i, keepdims=True)
        leverages = weights / own[i] - weights, np.broadcast_to(1 - own[i], means.shape)
        for kind, (effect, leverage) in enumerate(zip((main, total), leverages, strict=True)):
            part, bias, count = square(effect, leverage)
            share = float(np.clip(part / variance, 0, 1))
            spread = 4 * (np.square(weights * (effect - share * whole)) * known).sum()
            if bias:
                spread += 2 * ((1 - share) * bias) ** 2 / count
                spread += 2 * (share * (all_bias - bias)) ** 2 / max(all_freedom - count, 1)
                spread += 2 * (bias - share * all_bias) ** 2 / freedom
                p[kind, i] = special.fdtrc(count, freedom, max(1 + part / bias, 0))
            margin = t * np.sqrt(spread) / variance + 1e-12
            indices[kind, :, i] = np.clip([share, share - margin, share + margin], 0, 1)
    matters = indices[1, 0] > _ROUNDING
    if noise is None and matters.all():  # An input without any effect shows that there is no noise.
        matters = _beyond_noise(whole)
        indices[:, 1] *= matters
    elif known.any():
        matters = p.min(axis=0) < LEVEL / (4 * n)
    return indices[0], indices[1], matters


def _beyond_noise(values: Floats) -> Mask:
    """F tests of each input's simplest terms against its others. Noise would make all alike."""
    n, orders, degrees = values.ndim, np.zeros(values.shape), np.zeros(values.shape)
    for i, size in enumerate(values.shape):
        values = fft.dct(values, norm="ortho", axis=i)
        degree = np.expand_dims(np.arange(size), [j for j in range(n) if j != i])
        orders, degrees = orders + (degree > 0), degrees + degree
    squares, p = np.square(values), np.ones(n)
    for i in range(n):
        own, order, degree = (np.delete(a, 0, axis=i) for a in (squares, orders, degrees))
        for simple in (order == 1, order <= 2, degree <= 3):
            if 0 < (count := int(simple.sum())) < own.size:
                ratio = own[simple].mean() / max(own[~simple].mean(), _ROUNDING)
                p[i] = min(p[i], special.fdtrc(count, own.size - count, ratio))
    return p < LEVEL / (4 * n)
