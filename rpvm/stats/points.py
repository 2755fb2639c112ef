"""The distinct points of a sample, and an output's mean and noise at each."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rpvm.arrays import Floats, Ints, Mask
from rpvm.stats.independence import dependence, varies_one_at_a_time
from rpvm.stats.marginals import Marginal, marginal_of

MOST_CHECKED = 3000
_MOST_RANKED = 50_000


class Points:
    """The distinct rows in a shuffled order, and the inputs that vary among them."""

    def __init__(self, inputs: Floats, names: Sequence[str], unordered: Mask) -> None:
        self.varies = (inputs != inputs[:1]).any(axis=0)
        self.names = [name for name, varies in zip(names, self.varies, strict=True) if varies]
        self.unordered = unordered[self.varies]
        self.columns = [inputs[:, i] for i in np.flatnonzero(self.varies)]
        keys, self.of_row = np.unique(_hashes(self.columns, len(inputs)), return_inverse=True)
        self.count = len(keys)
        self._rows = np.empty(self.count, dtype=np.int64)
        self._rows[self.of_row] = np.arange(len(inputs))

    def inputs(self, points: Ints | slice) -> Floats:
        return np.column_stack([column[self._rows[points]] for column in self.columns])

    @cached_property
    def draws(self) -> Ints:
        """The points, each as often as it was drawn. Planned repeats count once."""
        counts, some = np.bincount(self.of_row), self.inputs(slice(MOST_CHECKED))
        sizes = np.array([len(np.unique(column)) for column in some.T], dtype=float)
        continuous = sizes.max() == len(some) and len(sizes) > 1
        if counts.max() == 1 or continuous or np.log(sizes).sum() > 2 * np.log(10 * self.count):
            return np.arange(self.count)  # Chance draws none of these twice.
        repeats = np.gcd.reduce(counts) if sizes.prod() <= self.count else counts.min()
        draws = np.repeat(np.arange(self.count), counts // repeats)
        return np.random.default_rng(0).permutation(draws)

    @cached_property
    def marginals(self) -> list[Marginal]:
        rows = np.sort(self._rows[self.draws])
        return [
            marginal_of(column[rows], bool(unordered))
            for column, unordered in zip(self.columns, self.unordered, strict=True)
        ]

    @cached_property
    def is_grid(self) -> bool:
        cells = np.prod([float(len(marginal.values)) for marginal in self.marginals])
        return bool(cells == self.count) and (len(self.columns) > 1 or self.marginals[0].listed)

    @cached_property
    def cells(self) -> tuple[Ints, ...]:
        """The place of each point in the grid."""
        return tuple(
            np.searchsorted(marginal.values, column[self._rows])
            for marginal, column in zip(self.marginals, self.columns, strict=True)
        )

    @cached_property
    def one_at_a_time(self) -> bool:
        whole = len(self.of_row) <= _MOST_RANKED
        rows = np.column_stack(self.columns) if whole else self.inputs(slice(MOST_CHECKED))
        return not self.is_grid and varies_one_at_a_time(rows)

    @cached_property
    def dependence(self) -> str:
        if self.one_at_a_time:
            return "the points vary one variable at a time"
        if self.is_grid and len(self.draws) == self.count:
            return ""
        even = np.median([marginal.doubt for marginal in self.marginals]) * len(self.draws) < 0.99
        inputs = self.inputs(self.draws[:MOST_CHECKED])
        return dependence(inputs, self.names, self.unordered, bool(even))


class Response:
    """An output's mean at each point that has a value, in units of its standard deviation."""

    def __init__(self, points: Points, column: Floats) -> None:
        finite = np.isfinite(column)
        self.rows, self.lost_rows = len(column), len(column) - int(finite.sum())
        point, values = points.of_row[finite], column[finite]
        counts = np.bincount(point, minlength=points.count)
        self.failed = counts == 0
        self.points = np.flatnonzero(counts)
        self.counts = counts[self.points]
        values = np.ldexp(values, -np.frexp(np.abs(values).max(initial=0))[1])
        self.constant = not len(values) or np.ptp(values) < 1e-14
        if not self.constant:
            values = (values - values.mean()) / values.std()
        means = np.bincount(point, values, points.count) / np.maximum(counts, 1)
        self.means = means[self.points]
        self.squares = np.bincount(point, np.square(values - means[point]))[self.points]
        self.squares[self.squares < 1e-20 * self.counts] = 0  # The means are rounded.
        self.freedom = len(values) - len(self.points)
        self.noise = float(self.squares.sum() / self.freedom) if self.freedom else np.nan


def _hashes(columns: list[Floats], count: int) -> Ints:
    """A hash of each row. Where sorting is quick, ranks are hashed, so units do not matter."""
    key = np.zeros(count, dtype=np.uint64)
    for column in columns:
        whole = np.unique(column, return_inverse=True)[1] if count <= _MOST_RANKED else column + 0.0
        key += whole.view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 1):  # SplitMix64's constants
            key ^= key >> np.uint64(30)
            key *= np.uint64(multiplier)
    return key.view(np.int64)
