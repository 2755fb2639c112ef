"""The figures of COCO: targets reached against evaluations, and ERT against the dimension."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from rpvm.formatting import counted, number
from rpvm.report.plots.axes import (
    decade_ticks,
    share_ticks,
)
from rpvm.report.plots.canvas import WHOLE, Canvas, Frame, Grid, NothingToDraw
from rpvm.report.plots.style import (
    legend_keys,
    line_styles,
    style,
)
from rpvm.stats.benchmarking import ecdf_for, ert_for
from rpvm.stats.design import Design, Names
from rpvm.storage.results import Results

_MOST_FUNCTIONS = 24


def ecdf(
    results: Results,
    *,
    solvers: Names = None,
    problems: Names = None,
    width: float | None = None,
    ax: Axes | None = None,
    panel: int | str | None = None,
) -> Figure:
    """Draw the share of COCO's targets that is reached against the evaluations per variable.

    Each dimension has a panel. The numbers are those of `rpvm.stats.ecdf`.
    """
    return draw_ecdf(Design(results, problems), solvers, Frame(width, ax, panel))


@style()
def draw_ecdf(design: Design, solvers: Names = None, frame: Frame = WHOLE) -> Figure:
    table = ecdf_for(design, solvers)
    if table.empty:
        raise NothingToDraw("no run has ended well yet")
    order = [name for name in design.cells["solver"].unique() if name in set(table["solver"])]
    styles, dimensions = line_styles(order), table["n"].unique()
    problems = design.cells.groupby("variables")["instance"].nunique()
    titles = [f"n = {n}, {counted(problems[n], 'problem')}" for n in dimensions]
    grid = Grid(frame, titles, 2 if len(dimensions) == 4 else 3, None, (0.7, 0.2, 0.35, 0.5))
    canvas = Canvas(grid, legend_keys(styles))
    last = max(1.15 * (table["evaluations"] / table["n"]).max(), 10)
    for place, axes in canvas.panels():
        n = dimensions[place]
        for solver, line in table[table["n"] == n].groupby("solver"):
            look: Any = styles[str(solver)] | {"markevery": [-1]}
            axes.step(line["evaluations"] / n, line["share"], where="post", **look)
        axes.set(xscale="log", xlim=(1, last), ylim=(0, 1.03), xlabel="evaluations / n")
        share_ticks(axes.yaxis)
        axes.set_ylabel("targets reached" * canvas.is_first_column(place))
        decade_ticks(axes.xaxis, 1, last, round(canvas.size[0] / 0.45))
        axes.grid(True)
    return canvas.figure


def ert_by_dimension(
    results: Results,
    *,
    solvers: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
    width: float | None = None,
    ax: Axes | None = None,
    panel: int | str | None = None,
) -> Figure:
    """Draw the expected running time, divided by the dimension n, against n.

    Each of the first 24 functions has a panel, and the numbers are those of `rpvm.stats.ert`. A
    hollow marker at the top means that no run succeeded.
    """
    return draw_ert_by_dimension(
        Design(results, problems, tolerance), solvers, Frame(width, ax, panel)
    )


@style()
def draw_ert_by_dimension(design: Design, solvers: Names = None, frame: Frame = WHOLE) -> Figure:
    table = ert_for(design, solvers)
    table = table[table.groupby("function")["n"].transform("nunique") > 1]
    if not table["successes"].any():
        raise NothingToDraw("ERT against the dimension needs a success, and a sweep of n")
    functions = table["function"].unique()[:_MOST_FUNCTIONS]
    styles = line_styles(list(table["solver"].unique()))
    heading = f"Tolerance {number(design.info.tolerance)}. Hollow: no success"
    size = None if len(functions) < 4 else (1.6, 1.05)
    grid = Grid(frame, list(functions), 4, size, (0.65, 0.1, 0.42, 0.42), narrowest=1.1)
    canvas = Canvas(grid, legend_keys(styles), heading)
    table["cost"] = table["ert"] / table["n"]
    costs = table.loc[table["successes"] > 0, "cost"]
    low, top = 10 ** math.floor(math.log10(costs.min())), 4 * costs.max()
    for place, axes in canvas.panels():
        own = table[table["function"] == functions[place]]
        for rank, (solver, look) in enumerate(styles.items()):
            line = own[own["solver"] == solver].sort_values("n")
            solved, aside = line["successes"] > 0, 1.07 ** (rank - (len(styles) - 1) / 2)
            axes.plot(line["n"], line["cost"].where(solved), **look)
            hollow: Any = look | {"linestyle": "none", "markerfacecolor": "none"}
            axes.plot(aside * line["n"][~solved], np.full((~solved).sum(), top), **hollow)
        sizes = sorted(own["n"].unique())
        axes.set(
            xscale="log", yscale="log", ylim=(low, 2 * top), xlim=(sizes[0] / 1.2, sizes[-1] * 1.2)
        )
        axes.set(
            xlabel="n" * canvas.is_last_row(place),
            ylabel="ERT / n" * canvas.is_first_column(place),
        )
        axes.set_xticks(sizes, [str(n) for n in sizes])
        axes.xaxis.set_minor_locator(NullLocator())
        decade_ticks(axes.yaxis, low, top, 4)
        axes.grid(axis="y")
    return canvas.figure
