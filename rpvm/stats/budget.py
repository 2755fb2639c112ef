"""The paper's question: whether the product k_max × n_sto decides, and how to split it.

The log gap of a grid's cells is fitted as a curve in the log of the budget, plus a slope along the
split. Each repeat gives a fit of its own, and their spread gives the errors.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from rpvm.arrays import Floats, Ints
from rpvm.stats.design import Design, Names, Tables
from rpvm.stats.paired import LEVEL
from rpvm.stats.sweeps import BUDGET_OPTIONS, Sweep

ALIKE, UNLIKE = 2.0, 3.0
"""Two gains are alike if their ratio seems below the first, and is shown to be below the second."""
EXPLAINED = 0.8
"""The least share of the differences between cells that a budget which decides must explain."""
_DEGREE = 3
_COLUMNS = [
    *("instance", "setting", "decides", "product_share", "k_max_gain", "n_sto_gain"),
    *("prefer", "split_gain"),
]


class _Fit(NamedTuple):
    verdict: str
    share: float = math.nan
    budget_gain: float = math.nan
    split_gain: float = math.nan


def budget_effects(
    results: Tables, *, problems: Names = None, tolerance: float | None = None
) -> pd.DataFrame:
    """Test whether the product k_max × n_sto decides the gap, and how best to split it.

    The table has a row for each problem and each k_max × n_sto grid, and `setting` gives the values
    of the grid's other options. Cells whose runs never leave their start are left out.

    `decides` is "product" if the product decides, and "k_max" or "n_sto" if that option matters
    more. It is "neither" if the best split lies between the extremes or varies, "nothing" if all
    runs end alike, and otherwise "unclear". `k_max_gain` and `n_sto_gain` are the powers of ten by
    which the gap falls when that option is ten times as large. `product_share` is the share of the
    differences between cells that the product explains.

    `prefer` gives the same verdict for cells with an equal number of evaluations, with "either" in
    place of "product". `split_gain` is the powers of ten by which the gap falls when the same
    evaluations are spent on ten times as many iterations.
    """
    return effects_for(Design(results, problems, tolerance))


def budget_planes(design: Design) -> list[Sweep]:
    """The k_max × n_sto grids, with the cells that have numbers for both, have run, and move."""
    if not (planes := design.layout.planes(x="n_sto", y="k_max")):
        return []
    k_max, n_sto = map(design.numbers, BUDGET_OPTIONS)
    usable = (k_max > 0) & (n_sto >= 0) & ~design.idle & np.isfinite(design.column("nfev_mean"))
    kept = [Sweep(one.label, one.options, one.rows[usable[one.rows]]) for one in planes]
    return [plane for plane in kept if len(plane.rows)]


def counts_evaluations(design: Design, rows: Ints) -> bool:
    """Whether the evaluations of these cells are their budget. Else their product is.

    Runs that stop at a target spend less because they are good.
    """
    aimed = "f_target" in design.info.options and design.cells["f_target"].iloc[rows].notna().any()
    return not aimed and bool(np.ptp(np.log10(design.column("nfev_mean")[rows])) > 0.1)


def effects_for(design: Design) -> pd.DataFrame:
    grids = [
        (instance, plane.label, rows)
        for plane in budget_planes(design)
        for instance, rows in design.by_instance(plane.rows).items()
    ]
    records = [(*grid[:2], *_effects(design, grid[2], LEVEL / len(grids))) for grid in grids]
    return pd.DataFrame(records, columns=_COLUMNS)


def _effects(design: Design, rows: Ints, risk: float) -> tuple[Any, ...]:
    logs = design.log_gaps[rows]
    logs = logs[:, ~np.isnan(logs).any(axis=0)]
    k_max, n_sto = (design.numbers(name)[rows] for name in BUDGET_OPTIONS)
    some = n_sto > 0
    steps = np.log10(k_max)
    by_cost = by_product = _fit(logs[some], np.log10((k_max * n_sto)[some]), steps[some], risk)
    if counts_evaluations(design, rows):
        by_cost = _fit(logs, np.log10(design.column("nfev_mean")[rows]), steps, risk)
    decides, share, gain, extra = by_product
    prefer = "either" if by_cost.verdict == "product" else by_cost.verdict
    return decides, share, gain + extra, gain, prefer, by_cost.split_gain


def _fit(logs: Floats, budgets: Floats, steps: Floats, risk: float) -> _Fit:
    """`logs` has a row for each cell and a column for each repeat. The others are logarithms too.

    Ten times n_sto gains `budget_gain`, and ten times k_max that and `split_gain`.
    """
    cells, repeats = logs.shape
    line = np.column_stack([np.ones(cells), budgets])
    if cells < 4 or repeats < 2 or np.linalg.matrix_rank(np.column_stack([line, steps]), 1e-6) < 3:
        return _Fit("unclear")
    if np.ptp(logs) < 1e-12:
        return _Fit("nothing")
    centred = logs - logs.mean(axis=0)
    curve = _curve(budgets, steps)
    split = -np.linalg.pinv(np.column_stack([curve, steps]))[-1] @ centred
    budget = -np.linalg.pinv(line)[1] @ (centred + np.outer(steps, split))
    residuals = centred - curve @ (np.linalg.pinv(curve) @ centred)
    total = _true_squares(centred)
    share = float(np.clip(1 - _true_squares(residuals) / total, 0, 1)) if total > 0 else math.nan
    risk /= 2  # There are two tests.
    verdict = _verdict(budget + split, budget, risk)
    if verdict in ("product", "unclear") and not share >= EXPLAINED:
        uneven = _differs(residuals, cells - curve.shape[1], risk)
        verdict = "neither" if uneven and share < EXPLAINED else "unclear"
    return _Fit(verdict, share, float(budget.mean()), float(split.mean()))


def _curve(budgets: Floats, steps: Floats) -> Floats:
    """Powers of the budget, as many as leave room to see the split."""
    scaled = (budgets - budgets.mean()) / budgets.std()
    for degree in range(_DEGREE, 1, -1):
        curve = np.vander(scaled, degree + 1)
        left = steps - curve @ (np.linalg.pinv(curve) @ steps)
        if np.linalg.matrix_rank(curve, 1e-6) > degree and left.var() > 0.05 * steps.var():
            return curve
    return np.vander(scaled, 2)


def _verdict(k_gain: Floats, n_gain: Floats, risk: float) -> str:
    """Which option decides, judged by the gains that were fitted to each repeat."""

    def shown(values: Floats, risk: float) -> bool:
        t = special.stdtrit(len(values) - 1, 1 - risk)
        return bool(values.mean() > t * values.std(ddof=1) / math.sqrt(len(values)) + 1e-9)

    for name, more, less in (("k_max", k_gain, n_gain), ("n_sto", n_gain, k_gain)):
        if more.mean() > ALIKE * less.mean():
            return name if shown(more - less, risk / 2) else "unclear"
    alike = shown(UNLIKE * k_gain - n_gain, risk) and shown(UNLIKE * n_gain - k_gain, risk)
    return "product" if alike else "unclear"


def _true_squares(values: Floats) -> float:
    """The sum of the squares of the rows' expected values: what chance adds is taken off."""
    chance = values.var(axis=1, ddof=1).sum() / values.shape[1]
    return float(np.square(values.mean(axis=1)).sum() - chance)


def _differs(values: Floats, freedom: int, risk: float) -> bool:
    """An F test that the rows' expected values are not all 0."""
    repeats = values.shape[1]
    squares, chance = np.square(values.mean(axis=1)).sum(), values.var(axis=1, ddof=1).sum()
    limit = special.fdtri(freedom, freedom * (repeats - 1), 1 - risk)
    return bool(squares > limit * chance / repeats + 1e-18)
