"""The findings on a sample's requirements: the yield, what fails most, and the margin needed."""

import math
from collections.abc import Iterator
from typing import Any

from rpvm.formatting import count, counted, listed, number, percent
from rpvm.goal.requirements import KINDS, Requirement
from rpvm.report.samples.analysis import TOLD_OUTPUTS, Sampled, leading
from rpvm.report.samples.phrases import (
    interval,
    limit_of,
    percent_for,
    share_of,
    share_text,
    swept_limits,
    wanted,
    with_index,
)
from rpvm.stats.margins import SHARES, Margin
from rpvm.stats.sampled import ALL
from rpvm.study.sample_info import CONSTRAINTS


def on_requirements(group: Sampled) -> Iterator[str]:
    whole = group.yields[group.yields["requirement"] == ALL].to_dict("records")
    if len(whole) == len(group.yields):
        return
    low, high = (pick(whole, key=lambda row: row["share"]) for pick in (min, max))
    goal = group.goals[low["instance"]]
    what = "all requirements" if goal.requirements else "the constraints"
    if len(whole) > 1:
        ends = (f"{share_of(row)} on {row['instance']}" for row in (low, high))
        yield f"The share of points that meet {what} ranges from {' to '.join(ends)}."
    elif group.scatters:
        points = f"{count(low['met'])} of {counted(low['points'], 'point')}"
        yield f"The yield is {share_of(low)}: {points} meet {what}."
    else:
        yield f"The share of points that meet {what} is {share_of(low)}."
    yield from at_looser_limits(group, low["instance"])
    for name in dict.fromkeys(one.name for one in group.requirements):
        if group.output_for(name, "min") not in group.summary.index:
            yield f"No point gave a number for {name}, so its requirement is never met."
    if not (missed := missed_most(group, low["instance"])):
        return
    if len(whole) == 1 and len(group.yields) > 2:
        row = missed[0]
        share = share_text(1 - (row["met"] + row["failed"]) / row["points"])
        verb = "are" if row["requirement"] == CONSTRAINTS else "is"
        name = wanted(goal, row["requirement"])
        yield f"{name} {verb} missed most often, at {share} of the points."
    each = [shortest(group, low["instance"], row["requirement"]) for row in missed]
    short = [one for one in each if one and (one.lacking > 0 or one is each[0])][:TOLD_OUTPUTS]
    for margin in short:
        yield " ".join(filter(None, [_blame(group, margin), _margin(group, margin)]))
    if group.info.at_centre and (advised := [m for m in short if not _no_limit(group, m)]):
        yield _how_to_check(advised)


def at_looser_limits(group: Sampled, instance: str) -> Iterator[str]:
    """A design is often made for a stricter limit than the real one, to give it a margin."""
    own, each = group.goals[instance].requirements, []
    for other, model in group.swept.items():
        theirs, row = model.goal.requirements, group.yield_at[other]
        if theirs != own and all(map(_allows, theirs, own)):
            each.append(f"{percent_for(row)(row['share'])} at {swept_limits(group, other)}")
    if each:
        shown = ", and ".join(each[:TOLD_OUTPUTS])
        yield f"The design for {swept_limits(group, instance)} has a yield of {shown}."


def _allows(loose: Requirement, strict: Requirement) -> bool:
    return all(loose.standing(limit, 0.0).met for limit in strict.limits.values())


def missed_most(group: Sampled, instance: str) -> list[dict[Any, Any]]:
    """The rows of the requirements that a point missed without failing, the worst first."""
    rows = group.yields[group.yields["instance"] == instance]
    rows = rows[(rows["requirement"] != ALL) & (rows["met"] + rows["failed"] < rows["points"])]
    return rows.sort_values("met", kind="stable").to_dict("records")


def shortest(group: Sampled, instance: str, name: str) -> Margin | None:
    """Of a requirement's limits, the one that lacks the most margin."""
    own = [one for theirs, one in group.margins if theirs == instance and one.name == name]
    return max(own, key=lambda one: one.lacking, default=None)


def to_blame(group: Sampled, margin: Margin) -> list[str]:
    """The variable with the largest total index, and those that cannot be told from it."""
    if len(group.inputs) == 1 and group.info.repeats == 1:
        return [f"{group.inputs[0].name} (100%)"]
    found = group.indices.get(group.output_for(margin.name, margin.kind))
    if not found or found.verdict != "ok":
        return []
    alike = found.total_high >= found.total_low[found.total.argmax()]
    return [with_index(group, found, place) for place in leading(found, alike)]


def _blame(group: Sampled, margin: Margin) -> str:
    if not (blamed := to_blame(group, margin)):
        return ""
    verb = "is" if len(blamed) == 1 else "are"
    return f"Most to blame for the variance of {margin.name} {verb} {listed(blamed)}."


def _margin(group: Sampled, margin: Margin) -> str:
    needed, low, high = margin.needed[SHARES[0]]
    has = "it has" if group.info.at_centre else "its median has"
    opening = (
        f"To meet {limit_of(margin)} in {percent(SHARES[0])} of cases, the design needs a margin "
        f"of {number(needed)}{interval(low, high, number)}, and {has} {number(margin.present)}."
    )
    lead = "If that is the real limit," if group.swept else "So"
    advice = (
        f"{lead} design for {margin.name} {KINDS[margin.kind]} {number(_stricter(margin), 15)}."
    )
    return f"{opening} {_no_limit(group, margin) or advice}"


def _no_limit(group: Sampled, margin: Margin) -> str:
    """Why no stricter limit is suggested, if none is."""
    sides = {one.kind: one.lacking for _, one in group.margins if one.name == margin.name}
    if len(sides) == 2 and sum(sides.values()) > 0:
        return "The scatter is too wide to fit between both limits."
    if margin.lacking <= 0:
        return "That is enough."
    if math.isinf(margin.needed[SHARES[0]][2]):
        return "The points are too few to tell how much is enough. Raise count."
    return ""


def _stricter(margin: Margin) -> float:
    limit, needed = margin.design_limit, margin.needed[SHARES[0]][0]
    digits = 2 + math.ceil(math.log10(max(abs(limit) / (abs(needed) or 1), 1)))
    return float(f"{limit:.{digits}g}")


def _how_to_check(advised: list[Margin]) -> str:
    lists = listed(
        f"require.{one.name}.{one.kind} = [{_stricter(one):.15g}, {one.limit:.15g}]"
        for one in advised
    )
    return (
        f"To check such a design, list the stricter limit beside the real one, as in {lists}. "
        "The report then gives each design’s yield at every listed limit."
    )
