"""Which of a study's runs are in the store, and where."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rpvm.arrays import Ints, Mask
from rpvm.study.manifest import Manifest
from rpvm.study.store import Store
from rpvm.study.work import OK, STATUSES

ABSENT = -1
_COLUMNS = ["cell", "version", "repeat", "status", "fun"]


class Index:
    """Arrays shaped (cells, repeats). Of two rows for a run, an ok one wins, else the later."""

    def __init__(self, store: Store, manifest: Manifest) -> None:
        self.manifest = manifest
        shape = len(manifest.cells), manifest.info.repeats
        self.status = np.full(shape, ABSENT, dtype=np.int8)
        self.part = np.zeros(shape, dtype=np.int32)
        self.row = np.zeros(shape, dtype=np.int32)
        self.best = np.full(len(manifest.cells), np.inf)
        self._outdated = np.zeros(shape, dtype=bool)
        self._keys = pa.array([cell.key for cell in manifest.cells], pa.string())
        self._versions = pa.array([cell.version for cell in manifest.cells], pa.string())
        self.parts: list[str] = []
        self.damaged: list[str] = []
        # A running driver may merge a listed part away. Its rows are then in a newer one.
        seen: set[str] = set()
        vanished = True
        while vanished:
            fresh = [name for name in store.parts() if name not in seen]
            seen.update(fresh)
            vanished = not all([self._take(store, name) for name in fresh])  # noqa: C419

    @property
    def stale(self) -> Mask:
        """Runs that are stored only as other code made them."""
        return np.where(self.status == ABSENT, self._outdated, False)

    def counts(self) -> dict[str, int]:
        return {name: int((self.status == code).sum()) for code, name in enumerate(STATUSES)}

    def _take(self, store: Store, name: str) -> bool:
        try:
            table = store.read(name, _COLUMNS)
        except FileNotFoundError:
            return False
        if table is None:
            self.damaged.append(name)
        else:
            self._enter(table, len(self.parts))
            self.parts.append(name)
        return True

    def _enter(self, table: Any, part: int) -> None:
        found = pc.index_in(table["cell"], self._keys)
        current = pc.equal(table["version"], self._versions.take(found)).fill_null(False).to_numpy()
        cells, repeats = found.fill_null(-1).to_numpy(), table["repeat"].to_numpy()
        wanted = (cells >= 0) & (repeats < self.status.shape[1])
        self._outdated[cells[wanted & ~current], repeats[wanted & ~current]] = True
        rows: Ints = np.flatnonzero(wanted & current)
        rows = rows[self.status[cells[rows], repeats[rows]] != OK]
        place = cells[rows], repeats[rows]
        self.status[place] = pc.index_in(table["status"], pa.array(STATUSES)).to_numpy()[rows]
        self.part[place], self.row[place] = part, rows
        np.fmin.at(self.best, cells[rows], table["fun"].to_numpy()[rows])
