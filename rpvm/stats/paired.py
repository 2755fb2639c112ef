"""Paired tests between cells. Runs with one repeat number share a seed, and form a pair."""

from itertools import combinations, pairwise
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from rpvm.arrays import Floats, Ints
from rpvm.errors import InputError, unknown
from rpvm.stats.benchmarking import pooled_problems
from rpvm.stats.design import Design, Names, Tables
from rpvm.stats.setting_groups import drawn_setting_groups

LEVEL = 0.05
Measure = Literal["value", "evaluations"]

_ALL_PAIRS_UP_TO = 10  # cells of one problem
_BLOCK = 1_000_000


def compare(
    results: Tables,
    *,
    on: Measure = "value",
    solvers: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
) -> pd.DataFrame:
    """Compare the cells of each problem in pairs, with exact sign tests.

    Runs with the same repeat number are compared. The run with the lower final value wins, and a
    failed run loses. Two runs that both reach the target tie, unless `on="evaluations"`, in which
    case the run that reached it sooner wins.

    All pairs of cells are tested if you name `solvers`, or if no problem has more than ten cells.
    In larger studies, the tests are between cells that are neighbours in one option. `p_holm` is
    the p-value with Holm's correction for the tests on that problem. `better` is "first" or
    "second", or empty if `p_holm` is above 0.05. The instances of a BBOB function are pooled, and
    the row names the cells of the first instance.
    """
    if on not in ("value", "evaluations"):
        raise InputError(unknown("measure", on, ("value", "evaluations")))
    return comparisons_for(Design(results, problems, tolerance), on, solvers)


def comparisons_for(design: Design, on: Measure = "value", solvers: Names = None) -> pd.DataFrame:
    first, second = _pairs(design, solvers).T
    wins, losses, pairs = _tally(design, first, second, on)
    cells = design.cells
    table: pd.DataFrame = pd.DataFrame(
        {
            "instance": pooled_problems(design).array[first],
            "first": cells["solver"].array[first],
            "second": cells["solver"].array[second],
            "first_cell": cells["cell"].array[first],
            "second_cell": cells["cell"].array[second],
            "wins": wins,
            "losses": losses,
            "ties": pairs - wins - losses,
        }
    )[pairs > 0].reset_index(drop=True)
    sums = dict.fromkeys(["first_cell", "second_cell"], "first")
    sums |= dict.fromkeys(["wins", "losses", "ties"], "sum")
    table = table.groupby(["instance", "first", "second"], sort=False).agg(sums).reset_index()
    table["p"] = sign_test(table["wins"].to_numpy(), table["losses"].to_numpy())
    table["p_holm"] = table.groupby("instance")["p"].transform(lambda p: holm(p.to_numpy()))
    side = np.where(table["wins"] > table["losses"], "first", "second")
    return table.assign(better=np.where(table["p_holm"] <= LEVEL, side, ""))


def sign_test(wins: Ints, losses: Ints) -> Floats:
    p: Floats = np.minimum(2 * special.bdtr(np.minimum(wins, losses), wins + losses, 0.5), 1.0)
    return p


def holm(p: Floats) -> Floats:
    """Holm's step-down adjustment of one family of p-values."""
    order = np.argsort(p)
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1.0)


def _pairs(design: Design, solvers: Names) -> Ints:
    """The rows to compare. They follow from the study's layout, never from its outcome."""
    chosen = None
    if solvers is not None:
        chosen = np.flatnonzero(design.of_solvers(solvers))
    groups = design.by_instance(chosen).values()
    if chosen is not None or max(map(len, groups)) <= _ALL_PAIRS_UP_TO:
        pairs = [pair for rows in groups for pair in combinations(rows, 2)]
    else:
        pairs = _neighbours(design) + _lone_pairs(design)
    return np.unique(np.array(pairs, dtype=np.int64).reshape(-1, 2), axis=0)


def _neighbours(design: Design) -> list[tuple[int, int]]:
    pairs: list[tuple[int, int]] = []
    for sweep in design.layout.grids + design.layout.variations:
        for option in sweep.options:
            others = [name for name in sweep.options if name != option]
            ranks = design.codes(option)
            for rows in design.by_instance(design.layout.line(sweep, option)).values():
                for line in design.layout.split(rows, others):
                    pairs += pairwise(line[np.argsort(ranks[line])].tolist())
    return pairs


def _lone_pairs(design: Design) -> list[tuple[int, int]]:
    """Each solver that is neither on a grid nor drawn, against all that are no mere variation."""
    lone = design.layout.unvaried
    for rows in [one.rows for one in design.layout.grids] + [
        one.rows for one in drawn_setting_groups(design)
    ]:
        lone = np.setdiff1d(lone, rows)
    rivals = design.by_instance(design.layout.unvaried)
    return [
        (min(row, rival), max(row, rival))
        for instance, rows in design.by_instance(lone).items()
        for row in rows.tolist()
        for rival in rivals[instance].tolist()
        if row != rival
    ]


def _tally(design: Design, first: Ints, second: Ints, on: Measure) -> Ints:
    """The wins and losses of `first`, and the number of repeats that both cells have."""
    counts = np.zeros((3, len(first)), dtype=np.int64)
    if not len(first):
        return counts
    values = np.maximum(design.values, np.nan_to_num(design.column("target"))[:, None])
    by_speed = on == "evaluations"
    times = design.by_repeat("evals_to_target", np.nan) if by_speed else np.zeros((len(values), 1))
    step = max(_BLOCK // values.shape[1], 1)
    for start in range(0, len(first), step):
        part = slice(start, start + step)
        a, b = values[first[part]], values[second[part]]
        time_a, time_b = times[first[part]], times[second[part]]
        counts[0, part] = ((a < b) | ((a == b) & (time_a < time_b))).sum(axis=1)
        counts[1, part] = ((a > b) | ((a == b) & (time_a > time_b))).sum(axis=1)
        counts[2, part] = (~np.isnan(a) & ~np.isnan(b)).sum(axis=1)
    return counts
