"""Which rows of a sample's table count, and which of its columns are outputs with numbers."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.model.returned import FUN
from rpvm.study.columns import names_behind
from rpvm.study.info import OUTPUT
from rpvm.study.sample_info import INTERRUPTED

LOWEST, HIGHEST = " (lowest)", " (highest)"
ENDS = {LOWEST: np.ndarray.min, HIGHEST: np.ndarray.max}
"""An output that is a list is described by these two of its entries."""
_NUMBERS = {"floating", "integer", "mixed-integer-float", "boolean", "decimal", "empty"}


def evaluated_rows(table: Any) -> pd.DataFrame:
    """The rows of a table, or of a study's samples, without the points that Ctrl-C left out."""
    rows = table if isinstance(table, pd.DataFrame) else getattr(table, "samples", None)
    if not isinstance(rows, pd.DataFrame):
        kind = type(table).__name__
        raise InputError(f"expected a DataFrame or results with samples, not {kind}")
    if not rows.columns.is_unique:
        raise InputError(f"two columns are named {rows.columns[rows.columns.duplicated()][0]!r}")
    if "status" in rows and (left_out := rows["status"].isin([INTERRUPTED])).any():
        return rows[~left_out]
    return rows


def each_sample(
    rows: pd.DataFrame, ignore: Iterable[str] = ()
) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """The rows of each sample and instance, with the values that tell them from the others."""
    keys = [key for key in ("sample", "instance") if key in rows and key not in ignore]
    if not (keys := [key for key in keys if rows[key].nunique(dropna=False) > 1]):
        return [({}, rows)]
    groups = rows.groupby(keys, sort=False, dropna=False, observed=True)
    return [(dict(zip(keys, values, strict=True)), group) for values, group in groups]


def prefixed(rows: pd.DataFrame, prefix: str) -> list[str]:
    return [column for column in rows.columns if str(column).startswith(prefix)]


def has_numbers(rows: pd.DataFrame, column: str) -> bool:
    """True and False count as numbers, and so does a column without any value."""
    return column in rows and infer_dtype(rows[column]) in _NUMBERS


def with_values(rows: pd.DataFrame, columns: Iterable[str]) -> list[str]:
    """Leave out the empty columns, such as those of another problem in the same table."""
    return [column for column in columns if rows[column].notna().any()]


def numbers_in(rows: pd.DataFrame, column: str) -> Floats:
    return rows[column].to_numpy(dtype=float, na_value=np.nan)


def output_columns(rows: pd.DataFrame) -> list[str]:
    """The columns of the outputs that are single numbers, beginning with "fun"."""
    return [column for column in [FUN, *prefixed(rows, OUTPUT)] if has_numbers(rows, column)]


def numeric_outputs(rows: pd.DataFrame) -> Iterator[tuple[str, Floats]]:
    """The name and values of each output to describe, with NaN where a point has failed.

    These are the `output_columns` and the `ENDS` of lists. "fun" is left out if it only repeats
    another output.
    """
    names, ok = names_behind(rows.columns), (rows["status"] == "ok").to_numpy()
    single = with_values(rows, output_columns(rows))
    found: dict[str, Floats] = {}
    for column in prefixed(rows, OUTPUT):
        name = names.get(column, column).removeprefix(OUTPUT)
        if column in single:
            found[name] = numbers_in(rows, column)
        elif isinstance(next(iter(rows[column].dropna()), None), np.ndarray):
            found |= {name + end: _entries(rows[column], pick) for end, pick in ENDS.items()}
    if FUN in single and FUN not in found:
        fun = numbers_in(rows, FUN)
        repeats = any(np.array_equal(fun, values, equal_nan=True) for values in found.values())
        found = found if repeats else {FUN: fun} | found
    for name, values in found.items():
        yield name, np.where(ok & np.isfinite(values), values, np.nan)


def _entries(column: pd.Series, pick: Callable[[Floats], Any]) -> Floats:
    return np.array([pick(one) if np.ndim(one) and len(one) else np.nan for one in column], float)
