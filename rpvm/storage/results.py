"""A study's results, from its folder alone."""

import html
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rpvm.errors import InputError, unknown
from rpvm.files.folder import Folder
from rpvm.journal.parts import Parts
from rpvm.storage.building import build_tables, stamp_of
from rpvm.storage.evaluations import evaluations_table, journal_rows
from rpvm.storage.fit_records import FIT_TABLES
from rpvm.storage.joining import JoinedStore, joined_manifest
from rpvm.storage.manifest import Manifest
from rpvm.storage.report_files import refuse_foreign_report
from rpvm.storage.sample_tables import (
    SAMPLE_TABLES,
    plain_texts,
    release_memory,
)
from rpvm.storage.sources import Source, When, named_apart, sources_at
from rpvm.storage.store import Readable, Store
from rpvm.storage.tables import TABLES, stamp
from rpvm.study.info import OUTPUT, PARAM, StudyInfo
from rpvm.study.sample_info import SampleInfo

Location = str | os.PathLike[str]


class Results:
    """The results of a study, as pandas DataFrames. Each table is read when it is first used.

    `Study.run` and `load` return this object. `location` is the results folder, or the first
    folder if several were joined. `info` describes the study: it has the `title`, `repeats`,
    `seed` and `tolerance`, the number of `planned` runs, and the names of the columns that hold
    `arguments` and `options`. `info.launches` lists each time that the study was run, with its
    times, host, library versions, git commit and study file.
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
        """One row for each run, with its best point and value, its evaluations and its status."""
        return self.read("runs")

    @cached_property
    def summary(self) -> pd.DataFrame:
        """One row of statistics for each cell, which is one problem with one solver setting."""
        return self.read("summary")

    @cached_property
    def traces(self) -> pd.DataFrame:
        """The history of each run: its best value so far, against the number of evaluations."""
        return self.read("traces")

    @cached_property
    def evaluations(self) -> pd.DataFrame:
        """One row for each evaluation that a run has in the journal, even an unfinished run.

        By default, only the evaluations of slow models are kept in the journal.
        """
        return self.read("evaluations")

    @cached_property
    def samples(self) -> pd.DataFrame:
        """One row for each point of each sample. A repeated point has one row for each repeat."""
        return self.read("samples")

    @cached_property
    def sample_summary(self) -> pd.DataFrame:
        """One row for each output of each sample, with its mean, spread and quantiles."""
        return self.read("sample_summary")

    @cached_property
    def yields(self) -> pd.DataFrame:
        """The share of each sample's points that meet each requirement, and that meet them all."""
        return self.read("yields")

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """One row for each fitted variable: its value, standard error, 95% interval and verdict."""
        return self.read("parameters")

    @cached_property
    def fits(self) -> pd.DataFrame:
        """One row for each fit, with its covariance, χ², degrees of freedom, AIC, BIC and notes."""
        return self.read("fits")

    def read(
        self,
        table: str,
        columns: Iterable[str] | None = None,
        cells: Iterable[str] | None = None,
        repeats: int | None = None,
    ) -> pd.DataFrame:
        """Read part of a table that is too large to read whole.

        `table` is the name of one of the tables above, such as "runs". `columns` lists the columns
        to read. A name that ends in `*`, such as "output_*", stands for all the columns that begin
        that way. `cells` lists values of the column `cell`, and keeps only their rows. `repeats`
        keeps only the first so many repeats.
        """
        if table not in (tables := [*TABLES, *SAMPLE_TABLES, *FIT_TABLES, "evaluations"]):
            raise InputError(unknown("table", table, tables))
        if table != "evaluations" and table not in self._files:
            return pd.DataFrame()
        names = None if columns is None else _as_list(columns)
        chosen = pc.scalar(True)
        if cells is not None:
            if table in (*SAMPLE_TABLES, *FIT_TABLES):
                raise InputError(f"the table {table} has no cells")
            chosen &= pc.field("cell").isin(pa.array(_as_list(cells), pa.string()))
        if repeats is not None and table not in ("summary", *SAMPLE_TABLES[1:], *FIT_TABLES):
            chosen &= pc.field("repeat") < repeats
        journaled = self._evaluations(chosen, names) if table == "evaluations" else None
        known = (
            pq.read_schema(self._files[table]) if journaled is None else journaled.schema
        ).names
        names = names and [one for name in names for one in _matching(name, known)]
        for name in set(names or ()) - set(known):
            raise InputError(unknown("column", name, known))
        if journaled is not None:
            return pd.DataFrame(journaled.select(known if names is None else names).to_pandas())
        found = pq.read_table(self._files[table], columns=names, filters=chosen)
        found = plain_texts(found) if table == "samples" else found
        frame: pd.DataFrame = found.to_pandas(self_destruct=True)
        return frame

    def _evaluations(self, chosen: Any, names: list[str] | None) -> Any:
        rows = partial(journal_rows, self.folder, self._sources, self.joined, chosen)
        return evaluations_table(rows, self._files["summary"], self.info, names)

    def __repr__(self) -> str:
        done = int(self.summary["runs"].sum())
        sizes = [f"{done:,} of {self.info.planned:,} runs"] * bool(len(self.summary))
        if self.info.samples:
            rows = pq.read_metadata(self._files["samples"]).num_rows
            sizes.append(f"{rows:,} of {sum(one.planned for one in self.info.samples):,} points")
        return f"<Results {self.info.title!r}: {', '.join(sizes)}>"

    def _repr_html_(self) -> str:
        """For a notebook: the chief columns of the summary."""
        chief = ["instance", "solver", "runs", "failed", "successes"]
        chief += ["fun_best", "fun_mean", "nfev_mean"]
        named = [name for name in self.summary if str(name).startswith((PARAM, OUTPUT))]
        predictions = {OUTPUT + name for one in self.info.models for name in one.predictions}
        named = [name for name in named if name not in predictions]
        shown, tables = self.summary[chief + named], ".runs, .summary, .traces and .evaluations"
        if self.info.samples and not len(shown):
            chief = ["sample", "instance", "output", "points", "failed"]
            chief += ["mean", "std", "min", "max"]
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
    """The rows of one sample of one instance. Columns that the table lacks are left out."""
    known = pq.read_schema(file := results._files["samples"]).names
    names = [one for column in columns for one in _matching(column, known) if one in known]
    chosen = (pc.field("sample") == sample.name) & (pc.field("instance") == sample.instance)
    found = pq.read_table(file, columns=names, filters=chosen, use_threads=False, pre_buffer=False)
    frame = pd.DataFrame(found.to_pandas(self_destruct=True, split_blocks=True))
    release_memory(8 * frame.size)
    return frame


def _as_list(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _matching(name: str, known: list[str]) -> list[str]:
    if name in known or not str(name).endswith("*"):
        return [name]
    return [one for one in known if one.startswith(name[:-1])]


def load(folder: Location | Iterable[Location], *more: Location, at: When = None) -> Results:
    """Open the results of a study, from a folder or from a URI such as "s3://bucket/study".

    The study may be unfinished or still running, and its folder may have been moved. Loading
    never changes the folder. If you give several folders, their results are joined into one study.

    A folder keeps its earlier results when the study is edited and run again. `at` selects among
    those versions. A date, such as "2026-03-14 15:09", gives the study as it was then. A list of
    dates, which may include "now", joins the versions of those dates, and "all" joins them all.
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
    sources = named_apart([sources_at(store, store.required_manifest(), at) for store in stores])
    return _in_scratch(JoinedStore(sources), joined_manifest(sources), folders[0], sources)


def results_in(folder: Folder) -> Results:
    store = Store(folder)
    manifest, stamped = store.manifest(), stamp_of(store.folder)
    parts = store.all_parts()
    if stamped and (not manifest or not parts or stamped == stamp(manifest, parts)):
        return Results(store.folder, store.folder)
    return _in_scratch(store, store.required_manifest(), folder)


def _in_scratch(
    store: Readable, manifest: Manifest, folder: Folder, sources: Sequence[Source] = ()
) -> Results:
    scratch = tempfile.mkdtemp(prefix="rpvm-tables-")
    try:
        build_tables(store, manifest, Folder(scratch))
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
