"""The final gap against one option at a time."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rpvm.arrays import Floats, Ints
from rpvm.errors import InputError, unknown
from rpvm.report.plots.canvas import (
    Canvas,
    NothingToDraw,
    gap_axis,
    label_levels,
    legend_keys,
    line_styles,
    style,
)
from rpvm.report.selection import MOST_LINES
from rpvm.stats.design import Design, Names, Sweep

if TYPE_CHECKING:
    from rpvm.study.results import Results

_MOST_COLUMNS = 5
Curve = tuple[Ints, Floats]  # the ranks of an option's values, and three quartiles at each


def sensitivity(results: Results, *, options: Names = None, problems: Names = None) -> Figure:
    """The median and the quartiles of the gap against each swept option, on one scale a problem.

    On a grid, the runs with one value of the option are pooled over the other options.
    """
    return draw_sensitivity(Design(results, problems), options)


def sweeps_by_option(design: Design) -> dict[str, list[Sweep]]:
    """For each option, the sweeps to draw: a grid gives way to its planes."""
    chosen: dict[str, list[Sweep]] = {}
    for sweep in design.sweeps:
        for option in sweep.options:
            coarser = chosen.get(option, [])
            kept = [
                s for s in coarser if s.base or sweep.base or not np.isin(sweep.rows, s.rows).all()
            ]
            chosen[option] = [*kept, sweep][:MOST_LINES]
    return chosen


@style()
def draw_sensitivity(design: Design, options: Names = None) -> Figure:
    sweeps = _chosen(sweeps_by_option(design), options)
    curves: dict[str, dict[str, dict[str, Curve]]] = {name: {} for name in design.instances}
    for option, group in sweeps.items():
        for sweep in group:
            label = sweep.label or ("one option changed" if sweep.base else "whole grid")
            for instance, rows in design.by_instance(design.line(sweep, option)).items():
                curve = _quartiles(design, rows, option)
                if len(curve[0]):
                    curves[instance].setdefault(option, {})[label] = curve
    curves = {instance: found for instance, found in curves.items() if found}
    if not curves:
        raise NothingToDraw("sensitivity needs finished runs with a swept option")
    labels = [label for found in curves.values() for lines in found.values() for label in lines]
    styles = line_styles(list(dict.fromkeys(labels)))
    legend = legend_keys(styles, markersize=4)
    panels = [(instance, option) for instance, found in curves.items() for option in found]
    columns = min({1: 3, 2: 4}.get(len(sweeps), len(sweeps)), _MOST_COLUMNS, len(panels))
    size = {4: (1.85, 1.5), 5: (1.5, 1.35)}.get(columns)
    shape = math.ceil(len(panels) / columns), columns
    canvas = Canvas(*shape, size, (0.8, 0.12, 0.4, 0.72), legend if len(legend) > 1 else None)
    first_rows = design.by_instance()
    for place, (instance, option) in enumerate(panels):
        axes = canvas.panel(*divmod(place, columns), instance)
        every = [gaps.ravel() for lines in curves[instance].values() for _, gaps in lines.values()]
        limits = gap_axis(axes, design, first_rows[instance][0], np.concatenate(every))
        used = _draw_lines(axes, curves[instance][option], styles, limits)
        levels = list(design.settings[option].cat.categories[used])
        label_levels(axes.xaxis, levels, 0, canvas.size[0])
        axes.set(xlabel=option, xlim=(-0.5, len(used) - 0.5))
    return canvas.figure


def _chosen(sweeps: dict[str, list[Sweep]], options: Names) -> dict[str, list[Sweep]]:
    names = [options] if isinstance(options, str) else list(sweeps if options is None else options)
    for name in names:
        if name not in sweeps:
            raise InputError(unknown("swept option", name, sweeps))
    return {name: sweeps[name] for name in names}


def _quartiles(design: Design, rows: Ints, option: str) -> Curve:
    reference = design.column("f_ref")[rows[0]]
    ranks, quartiles = [], []
    for alike in design.split(rows, [option]):
        pooled = design.values[alike] - reference
        pooled = pooled[np.isfinite(pooled)]
        if len(pooled):
            ranks.append(design.codes(option)[alike[0]])
            quartiles.append(np.quantile(pooled, [0.25, 0.5, 0.75]))
    return np.array(ranks, dtype=np.int64), np.array(quartiles).T


def _draw_lines(
    axes: Axes, lines: dict[str, Curve], styles: dict[str, Any], limits: tuple[float, float]
) -> Ints:
    """Draw at equal steps, as values may be zero or words. Returns the ranks that have a place."""
    used = np.unique(np.concatenate([ranks for ranks, _ in lines.values()]))
    for label, (ranks, quartiles) in lines.items():
        below, median, above = np.clip(quartiles, *limits)
        places, look = np.searchsorted(used, ranks), styles[label]
        axes.fill_between(places, below, above, color=look["color"], alpha=0.17, linewidth=0)
        axes.plot(places, median, linewidth=1.3, markersize=3.5 * (len(used) <= 25), **look)
    return used
