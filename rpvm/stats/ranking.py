"""The best setting over all problems, allowing for the luck that the best of many has had."""

import numpy as np
import pandas as pd
from scipy import special

from rpvm.arrays import Floats, Ints, Mask
from rpvm.stats.design import Design, Names, Tables
from rpvm.stats.paired import LEVEL
from rpvm.stats.setting_groups import Crossing, crossing_of

_MOST_RIVALS = 16
_COLUMNS = [
    *("solver", "may_be_best", "gap", "gap_low", "gap_high", "fresh_gap"),
    *("success_rate", "failed", "nfev_mean", "problems", "repeats"),
]


def best_settings(
    results: Tables,
    *,
    solvers: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
) -> pd.DataFrame:
    """Rank the settings by the geometric mean of their gap over all problems and repeats.

    That mean is the column `gap`, and the best setting comes first. `gap_low` and `gap_high` are
    the ends of 95% confidence intervals that hold for all rows at once.

    The first setting has often been lucky. `may_be_best` therefore marks each setting that is not
    shown to be worse than another, and the true best is among those with a probability of about
    95%. `fresh_gap`, in the first row, is the gap to expect from the chosen setting in new runs. It
    is estimated by measuring each repeat at the setting that the other repeats would choose.

    All gaps within the target count as equal, and a failed run counts as the problem's worst run.
    Ties are broken by fewer failures, and then by fewer evaluations. Only the problems and repeats
    that all settings have run are used, and the columns `problems` and `repeats` count them.
    """
    design = Design(results, problems, tolerance)
    rows = np.arange(len(design.cells))
    return ranking_for(design, rows if solvers is None else rows[design.of_solvers(solvers)])


def ranking_for(design: Design, rows: Ints) -> pd.DataFrame:
    if not (crossing := crossing_of(design, rows)).instances:
        return pd.DataFrame(columns=_COLUMNS)
    logs, values = crossing.of(design.log_gaps), crossing.of(design.values)
    criteria = _criteria(design, crossing)
    order, (costs, _, means) = _order(criteria.mean(axis=2)), criteria.mean(axis=2)
    parts = _by_seed(design, crossing, logs)
    may_be_best = _may_be_best(parts.reshape(len(parts), -1), order)
    reach = _reach(parts, may_be_best)
    floor = np.log10(design.target_gap[crossing.rows[0]]).mean()
    fresh = np.where(np.arange(len(means)) == order[0], _cross_fitted(criteria), np.nan)
    columns = (
        design.cells["solver"].to_numpy()[crossing.rows[:, 0]],
        may_be_best,
        *10 ** np.clip([means, means - reach, means + reach, fresh], floor, 308),
        (values <= design.column("target")[crossing.rows, None]).mean(axis=(1, 2)),
        np.isinf(values).sum(axis=(1, 2)),
        costs,
        *logs.shape[1:],
    )
    return (
        pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True))).iloc[order].reset_index(drop=True)
    )


def _criteria(design: Design, crossing: Crossing) -> Floats:
    """Evaluations, failures and log gaps, by (criterion, setting, repeat). The last decides."""
    by_repeat = design.by_repeat("nfev", 0), np.isinf(design.values) * 1.0, design.log_gaps
    return np.array([crossing.of(one).mean(axis=1) for one in by_repeat])


def _order(criteria: Floats) -> Ints:
    return np.asarray(np.lexsort(criteria.round(9)))  # Rounding errors must break no tie.


def _cross_fitted(criteria: Floats) -> float:
    """The mean score of each repeat, at the setting that is best in the others."""
    if (repeats := criteria.shape[2]) < 2:
        return np.nan
    sums = criteria.sum(axis=2)
    picks = [_order((sums - criteria[..., r]) / (repeats - 1))[0] for r in range(repeats)]
    return float(criteria[-1, picks, np.arange(repeats)].mean())


def _by_seed(design: Design, crossing: Crossing, logs: Floats) -> Floats:
    """Each problem's part of the mean, by (setting, problem, repeat). Its instances share seeds."""
    problems = design.cells["problem"].to_numpy()[crossing.rows[0]]
    sums = [logs[:, problems == name].sum(axis=1) for name in pd.unique(problems)]
    return np.asarray(np.stack(sums, axis=1) / len(problems))


def _may_be_best(scores: Floats, order: Ints) -> Mask:
    """A setting is out if another beats it, with Bonferroni's correction for its rivals.

    All are out if the first beats each in a two-sided test. That needs no correction: the first
    must pass every test, and the more equals it has, the nearer the second comes.
    """
    p = np.array([_p_worse(scores - scores[rival]) for rival in order[:_MOST_RIVALS]])
    kept = p.min(axis=0) * max(len(scores) - 1, 1) > LEVEL
    if (p[0, order[1:]] <= LEVEL / 2).all():
        kept[:] = False
    kept[order[0]] = True
    return np.asarray(kept)


def _p_worse(differences: Floats) -> Floats:
    """Student's one-sided test of each row. Too few nonzero differences give p = 1."""
    differences = differences.round(9)
    if (count := differences.shape[1]) < 2:
        return np.ones(len(differences))
    error = np.maximum(differences.std(axis=1, ddof=1) / count**0.5, 1e-12)
    p = special.stdtr(count - 1, -differences.mean(axis=1) / error)
    return np.where(0.5 ** np.count_nonzero(differences, axis=1) <= LEVEL / 2, p, 1.0)


def _reach(parts: Floats, may_be_best: Mask) -> Floats:
    """Half the width of Student's intervals, with Bonferroni's correction for all settings."""
    settings, _, repeats = parts.shape
    if repeats < 2:
        return np.full(settings, np.nan)
    variances = parts.var(axis=2, ddof=1) / repeats
    # A lucky setting has often missed its bad runs, and so seems to vary less than its equals.
    variances = np.maximum(variances, may_be_best[:, None] * variances[may_be_best].mean(axis=0))
    whole = variances.sum(axis=1)
    shares = variances / np.maximum(whole, 1e-300)[:, None]
    freedom = (repeats - 1) / np.maximum(np.square(shares).sum(axis=1), 1e-3)  # Satterthwaite's
    return np.asarray(special.stdtrit(freedom, 1 - LEVEL / 2 / settings) * whole**0.5)
