"""Data profiles (Moré and Wild, 2009): how much each solver solves within a budget."""

import numpy as np
from matplotlib.figure import Figure

from rpvm.formatting import counted, number
from rpvm.report.plots.canvas import (
    Canvas,
    NothingToDraw,
    decade_ticks,
    legend_keys,
    line_styles,
    style,
)
from rpvm.report.selection import rivals
from rpvm.stats.design import Design, Names
from rpvm.storage.results import Results


def data_profile(
    results: Results,
    *,
    solvers: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
) -> Figure:
    """The share of runs that reach the target within a budget, in units of n + 1 evaluations.

    Each problem that all the solvers have run counts equally, and a failed run is unsolved.
    """
    return draw_data_profile(Design(results, problems, tolerance), solvers)


@style()
def draw_data_profile(design: Design, solvers: Names = None) -> Figure:
    lines = rivals(design, solvers)
    if not lines["successes"].any():
        raise NothingToDraw("a data profile needs a run that reached the target")
    runs = design.read("runs", ["fun", "nfev", "evals_to_target"], lines.index.to_numpy())
    rows = runs["row"].to_numpy()
    unit = design.column("variables")[rows] + 1
    solved = runs["fun"].to_numpy(dtype=float) <= design.column("target")[rows]
    needed = np.where(solved, runs["evals_to_target"].to_numpy(dtype=float) / unit, np.inf)
    problems = lines["instance"].nunique()
    weights = 1 / design.column("runs")[rows] / problems
    first = 10 ** np.floor(np.log10(np.nanmin(needed) * 0.99))
    last = max(np.nanmax(runs["nfev"].to_numpy(dtype=float) / unit), 10 * first) * 1.001
    budgets = np.geomspace(first, last, 400)
    styles = line_styles(list(lines["line"].unique()))
    legend = legend_keys(styles, marker="")
    canvas = Canvas(1, 1, (5.6, 3.2), (0.75, 0.3, 0.3, 0.52), legend)
    title = f"{counted(problems, 'problem')}, tolerance {number(design.info.tolerance)}"
    axes = canvas.panel(0, 0, title)
    for label, look in styles.items():
        own = np.isin(rows, lines.index[lines["line"] == label])
        gains = np.bincount(np.searchsorted(budgets, needed[own]), weights[own], len(budgets) + 1)
        axes.step(budgets, gains.cumsum()[:-1], where="post", markevery=[], **look)
    axes.set(xscale="log", xlim=(first, last), ylim=(-0.02, 1.02))
    axes.set(xlabel="evaluations / (n + 1)", ylabel="runs that reached the target")
    axes.set_yticks(np.linspace(0, 1, 5), ["0%", "25%", "50%", "75%", "100%"])
    decade_ticks(axes.xaxis, first, last, most=9)
    axes.grid()
    return canvas.figure
