"""The outputs of a grid over two variables: lines if one has few values, and else a heat map."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from rpvm.arrays import Floats
from rpvm.formatting import number
from rpvm.report.plots.axes import decade_ticks, label_levels, round_ticks
from rpvm.report.plots.canvas import WHOLE, Canvas, Grid, NothingToDraw, columns_for
from rpvm.report.plots.samples import (
    LIMIT,
    input_axis,
    is_long_tailed,
    name_below,
    near_limits,
    scale,
)
from rpvm.report.plots.style import ink_on, legend_keys, line_styles, shades, small, style
from rpvm.report.plots.text_fit import fit
from rpvm.report.samples.analysis import Input, Sampled

_MOST_LINES, _EMPTY = 4, "0.85"


def plane_of(group: Sampled, name: str) -> tuple[Input, Input]:
    """The two variables that matter most. That with more values comes first."""
    order = dict.fromkeys([*group.mattering(name), *range(len(group.inputs))])
    pair = [group.inputs[place] for place in sorted([*order][:2])]
    first, second = sorted(pair, key=lambda one: (bool(one.texts), -len(np.unique(one.values))))
    return first, second


def _means(across: Input, up: Input, values: Floats) -> tuple[Floats, Floats, Floats]:
    """Their levels, and a row of means for each of the second. A cell with a failure has none."""
    (xs, column), (ys, row) = (np.unique(one.values, return_inverse=True) for one in (across, up))
    cell, size = row * len(xs) + column, len(xs) * len(ys)
    with np.errstate(invalid="ignore"):
        means = np.bincount(cell, values, size) / np.bincount(cell, minlength=size)
    return xs, ys, means.reshape(len(ys), len(xs))


@style()
def draw_grid(group: Sampled, names: list[str]) -> Figure:
    if not names:
        raise NothingToDraw("no output varies")
    planes = [plane_of(group, name) for name in names]
    limits = [near_limits(group.outputs[name], group.limits_on(name)) for name in names]
    size = (4.4, 3.0) if len(names) == 1 else (3.1, 2.2)
    grid = Grid(WHOLE, names, min(columns_for(len(names)), 2), size, (0.9, 1.3, 0.35, 0.7))
    canvas = Canvas(grid, legend_keys({"limit": LIMIT} if any(limits) else {}))
    for place, axes in canvas.panels():
        (across, up), values = planes[place], group.outputs[names[place]]
        xs, ys, means = _means(across, up, values)
        if np.isnan(means).all():
            axes.text(
                0.5, 0.5, "points failed in every cell", ha="center", transform=axes.transAxes
            )
        elif len(ys) <= _MOST_LINES and not across.texts:
            _lines(
                axes,
                xs,
                {up.text(y, 6): row for y, row in zip(ys, means, strict=True)},
                up,
                limits[place],
            )
            input_axis(axes, across, canvas.size[0])
        else:
            _heat_map(axes, canvas, means, limits[place])
            label_levels(axes.xaxis, [across.text(x) for x in xs], 0, canvas.size[0])
            step = math.ceil(len(ys) * 0.2 / canvas.size[1])
            axes.set_yticks(range(0, len(ys), step), [fit(up.text(y), 0.65) for y in ys[::step]])
            axes.set(xlabel=fit(across.name, canvas.size[0]), ylabel=fit(up.name, canvas.size[1]))
        name_below(axes, canvas.size[1])
    return canvas.figure


def _lines(axes: Axes, xs: Floats, rows: dict[str, Floats], up: Input, limits: list[float]) -> None:
    for (label, row), look in zip(rows.items(), line_styles([*rows]).values(), strict=True):
        look["marker"] *= len(xs) <= 30
        axes.plot(xs, row, **look, label=" " + fit(label, 0.75))
    for limit in limits:
        axes.axhline(limit, **LIMIT)
    every = np.concatenate([*rows.values()])
    scale(axes.yaxis, np.r_[every, limits], is_long_tailed(every))
    axes.legend(
        title=fit(up.name, 1.1),
        fontsize=small(),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        alignment="left",
        handletextpad=0.2,
    )


def _heat_map(axes: Axes, canvas: Canvas, means: Floats, limits: list[float]) -> None:
    low, high = float(np.nanmin(means)), float(np.nanmax(means))
    logarithmic = low > 0 and is_long_tailed(means.ravel())
    high = high if high > low else low + (abs(low) or 1.0)
    norm = (LogNorm if logarithmic else Normalize)(low, high)
    colours = ListedColormap(shades(128)[::-1]).with_extremes(bad=_EMPTY)
    image = axes.imshow(
        means, colours, norm, aspect="auto", origin="lower", interpolation="nearest"
    )
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    crossed = [limit for limit in limits if low < limit < high]
    if crossed and min(means.shape) > 1:
        axes.contour(means, crossed, colors="white", linewidths=2.6)
        axes.contour(means, crossed, colors=LIMIT["color"], linestyles=[LIMIT["linestyle"]])
    if means.shape[1] * 0.48 <= canvas.size[0] and means.shape[0] * 0.2 <= canvas.size[1]:
        for row, column in np.argwhere(~np.isnan(means)):
            text, ink = number(means[row, column], 3), ink_on(colours(norm(means[row, column])))
            axes.text(column, row, text, color=ink, size=0.9 * small(), ha="center", va="center")
    bar = canvas.beside(axes)
    axes.figure.colorbar(image, cax=bar).outline.set(linewidth=0.4)
    decade_ticks(bar.yaxis, low, high, 5) if logarithmic else round_ticks(bar.yaxis, low, high, 5)
