"""Where a figure's panels go: on a grid in a new figure of some width, or into a caller's axes.

Panels are placed in inches. Matplotlib's layout engines would measure every label for every file
saved, which takes longer than the drawing.
"""

import io
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from rpvm.errors import InputError
from rpvm.formatting import listed
from rpvm.report.plots.style import small, style, text_scale
from rpvm.report.plots.text_fit import fit, width

Size = tuple[float, float]
Margins = tuple[float, float, float, float]
"""Left, right, top and bottom."""
MARGINS = 0.75, 0.15, 0.42, 0.45
_SIZES = {1: (5.2, 3.1), 2: (3.7, 2.3), 3: (2.4, 1.6), 4: (1.85, 1.5), 5: (1.5, 1.35)}
_NARROWEST, _LOWEST, _WIDEST = 1.5, 1.35, 100
_STACKED = 0.62  # the most height for its width that a panel has above another
_LEGEND_ROW, _LEGEND_KEY = 0.2, 0.55


class NothingToDraw(InputError):
    """The study, or its finished part, holds nothing for this figure."""


class ShownFigure(Figure):
    """A notebook shows it at once, though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        with style():
            self.savefig(png := io.BytesIO(), format="png", dpi=110)
        return png.getvalue()


@dataclass(frozen=True)
class Frame:
    """What the caller asks for: a width in inches, or axes, and perhaps one panel only."""

    width: float | None = None
    ax: Axes | None = None
    panel: int | str | None = None

    def __post_init__(self) -> None:
        inches: Any = self.width
        if inches is not None and not (isinstance(inches, Real) and 1 <= float(inches) <= _WIDEST):
            raise InputError(f"width is in inches, from 1 to {_WIDEST}, and cannot be {inches!r}")
        if not isinstance(self.ax, Axes | None):
            kind = type(self.ax).__name__
            raise InputError(f"ax must be one Axes of matplotlib, not a {kind}. Choose with panel=")
        if self.ax is not None and inches is not None:
            raise InputError("give width or ax, not both: your axes have their own width")

    def room(self, margins: Margins) -> float:
        """The most that one panel can be wide."""
        if self.ax is not None:
            return _size_of(self.ax)[0]
        inches = self.width
        if (
            inches is None
            and mpl.rcParams["figure.figsize"] != mpl.rcParamsDefault["figure.figsize"]
        ):
            inches = mpl.rcParams["figure.figsize"][0]
        if inches is None:
            return math.inf
        if (room := inches / text_scale() - margins[0] - margins[1]) < 0.5:
            raise InputError(f"{inches:g} inches are too narrow for this figure at this font size")
        return room

    def places(self, titles: Sequence[str]) -> list[int]:
        """Of the panels to draw."""
        if self.panel is None:
            return list(range(len(titles) if self.ax is None else 1))
        if isinstance(self.panel, Integral) and 0 <= self.panel < len(titles):
            return [int(self.panel)]
        if isinstance(self.panel, str):
            starts = [i for i, title in enumerate(titles) if title.startswith(self.panel)]
            if found := [i for i in starts if titles[i] == self.panel] or starts:
                return found[:1]
        known = listed((f"{place} ({title})" for place, title in enumerate(titles)), 12)
        raise InputError(f"there is no panel {self.panel!r}. The panels are {known}")


WHOLE = Frame()


def columns_for(panels: int) -> int:
    return 2 if panels == 4 else min(panels, 3 if panels <= 9 else 4)


class Grid:
    """The sizes of equal panels. Without a width from the caller, `columns` and `size` hold.

    With one, panels that would be under `narrowest` go to further rows, and they keep their shape
    or, if `same_height`, their height.
    """

    def __init__(
        self,
        frame: Frame,
        titles: Sequence[str],
        columns: int,
        size: Size | None = None,
        margins: Margins = MARGINS,
        narrowest: float = _NARROWEST,
        same_height: bool = False,
    ) -> None:
        self.frame, self.titles, self.margins = frame, titles, margins
        self.places = frame.places(titles)
        self.columns = min(columns, len(self.places))
        self.size = size or _SIZES[min(self.columns, len(_SIZES))]
        sides = margins[0] + margins[1]
        if frame.ax is not None:
            self.size = _size_of(frame.ax)
        elif (across := frame.room(margins) + sides) < math.inf:
            fitting = min(max(int(across / (narrowest + sides)), 1), self.columns)
            self.columns = math.ceil(len(self.places) / math.ceil(len(self.places) / fitting))
            inches, (wide, high) = across / self.columns - sides, self.size
            shape = min(high / wide, _STACKED if self.columns < len(self.places) else math.inf)
            self.size = inches, high if same_height else max(shape * inches, _LOWEST)

    def leave_below(self, inches: float) -> None:
        self.margins = (*self.margins[:3], inches)


class Canvas:
    """A grid of panels under a heading and a legend, where given. `more` is room below them."""

    def __init__(
        self,
        grid: Grid,
        legend: Mapping[str, Artist] | None = None,
        heading: str = "",
        more: float = 0.0,
    ) -> None:
        self.size, self._grid, self._legend = grid.size, grid, legend or {}
        left, right, top, bottom = grid.margins
        self._slot = left + grid.size[0] + right, top + grid.size[1] + bottom
        self.across = grid.columns * self._slot[0]
        if grid.frame.ax is not None:
            self.figure = _root(grid.frame.ax)
            return
        entry = min(max(map(width, self._legend), default=0) + _LEGEND_KEY, self.across - 0.1)
        legend_rows = math.ceil(len(self._legend) / max(int(self.across / entry), 1))
        heading = fit(heading, (self.across - 0.2) / 1.2, lines=2)
        above = 0.06 + 0.2 * len(heading.splitlines()) if heading else 0.0
        self._head = above + legend_rows * _LEGEND_ROW + 0.04 * bool(legend)
        self._up = math.ceil(len(grid.places) / grid.columns) * self._slot[1] + self._head + more
        self.figure = ShownFigure((self.across * text_scale(), self._up * text_scale()))
        if heading:
            self.figure.text(0.5, 1 - 0.08 / self._up, heading, size="large", ha="center", va="top")
        if legend:
            self.figure.legend(
                list(legend.values()),
                [fit(label, entry - _LEGEND_KEY + 0.01) for label in legend],
                loc="upper center",
                bbox_to_anchor=(0.5, 1 - above / self._up),
                ncols=math.ceil(len(legend) / legend_rows),
                handlelength=2.4,
                handletextpad=0.5,
                columnspacing=1.2,
                borderpad=0.2,
            )

    def panels(self) -> Iterator[tuple[int, Axes]]:
        """Each panel that is to be drawn, with its place among the titles."""
        grid = self._grid
        for slot, place in enumerate(grid.places):
            axes = grid.frame.ax or self._axes(*divmod(slot, grid.columns))
            title = fit(grid.titles[place], self.size[0] + grid.margins[1] - 0.08, lines=2)
            axes.set_title(title, pad=5)
            yield place, axes
            if grid.frame.ax is not None:
                self._finish(axes)

    def is_first_column(self, place: int) -> bool:
        return self._grid.places.index(place) % self._grid.columns == 0

    def is_last_row(self, place: int) -> bool:
        return place in self._grid.places[-self._grid.columns :]

    def beside(self, axes: Axes) -> Axes:
        """For a panel's colour bar."""
        bar = axes.inset_axes((1 + 0.07 / self.size[0], 0, 0.09 / self.size[0], 1))
        bar.yaxis.set_label_coords(0, 0)  # Spares the measuring of every tick label.
        return bar

    def box(self, left: float, bottom: float, across: float, up: float) -> Axes:
        whole = self.across, self._up
        return self.figure.add_axes(
            (left / whole[0], bottom / whole[1], across / whole[0], up / whole[1])
        )

    def _axes(self, row: int, column: int) -> Axes:
        left, _, _, bottom = self._grid.margins
        floor = self._up - self._head - (row + 1) * self._slot[1]
        axes = self.box(column * self._slot[0] + left, floor + bottom, *self.size)
        axes.xaxis.set_label_coords(0.5, (0.2 - bottom) / self.size[1])
        axes.yaxis.set_label_coords((0.2 - left) / self.size[0], 0.5)
        return axes

    def _finish(self, axes: Axes) -> None:
        """The caller's axes hold the legend themselves, and may have been made for TeX."""
        if self._legend:
            labels = [fit(label, max(self.size[0], 1.5)) for label in self._legend]
            place: dict[str, Any] = {"frameon": True, "edgecolor": "none"}
            if not axes.lines:  # Cells and bars leave no room inside.
                below = 0.5, -self._grid.margins[3] / self.size[1]
                place = {"loc": "upper center", "bbox_to_anchor": below}
            axes.legend(list(self._legend.values()), labels, fontsize=small(), **place)
        axes.tick_params(grid_color=mpl.rcParams["grid.color"])
        for text in axes.findobj(Text):
            text.set_usetex(False)


def _root(axes: Axes) -> Figure:
    figure: Any = axes.figure
    while not isinstance(figure, Figure):
        figure = figure.figure
    return figure


def _size_of(axes: Axes) -> Size:
    dots = _root(axes).dpi * text_scale()
    return axes.bbox.width / dots, axes.bbox.height / dots
