"""Writing all of a study's tables, and telling whether those in a folder are up to date."""

import json
import warnings

import pyarrow as pa
import pyarrow.parquet as pq

from rpvm.files.folder import Folder
from rpvm.storage.fit_records import FIT_TABLES, write_fit_tables
from rpvm.storage.index import Index
from rpvm.storage.manifest import Manifest
from rpvm.storage.report_files import replace_report
from rpvm.storage.sample_tables import (
    SAMPLE_TABLES,
    SampledPoints,
    write_sample_tables,
)
from rpvm.storage.store import Readable, Store
from rpvm.storage.tables import TABLES, stamp, write_tables


def bring_up_to_date(store: Store) -> None:
    """Write the tables if the store has changed. Only the holder of the lock may."""
    manifest, parts = store.manifest(), store.all_parts()
    if manifest and parts and stamp_of(store.folder) != stamp(manifest, parts):
        replace_report(store.folder, {})  # It would describe other tables.
        build_tables(store, manifest, store.folder)


def build_tables(store: Readable, manifest: Manifest, target: Folder) -> None:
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
        advice = "Run the study again to replace them."
        warnings.warn(f"store/{part} is damaged, and its rows are left out. {advice}", stacklevel=3)


def stamp_of(folder: Folder) -> str | None:
    """The stamp of the tables, if all three are there and open."""
    try:
        if not all(folder.exists(f"{name}.parquet") for name in TABLES):
            return None
        # An upload is never half written, and is slow to fetch.
        for name in TABLES if folder.local else TABLES[-1:]:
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
