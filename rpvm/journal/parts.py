"""A journal's files: Parquet parts, which are added and merged, and never written twice."""

import re
import time
import uuid
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rpvm.arrays import Ints
from rpvm.files.folder import Folder
from rpvm.files.formats import FORMAT, check_format
from rpvm.journal.entry import Entry
from rpvm.journal.rows import COLUMNS, STUDY_LABELS, entry_at, row_of

SAVE_SECONDS = 0.5
"""The time between two saves."""

_PART_NAME = re.compile(r"part-(\d+)-[0-9a-f]{8}\.parquet")
_PART_BYTES, _MERGE_AT, _HELD_BYTES = 2**21, 16, 2**26


class _Part(NamedTuple):
    name: str
    first: int
    last: int
    """The times at which its first and last rows were saved. A part in between is merged in."""
    rows: int
    size: int


class Parts:
    """Rows are numbered in the order of their arrival. Only the parts in use stay in memory."""

    def __init__(self, folder: Folder, in_study: bool) -> None:
        self._folder, self._place = folder, "journal" if in_study else ""
        self._aside = "damaged/journal-" if in_study else "_damaged/"
        self._schema = pa.schema([*(STUDY_LABELS if in_study else ()), *COLUMNS])
        self._parts: list[_Part] = []
        self._ends = [0]
        self._held: dict[str, tuple[int, dict[str, Any]]] = {}
        self._seen: set[str] = set()
        self._merged: list[str] = []
        self.damaged: list[str] = []
        self.unsaved: list[tuple[tuple[Any, ...], Entry]] = []
        self._unsaved_bytes = 0

    def __len__(self) -> int:
        return self._ends[-1] + len(self.unsaved)

    def exists(self) -> bool:
        return self._folder.exists(self._place)

    def has_changed(self) -> bool:
        """Whether another writer has been here since `read`."""
        return {*self.names()} != self._seen

    def read(self, columns: list[str]) -> Any:
        """These columns of all the saved rows, as far as the journal has them."""
        columns = [name for name in columns if name in self._schema.names]
        found: dict[str, tuple[_Part, Any] | None] = {}
        while found.keys() != (names := {*self.names()}):  # A running writer may merge some away.
            found = {name: found[name] for name in names & found.keys()}
            for name in names - found.keys():
                with suppress(FileNotFoundError):
                    loaded = self._load(name)
                    found[name] = loaded and (loaded[0], loaded[1].select(columns))
            if found.keys() == names:
                break
        self._seen, self._merged, self._parts, self._ends = names, [], [], [0]
        self.damaged = sorted(self._path(name) for name in names if not found[name])
        tables = [self._schema.empty_table().select(columns)]
        for part, table in sorted(
            filter(None, found.values()), key=lambda p: (p[0].first, -p[0].last)
        ):
            if self._parts and part.last <= self._parts[-1].last:
                self._merged.append(part.name)
            else:
                self._enter(part)
                tables.append(table)
        return pa.concat_tables(tables)

    def take(self, rows: Ints, columns: list[str]) -> Any:
        """After `read`: further columns of some rows, a part at a time."""
        owners = np.searchsorted(self._ends, rows, side="right") - 1
        pieces = [self._schema.empty_table().select(columns)]
        for index in np.unique(owners).tolist():
            table = self._table(self._parts[index]).select(columns)
            pieces.append(table.take(rows[owners == index] - self._ends[index]))
        return pa.concat_tables(pieces).take(owners.argsort(kind="stable").argsort())

    def entry(self, row: int) -> Entry:
        if row >= self._ends[-1]:
            return self.unsaved[row - self._ends[-1]][1]
        index = bisect_right(self._ends, row) - 1
        return entry_at(self._columns(self._parts[index]), row - self._ends[index])

    def add(self, entries: list[Entry], name: tuple[Any, ...]) -> None:
        """Add the entries of one call. Only a study's journal has the `name` of their run."""
        for entry in entries:
            labels = name and (*name, entry.by_seed, entry.refers)
            self.unsaved.append((labels, entry))
        if not entries[0].refers:
            arrays = entries[0].parts, entries[0].gradient
            self._unsaved_bytes += len(entries) * sum(a.nbytes for a in arrays if a is not None)
        if self._unsaved_bytes > _PART_BYTES:
            self.save()

    def save(self, last: bool = False) -> None:
        """Small parts at the end are merged now and then, and at the `last` save."""
        count = size = 0
        while count < len(self._parts) and (size := size + self._parts[~count].size) < _PART_BYTES:
            count += 1
        merging = count + bool(self.unsaved) >= (2 if last else _MERGE_AT)
        olds = self._parts[len(self._parts) - count :] if merging else []
        if not (olds or self.unsaved):
            return
        tables = [pa.table(self._columns(part)) for part in olds]
        if rows := [(*labels, *row_of(entry)) for labels, entry in self.unsaved]:
            tables.append(pa.table([*map(list, zip(*rows, strict=True))], schema=self._schema))
        part = self._write(pa.concat_tables(tables).combine_chunks(), olds)
        del self._parts[len(self._parts) - len(olds) :], self._ends[len(self._parts) + 1 :]
        self._enter(part)
        self.unsaved, self._unsaved_bytes = [], 0
        self._remove([old.name for old in olds])

    def tidy(self, say: Callable[[str], None]) -> None:
        """After `read`, by the only writer: clear away what a kill or damage has left."""
        folder = self._folder
        folder.clear_unfinished(self._place)
        self._remove(self._merged)
        aside = [name for name in folder.names(self._place) if name.startswith("_damaged-part")]
        for path in [*self.damaged, *map(self._path, aside)]:
            name = path.rpartition("/")[2]
            folder.move(path, moved := f"{self._aside}{name.removeprefix('_damaged-')}.damaged")
            self._seen.discard(name)
            say(f"{path} is damaged, and is moved to {moved}. Lost evaluations may be repeated.")
        self.damaged = []

    def names(self) -> list[str]:
        return [name for name in self._folder.names(self._place) if _PART_NAME.fullmatch(name)]

    def _path(self, name: str) -> str:
        return f"{self._place}/{name}".lstrip("/")

    def _enter(self, part: _Part) -> None:
        self._parts.append(part)
        self._ends.append(self._ends[-1] + part.rows)
        self._seen.add(part.name)

    def _remove(self, names: list[str]) -> None:
        for name in names:
            self._folder.remove(self._path(name))
            self._held.pop(name, None)
            self._seen.discard(name)

    def _write(self, table: Any, olds: list[_Part]) -> _Part:
        now = max(time.time_ns() // 1000, self._parts[-1].last + 1 if self._parts else 0)
        first = olds[0].first if olds else now
        name, buffer = f"part-{first}-{uuid.uuid4().hex[:8]}.parquet", pa.BufferOutputStream()
        marked = table.replace_schema_metadata({"rpvm_format": str(FORMAT), "rpvm_last": str(now)})
        pq.write_table(
            marked, buffer, compression="zstd", use_dictionary=False, write_page_checksum=True
        )
        self._folder.write(self._path(name), buffer.getvalue())
        self._hold(name, table)
        return _Part(name, first, now, len(table), table.nbytes)

    def _load(self, name: str) -> tuple[_Part, Any] | None:
        """None if it is damaged."""
        data, first = self._folder.read(self._path(name)), int(name.split("-")[1])
        try:
            file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
            about = file.schema_arrow.metadata
            version, table = int(about[b"rpvm_format"]), file.read(use_threads=False)
        except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
            return None
        check_format(version, self._folder.location)
        had = dict(zip(table.column_names, table.columns, strict=True))
        columns = [had.get(one.name, pa.nulls(len(table), one.type)) for one in self._schema]
        part = _Part(name, first, int(about.get(b"rpvm_last", first)), len(table), table.nbytes)
        return part, pa.table(columns, schema=self._schema)

    def _table(self, part: _Part) -> Any:
        if not (loaded := self._load(part.name)):
            raise OSError(f"{self._folder.location}/{self._path(part.name)} has become damaged")
        return loaded[1]

    def _columns(self, part: _Part) -> dict[str, Any]:
        if held := self._held.pop(part.name, None):
            self._held[part.name] = held  # The most recent comes last.
        else:
            self._hold(part.name, self._table(part))
        return self._held[part.name][1]

    def _hold(self, name: str, table: Any) -> None:
        while sum(size for size, _ in self._held.values()) > _HELD_BYTES:
            del self._held[next(iter(self._held))]
        self._held[name] = table.nbytes, dict(zip(table.column_names, table.columns, strict=True))
