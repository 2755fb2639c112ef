"""The tables about users' models: the best points by name, and sweeps of their arguments."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from rpvm.formatting import (
    MISSING,
    count,
    listed,
    measured,
    number,
    shortest_distinct,
    value_text,
    with_error,
)
from rpvm.report.analysis import ONE_BY_ONE, Analysis
from rpvm.report.requirements import requirements, so_far, verdict
from rpvm.report.sentences.search import difference, nearly_as_good
from rpvm.report.tables import MOST_ROWS, Table
from rpvm.stats.candidates import BestPoint
from rpvm.stats.ends import Ends

_MOST_FIRST_ROWS = 16


def first_tables(analysis: Analysis) -> list[Table]:
    """Those that the page and the terminal open with. A fit has its own."""
    if analysis.fits_come_first:
        return []
    best = best_points(analysis) if analysis.ends else so_far(analysis)
    swept = [one for one in sweeps(analysis) if len(one.text) <= _MOST_FIRST_ROWS]
    if swept and (best.folded or analysis.trade_offs or best.text.empty or len(analysis.ends) > 2):
        return swept[:1]
    found = [best, *[requirements(analysis)] * (len(analysis.design.instances) == 1)]
    return [one for one in found if len(one.text) and not one.folded]


def name_of_best_points(analysis: Analysis) -> str:
    return "best-points" if analysis.fits else "parameters"


def search(analysis: Analysis) -> Table:
    """How the runs on each model ended, for a study with one setting."""
    design = analysis.design
    data = analysis.true(analysis.leaders)
    data = data.assign(tolerance=design.target_gap[design.leaders().index])
    shown, known = data.head(MOST_ROWS), data["f_star"].notna()
    same = shown["cell"].isin(analysis.identical)
    compared = known.head(MOST_ROWS) | ~(same | (shown["runs"] == 1))
    text = {"problem": shown["instance"]} if len(design.instances) > 1 else {}
    text["runs"] = shown["runs"].map(count) + same.map({True: " identical", False: ""})
    if shown["failed"].any():
        text["without a result"] = shown["failed"].map(count)
    if compared.any():
        title = "reach f_star" if known.all() else "runs at the best value"
        text[title] = shown["successes"].map(count).where(compared, MISSING)
        likelihoods = shown["instance"].map(lambda name: bool(analysis.models[name].unit))
        unit = f"{number(analysis.info.tolerance)} in log-likelihood"
        text["to within"] = shown["tolerance"].map(number).mask(likelihoods, unit)
    for name in ("best", "median", "worst") if compared.any() else ("best",):
        text[f"{name} run"] = shown[f"fun_{name}"].map(lambda value: measured(value, 7))
    text["evaluations in a run"] = shown["nfev_mean"].map(count)
    caption = "How the runs ended."
    if compared.any() and not known.all():
        caption += " Runs that agree are evidence that no better value exists, but no proof."
    numbers = ["runs", "failed", "successes", "tolerance", "fun_best", "fun_median", "fun_worst"]
    return Table("search", caption, data[["instance", *numbers, "nfev_mean"]], pd.DataFrame(text))


def best_points(analysis: Analysis) -> Table:
    """Without any fit, it is the table `parameters`."""
    every, alone = analysis.ends.values(), len(analysis.design.instances) == len(analysis.ends) == 1
    lines = [(ends.instance, *line) for ends in every for line in _lines(analysis, ends)]
    data = pd.DataFrame(
        lines, columns=["problem", "kind", "name", "value", "text", "runs", "remark"]
    )
    text = data[["problem", "name", "text", "runs", "remark"]].head(MOST_ROWS).copy()
    text.loc[data["problem"].isin(analysis.fits) & (data["kind"] == "variable"), "remark"] = ""
    text.columns = pd.Index(["problem", "name", "at the best point", "agreement of the search", ""])
    text = text.loc[:, (text != "").any()].drop(columns=["problem"] * alone)
    caption = "The best point of any run."
    if "agreement of the search" in text:
        nearly = listed(dict.fromkeys(nearly_as_good(ends) for ends in every))
        caption += (
            " The runs that are compared with it are those within the tolerance of its value or, "
            f"if there is no other, within {nearly}."
        )
    folded = len(every) > (1 if analysis.trade_offs else ONE_BY_ONE)
    return Table(name_of_best_points(analysis), caption, data.drop(columns="text"), text, folded)


def _lines(analysis: Analysis, ends: Ends) -> Iterator[tuple[Any, ...]]:
    best, sides = ends.best, ends.at_bounds()
    mean = f"{with_error(*ends.mean)} on average" if ends.model.noisy and ends.confirmed else ""
    goal, fun = ends.model.goal, ends.model.goal.sign * best["fun"]
    compared = ends.confirmed and ends.cell not in analysis.identical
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
            runs * (compared and not fixed),
            remark,
        )
    for name, value in ends.outputs.items():
        if name != goal.output:
            yield "output", name, value, value_text(value), "", "output"
    if best["maxcv"] > 0:
        remark = "constraints met, within constraint_tol"
        yield "maxcv", "maxcv", best["maxcv"], number(best["maxcv"]), "", remark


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
        if swept.model.pool:
            points = [analysis.best_points.get(one) for one in shown.index]
            columns.insert(shown.shape[1] + 1, _verdicts(points, shown.index))
        elif analysis.info.repeats > 1:
            title = "successes" if leaders["f_star"].notna().any() else "runs that agree"
            columns.insert(shown.shape[1] + 1, pd.Series(agree, shown.index, name=title))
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
    return MISSING if value is None else value_text(value, 6)


def _levels(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "f":
        return column.map(str)
    values = column.dropna().unique().tolist()
    return column.map(dict(zip(values, shortest_distinct(values), strict=True))).fillna("nan")
