"""E, V and quantiles of a sample's outputs, and the share of points that meet the requirements."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from rpvm.arrays import Floats, Mask
from rpvm.errors import InputError
from rpvm.model.returned import FUN
from rpvm.sampling.designs import DRAWN
from rpvm.stats.intervals import TAIL, Moments, may_be_trusted, wilson
from rpvm.study.columns import names_behind
from rpvm.study.info import OUTPUT
from rpvm.study.sample_info import INTERRUPTED, MEETS

ALL = "all"
LOWEST, HIGHEST = " (lowest)", " (highest)"
ENDS = {LOWEST: np.ndarray.min, HIGHEST: np.ndarray.max}
"""An output that is a list is described by these two of its entries."""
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
    """E and V of each output in a table of `rpvm.sample`, as a study has them in `sample_summary`.

    A row has `mean`, `var` and the quantiles `q01` to `q99`, each with the ends `_low` and `_high`
    of its 95 % interval. They describe the `points` that have a value, and not those that `failed`.
    Only points that were drawn at random have intervals: those of "sobol", "lhs" and "random".
    """
    return _by_sample(table, outputs_in)


def yields(table: pd.DataFrame) -> pd.DataFrame:
    """The `share` of a sample's points that meet each requirement and, in the row "all", all.

    That row counts the constraints too. A point that has failed meets nothing. `share_low` and
    `share_high` are the ends of the 95 % interval, for points that were drawn at random.
    """
    return _by_sample(table, yields_in)


def evaluated_rows(table: Any) -> pd.DataFrame:
    """Of a table or of results. Points that Ctrl-C has left out have not failed."""
    rows = table if isinstance(table, pd.DataFrame) else getattr(table, "samples", None)
    if not isinstance(rows, pd.DataFrame):
        kind = type(table).__name__
        raise InputError(f"expected a DataFrame or results with samples, not {kind}")
    if not rows.columns.is_unique:
        raise InputError(f"two columns are named {rows.columns[rows.columns.duplicated()][0]!r}")
    if "status" in rows and (left_out := rows["status"].isin([INTERRUPTED])).any():
        return rows[~left_out]
    return rows


def _by_sample(table: Any, make: Callable[[pd.DataFrame, str], pd.DataFrame]) -> pd.DataFrame:
    if {"design", "point", "status", "feasible"} - {*(table := evaluated_rows(table))}:
        raise InputError("the table must come from rpvm.sample, or be the samples of a study")
    keys = [name for name in ("sample", "instance") if name in table and table[name].nunique() > 1]
    groups = table.groupby(keys, sort=False, observed=True) if keys else [((), table)]
    frames = [
        pd.DataFrame([names], columns=keys).merge(
            make(rows, "".join(rows["design"][:1])), how="cross"
        )
        for names, rows in groups
    ]
    return pd.concat(frames, ignore_index=True)


def numeric_outputs(rows: pd.DataFrame) -> Iterator[tuple[str, Floats]]:
    """With NaN where a point has failed. "fun" is left out if it repeats the goal's output."""
    names, ok = names_behind(rows.columns), (rows["status"] == "ok").to_numpy()
    columns = {
        names.get(one, one).removeprefix(OUTPUT): one
        for one in map(str, rows)
        if one.startswith(OUTPUT)
    }
    found: dict[str, Floats] = {}
    for name, column in columns.items():
        if (values := _numbers(rows[column])) is not None:
            found[name] = values
        elif isinstance(next(iter(rows[column].dropna()), None), np.ndarray):
            found |= {name + end: _entries(rows[column], pick) for end, pick in ENDS.items()}
    if FUN in rows and (fun := _numbers(rows[FUN])) is not None and FUN not in found:
        repeats = any(np.array_equal(fun, values, equal_nan=True) for values in found.values())
        found = found if repeats else {FUN: fun} | found
    for name, values in found.items():
        yield name, np.where(ok & np.isfinite(values), values, np.nan)


def _entries(column: pd.Series, pick: Callable[[Floats], Any]) -> Floats:
    return np.array([pick(one) if np.ndim(one) and len(one) else np.nan for one in column], float)


def _numbers(column: pd.Series) -> Floats | None:
    if not (there := column.notna().to_numpy()).any():
        return None
    if column.dtype.kind not in "biuf" and not isinstance(column.iloc[there.argmax()], bool):
        return None
    return np.asarray(column.astype(float), dtype=np.float64)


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
    """With its interval from order statistics, which holds for any distribution.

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
    columns = [one for one in map(str, rows) if one.startswith(MEETS) and rows[one].notna().any()]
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
