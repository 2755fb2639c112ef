"""The tables of requirements, and of the best points so far."""

from collections.abc import Iterator

import pandas as pd

from rpvm.formatting import listed, number, value_text
from rpvm.goal.requirements import Standing, missed
from rpvm.report.analysis import ONE_BY_ONE, Analysis
from rpvm.report.tables import MOST_ROWS, Table
from rpvm.stats.candidates import BestPoint


def requirements(analysis: Analysis) -> Table:
    each = [(name, one) for name, point in analysis.best_points.items() for one in point.standings]
    data = pd.DataFrame([{"problem": name, **one.described} for name, one in each])
    lines = [(name, *_line(one)) for name, one in each[:MOST_ROWS]]
    text = pd.DataFrame(
        lines, columns=["problem", "requirement", "value", "margin", "as a share of the limit", ""]
    )
    caption = (
        "Each requirement at the best point. A requirement is a constraint on an output. It binds, "
        "and so restricts the design, if its margin is at most 0.1% of its limit."
    )
    if text["problem"].nunique() == 1 == len(analysis.design.instances):
        text = text.drop(columns="problem")
    return Table("requirements", caption, data, text, folded=len(text) > 24 and "problem" in text)


def _line(one: Standing) -> tuple[str, ...]:
    share = "-" * (not one.met) + one.size if one.relative else ""
    verdict = "binds" if one.binds else "met" if one.met else "MISSED"
    return one.wanted, number(one.value, 6), number(one.margin, 3), share, verdict


def so_far(analysis: Analysis) -> Table:
    """For the instances whose runs have not all ended, or none of them well."""
    points = [analysis.best_points[n] for n in analysis.unsettled if n in analysis.best_points]
    lines = [(one.instance, *line) for one in points for line in _quantities(one)]
    data = pd.DataFrame(lines, columns=["problem", "kind", "name", "value"])
    text = data.assign(value=data["value"].map(value_text))[["problem", "name", "value", "kind"]]
    text = text.rename(columns={"kind": ""}).head(MOST_ROWS)
    caption = "The best point so far or, if none is feasible, the one that misses by least."
    text = text.drop(columns=["problem"] * (len(analysis.design.instances) == 1))
    return Table("so-far", caption, data, text, folded=len(points) > ONE_BY_ONE)


def _quantities(point: BestPoint) -> Iterator[tuple[str, str, object]]:
    goal = point.model.goal
    yield "goal" if point.feasible else "goal, not feasible", goal.output, point.value
    yield from (("variable", *pair) for pair in point.params.items())
    yield from (("output", *pair) for pair in point.outputs.items() if pair[0] != goal.output)


def verdict(point: BestPoint) -> str:
    """A few words, for a table's cell."""
    if not point.feasible:
        return f"misses {missed(point.standings) or 'a constraint'}"
    names = [one.name for one in point.standings if one.binds]
    return f"{listed(names)} bind{'s' * (len(names) == 1)}" if names else "none binds"
