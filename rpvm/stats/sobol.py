"""Sobol's indices from any plain sample, or the reason why it gives none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from rpvm.arrays import Floats, Ints, Mask
from rpvm.errors import InputError
from rpvm.stats.effects import effects_of, share_of
from rpvm.stats.factorial import grid_indices
from rpvm.stats.independence import dependence, lie_in_a_region
from rpvm.stats.intervals import Z
from rpvm.stats.marginals import Marginal, marginal_of
from rpvm.stats.surrogate import fit

Verdict = Literal["ok", "constant", "too few", "dependent", "unexplained", "failed"]

LEAST_EXPLAINED = 0.75
MOST_FAILED, MOST_FAILED_IN_A_REGION = 1 / 3, 0.01
_MOST_FITTED, _MOST_CHECKED = 1024, 3000


@dataclass(frozen=True)
class Indices:
    """Of one output, with 95 % intervals. They are NaN unless the verdict is "ok"."""

    first: Floats
    first_low: Floats
    first_high: Floats
    total: Floats
    total_low: Floats
    total_high: Floats
    influential: Mask  # shown to have an effect
    explained: float  # the share of the noise-free variance, by leave-one-out; NaN without a fit
    noise: float  # the share of the variance, from repeated points; NaN if there are none
    points: int  # distinct points used
    verdict: Verdict
    note: str


def no_indices(n: int, verdict: Verdict, note: str, points: int = 0) -> Indices:
    a, b, c, d, e, f = np.full((6, n), np.nan)
    return Indices(a, b, c, d, e, f, np.zeros(n, dtype=bool), np.nan, np.nan, points, verdict, note)


def indices_of(
    inputs: Floats, outputs: Floats, names: Sequence[str], unordered: Mask | None = None
) -> list[Indices]:
    """The indices of each column of `outputs`, which is not finite where a point failed.

    Rows with the same inputs are repeats. `unordered` marks inputs that are codes of texts.
    """
    inputs, outputs = np.asarray(inputs, dtype=float), np.asarray(outputs, dtype=float)
    if inputs.ndim != 2 or outputs.ndim != 2 or len(inputs) != len(outputs):
        raise InputError(
            "inputs and outputs must be tables with a row for each point, "
            f"not of shapes {inputs.shape} and {outputs.shape}"
        )
    n = inputs.shape[1]
    unordered = np.zeros(n, dtype=bool) if unordered is None else np.asarray(unordered, dtype=bool)
    if len(names) != n or unordered.shape != (n,):
        raise InputError(f"there are {n} inputs, and names and unordered need an entry for each")
    if not (finite := np.isfinite(inputs).all(axis=0)).all():
        raise InputError(f"variable {names[finite.argmin()]!r} has missing or infinite values")
    sample = _Sample(inputs, names, unordered)
    return [_analyse(sample, column) for column in outputs.T]


class _Sample:
    """The distinct points in a seeded order, and the inputs that vary among them."""

    def __init__(self, inputs: Floats, names: Sequence[str], unordered: Mask) -> None:
        self.varies = (inputs != inputs[:1]).any(axis=0)
        self.names = [name for name, varies in zip(names, self.varies, strict=True) if varies]
        self.unordered = unordered[self.varies]
        self.columns = [inputs[:, i] for i in np.flatnonzero(self.varies)]
        self.point_of_row, self.rows = _distinct(self.columns, len(inputs))
        self.count = len(self.rows)

    def inputs(self, points: Ints) -> Floats:
        return np.column_stack([column[self.rows[points]] for column in self.columns])

    @cached_property
    def draws(self) -> Ints:
        """The points, each as often as it was drawn. Planned repeats count once."""
        counts = np.bincount(self.point_of_row)
        some = self.inputs(np.arange(min(self.count, _MOST_CHECKED)))
        cells = np.prod([float(len(np.unique(column))) for column in some.T])
        if cells > 100.0 * self.count**2 or counts.max() == 1:  # None is drawn twice by chance.
            return np.arange(self.count)
        unit = np.gcd.reduce(counts) if cells <= self.count else counts.min()
        draws = np.repeat(np.arange(self.count), counts // unit)
        return np.random.default_rng(0).permutation(draws)

    @cached_property
    def marginals(self) -> list[Marginal]:
        rows = np.sort(self.rows[self.draws])
        return [
            marginal_of(column[rows], bool(unordered))
            for column, unordered in zip(self.columns, self.unordered, strict=True)
        ]

    @cached_property
    def is_grid(self) -> bool:
        cells = np.prod([float(len(marginal.values)) for marginal in self.marginals])
        return bool(cells == self.count) and (len(self.columns) > 1 or self.marginals[0].listed)

    @cached_property
    def dependence(self) -> str:
        return dependence(self.inputs(self.draws[:_MOST_CHECKED]), self.names, self.unordered)


def _distinct(columns: list[Floats], count: int) -> tuple[Ints, Ints]:
    """The point of each row, and a row of each point. A hash orders them, whatever the rows' order."""
    key = np.zeros(count, dtype=np.uint64)
    for column in columns:
        key += np.unique(column, return_inverse=True)[1].astype(np.uint64) + np.uint64(1)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64
            key *= np.uint64(multiplier)
            key ^= key >> np.uint64(31)
    distinct, point_of_row = np.unique(key, return_inverse=True)
    rows = np.empty(len(distinct), dtype=np.int64)
    rows[point_of_row] = np.arange(count)
    return point_of_row, rows


class _Response:
    """An output's mean at each point that has a value, in a unit in which it varies by about 1."""

    def __init__(self, sample: _Sample, column: Floats) -> None:
        finite = np.isfinite(column)
        self.lost_rows = len(column) - int(finite.sum())
        point, values = sample.point_of_row[finite], column[finite]
        counts = np.bincount(point, minlength=sample.count)
        self.failed = counts == 0
        self.points = np.flatnonzero(counts)
        self.counts = counts[self.points]
        values = values / (np.abs(values).max(initial=0) or 1)
        self.constant = not len(values) or np.ptp(values) < 1e-14
        if not self.constant:
            values = (values - values.mean()) / values.std()
        means = np.bincount(point, values, sample.count) / np.maximum(counts, 1)
        self.means = means[self.points]
        self.squares = np.bincount(point, np.square(values - means[point]))[self.points]
        self.squares[self.squares < 1e-24] = 0
        self.freedom = len(values) - len(self.points)
        self.noise = float(self.squares.sum() / self.freedom) if self.freedom else np.nan


def _analyse(sample: _Sample, column: Floats) -> Indices:
    response = _Response(sample, column)
    n, points = len(sample.varies), len(response.points)
    if refusal := _refusal(sample, response):
        found = no_indices(n, *refusal, points)
    elif sample.is_grid and points == sample.count:
        found = _of_grid(sample, response)
    else:
        found = _of_fit(sample, response)
    if found.verdict == "ok" and response.lost_rows:
        caveat = (
            f"{response.lost_rows:,} of {len(column):,} evaluations gave no value, and the indices "
            "assume that the output is no different there."
        )
        found = replace(found, note=f"{found.note} {caveat}".strip())
    return replace(found, noise=np.nan if response.constant else min(response.noise, 1.0))


def _refusal(sample: _Sample, response: _Response) -> tuple[Verdict, str] | None:
    points, failed = len(response.points), int(response.failed.sum())
    lost = f"{failed:,} of {sample.count:,} points gave no value"
    if failed > MOST_FAILED * sample.count:
        return "failed", f"{lost}. Mend the model, or narrow the bounds to where it works."
    if sample.count < 2:
        return "too few", "No variable varies. Sample several points."
    if response.constant and not failed:
        return "constant", "The output has the same value at every point."
    if sample.dependence:
        return "dependent", (
            f"The variables are not independent: {sample.dependence}. "
            "Draw a sample in which all vary independently."
        )
    if failed > MOST_FAILED_IN_A_REGION * sample.count:
        some = np.arange(min(sample.count, _MOST_CHECKED))
        if lie_in_a_region(sample.inputs(some), response.failed[some], sample.unordered):
            return "failed", (
                f"{lost}, and they lie in a region, where the output is unknown. "
                "Mend the model, or narrow the bounds to where it works."
            )
    if response.constant:
        return "constant", "The output has the same value at every point that gave one."
    needed = max(20, 3 * len(sample.columns) + 10)
    if points < needed and (failed or not sample.is_grid):
        return "too few", f"{points} distinct points are too few. Sample at least {needed}."
    return None


def _claim(sample: _Sample, first: Floats, total: Floats, matters: Mask) -> Indices:
    """From the estimates and bounds of the inputs that vary. The others have no effect."""
    rows, influential = np.zeros((6, len(sample.varies))), np.zeros_like(sample.varies)
    rows[:, sample.varies], influential[sample.varies] = np.r_[first, total], matters
    a, b, c, d, e, f = rows
    return Indices(np.minimum(a, d), b, c, d, e, f, influential, np.nan, np.nan, 0, "ok", "")


def _of_grid(sample: _Sample, response: _Response) -> Indices:
    cell = tuple(
        np.searchsorted(marginal.values, column[sample.rows])
        for marginal, column in zip(sample.marginals, sample.columns, strict=True)
    )
    means, noise = np.empty((2, *(len(marginal.values) for marginal in sample.marginals)))
    means[cell] = response.means
    counts = response.counts
    own = response.squares / np.maximum(counts - 1, 1)
    noise[cell] = np.where(counts > 1, own, response.noise) / counts
    shares = [marginal.shares for marginal in sample.marginals]
    first, total, matters = grid_indices(
        means, shares, noise if response.freedom else None, response.freedom
    )
    if not matters.any() and (response.freedom or sample.count >= 30):
        note = "No variable's effect can be told from noise. Repeat each point more often."
        return no_indices(len(sample.varies), "unexplained", note, sample.count)
    note = "The indices are for the grid's values alone"
    note += "." if response.freedom else ", and any noise counts as interaction."
    found = _claim(sample, first, total, matters)
    return replace(found, explained=1.0, points=sample.count, note=note)


def _of_fit(sample: _Sample, response: _Response) -> Indices:
    used = slice(_MOST_FITTED)
    inputs, means = sample.inputs(response.points[used]), response.means[used]
    count, n = inputs.shape
    spread = means.std() or 1.0
    values = (means - means.mean()) / spread
    noise = np.nan_to_num(response.noise) / response.counts[used] / spread**2
    features, grams, degrees = _padded(sample.marginals, inputs)
    fitted = fit(features, degrees, values, noise)
    errors = np.square(fitted.left_out_errors)
    signal = max(1 - noise.mean(), 1e-9)
    unexplained = float(np.clip((errors.mean() - noise.mean()) / signal, 0, 1))
    if 1 - unexplained < LEAST_EXPLAINED:
        note = (
            f"A fit explains only {1 - unexplained:.0%} of the variance. Sample more points, repeat "
            "them if the model is noisy, or take the logarithm of an output with a long tail."
        )
        found = no_indices(len(sample.varies), "unexplained", note, count)
        return replace(found, explained=1 - unexplained)
    mains, totals, whole = effects_of(fitted, grams)
    bounds = np.empty((2, 3, n))
    uneven = not all(marginal.even for marginal in sample.marginals)
    for kind, effects in enumerate((mains, totals)):
        for i, effect in enumerate(effects):
            share, error = share_of(effect, whole, fitted)
            g, f = effect.values, whole.values
            influence = (g * g if kind else g * (2 * f - g)) - share * f * f
            drawn = uneven * influence.var() / len(sample.draws) / f.var() ** 2
            margin = Z * np.sqrt(error**2 + drawn)
            low, high = share - margin - unexplained * share, share + margin + unexplained / 2
            bounds[kind, :, i] = np.clip([share, low, high], 0, 1)
    matters = np.array([effect.variance for effect in totals]) > 30 * errors.mean() / count
    found = _claim(sample, bounds[0], bounds[1], matters)
    return replace(found, explained=1 - unexplained, points=count)


def _padded(marginals: list[Marginal], inputs: Floats) -> tuple[Floats, Floats, Floats]:
    """The features of all inputs, their Gram matrices and their degrees, padded with zeros."""
    blocks = [
        marginal.features(column) for marginal, column in zip(marginals, inputs.T, strict=True)
    ]
    n, width = len(blocks), max(len(gram) for _, gram in blocks)
    features, grams = np.zeros((n, len(inputs), width)), np.zeros((n, width, width))
    degrees = np.zeros((n, width))
    for i, (block, gram) in enumerate(blocks):
        size = len(gram)
        features[i, :, :size], grams[i, :size, :size] = block, gram
        degrees[i, :size] = 1 if marginals[i].unordered else np.arange(1, size + 1)
    return features, grams, degrees
