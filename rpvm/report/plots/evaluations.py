"""A journal's evaluations in the order of their arrival, for a study that is under way."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rpvm.arrays import Floats
from rpvm.report.analysis import Analysis
from rpvm.report.plots.axes import value_axis
from rpvm.report.plots.canvas import WHOLE, Canvas, Grid, NothingToDraw
from rpvm.report.plots.style import colour, legend_keys, style
from rpvm.report.plots.text_fit import fit
from rpvm.stats.candidates import Candidates
from rpvm.study.info import Model

_MOST_PANELS, _MOST_DOTS = 12, 5000
_BEST, _VALUED, _INFEASIBLE, _FAILED = "best so far", "evaluation", "infeasible", "no value"


@style()
def draw_evaluations(analysis: Analysis) -> Figure:
    pools = {n: analysis.candidates[n] for n in analysis.unsettled if n in analysis.candidates}
    names = [name for name, pool in pools.items() if not pool.table["is_end"].all()][:_MOST_PANELS]
    if not names:
        raise NothingToDraw("the journal has no evaluation of an unfinished run")
    drawn = [_marks(pools[name], name, analysis.models[name]) for name in names]
    dot = {"marker": ".", "markersize": 4, "linestyle": "", "markeredgewidth": 0}
    looks: dict[str, dict[str, Any]] = {
        _BEST: {"color": colour(0), "drawstyle": "steps-post", "zorder": 4},
        _VALUED: dot | {"color": colour(0), "zorder": 3},
        _INFEASIBLE: dot | {"color": "0.65"},
        _FAILED: {"color": colour(1), "marker": "|", "linestyle": "", "clip_on": False},
    }
    used = {name: look for name, look in looks.items() if any(one[name].size for one in drawn)}
    size = (4.6, 2.7) if len(names) == 1 else None
    canvas = Canvas(Grid(WHOLE, names, 2 if len(names) <= 4 else 3, size), legend_keys(used))
    for place, axes in canvas.panels():
        marks = drawn[place]
        for name, look in looks.items():
            where: Any = {"transform": axes.get_xaxis_transform()} if name == _FAILED else {}
            axes.plot(*marks[name][:, :: 1 + marks[name].shape[1] // _MOST_DOTS], **look, **where)
        if len(values := np.r_[marks[_VALUED][1], marks[_INFEASIBLE][1]]):
            value_axis(axes, values, 0.0)
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.set_xlim(0, 1.03 * max(one[0].max(initial=1) for one in marks.values()))
        axes.set_xlabel("evaluations, as they arrived")
        axes.set_ylabel(fit(analysis.models[names[place]].goal.noun, canvas.size[1]))
    return canvas.figure


def _marks(pool: Candidates, instance: str, model: Model) -> dict[str, Floats]:
    """Each as a row of x and a row of y."""
    journaled = ~pool.table["is_end"].to_numpy()
    values, misses = pool.values(model)[journaled], pool.misses(instance, model)[journaled]
    certain, sign = pool.is_certain(model)[journaled], model.goal.sign
    valued = np.isfinite(values) & (pool.table["status"] == "ok").to_numpy()[journaled]
    points = np.array([1.0 + np.arange(len(values)), np.where(valued, values, 0.0)])
    best = np.minimum.accumulate(np.where(valued & (misses == 0), sign * values, np.inf))
    infeasible = valued & certain & (misses > 0)
    return {
        _BEST: np.array([points[0], sign * best])[:, best < np.inf],
        _VALUED: points[:, valued & ~infeasible],
        _INFEASIBLE: points[:, infeasible],
        _FAILED: points[:, ~valued],
    }
