"""What the report says of requirements, of trade-offs, and of the best points so far."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rpvm.formatting import assigned, counted, listed, measured, number, value_text
from rpvm.goal.requirements import KINDS, Standing, binding, missed
from rpvm.report.analysis import Analysis
from rpvm.report.tables import MOST_ROWS, Table
from rpvm.stats.candidates import BestPoint
from rpvm.stats.trade_offs import TradeOff

_ONE_BY_ONE = 3


def requirements(analysis: Analysis) -> Table:
    each = [(name, one) for name, point in analysis.best_points.items() for one in point.standings]
    data = pd.DataFrame([{"problem": name, **one.described} for name, one in each])
    lines = [(name, *_line(one)) for name, one in each[:MOST_ROWS]]
    text = pd.DataFrame(
        lines, columns=["problem", "requirement", "value", "margin", "of the limit", ""]
    )
    caption = "Each requirement at the best point known. One binds if its margin is at most 0.1%."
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
    return Table("so-far", caption, data, text, folded=len(points) > _ONE_BY_ONE)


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


def on_best_points(analysis: Analysis) -> Iterator[str]:
    points = analysis.best_points
    for curve in analysis.trade_offs[:_ONE_BY_ONE]:
        yield from _trade_off(analysis, curve)
    yield from _shorter_lists(analysis)
    rest = [one for name, one in points.items() if name not in analysis.in_trade_offs]
    if len(rest) > _ONE_BY_ONE:
        lacking = [one for one in rest if one.standings and not one.feasible]
        if names := listed(f"{one.instance} ({verdict(one)})" for one in lacking):
            yield f"No point that was tried meets all requirements on {names}."
        return
    for point in rest:
        if point.instance in analysis.unsettled and point.feasible:
            goal = point.model.goal
            yield (
                f"On {point.instance} the {goal.best} so far is {measured(point.value)}, "
                f"at {assigned(point.params)}."
            )
        if point.standings and point.feasible:
            yield f"On {point.instance} all requirements are met. {binding(point.standings)}"
        elif point.standings:
            yield (
                f"On {point.instance} no point that was tried meets all requirements. "
                f"The nearest {verdict(point)}."
            )


def _shorter_lists(analysis: Analysis) -> Iterator[str]:
    """Lists may differ in length by right, as with a variable time step, so this only warns."""
    names = {
        name: None
        for instance, point in analysis.best_points.items()
        for name in (one.name for one in point.standings if one.met and one.name in point.outputs)
        if np.size(point.outputs[name]) < analysis.candidates[instance].longest(name)
    }
    if names:
        yield (
            f"At a best point, {listed(names)} has fewer entries than at others. If the simulation "
            "has ended early there, it may miss the requirement."
        )


def _trade_off(analysis: Analysis, curve: TradeOff) -> Iterator[str]:
    def wanted(limits: list[float]) -> str:
        return f"{curve.name} {KINDS[curve.kind]} {listed(number(one, 6) for one in limits)}"

    known = [(step.limit, analysis.best_points.get(step.instance)) for step in curve.steps]
    met = [(limit, point) for limit, point in known if point and point.feasible]
    ends = [
        f"{number(point.value, 4)} for {wanted([limit])}" for limit, point in met[:1] + met[1:][-1:]
    ]
    if ends:
        yield f"On {curve.title} the {curve.model.goal.best} known is {', and '.join(ends)}."
    if unmet := [(limit, point) for limit, point in known if point and not point.feasible]:
        yield (
            f"On {curve.title} no point that was tried meets all requirements with "
            f"{wanted([limit for limit, _ in unmet])}. "
            f"For {number(unmet[0][0], 6)}, the nearest {verdict(unmet[0][1])}."
        )
    borrowed = [
        limit
        for limit, point in met
        if point.found_for != point.instance and point.instance not in analysis.unfinished
    ]
    if borrowed:
        yield (
            f"For {wanted(borrowed)}, the best point comes from the runs for another limit. "
            "Longer or further runs may improve the curve."
        )


def on_evaluations(analysis: Analysis) -> Iterator[str]:
    """Of a study that is not finished."""
    pools = {
        id(one): one for name, one in analysis.candidates.items() if name in analysis.unfinished
    }
    if count := sum(int((~one.table["is_end"]).sum()) for one in pools.values()):
        yield f"Its journal holds {counted(count, 'evaluation')} of the unfinished problems."
