"""How the minima of a cell's runs are spread."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rpvm.arrays import Ints
from rpvm.report.plots.axes import (
    gap_axis,
    label_levels,
    upright,
)
from rpvm.report.plots.canvas import WHOLE, Canvas, Frame
from rpvm.report.plots.facets import Facets
from rpvm.report.plots.style import (
    legend_keys,
    style,
)
from rpvm.report.plots.text_fit import fit
from rpvm.stats.design import Design, Names
from rpvm.storage.results import Results

_QUANTILES = ["fun_best", "fun_q05", "fun_q25", "fun_median", "fun_q75", "fun_q95", "fun_worst"]


def spread(
    results: Results,
    *,
    solvers: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
    width: float | None = None,
    ax: Axes | None = None,
    panel: int | str | None = None,
) -> Figure:
    """Draw box plots of the final gap.

    Each shows the median, the quartiles, the 5th and 95th percentiles, and the best and worst run.
    """
    return draw_spread(Design(results, problems, tolerance), solvers, Frame(width, ax, panel))


@style()
def draw_spread(design: Design, solvers: Names = None, frame: Frame = WHOLE) -> Figure:
    facets = Facets(design, solvers, frame)
    gaps = design.cells[_QUANTILES].to_numpy(dtype=float) - design.column("f_ref")[:, None]
    option, levels = _short_labels(list(facets.styles))
    labelled = upright(list(levels.values()), facets.grid.size[0])
    legend = {} if labelled else legend_keys(facets.styles, linestyle="none")
    canvas = Canvas(facets.grid, legend, _horizon(design, facets.rows))
    for axes, lines in facets.panels(canvas):
        rows = lines.index.to_numpy()
        low, high = gap_axis(axes, design, rows[0], gaps[rows].ravel())
        best, q05, q25, median, q75, q95, worst = np.clip(gaps[rows], low, high).T
        places = np.arange(len(rows))
        looks = [facets.styles[label] for label in lines]
        colours = [look["color"] for look in looks]
        axes.vlines(places, q05, q95, colours, linewidth=1.2)
        axes.vlines(places, q25, q75, colours, linewidth=10, alpha=0.5)
        axes.scatter([*places, *places], [*best, *worst], 25, colours * 2, marker="_", linewidths=1)
        for place, look in zip(places, looks, strict=True):
            axes.plot(place, median[place], markersize=6, markeredgecolor="white", **look)
        axes.set(xlim=(-0.6, len(rows) - 0.4), xticks=[])
        axes.set_xlabel(fit(option, canvas.size[0]) if labelled else "settings, as in the legend")
        if labelled:
            label_levels(axes.xaxis, [levels[label] for label in lines], 0, canvas.size[0])
    return canvas.figure


def _short_labels(labels: list[str]) -> tuple[str, dict[str, str]]:
    """Labels such as "n_sto=10" and "n_sto=50" give the axis their option, and keep the value."""
    option = labels[0].partition("=")[0]
    if all(label.startswith(f"{option}=") and label.count("=") == 1 for label in labels):
        return option, {label: label.partition("=")[2] for label in labels}
    return "", {label: label for label in labels}


def _horizon(design: Design, rows: Ints) -> str:
    """Name k_max where the study has several and the figure only one."""
    if "k_max" not in design.settings or design.cells["k_max"].nunique() < 2:
        return ""
    shown = design.settings["k_max"].iloc[rows].unique()
    return f"k_max={shown[0]}" if len(shown) == 1 else ""
