"""A user's own points: a CSV or Parquet file, a DataFrame, or rows of numbers."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rpvm.arrays import Floats
from rpvm.errors import InputError, unknown
from rpvm.formatting import listed
from rpvm.model.variables import Variable
from rpvm.sampling.designs import check_size
from rpvm.sampling.marginals import Marginal, NoValue, numbers_of
from rpvm.storage.sample_view import OWN_COLUMNS
from rpvm.study.columns import names_behind
from rpvm.study.info import OUTPUT, PARAM
from rpvm.study.sample_info import MEETS
from rpvm.usercode.files import path_from
from rpvm.usercode.identity import shown
from rpvm.userdata.csv_table import CsvTable, composed, name_in, read_table

Points = pd.DataFrame | CsvTable | Floats
_ROUNDING = 1e-12
_FLAGS = {"yes": "true", "no": "false", "1": "true", "0": "false"}


def read_points(given: Any, home: Path) -> Points:
    if isinstance(given, pd.DataFrame):
        return given.to_numpy() if list(given) == [*range(given.shape[1])] else given
    if isinstance(given, str | os.PathLike):
        try:
            return read_table(path_from(home, os.fspath(given)))
        except InputError as error:
            raise InputError(f"points: {error}") from None
    try:
        if isinstance(given, Mapping) or isinstance(next(iter(given), None), Mapping):
            return pd.DataFrame(given, dtype=object)
        rows = given if isinstance(given, np.ndarray) else np.array(given, dtype=object)
        rows = rows[:, None] if rows.ndim == 1 and all(map(np.isscalar, rows)) else rows
        if rows.ndim == 2:
            return rows
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"points must be a CSV or Parquet file, a table, or rows of equal length, not {given!r:.80}"
    )


def space_of_table(table: Points) -> tuple[Any, None, None, Any]:
    """x0, bounds, integrality and variables for a table that is given without any."""
    if isinstance(table, np.ndarray):
        return np.zeros(table.shape[1]), None, None, None
    if isinstance(table, CsvTable):
        raise InputError(
            "with points from a CSV file, give variables, so that rpvm knows its columns"
        )
    table = table.rename(columns=names_behind(table.columns))
    ours = [name for name in table if str(name).startswith(PARAM)]
    if ours and "x" in table and ours[0] == PARAM + "x[0]":
        return np.zeros(len(ours)), None, None, None
    variables: dict[str, Any] = {}
    for name in ours or table:
        kind = (column := table[name].infer_objects()).dtype.kind
        given = (
            {"start": 0, "integer": kind != "f"}
            if kind in "iuf"
            else {"values": column.unique().tolist()}
        )
        variables[str(name).removeprefix(PARAM)] = given
    return None, None, None, variables


def points_in(table: Points, marginals: list[Marginal]) -> Floats:
    """Exactly as they are given. A value that its variable cannot take is refused."""
    names = [one.variable.name for one in marginals]
    where = f"points: {table.name}" if isinstance(table, CsvTable) else "points"
    try:
        frame = _by_name(table, names)
        if frame.empty:
            raise InputError("it has no rows")
        check_size(len(frame), len(names))
        places = _places(frame, marginals)
        if isinstance(table, CsvTable):
            frame = table.without_totals(frame, [place for place in places if place is not None])
        x = np.empty((len(frame), len(names)))
        for index, (one, place) in enumerate(zip(marginals, places, strict=True)):
            x[:, index] = (
                one.centre if place is None else _numbers(one, frame.iloc[:, place], table)
            )
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return x


def _by_name(table: Points, names: list[str]) -> pd.DataFrame:
    if isinstance(table, CsvTable):
        wanted = f"the variables' names: {listed(names, 12)}"
        return table.below_heading(lambda cell: variable_in(cell, names) is not None, wanted)
    if isinstance(table, pd.DataFrame):
        named = any(name is not None for name in table.index.names)
        table = table.reset_index(drop=not named, allow_duplicates=True)
        if "x" not in table or "x" in names or any(variable_in(one, names) for one in table):
            return table.rename(columns=names_behind(table.columns))
        table = read_points([np.ravel(one).tolist() for one in table["x"]], Path())
    assert isinstance(table, np.ndarray)
    if table.shape[1] != len(names):
        raise InputError(f"its rows have {table.shape[1]} values, for {len(names)} variables")
    return pd.DataFrame(table, columns=names)


def variable_in(heading: Any, names: list[str]) -> str | None:
    return name_in(str(heading), names) or name_in(str(heading).removeprefix(PARAM), names)


def _places(frame: pd.DataFrame, marginals: list[Marginal]) -> list[int | None]:
    """Of each variable's column. One without a column stays at its start."""
    names, headings = [one.variable.name for one in marginals], [str(one) for one in frame]
    meant = [variable_in(heading, names) for heading in headings]
    strays = [
        heading
        for heading, name in zip(headings, meant, strict=True)
        if not (name or heading in OWN_COLUMNS or heading.startswith((OUTPUT, MEETS)))
    ]
    places: list[int | None] = []
    for name, one in zip(names, marginals, strict=True):
        found = [place for place, each in enumerate(meant) if each == name]
        for spelt in (PARAM + name, name):
            found = [place for place in found if headings[place] == spelt] or found
        if len(found) > 1:
            raise InputError(f"it has {len(found)} columns for {name!r}")
        if not (found or one.held) and (strays or np.isnan(one.start)):
            others = f" Its other columns are {listed(map(repr, strays), 12)}." * bool(strays)
            raise InputError(
                f"it has no column for {name!r}.{others} Add one, or hold {name} at one value."
            )
        places.append(found[0] if found else None)
    if not any(meant):
        raise InputError(unknown("column", headings[0], names))
    return places


def _numbers(one: Marginal, column: pd.Series, table: Points) -> Floats:
    variable, is_csv = one.variable, isinstance(table, CsvTable)
    try:
        values: Any = column.to_numpy()
        if not variable.is_ordered:
            values = [_listed(variable, value) for value in column.astype(object)]
        elif isinstance(table, CsvTable):
            values = table.numbers(column)
        elif values.dtype.kind in "iuf":
            values = values.astype(str if values.dtype.itemsize < 8 else float).astype(float)
        else:
            values = [*column.astype(object)]
        numbers = numbers_of(variable, values)
        ends = np.abs([one.lower, one.upper]) * _ROUNDING
        outside = (numbers < one.lower - ends[0]) | (numbers > one.upper + ends[1])
        for place in np.flatnonzero(outside)[:1].tolist():
            cause = f"lies outside its bounds ({one.lower:g}, {one.upper:g})"
            raise NoValue(place, f"{variable.value(numbers[place].item())} {cause}")
    except NoValue as error:
        row = f"line {column.index[error.place]}" if is_csv else f"row {error.place + 1}"
        raise InputError(f"{row}, {variable.name}: {error}") from None
    return numbers


def _listed(variable: Variable, given: Any) -> Any:
    """The value of the list that this stands for, or else itself."""
    text = shown(given).strip()
    for spelt in (str, lambda one: composed(one).lower()):
        alike = [value for value in variable.values if spelt(shown(value)) == spelt(text)]
        if alike:
            return (
                next((one for one in alike if type(one) is type(given)), alike[0])
                if len(alike) == 1 or spelt is str
                else given
            )
    flags = [one for one in variable.values if isinstance(one, bool)]
    return next((one for one in flags if shown(one) == _FLAGS.get(text.lower())), given)
