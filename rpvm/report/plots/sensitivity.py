"""The final gap against one option at a time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rpvm.arrays import Floats, Ints
from rpvm.errors import InputError, unknown
from rpvm.report.plots.axes import gap_axis, label_levels, room_below
from rpvm.report.plots.canvas import WHOLE, Canvas, Frame, Grid, NothingToDraw
from rpvm.report.plots.setting_groups import draw_option_gaps
from rpvm.report.plots.style import legend_keys, line_styles, style
from rpvm.report.plots.text_fit import fit
from rpvm.stats.design import Design, Names
from rpvm.stats.levels import UNSET
from rpvm.stats.selection import MOST_LINES
from rpvm.stats.setting_groups import setting_groups_of
from rpvm.stats.sweeps import Sweep
from rpvm.storage.results import Results

# By label: the ranks of an option's values, and three quartiles of the gap at each.
Lines = dict[str, tuple[Ints, Floats]]


class _Panel(NamedTuple):
    instance: str
    option: str
    held: list[str]
    lines: Lines


def sensitivity(
    results: Results,
    *,
    options: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
    width: float | None = None,
    ax: Axes | None = None,
    panel: int | str | None = None,
) -> Figure:
    """Draw the median and the quartiles of the gap against each swept option.

    All panels of one problem share a scale. On a grid, all lines of a panel hold the other options
    at the same values. These are the values that do best over all the lines, and the panel's title
    names them.

    If the study has no sweep, the figure shows the first solver that has
    `rpvm.stats.option_indices`, with a point for each of its settings.
    """
    design, frame = Design(results, problems, tolerance), Frame(width, ax, panel)
    if not design.layout.sweeps and (setting_groups := setting_groups_of(design)):
        names = [*_chosen({name: [] for name in setting_groups[0].options}, options)]
        return draw_option_gaps(design, setting_groups[0], names, frame=frame)
    return draw_sensitivity(design, options, frame)


def _sweeps_by_option(design: Design) -> dict[str, list[Sweep]]:
    """For each option, the sweeps to draw: a grid gives way to its planes."""
    chosen: dict[str, list[Sweep]] = {}
    for sweep in design.layout.sweeps:
        for option in sweep.options:
            coarser = chosen.get(option, [])
            kept = [
                s for s in coarser if s.base or sweep.base or not np.isin(sweep.rows, s.rows).all()
            ]
            chosen[option] = [*kept, sweep][:MOST_LINES]
    return chosen


@style()
def draw_sensitivity(design: Design, options: Names = None, frame: Frame = WHOLE) -> Figure:
    sweeps = _chosen(_sweeps_by_option(design), options)
    panels = _panels(design, sweeps)
    if not panels:
        raise NothingToDraw("sensitivity needs finished runs with a swept option")
    styles = line_styles(list(dict.fromkeys(label for one in panels for label in one.lines)))
    levels = [list(design.settings[p.option].cat.categories[_ranks(p.lines)]) for p in panels]
    titles = [", ".join([one.instance, *one.held]) for one in panels]
    grid = Grid(frame, titles, {2: 4, 4: 4, 5: 5, 7: 4, 8: 4}.get(len(sweeps), 3))
    grid.leave_below(room_below(levels, grid.size[0]))
    canvas = Canvas(grid, legend_keys(styles) if len(styles) > 1 else None)
    rows_of = design.by_instance()
    for place, axes in canvas.panels():
        instance, option, _, lines = panels[place]
        same = [line for one in panels if one.instance == instance for line in one.lines.values()]
        every = np.concatenate([gaps.ravel() for _, gaps in same])
        _draw_lines(axes, lines, styles, gap_axis(axes, design, rows_of[instance][0], every))
        label_levels(axes.xaxis, levels[place], 0, canvas.size[0])
        axes.set(xlabel=fit(option, canvas.size[0]), xlim=(-0.5, len(levels[place]) - 0.5))
    return canvas.figure


def _chosen(sweeps: dict[str, list[Sweep]], options: Names) -> dict[str, list[Sweep]]:
    names = [options] if isinstance(options, str) else list(sweeps if options is None else options)
    for name in names:
        if name not in sweeps:
            raise InputError(unknown("swept option", name, sweeps))
    return {name: sweeps[name] for name in names}


def _panels(design: Design, sweeps: dict[str, list[Sweep]]) -> list[_Panel]:
    """By problem and option, where runs have ended well."""
    quartiles = design.cells[["fun_q25", "fun_median", "fun_q75"]].to_numpy(dtype=float)
    gaps, order = quartiles.T - design.column("f_ref"), design.ranked().index.to_numpy()
    places = np.argsort(np.r_[order, design.cells.index.difference(order.tolist())])
    panels = []
    for option, group in sweeps.items():
        found: dict[str, dict[str, Ints]] = {}
        for sweep in group:
            label = sweep.label or ("from the base setting" if sweep.base else "on the grid")
            for instance, rows in design.by_instance(
                order[np.isin(order, design.layout.line(sweep, option))]
            ).items():
                found.setdefault(instance, {})[label] = rows
        ranks = design.codes(option)
        for instance, by_label in found.items():
            held, cut = _held_alike(design, by_label, option, places)
            rising = {label: rows[np.argsort(ranks[rows])] for label, rows in cut.items()}
            lines = {label: (ranks[rows], gaps[:, rows]) for label, rows in rising.items()}
            panels.append(_Panel(instance, option, held, lines))
    return sorted(panels, key=lambda one: design.instances.index(one.instance))


def _held_alike(
    design: Design, by_label: dict[str, Ints], option: str, places: Ints
) -> tuple[list[str], dict[str, Ints]]:
    """Hold the other options, one by one. A line that lacks the common value names its own."""
    held, lines = [], dict(by_label)
    for name in design.info.options:
        codes, texts = design.codes(name), design.settings[name].cat.categories
        free = {k: rows for k, rows in lines.items() if name != option and np.ptp(codes[rows])}
        if not free:
            continue
        # A value stands where its best cell does, but last if it brings idle cells.
        cells = pd.DataFrame({"place": places, "idle": design.idle, "code": codes})
        standings = {
            label: each["place"].min() + 2 * len(places) * each["idle"].mean()
            for label, rows in lines.items()
            if label in free or texts[codes[rows[0]]] != UNSET
            for each in [cells.iloc[rows].groupby("code")]
        }
        totals = pd.DataFrame(standings).fillna(4 * len(places)).sum(axis=1)
        common = totals.index[int(totals.argmin())]
        held.append(f"{name}={texts[common]}")
        for label, standing in standings.items():
            code = common if common in standing else standing.index[int(standing.argmin())]
            rows = lines.pop(label)
            lines[label + f", {name}={texts[code]}" * bool(code != common)] = rows[
                codes[rows] == code
            ]
    return held, lines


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
        axes.plot(places, median, markevery=None if len(used) <= 25 else [], **look)
