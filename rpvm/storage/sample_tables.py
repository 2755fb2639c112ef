"""From the stored rows of samples to samples.parquet, and its statistics."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from rpvm.arrays import Ints
from rpvm.files.folder import Folder
from rpvm.model.returned import FUN
from rpvm.run.starts import Earlier
from rpvm.stats.sampled import outputs_in, yields_in
from rpvm.storage.keys import typed_keys
from rpvm.storage.manifest import Manifest
from rpvm.storage.sample_rows import (
    TEXT,
    SampleParts,
    conformed,
    joined,
    present,
    read_rows,
    shared_schema,
)
from rpvm.storage.sample_view import OWN_COLUMNS, SampleView, constant
from rpvm.study.columns import is_among, told_apart
from rpvm.study.info import ARGUMENT, OUTPUT, PARAM
from rpvm.study.sample_info import MEETS, SampleInfo

Frame = pd.DataFrame
SAMPLE_TABLES = ("samples", "sample_summary", "yields")
_SLICE_NUMBERS, _MOST_STARTS = 1_000_000, 5000
_ORDER = (PARAM, "x", "fun", OUTPUT, MEETS, "feasible")


class SampledPoints:
    """The stored rows of a study's samples."""

    def __init__(self, parts: SampleParts, manifest: Manifest) -> None:
        self.info, self._models = manifest.info, manifest.info.models_by_instance()
        tables, self.damaged = read_rows(parts, {one.key for one in self.info.samples})
        self._rows = {key: _in_one_piece(tables, key) for key in [*tables]}
        self._by_name = {(one.name, one.instance): one for one in self.info.samples}

    def of(self, sample: SampleInfo) -> tuple[SampleView, Any, Ints]:
        """With the places of its rows among those that have its key."""
        rows = self._rows[sample.key] if sample.key in self._rows else joined([])
        view = SampleView.of(sample, self.info, self._models).fitted_to(rows)
        return view, rows, present(rows, sample)

    def best(self, name: str, instance: str) -> Earlier:
        """Its best points, for runs to start from."""
        if not (sample := self._by_name.get((name, instance))):
            return Earlier(np.empty((0, 1)), np.empty(0), np.empty(0), np.empty(0, dtype=bool))
        view, rows, values, misses = self._ranked(sample)
        return Earlier(view.points(rows), values, misses, np.full(len(rows), sample.repeats == 1))

    def winners(self, names: list[str]) -> dict[str, tuple[list[float], dict[str, Any]]]:
        """By instance: the best feasible point of these samples, and its outputs."""
        found, lowest = {}, dict[str, float]()
        for sample in (one for one in self.info.samples if one.name in names):
            _, rows, values, misses = self._ranked(sample)
            if len(rows) and not misses[0] and values[0] < lowest.get(sample.instance, np.inf):
                row, lowest[sample.instance] = rows.slice(0, 1).to_pylist()[0], values[0]
                outputs = {k.removeprefix(OUTPUT): row[k] for k in row if k.startswith(OUTPUT)}
                found[sample.instance] = row["x"], outputs | {FUN: row["fun"]}
        return found

    def _ranked(self, sample: SampleInfo) -> tuple[SampleView, Any, Any, Any]:
        """With the values that are minimised. A point's repeats count by their means."""
        view, rows, places = self.of(sample)
        value, ok, maxcv, _ = view.judged(rows)
        places = places[(ok & np.isfinite(value))[places]]
        _, firsts, owner = np.unique(rows["point"].to_numpy()[places], True, True)
        values, misses = (
            np.bincount(owner, one[places]) / np.bincount(owner) for one in (value, maxcv)
        )
        values, misses = view.goal.sign * values, np.where(misses > view.tolerance, misses, 0.0)
        order = np.lexsort([values, misses])[:_MOST_STARTS]
        return view, rows.take(places[firsts[order]]), values[order], misses[order]


def _in_one_piece(tables: dict[str, list[Any]], key: str) -> Any:
    """Taking rows is quick then. It goes a column at a time, so that memory does not double."""
    rows = joined(tables.pop(key))
    for place, field in enumerate(rows.schema):
        rows = rows.set_column(place, field, rows.column(place).combine_chunks())
        release_memory(rows.nbytes)
    return rows


def release_memory(after_bytes: int) -> None:
    """Arrow keeps what it has freed, where NumPy cannot use it."""
    if after_bytes > 2**24:
        pa.default_memory_pool().release_unused()


def write_sample_tables(points: SampledPoints, manifest: Manifest, target: Folder) -> None:
    samples, keys = manifest.info.samples, _keys(manifest)
    heads = [
        _labelled(view.columns(rows.slice(0, 0)), keys.slice(0, 0))
        for view, rows, _ in map(points.of, samples)
    ]
    schema = in_order(shared_schema([pa.table(head).schema for head in heads]))
    names = _distinct(schema.names)
    summaries, yields = [], []
    named = pa.schema([field.with_name(name) for field, name in zip(schema, names, strict=True)])
    repetitive = [field.name for field in named if field.type in (TEXT, pa.string(), pa.int64())]
    repetitive = [name for name in repetitive if name not in ("point", "seed")]
    with (
        target.writing("samples.parquet") as file,
        pq.ParquetWriter(file, named, compression="zstd", use_dictionary=repetitive) as writer,
    ):
        for place, sample in enumerate(samples):
            kept = []
            for table in _slices(points, sample, keys.slice(place, 1)):
                writer.write_table(conformed(table, schema).rename_columns(names))
                kept.append(table.select([*filter(_is_summarised, table.column_names)]))
            if kept:
                frame, kept = joined(kept).to_pandas(), []
                release_memory(8 * frame.size)
                labels = keys.slice(place, 1).to_pandas()
                summaries.append(labels.merge(outputs_in(frame, sample.design), how="cross"))
                yields.append(labels.merge(yields_in(frame, sample.design), how="cross"))
    empty = keys.slice(0, 0).to_pandas(), schema.empty_table().to_pandas()
    for name, frames, make in (
        ("sample_summary", summaries, outputs_in),
        ("yields", yields, yields_in),
    ):
        frame = pd.concat(frames) if frames else empty[0].merge(make(empty[1], ""), how="cross")
        with target.writing(f"{name}.parquet") as file:
            pq.write_table(plain_texts(pa.Table.from_pandas(frame, preserve_index=False)), file)


def _slices(points: SampledPoints, sample: SampleInfo, keys: Any) -> Iterator[Any]:
    view, rows, places = points.of(sample)
    size = max(_SLICE_NUMBERS // (rows.nbytes // max(len(rows), 1) // 8 + 1), 1)
    for first in range(0, len(places), size):
        chosen = rows.take(places[first : first + size])
        yield pa.table(_labelled(view.columns(chosen), keys.take(np.zeros(len(chosen), np.int64))))


def _labelled(columns: dict[str, Any], keys: Any) -> dict[str, Any]:
    return dict(zip(keys.column_names, keys.columns, strict=True)) | columns


def _is_summarised(name: str) -> bool:
    return name in ("point", "fun", "feasible", "status") or name.startswith((OUTPUT, MEETS))


def _keys(manifest: Manifest) -> Any:
    """A row for each sample of each instance."""
    samples, by_label = manifest.info.samples, {one.label: one for one in manifest.instances}
    instances = [by_label[one.instance] for one in samples]
    labels = {
        "sample": [one.name for one in samples],
        "design": [one.design for one in samples],
        "instance": [one.label for one in instances],
        "problem": [one.problem for one in instances],
    }
    table = pa.table({k: pa.array(v, pa.string()).dictionary_encode() for k, v in labels.items()})
    for name in manifest.info.arguments:
        taken = is_among(name, OWN_COLUMNS) or name.lower().startswith((PARAM, OUTPUT, MEETS))
        values = pa.array(typed_keys([one.arguments.get(name) for one in instances]))
        table = table.append_column(ARGUMENT * taken + name, values)
    return table


def in_order(schema: Any) -> Any:
    """The variables of all problems stand together, and so do their outputs."""
    first = schema.get_field_index("repeat")

    def rank(name: str) -> int:
        if schema.get_field_index(name) <= first:
            return -1
        groups = (
            i
            for i, one in enumerate(_ORDER)
            if name == one or ("_" in one and name.startswith(one))
        )
        return next(groups, len(_ORDER))

    fields = [schema.field(name) for name in sorted(schema.names, key=rank)]
    return pa.schema(
        [one.with_type(pa.float64()) if one.type == pa.null() else one for one in fields]
    )


def _distinct(names: list[str]) -> list[str]:
    return [*map(told_apart(names).__getitem__, names)]


def plain_texts(table: Any) -> Any:
    """So that pandas gives texts, and no categories."""
    fields = [
        one.with_type(pa.string()) if pa.types.is_dictionary(one.type) else one
        for one in table.schema
    ]
    return table.replace_schema_metadata().cast(pa.schema(fields))


def frame_of(view: SampleView, rows: Any, design: str) -> pd.DataFrame:
    """For a sample outside a study, from its rows in their order. It depends on no timing."""
    labels = {name: constant(design, len(rows)) for name in ("sample", "design")}
    table = pa.table(labels | view.fitted_to(rows).columns(rows)).drop_columns(["seconds", "host"])
    table = conformed(table, in_order(table.schema))
    return pd.DataFrame(
        plain_texts(table.rename_columns(_distinct(table.column_names))).to_pandas()
    )
