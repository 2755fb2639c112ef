"""Observations as numbers and dates, from arrays and from tables. What is in doubt is refused."""

import os
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.formatting import listed
from rpvm.model.numbers import is_gap, number_in
from rpvm.sampling.marginals import NoValue
from rpvm.usercode.files import path_from
from rpvm.userdata.chosen_rows import choose_rows
from rpvm.userdata.csv_table import CsvTable, composed, name_in, read_table

_TIME = r"(?:[ T]+(\d\d?):(\d\d)(?::(\d\d))?)?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)(?:[-/.](\d\d?))?" + _TIME)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})" + _TIME)
_MONTH = re.compile(r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.I)
_WITH_MONTHS = [
    one for m in "bB" for one in (f"%d %{m} %Y", f"%d-%{m}-%Y", f"%{m} %d, %Y", f"%{m} %Y")
]
_EPOCH, _DAY = datetime(1970, 1, 1, tzinfo=UTC), 86400


class Columns:
    """The named columns of a file or a DataFrame, in the rows that `where` chooses."""

    def __init__(
        self, source: Any, home: Path, names: list[str], where: Any, groups: list[Any]
    ) -> None:
        """`groups` has the values that the `where` of any series asks for."""
        if not isinstance(where, Mapping):
            raise InputError('where must give a value for a column, as in { site = "A" }')
        if isinstance(source, str | os.PathLike):
            path = path_from(home, os.fspath(source))
            source, self._name = read_table(path), path.name
        elif isinstance(source, pd.DataFrame):
            self._name = "the table"
        else:
            raise InputError(f"file must be a path or a DataFrame, not {source!r:.80}")
        self._csv, names = source if isinstance(source, CsvTable) else None, [*names, *where]
        try:
            self._read(source, [*map(str, names)], where, groups)
        except InputError as error:
            raise InputError(f"{self._name}: {error}") from None

    def _read(
        self, source: pd.DataFrame | CsvTable, names: list[str], where: Any, groups: list[Any]
    ) -> None:
        if isinstance(source, CsvTable):
            wanted = listed(map(repr, names), 12)
            frame = source.below_heading(lambda cell: bool(name_in(cell, names)), wanted)
        else:
            named = any(name is not None for name in source.index.names)
            frame = source.reset_index(drop=not named, allow_duplicates=True)
        headings = [*map(str, frame.columns)]
        self._places = {name: _place_of(name, headings) for name in names}
        if isinstance(source, CsvTable) and len(frame):
            frame = source.without_totals(frame, [*self._places.values()])
        self._frame = frame
        cells = {name: frame.iloc[:, self._places[str(name)]].tolist() for name in where}
        chosen, doubtful = choose_rows(cells, where, groups, len(frame))
        for row, doubt in doubtful:
            warnings.warn(f"{self.place(row)} {doubt}", stacklevel=2)
        self._frame = frame[chosen]

    def drop_empty_rows(self, names: list[str]) -> None:
        """Those with nothing in these columns, such as a row of dashes below the heading."""
        cells = self._frame.iloc[:, [self._places[name] for name in names]]
        if self._csv and len(cells):
            self._frame = self._frame[~cells.map(is_gap).all(axis=1).to_numpy(dtype=bool)]

    def place(self, row: int) -> str:
        label = self._frame.index[row]
        return f"line {label} of {self._name}" if self._csv else f"row {label + 1} of {self._name}"

    def numbers(self, name: str, missing: Any) -> Any:
        """NaN where one is missing."""
        column = self._frame.iloc[:, self._places[name]]
        if not self._csv:
            return numbers_of(column, missing)
        try:
            return numbers_of(self._csv.numbers_or_gaps(column, _marks(missing)), missing)
        except NoValue as error:
            raise InputError(f"{self.place(error.place)}, {name}: {error}") from None

    def axis(self, name: str, dated: bool) -> pd.Series:
        """Numbers or, if it has none, its cells as they are."""
        column = self._frame.iloc[:, self._places[name]].rename(name)
        if not self._csv or dated or any(map(_is_date, column)):
            return column
        return pd.Series(self.numbers(name, None), name=name)


def _place_of(name: str, headings: list[str]) -> int:
    found = [place for place, one in enumerate(headings) if composed(one) == composed(name)]
    if not found and (heading := name_in(name, [*dict.fromkeys(headings)])):
        found = [place for place, one in enumerate(headings) if one == heading]
    if len(found) > 1:
        raise InputError(f"it has {len(found)} columns {name!r}")
    if not found:
        raise InputError(f"it has no column {name!r}, but {listed(map(repr, headings), 12)}")
    return found[0]


def _marks(missing: Any) -> list[Any]:
    return (
        [] if missing is None else list(missing) if isinstance(missing, list | tuple) else [missing]
    )


def numbers_of(given: Any, missing: Any) -> Any:
    """Real or complex, with NaN for those that are masked, None, or among `missing`."""
    try:
        if isinstance(given, pd.Series | pd.Index):
            given = given.to_numpy(dtype=object, na_value=np.nan).tolist()
        array = np.ma.asarray(given)
        if array.dtype.kind not in "fiucO":
            raise TypeError
        numbers = np.ma.filled(array.astype(complex if np.iscomplexobj(array) else float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"expected numbers, not {given!r:.80}") from None
    if numbers.squeeze().ndim > 1:
        raise InputError(
            f"a series must be one row of numbers, but this one has shape {numbers.shape}. Make "
            "each column a series of its own, or flatten both the series and its prediction"
        )
    marks = [number_in(str(mark)) for mark in _marks(missing)]
    return np.where(np.isin(numbers, [m for m in marks if m is not None]), np.nan, numbers).ravel()


def axis_of(given: Any, date_format: Any) -> tuple[Floats, bool]:
    """Its numbers, and whether they are dates. Durations become seconds."""
    try:
        column: Any = pd.Series(given).infer_objects()
    except (TypeError, ValueError):
        raise InputError(
            f"against must be one row of numbers or dates, not {given!r:.80}"
        ) from None
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy(dtype=float), False
    if column.dtype.kind in "fiu" and date_format is None:
        return numbers_of(column, None), False
    cells = [None if pd.isna(one) or is_gap(str(one)) else one for one in column.astype(object)]
    day_first = None if date_format else _day_comes_first([c for c in cells if isinstance(c, str)])
    return np.array([_days(cell, date_format, day_first) for cell in cells], dtype=float), True


def _is_date(cell: str) -> bool:
    begins = _YEAR_FIRST.match(cell) or _YEAR_LAST.match(cell) or _MONTH.search(cell)
    return bool(begins) and number_in(cell) is None


def _day_comes_first(cells: list[str]) -> bool:
    """Dates with dots begin with the day. In others, a number above 12 must show the order."""
    found = [one for one in map(_YEAR_LAST.fullmatch, cells) if one]
    day_first = any(int(one[1]) > 12 or one[2] == "." for one in found)
    if found and day_first == any(int(one[3]) > 12 for one in found):
        raise InputError(
            f"in dates such as {found[0][0]!r}, the day or the month may come first. "
            f'Give date_format, such as "%d{found[0][2]}%m{found[0][2]}%Y"'
        )
    return day_first


def _days(cell: Any, date_format: Any, day_first: bool | None) -> float:
    if cell is None:
        return np.nan
    try:
        moment = cell if isinstance(cell, date) else _moment(str(cell), date_format, day_first)
    except (ValueError, TypeError, re.error):
        advice = f"date_format {date_format!r}" if date_format else "2026-03-14. Give date_format"
        raise InputError(
            f"against has {cell!r:.80}, which is no number, and no date like {advice}"
        ) from None
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds() / _DAY


def _moment(text: str, date_format: Any, day_first: bool | None) -> datetime:
    if date_format:
        return datetime.strptime(text, date_format)
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    for one in _WITH_MONTHS if _MONTH.search(text) else ():
        with suppress(ValueError):
            return datetime.strptime(text, one)
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day, *time = found.groups()
    elif found := _YEAR_LAST.fullmatch(text):
        first, _, second, year, *time = found.groups()
        day, month = (first, second) if day_first else (second, first)
    else:
        raise ValueError(text)
    hour, minute, second = (int(one or 0) for one in time)
    return datetime(int(year), int(month), int(day or 1), hour, minute, second)
