"""Whether one solver is better than another over all problems: at equal budgets, and to the target.

Runs on one problem share their seeds, whatever its arguments. So a repeat of a problem is one piece
of evidence, and so is the problem when the question is about problems that were not run.
"""

import math
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from rpvm.arrays import Floats, Mask
from rpvm.run.history import last_exact
from rpvm.stats.benchmarking import pooled_problems
from rpvm.stats.design import Design, Names, Tables
from rpvm.stats.intervals import TAIL
from rpvm.stats.paired import LEVEL, holm
from rpvm.stats.selection import contenders, rivals
from rpvm.stats.setting_groups import drawn_setting_groups

_EXACT_UP_TO, _DRAWN_UP_TO, _DRAWS = 14, 200, 19_999
_MOST_RUNS = 200_000
_COLUMNS = [
    *("first", "second", "on", "problems", "wins", "losses"),
    *("factor", "factor_low", "factor_high", "factor_problems", "score", "p_runs", "p_problems"),
]


def compare_solvers(
    results: Tables,
    *,
    solvers: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
) -> pd.DataFrame:
    """Compare each pair of solvers over all problems.

    Each pair has two rows. Where `on` is "budget", the first solver wins a problem if most of its
    runs end lower, at the budget that both solvers had. Where `on` is "target", it wins if its
    expected running time (ERT) is lower. `wins` and `losses` count these problems. The instances of
    a BBOB function are pooled.

    `factor` is the second solver's gap or ERT divided by the first's. It is a geometric mean over
    `factor_problems` problems, and has a 95% confidence interval. `score` lies between -1 and 1,
    and is positive if the first solver does better.

    `p_runs` is the p-value for a difference on these particular problems. If it shows one, `better`
    is "first" or "second". `p_problems` is the p-value of Wilcoxon's signed-rank test across
    problems, and `across_problems` says whether this test shows the difference too. Both p-values
    have Holm's correction.
    """
    design = Design(results, problems, tolerance)
    return comparison_for(design, rivals(design, solvers), chosen=solvers is not None)


def performance_ratios(
    results: Tables,
    *,
    solvers: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
) -> pd.DataFrame:
    """Compute the data of a performance profile, with a row for each problem and solver.

    `ert` is the solver's expected running time on the problem, and `ratio` is that time divided by
    the lowest of any solver. Both are infinite if no run succeeded. The instances of a BBOB
    function are pooled.
    """
    design = Design(results, problems, tolerance)
    return ratios_for(design, rivals(design, solvers))


def ratios_for(design: Design, lines: pd.DataFrame) -> pd.DataFrame:
    sums = _runs(design, lines).groupby(["problem", "solver"], sort=False)[["cost", "solved"]].sum()
    table = _ert(sums["cost"], sums["solved"]).rename("ert").reset_index()
    ratios = table["ert"] / table.groupby("problem")["ert"].transform("min")
    return table.assign(ratio=ratios.fillna(np.inf))


def comparison_for(design: Design, lines: pd.DataFrame, chosen: bool = False) -> pd.DataFrame:
    """`lines` are the cells to compare. Unless `chosen` by name, they may be the best of more."""
    names, records = list(lines["line"].unique()), []
    if len(names) > 1:
        repeats = max(_MOST_RUNS // len(lines), 2)
        runs, traces = _runs(design, lines, repeats), _Traces(design, lines, repeats)
        by_name = dict(list(runs.groupby("solver")))
        for first, second in combinations([name for name in names if name in by_name], 2):
            keys = ["instance", "problem", "seeds", "repeat"]
            pairs = by_name[first].merge(by_name[second], on=keys, suffixes=("1", "2"))
            if len(pairs):
                records.append((first, second, "budget", *_at_equal_budgets(design, pairs, traces)))
                records.append((first, second, "target", *_to_the_target(pairs)))
    table = pd.DataFrame(records, columns=_COLUMNS)
    tried = len(names) if chosen else max(len({*design.describe(contenders(design))}), len(names))
    possible = math.comb(tried, 2) if chosen else _possible_pairs(design, lines, tried)
    for name in ("p_runs", "p_problems"):
        # The pairs that were passed over in picking the best settings count as tests too.
        untested = np.ones(2 * possible - len(table))
        table[name] = holm(np.r_[table[name].to_numpy(dtype=float), untested])[: len(table)]
    shown = table["p_runs"] <= LEVEL
    side = np.where(table["score"] > 0, "first", "second")
    across = shown & (table["p_problems"] <= LEVEL)
    return table.assign(better=np.where(shown, side, ""), across_problems=across)


def _possible_pairs(design: Design, lines: pd.DataFrame, tried: int) -> int:
    """Drawn settings of which only the best is compared could not have met each other."""
    shown, within = lines["line"], 0
    for group in drawn_setting_groups(design):
        own = design.cells["solver"].iloc[np.intersect1d(contenders(design), group.rows)]
        tried += group.size - own.nunique()  # Any k_max could have been picked.
        if shown[shown.index.isin(group.rows)].nunique() == 1:
            within += math.comb(group.size, 2)
    return max(math.comb(tried, 2) - within, math.comb(shown.nunique(), 2))


def arrived(design: Design, runs: pd.DataFrame) -> Mask:
    """Which runs have reached the target. One that failed may have done so before."""
    low = runs["fun"] <= design.column("target")[runs["row"]]
    return np.where(runs["fun"].notna(), low, runs["evals_to_target"] > 0)


def _runs(design: Design, lines: pd.DataFrame, repeats: int | None = None) -> pd.DataFrame:
    columns = ["repeat", "fun", "nfev", "evals_to_target"]
    runs = design.read("runs", columns, lines.index.to_numpy(), repeats)
    rows, cells, problems = runs["row"].to_numpy(), design.cells, pooled_problems(design)
    arrival, solved = runs["evals_to_target"], arrived(design, runs)
    seeds = problems.where(cells["instance"].isin(design.info.absolute), cells["problem"])
    limits = design.column("max_evals") if "max_evals" in design.info.options else None
    longest = runs.groupby("row")["nfev"].transform("max")
    return runs.assign(
        instance=cells["instance"].array[rows],
        problem=problems.array[rows],
        seeds=seeds.array[rows],
        solver=lines["line"].loc[rows].array,
        solved=solved,
        cost=arrival.where(solved).fillna(runs["nfev"]),
        allowed=longest if limits is None else pd.Series(limits[rows]).fillna(longest),
    )


class _Traces:
    """The runs' traces, which are read only if some run is longer than a budget, or has failed."""

    def __init__(self, design: Design, lines: pd.DataFrame, repeats: int) -> None:
        self._design, self._rows, self._repeats = design, lines.index.to_numpy(), repeats
        self._traces: pd.DataFrame | None = None

    def values_at(self, pairs: pd.DataFrame, side: str, budgets: Floats) -> Floats:
        values = pairs["fun" + side].to_numpy(dtype=float, copy=True)
        wanted = np.flatnonzero((pairs["nfev" + side] > budgets) | np.isnan(values))
        if len(wanted):
            if self._traces is None:
                self._traces = self._design.traces(self._rows, self._repeats, failed_too=True)
            asked = {"row": pairs["row" + side], "repeat": pairs["repeat"], "budget": budgets}
            points = pd.DataFrame(asked).iloc[wanted].reset_index().merge(self._traces)
            best = points[points["nfev"] <= points["budget"]].groupby("index")["fun"].min()
            values[wanted] = best.reindex(wanted).fillna(np.inf)
        return values


def _at_equal_budgets(design: Design, pairs: pd.DataFrame, traces: _Traces) -> tuple[Any, ...]:
    rows = pairs["row1"].to_numpy()
    budgets = pairs[["allowed1", "allowed2"]].min(axis=1).to_numpy(dtype=float)
    cut = pd.Series(np.maximum(pairs["nfev1"], pairs["nfev2"]) > budgets)
    thinned = ~pairs["instance"].isin(design.info.models_by_instance())
    budgets = np.where(cut.groupby(rows).transform("any") & thinned, last_exact(budgets), budgets)
    values = np.array([traces.values_at(pairs, side, budgets) for side in "12"])
    gaps = np.maximum(values - np.nan_to_num(design.column("f_ref")[rows]), design.target_gap[rows])
    leads = (gaps[0] < gaps[1]) * 1.0 - (gaps[0] > gaps[1])
    valued = np.isfinite(gaps).all(axis=0)
    decades = np.full(len(rows), np.nan)
    decades[valued] = np.log10(gaps[1, valued]) - np.log10(gaps[0, valued])
    each = pairs.assign(lead=leads, decades=decades).groupby(["seeds", "problem"], sort=False)
    return _tested(pairs, leads, each["lead"].mean(), each["decades"].mean())


def _to_the_target(pairs: pd.DataFrame) -> tuple[Any, ...]:
    each = pairs.groupby(["seeds", "problem"], sort=False)[["cost1", "cost2", "solved1", "solved2"]]
    sums, own = each.sum(), each.transform("sum")
    ratios = _ert(sums["cost2"], sums["solved2"]) / _ert(sums["cost1"], sums["solved1"])
    # With equal ERTs, a run's cost less that ERT for each success has the mean 0 for both solvers.
    costs, solved = own["cost1"] + own["cost2"], own["solved1"] + own["solved2"]
    leads = (pairs["cost2"] - pairs["cost1"]) / costs.clip(lower=1)
    leads += (pairs["solved1"] * 1.0 - pairs["solved2"]) / solved.clip(lower=1)
    decades = pd.Series(np.log10(ratios.where((ratios > 0) & (ratios < np.inf))))
    return _tested(
        pairs, np.where(solved > 0, leads, 0.0), (1 - 2 / (1 + ratios)).fillna(0.0), decades
    )


def _ert(costs: pd.Series, solved: pd.Series) -> pd.Series:
    return (costs / solved).where(solved > 0, np.inf)


def _tested(
    pairs: pd.DataFrame, leads: Floats, scores: pd.Series, decades: pd.Series
) -> tuple[Any, ...]:
    """`leads` are by pair of runs, and the others by problem. All favour the first if positive."""
    blocks = pd.Series(leads).groupby([pairs["seeds"], pairs["repeat"]]).sum().to_numpy()
    apart = scores.groupby(level="seeds").mean()
    apart = apart[apart.abs() > 1e-12]
    ranks = (apart.abs().round(12).rank() * np.sign(apart)).to_numpy()
    side = np.sign(scores.mean())  # A test that points the other way shows nothing.
    p_runs, p_problems = (
        flip_test(one.astype(float)) if np.sign(one.sum()) == side else 1.0
        for one in (blocks, ranks)
    )
    wins, losses = int((scores > 1e-12).sum()), int((scores < -1e-12).sum())
    factor = _factor(decades.dropna())
    return len(scores), wins, losses, *factor, float(scores.mean()), p_runs, p_problems


def _factor(decades: pd.Series) -> tuple[float, float, float, int]:
    """The geometric mean, with Student's interval over the problems that share no seeds."""
    mean, reach = decades.mean(), math.nan
    sums = (decades - mean).groupby(level="seeds").sum()
    if (count := len(sums)) > 1:
        error = math.sqrt(count / (count - 1) * np.square(sums).sum()) / len(decades)
        reach = float(special.stdtrit(count - 1, 1 - TAIL)) * error
    factor, low, high = 10 ** np.clip([mean, mean - reach, mean + reach], -300, 300)
    return factor, low, high, len(decades)


def flip_test(values: Floats) -> float:
    """The two-sided p for a sum so far from 0, if each value might as well have the other sign."""
    values = values[np.abs(values) > 1e-12]
    count, total = len(values), abs(values.sum()) * (1 - 1e-9)
    if count > _DRAWN_UP_TO:
        return float(2 * special.ndtr(-total / np.linalg.norm(values)))
    if count <= _EXACT_UP_TO:
        flips = np.arange(2**count)[:, None] >> np.arange(count) & 1
    else:
        flips = np.random.default_rng(0).integers(2, size=(_DRAWS + 1, count), dtype=np.int8)
        flips[0] = 0
    return float((np.abs(values.sum() - 2 * (flips @ values)) >= total).mean())
