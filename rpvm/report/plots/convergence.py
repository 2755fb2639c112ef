"""The gap against the evaluations spent."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rpvm.arrays import Floats
from rpvm.report.plots.axes import (
    decade_ticks,
    gap_axis,
)
from rpvm.report.plots.canvas import WHOLE, Canvas, Frame, NothingToDraw
from rpvm.report.plots.facets import Facets
from rpvm.report.plots.style import (
    legend_keys,
    style,
)
from rpvm.stats.design import Design, Names
from rpvm.storage.results import Results

MOST_REPEATS = 200
_POINTS = 120


def convergence(
    results: Results,
    *,
    solvers: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
    width: float | None = None,
    ax: Axes | None = None,
    panel: int | str | None = None,
) -> Figure:
    """Draw the median gap against evaluations, with a band from the 10th to the 90th percentile.

    The figure uses the first 200 repeats. After a run has ended, it counts with its last value.
    """
    return draw_convergence(Design(results, problems, tolerance), solvers, Frame(width, ax, panel))


@style()
def draw_convergence(design: Design, solvers: Names = None, frame: Frame = WHOLE) -> Figure:
    facets = Facets(design, solvers, frame)
    traces = design.traces(facets.rows, MOST_REPEATS)
    if traces.empty:
        raise NothingToDraw("no run has left a trace yet")
    reference = design.column("f_ref")
    bands = {row: _band(trace) for row, trace in traces.groupby("row")}
    canvas = Canvas(facets.grid, legend_keys(facets.styles) if design.about_solvers else None)
    for axes, lines in facets.panels(canvas):
        rows = [row for row in lines.index if row in bands]
        gaps = {row: bands[row][1] - reference[row] for row in rows}
        every = np.concatenate([gap.ravel() for gap in gaps.values()] + [np.empty(0)])
        low, high = gap_axis(axes, design, lines.index[0], every)
        last = max([10.0] + [bands[row][0][-1] for row in rows])
        for row in rows:
            spent, look = bands[row][0], facets.styles[lines[row]]
            below, median, above = np.clip(gaps[row], low, high)
            median[np.isinf(gaps[row][1])] = np.nan
            axes.fill_between(spent, below, above, color=look["color"], alpha=0.17, linewidth=0)
            axes.plot(spent, median, markevery=[-1], **look)
        axes.set(xscale="log", xlim=(0.8, 1.4 * last), xlabel="evaluations")
        decade_ticks(axes.xaxis, 1, 1.4 * last, most=4)
    return canvas.figure


def _band(trace: pd.DataFrame) -> tuple[Floats, Floats]:
    """Evaluation counts, and three percentiles over one cell's runs of the best value by then."""
    spent = np.unique(np.geomspace(1, max(trace["nfev"].max(), 1), _POINTS).round())
    runs = pd.factorize(trace["repeat"])[0]
    best = np.full((runs.max() + 1, len(spent)), np.inf)
    since = np.searchsorted(spent, trace["nfev"].to_numpy())
    np.fmin.at(best, (runs, since), trace["fun"].to_numpy(dtype=float))
    best = np.minimum.accumulate(best, axis=1)
    levels = [0.1, 0.5, 0.9]  # As in the summary. Between a value and none, there is none.
    found = np.quantile(np.minimum(best, 1e300), levels, axis=0)
    return spent, np.where(
        np.quantile(best == np.inf, levels, axis=0, method="higher"), np.inf, found
    )
