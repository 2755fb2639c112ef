"""The findings on users' best points: their constraints, and how they move with an argument."""

from collections.abc import Iterator

import numpy as np

from rpvm.formatting import capitalised, counted, listed, measured, number
from rpvm.goal.requirements import KINDS, binding
from rpvm.report.analysis import ONE_BY_ONE, Analysis
from rpvm.report.requirements import verdict
from rpvm.report.sentences.minima import best_value
from rpvm.stats.candidates import BestPoint
from rpvm.stats.trade_offs import TradeOff


def on_best_points(analysis: Analysis) -> Iterator[str]:
    """A study of solvers gives the best values with the rates, and fits have their own findings."""
    told = {*analysis.in_trade_offs}
    for swept in analysis.swept if not analysis.about_solvers else ():
        values = swept.quantities.iloc[:, 0].dropna()
        if len(values) > 2 and not swept.model.is_fit and not told & {*values.index}:
            told |= {*values.index}
            ends = (str(values.idxmin()), str(values.idxmax()))
            low, high = (f"{measured(values[name], 4)} on {name}" for name in ends)
            yield f"The {swept.model.goal.best} found ranges from {low} to {high}."
    leaders = {one["instance"]: one for one in analysis.leaders.to_dict("records")}
    points = analysis.best_points
    names = [n for n in analysis.models if n not in told and (n in leaders or n in points)]
    if len(names) > ONE_BY_ONE:
        names = []
    for name in names:
        point = points.get(name)
        if point and not point.feasible:
            if point.standings:
                missing = "no point that was tried meets all requirements."
                yield f"{analysis.on(name, missing)} The nearest {verdict(point)}."
        elif point and name in analysis.unsettled:
            found = f"the {point.model.goal.best} so far is {measured(point.value, 7)}"
            found = analysis.on(name, f"{found}, {analysis.at(name, point.x)}.")
            yield f"{found} {_constraints(analysis, name, point)}".strip()
        elif analysis.about_solvers or name in analysis.fits:
            if point and point.standings:
                yield f"{analysis.on(name, 'all requirements are met.')} {binding(point.standings)}"
        else:
            found = best_value(analysis, leaders[name])
            yield f"{found} {_constraints(analysis, name, point)}".strip()
    others = (one for n, one in points.items() if n not in {*names, *analysis.in_trade_offs})
    if lacking := [one for one in others if one.standings and not one.feasible]:
        each = listed(f"{one.instance} ({verdict(one)})" for one in lacking)
        yield f"No point that was tried meets all requirements on {each}."


def _constraints(analysis: Analysis, instance: str, point: BestPoint | None) -> str:
    """Of a feasible point."""
    said = []
    if analysis.info.has_constraints(analysis.models[instance]):
        said.append("That point meets the model's constraints.")
    if point and point.standings:
        said.append(f"All requirements are met. {binding(point.standings)}")
    return " ".join(said)


def on_shorter_lists(analysis: Analysis) -> Iterator[str]:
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


def on_trade_offs(analysis: Analysis) -> Iterator[str]:
    curves = analysis.trade_offs
    for curve in curves[:ONE_BY_ONE]:
        yield from _trade_off(analysis, curve)
    if rest := len(curves[ONE_BY_ONE:]):
        yield f"The table of the sweep has {counted(rest, 'further trade-off curve')}."


def _trade_off(analysis: Analysis, curve: TradeOff) -> Iterator[str]:
    def wanted(limits: list[float]) -> str:
        return f"{curve.name} {KINDS[curve.kind]} {listed(number(one, 6) for one in limits)}"

    def on_curve(clause: str) -> str:
        alone = len(curve.steps) == len(analysis.design.instances)
        return capitalised(clause) if alone else f"On {curve.title} {clause}"

    known = [(step.limit, analysis.best_points.get(step.instance)) for step in curve.steps]
    met = [(limit, point) for limit, point in known if point and point.feasible]
    ends = [
        f"{number(point.value, 4)} for {wanted([limit])}" for limit, point in met[:1] + met[1:][-1:]
    ]
    if ends:
        found = on_curve(f"the {curve.model.goal.best} found is {', and '.join(ends)}.")
        yield f"{found} These designs meet all requirements.{_binding([p for _, p in met])}"
    if unmet := [(limit, point) for limit, point in known if point and not point.feasible]:
        yield (
            on_curve("no point that was tried meets all requirements with ")
            + f"{wanted([limit for limit, _ in unmet])}. "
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


def _binding(points: list[BestPoint]) -> str:
    each = [[one.name for one in point.standings if one.binds] for point in points]
    if not (names := each[0]) or any(own != names for own in each):
        return " The table of the sweep says which of these constraints bind." * any(each)
    which = f"constraint on {names[0]} binds"
    which = which if len(names) == 1 else f"constraints on {listed(names, 8)} bind"
    return f" The {which}."
