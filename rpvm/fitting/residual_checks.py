"""Whether the residuals are what the intervals take them for: independent, and of one size."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtrc, fdtrc, ndtr, ndtri

from rpvm.arrays import Floats
from rpvm.fitting.fit import Fit
from rpvm.fitting.request import BOOTSTRAP
from rpvm.formatting import counted, listed, number

_CHANCE = 0.005
"""About how often each check raises a false alarm."""
_FEWEST, _FEW_FREEDOMS, _WILD = 10, 4, 8.0


class Doubt(NamedTuple):
    remark: str
    """For each row of the table that has an interval."""
    note: str


def doubts_about(fit: Fit, shared_level: bool) -> Iterator[Doubt]:
    residuals = np.array(fit.residuals)
    series = {
        one.name: own[np.argsort(one.axis, kind="stable")] for one, own in fit.by_curve(residuals)
    }
    yield from _correlated(series or {"": residuals})
    if fit.loss != "l2" or fit.dof is None:
        return
    if not fit.known_sigma and 0 < fit.dof < _FEW_FREEDOMS:
        yield Doubt(
            "few observations",
            f"The noise level rests on {counted(fit.dof, 'degree')} of freedom, so the standard "
            "errors are rough.",
        )
    if fit.uncertainty != BOOTSTRAP:
        yield from _against_sigma(fit) if fit.known_sigma and fit.dof > 0 else ()
        yield from _unequal(series) if shared_level else ()
    yield from _wild(residuals)


def _correlated(series: dict[str, Floats]) -> Iterator[Doubt]:
    """By the correlation of neighbours. Ranks make it hold for heavy tails."""
    shares, scores = {}, {}
    for name, residuals in series.items():
        if (size := len(residuals)) >= _FEWEST and len(np.unique(residuals)) > size / 2:
            ranks = ndtri((residuals.argsort().argsort() + 0.5) / size)
            shares[name] = float(ranks[1:] @ ranks[:-1] / (ranks @ ranks))
            scores[name] = (shares[name] + 1 / size) * math.sqrt(size)
    found = {k: shares[k] for k, score in scores.items() if ndtr(-score) < _CHANCE / len(scores)}
    if not found and scores and ndtr(-sum(scores.values()) / math.sqrt(len(scores))) < _CHANCE:
        found = {"": float(np.mean([*shares.values()]))}  # Only all series together show it.
    if found:
        most = min(max(found.values()), 0.99)
        yield Doubt(
            "too narrow: correlated residuals",
            f"Neighbouring residuals{' of ' * any(found)}{listed(found)} are correlated "
            f"({number(most)}). The model misses a pattern, or the errors are not independent. "
            f"Intervals are then too narrow, perhaps {number(math.sqrt((1 + most) / (1 - most)))} "
            "times.",
        )


def _against_sigma(fit: Fit) -> Iterator[Doubt]:
    assert fit.dof
    ratio = math.sqrt(fit.chi2 / fit.dof)
    opening = f"The residuals are {number(ratio)} times as large as sigma says"
    if chdtrc(fit.dof, fit.chi2) < _CHANCE / 2:
        yield Doubt(
            "too narrow: residuals exceed sigma",
            f"{opening}. Either sigma is too small, or the model does not fit. Intervals rest on "
            "sigma, and are too narrow.",
        )
    elif chdtr(fit.dof, fit.chi2) < _CHANCE / 2:
        yield Doubt(
            "too wide: sigma exceeds the residuals",
            f"{opening}. Intervals rest on sigma, and are too wide.",
        )


def _unequal(series: dict[str, Floats]) -> Iterator[Doubt]:
    sizes = {name: float(np.mean(one**2)) for name, one in series.items() if len(one) >= _FEWEST}
    if len(sizes) > 1:
        small, *_, large = sorted(sizes, key=sizes.__getitem__)
        ratio = sizes[large] / max(sizes[small], 1e-300)
        chance = fdtrc(len(series[large]), len(series[small]) / 2, ratio) * len(sizes) ** 2
        if ratio > 2 and chance < _CHANCE:
            yield Doubt(
                "doubtful: the series differ in noise",
                f"The residuals of {large} are {number(math.sqrt(ratio))} times those of {small}, "
                'but the fit takes them as alike. Give each series a sigma, or sigma = "estimate".',
            )


def _wild(residuals: Floats) -> Iterator[Doubt]:
    usual = np.median(np.abs(residuals)) / ndtri(0.75) if len(residuals) >= 2 * _FEWEST else 0
    if usual and (count := int((np.abs(residuals) > _WILD * usual).sum())):
        yield Doubt(
            "",
            f"{counted(count, 'residual')} {'is' if count == 1 else 'are'} over {_WILD:g} times "
            'the usual size. Such values pull hard on least squares, and less on loss = "l1".',
        )
