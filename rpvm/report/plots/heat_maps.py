"""Heat maps of one problem over two swept options."""

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rpvm.arrays import Floats, Ints
from rpvm.errors import InputError, unknown
from rpvm.formatting import count, listed, number, percent
from rpvm.report.plots.axes import (
    decade_ticks,
    label_levels,
    reference_name,
    room_below,
    share_ticks,
)
from rpvm.report.plots.canvas import WHOLE, Canvas, Frame, Grid, NothingToDraw, Size
from rpvm.report.plots.style import (
    ink_on,
    shades,
    small,
    style,
)
from rpvm.report.plots.text_fit import fit, width
from rpvm.stats.design import Design
from rpvm.stats.sweeps import Sweep
from rpvm.storage.results import Results

_MOST_PLANES = 6
_ZERO, _EMPTY, _BUDGET = "#fffbe0", "#d9d9d9", "#E66100"
_BUDGET_DASHES = ((0, (1, 1)), (0, (4, 1.5)), "-")
_CELL, _LEAST_CELL = (0.46, 0.28), 0.33  # the inches that a number needs
_WIDEST = 8.5
_MOST_NUMBERS = 8, 14
_MOST_SHAPES = 1000  # cells that a PDF holds one by one


def heat_maps(
    results: Results,
    problem: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    tolerance: float | None = None,
    width: float | None = None,
    ax: Axes | None = None,
    panel: int | str | None = None,
) -> Figure:
    """Draw heat maps of one problem's results over a grid of the options `x` and `y`.

    The maps show the gap of the mean final value E, the variance V, and the success rate. By
    default, the axes are n_sto and k_max, or else the two options with the most values. Each
    combination of the grid's other options gets its own maps, for up to six combinations.

    Stepped lines separate the cells within a budget of evaluations from the other cells. All maps
    of one quantity share a colour scale, on which zero has a colour of its own.
    """
    design = Design(results, problem, tolerance)
    if len(design.instances) > 1:
        raise InputError(f"heat maps show one problem. Name one of {listed(design.instances, 8)}")
    swept = {name for grid in design.layout.grids for name in grid.options}
    for name in (x, y):
        if name is not None and name not in swept:
            raise InputError(unknown("grid option", name, swept))
    if x is not None and x == y:
        raise InputError(f"x and y are both {x!r}")
    return draw_heat_maps(design, x, y, Frame(width, ax, panel))


@style()
def draw_heat_maps(
    design: Design,
    x: str | None = None,
    y: str | None = None,
    frame: Frame = WHOLE,
    constant_too: bool = True,
) -> Figure:
    gaps = design.column("gap_mean")
    planes = [p for p in design.layout.planes(x, y) if np.isfinite(gaps[p.rows]).any()]
    heading = design.instances[0]
    if len(planes) > _MOST_PLANES:
        heading += f": the first {_MOST_PLANES} of {len(planes):,} planes"
        planes = planes[:_MOST_PLANES]
    if not planes:
        raise NothingToDraw("heat maps need finished runs on a grid of two options")
    rows = np.concatenate([plane.rows for plane in planes])
    titles = {
        "gap_mean": f"E above {reference_name(design, rows[0])}",
        "fun_var": "V",
        "success_rate": "agreement"
        if np.isnan(design.column("f_star")[rows[0]])
        else "success rate",
    }
    if np.isnan(design.column("fun_var")[rows]).all():
        del titles["fun_var"]
    if not design.column("successes")[rows].any():
        del titles["success_rate"]
    if not constant_too:
        titles = {name: title for name, title in titles.items() if _varies(design, name, rows)}
    if not titles:
        raise NothingToDraw("all settings do alike")
    maps = [_Map(design, plane) for plane in planes]
    budgets = _budgets([each.spent for each in maps])
    legend: dict[str, Artist] = {
        f"{count(budget)} evaluations": Line2D([], [], color=_BUDGET, linestyle=dash)
        for budget, dash in budgets.items()
    }
    if any(np.isnan(design.column(name)[rows]).any() for name in titles):
        legend["too few runs"] = Patch(color=_EMPTY)
    panels = [(name, each) for name in titles for each in maps]
    named = [", ".join(filter(None, [titles[name], each.label])) for name, each in panels]
    grid, numbered = _grid(frame, maps, named)
    canvas, least = Canvas(grid, legend, heading), design.target_gap[rows[0]]
    scales = {name: _colours(name, design.column(name)[rows], least) for name in titles}
    for place, axes in canvas.panels():
        name, each = panels[place]
        each.draw(axes, name, scales[name], canvas.size, numbered)
        each.draw_budgets(axes, budgets)
        if not numbered:
            _colour_bar(canvas.beside(axes), scales[name])
    return canvas.figure


def _varies(design: Design, name: str, rows: Ints) -> bool:
    """Differences within the target do not count, and one run cannot agree with itself."""
    values, target = design.column(name)[rows], design.target_gap[rows[0]]
    if name == "success_rate":
        unknown = np.isnan(design.column("f_star")[rows[0]])
        if unknown and design.column("runs")[rows].max() == 1:
            return False
    least = {"gap_mean": target, "fun_var": target**2}.get(name, 0.0)
    return bool(np.isnan(values).any() or np.ptp(np.fmax(values, least)) > least)


def _grid(frame: Frame, maps: list["_Map"], titles: list[str]) -> tuple[Grid, bool]:
    """Also says whether the cells have room for their numbers. If not, the maps need a key."""
    shape = np.max([each.shape for each in maps], axis=0)
    across, up = np.minimum(shape, _MOST_NUMBERS)
    indent = 0.32 + min(max(width(level) for each in maps for level in each.y_levels), 0.8)
    room = frame.room((indent, 0.12, 0, 0))
    numbered = bool((shape <= _MOST_NUMBERS).all() and room >= _LEAST_CELL * across)
    size = (max(across * _CELL[0], 2.0), max(up * _CELL[1], 1.4)) if numbered else (2.6, 2.2)
    margins = indent, 0.12 if numbered else 0.68, 0.42, 0.45
    columns = {1: 3, 4: 2, 6: 3}.get(len(maps), len(maps))
    columns = min(columns, max(int(_WIDEST / (indent + size[0] + margins[1])), 1))
    narrowest = max(0.9 * size[0] * numbered, 1.5)
    grid = Grid(frame, titles, columns, size, margins, narrowest, same_height=True)
    grid.leave_below(room_below((each.x_levels for each in maps), grid.size[0]))
    return grid, numbered and grid.size[1] >= 0.13 * up


class _Map:
    """One plane of cells, with y rising."""

    def __init__(self, design: Design, plane: Sweep) -> None:
        self._design, self._plane, self.label = design, plane, plane.label
        self._y, self.y_levels = self._axis(plane.options[0])
        self._x, self.x_levels = self._axis(plane.options[1])
        self.shape = len(self.x_levels), len(self.y_levels)
        # The decades of evaluations. Between words, a line of equal budget would mean nothing.
        self.spent = np.log10(np.maximum(self._matrix("nfev_mean"), 1))
        if not all(map(design.is_numeric, plane.options)):
            self.spent.fill(np.nan)

    def _axis(self, option: str) -> tuple[Ints, list[str]]:
        used, places = np.unique(self._design.codes(option)[self._plane.rows], return_inverse=True)
        return places, list(self._design.settings[option].cat.categories[used])

    def _matrix(self, name: str) -> Floats:
        matrix = np.full(self.shape[::-1], np.nan)
        matrix[self._y, self._x] = self._design.column(name)[self._plane.rows]
        return matrix

    def draw(
        self, axes: Axes, name: str, colours: ScalarMappable, size: Size, numbered: bool
    ) -> None:
        values = self._matrix(name)
        shown = values
        if isinstance(colours.norm, LogNorm):
            low, high = colours.get_clim()
            shown = np.where(values <= 0, low / 10, np.clip(values, low * 1.001, high))
        mesh: dict[str, Any] = {
            "cmap": colours.cmap,
            "norm": colours.norm,
            "linewidths": 0.5 * numbered,
        }
        mesh["rasterized"] = values.size > _MOST_SHAPES
        axes.pcolormesh(np.ma.masked_invalid(shown), edgecolors="white", **mesh)
        axes.spines[:].set_visible(False)
        axes.set(facecolor=_EMPTY, ylim=(0, self.shape[1]))
        axes.set_ylabel(fit(self._plane.options[0], size[1]))
        axes.set_xlabel(fit(self._plane.options[1], size[0]))
        axes.tick_params(length=0)
        axes.grid(False)
        label_levels(axes.xaxis, self.x_levels, 0.5, size[0])
        step = math.ceil(self.shape[1] * 0.17 / size[1])
        labels = [fit(level, 0.8) for level in self.y_levels[::step]]
        axes.set_yticks(np.arange(0, self.shape[1], step) + 0.5, labels, rotation=0)
        if numbered:
            _write_numbers(axes, values, colours.to_rgba(shown), name == "success_rate", size[0])

    def draw_budgets(self, axes: Axes, budgets: dict[float, Any]) -> None:
        """Along the edges between the cells within a budget and those beyond it."""
        for budget, dash in budgets.items():
            side = np.where(self.spent > math.log10(budget), 1, -1) * np.isfinite(self.spent)
            upright = np.argwhere(side[:, 1:] * side[:, :-1] < 0)
            level = np.argwhere(side[1:] * side[:-1] < 0)
            edges = [[(x + 1, y), (x + 1, y + 1)] for y, x in upright]
            edges += [[(x, y + 1), (x + 1, y + 1)] for y, x in level]
            axes.add_collection(LineCollection(edges, colors="white", linewidths=3.0))
            axes.add_collection(LineCollection(edges, colors=_BUDGET, linestyles=dash))
        axes.set(xlim=(0, self.shape[0]), ylim=(0, self.shape[1]))


def _write_numbers(axes: Axes, values: Floats, fills: Any, as_percent: bool, inches: float) -> None:
    size = small() * min(inches / values.shape[1] / (0.9 * _CELL[0]), 1)
    for row, column in np.argwhere(~np.isnan(values)):
        value, centre = values[row, column], (column + 0.5, row + 0.5)
        text = percent(value) if as_percent else number(value, 2 if 0.01 <= abs(value) < 1e4 else 1)
        ink = ink_on(fills[row, column])
        axes.text(*centre, text, color=ink, size=size, ha="center", va="center_baseline")


def _parted(spent: Floats, decade: float) -> bool:
    return bool((spent < decade).any() and (spent > decade).any())


def _budgets(maps: list[Floats]) -> dict[float, Any]:
    """The three largest powers of ten that part some map, with the dashes of their lines."""
    decades = [d for d in range(1, 16) if any(_parted(spent, d) for spent in maps)]
    decades = decades[-len(_BUDGET_DASHES) :]
    return {10.0**decade: dash for decade, dash in zip(decades, _BUDGET_DASHES, strict=False)}


def _colours(name: str, values: Floats, least_gap: float) -> ScalarMappable:
    """Light is good in every map. Zero has no logarithm, and gets a colour of its own."""
    darkening = ListedColormap(shades(64))
    if name == "success_rate":
        return ScalarMappable(Normalize(0, 1), darkening.reversed())
    positive = values[(values > 0) & np.isfinite(values)]
    least = math.log10(least_gap) * (2 if name == "fun_var" else 1)
    logs = np.minimum(np.maximum(np.log10(positive), least), 290) if len(positive) else np.zeros(1)
    top = math.ceil(logs.max())
    bottom = min(math.floor(logs.min()), top - 1)
    scale = LogNorm(10.0**bottom, 10.0**top)
    return ScalarMappable(scale, darkening.with_extremes(under=_ZERO))


def _colour_bar(axes: Axes, colours: ScalarMappable) -> None:
    logarithmic = isinstance(colours.norm, LogNorm)
    bar = axes.figure.colorbar(colours, cax=axes, extend="min" if logarithmic else "neither")
    bar.outline.set(linewidth=0.4)
    axes.tick_params(length=2, pad=2)
    if logarithmic:
        decade_ticks(axes.yaxis, *colours.get_clim(), most=5)
    else:
        share_ticks(axes.yaxis, 2)
