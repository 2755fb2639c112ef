"""The fits of a study, as its page, its exports and its findings have them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rpvm.fitting.fit import Fit
from rpvm.formatting import count, counted, file_stems, listed
from rpvm.report.analysis import Analysis
from rpvm.report.fits import text
from rpvm.report.model_tables import best_points
from rpvm.report.tables import MOST_ROWS, Table
from rpvm.stats.ends import NEARLY_AS_LIKELY
from rpvm.stats.fits import shortfalls

MOST_IN_FRONT, MOST_DRAWN = 3, 12


@dataclass(frozen=True)
class FitSection:
    name: str
    stem: str
    fit: Fit
    table: pd.DataFrame
    caption: str
    findings: list[str]


def sections_of(analysis: Analysis) -> list[FitSection]:
    fits = analysis.fits
    return [
        FitSection(
            name,
            stem,
            fit,
            _without_empty(pd.DataFrame(text.rows_of(fit))),
            text.caption(fit),
            [text.statistics(fit), *text.findings(fit), *_on_the_search(analysis, name)],
        )
        for (name, fit), stem in zip(fits.items(), file_stems([*fits]), strict=True)
    ]


def _without_empty(table: pd.DataFrame) -> pd.DataFrame:
    table = table.fillna("")
    return table.loc[:, (table != "").any()]


def _on_the_search(analysis: Analysis, name: str) -> Iterator[str]:
    if name in analysis.unfinished:
        yield "The study is unfinished, and a later run may find a better fit."
    ends, fit = analysis.ends.get(name), analysis.fits[name]
    if ends and not ends.confirmed and (shortfalls(fit, ends) <= NEARLY_AS_LIKELY).sum() < 2:
        yield (
            "No second run has found this fit, so a better one may exist. Raise repeats or "
            "max_evals."
        )


def findings(analysis: Analysis) -> Iterator[str]:
    """Of many fits, it counts those that have a remark."""
    sections = sections_of(analysis)
    if len(sections) <= MOST_IN_FRONT:
        for one in sections:
            yield from (f"{one.name}: " * (len(sections) > 1) + each for each in one.findings)
    elif remarked := [one.name for one in sections if text.findings(one.fit)]:
        yield (
            f"{count(len(remarked))} of {counted(len(sections), 'fit')} have a remark on their "
            f"intervals: {listed(remarked)}. The tables parameters and fits have them all."
        )


def tables_of(analysis: Analysis, sections: list[FitSection]) -> list[Table]:
    if not sections:
        return []
    fits = {one.name: one.fit for one in sections}
    curves = [
        pd.DataFrame(
            {
                "problem": name,
                "series": one.name,
                "against": pd.to_datetime(one.axis, unit="D").round("ms").astype(str)
                if one.dates
                else one.axis,
                "observed": one.observed,
                "sigma": one.sigma or np.nan,
                "model": one.predicted,
                "model_low": one.low or np.nan,
                "model_high": one.high or np.nan,
            }
        )
        for name, fit in fits.items()
        for one in fit.curves
    ]
    profiles = [
        (name, one.name, *point, one.threshold)
        for name, fit in fits.items()
        for one in fit.parameters
        for point in one.profile
    ]
    plain = {
        "fits": pd.DataFrame(
            {"problem": name, **fit.statistics, "notes": " ".join(fit.notes)}
            for name, fit in fits.items()
        ),
        "predictions": pd.concat(curves or [pd.DataFrame()], ignore_index=True),
        "profiles": pd.DataFrame(profiles, columns=["problem", "name", "value", "fall", "limit"]),
    }
    further = (Table(name, "", data, data.head(MOST_ROWS)) for name, data in plain.items())
    return [parameters(analysis, sections), *further]


def parameters(analysis: Analysis, sections: list[FitSection]) -> Table:
    """Its data have the rows of other problems, and the outputs, as a study without fits does."""
    rows = []
    for one in sections:
        goal = analysis.models[one.name].goal
        kind = "maximum" if goal.maximize else "minimum"
        own: list[dict[str, Any]] = [{"kind": kind, "name": goal.extreme, "value": one.fit.fun}]
        own += [{"kind": "variable"} | row for row in one.fit.rows()]
        own += [{"kind": "output", "name": k, "value": v} for k, v in one.fit.outputs.items()]
        rows += [{"problem": one.name} | row for row in own]
    searched = best_points(analysis).data.drop(columns="runs")
    others = searched[~searched["problem"].isin(analysis.fits)]
    data = pd.concat([pd.DataFrame(rows), *[others] * bool(len(others))], ignore_index=True)
    shown = pd.concat([one.table.assign(problem=one.name) for one in sections], ignore_index=True)
    last = ["remarks"] * ("remarks" in shown)
    order = ["problem"] * (len(sections) > 1) + [*shown.columns.drop(["problem", *last]), *last]
    caption = " ".join(dict.fromkeys(one.caption for one in sections))
    text = _without_empty(shown[order].head(MOST_ROWS))
    return Table("parameters", caption, data, text, len(sections) > MOST_IN_FRONT)
