"""Data profiles (Moré and Wild, 2009) and performance profiles (Dolan and Moré, 2002)."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rpvm.arrays import Floats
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
from rpvm.stats.design import Design, Names
from rpvm.stats.selection import rivals
from rpvm.stats.solvers import arrived, ratios_for
from rpvm.storage.results import Results


def data_profile(
    results: Results,
    *,
    solvers: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
    width: float | None = None,
    ax: Axes | None = None,
    panel: int | str | None = None,
) -> Figure:
    """Draw the share of runs that reach the target against the budget.

    The budget is in units of n + 1 evaluations, for n variables. The figure uses the problems that
    all the solvers have run, and gives each of them the same weight.
    """
    return draw_data_profile(Design(results, problems, tolerance), solvers, Frame(width, ax, panel))


@style()
def draw_data_profile(design: Design, solvers: Names = None, frame: Frame = WHOLE) -> Figure:
    lines = rivals(design, solvers)
    if not lines["successes"].any():
        raise NothingToDraw("a data profile needs a run that reached the target")
    runs = design.read("runs", ["fun", "nfev", "evals_to_target"], lines.index.to_numpy())
    rows = runs["row"].to_numpy()
    unit = design.column("variables")[rows] + 1
    arrivals = runs["evals_to_target"].to_numpy(dtype=float)
    needed = np.where(arrived(design, runs), arrivals / unit, np.inf)
    problems = lines["instance"].nunique()
    weights = 1 / design.column("runs")[rows] / problems
    first = 10 ** np.floor(np.log10(np.nanmin(needed) * 0.99))
    last = max(np.nanmax(runs["nfev"].to_numpy(dtype=float) / unit), 10 * first) * 1.001
    budgets = np.geomspace(first, last, 400)
    steps = {}
    for label, own in lines.groupby("line", sort=False):
        mine = np.isin(rows, own.index)
        gains = np.bincount(np.searchsorted(budgets, needed[mine]), weights[mine], len(budgets) + 1)
        steps[str(label)] = budgets, gains.cumsum()[:-1]
    return _draw(design, problems, steps, ("evaluations / (n + 1)", "runs at the target"), frame)


def performance_profile(
    results: Results,
    *,
    solvers: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
    width: float | None = None,
    ax: Axes | None = None,
    panel: int | str | None = None,
) -> Figure:
    """Draw the share of problems on which a solver's ERT is within a factor of the lowest ERT.

    The ERT is the expected running time. The numbers are those of `rpvm.stats.performance_ratios`.
    """
    design = Design(results, problems, tolerance)
    return draw_performance_profile(design, solvers, Frame(width, ax, panel))


@style()
def draw_performance_profile(design: Design, solvers: Names = None, frame: Frame = WHOLE) -> Figure:
    lines = rivals(design, solvers)
    if lines["line"].nunique() < 2 or not lines["successes"].any():
        raise NothingToDraw("a performance profile needs two solvers, and a success")
    table = ratios_for(design, lines)
    solved, problems = table[table["ratio"] < np.inf], table["problem"].nunique()
    last, steps = max(1.5 * solved["ratio"].max(), 4.0), {}
    for label in lines["line"].unique():
        ratios = np.sort(solved.loc[solved["solver"] == label, "ratio"])
        factors = np.unique([1.0, *ratios, last])
        steps[label] = factors, np.searchsorted(ratios, factors, side="right") / problems
    return _draw(design, problems, steps, ("ERT / the lowest ERT", "problems"), frame)


def _draw(
    design: Design,
    problems: int,
    steps: dict[str, tuple[Floats, Floats]],
    names: tuple[str, str],
    frame: Frame,
) -> Figure:
    styles = line_styles(list(steps))
    title = f"{counted(problems, 'problem')}, tolerance {number(design.info.tolerance)}"
    grid = Grid(frame, [title], 1, (5.6, 3.2), (0.7, 0.25, 0.3, 0.5))
    canvas = Canvas(grid, legend_keys(styles, marker=""))
    for _, axes in canvas.panels():
        for label, (x, shares) in steps.items():
            axes.step(x, shares, where="post", markevery=[], **styles[label])
        axes.set(xscale="log", xlabel=names[0], ylabel=names[1])
        share_ticks(axes.yaxis)
        decade_ticks(axes.xaxis, x[0], x[-1], round(canvas.size[0] / 0.55))
        axes.set(xlim=(x[0], x[-1]), ylim=(-0.02, 1.02))
        axes.grid(True)
    return canvas.figure
