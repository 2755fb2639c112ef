"""How far a study is, read from its folder without disturbing its driver."""

from dataclasses import dataclass

import numpy as np

from rpvm.study.folder import Folder
from rpvm.study.index import ABSENT, Index
from rpvm.study.info import Launch
from rpvm.study.lock import driver_of
from rpvm.study.results import stored_manifest
from rpvm.study.store import Store
from rpvm.study.work import OK


@dataclass(frozen=True)
class Status:
    title: str
    driver: str | None
    planned: int
    counts: dict[str, int]
    stale: int
    damaged: list[str]
    launch: Launch | None
    problems: dict[str, tuple[int, ...]]
    """Runs done, failed and planned."""


def status_of(location: str) -> Status:
    store = Store(Folder(location))
    driver = driver_of(store.folder)
    if driver and not store.manifest():  # It is still trying the objectives.
        return Status("A new study", driver, 0, {}, 0, [], None, {})
    manifest = stored_manifest(store)
    index, launches = Index(store, manifest), store.launches()
    tally = np.zeros((len(manifest.instances), 3), dtype=np.int64)
    kinds = index.status != ABSENT, index.status > OK, index.status >= ABSENT
    owners = [cell.instance for cell in manifest.cells]
    np.add.at(tally, owners, np.column_stack([kind.sum(axis=1) for kind in kinds]))
    return Status(
        manifest.info.title,
        driver,
        manifest.info.planned,
        index.counts(),
        int(index.stale.sum()),
        index.damaged,
        launches[-1] if launches else None,
        {
            one.label: tuple(row)
            for one, row in zip(manifest.instances, tally.tolist(), strict=True)
        },
    )
