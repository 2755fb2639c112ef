"""Data profiles (Moré and Wild, 2009): how much each solver solves within a budget."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rpvm.report.plots.canvas import Canvas, NothingToDraw, decade_ticks, line_styles, style
from rpvm.report.plots.lineup import MOST_LINES, best_few, contenders
from rpvm.report.wording import counted, number
from rpvm.stats.design import Design, Names

if TYPE_CHECKING:
    from rpvm.study.results import Results


def data_profile(results: Results, *, solvers: Names = None, problems: Names = None) -> Figure:
    """The share of runs that reach the target within a budget, in units of n + 1 evaluations.

    Each problem that all the solvers have run counts equally, and a failed run is unsolved.
    """
    return draw_data_profile(Design(results, problems), solvers)


def rivals(design: Design, solvers: Names = None) -> pd.DataFrame:
    """The cells to compare, with a `line` label: up to eight solvers, on their shared problems."""
    rows = contenders(design, solvers)
    rows = rows[design.column("runs")[rows] > 0]
    lines = design.cells.iloc[rows].assign(line=design.describe(rows))
    if solvers is None and lines["line"].nunique() > MOST_LINES:
        methods = lines.groupby("method", sort=False)
        each = max(MOST_LINES // methods.ngroups, 1)
        lines = pd.concat([best_few(design, part, "line", each) for _, part in methods])
    return lines[lines.groupby("instance")["line"].transform("size") == lines["line"].nunique()]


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
    legend = {label: Line2D([], [], **look | {"marker": ""}) for label, look in styles.items()}
    canvas = Canvas(1, 1, (5.6, 3.2), (0.75, 0.3, 0.3, 0.52), legend)
    title = f"{counted(problems, 'problem')}, tolerance {number(design.info.tolerance)}"
    axes = canvas.panel(0, 0, title)
    for label, look in styles.items():
        own = np.isin(rows, lines.index[lines["line"] == label])
        gains = np.bincount(np.searchsorted(budgets, needed[own]), weights[own], len(budgets) + 1)
        axes.step(budgets, gains.cumsum()[:-1], where="post", **look | {"marker": ""})
    axes.set(xscale="log", xlim=(first, last), ylim=(-0.02, 1.02))
    axes.set(xlabel="evaluations / (n + 1)", ylabel="runs that reached the target")
    axes.set_yticks(np.linspace(0, 1, 5), ["0%", "25%", "50%", "75%", "100%"])
    decade_ticks(axes.xaxis, first, last, most=9)
    axes.grid()
    return canvas.figure
