"""The distribution of one input, as a sample shows it, and polynomials to fit an output with."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from rpvm.arrays import Floats, Ints

DEGREE = 24
_NODES, _QUANTILES = 200, 4096
_DRAWS_TO_SEE_ALL = 4  # for each value
# Cramér and von Mises' statistic. Random points exceed the first two in 0.2 % of samples, and a
# design that spreads its points evenly stays below the third.
_UNIFORM_UP_TO, _NORMAL_UP_TO, _EVEN_UP_TO = 1.0, 0.23, 0.012
_UNEQUAL_LEVEL = 0.002
_TAIL_POINTS = 4  # However even a design is, its outermost points are as good as random.


@dataclass(frozen=True)
class Marginal:
    """An input's values are taken to `places` in [-1, 1], or to codes if they have no order."""

    values: Floats  # distinct, ascending
    places: Floats
    shares: Floats  # of each value
    nodes: Floats  # with `weights`, a rule for means over the distribution
    weights: Floats
    doubt: float  # the distribution's squared error, which is 1 / N from N random draws
    listed: bool = False
    unordered: bool = False

    def features(self, column: Floats) -> tuple[Floats, Floats]:
        """Functions with mean 0 at the values in `column`, and the means of their products."""
        if self.listed:
            basis = self._contrasts()
            return basis[np.searchsorted(self.values, column)], np.eye(basis.shape[1])
        at_nodes = polynomials(self.nodes, DEGREE)
        mean = self.weights @ at_nodes
        at_nodes -= mean
        gram = at_nodes.T @ (self.weights[:, None] * at_nodes)
        return polynomials(np.interp(column, self.values, self.places), DEGREE) - mean, gram

    def _contrasts(self) -> Floats:
        count, root = len(self.values), np.sqrt(self.weights)[:, None]
        raw = np.eye(count)[:, 1:] if self.unordered else polynomials(self.places, count - 1)
        return np.asarray(np.linalg.qr(root * np.c_[np.ones(count), raw])[0][:, 1:] / root)


def polynomials(places: Floats, degree: int) -> Floats:
    """Legendre polynomials from degree 1 up, with variance 1 on [-1, 1]."""
    scale = np.sqrt(2 * np.arange(1, degree + 1) + 1)
    return np.asarray(legendre.legvander(places, degree)[..., 1:] * scale)


def marginal_of(column: Floats, unordered: bool) -> Marginal:
    """Equal shares or a common law, if the sample agrees with one, and otherwise its own ranks."""
    values, counts = np.unique(column, return_counts=True)
    listed = unordered or len(values) <= min(DEGREE + 1, len(column) / 2) or len(values) <= 3
    if not unordered and len(values) > 2 * _QUANTILES:
        middles = (2 * np.arange(_QUANTILES) + 1) * len(column) // (2 * _QUANTILES)
        found = marginal_of(np.sort(column)[middles], False)
        return replace(found, doubt=1 / len(column))
    if not listed and counts.mean() < _DRAWS_TO_SEE_ALL:
        return _continuous(values, counts)
    shares, doubt = counts / len(column), 1 / len(column)
    freedom, misfit = len(values) - 1, float(counts.var() * len(values) / counts.mean())
    if special.chdtrc(freedom, misfit) > _UNEQUAL_LEVEL:
        shares = np.full(len(values), 1 / len(values))
        doubt *= min(10 * misfit / freedom, 1)
    places = np.linspace(-1, 1, len(values)) if listed else 2 * np.cumsum(shares) - shares - 1
    return Marginal(values, places, shares, places, shares, doubt, listed, unordered)


def _continuous(values: Floats, counts: Ints) -> Marginal:
    count = int(counts.sum())
    shares = counts / count
    ranks = np.cumsum(shares) - shares / 2
    even = count == len(values) and _evenly_spaced(values)
    laws = [
        (count * float(shares @ np.square(below - ranks)), limit, law)
        for limit, below, law in _laws(values, shares, ranks, even)
    ]
    if laws:
        distance, limit, law = min(laws, key=lambda entry: entry[0] / entry[1])
        if distance < _EVEN_UP_TO:
            return replace(law, doubt=min(law.doubt, _TAIL_POINTS / count**2))
        if distance < limit and not even:
            return law
    places, doubt = 2 * ranks - 1, min(4 * _TAIL_POINTS / count, 1) if even else 1
    return Marginal(values, places, shares, places, shares, doubt / count)


def _evenly_spaced(values: Floats) -> bool:
    """Whether neighbouring gaps are far more alike than random points' are, at 0.27 on average."""
    spans = values[4:] / 2 - values[:-4] / 2
    if len(spans) < 20:
        return False
    unlike = np.abs(spans[4:] - spans[:-4]) / (spans[4:] + spans[:-4])
    return bool(np.median(unlike) < 0.24 - 0.85 / len(unlike) ** 0.5)


def _laws(
    values: Floats, shares: Floats, ranks: Floats, even: bool
) -> Iterator[tuple[float, Floats, Marginal]]:
    """The uniform and the normal law, of the values and of their logarithms.

    Each comes after the misfit that it may have, and its probability below each value.
    """
    nodes, weights = special.roots_legendre(DEGREE + 1)
    scores = np.linspace(-5, 5, _NODES)
    density = np.exp(-scores * scores / 2)
    for scaled in [values, np.log(values)] if values[0] > 0 else [values]:
        scaled = scaled / np.abs(scaled).max()
        if not np.ptp(scaled):
            continue
        gap = 1 / (len(values) + 1)
        below = gap + (1 - 2 * gap) * (scaled - scaled[0]) / np.ptp(scaled)
        if even:
            below = _matched(scaled, ranks, shares)
        places, doubt = 2 * below - 1, len(values) ** (-3.0 if even else -1.0)
        yield _UNIFORM_UP_TO, below, Marginal(values, places, shares, nodes, weights / 2, doubt)
        expected = special.ndtri(ranks)
        z = _matched(scaled, expected, shares * np.exp(-even * expected**2 / 2))
        # Ranks would press the tails together, where a smooth output then looks steep.
        places, at_scores = special.erf(z / 2.5), special.erf(scores / 2.5)
        law = Marginal(values, places, shares, at_scores, density / density.sum(), 1 / len(values))
        yield _NORMAL_UP_TO, special.ndtr(z), law


def _matched(values: Floats, target: Floats, weights: Floats) -> Floats:
    """`values`, shifted and scaled to the weighted mean and variance of `target`."""
    weights = weights / weights.sum()
    centred, mean = values - weights @ values, weights @ target
    ratio = (weights @ np.square(target - mean)) / (weights @ np.square(centred))
    return np.asarray(mean + centred * np.sqrt(ratio))
