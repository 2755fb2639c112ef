"""The answer to the paper's question: the gap against the budget, with a line for each n_sto."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rpvm.arrays import Ints
from rpvm.formatting import counted
from rpvm.report.plots.axes import decade_ticks, reference_name, target_line
from rpvm.report.plots.canvas import WHOLE, Canvas, Frame, Grid, NothingToDraw
from rpvm.report.plots.style import legend_keys, line_styles, small, style
from rpvm.stats.budget import budget_planes, counts_evaluations
from rpvm.stats.design import Design, Names
from rpvm.stats.selection import MOST_LINES
from rpvm.storage.results import Results

_MOST_PLANES = 6


def budget(
    results: Results,
    *,
    problems: Names = None,
    tolerance: float | None = None,
    width: float | None = None,
    ax: Axes | None = None,
    panel: int | str | None = None,
) -> Figure:
    """Draw the gap against the budget, with a panel for each of up to six k_max × n_sto grids.

    Each line belongs to one value of n_sto, and its points are the values of k_max. The lines
    coincide where the split of the budget does not matter. The gap is a geometric mean over runs
    and problems, in which a gap below the target counts as the target.
    """
    return draw_budget(Design(results, problems, tolerance), Frame(width, ax, panel))


@style()
def draw_budget(design: Design, frame: Frame = WHOLE) -> Figure:
    planes = budget_planes(design)[:_MOST_PLANES]
    grids = [rows for plane in planes for rows in design.by_instance(plane.rows).values()]
    spent = bool(grids) and counts_evaluations(design, np.concatenate(grids))
    points = {plane.label: _points(design, plane.rows, spent) for plane in planes}
    points = {label: table for label, table in points.items() if len(table) > 1}
    if not points:
        raise NothingToDraw("this figure needs finished runs on a grid of k_max and n_sto")
    every = pd.concat(points.values())
    ranks, names = np.unique(every["n_sto"]), design.settings["n_sto"].cat.categories
    ranks = ranks[np.linspace(0, len(ranks) - 1, min(len(ranks), MOST_LINES)).round().astype(int)]
    styles = line_styles([f"n_sto={names[rank]}" for rank in ranks], ordered=True)
    problems = design.cells["instance"].iloc[np.concatenate(grids)].unique()
    subject = problems[0] if len(problems) == 1 else counted(len(problems), "problem")
    titles = [", ".join(filter(None, [label, subject])) for label in points]
    columns = 3 if len(points) in (3, 5, 6) else 2
    size = {1: (5.6, 3.3), 2: (3.5, 2.9)}.get(len(points))
    canvas = Canvas(Grid(frame, titles, columns, size, (0.7, 0.15, 0.3, 0.45)), legend_keys(styles))
    left, right = every["budget"].min() / 1.6, every["budget"].max() * 1.6
    low, high = every["gap"].min(), every["gap"].max()
    low = every["target"].min() if low < 10 * every["target"].min() else low
    pad = max((high / low) ** (0.18 / canvas.size[1]), 1.3)
    for place, axes in canvas.panels():
        table = list(points.values())[place]
        lines = [table[table["n_sto"] == rank] for rank in ranks]
        for line, look in zip(lines, styles.values(), strict=True):
            axes.plot(line["budget"], line["gap"], **look)
        _name_k_max(axes, design, table[table["n_sto"] == table["n_sto"].max()])
        axes.set(xscale="log", yscale="log", xlabel="evaluations" if spent else "k_max × n_sto")
        axes.set_ylabel(f"gap to {reference_name(design, grids[0][0])}")
        decade_ticks(axes.xaxis, left, right, round(canvas.size[0] / 0.55))
        decade_ticks(axes.yaxis, low / pad, high * pad, round(canvas.size[1] / 0.3))
        axes.set(xlim=(left, right), ylim=(low / pad, high * pad))
        target_line(axes, table["target"].iloc[0])
        axes.grid(True)
    return canvas.figure


def _points(design: Design, rows: Ints, spent: bool) -> pd.DataFrame:
    """Geometric means over the problems, for each setting that has run on all of them."""
    product = design.numbers("k_max") * design.numbers("n_sto")
    budgets = design.column("nfev_mean") if spent else product
    rows = rows[budgets[rows] > 0]
    logs = pd.DataFrame({name: design.codes(name)[rows] for name in ("n_sto", "k_max")}).assign(
        budget=np.log10(budgets[rows]),
        gap=pd.DataFrame(design.log_gaps[rows]).mean(axis=1),
        target=np.log10(design.target_gap[rows]),
    )
    each = logs.groupby(["n_sto", "k_max"])
    means = each.mean()[each.size() == each.size().max()]
    return pd.DataFrame(10 ** means.clip(upper=290)).reset_index()


def _name_k_max(axes: Axes, design: Design, line: pd.DataFrame) -> None:
    """At the ends of one line, towards the middle of the panel."""
    names = design.settings["k_max"].cat.categories
    for place, rise, side in ((0, 4, "left"), (-1, -4, "right"))[: len(line)]:
        point = line.iloc[place]
        axes.annotate(
            f"k_max={names[int(point['k_max'])]}",
            (point["budget"], point["gap"]),
            (0, rise),
            textcoords="offset points",
            ha=side,
            va="bottom" if rise > 0 else "top",
            size=small(),
            bbox={"color": axes.get_facecolor(), "pad": 0.5},
            zorder=1.8,
        )
