"""How the minima of a cell's runs are spread."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from rpvm.report.plots.canvas import gap_axis, style
from rpvm.report.plots.lineup import Lineup
from rpvm.stats.design import Design, Names

if TYPE_CHECKING:
    from rpvm.study.results import Results

_QUANTILES = ["fun_best", "fun_q05", "fun_q25", "fun_median", "fun_q75", "fun_q95", "fun_worst"]


def spread(results: Results, *, solvers: Names = None, problems: Names = None) -> Figure:
    """Box plots of the final gap: median, quartiles, 5th and 95th percentiles, best and worst."""
    return draw_spread(Design(results, problems), solvers)


@style()
def draw_spread(design: Design, solvers: Names = None) -> Figure:
    lineup = Lineup(design, solvers)
    gaps = design.cells[_QUANTILES].to_numpy(dtype=float) - design.column("f_ref")[:, None]
    for axes, lines in lineup.panels(markers=True):
        rows = lines.index.to_numpy()
        low, high = gap_axis(axes, design, rows[0], gaps[rows].ravel())
        best, q05, q25, median, q75, q95, worst = np.clip(gaps[rows], low, high).T
        places = np.arange(len(rows))
        looks = [lineup.styles[label] for label in lines]
        colours = [look["color"] for look in looks]
        axes.vlines(places, q05, q95, colours, linewidth=1.2)
        axes.vlines(places, q25, q75, colours, linewidth=10, alpha=0.5)
        axes.scatter([*places, *places], [*best, *worst], 25, colours * 2, marker="_", linewidths=1)
        for place, look in zip(places, looks, strict=True):
            axes.plot(place, median[place], markersize=6, markeredgecolor="white", **look)
        axes.set(xlim=(-0.7, len(rows) - 0.3), xticks=[], xlabel="solvers, as in the legend")
    return axes.figure  # type: ignore[return-value]
