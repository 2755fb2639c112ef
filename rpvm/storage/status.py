"""How far a study is, read from its folder without disturbing its driver."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rpvm.arrays import Floats, Ints
from rpvm.files.folder import Folder
from rpvm.files.lock import driver_of
from rpvm.journal.parts import Parts
from rpvm.journal.present import present_rows
from rpvm.storage.evaluations import misses_of
from rpvm.storage.fit_records import key_in
from rpvm.storage.index import ABSENT, Index
from rpvm.storage.rows import OK
from rpvm.storage.sample_rows import SampleIndex
from rpvm.storage.store import Store
from rpvm.study.info import Activity, Launch
from rpvm.study.sample_info import SampleInfo


class ProblemStatus(NamedTuple):
    """Of one problem. The evaluations and the best value include those of unfinished runs."""

    done: int
    failed: int
    planned: int
    evaluations: int
    best: float


class SampleStatus(NamedTuple):
    """Counts of points. One that several instances share counts once."""

    done: int
    failed: int
    planned: int


@dataclass(frozen=True)
class Status:
    title: str
    driver: str | None
    planned: int
    counts: dict[str, int]
    stale: int
    damaged: list[str]
    launch: Launch | None
    problems: dict[str, ProblemStatus]
    has_models: bool = False
    activity: Activity | None = None
    samples: dict[str, SampleStatus] = field(default_factory=dict)
    fits_to_do: int = 0


def status_of(location: str) -> Status:
    store = Store(Folder(location))
    driver = driver_of(store.folder)
    if driver and not store.manifest():  # It is still trying the objectives.
        return Status("A new study", driver, 0, {}, 0, [], None, {})
    manifest = store.required_manifest()
    index, launches = Index(store, manifest), store.launches()
    tally = np.zeros((len(manifest.instances), 4), dtype=np.int64)
    kinds = index.status != ABSENT, index.status > OK, index.status >= ABSENT
    owners = np.array([cell.instance for cell in manifest.cells], dtype=np.int64)
    journal = Parts(store.folder, in_study=True)
    evaluations, lowest = _evaluations(journal, index)
    np.add.at(tally, owners, np.column_stack([*(kind.sum(axis=1) for kind in kinds), evaluations]))
    best = np.full(len(tally), np.inf)
    np.fmin.at(best, owners, lowest)
    models = manifest.info.models_by_instance()
    best *= [
        models[one.label].goal.sign if one.label in models else 1 for one in manifest.instances
    ]
    valued = zip(manifest.instances, tally[:, 0] > tally[:, 1], strict=True)
    fits = {one.fit for one, has_value in valued if one.fit and has_value}
    return Status(
        manifest.info.title,
        driver,
        manifest.info.planned,
        index.counts(),
        int(index.stale.sum()),
        [f"store/{part}" for part in index.damaged] + journal.damaged,
        launches[-1] if launches else None,
        {
            one.label: ProblemStatus(*tally[place].tolist(), best=float(best[place]))  # type: ignore[misc]
            for place, one in enumerate(manifest.instances if manifest.cells else ())
        },
        bool(models),
        store.activity() if driver else None,
        _samples(store, manifest.info.samples),
        len(fits - {*map(key_in, store.fits.names())}),
    )


def stored_files(location: str) -> list[str]:
    """These files are never changed, so results with the same names are the same."""
    store = Store(Folder(location))
    return store.all_parts() + Parts(store.folder, in_study=True).names()


def _samples(store: Store, infos: list[SampleInfo]) -> dict[str, SampleStatus]:
    if not infos:
        return {}
    found, index = {}, SampleIndex(store.samples)
    for name in dict.fromkeys(one.name for one in infos):
        index.forget_claims()
        for one in (one for one in infos if one.name == name):
            index.claim(one)
        found[name] = SampleStatus(index.stored, index.failed, index.claimed)
    return found


def _evaluations(journal: Parts, index: Index) -> tuple[Ints, Floats]:
    """For each cell, how many there have been, and their best value."""
    if not (cells := index.manifest.cells):
        return np.zeros(0, np.int64), np.zeros(0)
    versions, repeats = {cell.key: cell.version for cell in cells}, index.manifest.info.repeats
    required = any(model.goal.requirements for model in index.manifest.info.models)
    columns = ["fun", "ineq", "eq", *["outputs"] * required]
    rows = present_rows(journal, versions, repeats, columns, pc.scalar(True))
    owners = pc.index_in(rows["cell"], pa.array([*versions], pa.string())).to_numpy()
    unfinished = index.status[owners, rows["repeat"].to_numpy()] == ABSENT
    best = index.best.copy()
    # Constraints that are given apart are not in the journal, and a lucky draw is no best value.
    models = index.manifest.info.models_by_instance()
    each = [models.get(index.manifest.instances[cell.instance].label) for cell in cells]
    allowed = np.array(
        [m.constraint_tol if m and not (m.has_constraints or m.noisy) else -1 for m in each]
    )
    counts = unfinished & (misses_of(rows, [each[cell] for cell in owners]) <= allowed[owners])
    signs = np.array([model.goal.sign if model else 1.0 for model in each])
    np.fmin.at(best, owners[counts], (signs[owners] * rows["fun"].to_numpy())[counts])
    return index.nfev.sum(axis=1) + np.bincount(owners[unfinished], minlength=len(cells)), best
