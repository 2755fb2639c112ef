"""Heat maps of one problem over two swept options."""

import math
from typing import Any

import numpy as np
import seaborn as sns
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rpvm.arrays import Floats, Ints
from rpvm.errors import InputError, unknown
from rpvm.formatting import count, listed, number, percent
from rpvm.report.plots.canvas import (
    Canvas,
    NothingToDraw,
    decade_ticks,
    ink_on,
    label_levels,
    reference_name,
    room_below,
    rounding_gap,
    style,
)
from rpvm.report.plots.text_fit import FONT_SIZE, fit, width
from rpvm.stats.design import Design, Sweep
from rpvm.storage.results import Results

_MOST_PLANES = 6
_ZERO, _EMPTY, _BUDGET = "#fffbe0", "#d9d9d9", "#E69F00"
_BUDGET_DASHES = ((0, (1, 1)), (0, (4, 1.5)), "-")
_CELL = 0.44, 0.3  # the inches that a number needs
_NUMBER_SIZE = 7.5
_MOST_NUMBERS = 8, 14
_MOST_SHAPES = 1000  # cells that a PDF holds one by one


def heat_maps(
    results: Results,
    problem: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    tolerance: float | None = None,
) -> Figure:
    """The gap of E, V and the success rate of one problem over a grid of the options `x` and `y`.

    The axes default to n_sto and k_max, or else the options with the most values. Each value of
    the grid's other options gets a row, up to six. Lines join equal budgets. Each map has its own
    logarithmic scale, and zero has its own colour.
    """
    design = Design(results, problem, tolerance)
    if len(design.instances) > 1:
        raise InputError(f"heat maps show one problem. Name one of {listed(design.instances, 8)}")
    swept = {name for grid in design.grids for name in grid.options}
    for name in (x, y):
        if name is not None and name not in swept:
            raise InputError(unknown("grid option", name, swept))
    if x is not None and x == y:
        raise InputError(f"x and y are both {x!r}")
    return draw_heat_maps(design, x, y)


@style()
def draw_heat_maps(design: Design, x: str | None = None, y: str | None = None) -> Figure:
    gaps = design.column("gap_mean")
    planes = [p for p in design.planes(x, y) if np.isfinite(gaps[p.rows]).any()]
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
    maps = [_Map(design, plane) for plane in planes]
    budgets = _budgets([each.spent for each in maps])
    legend: dict[str, Artist] = {
        f"{count(budget)} evaluations": Line2D([], [], color=_BUDGET, linestyle=dash)
        for budget, dash in budgets.items()
    }
    if any(np.isnan(design.column(name)[rows]).any() for name in titles):
        legend["too few runs"] = Patch(color=_EMPTY)
    across, up = np.minimum(np.max([each.shape for each in maps], axis=0), _MOST_NUMBERS)
    size = max(across * _CELL[0], 2.0), max(up * _CELL[1], 1.4)
    indent = 0.35 + min(max(width(level) for each in maps for level in each.y_levels), 0.8)
    below = room_below((each.x_levels for each in maps), size[0])
    margins = indent, 0.68, 0.42 if any(width(p.label) > 1.4 for p in planes) else 0.3, below
    canvas = Canvas(len(planes), len(titles), size, margins, legend, heading)
    least = rounding_gap(design, rows[0])
    for column, (name, title) in enumerate(titles.items()):
        for row, (plane, each) in enumerate(zip(planes, maps, strict=True)):
            colours = _colours(name, design.column(name)[plane.rows], least)
            axes = canvas.panel(row, column, ", ".join(filter(None, [title, plane.label])))
            each.draw(axes, name, colours, size)
            each.draw_budgets(axes, budgets)
            _colour_bar(canvas.box(row, column, size[0] + 0.07, 0.09), colours)
    return canvas.figure


class _Map:
    """One plane of cells, with y rising."""

    def __init__(self, design: Design, plane: Sweep) -> None:
        self._design, self._plane = design, plane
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
        self, axes: Axes, name: str, colours: ScalarMappable, size: tuple[float, float]
    ) -> None:
        values = self._matrix(name)
        shown = values
        if isinstance(colours.norm, LogNorm):
            low, high = colours.get_clim()
            shown = np.where(values <= 0, low / 10, np.clip(values, low * 1.001, high))
        numbered = self.shape[0] <= _MOST_NUMBERS[0] and self.shape[1] <= _MOST_NUMBERS[1]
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
        label_levels(axes.xaxis, self.x_levels, 0.5, size[0])
        step = math.ceil(self.shape[1] * 0.17 / size[1])
        labels = [fit(level, 0.8) for level in self.y_levels[::step]]
        axes.set_yticks(np.arange(0, self.shape[1], step) + 0.5, labels, rotation=0)
        if numbered:
            _write_numbers(axes, values, colours.to_rgba(shown), name == "success_rate", size)

    def draw_budgets(self, axes: Axes, budgets: dict[float, Any]) -> None:
        # A mirrored rim lets the lines run on to the edge of the map.
        spent = np.pad(self.spent, 1, mode="reflect", reflect_type="odd")
        x, y = (np.arange(length + 2) - 0.5 for length in self.shape)
        for budget, dash in budgets.items():
            level = math.log10(budget)
            if _parted(self.spent, level):
                axes.contour(
                    x, y, spent, [level], colors=_BUDGET, linestyles=[dash], linewidths=1.2
                )
        axes.set(xlim=(0, self.shape[0]), ylim=(0, self.shape[1]))


def _write_numbers(
    axes: Axes, values: Floats, shades: Any, as_percent: bool, size: tuple[float, float]
) -> None:
    """Each number lies on a patch of its cell's colour, which hides the lines of equal budget."""
    cells_an_inch = np.array(values.shape[::-1]) / size
    patches = []
    for row, column in np.argwhere(~np.isnan(values)):
        value, centre = values[row, column], (column + 0.5, row + 0.5)
        text = percent(value) if as_percent else number(value, 2 if 0.01 <= abs(value) < 1e4 else 1)
        ink = ink_on(shades[row, column])
        axes.text(*centre, text, color=ink, size=_NUMBER_SIZE, ha="center", va="center")
        half = np.array([width(text) * _NUMBER_SIZE / FONT_SIZE / 2, 0.06]) * cells_an_inch
        patches.append(centre + np.minimum(half, 0.47) * [(-1, -1), (1, -1), (1, 1), (-1, 1)])
    fills = shades[~np.isnan(values)]
    axes.add_collection(PolyCollection(patches, facecolors=fills, linewidths=0, zorder=2.5))


def _parted(spent: Floats, decade: float) -> bool:
    return bool((spent < decade).any() and (spent > decade).any())


def _budgets(maps: list[Floats]) -> dict[float, Any]:
    """The three largest powers of ten that part some map, with the dashes of their lines."""
    decades = [d for d in range(1, 16) if any(_parted(spent, d) for spent in maps)]
    decades = decades[-len(_BUDGET_DASHES) :]
    return {10.0**decade: dash for decade, dash in zip(decades, _BUDGET_DASHES, strict=False)}


def _colours(name: str, values: Floats, least_gap: float) -> ScalarMappable:
    """Light is good in every map. Zero has no logarithm, and gets a colour of its own."""
    shades = ListedColormap(sns.color_palette("mako", as_cmap=True)(np.linspace(0.16, 1, 64)))
    if name == "success_rate":
        return ScalarMappable(Normalize(0, 1), shades)
    positive = values[(values > 0) & np.isfinite(values)]
    least = math.log10(least_gap) * (2 if name == "fun_var" else 1)
    logs = np.minimum(np.maximum(np.log10(positive), least), 290) if len(positive) else np.zeros(1)
    top = math.ceil(logs.max())
    bottom = min(math.floor(logs.min()), top - 1)
    scale = LogNorm(10.0**bottom, 10.0**top)
    return ScalarMappable(scale, shades.reversed().with_extremes(under=_ZERO))


def _colour_bar(axes: Axes, colours: ScalarMappable) -> None:
    logarithmic = isinstance(colours.norm, LogNorm)
    bar = axes.figure.colorbar(colours, cax=axes, extend="min" if logarithmic else "neither")
    bar.outline.set(linewidth=0.4)
    axes.yaxis.set_label_coords(0, 0)  # Spares the measuring of every tick label.
    axes.tick_params(length=2, pad=2, labelsize=7)
    if logarithmic:
        decade_ticks(axes.yaxis, *colours.get_clim(), most=5)
    else:
        axes.set_yticks([0, 0.5, 1], ["0%", "50%", "100%"])
