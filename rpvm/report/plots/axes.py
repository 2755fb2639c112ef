"""Scales and ticks: decades, values as they are, gaps, and the values of an option."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator, NullLocator

from rpvm.arrays import Floats
from rpvm.formatting import number, shortest_distinct
from rpvm.report.plots.style import SMALL, small
from rpvm.report.plots.text_fit import fit, width
from rpvm.stats.design import Design


def share_ticks(axis: Axis, steps: int = 4) -> None:
    shares = np.linspace(0, 1, steps + 1)
    axis.set_ticks(shares, [f"{share:.0%}" for share in shares])


def target_line(axes: Axes, gap: float, name: str = "target") -> None:
    """It has its name beside it, and is left out if it lies beyond the limits of the axis."""
    low, high = axes.get_ylim()
    if low <= gap <= high:
        axes.axhline(gap, color="0.45", linewidth=0.7, linestyle=(0, (2, 2)), zorder=1.5)
        side = "top" if math.log(high / gap) < 0.12 * math.log(high / low) else "bottom"
        across = axes.get_yaxis_transform()
        axes.text(0.015, gap, name, transform=across, va=side, size=small(), color="0.35", zorder=4)


def tick_labels(ticks: Iterable[float], digits: int) -> list[str]:
    """All in one notation, so that 5e-3 does not stand beside 0.01."""
    labels = [number(tick, digits) for tick in ticks]
    values = [float(label) for label in labels]
    if not any("e" in label for label in labels):
        return labels
    if all(1e-4 <= abs(value) < 1e6 for value in values if value):
        return [np.format_float_positional(value, trim="-") for value in values]
    each = (
        np.format_float_scientific(one, trim="-", exp_digits=1) if one else "0" for one in values
    )
    return [label.replace("+", "") for label in each]


def decade_ticks(axis: Axis, low: float, high: float, most: int = 6) -> list[str]:
    """Tick powers of ten from `low` up, in plain text: mathtext is slow to set.

    Where they are too few, steps of 1, 2 and 5 or finer ones serve.
    """
    first, last = math.ceil(math.log10(low) - 1e-9), math.floor(math.log10(high) + 1e-9)
    step = max(math.ceil((last - first + 1) / max(most, 2)), 1)
    ticks = [10.0**e for e in range(first, last + 1, step)]
    for digits in ((1, 2, 5), (1, 1.5, 2, 3, 5, 7)):
        if len(ticks) < max(most / 4, 2):
            finer = (digit * 10.0**e for e in range(first - 1, last + 1) for digit in digits)
            ticks = [tick for tick in finer if low <= tick * (1 + 1e-9) and tick <= high]
    narrow = bool(ticks) and ticks[-1] <= 1e3 * ticks[0]  # Over many decades, 1 and 10 read best.
    labels = tick_labels(ticks, 2) if narrow else [number(tick) for tick in ticks]
    axis.set_ticks(ticks, labels)
    axis.set_minor_locator(NullLocator())
    return labels


def spans_decades(values: Floats) -> bool:
    finite = values[np.isfinite(values)]
    return bool(len(finite) and finite.min() > 0 and finite.max() >= 50 * finite.min())


def value_range(values: Floats, least: float) -> tuple[float, float]:
    """At least `least` wide, and 1% of the values' size: those that agree then look level."""
    finite = np.clip(values[np.isfinite(values)], -1e290, 1e290)
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    lacking = max(least, 0.01 * max(abs(low), abs(high))) - (high - low)
    if low == high == lacking == 0:
        return -1.0, 1.0
    return low - max(lacking, 0.0) / 2, high + max(lacking, 0.0) / 2


def number_ticks(axis: Axis, values: Floats, logarithmic: bool) -> None:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if logarithmic:
        axis.axes.set(**{f"{'y' if axis is axis.axes.yaxis else 'x'}scale": "log"})
        decade_ticks(axis, low, high, 5)
        return
    if len(round_ticks(axis, low, high, 4)) < 3:
        round_ticks(axis, low, high, 6)


def round_ticks(axis: Axis, low: float, high: float, most: int) -> Floats:
    """With as many digits as tell them apart."""
    ticks = np.asarray(MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high))
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    digits = 5 if high - low > 1e-3 * abs(high) else 13
    axis.set_ticks(ticks, tick_labels(ticks * (abs(ticks) > 1e-9 * (high - low)), digits))
    return ticks


def value_axis(axes: Axes, values: Floats, least: float, logarithmic: bool = True) -> None:
    """A y axis for values as they are: on a log scale, if it may and they span decades."""
    low, high = value_range(values, least)
    logarithmic = logarithmic and low > 0 and spans_decades(values)
    pad = (high / low) ** 0.06 if logarithmic else 0.06 * (high - low)
    limits = (low / pad, high * pad) if logarithmic else (low - pad, high + pad)
    number_ticks(axes.yaxis, np.array(limits), logarithmic)
    axes.set_ylim(limits)
    axes.grid(True, axis="y")


def gap_axis(axes: Axes, design: Design, row: int, gaps: Floats) -> tuple[float, float]:
    """Fit a log y axis to `gaps` of the problem in `row`, and return the range to clip them to.

    Zeros, and gaps lost in rounding, lie on the lowest tick, which then says "≤".
    """
    target, rounding = design.target_gap[row], rounding_gap(design, row)
    finite = gaps[np.isfinite(gaps)]
    resolved = finite[finite > rounding]
    if not len(resolved):
        least, most = 10 * rounding, target
    elif len(resolved) < len(finite):
        least, most = resolved.min(initial=target / 10), resolved.max()
    else:
        least, most = resolved.min(), resolved.max()
    low = 10.0 ** math.floor(math.log10(min(least, 1e289)))
    high = max(min(most, 1e290) * 1.2, 10 * low)
    axes.set_yscale("log")
    pad = 10 ** (0.04 * (math.log10(high) - math.log10(low)))
    labels = decade_ticks(axes.yaxis, low, high)
    if (finite < low).any():
        axes.set_yticklabels([f"≤{labels[0]}", *labels[1:]])
    axes.set_ylim(low / pad, min(high * pad, 1e300))
    target_line(axes, target, "target" if design.about_solvers else "tolerance")
    name = reference_name(design, row)
    plain = f"distance from {'f_star' if name == 'f*' else 'the best'}"
    axes.set_ylabel(f"gap to {name}" if design.about_solvers else plain)
    axes.grid(True, axis="y")
    return low, high


def rounding_gap(design: Design, row: int) -> float:
    """A gap so small that no scale needs to tell it from zero."""
    lost = np.finfo(float).eps * abs(design.column("f_ref")[row])
    return float(max(lost, 1e-10 * design.target_gap[row]))


def reference_name(design: Design, row: int) -> str:
    if np.isnan(design.column("f_star")[row]):
        return "best found"
    return "best known" if design.cells["instance"].iloc[row] in design.info.best_known else "f*"


def upright(levels: Sequence[str], inches: float) -> bool:
    """Whether an option's values fit side by side along an x axis."""
    widths = [0.0, *(width(level) * SMALL for level in levels), 0.0]
    return max(a + b for a, b in pairwise(widths)) / 2 + 0.04 <= inches / len(levels)


def room_below(axes_levels: Iterable[Sequence[str]], inches: float) -> float:
    """The bottom margin that `label_levels` needs for all of these axes."""
    slanted = [level for levels in axes_levels if not upright(levels, inches) for level in levels]
    return 0.45 + min(max(map(width, slanted), default=0), 0.8) / 2


def tick_each(axis: Axis, values: Floats) -> None:
    axis.set_ticks(values, [number(float(text), 17) for text in shortest_distinct(values.tolist())])
    axis.set_minor_locator(NullLocator())


def label_levels(axis: Axis, levels: Sequence[str], first: float, inches: float) -> None:
    """Label an option's values along an x axis: slanted or thinned out where they would touch."""
    places = first + np.arange(len(levels))
    if upright(levels, inches):
        axis.set_ticks(places, [fit(level, inches) for level in levels], rotation=0)
    else:
        step = 1 if len(levels) * 0.24 <= inches else math.ceil(len(levels) * 0.35 / inches)
        labels = [fit(level, 0.8) for level in levels[::step]]
        axis.set_ticks(places[::step], labels, rotation=30, ha="right", rotation_mode="anchor")
