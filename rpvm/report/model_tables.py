"""The tables about users' models: the best points by name, and sweeps of their arguments."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from rpvm.formatting import count, listed, number, shortest_distinct, value_text
from rpvm.report.analysis import Analysis
from rpvm.report.model_sentences import difference, nearly_as_good, with_error
from rpvm.report.requirements import verdict
from rpvm.report.tables import MOST_ROWS, Table
from rpvm.stats.candidates import BestPoint
from rpvm.stats.ends import Ends

_MOST_UNFOLDED = 3


def best_points(analysis: Analysis) -> Table:
    """Without any fit, it is the table `parameters`."""
    every = analysis.ends.values()
    lines = [(ends.instance, *line) for ends in every for line in _lines(ends)]
    data = pd.DataFrame(
        lines, columns=["problem", "kind", "name", "value", "text", "runs", "remark"]
    )
    text = data[["problem", "name", "text", "runs", "remark"]].head(MOST_ROWS).copy()
    text.loc[data["problem"].isin(analysis.fits) & (data["kind"] == "variable"), "remark"] = ""
    text.columns = pd.Index(["problem", "name", "at the best point", "agreement of the search", ""])
    text = text.loc[:, (text != "").any()].drop(columns=["problem"] * (len(every) == 1))
    caption = "The best point of any run."
    if any(ends.confirmed for ends in every):
        nearly = listed(dict.fromkeys(nearly_as_good(ends) for ends in every))
        caption += (
            " Runs are compared if they end within the tolerance or, if no two do, within "
            f"{nearly}. Their agreement tells of the search, and not of how well any data "
            "determine a variable."
        )
    folded = len(every) > (1 if analysis.trade_offs else _MOST_UNFOLDED)
    name = "best-points" if analysis.fits else "parameters"
    return Table(name, caption, data.drop(columns="text"), text, folded)


def _lines(ends: Ends) -> Iterator[tuple[Any, ...]]:
    best, sides = ends.best, ends.at_bounds()
    mean = f"{with_error(*ends.mean)} on average" if ends.model.noisy and ends.confirmed else ""
    goal, fun = ends.model.goal, ends.model.goal.sign * best["fun"]
    kind = "maximum" if goal.maximize else "minimum"
    yield (
        kind,
        goal.extreme,
        fun,
        with_error(fun, best["fun_se"]),
        mean,
        kind * (goal.extreme != kind),
    )
    for place, (name, value) in enumerate(ends.model.space.params(best["x"]).items()):
        fixed = ends.model.variables[place].lower == ends.model.variables[place].upper
        remark = "fixed" if fixed else f"at its {sides[name]} bound" if name in sides else ""
        runs = "runs agree" + ", from one start" * (name in ends.with_one_start)
        runs = f"runs differ {difference(ends, place)}" if place in ends.loose else runs
        yield (
            "variable",
            name,
            value,
            value_text(value),
            runs * (ends.confirmed and not fixed),
            remark,
        )
    for name, value in ends.outputs.items():
        if name != goal.output:
            yield "output", name, value, value_text(value), "", "output"
    if best["maxcv"] > 0:
        yield "maxcv", "maxcv", best["maxcv"], number(best["maxcv"]), "", "within constraint_tol"


def sweeps(analysis: Analysis) -> Iterator[Table]:
    leaders = analysis.leaders.set_index("instance")
    found = analysis.swept
    for place, swept in enumerate(found, 1):
        data = pd.concat([swept.arguments, swept.quantities], axis=1)
        shown = swept.arguments.head(MOST_ROWS)
        columns = [_levels(column) for _, column in shown.items()]
        columns += [column.map(_cell) for _, column in swept.quantities.head(MOST_ROWS).items()]
        errors = zip(swept.quantities.iloc[:MOST_ROWS, 0], swept.errors, strict=False)
        if swept.errors.notna().any():
            columns[shown.shape[1]][:] = [with_error(*pair) for pair in errors]
        tallies = leaders.reindex(shown.index)[["successes", "runs"]].fillna(0).to_numpy()
        agree = [
            f"{count(some)} of {count(runs)}" if runs else "no value" for some, runs in tallies
        ]
        columns.insert(shown.shape[1] + 1, pd.Series(agree, shown.index, name="successes"))
        if swept.model.pool:
            points = [analysis.best_points.get(one) for one in shown.index]
            columns[shown.shape[1] + 1] = _verdicts(points, shown.index)
        name = f"sweep-{place}" if len(found) > 1 else "sweep"
        caption = f"The best point of {swept.problem}, for each value of {listed(shown.columns)}."
        caption += " Under noise, the best value is the mean over the runs." * int(
            swept.errors.any()
        )
        text = pd.concat(columns, axis=1).reset_index(drop=True)
        yield Table(name, caption, data.reset_index(drop=True), text)


def _verdicts(points: list[BestPoint | None], index: Any) -> pd.Series:
    return pd.Series(
        [verdict(one) if one else "no value" for one in points], index, name="requirements"
    )


def _cell(value: Any) -> str:
    return value_text(value, 6)


def _levels(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "f":
        return column.map(str)
    values = column.dropna().unique().tolist()
    return column.map(dict(zip(values, shortest_distinct(values), strict=True))).fillna("nan")
