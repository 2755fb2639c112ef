"""A journal's columns, and the way from an entry to a row and back."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rpvm.arrays import Floats, Ints, Mask
from rpvm.journal.entry import Entry
from rpvm.model.failure import STORED_CHARACTERS, Failure, cut_short
from rpvm.model.returned import Extras
from rpvm.text import storable

COLUMNS = pa.schema(
    {
        "evaluation": pa.int64(),
        "x": pa.list_(pa.float64()),
        "fun": pa.float64(),
        "parts": pa.list_(pa.float64()),
        "gradient": pa.list_(pa.float64()),
        "status": pa.string(),
        "error": pa.string(),
        "exit_code": pa.int64(),
        "stderr": pa.string(),
        "call_size": pa.int64(),
        "call_seed": pa.int64(),
        "seconds": pa.float64(),
        "finished": pa.timestamp("us", "UTC"),
        "host": pa.string(),
        "ineq": pa.list_(pa.float64()),
        "eq": pa.list_(pa.float64()),
        "outputs": pa.string(),
        "folder": pa.string(),
        "reused": pa.bool_(),
        "length": pa.int64(),
    }
)
STUDY_LABELS = pa.schema(
    {
        **dict.fromkeys(["cell", "version", "family", "model"], pa.string()),
        "repeat": pa.int64(),
        **dict.fromkeys(["by_seed", "refers"], pa.bool_()),
    }
)
"""`model`, `by_seed` and `refers` are null in the rows of format 2."""
LONG_COLUMNS = ["parts", "gradient", "outputs"]


def row_of(entry: Entry) -> tuple[Any, ...]:
    failure, extras, whole = entry.failure, entry.extras, not entry.refers
    if failure:
        text, stderr = (
            storable(one[-STORED_CHARACTERS:]) for one in (failure.text, failure.stderr)
        )
        outcome: tuple[Any, ...] = None, None, None, failure.kind, text, failure.exit_code, stderr
    else:
        gradient = entry.gradient.ravel() if whole and entry.gradient is not None else None
        outcome = entry.fun, entry.parts if whole else None, gradient, "ok", None, None, None
    call = entry.call_size, entry.call_seed, entry.seconds, round(1e6 * entry.finished), entry.host
    rows = (extras.ineq[0], extras.eq[0]) if extras else (None, None)
    outputs = json.dumps(extras.outputs[0]) if extras and whole else None
    length = sum(len(one) for one in (entry.parts, *rows) if one is not None)
    last = outputs, entry.folder, entry.reused, length if entry.fun < np.inf else None
    return entry.evaluation, entry.x, *outcome, *call, *rows, *last


def entry_at(columns: dict[str, Any], place: int) -> Entry:
    """From the columns of a part."""
    row = {name: _value(column[place]) for name, column in columns.items()}
    if row["status"] != "ok":
        row["failure"] = Failure(row["status"], row["error"], row["exit_code"], row["stderr"])
        row["fun"] = np.nan
    if row["gradient"] is not None and row["parts"] is not None:
        row["gradient"] = row["gradient"].reshape(len(row["parts"]), -1)
    if row["outputs"] is not None:
        row["extras"] = Extras(row["ineq"][None], row["eq"][None], [json.loads(row["outputs"])])
    return Entry._make(map(row.get, Entry._fields))


def _value(scalar: Any) -> Any:
    if type(scalar) is pa.ListScalar and scalar.is_valid:
        return scalar.values.to_numpy().copy()
    return scalar.value / 1e6 if type(scalar) is pa.TimestampScalar else scalar.as_py()


def points_as_bytes(rows: Any) -> list[bytes]:
    whole = pc.list_flatten(rows["x"]).to_numpy().tobytes()
    ends = (8 * pc.list_value_length(rows["x"]).to_numpy().cumsum()).tolist()
    return [whole[first:end] for first, end in zip([0, *ends], ends, strict=False)]


def model_misses(rows: Any) -> Floats:
    """The most by which each evaluation misses the constraints that its model gave."""
    misses = np.zeros(len(rows))
    for name, miss in (("ineq", np.negative), ("eq", np.abs)):
        values = pc.list_flatten(rows[name]).to_numpy()
        owners = pc.list_parent_indices(rows[name]).to_numpy()
        np.maximum.at(misses, owners, np.fmin(miss(values), np.inf))
    return misses + 0.0


def failed_if_short(rows: Any, short: Mask, full: Ints) -> Any:
    """Mark as failed the evaluations or runs whose model gave fewer numbers than `full`."""
    if not short.any():
        return rows
    pairs = zip(short, rows["length"].to_pylist(), full.tolist(), strict=True)
    texts = [cut_short(length, whole) if is_short else None for is_short, length, whole in pairs]
    changes = {"status": "error", "stop": "failed", "fun": None, "error": pa.array(texts)}
    for name in changes.keys() & {*rows.column_names}:
        rows = with_column(rows, name, pc.if_else(short, changes[name], rows[name]))
    return rows


def with_column(rows: Any, name: str, column: Any) -> Any:
    return rows.set_column(rows.schema.get_field_index(name), name, column)
