"""E, V and quantiles of a sample's outputs, and the share of points that meet the requirements."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from rpvm.arrays import Floats, Mask
from rpvm.errors import InputError
from rpvm.sampling.designs import DRAWN
from rpvm.stats.intervals import TAIL, Moments, may_be_trusted, wilson
from rpvm.stats.sample_columns import (
    each_sample,
    evaluated_rows,
    numeric_outputs,
    prefixed,
    with_values,
)
from rpvm.study.columns import names_behind
from rpvm.study.info import OUTPUT
from rpvm.study.sample_info import MEETS

ALL = "all"
QUANTILES = {
    "q01": 0.01,
    "q05": 0.05,
    "q25": 0.25,
    "median": 0.5,
    "q75": 0.75,
    "q95": 0.95,
    "q99": 0.99,
}
_ESTIMATES = [name + end for name in ("mean", "var", *QUANTILES) for end in ("", "_low", "_high")]
_OUTPUT_COLUMNS = {
    **{"output": str, "points": np.int64, "failed": np.int64},
    **dict.fromkeys([*_ESTIMATES, "std", "min", "max", "skew"], float),
    "trusted": bool,
}
_YIELD_COLUMNS = {
    **{"requirement": str, "points": np.int64, "failed": np.int64, "met": np.int64},
    **dict.fromkeys(["share", "share_low", "share_high"], float),
}


def sample_summary(table: pd.DataFrame) -> pd.DataFrame:
    """Compute the mean, the variance and quantiles of each output in a table from `rpvm.sample`.

    A study's results have the same table as their `sample_summary`. Each row has `mean`, `var` and
    the quantiles `q01` to `q99`. They describe the points that have a value, which `points` counts,
    and leave out those that `failed` counts.

    The columns that end in `_low` and `_high` hold the ends of 95% confidence intervals. Only the
    random designs "sobol", "lhs" and "random" have intervals.
    """
    return _by_sample(table, outputs_in)


def yields(table: pd.DataFrame) -> pd.DataFrame:
    """Compute the share of a sample's points that meet each requirement.

    The row "all" has the `share` of the points that meet all requirements and all constraints. A
    point that has failed meets none of them. If the points were drawn at random, `share_low` and
    `share_high` are the ends of a 95% confidence interval.
    """
    return _by_sample(table, yields_in)


def _by_sample(table: Any, make: Callable[[pd.DataFrame, str], pd.DataFrame]) -> pd.DataFrame:
    if {"design", "point", "status", "feasible"} - {*(table := evaluated_rows(table))}:
        raise InputError("the table must come from rpvm.sample, or be the samples of a study")
    frames = [
        pd.DataFrame([keys]).merge(make(rows, "".join(rows["design"][:1])), how="cross")
        for keys, rows in each_sample(table)
    ]
    return pd.concat(frames, ignore_index=True)


def outputs_in(rows: pd.DataFrame, design: str) -> pd.DataFrame:
    point = rows["point"].to_numpy()
    with np.errstate(all="ignore"):
        records = [
            {"output": name} | _described(values, point, design in DRAWN)
            for name, values in numeric_outputs(rows)
        ]
    return pd.DataFrame(records, columns=[*_OUTPUT_COLUMNS]).astype(_OUTPUT_COLUMNS)


def _described(values: Floats, point: Any, drawn: bool) -> dict[str, Any]:
    """A point's repeats are not independent, so intervals are as wide as for one of each."""
    valued = ~np.isnan(values)
    found: dict[str, Any] = {"points": valued.sum(), "failed": (~valued).sum(), "trusted": False}
    if not valued.any():
        return found
    values, point = values[valued], point[valued]
    ordered = np.sort(values)
    each = means = whole = Moments(ordered[None])
    if (np.diff(point) <= 0).any():
        _, firsts, owner = np.unique(point, return_index=True, return_inverse=True)
        each = Moments(np.sort(values[firsts])[None])
        means = Moments(np.sort(np.bincount(owner, values) / np.bincount(owner))[None])
    mean, variance = whole.mean.item(), whole.variance.item()
    found |= {"mean": mean, "var": variance, "std": variance**0.5, "skew": whole.skewness.item()}
    found |= {"min": ordered[0], "max": ordered[-1]}
    for name, share in QUANTILES.items():
        found[name], *ends = quantile(ordered, share, each.count)
        found |= {f"{name}_low": ends[0], f"{name}_high": ends[1]} if drawn else {}
    if drawn and each.count > 1:
        found["mean_low"], found["mean_high"] = (
            end.item() + mean - means.mean.item() for end in means.mean_interval()
        )
        ratio = (
            variance / each.variance.item() if each.variance.item() else np.nan if variance else 1
        )
        found["var_low"], found["var_high"] = (
            end.item() * ratio for end in each.variance_interval()
        )
        found["trusted"] = bool(may_be_trusted(each.count, whole.skewness.item()))
    return found


def quantile(ordered: Floats, share: float, independent: int) -> tuple[float, float, float]:
    """A quantile, with an interval from order statistics that holds for any distribution.

    An end is infinite where the points are too few to bound it.
    """
    place = share * (len(ordered) - 1)
    below, above = ordered[int(place)], ordered[min(int(place) + 1, len(ordered) - 1)]
    reach = int(3 * independent**0.5) + 2
    ranks = np.arange(max(int(share * independent) - reach, 0), independent + 1)[: 2 * reach + 1]
    chances = special.bdtr(ranks, independent, share)
    first, last = ranks[chances.searchsorted([TAIL, 1 - TAIL])] / independent * len(ordered)
    low = ordered[int(first) - 1] if first else -np.inf
    high = ordered[int(np.ceil(last))] if np.ceil(last) < len(ordered) else np.inf
    return float(below + (above - below) * (place % 1)), float(low), float(high)


def yields_in(rows: pd.DataFrame, design: str) -> pd.DataFrame:
    names = names_behind(rows.columns)
    columns = with_values(rows, prefixed(rows, MEETS))
    each = [(names.get(one, one).removeprefix(MEETS), rows[one]) for one in columns]
    each = [(OUTPUT + name if name == ALL else name, met) for name, met in each]
    failed, points = int((rows["status"] != "ok").sum()), rows["point"].nunique()
    records = [
        (name, len(rows), failed, *_share(met.to_numpy(dtype=bool), points * (design in DRAWN)))
        for name, met in [*each, (ALL, rows["feasible"])] * bool(len(rows))
    ]
    return pd.DataFrame(records, columns=[*_YIELD_COLUMNS]).astype(_YIELD_COLUMNS)


def _share(met: Mask, independent: int) -> tuple[int, float, float, float]:
    low, high = wilson(met.mean() * independent, independent)
    return (
        int(met.sum()),
        float(met.mean()),
        *((float(low), float(high)) if independent else (np.nan,) * 2),
    )
