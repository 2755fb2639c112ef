"""A folder of Parquet parts that are only ever added or merged. A name holds its part's hash."""

import hashlib
import re
import time
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from rpvm.files.folder import Folder
from rpvm.files.formats import FORMAT, check_format

_NAME = re.compile(r"part-\d+-([0-9a-f]{16})\.parquet")
_SMALL_BYTES, _MERGE_AT = 2**19, 16


class PartFiles:
    def __init__(
        self,
        folder: Folder,
        place: str,
        repetitive: list[str],
        join: Callable[[list[Any]], Any] = pa.concat_tables,
    ) -> None:
        self._folder, self.place, self._repetitive, self._join = folder, place, repetitive, join
        self._small: dict[str, Any] = {}

    def names(self) -> list[str]:
        """Oldest first."""
        return [name for name in self._folder.names(self.place) if _NAME.fullmatch(name)]

    def open(self, name: str) -> tuple[Any, int] | None:
        """The file and its format, or None if it is damaged."""
        data = self._folder.read(f"{self.place}/{name}")
        try:
            file = pq.ParquetFile(pa.BufferReader(data))
            version = int(file.schema_arrow.metadata[b"rpvm_format"])
        except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
            return None
        if _hash(data) not in name and version <= FORMAT:
            return None
        check_format(version, self._folder.location)
        return file, version

    def set_aside(self, name: str) -> str:
        """Under a name that no search for Parquet files finds."""
        self._folder.move(f"{self.place}/{name}", moved := f"damaged/{name}.damaged")
        return moved

    def add(self, table: Any) -> None:
        """Small parts are merged now and then, so a long study leaves few files."""
        merged = list(self._small) if len(self._small) >= _MERGE_AT - 1 else []
        table = self._join([*self._small.values(), table]) if merged else table
        table = table.replace_schema_metadata({"rpvm_format": str(FORMAT)})
        buffer = pa.BufferOutputStream()
        pq.write_table(table, buffer, compression="zstd", use_dictionary=self._repetitive)
        data = buffer.getvalue()
        name = f"part-{time.time_ns() // 1000}-{_hash(data)}.parquet"
        self._folder.write(f"{self.place}/{name}", data)
        # A crash here leaves rows twice, which readers take once.
        for old in merged:
            self._folder.remove(f"{self.place}/{old}")
            del self._small[old]
        if data.size < _SMALL_BYTES:
            self._small[name] = table


def _hash(data: Any) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
