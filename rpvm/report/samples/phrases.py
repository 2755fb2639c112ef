"""How a sample's numbers and requirements are written."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from rpvm.formatting import fine_percent, number
from rpvm.goal.goal import Goal
from rpvm.goal.requirements import KINDS
from rpvm.stats.margins import Margin


def interval(low: float, high: float, text: Callable[[float], str]) -> str:
    if math.isfinite(low) and math.isfinite(high):
        return f" (95% interval: {text(low)} to {text(high)})"
    if math.isfinite(low):
        return f" (95% interval: {text(low)} or more)"
    return ""


def percent_for(row: Any) -> Callable[[float], str]:
    """With enough digits for the interval of this share."""
    return partial(fine_percent, step=(row["share_high"] - row["share_low"]) / 2)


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


def limit_of(margin: Margin) -> str:
    return f"{margin.name} {KINDS[margin.kind]} {number(margin.limit, 6)}"
