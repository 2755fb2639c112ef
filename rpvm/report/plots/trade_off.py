"""The goal against a swept limit, among the points that were tried."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rpvm.arrays import Floats
from rpvm.goal.requirements import KINDS
from rpvm.report.analysis import Analysis
from rpvm.report.plots.axes import number_ticks, spans_decades, tick_each, value_axis
from rpvm.report.plots.canvas import WHOLE, Canvas, Frame, Grid, NothingToDraw
from rpvm.report.plots.style import colour, legend_keys, style
from rpvm.report.plots.text_fit import fit
from rpvm.stats.design import Names
from rpvm.stats.trade_offs import TradeOff
from rpvm.storage.results import Results

_MOST_PANELS, _MOST_DOTS = 12, 5000
_BEST, _OWN = "best known", "best of the limit's own runs"
_TRIED, _NONE = "tried, and meets the other requirements", "no feasible point"


def trade_off(
    results: Results,
    *,
    problems: Names = None,
    width: float | None = None,
    ax: Axes | None = None,
    panel: int | str | None = None,
) -> Figure:
    """Draw the best value known against a limit that the study sweeps.

    For each value of the limit, the figure shows the best of the points that were evaluated.
    """
    return draw_trade_off(Analysis(results, None, problems), Frame(width, ax, panel))


@style()
def draw_trade_off(analysis: Analysis, frame: Frame = WHOLE) -> Figure:
    points = analysis.best_points
    curves = [
        curve
        for curve in analysis.trade_offs
        if any(step.instance in points and points[step.instance].feasible for step in curve.steps)
    ][:_MOST_PANELS]
    if not curves:
        raise NothingToDraw("no feasible point is known for a swept limit")
    drawn = [_marks(analysis, curve) for curve in curves]
    looks: dict[str, dict[str, Any]] = {
        _BEST: {"color": colour(0), "marker": "o", "markersize": 5, "zorder": 4},
        _OWN: {"color": colour(1), "marker": "o", "mfc": "none", "ls": "", "zorder": 3},
        _TRIED: {"color": "0.65", "marker": ".", "markersize": 3.5, "ls": "", "mew": 0},
        _NONE: {"color": colour(1), "marker": "x", "ls": "", "clip_on": False},
    }
    used = {name: look for name, look in looks.items() if any(one[name].size for one in drawn)}
    grid = Grid(
        frame, [curve.title for curve in curves], 2, (4.6, 2.7) if len(curves) == 1 else None
    )
    canvas = Canvas(grid, legend_keys(used))
    for place, axes in canvas.panels():
        curve, marks = curves[place], drawn[place]
        limits = np.array([step.limit for step in curve.steps])
        axes.update_datalim(np.column_stack([limits, limits]), updatey=False)
        axes.plot(*marks[_BEST], **looks[_BEST])
        number_ticks(axes.xaxis, limits, spans_decades(limits))
        if np.diff(np.sort(limits)).min() > np.ptp(limits) / 10 and not spans_decades(limits):
            tick_each(axes.xaxis, limits)
        axes.autoscale_view(scaley=False)
        axes.set_xlim(axes.get_xlim())
        value_axis(axes, _with_room(np.r_[marks[_BEST][1], marks[_OWN][1]], curve), 0.0)
        axes.set_ylim(axes.get_ylim())
        for name in (_OWN, _TRIED):
            axes.plot(*marks[name], **looks[name])
        axes.plot(*marks[_NONE], transform=axes.get_xaxis_transform(), **looks[_NONE])
        axes.set_xlabel(fit(f"{curve.name} {KINDS[curve.kind]}", canvas.size[0]))
        axes.set_ylabel(fit(curve.model.goal.noun, canvas.size[1]))
    return canvas.figure


def _with_room(values: Floats, curve: TradeOff) -> Floats:
    """For some of the worse points, without a change of sign."""
    worst = values.min() if curve.model.goal.maximize else values.max()
    further = worst + curve.model.goal.sign * 0.25 * np.ptp(values)
    return np.append(values, further if further * worst > 0 else worst)


def _marks(analysis: Analysis, curve: TradeOff) -> dict[str, Floats]:
    """Each as a row of x and a row of y."""
    marks: dict[str, list[tuple[float, float]]] = {_BEST: [], _OWN: [], _NONE: []}
    records = analysis.design.records().set_index("instance")["fun_best"]
    for limit, instance, _ in curve.steps:
        if not (point := analysis.best_points.get(instance)):
            continue
        marks[_BEST if point.feasible else _NONE].append(
            (limit, point.value if point.feasible else 0)
        )
        if point.found_for != instance and instance in records:
            marks[_OWN].append((limit, curve.model.goal.sign * records[instance]))
    _, first, requirement = next(one for one in curve.steps if one.instance in analysis.candidates)
    pool, model = analysis.candidates[first], analysis.models[first]
    chosen = np.flatnonzero((pool.misses(first, model, requirement) == 0) & ~pool.table["is_end"])
    chosen = chosen[:: 1 + len(chosen) // _MOST_DOTS]
    reached = pool.extremes(curve.name, model)[curve.kind == "max"]
    tried = np.array([reached[chosen], pool.values(model)[chosen]])
    return {name: np.reshape(pairs, (-1, 2)).T for name, pairs in marks.items()} | {_TRIED: tried}
