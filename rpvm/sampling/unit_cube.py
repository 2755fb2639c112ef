"""Points in the unit cube. A larger count begins with the points of a smaller one, where it can."""

import warnings

import numpy as np

from rpvm.arrays import Floats

_SOBOL_BITS = 30


def sobol_points(count: int, n: int, seed: int) -> Floats:
    """Scrambled, and each in the middle of its cell, so that none is 0."""
    from scipy.stats import qmc  # It takes half a second to load.

    with warnings.catch_warnings():  # A count that is no power of 2 is less even, and still sound.
        warnings.filterwarnings("ignore", "The balance properties")
        points = qmc.Sobol(n, bits=_SOBOL_BITS, rng=seed).random(count)
    points += 2.0 ** -(_SOBOL_BITS + 1)
    return np.asarray(points)


def random_points(count: int, n: int, seed: int) -> Floats:
    points = np.random.default_rng(seed).random((count, n))
    return np.maximum(points, 2.0**-54, out=points)


def latin_points(count: int, n: int, seed: int) -> Floats:
    """A Latin hypercube. That of twice the count begins with it.

    It is built by doubling: each stratum is halved, and the new points take the empty halves.
    """
    from scipy.stats import qmc

    size, rng = count // (count & -count), np.random.default_rng(seed)
    points = np.asarray(qmc.LatinHypercube(n, rng=rng).random(size))
    while len(points) < count:
        strata = 2 * len(points)
        empty = rng.permuted((points * strata).astype(np.int64) ^ 1, axis=0)
        points = np.vstack([points, (empty + rng.uniform(1e-6, 1 - 1e-6, empty.shape)) / strata])
    return points
