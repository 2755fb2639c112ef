"""A study's results, from its folder alone."""

import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Iterable
from functools import cached_property

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rpvm.errors import InputError, unknown
from rpvm.study.folder import Folder
from rpvm.study.index import Index
from rpvm.study.info import StudyInfo
from rpvm.study.manifest import Manifest
from rpvm.study.report_files import replace_report
from rpvm.study.store import Store
from rpvm.study.tables import TABLES, stamp, write_tables


class Results:
    """The tables `runs`, `summary` and `traces` as DataFrames, each read when first used."""

    def __init__(self, folder: Folder, tables: Folder) -> None:
        self.folder = folder
        # Held open, so that they stay this study's tables when the folder is run again.
        self._files = {name: tables.open(f"{name}.parquet") for name in TABLES}
        about = pq.read_schema(self._files["summary"]).metadata
        self.info = StudyInfo.model_validate_json(about[b"rpvm_info"])
        self.location = folder.location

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

    def read(
        self,
        table: str,
        columns: Iterable[str] | None = None,
        cells: Iterable[str] | None = None,
        repeats: int | None = None,
    ) -> pd.DataFrame:
        """Part of a table too large to read whole: some columns, cells, or the first repeats."""
        if table not in TABLES:
            raise InputError(unknown("table", table, TABLES))
        names = None if columns is None else list(columns)
        known = pq.read_schema(self._files[table]).names
        for name in set(names or ()) - set(known):
            raise InputError(unknown("column", name, known))
        chosen = pc.scalar(True)
        if cells is not None:
            chosen &= pc.field("cell").isin(pa.array(list(cells), pa.string()))
        if repeats is not None and "repeat" in known:
            chosen &= pc.field("repeat") < repeats
        found = pq.read_table(self._files[table], columns=names, filters=chosen)
        frame: pd.DataFrame = found.to_pandas(self_destruct=True)
        return frame

    def __repr__(self) -> str:
        done = int(self.summary["runs"].sum())
        return f"<Results {self.info.title!r}: {done:,} of {self.info.planned:,} runs>"


def load(folder: str | os.PathLike[str]) -> Results:
    """Open a results folder or URI. It may be unfinished, running or moved, and is not changed."""
    store = Store(Folder(folder))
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
        index = Index(store, manifest)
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
        for name in TABLES:
            with folder.open(f"{name}.parquet") as file:
                schema = pq.read_schema(file)
        return str(schema.metadata[b"rpvm_stamp"].decode())
    except (OSError, pa.ArrowException, KeyError, TypeError):
        return None
