"""Which setting to pay for: the cheapest that is reliable, and the best split of a budget."""

import math
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.stats.design import Design, Names, Tables
from rpvm.stats.sweeps import BUDGET_OPTIONS

CONFIDENCE = 0.9
RISK = 0.05  # of advising, for one problem, a cell that falls short of the confidence


def advise(
    results: Tables,
    *,
    confidence: float = CONFIDENCE,
    tolerance: float | None = None,
    problems: Names = None,
) -> pd.DataFrame:
    """Find the cheapest cell of each problem that is shown to reach the target reliably.

    `confidence` is the share of runs that must reach the target. `verdict` is "reached" if a cell
    is shown to do so. It is "unproven" if there are too few repeats to tell, and the row then holds
    the likeliest cell. It is "unreached" if no cell does so, and the row then holds the nearest
    cell.

    `assured_rate` is a lower bound on the cell's success rate. It holds with a probability of 95%,
    even though the cell was picked from many. If f* is unknown, `rate_of` is "agreement", because
    the rate then measures how often runs agree with the best value found.
    """
    if not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise InputError(f"confidence must lie between 0 and 1, as 0.9 does, not {confidence!r}")
    return advice_for(Design(results, problems, tolerance), confidence)


def advice_for(design: Design, confidence: float = CONFIDENCE) -> pd.DataFrame:
    runs, successes = design.column("runs"), design.column("successes")
    rivals = design.cells.groupby("instance")["cell"].transform("size").to_numpy()
    assured = _lowest_rate(successes, runs, RISK / rivals)
    cells = design.cells.assign(
        rate_of=np.where(design.cells["f_star"].isna(), "agreement", "success"),
        assured_rate=assured,
        # With this many repeats, a cell that never misses is shown to be reliable.
        repeats_needed=np.ceil(np.log(RISK / rivals) / math.log(confidence)).astype(int),
        _proven_cost=np.where(assured >= confidence, design.column("nfev_mean"), np.inf),
        _misses=1 - successes / np.maximum(runs, 1),
        _gap=np.where(successes > 0, 0.0, design.column("gap_mean")),
        _possible=1 - _lowest_rate(runs - successes, runs, RISK) >= confidence,
    )
    picks = cells.sort_values(["_proven_cost", "_misses", "_gap", "nfev_mean"])
    picks = picks.drop_duplicates("instance").set_index("instance").loc[design.instances]
    possible = cells.groupby("instance")["_possible"].any().loc[design.instances]
    proven = picks["assured_rate"] >= confidence
    picks["verdict"] = np.select([proven, possible], ["reached", "unproven"], "unreached")
    budget = [name for name in BUDGET_OPTIONS if name in design.settings]
    columns = ["verdict", "cell", "solver", *budget, "nfev_mean", "runs", "successes"]
    return picks[[*columns, "assured_rate", "repeats_needed", "rate_of"]].reset_index()


def _lowest_rate(successes: Floats, runs: Floats, risk: float | Floats) -> Floats:
    """The exact one-sided bound of Clopper and Pearson."""
    bound = special.betaincinv(np.maximum(successes, 1), runs - successes + 1, risk)
    return np.where(successes > 0, bound, 0.0)


def best_splits(
    results: Tables, *, problems: Names = None, tolerance: float | None = None
) -> pd.DataFrame:
    """Find the best k_max and n_sto within each budget of evaluations, for each problem.

    The budgets are powers of ten. The best cell is the one with the highest success rate. Ties are
    broken by the smaller mean gap, and then by fewer evaluations. `setting` gives the values of the
    grid's other options. The table is empty if the study has no k_max × n_sto grid.
    """
    return splits_for(Design(results, problems, tolerance))


def splits_for(design: Design) -> pd.DataFrame:
    ranked = design.ranked()
    picks = [ranked.iloc[:0].assign(setting="", budget=0)]
    for plane in design.layout.planes(x="n_sto", y="k_max"):
        cells = ranked[ranked.index.isin(plane.rows)]
        decades = np.ceil(np.log10(cells["nfev_mean"].clip(lower=100))).astype(int)
        top = decades.groupby(cells["instance"]).transform("max")
        for decade in range(min(decades, default=0), max(decades, default=-1) + 1):
            within = cells[(decades <= decade) & (decade <= top)].drop_duplicates("instance")
            picks.append(within.assign(setting=plane.label, budget=10**decade))
    table = pd.concat(picks, ignore_index=True)
    order = np.argsort(pd.Categorical(table["instance"], design.instances).codes, kind="stable")
    columns = ["instance", "setting", "budget", "cell", *BUDGET_OPTIONS]
    columns += ["nfev_mean", "gap_mean", "success_rate"]
    return table.iloc[order].reindex(columns=columns).reset_index(drop=True)
