"""A model's minimum, variables and outputs against the arguments that are swept."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.formatting import listed, value_text
from rpvm.report.analysis import Analysis
from rpvm.report.plots.axes import (
    label_levels,
    number_ticks,
    spans_decades,
    value_axis,
    value_range,
)
from rpvm.report.plots.canvas import WHOLE, Canvas, Frame, Grid, NothingToDraw
from rpvm.report.plots.style import (
    legend_keys,
    line_styles,
    style,
)
from rpvm.report.plots.text_fit import fit
from rpvm.stats.design import Names
from rpvm.stats.levels import levels_of
from rpvm.stats.selection import MOST_LINES
from rpvm.stats.swept import Swept
from rpvm.storage.results import Results

_MOST_PANELS = 18


def sweep(
    results: Results,
    *,
    problems: Names = None,
    tolerance: float | None = None,
    width: float | None = None,
    ax: Axes | None = None,
    panel: int | str | None = None,
) -> Figure:
    """Draw a model's minimum, variables and outputs against an argument that the study sweeps.

    If two arguments are swept, the figure has heat maps. If the study sweeps several models,
    `problems` names the one to draw.
    """
    found = Analysis(results, tolerance, problems).swept
    if not found:
        raise NothingToDraw("no model of your own has values for a swept argument")
    if len(found) > 1:
        raise InputError(
            f"name one problem with problems=, among {listed(s.problem for s in found)}"
        )
    return draw_sweep(found[0], Frame(width, ax, panel))


@style()
def draw_sweep(swept: Swept, frame: Frame = WHOLE, constant_too: bool = True) -> Figure:
    shown, heading = _chosen(swept, constant_too)
    columns = 2 if len(shown) <= 6 else 3
    titles = [str(column.name) for column in shown]
    if swept.arguments.shape[1] == 2:
        heading = ". ".join(filter(None, [heading, "White: no value" * shown[0].hasnans]))
        grid = Grid(frame, titles, columns, (1.75, 1.45), (0.8, 0.75, 0.35, 0.65))
        canvas = Canvas(grid, heading=heading)
        for place, axes in canvas.panels():
            _heat_map(canvas, axes, swept, shown[place])
        return canvas.figure
    along = str(swept.arguments.nunique().idxmax())
    others = swept.arguments.drop(columns=along)
    labels = pd.Series("", swept.arguments.index)
    for name, column in others.items():
        labels = (labels + f", {name}=" + np.asarray(levels_of(column))).str.removeprefix(", ")
    styles = line_styles(list(labels.unique())[:MOST_LINES])
    if len(styles) < labels.nunique():
        heading = ". ".join(filter(None, [heading, f"{len(styles)} of {labels.nunique()} lines"]))
    legend = legend_keys(styles) if len(styles) > 1 else {}
    errors = swept.errors.fillna(0).to_numpy(dtype=float)
    titles[0] += ", ± 2 standard errors" * bool(errors.any())
    grid = Grid(frame, titles, columns, (2.2, 1.3), (0.7, 0.15, 0.35, 0.55))
    canvas = Canvas(grid, legend, heading)
    for place, axes in canvas.panels():
        column, bars = shown[place], 2 * errors * (place == 0)
        x, (y, texts) = _x_axis(axes, swept.arguments[along], canvas.size[0]), _numbers(column)
        for label, look in styles.items():
            order = np.flatnonzero(labels == label)[np.argsort(x[labels == label])]
            axes.plot(x[order], y[order], **look)
            axes.vlines(x[order], (y - bars)[order], (y + bars)[order], look["color"], linewidth=1)
        if texts:
            axes.set_yticks(range(len(texts)), [fit(text, 0.6) for text in texts])
        else:
            value_axis(axes, np.r_[y - bars, y + bars], *_scale(swept, column, y))
    return canvas.figure


def _chosen(swept: Swept, constant_too: bool) -> tuple[list[pd.Series], str]:
    """The best value, and the variables and outputs that fit. The heading says what is left out."""
    first, *rest = (column for _, column in swept.quantities.items())
    count = len(swept.model.variables)
    variables, outputs = rest[:count], [one for one in rest[count:] if not any(map(np.ndim, one))]
    constant = [one for one in variables + outputs if not (constant_too or _varies(swept, one))]
    variables, outputs = (
        [one for one in each if all(one is not other for other in constant)]
        for each in (variables, outputs)
    )
    total, outputs = 1 + len(variables) + len(outputs), outputs[: _MOST_PANELS // 2]
    shown = [first, *variables[: _MOST_PANELS - 1 - len(outputs)], *outputs]
    said = [f"{len(shown)} of {total} quantities"] * (len(shown) < total)
    said += [
        f"Left out, as they hardly change: {listed((str(one.name) for one in constant), 6)}"
    ] * bool(constant)
    return shown, ". ".join(said)


def _varies(swept: Swept, column: pd.Series) -> bool:
    """By enough to be seen on an axis, which spans at least 1% of the values' size."""
    values, texts = _numbers(column)
    if texts or not len(finite := values[np.isfinite(values)]):
        return len(texts) > 1
    least = _scale(swept, column, values)[0]
    return bool(np.ptp(finite) > max(least, 1e-4 * np.abs(finite).max()))


def _scale(swept: Swept, column: pd.Series, values: Floats) -> tuple[float, bool]:
    """The least height, and whether a log scale may serve. Zeros must not show their rounding."""
    for one in swept.model.variables:
        if one.name == column.name:
            width = 0.0 if one.log or one.upper - one.lower == math.inf else one.upper - one.lower
            return 1e-6 * width, one.log
    return 0.0, bool(np.fmin.reduce(values) > 1e-9 * np.fmax.reduce(values))


def _numbers(column: pd.Series) -> tuple[Floats, list[str]]:
    """Texts and flags stand for their places in the list that comes with them."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float, na_value=np.nan), []
    codes, values = pd.factorize(column)
    return np.where(codes < 0, np.nan, codes), [value_text(value, 3) for value in values]


def _x_axis(axes: Axes, argument: pd.Series, inches: float) -> Floats:
    axes.set_xlabel(fit(str(argument.name), inches))
    x, texts = _numbers(argument)
    if texts or not np.isfinite(x).all():
        levels = levels_of(argument)
        label_levels(axes.xaxis, list(levels.categories), 0, inches)
        return np.asarray(levels.codes, dtype=float)
    axes.update_datalim(np.column_stack([x, x]), updatey=False)  # Where no run has a value too.
    number_ticks(axes.xaxis, x, spans_decades(x))
    axes.autoscale_view(scaley=False)
    return x


def _heat_map(canvas: Canvas, axes: Axes, swept: Swept, quantity: pd.Series) -> None:
    values, texts = _numbers(quantity)
    arguments, (least, may_be_log) = swept.arguments, _scale(swept, quantity, values)
    down, across = (levels_of(one) for _, one in arguments.items())
    table = np.full((len(down.categories), len(across.categories)), np.nan)
    table[down.codes, across.codes] = values
    logarithmic = not texts and may_be_log and spans_decades(values)
    low, high = value_range(values, least)
    norm = LogNorm(low, high) if logarithmic else Normalize(low, high)
    mesh = axes.pcolormesh(table, norm=norm)
    label_levels(axes.xaxis, list(across.categories), 0.5, canvas.size[0])
    step = math.ceil(len(table) / 8)
    labels = [fit(level, 0.5) for level in down.categories[::step]]
    axes.set_yticks(np.arange(len(table))[::step] + 0.5, labels)
    axes.set_ylabel(fit(str(arguments.columns[0]), canvas.size[1]))
    axes.set_xlabel(fit(str(arguments.columns[1]), canvas.size[0]))
    bar = canvas.figure.colorbar(mesh, cax=canvas.beside(axes))
    if texts:
        bar.set_ticks(range(len(texts)), labels=[fit(text, 0.55) for text in texts])
    else:
        number_ticks(bar.ax.yaxis, np.array([low, high]), logarithmic)
    bar.ax.yaxis.set_minor_locator(NullLocator())
