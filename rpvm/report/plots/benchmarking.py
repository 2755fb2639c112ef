"""The figures of COCO: targets reached against evaluations, and ERT against the dimension."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from rpvm.formatting import counted, number
from rpvm.report.plots import canvas as drawing
from rpvm.report.plots.canvas import Canvas, NothingToDraw, style
from rpvm.stats.benchmarking import ecdf_for, ert_for
from rpvm.stats.design import Design, Names
from rpvm.storage.results import Results

_MOST_FUNCTIONS = 24


def ecdf(results: Results, *, solvers: Names = None, problems: Names = None) -> Figure:
    """`rpvm.stats.ecdf` against evaluations / n, in a panel for each dimension."""
    return draw_ecdf(Design(results, problems), solvers)


@style()
def draw_ecdf(design: Design, solvers: Names = None) -> Figure:
    table = ecdf_for(design, solvers)
    if table.empty:
        raise NothingToDraw("no run has ended well yet")
    order = [name for name in design.cells["solver"].unique() if name in set(table["solver"])]
    styles, dimensions = drawing.line_styles(order), table["n"].unique()
    columns = 2 if len(dimensions) == 4 else min(len(dimensions), 3)
    grid = math.ceil(len(dimensions) / columns), columns
    canvas = Canvas(*grid, None, (0.7, 0.2, 0.35, 0.5), drawing.legend_keys(styles, markersize=4))
    last = max(1.15 * (table["evaluations"] / table["n"]).max(), 10)
    for place, n in enumerate(dimensions):
        problems = design.cells.loc[design.cells["variables"] == n, "instance"].nunique()
        axes = canvas.panel(*divmod(place, columns), f"n = {n}, {counted(problems, 'problem')}")
        for solver, line in table[table["n"] == n].groupby("solver"):
            look: Any = styles[str(solver)] | {"markevery": [-1], "markersize": 4, "linewidth": 1.4}
            axes.step(line["evaluations"] / n, line["share"], where="post", **look)
        axes.set(xscale="log", xlim=(1, last), ylim=(0, 1.03), xlabel="evaluations / n")
        axes.set_yticks(np.linspace(0, 1, 5), ["0", "0.25", "0.5", "0.75", "1"])
        axes.set_ylabel("share of targets reached" * (place % columns == 0))
        drawing.decade_ticks(axes.xaxis, 1, last)
        axes.grid()
    return canvas.figure


def ert_by_dimension(
    results: Results,
    *,
    solvers: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
) -> Figure:
    """`rpvm.stats.ert` / n against n, in a panel for each of the first 24 functions.

    A hollow mark at the top stands for no success.
    """
    return draw_ert_by_dimension(Design(results, problems, tolerance), solvers)


@style()
def draw_ert_by_dimension(design: Design, solvers: Names = None) -> Figure:
    table = ert_for(design, solvers)
    table = table[table.groupby("function")["n"].transform("nunique") > 1]
    if not table["successes"].any():
        raise NothingToDraw("ERT against the dimension needs a success, and a sweep of n")
    functions = table["function"].unique()[:_MOST_FUNCTIONS]
    styles, columns = drawing.line_styles(list(table["solver"].unique())), min(len(functions), 4)
    heading = f"Tolerance {number(design.info.tolerance)}. Hollow: no success"
    grid = (math.ceil(len(functions) / columns), columns)
    keys = drawing.legend_keys(styles, markersize=4)
    size = None if columns < 4 else (1.6, 1.05)
    canvas = Canvas(*grid, size, (0.65, 0.1, 0.3, 0.42), keys, heading)
    table["cost"] = table["ert"] / table["n"]
    costs = table.loc[table["successes"] > 0, "cost"]
    low, top = 10 ** math.floor(math.log10(costs.min())), 4 * costs.max()
    for place, function in enumerate(functions):
        axes = canvas.panel(*divmod(place, columns), function)
        own = table[table["function"] == function]
        for rank, (solver, look) in enumerate(styles.items()):
            line = own[own["solver"] == solver].sort_values("n")
            solved, aside = line["successes"] > 0, 1.07 ** (rank - (len(styles) - 1) / 2)
            axes.plot(line["n"], line["cost"].where(solved), markersize=4, linewidth=1.2, **look)
            hollow: Any = look | {"linestyle": "none", "markerfacecolor": "none", "markersize": 4}
            axes.plot(aside * line["n"][~solved], np.full((~solved).sum(), top), **hollow)
        sizes = sorted(own["n"].unique())
        axes.set(
            xscale="log", yscale="log", ylim=(low, 2 * top), xlim=(sizes[0] / 1.2, sizes[-1] * 1.2)
        )
        axes.set(
            xlabel="n" * (place >= len(functions) - columns),
            ylabel="ERT / n" * (place % columns == 0),
        )
        axes.set_xticks(sizes, [str(n) for n in sizes])
        axes.xaxis.set_minor_locator(NullLocator())
        drawing.decade_ticks(axes.yaxis, low, top, 4)
        axes.grid(axis="y")
    return canvas.figure
