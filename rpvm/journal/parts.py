"""Journals: folders of Parquet with a row for each evaluation."""

import json
import re
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.files.folder import Folder
from rpvm.files.formats import FORMAT, check_format
from rpvm.journal.replay import Entry
from rpvm.model.failure import Failure
from rpvm.model.returned import Extras
from rpvm.text import storable

SAVE_SECONDS = 0.5
"""Work is saved so often."""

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
    }
)
STUDY_LABELS = pa.schema(
    {
        "cell": pa.string(),
        "version": pa.string(),
        "family": pa.string(),
        "repeat": pa.int64(),
        "reused": pa.bool_(),
    }
)
STUDY_PLACE = "journal"
_PART_NAME = re.compile(r"part-\d+-[0-9a-f]{8}\.parquet")
_PART_BYTES, _MOST_CHARACTERS = 2**20, 8000
_ABOUT = "_run.json"


class Parts:
    """The newest part is replaced by a longer one until it is full: no row ever stands twice."""

    def __init__(self, folder: Folder, in_study: bool) -> None:
        self._folder, self._place = folder, STUDY_PLACE if in_study else ""
        self.schema = pa.schema([*(STUDY_LABELS if in_study else ()), *COLUMNS])
        self.unsaved: list[tuple[Any, ...]] = []
        self._part, self._name = self.schema.empty_table(), ""
        self.damaged: list[str] = []

    def exists(self) -> bool:
        return self._folder.exists(self._place)

    def add(self, entry: Entry, *labels: Any) -> None:
        failure = entry.failure
        gradient = None if entry.gradient is None else entry.gradient.ravel()
        outcome = (
            (
                None,
                None,
                None,
                failure.kind,
                _text(failure.text),
                failure.exit_code,
                _text(failure.stderr),
            )
            if failure
            else (entry.fun, entry.parts, gradient, "ok", None, None, None)
        )
        call = entry.call_size, entry.call_seed
        timing = entry.seconds, round(1e6 * entry.finished), entry.host
        further: tuple[Any, ...] = None, None, None, entry.folder
        if extras := entry.extras:
            further = extras.ineq[0], extras.eq[0], json.dumps(extras.outputs[0]), entry.folder
        self.unsaved.append(
            (*labels, entry.evaluation, entry.x, *outcome, *call, *timing, *further)
        )

    def save(self) -> None:
        if not self.unsaved:
            return
        columns = dict(zip(self.schema.names, zip(*self.unsaved, strict=True), strict=True))
        part = pa.concat_tables([self._part, pa.table(columns, self.schema)]).combine_chunks()
        self._name = self._name or f"part-{time.time_ns() // 1000}-{uuid.uuid4().hex[:8]}.parquet"
        buffer, marked = pa.BufferOutputStream(), {"rpvm_format": str(FORMAT)}
        pq.write_table(
            part.replace_schema_metadata(marked),
            buffer,
            compression="zstd",
            write_page_checksum=True,
        )
        self._folder.write(self._path(self._name), buffer.getvalue())
        self._part, self.unsaved = part, []
        if part.nbytes > _PART_BYTES:
            self._part, self._name = self.schema.empty_table(), ""

    def read(self, chosen: Any = None) -> Any:
        """The saved rows in the order of their arrival, or those that an expression chooses."""
        tables, self.damaged = [self.schema.empty_table()], []
        for name in filter(_PART_NAME.fullmatch, self._folder.names(self._place)):
            if (table := self._read_part(name)) is None:
                self.damaged.append(name)
            else:
                tables.append(table if chosen is None else table.filter(chosen))
        return pa.concat_tables(tables, promote_options="permissive")

    def read_present(self, cells: list[str], versions: list[str], repeats: int, chosen: Any) -> Any:
        """In a study: the rows that its cells have, as their code is now."""
        present = pa.array([c + v for c, v in zip(cells, versions, strict=True)], pa.string())
        name = pc.binary_join_element_wise(pc.field("cell"), pc.field("version"), "")
        return self.read(chosen=chosen & name.isin(present) & (pc.field("repeat") < repeats))

    def _read_part(self, name: str) -> Any:
        for _ in range(3):  # On an object store, a part that is being replaced can read as damaged.
            try:
                data = self._folder.read(self._path(name))
            except OSError as error:
                failure: OSError | None = error
                continue
            try:
                file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
                version, table = int(file.schema_arrow.metadata[b"rpvm_format"]), file.read()
            except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
                failure = None
                continue
            check_format(version, self._folder.location)
            return table.replace_schema_metadata()
        if failure:
            raise failure
        return None

    def tidy(self, say: Callable[[str], None]) -> None:
        """After `read`, by the only writer: hide damaged parts, and remove unfinished ones."""
        self._folder.clear_unfinished(self._place)
        for name in self.damaged:
            self._folder.move(self._path(name), self._path(f"_damaged-{name}"))
            say(f"{self._path(name)} is damaged and set aside. Its evaluations are made again.")

    def _path(self, name: str) -> str:
        return f"{self._place}/{name}".lstrip("/")


def _text(text: str) -> str:
    return storable(text[-_MOST_CHARACTERS:])


def model_misses(rows: Any) -> Floats:
    """The most by which each evaluation misses the constraints that its model gave."""
    misses = np.zeros(len(rows))
    for name, miss in (("ineq", np.negative), ("eq", np.abs)):
        values = pc.list_flatten(rows[name]).to_numpy()
        owners = pc.list_parent_indices(rows[name]).to_numpy()
        np.maximum.at(misses, owners, np.fmin(miss(values), np.inf))
    return misses + 0.0


def entries_of(table: Any) -> Iterator[Entry]:
    names = [name for name in COLUMNS.names if name != "finished"]
    times = table["finished"].cast(pa.int64()).to_numpy() / 1e6
    for row, finished in zip(table.select(names).to_pylist(), times.tolist(), strict=True):
        failure = None
        if row["status"] != "ok":
            failure = Failure(row["status"], row["error"], row["exit_code"], row["stderr"])
        gradient = None if row["gradient"] is None else np.array(row["gradient"])
        parts = None if row["parts"] is None else np.array(row["parts"])
        if gradient is not None and parts is not None:
            gradient = gradient.reshape(len(parts), -1)
        extras = None
        if row["outputs"] is not None:
            extras = Extras(
                np.array([row["ineq"]]), np.array([row["eq"]]), [json.loads(row["outputs"])]
            )
        yield Entry(
            extras=extras,
            parts=parts,
            x=np.array(row["x"]),
            fun=np.nan if failure else row["fun"],
            gradient=gradient,
            failure=failure,
            finished=finished,
            **{
                name: row[name]
                for name in ("evaluation", "call_size", "call_seed", "seconds", "host", "folder")
            },
        )


def described_run(folder: Folder) -> dict[str, Any] | None:
    """The setting and seed of the run whose journal this is. None if the folder is free."""
    if not folder.exists(_ABOUT):
        if not folder.is_empty():
            raise InputError(
                f"{folder.location} is no journal, and is not empty. Give journal a new folder."
            )
        return None
    try:
        about = dict(json.loads(folder.read(_ABOUT)))
        version = int(about.pop("rpvm_format"))
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{_ABOUT} in the journal {folder.location} is damaged") from None
    check_format(version, folder.location)
    return about


def describe_run(folder: Folder, about: dict[str, Any]) -> None:
    folder.write(_ABOUT, json.dumps({"rpvm_format": FORMAT} | about).encode())
