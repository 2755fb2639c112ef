"""The fits of a study, as its page, its exports and its findings have them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rpvm.fitting.fit import Fit
from rpvm.formatting import count, counted, file_stems, listed, value_text
from rpvm.report.analysis import ONE_BY_ONE, Analysis
from rpvm.report.fits import text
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
        """Those of the model that are not compared with observations."""
        rows = [(name, value_text(value, 6)) for name, value in self.fit.outputs.items()]
        return pd.DataFrame(rows, columns=["output", "at the best fit"])


def sections_of(analysis: Analysis) -> list[FitSection]:
    fits = analysis.fits
    return [
        FitSection(
            name,
            stem,
            fit,
            _without_empty(pd.DataFrame(text.rows_of(fit))),
            text.caption(fit),
            [text.statistics(fit), *text.findings(fit)],
        )
        for (name, fit), stem in zip(fits.items(), file_stems([*fits]), strict=True)
    ]


def _without_empty(table: pd.DataFrame) -> pd.DataFrame:
    table = table.fillna("")
    return table.loc[:, (table != "").any()]


def headlines(analysis: Analysis) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """The findings that may lead, and the others. Only a fit's own section would repeat them."""
    sections = sections_of(analysis)
    if len(sections) > ONE_BY_ONE:
        remarked = [one.name for one in sections if text.findings(one.fit)]
        tally = f"{count(len(remarked))} of {counted(len(sections), 'fit')}"
        remark = f"{tally} have a remark on their intervals: {listed(remarked)}."
        return [("fits", f"{remark} The table of parameters has them all.")] * bool(remarked), []
    first, doubts, further = [], [], []
    for one in sections:
        whose, remarks = f"{one.name}: " * (len(sections) > 1), text.findings(one.fit)
        first.append(("", whose + text.estimates(one.fit)))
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
    return Table("parameters", caption, data, text, len(sections) > ONE_BY_ONE)
