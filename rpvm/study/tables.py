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
from rpvm.stats.summary import summarize
from rpvm.study.folder import Folder
from rpvm.study.identity import key_of
from rpvm.study.index import ABSENT, Index
from rpvm.study.keys import context_columns, key_columns
from rpvm.study.manifest import Manifest
from rpvm.study.store import Store

TABLES = ("runs", "traces", "summary")
_RUN_FIELDS = pa.schema(
    {
        "repeat": pa.int64(),
        "seed": pa.int64(),
        "status": pa.string(),
        "fun": pa.float64(),
        "x": pa.list_(pa.float64()),
        "nfev": pa.int64(),
        "nit": pa.int64(),
        "evals_to_target": pa.float64(),
        "stop": pa.string(),
        "seconds": pa.float64(),
        "host": pa.string(),
        "error": pa.string(),
    }
)
_TRACE_FIELDS = pa.schema({"repeat": pa.int64(), "nfev": pa.int64(), "fun": pa.float64()})
_SLICE_ROWS, _SLICE_NUMBERS, _TRACE_ROWS = 50_000, 2_000_000, 250_000


def stamp(manifest: Manifest, parts: list[str]) -> str:
    """Changes whenever the tables would."""
    return key_of(manifest.model_dump_json(), sorted(parts))


def write_tables(store: Store, index: Index, target: Folder) -> None:
    """The summary goes last, so its stamp vouches for all three."""
    manifest = index.manifest
    keys, context = key_columns(manifest), context_columns(index)
    swept = {name for block in manifest.info.blocks for name in [*block.grid, *block.vary]}
    fixed = [name for name in manifest.info.options if name not in swept]
    run_keys = pa.Table.from_pandas(keys, preserve_index=False)
    trace_keys = pa.Table.from_pandas(keys.drop(columns=fixed), preserve_index=False)
    statistics = _Statistics(pd.concat([keys[["cell"]], context], axis=1))
    targets = context["target"].to_numpy()
    target.remove("summary.parquet")
    with (
        _writer(target, "runs", run_keys, _RUN_FIELDS) as write_runs,
        _writer(target, "traces", trace_keys, _TRACE_FIELDS) as write_traces,
    ):
        for cells, stored in _slices(store, index):
            owner, nfev, fun = _trace_points(stored)
            reached = fun <= targets[cells[owner]]
            to_target = np.full(len(cells), np.nan)
            np.fmin.at(to_target, owner[reached], nfev[reached])
            rows = stored.append_column("evals_to_target", pa.array(to_target, from_pandas=True))
            write_runs(cells, rows.select(_RUN_FIELDS.names).columns)
            repeats = rows["repeat"].to_numpy()[owner]
            for first in range(0, len(owner), _TRACE_ROWS):
                chosen = slice(first, first + _TRACE_ROWS)
                write_traces(cells[owner[chosen]], [repeats[chosen], nfev[chosen], fun[chosen]])
            statistics.add(cells, rows)
    summary = pd.concat([keys, context, statistics.finish()], axis=1)
    table = pa.Table.from_pandas(summary, preserve_index=False)
    info = manifest.info.model_copy(update={"launches": store.launches()})
    about = {"rpvm_info": info.model_dump_json(), "rpvm_stamp": stamp(manifest, index.parts)}
    with target.writing("summary.parquet") as file:
        pq.write_table(table.replace_schema_metadata(table.schema.metadata | about), file)


def _trace_points(rows: Any) -> tuple[Ints, Ints, Floats]:
    """The row, evaluations and best value at each point of the runs that ended well."""
    owner = pc.list_parent_indices(rows["trace_fun"]).to_numpy()
    kept = pc.equal(rows["status"], "ok").to_numpy()[owner]
    nfev, fun = (pc.list_flatten(rows[name]).to_numpy() for name in ("trace_nfev", "trace_fun"))
    return owner[kept], nfev[kept], fun[kept]


@contextmanager
def _writer(target: Folder, name: str, keys: Any, fields: Any) -> Iterator[Any]:
    schema = pa.schema([*keys.schema, *fields], metadata=keys.schema.metadata)
    repetitive = [column for column in schema.names if column not in ("fun", "x", "seed")]
    with (
        target.writing(f"{name}.parquet") as file,
        pq.ParquetWriter(file, schema, compression="zstd", use_dictionary=repetitive) as writer,
    ):
        yield lambda cells, columns: writer.write_table(
            pa.Table.from_arrays([*keys.take(cells).columns, *columns], schema=schema)
        )


def _slices(store: Store, index: Index) -> Iterator[tuple[Ints, Any]]:
    """The stored runs in the order of cells and repeats, with the cell of each."""
    widest = max(instance.variables for instance in index.manifest.instances)
    size = max(1, min(_SLICE_ROWS, _SLICE_NUMBERS // widest))
    columns = [name for name in _RUN_FIELDS.names if name != "evals_to_target"]
    columns += ["trace_nfev", "trace_fun"]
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

    def __init__(self, cells: pd.DataFrame) -> None:
        self._cells = cells
        self._next = 0
        self._waiting: list[Any] = []
        self._done: list[pd.DataFrame] = []

    def add(self, cells: Ints, rows: Any) -> None:
        slim = rows.drop_columns(["seed", "stop", "host", "error", "trace_nfev", "trace_fun"])
        slim = slim.append_column("place", [cells])
        whole = int(np.searchsorted(cells, cells[-1]))
        if whole or cells[-1] > self._next:
            self._waiting.append(slim.slice(0, whole))
            self._summarise(int(cells[-1]))
        self._waiting.append(slim.slice(whole))

    def _summarise(self, end: int) -> None:
        cells = self._cells.iloc[self._next : end].reset_index(drop=True)
        if self._waiting:
            runs = pa.concat_tables(self._waiting).to_pandas(categories=["status"])
        else:
            runs = _RUN_FIELDS.empty_table().to_pandas().assign(place=0)
        runs["cell"] = pd.Categorical.from_codes(
            runs["place"] - self._next, pd.Index(cells["cell"])
        )
        self._waiting, self._next = [], end
        self._done.append(summarize(runs, cells).drop(columns="cell"))

    def finish(self) -> pd.DataFrame:
        self._summarise(len(self._cells))
        return pd.concat(self._done, ignore_index=True)
