"""A fit: its data against the model, its residuals, its correlations and its profiles."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rpvm.arrays import Floats
from rpvm.errors import InputError, unknown
from rpvm.fitting.fit import Curve, Fit, Parameter
from rpvm.formatting import listed
from rpvm.report.plots.axes import decade_ticks, round_ticks, spans_decades, value_axis
from rpvm.report.plots.canvas import WHOLE, Canvas, Frame, Grid, NothingToDraw, columns_for
from rpvm.report.plots.style import SMALL, colour, ink_on, small, style
from rpvm.report.plots.text_fit import fit as fitted
from rpvm.report.plots.text_fit import width as text_width
from rpvm.stats.design import Design, Names
from rpvm.stats.fits import fits_of

_MOST_PANELS, _MOST_BARS, _MOST_NUMBERED = 24, 120, 12
_GAP = 8
_MODEL = "model"
_INK, _GREY, _PALE = "0.15", "0.45", 0.28
_MARGINS = 0.75, 0.25, 0.42, 0.45
_SIZES = {1: (5.0, 2.6), 2: (3.0, 2.1), 3: (2.3, 1.7)}


def fit(
    results: Any,
    kind: str | None = None,
    *,
    problems: Names = None,
    width: float | None = None,
    ax: Axes | None = None,
    panel: int | str | None = None,
    label: str | None = None,
) -> Figure:
    """Draw a figure of a fit, from a study's results or from a result of `minimize`.

    `kind` is "data", "residuals", "correlations" or "profiles". The default is the first of these
    that the fit has. If the study has several fits, `problems` names the one to draw.

    The data of several fits can be drawn into one `ax`. Each model then has its own colour, and the
    legend calls it by its `label`, which by default is the name of its problem.
    """
    name = ""
    if not isinstance(own := getattr(results, "_fit", None), Fit):
        if not hasattr(results, "summary"):
            raise InputError(
                "give a study's results, or those of minimize with observed or uncertainty"
            )
        found = fits_of(Design(results, problems))
        if len(found) != 1:
            several = f"name one problem with problems=, among {listed(found)}"
            raise InputError(several) if found else NothingToDraw("the study has no fit")
        ((name, own),) = found.items()
    usual = "data" if own.curves else "residuals" if own.residuals else "correlations"
    usual = "profiles" if usual == "correlations" and own.uncertainty == "profile" else usual
    if (kind := kind or usual) not in DRAWINGS:
        raise InputError(unknown("kind", kind, DRAWINGS))
    if kind == "data":
        return draw_data(own, Frame(width, ax, panel), label, name)
    return DRAWINGS[kind](own, Frame(width, ax, panel))


def _canvas(
    frame: Frame, titles: list[str], legend: dict[str, Artist], low: bool = False
) -> Canvas:
    """Of very many panels, the first are drawn unless one is asked for."""
    titles = titles if frame.panel is not None else titles[:_MOST_PANELS]
    across, up = _SIZES.get(columns := columns_for(len(titles)), (1.85, 1.4))
    return Canvas(
        Grid(frame, titles, columns, (across, up * (0.7 if low else 1)), _MARGINS), legend
    )


@style()
def draw_data(fit: Fit, frame: Frame = WHOLE, label: str | None = None, name: str = "") -> Figure:
    if not fit.curves:
        raise NothingToDraw("this fit has no observed series")
    bars = [bool(one.sigma) and len(one.axis) <= _MOST_BARS for one in fit.curves]
    earlier = [one for one in frame.ax.lines if one.get_gid() == _MODEL] if frame.ax else []
    models = {str(one.get_label()): one.get_color() for one in earlier}
    name, ink = label or name or f"model {len(models) + 1}", colour(len(models))
    name += f" ({len(models) + 1})" * (name in models)
    models[name if earlier or label else _MODEL] = ink
    legend: dict[str, Artist] = {
        "observed" + " ± sigma" * any(bars): Line2D([], [], color=_INK, marker="o", linestyle=""),
        **{key: Line2D([], [], color=shade) for key, shade in models.items()},
    }
    if fit.curves[0].low:
        whose, shade = ("each", _GREY) if earlier else ("the", ink)
        legend[f"95% band of {whose} model"] = Patch(color=shade, alpha=_PALE, linewidth=0)
    canvas = _canvas(frame, [one.name for one in fit.curves], legend)
    for place, axes in canvas.panels():
        one = fit.curves[place]
        line = np.array(
            one.line or sorted(zip(one.axis, one.predicted, strict=True), key=itemgetter(0))
        )
        drawn = np.vstack([line, *(np.asarray(each.get_xydata()) for each in earlier)])
        axis = _along(axes, one, canvas.size[0], drawn[:, 0])
        if one.low:
            _draw_band(axes, one, line, ink)
        for piece in np.split(line, _gaps(line[:, 0])):
            look: dict[str, Any] = {"color": ink, "linewidth": 1.2, "zorder": 3}
            axes.plot(_placed(one, piece[:, 0]), piece[:, 1], gid=_MODEL, label=name, **look)
        _dots(axes, axis, np.array(one.observed))
        reach = np.array(one.sigma) if bars[place] else 0.0
        ends = np.array(one.observed) - reach, np.array(one.observed) + reach
        if bars[place]:
            axes.vlines(axis, *ends, color=_GREY, linewidth=0.7)
        values = np.r_[*ends, one.predicted]
        band = np.clip(
            np.r_[one.low, one.high],
            values.min() - np.ptp(values) / 2,
            values.max() + np.ptp(values) / 2,
        )
        heights = _in_reach(drawn[:, 1], values, geometric := _is_geometric(values))
        value_axis(axes, np.r_[values, band, heights], 0.0, logarithmic=geometric)
    return canvas.figure


def _draw_band(axes: Axes, curve: Curve, line: Floats, ink: Any) -> None:
    """Its width is known at the observations. Between them it follows the model's line."""
    axis, order = np.array(curve.axis), np.argsort(curve.axis, kind="stable")
    for piece in np.split(order, _gaps(axis[order])):
        along, sides = axis[piece], np.array([curve.low, curve.high])[:, piece]
        if curve.line:
            widths = sides - np.array(curve.predicted)[piece]
            along = np.union1d(along, np.clip(line[:, 0], along[0], along[-1]))
            sides = np.interp(along, *line.T) + [np.interp(along, axis[piece], w) for w in widths]
        axes.fill_between(_placed(curve, along), *sides, color=ink, alpha=_PALE, lw=0, zorder=2.5)


def _gaps(axis: Floats) -> list[int]:
    """Where the observations pause for long. A line across would pass for the model."""
    steps = np.diff(axis)
    beside = np.maximum(steps[:-2], steps[2:])
    return [
        int(place) + 2 for place in np.flatnonzero((steps[1:-1] > _GAP * beside) & (beside > 0))
    ]


def _dots(axes: Axes, axis: Any, values: Floats) -> None:
    size = 3.2 if len(values) <= 60 else 2.2 if len(values) <= 400 else 1.2
    axes.plot(axis, values, "o", color=_INK, markersize=size, mew=0, rasterized=len(values) > 2000)


def _is_geometric(values: Floats) -> bool:
    """Whether a linear scale would crowd most of them at its low end."""
    return spans_decades(values) and bool(np.median(values) < values.max() / 12)


def _in_reach(line: Floats, data: Floats, logarithmic: bool) -> Floats:
    """On a log scale, a line that starts near 0 would leave no room for the data."""
    return line[line > data.min() / 10] if logarithmic else line


def _along(axes: Axes, curve: Curve, inches: float, further: Any = ()) -> Any:
    """Sets up the series' own axis, with room for `further` places, and gives its places on it."""
    axis = np.array(curve.axis)
    axes.set_xlabel(fitted(curve.axis_name, inches))
    if not curve.dates:
        further = _in_reach(np.array(further), axis, geometric := _is_geometric(axis))
        _number_axis(axes, np.r_[axis, further], geometric, inches)
        return axis
    locator: Any = AutoDateLocator(minticks=2, maxticks=max(round(1.6 * inches), 4))  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    axes.xaxis.get_offset_text().set_fontsize(small())
    return _placed(curve, axis)


def _placed(curve: Curve, axis: Floats) -> Any:
    return (axis * 86400e3).round().astype("datetime64[ms]") if curve.dates else axis


def _number_axis(axes: Axes, values: Floats, logarithmic: bool, inches: float) -> None:
    low, high, most = float(values.min()), float(values.max()), 4 if inches < 2.8 else 6
    if logarithmic and high > 8 * low:
        pad = (high / low) ** 0.04
        axes.set(xscale="log", xlim=(low / pad, high * pad))
        decade_ticks(axes.xaxis, low / pad, high * pad, most)
        return
    pad = 0.04 * (high - low) or 0.5 * abs(high) or 1.0
    while len(round_ticks(axes.xaxis, low - pad, high + pad, most)) > 2 and most > 2:
        widths = (text_width(label.get_text()) * SMALL + 0.12 for label in axes.get_xticklabels())
        if sum(widths) < 0.9 * inches:
            break
        most -= 1
    axes.set_xlim(low - pad, high + pad)


@style()
def draw_residuals(fit: Fit, frame: Frame = WHOLE) -> Figure:
    if not fit.residuals:
        raise NothingToDraw("a likelihood has no residuals")
    numbered: Any = {"axis": [*range(len(fit.residuals))], "observed": [], "predicted": []}
    curves = fit.curves or [
        Curve(name="Residuals", axis_name="counted from 0", dates=False, **numbered)
    ]
    each = np.split(fit.residuals, np.cumsum([len(one.axis) for one in curves]))
    canvas = _canvas(frame, [one.name for one in curves], {}, low=True)
    for place, axes in canvas.panels():
        residuals = -each[place] if fit.curves else each[place]
        axes.axhline(0, color=colour(0), linewidth=1)
        _dots(axes, _along(axes, curves[place], canvas.size[0]), residuals)
        value_axis(axes, np.r_[residuals, -residuals], 0.0, logarithmic=False)
        axes.set_ylabel("residual / noise" * canvas.is_first_column(place))
    return canvas.figure


@style()
def draw_correlations(fit: Fit, frame: Frame = WHOLE) -> Figure:
    chosen = np.flatnonzero(np.isfinite(fit.correlations.diagonal()))[: 2 * _MOST_PANELS]
    if len(chosen) < 2:
        raise NothingToDraw("fewer than two parameters have a standard error")
    matrix, rows = fit.correlations[np.ix_(chosen, chosen)][1:, :-1], len(chosen) - 1
    names = [fit.parameters[place].name for place in chosen]
    indent = min(SMALL * max(map(text_width, names)), 1.4)
    names = [fitted(name, indent / SMALL + 0.01) for name in names]
    side = min(0.5 * rows, 5.5)
    margins = max(indent + 0.25, 0.5), 0.8, 0.35, 0.6 * indent + 0.35
    canvas = Canvas(Grid(frame, ["Correlations"], 1, (max(side, 1.0),) * 2, margins))
    for _, axes in canvas.panels():
        hidden = np.ma.masked_array(matrix, ~np.tri(rows, dtype=bool))
        image = axes.imshow(hidden, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
        for i, j in np.argwhere(np.tri(rows)).tolist() if rows <= _MOST_NUMBERED else ():
            ink = ink_on(image.cmap((matrix[i, j] + 1) / 2))
            text = f"{matrix[i, j]:z.{3 if abs(matrix[i, j]) > 0.99 else 2}f}"
            axes.text(j, i, text, ha="center", va="center", size=small(), color=ink)
        axes.set_xticks(range(rows), names[:-1], rotation=35, ha="right", rotation_mode="anchor")
        axes.set_yticks(range(rows), names[1:])
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        canvas.figure.colorbar(image, cax=canvas.beside(axes), ticks=[-1, 0, 1])
    return canvas.figure


@style()
def draw_profiles(fit: Fit, frame: Frame = WHOLE) -> Figure:
    if not (each := [one for one in fit.parameters if len(one.profile) > 1]):
        cause = (
            "its notes say why" if fit.uncertainty == "profile" else 'give uncertainty = "profile"'
        )
        raise NothingToDraw(f"this fit has no profiles: {cause}")
    legend: dict[str, Artist] = {
        "profile": Line2D([], [], color=colour(0), marker="o"),
        "estimate": Line2D([], [], color=colour(1), marker="D", linestyle=""),
        "95% limit": Line2D([], [], color=_GREY, linewidth=0.8, linestyle="--"),
    }
    canvas = _canvas(frame, [f"{one.name}: {one.verdict}" for one in each], legend)
    for place, axes in canvas.panels():
        _draw_profile(axes, each[place], canvas.size[0])
        axes.set_ylabel("rise in -log(likelihood)" * canvas.is_first_column(place))
    return canvas.figure


def _draw_profile(axes: Axes, one: Parameter, inches: float) -> None:
    """Between its points, the root of the rise is about straight."""
    values, rises = np.array(one.profile).T
    roots = np.sign(values - one.value) * np.sqrt(np.maximum(rises, 0))
    steps = np.linspace(0, len(values) - 1, 12 * len(values) - 11)
    scale, back = (np.log, np.exp) if one.log else (np.asarray, np.asarray)
    between = back(np.interp(steps, range(len(values)), scale(values)))
    inside = np.clip([one.low, one.high], values[0], values[-1])
    axes.axvspan(*inside, color=colour(0), alpha=0.1, linewidth=0)
    axes.axhline(one.threshold, color=_GREY, linewidth=0.8, linestyle="--")
    axes.plot(between, np.interp(steps, range(len(values)), roots) ** 2, color=colour(0))
    axes.plot(values, rises, "o", color=colour(0), markersize=2.5)
    axes.plot(one.value, 0, "D", color=colour(1), markersize=4)
    _number_axis(axes, values, one.log or _is_geometric(values), inches)
    axes.set_ylim(-0.08 * one.threshold, 1.35 * one.threshold)
    round_ticks(axes.yaxis, 0, 1.35 * one.threshold, 4)


DRAWINGS: dict[str, Callable[[Fit, Frame], Figure]] = {
    "data": draw_data,
    "residuals": draw_residuals,
    "correlations": draw_correlations,
    "profiles": draw_profiles,
}
