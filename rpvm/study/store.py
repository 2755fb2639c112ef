"""The store: every finished run, in Parquet parts that are only ever added or merged."""

import hashlib
import json
import re
import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import ValidationError

from rpvm.arrays import Ints
from rpvm.errors import InputError
from rpvm.solver.stops import Stop
from rpvm.study.folder import Folder
from rpvm.study.info import Launch
from rpvm.study.manifest import FORMAT, Manifest
from rpvm.study.work import OK, STATUSES, Rows

MANIFEST = "study.json"
_PARTS, _LAUNCHES, _DAMAGED = "store", "store/_launches", "damaged"
_OUR_NAMES = (
    *(MANIFEST, "runs.parquet", "summary.parquet", "traces.parquet"),
    *("report.html", "figures", "tables"),
)
_PART_NAME = re.compile(r"part-\d+-([0-9a-f]{16})\.parquet")
_SMALL_BYTES, _MERGE_AT = 2**19, 16
_STOPS = [stop.name.lower() for stop in Stop]


class Store:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._small: dict[str, Any] = {}

    def manifest(self) -> Manifest | None:
        if not self.folder.exists(MANIFEST):
            return None
        try:
            keys = json.loads(self.folder.read(MANIFEST))
            self._check_format(keys["rpvm_format"])
            return Manifest.model_validate(keys)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, ValidationError):
            return None

    def refuse_foreign(self) -> None:
        """A folder that was never ours must not lose files that have the names of ours."""
        folder = self.folder
        if self.manifest() or self.parts() or folder.exists(".lock"):
            return
        for name in filter(folder.exists, _OUR_NAMES):
            raise InputError(
                f"{folder.location} holds no results of rpvm, and its {name} would be overwritten. "
                "Choose another folder with --out."
            )

    def write_manifest(self, manifest: Manifest) -> None:
        self.folder.write(MANIFEST, manifest.model_dump_json().encode())

    def _check_format(self, version: int) -> None:
        if version > FORMAT:
            raise InputError(
                f"{self.folder.location} holds results in format {version}, and this rpvm reads "
                f"up to {FORMAT}. Upgrade rpvm to open them."
            )

    def launches(self) -> list[Launch]:
        found = []
        for name in self.folder.names(_LAUNCHES):
            try:
                found.append(Launch.model_validate_json(self.folder.read(f"{_LAUNCHES}/{name}")))
            except ValidationError:
                continue
        return found

    def write_launch(self, launch: Launch) -> None:
        name = re.sub(r"\D", "", launch.started)
        self.folder.write(f"{_LAUNCHES}/{name}.json", launch.model_dump_json(indent=1).encode())

    def parts(self) -> list[str]:
        """Oldest first."""
        return [name for name in self.folder.names(_PARTS) if _PART_NAME.fullmatch(name)]

    def read(self, part: str, columns: list[str] | None = None) -> Any:
        """A part's rows, or None if it is damaged. Its name holds the hash of its bytes."""
        data = self.folder.read(f"{_PARTS}/{part}")
        try:
            file = pq.ParquetFile(pa.BufferReader(data))
            version = int(file.schema_arrow.metadata[b"rpvm_format"])
        except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
            return None
        if _hash(data) not in part and version <= FORMAT:
            return None
        self._check_format(version)
        return file.read(columns, use_threads=False)

    def set_aside(self, part: str) -> str:
        self.folder.move(f"{_PARTS}/{part}", f"{_DAMAGED}/{part}")
        return f"{_DAMAGED}/{part}"

    def clear_unfinished(self) -> None:
        for folder in ("", _PARTS, _LAUNCHES):
            self.folder.clear_unfinished(folder)

    def append(self, rows: list[Rows], manifest: Manifest) -> None:
        """Add a part. Small ones are merged now and then, so a long study leaves few files."""
        table, merged = _table(rows, manifest), []
        if len(self._small) >= _MERGE_AT - 1:
            table, merged = pa.concat_tables([*self._small.values(), table]), list(self._small)
        buffer = pa.BufferOutputStream()
        pq.write_table(table, buffer, compression="zstd", use_dictionary=_REPETITIVE)
        data = buffer.getvalue()
        name = f"part-{time.time_ns() // 1000}-{_hash(data)}.parquet"
        self.folder.write(f"{_PARTS}/{name}", data)
        # A crash here leaves rows twice, which readers take once.
        for old in merged:
            self.folder.remove(f"{_PARTS}/{old}")
            del self._small[old]
        if data.size < _SMALL_BYTES:
            self._small[name] = table


_REPETITIVE = [
    "cell",
    "version",
    "problem",
    "method",
    "settings",
    "status",
    "stop",
    "host",
    "error",
]


def _hash(data: Any) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _table(rows: list[Rows], manifest: Manifest) -> Any:
    counts = np.array([len(piece.repeats) for piece in rows])
    owner = np.repeat(np.arange(len(rows)), counts)

    def joined(field: str) -> Any:
        return np.concatenate([getattr(piece, field).ravel() for piece in rows])

    def each(values: Iterable[Any], kind: Any = pa.string()) -> Any:  # noqa: B008
        return pa.array(list(values), kind).take(owner)

    cells = [manifest.cells[piece.cell] for piece in rows]
    status = joined("status")
    ok, widths = status == OK, np.array([piece.x.shape[1] for piece in rows])[owner]
    trace_lengths = joined("trace_lengths")
    columns = {
        "cell": each(cell.key for cell in cells),
        "version": each(cell.version for cell in cells),
        "problem": each(manifest.instances[cell.instance].problem for cell in cells),
        "method": each(manifest.settings[cell.setting].method for cell in cells),
        "settings": _settings(rows, manifest, owner),
        "repeat": joined("repeats"),
        "seed": joined("seeds"),
        "status": pa.array(STATUSES).take(status),
        "fun": pa.array(joined("fun"), mask=~ok),
        "x": _lists(joined("x")[np.repeat(ok, widths)], widths * ok, missing=~ok),
        "nfev": joined("nfev"),
        "nit": joined("nit"),
        "stop": pa.array(_STOPS).take(joined("stop")),
        "seconds": each((piece.seconds for piece in rows), pa.float64()),
        "host": each(piece.host for piece in rows),
        "error": pa.array(list(_errors(rows)), pa.string()),
        "trace_nfev": _lists(joined("trace_nfev"), trace_lengths),
        "trace_fun": _lists(joined("trace_fun"), trace_lengths),
    }
    return pa.table(columns, metadata={"rpvm_format": str(FORMAT)})


def _settings(rows: list[Rows], manifest: Manifest, owner: Ints) -> Any:
    """Arguments and options as JSON, so that a row explains itself after the study has changed."""
    texts = {}
    for index in {piece.cell for piece in rows}:
        cell = manifest.cells[index]
        values = (
            manifest.instances[cell.instance].arguments | manifest.settings[cell.setting].options
        )
        texts[index] = json.dumps(values | {"max_evals": cell.max_evals, "f_target": cell.f_target})
    codes = {index: code for code, index in enumerate(texts)}
    indices = np.array([codes[piece.cell] for piece in rows], dtype=np.int32)[owner]
    return pa.DictionaryArray.from_arrays(indices, pa.array(list(texts.values()), pa.string()))


def _errors(rows: list[Rows]) -> Iterator[str | None]:
    for piece in rows:
        texts = {run: text.encode(errors="replace").decode() for run, text in piece.errors.items()}
        yield from map(texts.get, range(len(piece.repeats)))


def _lists(values: Any, lengths: Ints, missing: Any = None) -> Any:
    offsets = pa.array(np.concatenate([[0], np.cumsum(lengths)]), pa.int32())
    mask = None if missing is None else pa.array(missing)
    return pa.ListArray.from_arrays(offsets, pa.array(values), mask=mask)
