"""One model's runs: their sorted values, their variables, and a fit's residuals."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.formatting import counted, listed, value_text
from rpvm.model.variables import Variable
from rpvm.report.plots.canvas import COLOURS, NothingToDraw, ShownFigure, style, value_axis
from rpvm.report.plots.text_fit import fit, width
from rpvm.stats.design import Design, Names
from rpvm.stats.ends import Ends, ends_of, parts_at
from rpvm.storage.results import Results

_ACROSS, _TOP, _ROW = 6.0, 2.45, 0.3
_MOST_VARIABLES, _MOST_RUNS = 24, 300
_GOOD, _BEST, _OTHER = COLOURS[0], COLOURS[1], "0.65"


def repeats(results: Results, *, problems: Names = None, tolerance: float | None = None) -> Figure:
    """The sorted final values of a model's runs, its variables across them, and a fit's residuals.

    `problems` names the one to draw, where the study has several.
    """
    design = Design(results, problems, tolerance)
    found = ends_of(design)
    if not found:
        raise NothingToDraw("no run on a model of your own has ended well")
    if len(found) > 1:
        raise InputError(f"name one problem with problems=, among {listed(found)}")
    return draw_repeats(design, *found.values())


@style()
def draw_repeats(design: Design, ends: Ends) -> Figure:
    parts, rows = parts_at(design, ends), min(len(ends.model.variables), _MOST_VARIABLES)
    below = 0.6 + _ROW * rows
    figure = ShownFigure((_ACROSS, _TOP + below), facecolor="white")

    def box(left: float, right: float, bottom: float, height: float) -> Axes:
        up = _TOP + below
        return figure.add_axes((left / _ACROSS, bottom / up, (right - left) / _ACROSS, height / up))

    first = box(0.75, 5.85 if parts is None else 2.9, below + 0.45, _TOP - 0.75)
    if len(ends.runs) > 1:
        _sorted_values(first, ends)
    else:
        _course(first, design, ends)
    if parts is not None:
        _parts(box(3.7, 5.85, below + 0.45, _TOP - 0.75), parts, ends.model.loss == "max")
    names = min(max(width(one.name) for one in ends.model.variables), 1.5)
    _variables(box(names + 0.85, 5.25, 0.1, _ROW * rows), ends, names)
    return figure


def _sorted_values(axes: Axes, ends: Ends) -> None:
    values, errors = ends.runs["fun"].to_numpy(), ends.runs["fun_se"].to_numpy()
    ranks = np.unique(np.linspace(0, len(values) - 1, _MOST_RUNS).round().astype(int))
    colours = [_GOOD if good else _OTHER for good in ends.good[ranks]]
    size = 22 if len(ranks) < 40 else 6
    axes.scatter(ranks + 1, values[ranks], size, colours, zorder=3)
    low, high = values - 2 * np.nan_to_num(errors), values + 2 * np.nan_to_num(errors)
    if ends.model.noisy:
        axes.vlines(ranks + 1, low[ranks], high[ranks], colours, linewidth=1)
    value_axis(axes, np.r_[low, high], ends.target_gap)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel="runs, the lowest first", xlim=(0.5, len(values) + 0.5))
    axes.set_title("Final values" + ", ± 2 standard errors" * ends.model.noisy)


def _course(axes: Axes, design: Design, ends: Ends) -> None:
    trace = design.read("traces", ["repeat", "nfev", "fun"], np.array([ends.best["row"]]))
    trace = trace[trace["repeat"] == ends.best["repeat"]]
    axes.step(trace["nfev"], trace["fun"], where="post", color=_GOOD)
    axes.plot(ends.best["nfev"], ends.best["fun"], "o", color=_GOOD, markersize=4)
    value_axis(axes, np.r_[trace["fun"], ends.best["fun"]], ends.target_gap)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.set(
        xlabel="evaluations", title="The best value so far", xlim=(0, 1.04 * ends.best["nfev"])
    )


def _parts(axes: Axes, parts: Floats, pieces: bool) -> None:
    many, noun = len(parts) > 200, "piece" if pieces else "residual"
    if not pieces:
        axes.axhline(0, color="0.45", linewidth=0.7)
    axes.plot(parts, "o", color=_BEST, markersize=1.2 if many else 3, rasterized=many)
    value_axis(axes, parts, 0.0, logarithmic=False)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.set(xlabel=f"{noun}, counted from 0", title=f"{noun.capitalize()}s at the best point")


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
        for chosen, colour in ((~good, _OTHER), (good, _GOOD)):
            axes.scatter(shares[1:][chosen], row + heights[chosen], 12, colour, clip_on=False, lw=0)
        axes.vlines(shares[0], row - 0.38, row + 0.38, _BEST, linewidth=1.2, clip_on=False)
        if members[place].values and 0 < shares[0] < 1:
            text = fit(value_text(members[place].value(points[0, place]), 3), 0.8)
            axes.text(shares[0] + 0.02, row, text, va="center", size=8, backgroundcolor="white")
        for text, x, side in ((low, -0.02, "right"), (high, 1.02, "left")):
            axes.text(x, row, fit(text, 0.62), ha=side, va="center", size=8, color="0.35")
    names = [fit(members[place].name, inches + 0.01) for place in order[:_MOST_VARIABLES]]
    axes.set_yticks(range(len(names)), names, size=9)
    axes.tick_params(axis="y", length=0, pad=50)
    axes.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5), xticks=[])
    axes.spines[:].set_visible(False)
    which = (
        f"{len(names)} of {counted(len(members), 'variable')}"
        if len(names) < len(members)
        else "Variables"
    )
    key = "best (orange), about as low (blue)" + ", higher (grey)" * (not good.all())
    axes.set_title(
        f"{which}: {key}" if len(good) > 1 else f"{which}, within their ranges", loc="center"
    )


def _along(variable: Variable, numbers: Floats) -> tuple[Floats, list[str]]:
    """Shares of the way between two ends, and those as text. An open side ends past the runs."""
    if variable.values:
        places = np.array([variable.numbers.index(one) for one in numbers.tolist()])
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
