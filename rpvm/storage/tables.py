"""From the store to runs, traces and summary, a slice at a time so that memory stays bounded."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rpvm.arrays import Floats, Ints
from rpvm.files.folder import Folder
from rpvm.files.formats import FORMAT
from rpvm.journal.rows import failed_if_short, with_column
from rpvm.stats.signs import signs_of, turned
from rpvm.stats.summary import arrival_counts, floors_by_instance, summarize
from rpvm.storage.index import ABSENT, Index
from rpvm.storage.keys import context_columns, key_columns, varying_keys
from rpvm.storage.manifest import Manifest
from rpvm.storage.named_columns import NamedColumns
from rpvm.storage.store import Readable
from rpvm.study.columns import is_among
from rpvm.usercode.identity import key_of

TABLES = ("runs", "traces", "summary")
_RUN_FIELDS = pa.schema(
    {
        "repeat": pa.int64(),
        "seed": pa.int64(),
        "status": pa.string(),
        "fun": pa.float64(),
        "fun_se": pa.float64(),
        "x": pa.list_(pa.float64()),
        "maxcv": pa.float64(),
        "nfev": pa.int64(),
        "nit": pa.int64(),
        "nfail": pa.int64(),
        "rounds": pa.int64(),
        "evals_to_target": pa.float64(),
        "stop": pa.string(),
        "seconds": pa.float64(),
        "host": pa.string(),
        "error": pa.string(),
    }
)
_TRACE_FIELDS = pa.schema({"repeat": pa.int64(), "nfev": pa.int64(), "fun": pa.float64()})
_SLICE_ROWS, _SLICE_NUMBERS, _TRACE_ROWS = 50_000, 2_000_000, 250_000
_USUAL_PARTS, _USUAL_TRACE = 1000, 100


def stamp(manifest: Manifest, parts: list[str]) -> str:
    """Changes whenever the tables would."""
    return key_of(FORMAT, manifest.model_dump_json(), sorted(parts))


def write_tables(store: Readable, index: Index, target: Folder, others: list[str]) -> None:
    """The summary goes last, so its stamp vouches for all. `others` are of samples and fits."""
    manifest = index.manifest
    keys, (context, info) = key_columns(manifest), context_columns(index)
    run_keys = pa.Table.from_pandas(keys, preserve_index=False)
    trace_keys = run_keys.select(varying_keys(manifest.info))
    by_label = info.models_by_instance()
    models = [by_label.get(label) for label in context["instance"]]
    named = NamedColumns(info.models, _outputs(store, index) if info.models else ())
    further = [pa.field("parts", pa.list_(pa.float64()))] * any(m.loss for m in info.models)
    further += [pa.field("folder", pa.string())] * any(m.kept_folders for m in info.models)
    fields = pa.schema([*_RUN_FIELDS, *further])
    floors = pd.Series(floors_by_instance(info), name="floors").reindex(context["instance"])
    described = pd.concat([keys[["cell"]], context, floors.reset_index(drop=True)], axis=1)
    statistics = _Statistics(described, pa.schema(named.fields))
    targets, signs = context["target"].to_numpy(), signs_of(context["instance"], info)
    with (
        _writer(target, "runs", run_keys, [*fields, *named.fields]) as write_runs,
        _writer(target, "traces", trace_keys, _TRACE_FIELDS) as write_traces,
    ):
        columns = [name for name in fields.names if name != "evals_to_target"]
        for cells, stored in _slices(
            store, index, [*columns, "outputs", "length", "trace_nfev", "trace_fun"]
        ):
            stored = failed_if_short(stored, index.are_short(cells, stored), index.lengths[cells])
            owner, nfev, fun = _trace_points(stored)
            ended_well = pc.equal(stored["status"], "ok").to_numpy()
            counts = arrival_counts(ended_well, stored["nfail"].to_numpy(), index.noisy[cells])
            reached = (fun <= targets[cells[owner]]) & counts[owner]
            to_target = np.full(len(cells), np.nan)
            np.fmin.at(to_target, owner[reached], nfev[reached])
            rows = stored.append_column("evals_to_target", pa.array(to_target, from_pandas=True))
            by_name = named.of((models[cell] for cell in cells), rows)
            true = with_column(rows, "fun", pc.multiply(rows["fun"], signs[cells]))
            write_runs(cells, [*true.select(fields.names).columns, *by_name])
            fun = fun * signs[cells[owner]]
            repeats = rows["repeat"].to_numpy()[owner]
            for first in range(0, len(owner), _TRACE_ROWS):
                chosen = slice(first, first + _TRACE_ROWS)
                write_traces(cells[owner[chosen]], [repeats[chosen], nfev[chosen], fun[chosen]])
            statistics.add(cells, rows, by_name)
    summary = turned(pd.concat([keys, context, statistics.finish()], axis=1), info)
    table = pa.Table.from_pandas(summary, preserve_index=False)
    for field, column in zip(named.fields, statistics.at_best().columns, strict=True):
        table = table.append_column(_unlike(field, table.schema), column)
    info = info.model_copy(update={"launches": store.launches()})
    about = {
        "rpvm_info": info.model_dump_json(),
        "rpvm_stamp": stamp(manifest, index.parts + others),
    }
    with target.writing("summary.parquet") as file:
        pq.write_table(table.replace_schema_metadata(table.schema.metadata | about), file)


def _trace_points(rows: Any) -> tuple[Ints, Ints, Floats]:
    """The row, evaluations and best value at each point of the runs that have a best point."""
    owner = pc.list_parent_indices(rows["trace_fun"]).to_numpy()
    kept = pc.is_valid(rows["fun"]).to_numpy()[owner]
    nfev, fun = (pc.list_flatten(rows[name]).to_numpy() for name in ("trace_nfev", "trace_fun"))
    return owner[kept], nfev[kept], fun[kept]


def _outputs(store: Readable, index: Index) -> Iterator[str]:
    for _, rows in _slices(store, index, ["outputs"]):
        yield from rows["outputs"].drop_null().to_pylist()


def _unlike(field: Any, keys: Any) -> Any:
    """An argument or an option keeps its column's name when a later release adds one like it."""
    return field.with_name(f"run_{field.name}") if is_among(field.name, keys.names) else field


@contextmanager
def _writer(target: Folder, name: str, keys: Any, fields: Any) -> Iterator[Any]:
    fields = [_unlike(field, keys.schema) for field in fields]
    schema = pa.schema([*keys.schema, *fields], metadata=keys.schema.metadata)
    repetitive = [column for column in schema.names if column not in ("fun", "x", "seed")]
    with (
        target.writing(f"{name}.parquet") as file,
        pq.ParquetWriter(file, schema, compression="zstd", use_dictionary=repetitive) as writer,
    ):
        yield lambda cells, columns: writer.write_table(
            pa.Table.from_arrays([*keys.take(cells).columns, *columns], schema=schema)
        )


def _slices(store: Readable, index: Index, columns: list[str]) -> Iterator[tuple[Ints, Any]]:
    """The stored runs in the order of cells and repeats, with the cell of each."""
    widest = max(instance.variables for instance in index.manifest.instances)
    widest += _USUAL_PARTS * ("parts" in columns) + _USUAL_TRACE * bool(index.manifest.info.models)
    size = max(1, min(_SLICE_ROWS, _SLICE_NUMBERS // widest))
    for first in range(0, index.status.size, size):
        places = first + np.flatnonzero(index.status.ravel()[first : first + size] != ABSENT)
        if not len(places):
            continue
        parts, rows = index.part.ravel()[places], index.row.ravel()[places]
        pieces = [
            store.read(index.parts[part], columns).take(rows[parts == part])
            for part in np.unique(parts)
        ]
        back = np.argsort(np.argsort(parts, kind="stable"))
        yield places // index.status.shape[1], pa.concat_tables(pieces).take(back)


class _Statistics:
    """Summarises each cell as soon as its last run has passed."""

    def __init__(self, cells: pd.DataFrame, named: Any) -> None:
        self._cells, self._named = cells, named
        self._next = 0
        self._waiting: list[Any] = []
        self._done: list[pd.DataFrame] = []
        self._best: list[Any] = []

    def add(self, cells: Ints, rows: Any, by_name: list[Any]) -> None:
        slim = rows.select(["status", "fun", "x", "nfev", "seconds", "evals_to_target"])
        slim = slim.append_column("place", [cells])
        for field, column in zip(self._named, by_name, strict=True):
            slim = slim.append_column(field, column)
        whole = int(np.searchsorted(cells, cells[-1]))
        if whole or cells[-1] > self._next:
            self._waiting.append(slim.slice(0, whole))
            self._summarise(int(cells[-1]))
        self._waiting.append(slim.slice(whole))

    def _summarise(self, end: int) -> None:
        cells = self._cells.iloc[self._next : end].reset_index(drop=True)
        if self._waiting:
            table = pa.concat_tables(self._waiting)
            runs = table.drop_columns(self._named.names).to_pandas(categories=["status"])
        else:
            table = self._named.empty_table()
            runs = _RUN_FIELDS.empty_table().to_pandas().assign(place=0)
        if len(self._named):
            best = runs[runs["status"] == "ok"].groupby("place")["fun"].idxmin()
            chosen = pa.array(best.reindex(range(self._next, end)).astype("Int64"))
            self._best.append(table.select(self._named.names).take(chosen))
        runs["cell"] = pd.Categorical.from_codes(
            runs["place"] - self._next, pd.Index(cells["cell"])
        )
        self._waiting, self._next = [], end
        self._done.append(summarize(runs, cells).drop(columns="cell"))

    def at_best(self) -> Any:
        """After `finish`: the named columns of each cell's best run."""
        return pa.concat_tables([self._named.empty_table(), *self._best])

    def finish(self) -> pd.DataFrame:
        self._summarise(len(self._cells))
        return pd.concat(self._done, ignore_index=True)
