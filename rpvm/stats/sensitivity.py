"""Sobol's indices of a table's outputs."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from rpvm.arrays import Floats
from rpvm.errors import InputError, unknown
from rpvm.stats.sample_columns import (
    each_sample,
    evaluated_rows,
    has_numbers,
    numbers_in,
    output_columns,
    prefixed,
    with_values,
)
from rpvm.stats.sobol import DRAW_INDEPENDENTLY, Indices, indices_of, no_indices
from rpvm.study.info import OUTPUT, PARAM

_FIELDS = [
    *("first", "total", "total_low", "total_high", "first_low", "first_high", "influential"),
    *("explained", "noise", "points", "verdict", "note"),
]
_JOURNAL = (
    f"A solver chose these points, so the variables are not independent. {DRAW_INDEPENDENTLY}"
)


class Sampled(Protocol):
    @property
    def samples(self) -> pd.DataFrame: ...


def sobol_indices(
    table: pd.DataFrame | Sampled,
    *,
    variables: str | Sequence[str] | None = None,
    outputs: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Estimate the share of each output's variance that each variable causes.

    `table` is a sample, or results that have a sample. It may also be any DataFrame, if you name
    its columns with `variables` and `outputs`. Variables that you leave out act as noise, and rows
    with the same values of the variables act as repeats. Each `sample` and `instance` is analysed
    separately.

    `first` is the share that a variable causes alone, and `total` includes all its interactions.
    Both have 95% confidence intervals. Unless `verdict` is "ok", the indices are NaN and `note`
    says why. For example, the variables may not be independent, as in a solver's journal.
    """
    if (frame := evaluated_rows(table)).empty:
        raise InputError("the table has no rows")
    journal = {"cell", "method", "evaluation"} <= set(frame)
    if "x" in frame and not prefixed(frame, PARAM) and infer_dtype(frame["x"]) == "mixed":
        frame = frame.reset_index(drop=True).join(_coordinates(frame))
    inputs = _chosen(frame, variables, "variable", PARAM, prefixed(frame, PARAM))
    numeric = [column for column in output_columns(frame) if column not in inputs]
    results = _chosen(frame, outputs, "output", OUTPUT, numeric)
    for column in results:
        if column in inputs:
            raise InputError(f"column {column!r} is both a variable and an output")
        if not has_numbers(frame, column):
            raise InputError(f"output {column!r} does not hold numbers")
    parts = []
    for head, group in each_sample(frame, ignore=inputs + results):
        # If every point has failed, all outputs are kept, so that the table says so.
        own = with_values(group, inputs) or inputs
        given = results if outputs is not None else with_values(group, results) or results
        parts += [pd.DataFrame(head | part) for part in _analyse(group, own, given, journal)]
    return pd.concat(parts, ignore_index=True)


def _coordinates(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(frame["x"].map(list).tolist()).add_prefix("param_x[").add_suffix("]")


def _chosen(frame: pd.DataFrame, names: Any, kind: str, prefix: str, usual: list[str]) -> list[str]:
    columns = usual
    if names is not None:
        columns = []
        for name in dict.fromkeys([names] if isinstance(names, str) else names):
            if (column := f"{prefix}{name}") not in frame and (column := name) not in frame:
                raise InputError(unknown(kind, name, _bare(usual or list(frame.columns), prefix)))
            columns.append(column)
    if not columns:
        raise InputError(f"the table has no {kind}s. Name their columns with {kind}s=[...]")
    return columns


def _bare(columns: list[str], prefix: str) -> list[str]:
    return [str(column).removeprefix(prefix) for column in columns]


def _analyse(
    group: pd.DataFrame, variables: list[str], outputs: list[str], journal: bool
) -> Iterator[dict[str, Any]]:
    names = _bare(variables, PARAM)
    found: list[Indices]
    if journal:
        found = [no_indices(len(names), "dependent", _JOURNAL)] * len(outputs)
    else:
        unordered = np.array([not has_numbers(group, column) for column in variables])
        values = _numbers(group, outputs)
        if "status" in group and "status" not in variables + outputs and prefixed(group, PARAM):
            values[(group["status"] != "ok").to_numpy(dtype=bool, na_value=True)] = np.nan
        inputs = _numbers(group, variables)
        for place, column in enumerate(variables):
            # Only a list of choices can hold infinity, and their ranks keep their order.
            if str(column).startswith(PARAM) and np.isinf(inputs[:, place]).any():
                inputs[:, place] = pd.Series(inputs[:, place]).rank(method="dense")
        found = indices_of(inputs, values, names, unordered)
    for output, indices in zip(_bare(outputs, OUTPUT), found, strict=True):
        fields = {field: getattr(indices, field) for field in _FIELDS}
        yield {"output": output, "variable": names} | fields


def _numbers(group: pd.DataFrame, columns: list[str]) -> Floats:
    """The columns as a matrix, in which each distinct text is replaced by a number."""
    numbers = np.empty((len(group), len(columns)), order="F")
    for i, column in enumerate(columns):
        if has_numbers(group, column):
            numbers[:, i] = numbers_in(group, column)
            continue
        try:
            codes = pd.factorize(group[column], sort=True)[0]
        except TypeError:
            raise InputError(f"variable {column!r} must hold numbers or texts") from None
        numbers[:, i] = np.where(codes < 0, np.nan, codes)
    return numbers
