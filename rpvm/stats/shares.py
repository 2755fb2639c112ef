"""Which option matters: the share of the variance of the logarithmic gap that each accounts for."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from rpvm.arrays import Floats, Ints
from rpvm.stats.design import Design, Names, Tables
from rpvm.stats.paired import LEVEL, sign_test
from rpvm.stats.sweeps import Sweep

INTERACTIONS, CHANCE = "interactions", "chance"


def variance_shares(
    results: Tables, *, problems: Names = None, tolerance: float | None = None
) -> pd.DataFrame:
    """Split the variance of log10(gap) in each sweep among options, interactions and chance.

    The shares of one `instance` and `sweep` add up to 1, or are NaN if all runs end alike.
    `share_se` is the standard error of an option's share. `decades` is the difference in log10(gap)
    between the option's best and worst values, and `p` is the p-value of an F test for its having
    no effect.

    All gaps within the target count as equal, and a failed run counts as the problem's worst run. A
    sweep appears once its cells have two repeats in common. If runs never leave their start with
    some value of an option, that value is left out.
    """
    return shares_for(Design(results, problems, tolerance))


def shares_for(design: Design) -> pd.DataFrame:
    records = []
    for title, whole in titled_sweeps(design).items():
        if (sweep := design.layout.without(whole, design.idle)[0]).options:
            records += _sweep_records(design, title, sweep, design.log_gaps)
    columns = ["instance", "sweep", "source", "share", "decades", "share_se", "p"]
    return pd.DataFrame(records, columns=columns).astype(dict.fromkeys(columns[3:], float))


def titled_sweeps(design: Design) -> dict[str, Sweep]:
    titles: dict[str, Sweep] = {}
    for sweep in design.layout.sweeps:
        kind = "one option at a time" if sweep.base else " × ".join(sweep.options)
        title = f"{kind} ({sweep.label})" if sweep.label else kind
        titles[f"{title} #{len(titles) + 1}" if title in titles else title] = sweep
    return titles


def rate_changes(design: Design, sweep: Sweep) -> pd.DataFrame:
    """For each option and problem, the largest change of the success rate that is shown.

    It is from the row `low` to the row `high`, which differ in that option alone. The sign tests
    have Bonferroni's correction for all such pairs of the sweep.
    """
    pairs = [
        (option, _extremes(design, line), len(line))
        for option in sweep.options
        for rows in design.by_instance(design.layout.line(sweep, option)).values()
        for line in design.layout.split(rows, [name for name in sweep.options if name != option])
    ]
    values, targets, found = design.values, design.column("target"), []
    tests = sum(math.comb(size, 2) for *_, size in pairs)
    for option, (low, high), _ in pairs:
        both = values[[low, high]][:, ~np.isnan(values[[low, high]]).any(axis=0)] <= targets[low]
        wins, losses = (both[1] > both[0]).sum(), (both[1] < both[0]).sum()
        if wins > losses and sign_test(wins, losses) * tests <= LEVEL:
            rise = (wins - losses) / both.shape[1]
            found.append((option, design.cells["instance"].iloc[low], low, high, rise))
    table = pd.DataFrame(found, columns=["option", "instance", "low", "high", "rise"])
    return table.sort_values("rise", ascending=False).drop_duplicates(["option", "instance"])


def _extremes(design: Design, rows: Ints) -> tuple[int, int]:
    rates = np.nan_to_num(design.column("success_rate")[rows])
    return rows[rates.argmin()], rows[rates.argmax()]


def _sweep_records(design: Design, title: str, sweep: Sweep, logs: Floats) -> list[tuple[Any, ...]]:
    lines = {
        option: design.by_instance(design.layout.line(sweep, option)) for option in sweep.options
    }
    codes = {option: design.codes(option) for option in sweep.options}
    records = []
    for instance, rows in design.by_instance(sweep.rows).items():
        repeats = np.flatnonzero(~np.isnan(logs[rows]).any(axis=0))
        if len(repeats) < 2:
            continue
        effects = {}
        for option in sweep.options:
            line = lines[option][instance]
            source = f"option {option}" if option in (INTERACTIONS, CHANCE) else option
            effects[source] = _level_means(logs[np.ix_(line, repeats)], codes[option][line])
        parts = _parts(logs[np.ix_(rows, repeats)], effects, crossed=not sweep.base)
        total = sum(parts.values())
        total = total if total > 1e-24 else math.nan  # Below this lies only rounding.
        for source, part in parts.items():
            decades, error, p = _effect(effects[source]) if source in effects else [math.nan] * 3
            records.append((instance, title, source, part / total, decades, error / total, p))
    return records


def _parts(logs: Floats, effects: dict[str, Floats], crossed: bool) -> dict[str, float]:
    parts = {option: _true_variance(levels) for option, levels in effects.items()}
    # Changes made one at a time cannot show interactions, so their effects are taken to add.
    if crossed and len(parts) > 1:
        parts[INTERACTIONS] = _true_variance(logs) - sum(parts.values())
    parts[CHANCE] = float(logs.var(axis=1, ddof=1).mean())
    return {source: max(part, 0.0) for source, part in parts.items()}


def _true_variance(levels: Floats) -> float:
    """The variance among the rows' expected values, from a column for each repeat.

    Means of few repeats differ by chance too. Taking that off leaves an unbiased estimate, also
    when the rows share random numbers.
    """
    effects = levels - levels.mean(axis=0)
    chance = effects.var(axis=1, ddof=1) / effects.shape[1]
    return float((np.square(effects.mean(axis=1)) - chance).mean())


def _effect(levels: Floats) -> tuple[float, float, float]:
    """The range of the rows' means, their variance's standard error, and p for their being equal.

    Runs of one repeat form a block.
    """
    effects, (count, repeats) = levels - levels.mean(axis=0), levels.shape
    between = np.square(effects.mean(axis=1)).mean()
    chance = effects.var(axis=1, ddof=1).mean() / repeats
    decades = float(np.ptp(levels.mean(axis=1)))
    if not chance > 0:
        return decades, 0.0, float(not between > 0)
    p = special.fdtrc(count - 1, (count - 1) * (repeats - 1), between / chance)
    return decades, 2 * math.sqrt(between * chance / (count - 1)), float(p)


def _level_means(logs: Floats, codes: Ints) -> Floats:
    levels, counts = np.unique(codes, return_inverse=True, return_counts=True)[1:]
    sums = np.zeros((len(counts), logs.shape[1]))
    np.add.at(sums, levels, logs)
    return sums / counts[:, None]
