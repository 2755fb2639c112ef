"""Settings that form no grid, as a point each: the gap against an option, and against the cost."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rpvm.arrays import Floats, Ints
from rpvm.report.plots.axes import decade_ticks, label_levels, number_ticks, room_below, value_axis
from rpvm.report.plots.canvas import WHOLE, Canvas, Frame, Grid, NothingToDraw
from rpvm.report.plots.indices import draw_indices
from rpvm.report.plots.style import colour, style
from rpvm.report.plots.text_fit import fit
from rpvm.stats.design import Design
from rpvm.stats.option_effects import log_gaps_by_problem
from rpvm.stats.setting_groups import SettingGroup, crossing_of, is_ordered

_MOST_LEVELS, _MOST_GROUPS, _SMALLEST_GROUP = 6, 8, 6
_MOST_PANELS = 20
_GAP = "gap, geometric mean"


def draw_option_indices(indices: pd.DataFrame, frame: Frame = WHOLE) -> Figure:
    """`indices` are those of `rpvm.stats.option_indices`."""
    titles = indices["instance"]
    if indices["solver"].nunique() > 1:
        titles = indices["solver"] + ", " + titles
    table = indices.assign(panel=titles, variable=indices["option"])
    # Each solver's first panels come before any solver's later ones.
    places = table.groupby(["solver", "option"], sort=False).cumcount()
    kept = titles[places.sort_values(kind="stable").index].unique()[:_MOST_PANELS]
    return draw_indices(table[titles.isin(kept)], frame)


@style()
def draw_option_gaps(
    design: Design,
    group: SettingGroup,
    options: list[str] | None = None,
    only: str | None = None,
    frame: Frame = WHOLE,
) -> Figure:
    """A panel for each option, on all problems together and on each, or on `only` one of those."""
    crossing, options = crossing_of(design, group.rows), options or [*group.options]
    names, logs = log_gaps_by_problem(design, crossing)
    panels = [(name, option) for name in names if only in (None, name) for option in options]
    if not panels:
        raise NothingToDraw("sensitivity needs a repeat that all settings have run")
    rows, means = crossing.rows[:, 0], logs.mean(axis=2)
    levels = {option: _levels(design, option, rows) for option in options}
    columns = len(options) if len(options) <= 5 else 4
    grid = Grid(frame, [name for name, _ in panels], columns)
    grid.leave_below(room_below(filter(None, levels.values()), grid.size[0]))
    dot: dict[str, Any] = {
        "color": colour(0),
        "marker": "o",
        "linestyle": "none",
        "markeredgewidth": 0,
    }
    dot |= {"alpha": 0.6, "markersize": 3.5 if len(rows) <= 300 else 2}
    trend: dict[str, Any] = {"color": colour(1), "marker": "s", "linewidth": 1.4}
    keys: dict[str, Artist] = {
        "a setting": Line2D([], [], **dot),
        "mean of settings with like values": Line2D([], [], **trend),
    }
    canvas = Canvas(grid, keys)
    for place, axes in canvas.panels():
        name, option = panels[place]
        own = means[:, names.index(name)]
        if texts := levels[option]:
            x, groups, middles = _along_levels(axes, design.codes(option)[rows])
            label_levels(axes.xaxis, texts, 0, canvas.size[0])
        else:
            x, groups, middles = _along_numbers(axes, design.numbers(option)[rows])
        axes.plot(x, 10**own, **dot)
        line = "-" if is_ordered(design, option, rows) else "none"
        heights = 10 ** (np.bincount(groups, own) / np.bincount(groups))
        axes.plot(middles, heights, linestyle=line, **trend)
        value_axis(axes, 10**own, 0)
        axes.set_xlabel(fit(option, canvas.size[0]))
        axes.set_ylabel(_GAP if canvas.is_first_column(place) else "")
    return canvas.figure


def _levels(design: Design, option: str, rows: Ints) -> list[str]:
    """The values to name along the axis. There are none if they are many numbers."""
    codes = np.unique(design.codes(option)[rows])
    if len(codes) > _MOST_LEVELS and is_ordered(design, option, rows):
        return []
    return list(design.settings[option].cat.categories[codes])


def _along_levels(axes: Axes, codes: Ints) -> tuple[Floats, Ints, Floats]:
    """The places of the points, the group of each, and the places of the groups."""
    levels, groups = np.unique(codes, return_inverse=True)
    axes.set_xlim(-0.5, len(levels) - 0.5)
    sideways = np.random.default_rng(0).uniform(-0.2, 0.2, len(codes))  # Else they hide each other.
    return groups + sideways, groups, np.arange(len(levels), dtype=float)


def _along_numbers(axes: Axes, x: Floats) -> tuple[Floats, Ints, Floats]:
    _number_axis(axes, x)
    count = min(max(len(x) // _SMALLEST_GROUP, 2), _MOST_GROUPS)
    groups = np.unique(np.searchsorted(np.sort(x), x) * count // len(x), return_inverse=True)[1]
    middles = pd.Series(x).groupby(groups).median()
    return x, groups.astype(np.int64), np.asarray(middles, dtype=np.float64)


def _number_axis(axes: Axes, x: Floats) -> None:
    """On a log scale, if that spreads the values more evenly."""
    low, middle, high = np.quantile(x, [0, 0.5, 1])
    if 0 < 5 * low <= high and middle < (low**0.5 * high**0.5 + (low + high) / 2) / 2:
        pad = (high / low) ** 0.05
        axes.set(xscale="log", xlim=(low / pad, high * pad))
        decade_ticks(axes.xaxis, low / pad, high * pad, most=4)
    else:
        number_ticks(axes.xaxis, x, logarithmic=False)


@style()
def draw_costs(rankings: dict[str, pd.DataFrame], frame: Frame = WHOLE) -> Figure:
    """`rankings` are those of `rpvm.stats.best_settings`, by solver."""
    titles = [name for name, ranking in rankings.items() if ranking["nfev_mean"].nunique() > 1]
    if not titles:
        raise NothingToDraw("all settings cost the same")
    looks: dict[str, dict[str, Any]] = {
        "smallest gap": {"color": colour(1), "marker": "*", "markersize": 12, "zorder": 4},
        "may be the best too": {"color": colour(0), "marker": "o", "markersize": 5, "zorder": 3},
        "shown to be worse": {"color": "0.62", "marker": "x", "markersize": 4},
    }
    keys: dict[str, Artist] = {k: Line2D([], [], linestyle="none", **v) for k, v in looks.items()}
    used = {kind for title in titles for kind in _kinds(rankings[title])}
    keys = {label: key for kind, (label, key) in enumerate(keys.items()) if kind in used}
    canvas = Canvas(Grid(frame, titles, 2, (7.0, 2.4) if len(titles) == 1 else None), keys)
    for place, axes in canvas.panels():
        ranking = rankings[titles[place]]
        costs, gaps = ranking[["nfev_mean", "gap"]].to_numpy(dtype=float).T
        kinds = _kinds(ranking)
        _number_axis(axes, costs)
        for kind, look in enumerate(looks.values()):
            axes.plot(costs[kinds == kind], gaps[kinds == kind], linestyle="none", **look)
        value_axis(axes, gaps, 0)
        axes.set(xlabel="evaluations in a run, on average", ylabel=_GAP)
    return canvas.figure


def _kinds(ranking: pd.DataFrame) -> Ints:
    """For each setting, the place of its look."""
    return np.asarray(np.r_[0, np.where(ranking["may_be_best"].iloc[1:], 1, 2)])
