"""Sobol's indices and their intervals, from a fit to the points."""

from dataclasses import dataclass

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.stats.effects import Effect, effects_of, share_of
from rpvm.stats.intervals import Z
from rpvm.stats.marginals import Marginal
from rpvm.stats.points import Points, Response
from rpvm.stats.surrogate import Data, Fit, fit, sharpened, squared_errors

MOST_FITTED = 1024
_ROUGH, _MOST_UNEXPLAINED, MOST_UNEXPLAINED_WITH_NOISE = 0.1, 0.25, 0.5
NO_EFFECT = (
    "No variable's effect can be told from noise or from the fit's errors. "
    "Sample more points, and repeat them if the model is noisy."
)
_RARE = "A few extreme values make most of the variance. Analyse the output's logarithm instead."
# Chosen on the functions of `benchmarks/sensitivity.py --tuning`
_EVIDENCE, _ALIAS_MARGIN, _LEAST_SHARE = 9, 1.5, 5e-4
_UNSEEN_POINTS, _LEAST_MARGIN = 3, 1e-4
_LEAST_FREEDOM = 10  # for the repeats' estimate of the noise to be relied on


@dataclass(frozen=True)
class Estimate:
    explained: float
    note: str
    bounds: Floats | None = None  # (first and total, estimate and low and high, inputs), if claimed
    influential: Mask | None = None


def estimate(points: Points, response: Response) -> Estimate:
    inputs, means = points.inputs(response.points[:MOST_FITTED]), response.means[:MOST_FITTED]
    count, spread = len(means), means.std()
    # Among many points, the fitted ones can miss the rare values that make the variance.
    if spread**2 <= max(response.means.var() / 2, 1e-20):
        return Estimate(np.nan, _RARE if spread else NO_EFFECT)
    known = response.noise if response.freedom >= _LEAST_FREEDOM else 0.0
    noises = known / response.counts[:MOST_FITTED] / spread**2
    plain = fit(Data(*_padded(points.marginals, inputs), (means - means.mean()) / spread, noises))
    errors, noise = squared_errors(plain), float(noises.mean())
    signal = max(1 - noise, 1e-9)
    unexplained = float(np.clip((errors.mean() - noise) / signal, 0, 1)) if noise < 1 else 1.0
    # Noise blurs that figure, and adds to the error of a fit that has the right form.
    excused = noise / signal * (np.sqrt(2 / count) + inputs.shape[1] / count)
    if unexplained > min(_MOST_UNEXPLAINED + excused, MOST_UNEXPLAINED_WITH_NOISE):
        return Estimate(1 - unexplained, _why_unexplained(response, 1 - unexplained))

    final = sharpened(plain)
    mains, totals, whole = effects_of(final)
    influential = _influential(totals, errors, noise, _aliases(plain.data))
    if not influential.any():
        return Estimate(1 - unexplained, NO_EFFECT)
    doubt = max(
        marginal.doubt * min(10 * total.variance / whole.variance, 1)
        for marginal, total in zip(points.marginals, totals, strict=True)
    )
    bounds = _bounds(final, mains, totals, whole, errors, doubt, unexplained, signal)
    bounds[:, 1] *= influential
    rough = f"The fit explains {1 - unexplained:.0%} of the variance, so the indices are rough."
    return Estimate(1 - unexplained, rough * (unexplained > _ROUGH), bounds, influential)


def _why_unexplained(response: Response, explained: float) -> str:
    if response.noise > _ROUGH:
        return (
            f"Noise makes {min(response.noise, 1):.0%} of the variance, and a fit explains only "
            f"{explained:.0%} of the rest. Sample more points, or repeat each more often."
        )
    repeat = "" if response.freedom else "repeat points if the model is noisy, "
    more = "Sample more points" if len(response.points) < MOST_FITTED else "Sample a smaller box"
    return (
        f"A fit explains only {explained:.0%} of the variance. "
        f"{more}, {repeat}or take the logarithm of an output that has a long tail."
    )


def _bounds(
    final: Fit,
    mains: list[Effect],
    totals: list[Effect],
    whole: Effect,
    errors: Floats,
    doubt: float,
    unexplained: float,
    signal: float,
) -> Floats:
    count, variance, f = len(errors), whole.variance + whole.hidden, whole.values
    optimism = max(errors.mean() / np.square(final.left_out_errors).mean(), 1)
    resolution = _UNSEEN_POINTS * errors.mean() / count / signal + _LEAST_MARGIN
    unknown = max(unexplained, whole.hidden / variance)
    bounds = np.empty((2, 3, len(mains)))
    for kind, effects in enumerate((mains, totals)):
        for i, effect in enumerate(effects):
            share, error = share_of(effect, whole, final)
            # How far each point would move the share, if the inputs' distribution had more of it
            g = effect.values
            moves = ((g * g if kind else g * (2 * f - g)) - share * f * f) / f.var()
            drawn = moves.var() * (doubt + _UNSEEN_POINTS / count**2)
            margin = Z * np.sqrt(optimism * error**2 + drawn) + resolution
            # What the fit has missed may belong to this input, or to none.
            low = (
                share - margin - max(effect.hidden / variance, 0) - (1 - kind) * unknown * share / 2
            )
            bounds[kind, :, i] = share, low, share + margin + 0.75 * unknown * (1 - share)
    return np.clip(bounds, 0, 1)


def _influential(totals: list[Effect], errors: Floats, noise: float, aliases: Floats) -> Mask:
    """Whether each effect is larger than one that the fit could make out of its own errors."""
    squares = np.square([total.values for total in totals])
    where_it_acts = squares @ errors / np.maximum(squares.sum(axis=1), 1e-300)
    evidence = _EVIDENCE + 2.5 * np.log(len(totals))  # More inputs give more false alarms.
    # The fit chose its weights on these points, so its errors there look too small.
    evidence *= 1 + min(4 * len(totals) / len(errors), 0.5)
    by_chance = evidence * np.maximum(errors.mean(), where_it_acts) / len(errors)
    by_design = _ALIAS_MARGIN * aliases * (errors.mean() - noise)
    least = np.maximum(np.maximum(by_chance, by_design), _LEAST_SHARE)
    return np.asarray(np.array([total.variance for total in totals]) > least)


def _aliases(data: Data) -> Floats:
    """Each input's highest squared correlation with a simple term in the others.

    Few Sobol points in many variables have high ones, and a missed term then passes for an effect.
    """
    simple = data.features[..., :3].transpose(1, 0, 2)
    count, n, width = simple.shape
    first, second = np.triu_indices(n, 1)
    terms = np.hstack([simple.reshape(count, -1), simple[:, first, 0] * simple[:, second, 0]])
    terms /= np.maximum(np.linalg.norm(terms, axis=0), 1e-300)
    squares = np.square(terms[:, : n * width].T @ terms).reshape(n, width, -1).max(axis=1)
    owners, own = np.repeat(np.arange(n), width), np.arange(n)[:, None]
    others = (np.r_[owners, first] != own) & (np.r_[owners, second] != own)
    return np.asarray((squares * others).max(axis=1))


def _padded(marginals: list[Marginal], inputs: Floats) -> tuple[Floats, Floats, Floats]:
    """The features of all inputs, their Gram matrices and their degrees."""
    blocks = [one.features(column) for one, column in zip(marginals, inputs.T, strict=True)]
    n, width = len(blocks), max(len(gram) for _, gram in blocks) + 1
    features, grams = np.zeros((n, len(inputs), width)), np.zeros((n, width, width))
    degrees = np.zeros((n, width))
    for i, (block, gram) in enumerate(blocks):
        size = len(gram)
        features[i, :, :size], grams[i, :size, :size] = block, gram
        degrees[i, :size] = 1 if marginals[i].unordered else np.arange(1, size + 1)
    return features, grams, degrees
