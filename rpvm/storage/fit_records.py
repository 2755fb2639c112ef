"""The fits of a study: a record of each in the store, and the tables parameters and fits."""

import re
from contextlib import suppress
from typing import Protocol

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import ValidationError

from rpvm.files.folder import Folder
from rpvm.fitting.fit import Fit
from rpvm.storage.manifest import Manifest

PLACE = "store/_fits"
_NAME = re.compile(r"([0-9a-f]{16})-(\d{4,})\.json")
_KEYS = dict.fromkeys(("problem", "instance"), pa.string())
FIT_TABLES = {
    "parameters": pa.schema(
        _KEYS
        | {"name": pa.string()}
        | dict.fromkeys(("value", "stderr", "low", "high"), pa.float64())
        | dict.fromkeys(("interval", "verdict", "trades_off", "remark"), pa.string())
    ),
    "fits": pa.schema(
        _KEYS
        | {"uncertainty": pa.string(), "fun": pa.float64(), "x": pa.list_(pa.float64())}
        | {"cov": pa.list_(pa.list_(pa.float64()))}
        | dict.fromkeys(("observations", "missing", "dof"), pa.int64())
        | dict.fromkeys(("chi2", "reduced_chi2", "nll", "aic", "bic"), pa.float64())
        | {"evaluations": pa.int64(), "notes": pa.list_(pa.string()), "details": pa.string()}
    ),
}


class ReadableFits(Protocol):
    def names(self) -> list[str]: ...

    def read(self, name: str) -> Fit | None: ...


class FitRecords:
    """Each record is written once. A later record with the same key replaces the earlier."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder

    def names(self) -> list[str]:
        return sorted(filter(_NAME.fullmatch, self._folder.names(PLACE)))

    def read(self, name: str) -> Fit | None:
        """None if it is damaged."""
        with suppress(ValidationError):
            return Fit.model_validate_json(self._folder.read(f"{PLACE}/{name}"))
        return None

    def add(self, fits: list[tuple[str, Fit]]) -> None:
        numbers = {found[1]: int(found[2]) for found in map(_NAME.fullmatch, self.names()) if found}
        for key, fit in fits:
            name = f"{PLACE}/{key}-{numbers.get(key, 0) + 1:04}.json"
            self._folder.write(name, fit.model_dump_json().encode())


def key_in(name: str) -> str:
    return name.rpartition("/")[2].partition("-")[0]


def latest(records: ReadableFits, keys: set[str]) -> dict[str, Fit]:
    found: dict[str, Fit] = {}
    for name in reversed(records.names()):
        if (key := key_in(name)) in keys and key not in found and (fit := records.read(name)):
            found[key] = fit
    return found


def write_fit_tables(records: ReadableFits, manifest: Manifest, target: Folder) -> None:
    fits = latest(records, {one.fit for one in manifest.instances})
    rows: dict[str, list[dict[str, object]]] = {name: [] for name in FIT_TABLES}
    for one in (one for one in manifest.instances if one.fit in fits):
        fit, keys = fits[one.fit], {"problem": one.problem, "instance": one.label}
        rows["parameters"] += [keys | row for row in fit.rows()]
        own = fit.model_dump(include={"uncertainty", "fun", "x", "cov", "evaluations", "notes"})
        rows["fits"].append(keys | own | fit.statistics | {"details": fit.model_dump_json()})
    for name, schema in FIT_TABLES.items():
        with target.writing(f"{name}.parquet") as file:
            pq.write_table(pa.Table.from_pylist(rows[name], schema), file, compression="zstd")
