"""How a sample's numbers and requirements are written."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from rpvm.formatting import listed, number, percent
from rpvm.goal.goal import Goal
from rpvm.goal.requirements import KINDS
from rpvm.report.samples.analysis import Sampled
from rpvm.stats.margins import Margin
from rpvm.stats.sobol import Indices


def interval(low: float, high: float, text: Callable[[float], str]) -> str:
    if math.isfinite(low) and math.isfinite(high):
        return f" (95% interval: {text(low)} to {text(high)})"
    if math.isfinite(low):
        return f" (95% interval: {text(low)} or more)"
    return ""


def share_text(share: float, step: float = 1.0) -> str:
    """A percentage with just the digits that show `step`, and that tell it from 0% and 100%."""
    if not 0 < share < 1:
        return percent(share)
    finest = float(f"{100 * min(share, 1 - share, step):.2g}")
    return f"{share:.{max(0, math.ceil(-math.log10(finest) - 1e-9))}%}"


def percent_for(row: Any) -> Callable[[float], str]:
    """A share and the ends of its interval are written with the same digits."""
    low, high = row["share_low"], row["share_high"]
    steps = (one for one in ((high - low) / 2, low, 1 - high) if one > 1e-12)
    return partial(share_text, step=min(steps, default=1.0))


def share_of(row: dict[Any, Any]) -> str:
    text = percent_for(row)
    return text(row["share"]) + interval(row["share_low"], row["share_high"], text)


def digits_for(row: Any) -> int:
    """Enough to show an output's spread."""
    ratio = abs(row["mean"]) / row["std"] if row["std"] > 0 else 1.0
    return min(3 + (math.floor(math.log10(ratio) + 0.5) if ratio > 1 else 0), 15)


def wanted(goal: Goal, name: str) -> str:
    """ "gain ≥ 20", or "the constraints"."""
    limits = next((one.limits for one in goal.requirements if one.name == name), {})
    if len(limits) == 2:
        return f"{number(limits['min'], 6)} ≤ {name} ≤ {number(limits['max'], 6)}"
    return "".join(f"{name} {KINDS[k]} {number(v, 6)}" for k, v in limits.items()) or f"the {name}"


def swept_limits(group: Sampled, instance: str) -> str:
    """Those of an instance's requirements that differ across the sweep."""
    goal, others = group.swept[instance].goal, [one.goal for one in group.swept.values()]
    own = (one for one in goal.requirements if any(one not in g.requirements for g in others))
    return listed(wanted(goal, one.name) for one in own) or instance


def with_index(group: Sampled, found: Indices, place: int) -> str:
    """ "width (37%)", or "width (37%, uncertain)" if the sample does not prove an effect."""
    doubt = ", uncertain" * (not found.influential[place])
    return f"{group.inputs[place].name} ({percent(found.total[place])}{doubt})"


def limit_of(margin: Margin) -> str:
    return f"{margin.name} {KINDS[margin.kind]} {number(margin.limit, 6)}"
