"""The findings on a sample's requirements: the yield, what fails most, and the margin needed."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rpvm.formatting import count, counted, fine_percent, listed, number, percent
from rpvm.goal.requirements import KINDS
from rpvm.report.samples.analysis import Sampled
from rpvm.report.samples.phrases import interval, limit_of, share_of, wanted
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
    for name in dict.fromkeys(one.name for one in group.requirements):
        if group.output_for(name, "min") not in group.summary.index:
            yield f"No point gave a number for {name}, so its requirement is never met."
    if not (row := weakest(group, low["instance"])):
        return
    if len(whole) == 1 and len(group.yields) > 2:
        missed = fine_percent(1 - (row["met"] + row["failed"]) / row["points"])
        verb = "are" if row["requirement"] == CONSTRAINTS else "is"
        name = wanted(goal, row["requirement"])
        yield f"{name} {verb} missed most often, at {missed} of the points."
    if margin := shortest(group, low["instance"], row["requirement"]):
        yield " ".join(filter(None, [_blame(group, margin), _margin(group, margin)]))


def weakest(group: Sampled, instance: str) -> dict[Any, Any] | None:
    """The row of the requirement that is missed most, if a point that worked misses any."""
    rows = group.yields[group.yields["instance"] == instance]
    rows = rows[(rows["requirement"] != ALL) & (rows["met"] + rows["failed"] < rows["points"])]
    return rows.sort_values("met", kind="stable").to_dict("records")[0] if len(rows) else None


def shortest(group: Sampled, instance: str, name: str) -> Margin | None:
    """Of a requirement's limits, the one that lacks the most margin."""
    own = [one for theirs, one in group.margins if theirs == instance and one.name == name]
    return max(own, key=lambda one: one.lacking, default=None)


def to_blame(group: Sampled, margin: Margin) -> list[tuple[str, float]]:
    """The variable with the largest total index, and those that cannot be told from it."""
    if len(group.inputs) == 1 and group.info.repeats == 1:
        return [(group.inputs[0].name, 1.0)]
    found = group.indices.get(group.output_for(margin.name, margin.kind))
    if not found or found.verdict != "ok":
        return []
    order = np.argsort(-found.total).tolist()
    alike = [i for i in order if found.total_high[i] >= found.total_low[order[0]]]
    return [(group.inputs[i].name, float(found.total[i])) for i in alike if found.influential[i]]


def _blame(group: Sampled, margin: Margin) -> str:
    if not (blamed := to_blame(group, margin)):
        return ""
    if len(blamed) == 1:
        name, share = blamed[0]
        return f"Most to blame is {name}, with {percent(share)} of the variance of {margin.name}."
    each = listed(f"{name} ({percent(share)})" for name, share in blamed)
    return f"Most to blame for the variance of {margin.name} are {each}."


def _margin(group: Sampled, margin: Margin) -> str:
    needed, low, high = margin.needed[SHARES[0]]
    has = "has" if group.info.at_centre else "has, by the median,"
    opening = (
        f"To meet {limit_of(margin)} in {percent(SHARES[0])} of cases, the design needs a margin "
        f"of {number(needed)}{interval(low, high, number)}, and it {has} {number(margin.present)}."
    )
    sides = {one.kind: one.lacking for _, one in group.margins if one.name == margin.name}
    if len(sides) == 2 and sum(sides.values()) > 0:
        return f"{opening} The scatter is too wide to fit between both limits."
    if margin.lacking <= 0:
        return opening
    if math.isinf(high):
        return f"{opening} The points are too few to tell how much is enough. Raise count."
    limit = margin.design_limit
    digits = 2 + math.ceil(math.log10(max(abs(limit) / (abs(needed) or 1), 1)))
    return f"{opening} So design for {margin.name} {KINDS[margin.kind]} {number(limit, digits)}."
