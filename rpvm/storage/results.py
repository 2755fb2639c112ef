"""A study's results, from its folder alone."""

import html
import json
import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rpvm.arrays import Floats
from rpvm.errors import InputError, unknown
from rpvm.files.folder import Folder
from rpvm.journal.parts import Parts
from rpvm.journal.present import present_rows
from rpvm.journal.rows import COLUMNS, model_misses
from rpvm.storage.fit_records import FIT_TABLES, write_fit_tables
from rpvm.storage.index import Index
from rpvm.storage.joining import JoinedStore, joined_manifest
from rpvm.storage.keys import varying_keys
from rpvm.storage.manifest import Manifest
from rpvm.storage.named_columns import NamedColumns
from rpvm.storage.report_files import refuse_foreign_report, replace_report
from rpvm.storage.sample_tables import (
    SAMPLE_TABLES,
    SampledPoints,
    plain_texts,
    release_memory,
    write_sample_tables,
)
from rpvm.storage.sources import Source, When, named_apart, sources_at
from rpvm.storage.store import Readable, Store
from rpvm.storage.tables import TABLES, stamp, write_tables
from rpvm.study.columns import is_among
from rpvm.study.info import ARGUMENT, OUTPUT, PARAM, Model, StudyInfo
from rpvm.study.sample_info import SampleInfo

Location = str | os.PathLike[str]


class Results:
    """The tables of a study as DataFrames, each read when first used.

    `location` is the folder, or the first of several. `info` has the `title`, `repeats`, `seed`,
    `tolerance` and `planned` runs; the names of the `arguments` and `options` columns; and the
    `launches`, each with its times, host, versions, git commit and study file.
    """

    def __init__(self, folder: Folder, tables: Folder, sources: Sequence[Source] = ()) -> None:
        self.folder, self.joined = folder, bool(sources)
        # Held open, so that they stay this study's tables when the folder is run again.
        self._files = {name: tables.open(f"{name}.parquet") for name in TABLES}
        about = pq.read_schema(self._files["summary"]).metadata
        self.info = StudyInfo.model_validate_json(about[b"rpvm_info"])
        for name in [*SAMPLE_TABLES] * bool(self.info.samples) + [*FIT_TABLES] * self.info.has_fits:
            self._files[name] = tables.open(f"{name}.parquet")
        self.location = folder.location
        manifest = Store(folder).manifest() if Parts(folder, in_study=True).exists() else None
        self._sources = sources or ([Source(Store(folder), manifest)] if manifest else [])
        self.folders = [one.store.folder for one in sources] or [folder]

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

    @cached_property
    def samples(self) -> pd.DataFrame:
        """A row for each point of each sample, in their order, and for each of its repeats."""
        return self.read("samples")

    @cached_property
    def sample_summary(self) -> pd.DataFrame:
        """E, V and quantiles, in a row for each output of each sample."""
        return self.read("sample_summary")

    @cached_property
    def yields(self) -> pd.DataFrame:
        """For each sample, the share of its points that meet each requirement, and all of them."""
        return self.read("yields")

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """For each variable of each fit: its value, standard error, 95% interval and verdict."""
        return self.read("parameters")

    @cached_property
    def fits(self) -> pd.DataFrame:
        """A row for each fit, with its covariance, χ², degrees of freedom, AIC, BIC and notes."""
        return self.read("fits")

    def read(
        self,
        table: str,
        columns: Iterable[str] | None = None,
        cells: Iterable[str] | None = None,
        repeats: int | None = None,
    ) -> pd.DataFrame:
        """Part of a table too large to read whole: some columns, cells, or the first repeats.

        A column's name that ends in * stands for all that begin so, as in "output_*".
        """
        if table not in (tables := [*TABLES, *SAMPLE_TABLES, *FIT_TABLES, "evaluations"]):
            raise InputError(unknown("table", table, tables))
        if table != "evaluations" and table not in self._files:
            return pd.DataFrame()
        names = None if columns is None else list(columns)
        chosen = pc.scalar(True)
        if cells is not None:
            if table in (*SAMPLE_TABLES, *FIT_TABLES):
                raise InputError(f"the table {table} has no cells")
            chosen &= pc.field("cell").isin(pa.array(list(cells), pa.string()))
        if repeats is not None and table not in ("summary", *SAMPLE_TABLES[1:], *FIT_TABLES):
            chosen &= pc.field("repeat") < repeats
        journaled = self._journaled(chosen, names) if table == "evaluations" else None
        known = (
            pq.read_schema(self._files[table]) if journaled is None else journaled.schema
        ).names
        names = names and [one for name in names for one in _matching(name, known)]
        for name in set(names or ()) - set(known):
            raise InputError(unknown("column", name, known))
        if journaled is not None:
            return pd.DataFrame(journaled.select(names or known).to_pandas())
        found = pq.read_table(self._files[table], columns=names, filters=chosen)
        found = plain_texts(found) if table == "samples" else found
        frame: pd.DataFrame = found.to_pandas(self_destruct=True)
        return frame

    def _journaled(self, chosen: Any, names: list[str] | None) -> Any:
        keys = pq.read_table(self._files["summary"], columns=varying_keys(self.info))
        unwanted = {"parts", "gradient"} - {*names} if names else set()
        stored = [name for name in ("repeat", *COLUMNS.names) if name not in unwanted]
        rows = self._journal_rows(stored, chosen)
        place = pc.index_in(rows["cell"], keys["cell"].combine_chunks().cast(pa.string()))
        rows = rows.append_column("place", place).filter(pc.is_valid(place))
        rows = rows.sort_by([(name, "ascending") for name in ("place", "repeat", "evaluation")])
        labels, by_label = self.summary["instance"].tolist(), self.info.models_by_instance()
        models = [by_label.get(labels[place]) for place in rows["place"].to_pylist()]
        named = NamedColumns(self.info.models, rows["outputs"].drop_null().to_pylist())
        apart = np.array([bool(model and model.has_constraints) for model in models], dtype=bool)
        columns = {name: rows[name] for name in stored}
        columns["maxcv"] = pa.array(
            misses_of(rows, models), mask=apart | rows["fun"].is_null().to_numpy()
        )
        columns |= zip((field.name for field in named.fields), named.of(models, rows), strict=True)
        del columns["outputs"]
        table = keys.take(rows["place"])  # An argument may have the name of one of these columns.
        table = table.rename_columns(
            [ARGUMENT * is_among(n, {*columns, *unwanted}) + n for n in table.column_names]
        )
        for name, column in columns.items():
            table = table.append_column(name, column)
        return table

    def _journal_rows(self, columns: list[str], chosen: Any) -> Any:
        """A run that several sources hold comes from the first."""
        if not self.joined:
            return _present(self.folder, [one.manifest for one in self._sources], columns, chosen)
        tables: list[Any] = []
        for one in self._sources:
            rows = one.moved(_present(one.store.folder, [one.manifest], columns, pc.scalar(True)))
            rows = rows.filter(chosen)
            for earlier in tables:
                rows = rows.filter(pc.invert(pc.is_in(_runs_of(rows), _runs_of(earlier))))
            tables.append(rows)
        return pa.concat_tables(tables)

    def __repr__(self) -> str:
        done = int(self.summary["runs"].sum())
        sizes = [f"{done:,} of {self.info.planned:,} runs"] * bool(len(self.summary))
        if self.info.samples:
            rows = pq.read_metadata(self._files["samples"]).num_rows
            sizes.append(f"{rows:,} of {sum(one.planned for one in self.info.samples):,} points")
        return f"<Results {self.info.title!r}: {', '.join(sizes)}>"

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
        predictions = {OUTPUT + name for one in self.info.models for name in one.predictions}
        named = [name for name in named if name not in predictions]
        shown, tables = self.summary[chief + named], ".runs, .summary, .traces and .evaluations"
        if self.info.samples and not len(shown):
            chief = [
                "sample",
                "instance",
                "output",
                "points",
                "failed",
                "mean",
                "std",
                "min",
                "max",
            ]
            shown, tables = self.sample_summary[chief], ".samples, .sample_summary and .yields"
        frames = [shown]
        if len(self.parameters):
            frames.insert(0, self.parameters.drop(columns="problem"))
            tables = f".parameters, .fits, {tables}"
        table = "".join(
            one.to_html(index=False, max_rows=30, float_format="{:.7g}".format) for one in frames
        )
        where = f"In {self.location}. See {tables}."
        return f"<p><b>{html.escape(repr(self)[1:-1])}</b><br>{html.escape(where)}</p>{table}"


def sample_rows(results: Results, sample: SampleInfo, columns: list[str]) -> pd.DataFrame:
    """Those of these columns that the table has, for one sample of one instance."""
    known = pq.read_schema(file := results._files["samples"]).names
    names = [one for column in columns for one in _matching(column, known) if one in known]
    chosen = (pc.field("sample") == sample.name) & (pc.field("instance") == sample.instance)
    found = pq.read_table(file, columns=names, filters=chosen, use_threads=False, pre_buffer=False)
    frame = pd.DataFrame(found.to_pandas(self_destruct=True, split_blocks=True))
    release_memory(8 * frame.size)
    return frame


def _matching(name: str, known: list[str]) -> list[str]:
    if name in known or not str(name).endswith("*"):
        return [name]
    return [one for one in known if one.startswith(name[:-1])]


def misses_of(rows: Any, models: list[Model | None]) -> Floats:
    """The most by which each evaluation misses a constraint that it gave, or a requirement."""
    misses = model_misses(rows)
    if any(model and model.goal.requirements for model in models):
        each = zip(models, rows["fun"].to_pylist(), rows["outputs"].to_pylist(), strict=True)
        for row, (model, fun, text) in enumerate(each):
            if model and fun is not None:
                outputs = {model.goal.output: fun} | json.loads(text or "{}")
                misses[row] = max(misses[row], model.goal.miss(outputs))
    return misses


def _present(folder: Folder, manifests: list[Manifest], columns: list[str], chosen: Any) -> Any:
    parts = Parts(folder, in_study=True)
    versions = {cell.key: cell.version for one in manifests for cell in one.cells}
    repeats = max((one.info.repeats for one in manifests), default=0)
    rows = present_rows(parts, versions, repeats, columns, chosen)
    for path in parts.damaged:
        warnings.warn(f"{path} is damaged, and its evaluations are left out.", stacklevel=5)
    return rows


def _runs_of(rows: Any) -> Any:
    cells, repeats = (rows[name].cast(pa.string()) for name in ("cell", "repeat"))
    return pc.binary_join_element_wise(cells, repeats, " ").combine_chunks()


def load(folder: Location | Iterable[Location], *more: Location, at: When = None) -> Results:
    """Open a results folder or URI. It may be unfinished, running or moved, and is not changed.

    Several folders are joined into one study. `at` gives a study as it was at a date, before a
    later edit. Several dates, among them "now", or "all" join those versions.
    """
    several = isinstance(folder, Iterable) and not isinstance(folder, str)
    given: list[Any] = [*(folder if several else [folder]), *more]  # type: ignore[misc]
    for one in given or [given]:
        if not isinstance(one, str | os.PathLike):
            raise InputError(f"load takes a folder or a list of folders, not {one!r}")
    folders = list({one.location: one for one in map(Folder, given)}.values())
    if len(folders) == 1 and at is None:
        return results_in(folders[0])
    stores = [Store(one) for one in folders]
    sources = named_apart([sources_at(store, stored_manifest(store), at) for store in stores])
    return _in_scratch(JoinedStore(sources), joined_manifest(sources), folders[0], sources)


def results_in(folder: Folder) -> Results:
    store = Store(folder)
    manifest, stamped = store.manifest(), _stamp_of(store.folder)
    parts = store.all_parts()
    if stamped and (not manifest or not parts or stamped == stamp(manifest, parts)):
        return Results(store.folder, store.folder)
    return _in_scratch(store, stored_manifest(store), folder)


def _in_scratch(
    store: Readable, manifest: Manifest, folder: Folder, sources: Sequence[Source] = ()
) -> Results:
    scratch = tempfile.mkdtemp(prefix="rpvm-tables-")
    try:
        _build(store, manifest, Folder(scratch))
        results = Results(folder, Folder(scratch), sources)
    except BaseException:
        shutil.rmtree(scratch)
        raise
    weakref.finalize(results, shutil.rmtree, scratch, ignore_errors=True)
    return results


def report_folder(results: Results, out: Location | None) -> Folder:
    """Where a report may go without taking the place of another study's, or of a user's files."""
    folder = results.folder if out is None else Folder(out)
    if folder.location == results.location and not results.joined:
        return folder
    if out is None:
        raise InputError("a report of joined or earlier results needs a folder: name it with --out")
    if Store(folder).manifest():
        raise InputError(f"{folder.location} holds a study with its own report. Choose another.")
    refuse_foreign_report(folder)
    return folder


def stored_manifest(store: Store) -> Manifest:
    if manifest := store.manifest():
        return manifest
    if store.all_parts():
        raise InputError(
            f"study.json in {store.folder.location} is missing or damaged. "
            "Run the study again to restore it: the stored runs are kept."
        )
    raise InputError(f"{store.folder.location} holds no results of rpvm")


def bring_up_to_date(store: Store) -> None:
    """Write the tables if the store has changed. Only the holder of the lock may."""
    manifest, parts = store.manifest(), store.all_parts()
    if manifest and parts and _stamp_of(store.folder) != stamp(manifest, parts):
        replace_report(store.folder, {})  # It would describe other tables.
        _build(store, manifest, store.folder)


def _build(store: Readable, manifest: Manifest, target: Folder) -> None:
    sampled, fitted, damaged = store.samples.names(), store.fits.names(), []
    target.remove("summary.parquet")
    if manifest.info.samples:
        points = SampledPoints(store.samples, manifest)
        write_sample_tables(points, manifest, target)
        damaged = [f"_samples/{name}" for name in points.damaged]
        del points
    for name in () if manifest.info.samples or not sampled else SAMPLE_TABLES:
        target.remove(f"{name}.parquet")
    if manifest.info.has_fits:
        write_fit_tables(store.fits, manifest, target)
    for name in () if manifest.info.has_fits or not fitted else FIT_TABLES:
        target.remove(f"{name}.parquet")
    while True:
        index = Index(store, manifest, with_starts=bool(manifest.info.models))
        try:
            write_tables(store, index, target, sampled + fitted)
            break
        except FileNotFoundError:
            if set(index.parts) <= set(store.parts()):  # Else a running driver merged some.
                raise
    for part in index.damaged + damaged:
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
        info = json.loads(schema.metadata[b"rpvm_info"])
        further = [*SAMPLE_TABLES] * bool(info.get("samples"))
        further += [*FIT_TABLES] * any(one.get("is_fit") for one in info.get("models", ()))
        for name in further if folder.local else ():
            with folder.open(f"{name}.parquet") as file:
                pq.read_schema(file)
        return str(schema.metadata[b"rpvm_stamp"].decode())
    except (OSError, pa.ArrowException, KeyError, TypeError):
        return None
