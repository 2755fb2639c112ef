"""A study's results, from its folder alone."""

import html
import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rpvm.errors import InputError, unknown
from rpvm.files.folder import Folder
from rpvm.journal.parts import Parts
from rpvm.journal.present import present_rows
from rpvm.journal.rows import COLUMNS, model_misses
from rpvm.storage.index import Index
from rpvm.storage.keys import varying_keys
from rpvm.storage.manifest import Manifest
from rpvm.storage.named_columns import NamedColumns
from rpvm.storage.report_files import replace_report
from rpvm.storage.store import Store
from rpvm.storage.tables import TABLES, stamp, write_tables
from rpvm.study.info import OUTPUT, PARAM, StudyInfo


class Results:
    """The tables of a study as DataFrames, each read when first used.

    `location` is the folder. `info` has the `title`, `repeats`, `seed`, `tolerance` and `planned`
    runs; the names of the `arguments` and `options` columns; and the `launches`, each with its
    times, host, versions, git commit and study file.
    """

    def __init__(self, folder: Folder, tables: Folder) -> None:
        self.folder = folder
        # Held open, so that they stay this study's tables when the folder is run again.
        self._files = {name: tables.open(f"{name}.parquet") for name in TABLES}
        about = pq.read_schema(self._files["summary"]).metadata
        self.info = StudyInfo.model_validate_json(about[b"rpvm_info"])
        self.location = folder.location
        manifest = Store(folder).manifest() if Parts(folder, in_study=True).exists() else None
        self._versions = {cell.key: cell.version for cell in manifest.cells} if manifest else {}

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run."""
        return self.read("runs")

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each cell."""
        return self.read("summary")

    @cached_property
    def traces(self) -> pd.DataFrame:
        """The best value of each run against its evaluations."""
        return self.read("traces")

    @cached_property
    def evaluations(self) -> pd.DataFrame:
        """A row for each evaluation of a slow model, those of unfinished runs too."""
        return self.read("evaluations")

    def read(
        self,
        table: str,
        columns: Iterable[str] | None = None,
        cells: Iterable[str] | None = None,
        repeats: int | None = None,
    ) -> pd.DataFrame:
        """Part of a table too large to read whole: some columns, cells, or the first repeats."""
        if table not in (*TABLES, "evaluations"):
            raise InputError(unknown("table", table, [*TABLES, "evaluations"]))
        names = None if columns is None else list(columns)
        chosen = pc.scalar(True)
        if cells is not None:
            chosen &= pc.field("cell").isin(pa.array(list(cells), pa.string()))
        if repeats is not None and table != "summary":
            chosen &= pc.field("repeat") < repeats
        journaled = self._journaled(chosen, names) if table == "evaluations" else None
        known = (
            pq.read_schema(self._files[table]) if journaled is None else journaled.schema
        ).names
        for name in set(names or ()) - set(known):
            raise InputError(unknown("column", name, known))
        if journaled is not None:
            return pd.DataFrame(journaled.select(names or known).to_pandas())
        found = pq.read_table(self._files[table], columns=names, filters=chosen)
        frame: pd.DataFrame = found.to_pandas(self_destruct=True)
        return frame

    def _journaled(self, chosen: Any, names: list[str] | None) -> Any:
        keys = pq.read_table(self._files["summary"], columns=varying_keys(self.info))
        unwanted = {"parts", "gradient"} - {*names} if names else set()
        stored = [name for name in ("repeat", *COLUMNS.names) if name not in unwanted]
        parts = Parts(self.folder, in_study=True)
        rows = present_rows(parts, self._versions, self.info.repeats, stored, chosen)
        for path in parts.damaged:
            warnings.warn(f"{path} is damaged, and its evaluations are left out.", stacklevel=3)
        place = pc.index_in(rows["cell"], keys["cell"].combine_chunks().cast(pa.string()))
        rows = rows.append_column("place", place).filter(pc.is_valid(place))
        rows = rows.sort_by([(name, "ascending") for name in ("place", "repeat", "evaluation")])
        labels, by_label = self.summary["instance"].tolist(), self.info.models_by_instance()
        models = [by_label.get(labels[place]) for place in rows["place"].to_pylist()]
        named = NamedColumns(self.info.models, rows["outputs"].drop_null().to_pylist())
        apart = np.array([bool(model and model.has_constraints) for model in models], dtype=bool)
        columns = {name: rows[name] for name in stored}
        columns["maxcv"] = pa.array(
            model_misses(rows), mask=apart | rows["fun"].is_null().to_numpy()
        )
        columns |= zip((field.name for field in named.fields), named.of(models, rows), strict=True)
        del columns["outputs"]
        table = keys.take(rows["place"])  # An argument may have the name of one of these columns.
        table = table.rename_columns(
            [f"arg_{n}" if n in {*columns, *unwanted} else n for n in table.column_names]
        )
        for name, column in columns.items():
            table = table.append_column(name, column)
        return table

    def __repr__(self) -> str:
        done = int(self.summary["runs"].sum())
        return f"<Results {self.info.title!r}: {done:,} of {self.info.planned:,} runs>"

    def _repr_html_(self) -> str:
        """For a notebook: the chief columns of the summary."""
        chief = [
            "instance",
            "solver",
            "runs",
            "failed",
            "successes",
            "fun_best",
            "fun_mean",
            "nfev_mean",
        ]
        named = [name for name in self.summary if str(name).startswith((PARAM, OUTPUT))]
        table = self.summary[chief + named].to_html(
            index=False, max_rows=30, float_format="{:.7g}".format
        )
        where = f"In {self.location}. See .runs, .summary, .traces and .evaluations."
        return f"<p><b>{html.escape(repr(self)[1:-1])}</b><br>{html.escape(where)}</p>{table}"


def load(folder: str | os.PathLike[str]) -> Results:
    """Open a results folder or URI. It may be unfinished, running or moved, and is not changed."""
    return results_in(Folder(folder))


def results_in(folder: Folder) -> Results:
    store = Store(folder)
    manifest, stamped = store.manifest(), _stamp_of(store.folder)
    parts = store.parts()
    if stamped and (not manifest or not parts or stamped == stamp(manifest, parts)):
        return Results(store.folder, store.folder)
    scratch = tempfile.mkdtemp(prefix="rpvm-tables-")
    try:
        _build(store, stored_manifest(store), Folder(scratch))
        results = Results(store.folder, Folder(scratch))
    except BaseException:
        shutil.rmtree(scratch)
        raise
    weakref.finalize(results, shutil.rmtree, scratch, ignore_errors=True)
    return results


def stored_manifest(store: Store) -> Manifest:
    if manifest := store.manifest():
        return manifest
    if store.parts():
        raise InputError(
            f"study.json in {store.folder.location} is missing or damaged. "
            "Run the study again to restore it: the stored runs are kept."
        )
    raise InputError(f"{store.folder.location} holds no results of rpvm")


def bring_up_to_date(store: Store) -> None:
    """Write the tables if the store has changed. Only the holder of the lock may."""
    manifest, parts = store.manifest(), store.parts()
    if manifest and parts and _stamp_of(store.folder) != stamp(manifest, parts):
        replace_report(store.folder, {})  # It would describe other tables.
        _build(store, manifest, store.folder)


def _build(store: Store, manifest: Manifest, target: Folder) -> None:
    while True:
        index = Index(store, manifest, with_starts=bool(manifest.info.models))
        try:
            write_tables(store, index, target)
            break
        except FileNotFoundError:
            if set(index.parts) <= set(store.parts()):  # Else a running driver merged some.
                raise
    for part in index.damaged:
        message = (
            f"store/{part} is damaged, and its runs are left out. Run the study to remake them."
        )
        warnings.warn(message, stacklevel=3)


def _stamp_of(folder: Folder) -> str | None:
    """The stamp of the tables, if all three are there and open."""
    try:
        if not all(folder.exists(f"{name}.parquet") for name in TABLES):
            return None
        for name in (
            TABLES if folder.local else TABLES[-1:]
        ):  # An upload is whole, and dear to fetch.
            with folder.open(f"{name}.parquet") as file:
                schema = pq.read_schema(file)
        return str(schema.metadata[b"rpvm_stamp"].decode())
    except (OSError, pa.ArrowException, KeyError, TypeError):
        return None
