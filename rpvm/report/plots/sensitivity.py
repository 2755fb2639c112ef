"""The final gap against one option at a time."""

import math
from typing import Any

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
    panel_size,
    room_below,
    style,
)
from rpvm.report.plots.text_fit import fit
from rpvm.report.selection import MOST_LINES
from rpvm.stats.design import Design, Names, Sweep
from rpvm.storage.results import Results

# By label: the ranks of an option's values, and three quartiles of the gap at each.
Lines = dict[str, tuple[Ints, Floats]]


def sensitivity(
    results: Results,
    *,
    options: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
) -> Figure:
    """The median and the quartiles of the gap against each swept option, on one scale a problem.

    On a grid, the other options are held at the grid's best setting for that problem.
    """
    return draw_sensitivity(Design(results, problems, tolerance), options)


def _sweeps_by_option(design: Design) -> dict[str, list[Sweep]]:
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
    sweeps = _chosen(_sweeps_by_option(design), options)
    curves = _curves(design, sweeps)
    if not curves:
        raise NothingToDraw("sensitivity needs finished runs with a swept option")
    labels = [label for found in curves.values() for lines in found.values() for label in lines]
    styles = line_styles(list(dict.fromkeys(labels)))
    legend = legend_keys(styles, markersize=4)
    panels = [(instance, option) for instance, found in curves.items() for option in found]
    columns = min({1: 3, 2: 4, 4: 4, 5: 5, 7: 4, 8: 4}.get(len(sweeps), 3), len(panels))
    levels = {
        (instance, option): list(design.settings[option].cat.categories[_ranks(lines)])
        for instance, found in curves.items()
        for option, lines in found.items()
    }
    margins = 0.8, 0.15, 0.4, room_below(levels.values(), panel_size(columns)[0])
    rows = math.ceil(len(panels) / columns)
    canvas = Canvas(rows, columns, None, margins, legend if len(legend) > 1 else None)
    rows_of = design.by_instance()
    for place, panel in enumerate(panels):
        instance, option = panel
        axes = canvas.panel(*divmod(place, columns), instance)
        every = [gaps.ravel() for lines in curves[instance].values() for _, gaps in lines.values()]
        limits = gap_axis(axes, design, rows_of[instance][0], np.concatenate(every))
        _draw_lines(axes, curves[instance][option], styles, limits)
        label_levels(axes.xaxis, levels[panel], 0, canvas.size[0])
        axes.set(xlabel=fit(option, canvas.size[0]), xlim=(-0.5, len(levels[panel]) - 0.5))
    return canvas.figure


def _chosen(sweeps: dict[str, list[Sweep]], options: Names) -> dict[str, list[Sweep]]:
    names = [options] if isinstance(options, str) else list(sweeps if options is None else options)
    for name in names:
        if name not in sweeps:
            raise InputError(unknown("swept option", name, sweeps))
    return {name: sweeps[name] for name in names}


def _curves(design: Design, sweeps: dict[str, list[Sweep]]) -> dict[str, dict[str, Lines]]:
    """By problem and option, where runs have ended well."""
    quartiles = design.cells[["fun_q25", "fun_median", "fun_q75"]].to_numpy(dtype=float)
    gaps, ranked = quartiles.T - design.column("f_ref"), design.ranked().index.to_numpy()
    curves: dict[str, dict[str, Lines]] = {name: {} for name in design.instances}
    for option, group in sweeps.items():
        ranks = design.codes(option)
        for sweep in group:
            label = sweep.label or f"from the {'base' if sweep.base else 'best'} setting"
            best_first = ranked[np.isin(ranked, design.line(sweep, option))]
            for instance, rows in design.by_instance(best_first).items():
                lines = design.split(rows, [name for name in sweep.options if name != option])
                line = next(line for line in lines if line[0] == rows[0])
                line = line[np.argsort(ranks[line])]
                curves[instance].setdefault(option, {})[label] = ranks[line], gaps[:, line]
    return {instance: found for instance, found in curves.items() if found}


def _ranks(lines: Lines) -> Ints:
    return np.unique(np.concatenate([ranks for ranks, _ in lines.values()]))


def _draw_lines(
    axes: Axes, lines: Lines, styles: dict[str, Any], limits: tuple[float, float]
) -> None:
    """Draw at equal steps, as values may be zero or words."""
    used = _ranks(lines)
    for label, (ranks, quartiles) in lines.items():
        below, median, above = np.clip(quartiles, *limits)
        places, look = np.searchsorted(used, ranks), styles[label]
        axes.fill_between(places, below, above, color=look["color"], alpha=0.17, linewidth=0)
        axes.plot(places, median, linewidth=1.3, markersize=3.5 * (len(used) <= 25), **look)
