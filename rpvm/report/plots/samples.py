"""A sample's figures: its outputs' distributions, outputs against variables, and failed points."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.scale import FuncScale

from rpvm.arrays import Floats
from rpvm.formatting import number
from rpvm.report.plots.axes import decade_ticks, label_levels, round_ticks, spans_decades, tick_each
from rpvm.report.plots.canvas import WHOLE, Canvas, Grid, NothingToDraw, columns_for
from rpvm.report.plots.style import legend_keys, style
from rpvm.report.plots.text_fit import fit
from rpvm.report.samples.analysis import Input, Sampled, trend
from rpvm.sampling.designs import DRAWN, ONE_AT_A_TIME

LIMIT: dict[str, Any] = {"color": "0.1", "linewidth": 1.1, "linestyle": (0, (4, 2))}
MOST_INPUTS = 3
MOST_DOTS, _MOST_FAILED_INPUTS = 1500, 3
_DOTS: dict[str, Any] = {"color": "0.55", "marker": ".", "markersize": 3.5, "ls": "", "mew": 0}
_FAILED: dict[str, Any] = {
    "color": "C1",
    "marker": "x",
    "markersize": 3.5,
    "ls": "",
    "mew": 0.8,
}
_MISSED: dict[str, Any] = {"color": "C1", "alpha": 0.15, "linewidth": 0}
_MEAN: dict[str, Any] = {"color": "C0", "linewidth": 1.8}


def scale(axis: Axis, values: Floats, logarithmic: bool, most: int = 4) -> None:
    """Fit an axis to values, with ticks that have the digits to differ."""
    low, high = (float(np.clip(pick(values), -1e290, 1e290)) for pick in (np.nanmin, np.nanmax))
    name, shift = "y" if axis is axis.axes.yaxis else "x", _log_shift(values)
    if logarithmic and low >= 0 and 0 < 3 * (low + shift) < high:
        pad = ((high + shift) / (low + shift)) ** 0.05
        ends = (low + shift) / pad - shift, (high + shift) * pad - shift
        shifted = FuncScale(
            axis, (partial(_along_log, shift=shift), partial(_from_log, shift=shift))
        )
        axis.axes.set(**{f"{name}scale": shifted if shift else "log", f"{name}lim": ends})
        labels = decade_ticks(axis, shift or ends[0], ends[1], most + (not shift))
        if shift:
            axis.set_ticks([0, *axis.get_ticklocs()], ["0", *labels])
        return
    pad = 0.05 * (high - low) if high - low > 1e-12 * abs(high) else 0.1 * abs(high) or 1.0
    axis.axes.set(**{f"{name}lim": (low - pad, high + pad)})
    round_ticks(axis, low - pad, high + pad, most)


def _log_shift(values: Floats) -> float:
    """If some values are 0, the size below which a log scale turns linear. Otherwise 0."""
    if np.nanmin(values) != 0 or not (positive := values[values > 0]).size:
        return 0.0
    return float(10 ** np.floor(np.log10(np.quantile(positive, 0.02))))


def _along_log(values: Floats, shift: float) -> Floats:
    return np.arcsinh(values / shift) if shift else np.log(values)


def _from_log(places: Floats, shift: float) -> Floats:
    return shift * np.sinh(places) if shift else np.exp(places)


def input_axis(axes: Axes, one: Input, inches: float, upright: bool = False) -> None:
    axis = axes.yaxis if upright else axes.xaxis
    axis.set_label_text(fit(one.name, inches))
    if one.texts and upright:
        step = 1 + int(len(one.texts) * 0.17 / inches)
        axis.set_ticks(range(0, len(one.texts), step), [fit(t, 0.55) for t in one.texts[::step]])
        axes.set_ylim(-0.5, len(one.texts) - 0.5)
    elif one.texts:
        label_levels(axis, one.texts, 0, inches)
        axes.set_xlim(-0.5, len(one.texts) - 0.5)
    else:
        scale(axis, one.values, one.log or _is_geometric(one.values))
        levels = np.unique(one.values[:MOST_DOTS])
        if len(levels) <= 4 and np.isin(one.values, levels).all():
            tick_each(axis, levels)


def _is_geometric(values: Floats) -> bool:
    """Listed values often are, such as those of resistors."""
    levels = np.unique(values[:MOST_DOTS])
    return (
        len(levels) < 50
        and len(levels) > 3
        and levels[0] > 0
        and np.median(levels) < 0.25 * levels[-1]
    )


def name_below(axes: Axes, inches_high: float) -> None:
    """Room for slanted labels would otherwise bring the name closer to the next panel."""
    if not any(label.get_rotation() for label in axes.get_xticklabels()):
        axes.xaxis.set_label_coords(0.5, -0.25 / inches_high)


def is_long_tailed(values: Floats) -> bool:
    others = values[np.isfinite(values) & (values != 0)]
    return spans_decades(others) and np.median(others) < 0.1 * others.max()


def near_limits(values: Floats, limits: list[float]) -> list[float]:
    """One that lies far off would leave no room for the values."""
    low, high = np.nanmin(values), np.nanmax(values)
    if is_long_tailed(values):
        ratio = high / (low or _log_shift(values))
        return [one for one in limits if low / ratio <= one <= high * ratio]
    return [one for one in limits if low - 2 * (high - low) <= one <= high + 2 * (high - low)]


def varying(group: Sampled) -> list[str]:
    each = group.outputs.items()
    return [name for name, y in each if np.isfinite(y).any() and np.nanmax(y) > np.nanmin(y)]


@style()
def draw_distributions(group: Sampled) -> Figure:
    if not (names := varying(group)) or group.info.design == ONE_AT_A_TIME:
        raise NothingToDraw("no output varies")
    limits = {name: near_limits(group.outputs[name], group.limits_on(name)) for name in names}
    far = {
        name: [one for one in group.limits_on(name) if one not in limits[name]] for name in names
    }
    titles = [
        name + "".join(f" (limit {number(one, 4)}, off the scale)" for one in far[name][:1])
        for name in names
    ]
    legend: dict[str, Artist] = {}
    if any(limits.values()):
        legend = {**legend_keys({"limit": LIMIT}), "not allowed": Patch(**_MISSED)}
    size = (4.2, 2.0) if len(names) == 1 else (3.2, 1.5) if len(names) in (2, 4) else None
    grid = Grid(WHOLE, titles, columns_for(len(names)), size, (0.6, 0.25, 0.42, 0.3))
    canvas = Canvas(grid, legend)
    for place, axes in canvas.panels():
        values = group.outputs[names[place]]
        _histogram(axes, values[np.isfinite(values)], limits[names[place]], canvas.size[0])
        for limit in limits[names[place]]:
            axes.axvline(limit, **LIMIT)
        _shade_misses(axes, group.allowed(names[place]))
    return canvas.figure


def _shade_misses(axes: Axes, allowed: tuple[float, float]) -> None:
    left, right = axes.get_xlim()
    for start, end in ((left, min(allowed[0], right)), (max(allowed[1], left), right)):
        if start < end:
            axes.axvspan(start, end, **_MISSED, zorder=0)


def _histogram(axes: Axes, values: Floats, limits: list[float], inches: float) -> None:
    values, logarithmic = np.clip(values, -1e290, 1e290), is_long_tailed(values)
    along = _along_log(values, shift := _log_shift(values)) if logarithmic else values
    bins, low, high = int(np.clip(2 * len(values) ** 0.4, 8, 60)), along.min(), along.max()
    edges = np.linspace(low, high, bins + 1)
    if not logarithmic and high - low <= 2 * bins and (values % 1 == 0).all():
        edges = np.arange(low - 0.5, high + 1)
    shares = np.histogram(along, edges)[0] / len(values)
    edges = _from_log(edges, shift) if logarithmic else edges
    axes.stairs(shares, edges, fill=True, color="C0", linewidth=0)
    scale(
        axes.xaxis,
        np.r_[values if logarithmic else edges, limits],
        logarithmic,
        4 if inches > 2 else 3,
    )
    axes.set_ylim(0, 1.05 * shares.max())
    _share_ticks(axes, 1.05 * shares.max())


def _share_ticks(axes: Axes, top: float) -> None:
    ticks = round_ticks(axes.yaxis, 0, min(top, 1), 3)
    axes.set_yticklabels([f"{100 * tick:.3g}%" for tick in ticks])


@style()
def draw_effects(group: Sampled, names: list[str], most: int = MOST_INPUTS) -> Figure:
    """A row for each output, against the variables that matter most to it."""
    chosen = {name: group.mattering(name)[:most] for name in names}
    across = max(map(len, chosen.values()), default=0)
    if not across:
        raise NothingToDraw("no variable varies")
    # A row with fewer variables ends in empty places.
    pairs = [(name, place) for name in names for place in [*chosen[name], *[-1] * across][:across]]
    if len(names) == 1 or across == 1:
        across = columns_for(len(pairs))
    lines = group.info.design == ONE_AT_A_TIME or len(group.inputs) == 1
    lines &= group.info.repeats == 1 and group.info.design not in DRAWN
    looks = {} if lines else {"points": _DOTS} | ({"mean": _MEAN} if _is_spread(group) else {})
    looks |= (
        {"limit": LIMIT}
        if any(near_limits(group.outputs[n], group.limits_on(n)) for n in names)
        else {}
    )
    slanted = any(group.inputs[place].texts for _, place in pairs if place >= 0)
    size = (4.2, 2.2) if len(pairs) == 1 else (3.2, 1.6) if across == 2 else (2.4, 1.4)
    grid = Grid(WHOLE, [""] * len(pairs), across, size, (0.85, 0.15, 0.12, 0.5 + 0.25 * slanted))
    canvas = Canvas(grid, legend_keys(looks))
    for slot, axes in canvas.panels():
        name, place = pairs[slot]
        if place < 0:
            axes.remove()
            continue
        _effect(axes, group, name, place, lines)
        input_axis(axes, group.inputs[place], canvas.size[0])
        name_below(axes, canvas.size[1])
        axes.set_ylabel(fit(name, canvas.size[1] + 0.3))
    return canvas.figure


def _is_spread(group: Sampled) -> bool:
    """Otherwise the points are the curve, and their means would cut its corners."""
    return len(group.inputs) > 1 or group.info.repeats > 1


def _effect(axes: Axes, group: Sampled, name: str, place: int, as_line: bool) -> None:
    one, line, values = group.inputs[place], group.line(place), group.outputs[name]
    x, y, logarithmic = one.values[line], values[line], is_long_tailed(values)
    if as_line:
        order = x.argsort()
        marker = "o" if len(x) <= 50 else ""
        axes.plot(x[order], y[order], **_MEAN, marker=marker, ls="" if one.texts else "-")
    else:
        some = _some(len(x))
        axes.plot(_spread(one, x[some]), y[some], **_DOTS, rasterized=True)
    if not as_line and _is_spread(group):
        along = _along_log(y, shift := _log_shift(y)) if logarithmic else y
        levels, means = trend(x, along, group.info.repeats)
        look: dict[str, Any] = (
            {"marker": "_", "markersize": 18, "mew": 2, "ls": ""} if one.texts else {}
        )
        axes.plot(levels, _from_log(means, shift) if logarithmic else means, **_MEAN | look)
    for limit in (limits := near_limits(values, group.limits_on(name))):
        axes.axhline(limit, **LIMIT)
    scale(axes.yaxis, np.r_[values if as_line else y[_some(len(x))], limits], logarithmic)


def _some(count: int) -> Any:
    return (
        np.random.default_rng(0).permutation(count)[:MOST_DOTS]
        if count > MOST_DOTS
        else slice(None)
    )


def _spread(one: Input, values: Floats, seed: int = 0) -> Floats:
    """The dots of a text stand side by side."""
    return values + np.random.default_rng(seed).uniform(-0.25, 0.25, len(values)) * bool(one.texts)


@style()
def draw_failures(group: Sampled) -> Figure:
    """The points over the two most telling variables, and the rate of failure along several."""
    if not group.regions:
        raise NothingToDraw("no point has failed, or all have")
    pair = [region.variable for region in group.regions[:2]]
    places = [one.variable for one in group.regions if one.shown][:_MOST_FAILED_INPUTS] or pair[:1]
    with_map = len(pair) > 1
    rates = [
        trend(group.inputs[i].values, group.failed.astype(float), group.info.repeats)
        for i in places
    ]
    top = max(1.1 * max(shares.max() for _, shares in rates), 1e-4)
    titles = ["Where the points lie"] * with_map + ["The share that fails"] * len(places)
    slanted = any(group.inputs[place].texts for place in places)
    size = {1: (4.2, 2.2), 3: (2.4, 1.9)}.get(len(titles), (3.2, 1.9))
    grid = Grid(
        WHOLE, titles, columns_for(len(titles)), size, (0.85, 0.15, 0.35, 0.5 + 0.25 * slanted)
    )
    canvas = Canvas(
        grid, legend_keys({"gave values": _DOTS, "failed": _FAILED} if with_map else {})
    )
    for slot, axes in canvas.panels():
        one = group.inputs[places[max(slot - with_map, 0)]]
        if with_map and not slot:
            _failure_map(axes, group, *pair)
            input_axis(axes, group.inputs[pair[1]], canvas.size[1], upright=True)
        else:
            look = "" if one.texts else "-"
            axes.plot(*rates[slot - with_map], color="C1", marker="o", ls=look)
            axes.set_ylim(-0.04 * top, top)
            _share_ticks(axes, top)
        input_axis(axes, one, canvas.size[0])
        name_below(axes, canvas.size[1])
    return canvas.figure


def _failure_map(axes: Axes, group: Sampled, across: int, up: int) -> None:
    fine = [group.inputs[place].values[~group.failed] for place in (across, up)]
    lost = [group.failed_at[place] for place in (across, up)]
    for (x, y), look in ((fine, _DOTS), (lost, _FAILED)):
        some = _some(len(x))
        spread = _spread(group.inputs[across], x[some]), _spread(group.inputs[up], y[some], 1)
        axes.plot(*spread, **look, rasterized=True)
