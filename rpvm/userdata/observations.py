"""Reading `observed`: arrays, Series, and the columns of tables and files."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.goal.loss import Loss
from rpvm.goal.observed import Observed, Series
from rpvm.keys.advice import unknown_key
from rpvm.keys.tables import SERIES
from rpvm.model.returned import COMPLEX_PARTS
from rpvm.model.variables import is_number
from rpvm.userdata.observed_columns import Columns, axis_of, numbers_of

ESTIMATE = "estimate"
_OF_TABLES = "column", "where"
_LONE_NAME = "y"


def read_observed(given: Any, loss: Loss | None, home: Path) -> Observed:
    if loss == "max":
        raise InputError('with observed, the largest error is loss "linf", and not "max"')
    if isinstance(given, pd.DataFrame):
        given = dict(given)
    elif not isinstance(given, Mapping):
        name = getattr(given, "name", None)
        given = {name if isinstance(name, str) else _LONE_NAME: given}
    if not given:
        raise InputError("observed has no series")
    if stray := [
        key for key in given if key in SERIES.keys and isinstance(given[key], str | float | int)
    ]:
        raise InputError(
            f"{stray[0]} belongs to a series, and the series needs a name, as in "
            f"observed.NAME = {{ {stray[0]} = ..., ... }}"
        )
    wheres = (one.get("where") for one in given.values() if isinstance(one, Mapping))
    groups = [value for one in wheres if isinstance(one, Mapping) for value in one.values()]
    series = []
    for name, one in given.items():
        try:
            if not isinstance(name, str) or name in ("", "ineq", "eq"):
                raise InputError("a series needs the name of the output that predicts it")
            series.append(_series(name, _keys(one), home, groups))
        except InputError as error:
            raise InputError(f"observed.{name}: {error}") from None
    if loss == "linf" and any(one.estimated for one in series) and len(series) > 1:
        raise InputError('with loss "linf", give each sigma as a number or a column')
    return Observed(series, loss or "l2")


def _keys(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        return {"file" if isinstance(given, str | os.PathLike) else "values": given}
    keys = {key: value for key, value in given.items() if value is not None}
    for key in (key for key in keys if key not in SERIES.keys):
        raise InputError(unknown_key(key, SERIES))
    if ("file" in keys) == ("values" in keys):
        raise InputError("give either file or values")
    for key in (key for key in _OF_TABLES if key in keys and "values" in keys):
        raise InputError(f"{key} can be given only together with file")
    return keys


def _series(name: str, keys: dict[str, Any], home: Path, groups: list[Any]) -> Series:
    sigma = keys.get("sigma")
    estimated = isinstance(sigma, str) and sigma.strip().lower() in (ESTIMATE, "estimated")
    keys = keys | {"sigma": None} if estimated else keys
    read = _in_file(name, keys, home, groups) if "file" in keys else _given(keys)
    values, sigma, against, place = read
    present, sigmas, axis, dates = ~np.isnan(values), None, None, False
    if not present.any():
        raise InputError("it has no observation" + " that is not missing" * bool(len(values)))
    for row in np.flatnonzero(np.isinf(values))[:1].tolist():
        raise InputError(f"{place(row)} is infinite")
    if sigma is not None:
        sigmas = _sigmas(sigma, len(values))
        for row in np.flatnonzero(present & ~((sigmas > 0) & (sigmas < np.inf)))[:1].tolist():
            raise InputError(f"sigma must be above 0, but is {sigmas[row]:g} for {place(row)}")
    if against is not None:
        axis, dates = axis_of(against, keys.get("date_format"))
        if len(axis) != len(values):
            raise InputError(f"against has {len(axis):,} entries, for {len(values):,} observations")
        for row in np.flatnonzero(present & ~np.isfinite(axis))[:1].tolist():
            raise InputError(f"{place(row)} has an observation, but nothing for against")
    label = getattr(against, "name", "")
    return Series(name, values, sigmas, estimated, axis, label if type(label) is str else "", dates)


_Read = tuple[Any, Any, Any, Callable[[int], str]]
"""The values, sigma and against, and what a row is called."""


def _in_file(name: str, keys: dict[str, Any], home: Path, groups: list[Any]) -> _Read:
    sigma, against, missing = keys.get("sigma"), keys.get("against"), keys.get("missing")
    names = _column_names(keys.get("column", name))
    further = [one for one in (sigma, against) if isinstance(one, str)]
    columns = Columns(keys["file"], home, names + further, keys.get("where", {}), groups)
    if isinstance(against, str):
        columns.drop_empty_rows([*names, against])
    real, *imaginary = (columns.numbers(one, missing) for one in names)
    return (
        real + 1j * imaginary[0] if imaginary else real,
        columns.numbers(sigma, missing) if isinstance(sigma, str) else sigma,
        columns.axis(against, "date_format" in keys) if isinstance(against, str) else against,
        columns.place,
    )


def _given(keys: dict[str, Any]) -> _Read:
    values, sigma, against = keys["values"], keys.get("sigma"), keys.get("against")
    if isinstance(values, pd.Series) and against is None:
        against = _index_of(values)
    for key in (key for key in ("sigma", "against") if isinstance(keys.get(key), str)):
        raise InputError(f"{key} = {keys[key]!r} names a column, but no file is given")
    return numbers_of(values, keys.get("missing")), sigma, against, "entry {}".format


def _index_of(series: pd.Series) -> Any:
    """An index of mere row numbers, or of names, is no axis."""
    index = series.index
    counts = isinstance(index, pd.RangeIndex) and index.name is None
    dated = isinstance(index, pd.PeriodIndex) or index.inferred_type == "date"
    return index if dated or (index.dtype.kind in "iufmM" and not counts) else None


def _column_names(given: Any) -> list[str]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not 0 < len(names) <= len(COMPLEX_PARTS):
        names = [None]
    if not all(isinstance(one, str) for one in names):
        raise InputError(
            f"column must be a heading, or those of a real and an imaginary part, not {given!r:.80}"
        )
    return list(names)


def _sigmas(given: Any, count: int) -> Floats:
    if is_number(given) or (np.ndim(given) == 0 and isinstance(given, np.ndarray)):
        return np.full(count, float(given))
    if np.ndim(given) == 0:
        raise InputError(f'sigma must be a number, a column or "estimate", not {given!r:.80}')
    sigmas = numbers_of(given, None)
    if len(sigmas) != count or np.iscomplexobj(sigmas):
        raise InputError(f"sigma must have a real number for each of the {count:,} observations")
    return np.asarray(sigmas)
