"""A sample's stored rows: what the model gave at each point, whatever is asked of it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rpvm.arrays import Floats, Ints, Mask
from rpvm.evaluate.open_sample import Piece
from rpvm.model.call import Answer
from rpvm.model.failure import STORED_CHARACTERS, Failure
from rpvm.model.returned import FUN
from rpvm.storage.named_columns import as_type, shared_type, typed_column
from rpvm.study.info import OUTPUT
from rpvm.study.sample_info import SampleInfo
from rpvm.text import storable

OK, NO_VALUE = "ok", "no value"
TEXT = pa.dictionary(pa.int32(), pa.string())
_FIELDS = pa.schema(
    {
        "key": TEXT,
        "point": pa.int64(),
        "repeat": pa.int64(),
        "seed": pa.int64(),
        "x": pa.list_(pa.float64()),
        "fun": pa.float64(),
        "parts": pa.list_(pa.float64()),
        "maxcv": pa.float64(),
        "status": TEXT,
        "cause": TEXT,
        "error": TEXT,
        "seconds": pa.float64(),
        "host": TEXT,
        "folder": TEXT,
    }
)
REPETITIVE = [field.name for field in _FIELDS if field.type == TEXT]


class SampleParts(Protocol):
    def names(self) -> list[str]: ...

    def open(self, name: str) -> tuple[Any, int] | None: ...


def rows_of(
    key: str, x: Floats, pieces: list[Piece], misses: Callable[[Floats], Floats] | None = None
) -> Any:
    """`misses` gives the violations of the constraints that the model does not return."""
    answers = [piece.answer for piece in pieces]
    sizes = np.array([len(answer.values) for answer in answers], dtype=np.int64)
    owner = np.repeat(np.arange(len(pieces)), sizes)
    firsts = np.array([piece.first for piece in pieces], dtype=np.int64)
    point = np.arange(len(owner)) + (firsts - np.cumsum(sizes) + sizes)[owner]
    fun, has_fun, outputs = _values(answers)
    maxcv = np.concatenate([np.empty(0), *map(_own_misses, answers)])
    failures = [answer.failure for answer in answers]
    failure_of = owner.copy()
    for row, miss in _apart(misses, x[point]) if misses else ():
        if not isinstance(miss, Failure):
            maxcv[row] = np.maximum(maxcv[row], miss)
        elif not failures[owner[row]]:
            failure_of[row] = len(failures)
            failures.append(miss)
    failed = np.array([*map(bool, failures)], dtype=bool)[failure_of]
    valued = np.isfinite(fun) | (~has_fun & _any_value(outputs, len(fun)))
    kinds = [one.kind if one else OK for one in failures] + [NO_VALUE]
    columns = {
        "key": texts([key], np.zeros(len(owner), np.int64)),
        "point": point,
        "repeat": np.array([piece.repeat for piece in pieces], np.int64)[owner],
        "seed": np.array([piece.seed for piece in pieces], np.int64)[owner],
        "x": lists(x[point]),
        "fun": pa.array(fun, mask=np.isnan(fun)),
        "parts": _parts(answers, len(owner)),
        "maxcv": pa.array(maxcv, mask=failed),
        "status": texts(kinds, np.where(failed | valued, failure_of, len(failures))),
        "cause": texts([one.cause if one else None for one in failures], failure_of),
        "error": texts([_report(one) if one else None for one in failures], failure_of),
        "seconds": (np.array([answer.seconds for answer in answers]) / sizes)[owner],
        "host": texts([answer.host for answer in answers], owner),
        "folder": texts([answer.folder for answer in answers], owner),
    }
    table = pa.table(columns, _FIELDS)
    for name, column in outputs.items():
        table = table.append_column(storable(OUTPUT + name), column)
    return table


def _report(failure: Failure) -> str:
    return failure.report[-STORED_CHARACTERS:]


def texts(each: Sequence[str | None], owner: Ints) -> Any:
    encoded = pa.array([one and storable(one) for one in each], pa.string()).dictionary_encode()
    return encoded.take(owner)


def lists(rows: Floats) -> Any:
    ends = np.arange(len(rows) + 1, dtype=np.int32) * rows.shape[1]
    return pa.ListArray.from_arrays(ends, rows.ravel())


def _values(answers: list[Answer]) -> tuple[Floats, Mask, dict[str, Any]]:
    """The model's own "fun", whether it gives one, and its other outputs."""
    fun = np.concatenate([np.empty(0), *(answer.values for answer in answers)])
    if not any(answer.extras for answer in answers):
        return fun, np.ones(len(fun), dtype=bool), {}
    each = [o for a in answers for o in (a.extras.outputs if a.extras else [{}] * len(a.values))]
    names = dict.fromkeys(name for a in answers if a.extras for name in a.extras.outputs[0])
    has_fun = np.ones(len(fun), dtype=bool)
    compared = any(answer.parts is not None for answer in answers)  # With observations.
    if FUN in names and not compared:  # The values are those of another output.
        own = [one.get(FUN, value) for one, value in zip(each, fun.tolist(), strict=True)]
        fun, has_fun = np.array(own, dtype=float), np.array([one is not None for one in own])
    if not (compared and any(one.get(FUN) is not None for one in each)):
        names.pop(FUN, None)
    columns = {name: typed_column([one.get(name) for one in each]) for name in names}
    return fun, has_fun, columns


def _any_value(outputs: dict[str, Any], count: int) -> Mask:
    found = np.zeros(count, dtype=bool)
    for column in outputs.values():
        there = pc.is_finite(column) if column.type == pa.float64() else pc.is_valid(column)
        found |= there.fill_null(False).to_numpy(zero_copy_only=False)
    return found


def _own_misses(answer: Answer) -> Floats:
    if not (answer.extras and any(answer.extras.counts)):
        return np.zeros(len(answer.values))
    return answer.extras.misses


def _apart(misses: Callable[[Floats], Floats], x: Floats) -> Iterator[tuple[Any, Floats | Failure]]:
    """For all rows at once or, if a constraint fails, for each."""
    try:
        yield slice(None), misses(x) if len(x) else np.empty(0)
    except Exception:
        for row in range(len(x)):
            try:
                yield row, misses(x[row : row + 1])[0]
            except Exception as error:
                yield row, Failure.of(error)


def _parts(answers: list[Answer], count: int) -> Any:
    if all(answer.parts is None for answer in answers):
        return pa.nulls(count, pa.list_(pa.float64()))
    each = (
        pa.nulls(len(one.values), pa.list_(pa.float64())) if one.parts is None else lists(one.parts)
        for one in answers
    )
    return pa.concat_arrays([*each])


def joined(tables: list[Any]) -> Any:
    """Their outputs may differ in names and types."""
    schema = shared_schema([table.schema for table in tables] or [_FIELDS])
    return pa.concat_tables(
        [conformed(table, schema) for table in tables] or [schema.empty_table()]
    )


def shared_schema(schemas: list[Any]) -> Any:
    types: dict[str, set[Any]] = {}
    for field in (field for schema in schemas for field in schema):
        types.setdefault(field.name, set()).add(field.type)
    return pa.schema({name: shared_type(seen) for name, seen in types.items()})


def conformed(table: Any, schema: Any) -> Any:
    had = dict(zip(table.column_names, table.columns, strict=True))
    columns = [as_type(had.get(one.name, pa.nulls(len(table))), one.type) for one in schema]
    return pa.table(columns, schema=schema)


def read_rows(
    parts: SampleParts, keys: set[str] | None = None, columns: list[str] | None = None
) -> tuple[dict[str, list[Any]], list[str]]:
    """By key, the tables that hold its rows, the oldest first. Also the damaged parts."""
    found: dict[str, list[Any]] = {}
    seen, damaged = set[str](), []
    while fresh := [name for name in parts.names() if name not in seen]:
        seen.update(fresh)
        for name in fresh:
            try:
                opened = parts.open(name)
            except FileNotFoundError:  # A running driver has merged it into a newer one.
                continue
            if not opened:
                damaged.append(name)
                continue
            table = opened[0].read(columns, use_threads=False)
            for key, rows in _by_key(table):
                found.setdefault(key, []).extend([rows] * (keys is None or key in keys))
    return found, damaged


def _by_key(table: Any) -> Iterator[tuple[str, Any]]:
    column = table["key"].combine_chunks()
    codes = column.indices.to_numpy()
    starts = np.flatnonzero(np.diff(codes, prepend=-1)).tolist()
    for first, end in zip(starts, [*starts[1:], len(codes)], strict=True):
        yield column.dictionary[codes[first]].as_py(), table.slice(first, end - first)


def has_failed(rows: Any) -> Mask:
    return np.asarray(pc.not_equal(rows["status"], OK).to_numpy(zero_copy_only=False))


def present(rows: Any, info: SampleInfo) -> Ints:
    """The places of a sample's rows, in order. Of two for a point, an ok or later one wins."""
    point, repeat = rows["point"].to_numpy(), rows["repeat"].to_numpy()
    wanted, failed = (point < info.count) & (repeat < info.repeats), has_failed(rows)
    places = np.full(info.planned, -1)
    for chosen in (np.flatnonzero(wanted & failed), np.flatnonzero(wanted & ~failed)):
        places[point[chosen] * info.repeats + repeat[chosen]] = chosen
    return places[places >= 0]


class SampleIndex:
    """Which rows are stored."""

    def __init__(self, parts: SampleParts) -> None:
        self._tables, self.damaged = read_rows(parts, None, ["key", "point", "repeat", "status"])
        self.forget_claims()

    def forget_claims(self) -> None:
        self._claims: dict[str, list[SampleInfo]] = {}
        self.claimed = self.stored = self.failed = 0
        """Counts of the rows that have been claimed."""

    def claim(self, info: SampleInfo, retry_failed: bool = False) -> Mask:
        """By repeat and point, the rows to make. Those of an earlier claim count as made."""
        own = np.ones((info.repeats, info.count), dtype=bool)
        for earlier in self._claims.get(info.key, ()) if info.key else ():
            own[: earlier.repeats, : earlier.count] = False
        self._claims.setdefault(info.key, []).append(info)
        stored, failed = np.zeros((2, *own.shape), dtype=bool)
        if tables := self._tables.get(info.key):
            rows = pa.concat_tables(tables)
            chosen = present(rows, info)
            place = rows["repeat"].to_numpy()[chosen], rows["point"].to_numpy()[chosen]
            stored[place], failed[place] = True, has_failed(rows)[chosen]
        self.claimed += int(own.sum())
        self.stored += int((own & stored).sum())
        self.failed += int((own & failed).sum())
        return own & (~stored | (failed & retry_failed))
