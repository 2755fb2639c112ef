"""Sobol indices, as bars."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rpvm.report.plots.axes import share_ticks
from rpvm.report.plots.canvas import WHOLE, Canvas, Frame, Grid, NothingToDraw, columns_for
from rpvm.report.plots.style import SMALL, colour, small, style
from rpvm.report.plots.text_fit import fit, width

_GREY, _INK = "0.62", "0.1"
_PALE = 0.6  # the share of white in the bar of a total index
_LONGEST_NAME = 1.4


@style()
def draw_indices(table: pd.DataFrame, frame: Frame = WHOLE) -> Figure:
    """A row of `table` has panel, variable, first, total, total_low, total_high and influential.

    The indices are NaN where none are claimed. Both panels and variables keep their order.
    """
    if table["total"].isna().all():
        raise NothingToDraw("no indices are claimed")
    panels = {str(title): rows for title, rows in table.groupby("panel", sort=False, observed=True)}
    most = max(map(len, panels.values()))
    indent = SMALL * max(width(str(name)) for name in table["variable"].unique())
    indent = min(indent, _LONGEST_NAME, frame.room((0.2, 0.25, 0, 0)) / 2)
    columns = columns_for(len(panels))
    across = {1: 4.0, 2: 2.9, 3: 2.0}.get(columns, 1.5)
    size = across, max((0.24 if most <= 10 else 0.16) * most, 0.5)
    grid = Grid(frame, [*panels], columns, size, (indent + 0.2, 0.25, 0.42, 0.45), same_height=True)
    canvas = Canvas(grid, _legend(table))
    for place, axes in canvas.panels():
        rows = panels[grid.titles[place]]
        _draw_bars(axes, rows)
        names = [fit(str(name), indent / SMALL + 0.01) for name in rows["variable"]]
        axes.set_yticks(range(len(rows)), names)
        share_ticks(axes.xaxis, 4 if canvas.size[0] >= 2 else 2)
        axes.set(xlim=(0, 1), ylim=(most - 0.5, -0.5), xlabel="share of variance")
        axes.tick_params(axis="y", length=0)
    return canvas.figure


def _pale(fill: str) -> tuple[float, float, float]:
    red, green, blue = (_PALE + (1 - _PALE) * part for part in to_rgb(fill))
    return red, green, blue


def _legend(table: pd.DataFrame) -> dict[str, Artist]:
    keys: dict[str, Artist] = {
        "alone": Patch(color=colour(0)),
        "with interactions": Patch(color=_pale(colour(0))),
    }
    if (table["total_high"] - table["total_low"] > 1e-9).any():  # A full grid's are mere rounding.
        keys["95% interval"] = Line2D([], [], color=_INK, linewidth=1)
    doubtful = table["total"].notna() & ~table["influential"].eq(True)
    return keys | ({"effect not proven": Patch(color=_GREY)} if doubtful.any() else {})


def _draw_bars(axes: Axes, rows: pd.DataFrame) -> None:
    numbers = rows[["first", "total", "total_low", "total_high"]].to_numpy(dtype=float)
    first, total, low, high = np.clip(numbers, 0, 1).T
    if np.isnan(total).all():
        middle = 0.5, (len(rows) - 1) / 2
        axes.text(*middle, "none claimed", ha="center", va="center", size=small(), color="0.4")
        return
    places = np.arange(len(rows))
    fills = [colour(0) if shown else _GREY for shown in rows["influential"].eq(True)]
    axes.barh(places, np.nan_to_num(total), 0.72, color=[*map(_pale, fills)])
    axes.barh(places, np.nan_to_num(first), 0.72, color=fills)
    axes.hlines(places, low, high, color=_INK, linewidth=1)
    axes.grid(True, axis="x")
