"""Models that are fitted to the same observations, compared by AIC."""

import math
from collections.abc import Hashable

import pandas as pd

from rpvm.fitting.fit import NO_MINIMUM, NOT_AT_MINIMUM, Fit
from rpvm.formatting import count, listed, number
from rpvm.report.analysis import ONE_BY_ONE, Analysis
from rpvm.report.tables import MOST_ROWS, Table

_ALIKE, _STRONG = 2, 10
_CAPTION = (
    "AIC weighs a model's fit against its number of parameters, and lower is better. As a rough "
    f"guide, a difference (ΔAIC) of up to {_ALIKE} decides nothing, and one above {_STRONG} is "
    "strong evidence. AIC does not show that any of the models is right."
)


def rivals(analysis: Analysis) -> list[dict[str, Fit]]:
    """The groups of fits whose AIC can be compared, each with its lowest first."""
    groups: dict[Hashable, dict[str, Fit]] = {}
    for name, fit in analysis.fits.items() if not analysis.trade_offs else ():
        shows_noise = fit.known_sigma or ((fit.dof or 0) > 0 and any(fit.residuals))
        if fit.curves and shows_noise and name not in analysis.noisy:
            groups.setdefault(_data_and_errors(fit), {})[name] = fit
    several = (group for group in groups.values() if len(group) > 1)
    return [dict(sorted(group.items(), key=lambda pair: pair[1].aic)) for group in several]


def _data_and_errors(fit: Fit) -> Hashable:
    # The value is the likelihood itself just where each series gets its own noise level.
    own_levels = math.isclose(fit.fun, fit.misfit)
    series = ((one.name, *map(tuple, (one.axis, one.observed, one.sigma))) for one in fit.curves)
    return fit.loss, own_levels, frozenset(series)


def _lags(group: dict[str, Fit]) -> dict[str, float]:
    lowest = min(fit.aic for fit in group.values())
    return {name: fit.aic - lowest for name, fit in group.items()}


def findings(groups: list[dict[str, Fit]]) -> list[str]:
    if len(groups) > ONE_BY_ONE:
        return [f"A table compares the models by AIC on each of {count(len(groups))} data sets."]
    return [*map(_verdict, groups)]


def _verdict(group: dict[str, Fit]) -> str:
    # As the table shows them. A parameter that does nothing adds 2, give or take rounding.
    lags = {name: round(lag, 1) for name, lag in _lags(group).items()}
    alike = [name for name, lag in lags.items() if lag <= _ALIKE]
    best, second, *others = lags
    if len(alike) > 1:
        reach = "up to " * (len(alike) > 2) + f"{lags[alike[-1]]:.1f}"
        said = f"The data do not decide between {listed(alike)} (ΔAIC {reach})."
        if worse := [*lags][len(alike) :]:
            reach = f"{lags[worse[0]]:.1f}" + " or more" * (len(worse) > 1)
            said += f" They give less support to {listed(worse)} (ΔAIC {reach})."
    else:
        reach = f"{lags[second]:.1f}" + " or more" * bool(others)
        prefer = "strongly " * (lags[second] > _STRONG) + "prefer"
        said = f"The data {prefer} {best} to {listed([second, *others])} (ΔAIC {reach})."
    unfinished = [
        name
        for name, fit in group.items()
        if any({NO_MINIMUM, NOT_AT_MINIMUM} & {*one.remarks} for one in fit.parameters)
    ]
    doubt = f" That may change, since the search reached no minimum for {listed(unfinished)}."
    return said + doubt * bool(unfinished)


def table(analysis: Analysis) -> Table:
    rows, texts, groups = [], [], rivals(analysis)
    for place, group in enumerate(groups, 1):
        for name, lag in _lags(group).items():
            fit = group[name]
            labels = {"data set": place} if len(groups) > 1 else {}
            size = sum(one.verdict != "fixed" for one in fit.parameters)
            keys = labels | {"model": name, "parameters": size}
            rows.append(keys | {"chi2": fit.chi2, "aic": fit.aic, "delta_aic": lag})
            heading = "χ²" if fit.known_sigma else "sum of squares"
            squares = {} if math.isnan(fit.chi2) else {heading: number(fit.chi2, 6)}
            texts.append(keys | squares | {"AIC": f"{fit.aic:.1f}", "ΔAIC": f"{lag:.1f}"})
    text = pd.DataFrame(texts[:MOST_ROWS]).fillna("")
    order = sorted(text.columns, key=lambda heading: heading.endswith("AIC"))
    return Table("models", _CAPTION, pd.DataFrame(rows), text[order])
