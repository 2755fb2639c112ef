"""The store: every finished run, in Parquet parts that are only ever added or merged."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from operator import attrgetter
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import ValidationError

from rpvm.arrays import Ints
from rpvm.errors import InputError
from rpvm.files.folder import Folder
from rpvm.files.formats import check_format
from rpvm.methods.stops import Stop
from rpvm.run.at_best import AtBest
from rpvm.storage import fit_records, sample_rows
from rpvm.storage.manifest import Manifest
from rpvm.storage.part_files import PartFiles
from rpvm.storage.rows import STATUSES, Rows
from rpvm.study.info import Activity, Launch
from rpvm.text import storable

MANIFEST = "study.json"
_PARTS, _SAMPLES, _LAUNCHES = "store", "store/_samples", "store/_launches"
_ACTIVITY = "store/_activity.json"
_EARLIER, _UNTIL = "store/_studies", "until-%Y%m%d-%H%M%S-%f.json"
_OUR_NAMES = (
    *(MANIFEST, "runs.parquet", "summary.parquet", "traces.parquet"),
    *("samples.parquet", "sample_summary.parquet", "yields.parquet"),
    *("parameters.parquet", "fits.parquet"),
    *("report.html", "figures", "tables", "journal", "folders"),
)
_UNKNOWN_IN_FORMAT_1 = {
    "rounds": pa.int64(),
    "fun_se": pa.float64(),
    "outputs": pa.string(),
    "parts": pa.list_(pa.float64()),
    "folder": pa.string(),
}
_REPETITIVE = [
    *("cell", "version", "problem", "method", "settings"),
    *("status", "stop", "host", "error"),
]
_STOPS = [stop.name.lower() for stop in Stop]


class Readable(Protocol):
    """What the tables are made from."""

    @property
    def samples(self) -> sample_rows.SampleParts: ...

    @property
    def fits(self) -> fit_records.ReadableFits: ...

    def parts(self) -> list[str]: ...

    def read(self, part: str, columns: list[str]) -> Any: ...

    def launches(self) -> list[Launch]: ...


class Store:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._runs = PartFiles(folder, _PARTS, _REPETITIVE)
        self.samples = PartFiles(folder, _SAMPLES, sample_rows.REPETITIVE, sample_rows.joined)
        self.fits = fit_records.FitRecords(folder)

    def manifest(self) -> Manifest | None:
        try:
            keys = self.folder.read_latest(MANIFEST)
            check_format(keys["rpvm_format"], self.folder.location)
            return Manifest.model_validate(keys)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, ValidationError):
            return None

    def required_manifest(self) -> Manifest:
        if manifest := self.manifest():
            return manifest
        if self.all_parts():
            raise InputError(
                f"study.json in {self.folder.location} is missing or damaged. "
                "Run the study again to restore it: the stored runs are kept."
            )
        raise InputError(f"{self.folder.location} holds no results of rpvm")

    def refuse_foreign(self) -> None:
        """A folder that was never ours must not lose files that have the names of ours."""
        folder = self.folder
        if self.manifest() or self.all_parts() or folder.exists(".lock"):
            return
        for name in filter(folder.exists, _OUR_NAMES):
            raise InputError(
                f"{folder.location} holds no results of rpvm, and its {name} would be overwritten. "
                "Choose another folder with --out."
            )

    def write_manifest(self, manifest: Manifest) -> None:
        """The previous manifest is kept if it has runs that this one lacks, for `load(at=...)`."""
        text, stored = manifest.model_dump_json(), self.manifest()
        if stored and stored.model_dump_json() == text:
            return
        kept = {(cell.key, cell.version) for cell in manifest.cells}
        lost = stored and self.parts() and {(c.key, c.version) for c in stored.cells} - kept
        if stored and (lost or self._loses_samples(stored, manifest)):
            name = f"{_EARLIER}/{datetime.now(UTC):{_UNTIL}}"
            self.folder.write(name, stored.model_dump_json().encode())
        self.folder.write_anew(MANIFEST, text.encode())

    def _loses_samples(self, stored: Manifest, new: Manifest) -> bool:
        old, kept = ({one.key for one in each.info.samples} for each in (stored, new))
        return bool(old - kept - {""} and self.samples.names())

    def earlier_manifests(self) -> list[tuple[datetime, Manifest]]:
        """Each with the time at which it was replaced, the oldest first."""
        found = []
        for name in self.folder.names(_EARLIER):
            with suppress(ValueError):
                until = datetime.strptime(name, _UNTIL).replace(tzinfo=UTC)
                keys = json.loads(self.folder.read(f"{_EARLIER}/{name}"))
                found.append((until, Manifest.model_validate(keys)))
        return found

    def launches(self) -> list[Launch]:
        found = []
        for name in sorted({name.partition(".")[0] for name in self.folder.names(_LAUNCHES)}):
            with suppress(ValidationError):
                found.append(
                    Launch.model_validate(self.folder.read_latest(f"{_LAUNCHES}/{name}.json"))
                )
        return found

    def write_launch(self, launch: Launch) -> None:
        name = re.sub(r"\D", "", launch.started)
        self.folder.write_anew(
            f"{_LAUNCHES}/{name}.json", launch.model_dump_json(indent=1).encode()
        )

    def activity(self) -> Activity | None:
        with suppress(ValidationError):
            return Activity.model_validate(self.folder.read_latest(_ACTIVITY))
        return None

    def write_activity(self, activity: Activity | None) -> None:
        """It only serves those who watch, so the study goes on without it."""
        with suppress(OSError):
            if activity:
                self.folder.write_anew(_ACTIVITY, activity.model_dump_json().encode())
            else:
                self.folder.remove_record(_ACTIVITY)

    def parts(self) -> list[str]:
        """The parts that hold runs, oldest first."""
        return self._runs.names()

    def all_parts(self) -> list[str]:
        return [*self.parts(), *self.samples.names(), *self.fits.names()]

    def read(self, part: str, columns: list[str] | None = None) -> Any:
        """A part's rows, or None if it is damaged."""
        if not (opened := self._runs.open(part)):
            return None
        file, version = opened
        if columns and {*columns} <= {*file.schema_arrow.names}:
            return file.read(columns, use_threads=False)
        table = file.read(None if version == 1 else columns, use_threads=False)
        table = _from_format_1(table) if version == 1 else table
        if "length" not in table.column_names:
            table = table.append_column("length", pa.nulls(len(table), pa.int64()))
        return table.select(columns or table.column_names)

    def set_aside(self, part: str) -> str:
        return self._runs.set_aside(part)

    def clear_unfinished(self) -> None:
        for folder in ("", _PARTS, _SAMPLES, _LAUNCHES, _EARLIER, fit_records.PLACE):
            self.folder.clear_unfinished(folder)

    def append(self, rows: list[Rows], manifest: Manifest) -> None:
        self._runs.add(_table(rows, manifest))


def _from_format_1(table: Any) -> Any:
    """Any failed evaluation ended its run, so such a run had one. There were no constraints."""
    ended = pc.and_(pc.equal(table["stop"], "failed"), pc.not_equal(table["status"], "timeout"))
    table = table.append_column("nfail", ended.cast(pa.int64()))
    table = table.append_column("maxcv", pc.if_else(pc.is_valid(table["x"]), 0.0, None))
    for name, kind in _UNKNOWN_IN_FORMAT_1.items():
        table = table.append_column(name, pa.nulls(len(table), kind))
    return table


def _table(rows: list[Rows], manifest: Manifest) -> Any:
    counts = np.array([len(piece.repeats) for piece in rows])
    owner = np.repeat(np.arange(len(rows)), counts)

    def joined(field: str) -> Any:
        return np.concatenate([attrgetter(field)(piece).ravel() for piece in rows])

    def each(values: Iterable[Any], kind: Any = pa.string()) -> Any:  # noqa: B008
        return pa.array(list(values), kind).take(owner)

    cells = [manifest.cells[piece.cell] for piece in rows]
    status = joined("status")
    # A failed run keeps its best point. An unbounded one has none.
    valued = np.isfinite(joined("outcome.fun")) & (joined("outcome.stop") != Stop.UNBOUNDED)
    placed = valued | ~joined("outcome.feasible")
    widths = np.array([piece.outcome.x.shape[1] for piece in rows])[owner]
    trace_lengths = joined("outcome.history_lengths")
    columns = {
        "cell": each(cell.key for cell in cells),
        "version": each(cell.version for cell in cells),
        "problem": each(manifest.instances[cell.instance].problem for cell in cells),
        "method": each(manifest.settings[cell.setting].method for cell in cells),
        "settings": _settings(rows, manifest, owner),
        "repeat": joined("repeats"),
        "seed": joined("seeds"),
        "status": pa.array(STATUSES).take(status),
        "fun": pa.array(joined("outcome.fun"), mask=~valued),
        "x": _lists(joined("outcome.x")[np.repeat(placed, widths)], widths * placed, ~placed),
        "maxcv": pa.array(joined("outcome.maxcv"), mask=~placed),
        **_at_best(rows, counts),
        "length": each((piece.outcome.length for piece in rows), pa.int64()),
        "nfev": joined("outcome.nfev"),
        "nit": joined("outcome.nit"),
        "nfail": joined("outcome.nfail"),
        "rounds": joined("outcome.rounds"),
        "fun_se": pa.array(joined("outcome.fun_se"), from_pandas=True),
        "stop": pa.array(_STOPS).take(joined("outcome.stop")),
        "seconds": each((piece.seconds for piece in rows), pa.float64()),
        "host": each(piece.host for piece in rows),
        "error": pa.array(list(_errors(rows)), pa.string()),
        "trace_nfev": _lists(joined("outcome.history_nfev"), trace_lengths),
        "trace_fun": _lists(joined("outcome.history_fun"), trace_lengths),
    }
    return pa.table(columns)


def _at_best(rows: list[Rows], counts: Ints) -> dict[str, Any]:
    """What the models gave beside the value. Most runs have none of it."""
    firsts, places, found = np.cumsum(counts) - counts, np.full(counts.sum(), -1), list[AtBest]()
    for first, piece in zip(firsts.tolist(), rows, strict=True):
        for run, best in piece.outcome.at_best.items():
            places[first + run] = len(found)
            found.append(best)
    columns: dict[str, list[Any]] = {
        "outputs": [json.dumps(best.outputs) if best.outputs else None for best in found],
        "parts": [best.parts for best in found],
        "folder": [best.folder for best in found],
    }
    chosen = pa.array(places, mask=places < 0)
    return {k: pa.array(v, _UNKNOWN_IN_FORMAT_1[k]).take(chosen) for k, v in columns.items()}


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
        texts = {run: storable(text) for run, text in piece.errors.items()}
        yield from map(texts.get, range(len(piece.repeats)))


def _lists(values: Any, lengths: Ints, missing: Any = None) -> Any:
    offsets = pa.array(np.concatenate([[0], np.cumsum(lengths)]), pa.int32())
    mask = None if missing is None else pa.array(missing)
    return pa.ListArray.from_arrays(offsets, pa.array(values), mask=mask)
