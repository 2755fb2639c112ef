"""The distribution of one input, as a sample shows it, and polynomials to fit an output with."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from rpvm.arrays import Floats

DEGREE = 24
_NODES = 200
# Cramér and von Mises' statistic. Random points exceed the first two in 0.2 % of samples, and
# only a design that spreads its points evenly stays below the third.
_UNIFORM_UP_TO, _NORMAL_UP_TO, _EVEN_UP_TO = 1.0, 0.23, 0.01
_UNEQUAL_LEVEL = 0.002


@dataclass(frozen=True)
class Marginal:
    """An input's values are taken to `places` in [-1, 1], or to codes if they have no order."""

    values: Floats  # distinct, ascending
    places: Floats
    shares: Floats  # of each value
    nodes: Floats  # with `weights`, a rule for means over the distribution
    weights: Floats
    even: bool  # whether the sample shows the distribution without the error of random draws
    listed: bool = False
    unordered: bool = False

    def features(self, column: Floats) -> tuple[Floats, Floats]:
        """Functions with mean 0 at the values in `column`, and the means of their products."""
        index = np.searchsorted(self.values, column)
        if self.listed:
            basis = self._contrasts()
            return basis[index], np.eye(basis.shape[1])
        at_nodes = polynomials(self.nodes, DEGREE)
        mean = self.weights @ at_nodes
        at_nodes -= mean
        gram = at_nodes.T @ (self.weights[:, None] * at_nodes)
        return polynomials(self.places[index], DEGREE) - mean, gram

    def _contrasts(self) -> Floats:
        count, root = len(self.values), np.sqrt(self.weights)[:, None]
        raw = np.eye(count)[:, 1:] if self.unordered else polynomials(self.places, count - 1)
        return np.asarray(np.linalg.qr(root * np.c_[np.ones(count), raw])[0][:, 1:] / root)


def polynomials(places: Floats, degree: int) -> Floats:
    """Legendre's, from degree 1, with variance 1 on [-1, 1]."""
    scale = np.sqrt(2 * np.arange(1, degree + 1) + 1)
    return np.asarray(legendre.legvander(places, degree)[..., 1:] * scale)


def marginal_of(column: Floats, unordered: bool) -> Marginal:
    """Equal shares or a common law, if the sample agrees with one, and otherwise its own ranks."""
    values, counts = np.unique(column, return_counts=True)
    shares = counts / len(column)
    ranks = np.cumsum(shares) - shares / 2
    if unordered or len(values) <= min(DEGREE + 1, len(column) / 2):
        freedom = len(values) - 1
        misfit = float(np.square(counts - counts.mean()).sum() / counts.mean())
        even = bool(np.ptp(counts) <= 2 and counts.min() >= 8) or misfit == 0
        if special.chdtrc(freedom, misfit) > _UNEQUAL_LEVEL:
            shares = np.full(len(values), 1 / len(values))
        places = np.linspace(-1, 1, len(values))
        return Marginal(values, places, shares, places, shares, even, True, unordered)
    best, least = None, 1.0
    for limit, below, places, nodes, weights in _laws(values, shares):
        distance = len(values) * float(shares @ np.square(below - ranks))
        if distance / limit < least:
            least = distance / limit
            best = Marginal(values, places, shares, nodes, weights, distance < _EVEN_UP_TO)
    if best:
        return best
    places = 2 * ranks - 1
    rule = (places, shares) if len(values) <= 10 * _NODES else _uniform_rule(places, shares)
    return Marginal(values, places, shares, *rule, even=False)


def _uniform_rule(places: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """The same distribution on fewer nodes."""
    bins = ((places + 1) * 5 * _NODES).astype(np.int64)
    weights = np.bincount(bins, shares)
    used = weights > 0
    return np.bincount(bins, shares * places)[used] / weights[used], weights[used]


def _laws(values: Floats, shares: Floats) -> Iterator[tuple[float, Floats, Floats, Floats, Floats]]:
    """The uniform and the normal law, of the values and of their logarithms."""
    nodes, weights = special.roots_legendre(DEGREE + 1)
    scores = np.linspace(-5, 5, _NODES)
    density = np.exp(-scores * scores / 2)
    for scaled in [values, np.log(values)] if values[0] > 0 else [values]:
        scaled = scaled / np.abs(scaled).max()
        if not (width := np.ptp(scaled)):
            continue
        gap = 0.5 / len(values)
        below = gap + (1 - 2 * gap) * (scaled - scaled[0]) / width
        yield _UNIFORM_UP_TO, below, 2 * below - 1, nodes, weights / 2
        centred = scaled - shares @ scaled
        z = centred / np.sqrt(shares @ np.square(centred))
        # Ranks would press the tails together, where a smooth output then looks steep.
        places, at_scores = special.erf(z / 2.5), special.erf(scores / 2.5)
        yield _NORMAL_UP_TO, special.ndtr(z), places, at_scores, density / density.sum()
