"""The fits of a study, as its page, its exports and its findings have them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rpvm.fitting.fit import Fit
from rpvm.formatting import count, counted, file_stems, listed
from rpvm.report.analysis import ONE_BY_ONE, Analysis
from rpvm.report.fits import comparison, text
from rpvm.report.model_tables import best_points
from rpvm.report.tables import MOST_ROWS, Table

MOST_DRAWN = 12


@dataclass(frozen=True)
class FitSection:
    name: str
    stem: str
    fit: Fit
    table: pd.DataFrame
    caption: str
    findings: list[str]

    @property
    def outputs(self) -> pd.DataFrame:
        return pd.DataFrame(text.rows_of_outputs(self.fit))


def sections_of(analysis: Analysis) -> list[FitSection]:
    fits = analysis.fits
    return [
        FitSection(
            name,
            stem,
            fit,
            pd.DataFrame(text.rows_of(fit)),
            text.caption(fit),
            [text.statistics(fit), *text.findings(fit)],
        )
        for (name, fit), stem in zip(fits.items(), file_stems([*fits]), strict=True)
    ]


def headlines(analysis: Analysis) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """The findings that may lead, and the others. Only a fit's own section would repeat them."""
    sections, rivals = sections_of(analysis), comparison.rivals(analysis)
    first = [
        ("" if analysis.fits_come_first else "fits", one) for one in comparison.findings(rivals)
    ]
    if len(sections) > ONE_BY_ONE:
        remarked = [one.name for one in sections if text.findings(one.fit)]
        tally = f"{count(len(remarked))} of {counted(len(sections), 'fit')}"
        remark = f"{tally} have a remark on their intervals: {listed(remarked)}."
        remark += " The table of parameters has them all."
        return first + [("fits", remark)] * bool(remarked), []
    doubts: list[tuple[str, str]] = []
    further: list[tuple[str, str]] = []
    for one in sections:
        whose, remarks = f"{one.name}: " * (len(sections) > 1), text.findings(one.fit)
        compared = any(one.name in group for group in rivals)
        (further if compared else first).append(("", whose + text.estimates(one.fit)))
        doubts += [("", whose + each) for each in remarks]
        further += [("", whose + each) for each in one.findings if each not in remarks]
    return first + doubts, further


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
    return [comparison.table(analysis), parameters(analysis, sections), *further]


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
    caption, shown = text.caption(*(one.fit for one in sections)), shown[order].head(MOST_ROWS)
    return Table("parameters", caption, data, shown.fillna(""), len(sections) > ONE_BY_ONE)
