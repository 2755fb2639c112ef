"""The values of an option or an argument as ordered levels, each with a short text."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from rpvm.arrays import Ints
from rpvm.study.info import LIMITS

UNSET = "none"


def levels_of(column: pd.Series) -> pd.Categorical:
    """Numbers ascend and other values keep their order. Each has the shortest distinct text."""
    codes, values = pd.factorize(column, sort=is_numeric(column), use_na_sentinel=False)
    for digits in range(3, 18):
        texts = [_text(value, digits) for value in values]
        if len(set(texts)) == len(texts):
            break
    return pd.Categorical(np.array(texts, dtype=object)[codes], list(dict.fromkeys(texts)), True)


def option_levels(cells: pd.DataFrame, options: Iterable[str]) -> pd.DataFrame:
    """The levels of each option, with a row for each cell."""
    levels = {name: levels_of(_of_the_solver(cells, name)) for name in options}
    return pd.DataFrame(levels, index=cells.index)


def codes_of(levels: pd.Series) -> Ints:
    """For each row, the rank of its level."""
    return np.asarray(levels.cat.codes, dtype=np.int64)


def grouped(rows: Ints, codes: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct code in ascending order, with the rows that have it."""
    order = np.argsort(codes, kind="stable")
    distinct, starts = np.unique(codes[order], return_index=True)
    return zip(distinct.tolist(), np.split(rows[order], starts[1:]), strict=False)


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _text(value: Any, digits: int) -> str:
    if pd.isna(value) is True:
        return UNSET
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e9
        return str(int(value)) if whole else f"{value:.{digits}g}"
    return str(value)


def _of_the_solver(cells: pd.DataFrame, option: str) -> pd.Series:
    """An option's column. A limit that varies with the problem sets no solver apart: it is NaN."""
    if option not in LIMITS:
        return cells[option]
    values = cells.groupby("solver")[option].transform("nunique", dropna=False)
    return cells[option].where(values == 1)
