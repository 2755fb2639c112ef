"""One model's runs: their sorted values, their variables, and a fit's residuals."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.formatting import counted, listed, value_text
from rpvm.model.variables import Variable
from rpvm.report.plots.axes import (
    value_axis,
)
from rpvm.report.plots.canvas import WHOLE, Canvas, Frame, Grid, NothingToDraw
from rpvm.report.plots.style import (
    colour,
    small,
    style,
    text_scale,
)
from rpvm.report.plots.text_fit import fit, width
from rpvm.stats.design import Design, Names
from rpvm.stats.ends import Ends, ends_of, parts_at
from rpvm.storage.results import Results

_ACROSS, _ROW = 6.0, 0.3
_MARGINS = 0.75, 0.15, 0.42, 0.45
_MOST_VARIABLES, _MOST_RUNS = 24, 300
_OTHER = "0.65"


def repeats(
    results: Results,
    *,
    problems: Names = None,
    tolerance: float | None = None,
    width: float | None = None,
    ax: Axes | None = None,
    panel: int | str | None = None,
) -> Figure:
    """Draw how the repeated runs on a model differ from each other.

    The panels show the runs' final values in sorted order, the variables across the runs and, for a
    fit, the residuals. If the study has several models, `problems` names the one to draw.
    """
    design = Design(results, problems, tolerance)
    found = ends_of(design)
    if not found:
        raise NothingToDraw("no run on a model of your own has ended well")
    if len(found) > 1:
        raise InputError(f"name one problem with problems=, among {listed(found)}")
    return draw_repeats(design, next(iter(found.values())), True, Frame(width, ax, panel))


@style()
def draw_repeats(design: Design, ends: Ends, with_parts: bool, frame: Frame = WHOLE) -> Figure:
    parts, pieces = parts_at(design, ends) if with_parts else None, ends.model.loss == "max"
    titles = ["Final values" + ", ± 2 standard errors" * ends.model.noisy]
    titles = titles if len(ends.runs) > 1 else ["The best value so far"]
    titles += [f"{'Pieces' if pieces else 'Residuals'} at the best point"] * (parts is not None)
    variables, high = _variables_title(ends), _ROW * min(len(ends.model.variables), _MOST_VARIABLES)
    names = min(max(width(one.name) for one in ends.model.variables), 1.5)
    names = min(names, frame.room((0.85, 0.75, 0, 0)) / 2)
    left, right = names + 0.85, 0.75
    wanted = frame.places([*titles, variables])
    if wanted == [len(titles)]:
        size, margins = (_ACROSS - left - right, high), (left, right, 0.42, 0.1)
        canvas = Canvas(
            Grid(replace(frame, panel=0), [variables], 1, size, margins, same_height=True)
        )
        for _, axes in canvas.panels():
            _variables(axes, ends, names)
        return canvas.figure
    size = _ACROSS / len(titles) - _MARGINS[0] - _MARGINS[1], 1.7
    grid = Grid(frame, titles, 2, size, _MARGINS, same_height=True)
    canvas = Canvas(grid, more=(high + 0.6) * (len(wanted) > 1))
    for place, axes in canvas.panels():
        if place and parts is not None:
            _parts(axes, parts, pieces)
        elif len(ends.runs) > 1:
            _sorted_values(axes, ends)
        else:
            _course(axes, design, ends)
    if len(wanted) > 1:
        axes = canvas.box(left, 0.1, canvas.across - left - right, high)
        middle = (canvas.across / 2 - left) / (canvas.across - left - right)
        axes.set_title(fit(variables, canvas.across - 0.2, lines=2), loc="center", x=middle)
        _variables(axes, ends, names)
    return canvas.figure


def _sorted_values(axes: Axes, ends: Ends) -> None:
    values, errors = (
        ends.model.goal.sign * ends.runs["fun"].to_numpy(),
        ends.runs["fun_se"].to_numpy(),
    )
    ranks = np.unique(np.linspace(0, len(values) - 1, _MOST_RUNS).round().astype(int))
    colours = [colour(0) if good else _OTHER for good in ends.good[ranks]]
    size = 22 if len(ranks) < 40 else 6
    axes.scatter(ranks + 1, values[ranks], size, colours, zorder=3)
    low, high = values - 2 * np.nan_to_num(errors), values + 2 * np.nan_to_num(errors)
    if ends.model.noisy:
        axes.vlines(ranks + 1, low[ranks], high[ranks], colours, linewidth=1)
    value_axis(axes, np.r_[low, high], ends.target_gap)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel="runs, the best first", xlim=(0.5, len(values) + 0.5))


def _course(axes: Axes, design: Design, ends: Ends) -> None:
    trace = design.read("traces", ["repeat", "nfev", "fun"], np.array([ends.best["row"]]))
    trace = trace[trace["repeat"] == ends.best["repeat"]]
    values = ends.model.goal.sign * np.r_[trace["fun"], ends.best["fun"]]
    axes.step(trace["nfev"], values[:-1], where="post", color=colour(0))
    axes.plot(ends.best["nfev"], values[-1], "o", color=colour(0), markersize=4)
    value_axis(axes, values, ends.target_gap)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.set(xlabel="evaluations", xlim=(0, 1.04 * ends.best["nfev"]))


def _parts(axes: Axes, parts: Floats, pieces: bool) -> None:
    many, noun = len(parts) > 200, "piece" if pieces else "residual"
    if not pieces:
        axes.axhline(0, color="0.45", linewidth=0.7)
    axes.plot(parts, "o", color=colour(1), markersize=1.2 if many else 3, rasterized=many)
    value_axis(axes, parts, 0.0, logarithmic=False)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.set(xlabel=f"{noun}, counted from 0")


def _variables(axes: Axes, ends: Ends, inches: float) -> None:
    """A line for each variable, from bound to bound. Where there are many, loose ones go first."""
    members = ends.model.variables
    order = list(range(len(members)))
    if len(members) > _MOST_VARIABLES:
        order = list(dict.fromkeys(ends.loose + order))
    points, good = np.vstack([ends.best["x"], ends.points[:_MOST_RUNS]]), ends.good[:_MOST_RUNS]
    heights = np.linspace(-0.22, 0.22, len(good)) * (len(good) > 1)
    for row, place in enumerate(order[:_MOST_VARIABLES]):
        shares, (low, high) = _along(members[place], points[:, place])
        axes.hlines(row, 0, 1, "0.85", linewidth=1, zorder=1)
        for chosen, fill in ((~good, _OTHER), (good, colour(0))):
            axes.scatter(
                shares[1:][chosen], row + heights[chosen], 12, color=fill, clip_on=False, lw=0
            )
        axes.vlines(shares[0], row - 0.38, row + 0.38, colour(1), linewidth=1.2, clip_on=False)
        if members[place].values and 0 < shares[0] < 1:
            text = fit(value_text(members[place].value(points[0, place]), 3), 0.8)
            axes.text(
                shares[0] + 0.02, row, text, va="center", size=small(), backgroundcolor="white"
            )
        for text, x, side in ((low, -0.02, "right"), (high, 1.02, "left")):
            axes.text(x, row, fit(text, 0.62), ha=side, va="center", size=small(), color="0.35")
    names = [fit(members[place].name, inches + 0.01) for place in order[:_MOST_VARIABLES]]
    axes.set_yticks(range(len(names)), names, size="medium")
    axes.tick_params(axis="y", length=0, pad=50 * text_scale())
    axes.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5), xticks=[])
    axes.spines[:].set_visible(False)


def _variables_title(ends: Ends) -> str:
    which, good = "Variables", ends.good[:_MOST_RUNS]
    if len(ends.model.variables) > _MOST_VARIABLES:
        which = f"{_MOST_VARIABLES} of {counted(len(ends.model.variables), 'variable')}"
    key = "the best run (bar), runs about as good (dots)" + ", worse runs (grey)" * (not good.all())
    return f"{which}: {key}" if len(good) > 1 else f"{which}, within their ranges"


def _along(variable: Variable, numbers: Floats) -> tuple[Floats, list[str]]:
    """Shares of the way between two ends, and those as text. An open side ends past the runs."""
    if variable.values:
        places = np.array([variable.place(one) for one in numbers.tolist()])
        sides = [value_text(variable.values[place], 3) for place in (0, -1)]
        return places / max(len(variable.values) - 1, 1), sides
    with np.errstate(divide="ignore"):
        scaled = np.log10 if variable.log else np.asarray
        values, (low, high) = scaled(numbers), scaled([variable.lower, variable.upper])
    room = max(np.ptp(values), 1.0 if variable.log else 0.5 * np.abs(values).max()) or 1.0
    marks = ["" if math.isfinite(side) else "…" for side in (low, high)]
    low, high = values.min() - room if marks[0] else low, values.max() + room if marks[1] else high
    sides = [value_text(float(10**side if variable.log else side), 3) for side in (low, high)]
    sides = [marks[0] + sides[0], sides[1] + marks[1]]
    return (values - low) / ((high - low) or 1.0), sides
