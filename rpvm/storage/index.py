"""Which of a study's runs are in the store, and where."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rpvm.arrays import Ints, Mask
from rpvm.storage.manifest import Manifest
from rpvm.storage.rows import ERROR, OK, STATUSES
from rpvm.storage.store import Readable

ABSENT = -1
_COLUMNS = ["cell", "version", "repeat", "status", "fun", "nfev"]


class Index:
    """Arrays shaped (cells, repeats). Of two rows for a run, an ok one wins, else the later.

    A run has failed if its model gave fewer numbers than in another run.
    """

    def __init__(self, store: Readable, manifest: Manifest, with_starts: bool = False) -> None:
        self.manifest = manifest
        owners = [manifest.instances[cell.instance] for cell in manifest.cells]
        self._models = np.unique([one.model or one.label for one in owners], return_inverse=True)[1]
        self._longest = np.zeros(len(owners), np.int64)
        self._shortest = np.full(len(owners), np.inf)
        self._read(store, with_starts)
        self.has_short_runs = bool((self._shortest < self._longest).any())
        if self.has_short_runs:  # Now that the longest is known.
            self._read(store, with_starts)

    @property
    def lengths(self) -> Ints:
        """For each cell, the most numbers that its model has given at a point."""
        return self._longest[self._models]

    def are_short(self, cells: Ints, rows: Any) -> Mask:
        """Of rows with `length`, `status` and `fun`. Older ones have no length."""
        return np.asarray(_have_points(rows) & (rows["length"].to_numpy() < self.lengths[cells]))

    def _read(self, store: Readable, with_starts: bool) -> None:
        manifest = self.manifest
        shape = len(manifest.cells), manifest.info.repeats
        self.status = np.full(shape, ABSENT, dtype=np.int8)
        self.part = np.zeros(shape, dtype=np.int32)
        self.row = np.zeros(shape, dtype=np.int32)
        self.nfev = np.zeros(shape, dtype=np.int64)
        self.best = np.full(len(manifest.cells), np.inf)
        noisy = {label for m in manifest.info.models if m.noisy for label in m.instances}
        self.noisy = np.array(
            [manifest.instances[c.instance].label in noisy for c in manifest.cells], bool
        )
        self.fun_se = np.full(shape if noisy else (shape[0], 0), np.nan)
        self.highest_start = np.full(len(manifest.cells), -np.inf)
        self._columns = _COLUMNS + ["fun_se"] * bool(noisy) + ["trace_fun"] * with_starts
        self._columns += ["length"] * bool(manifest.info.models)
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

    def _take(self, store: Readable, name: str) -> bool:
        try:
            table = store.read(name, self._columns)
        except FileNotFoundError:
            return False
        if table is None:
            self.damaged.append(name)
        else:
            self._enter(table, len(self.parts))
            self.parts.append(name)
        return True

    def _note_lengths(self, cells: Ints, lengths: Any) -> None:
        np.maximum.at(self._longest, self._models[cells], np.nan_to_num(lengths).astype(np.int64))
        np.fmin.at(self._shortest, self._models[cells], lengths)

    def _enter(self, table: Any, part: int) -> None:
        found = pc.index_in(table["cell"], self._keys)
        current = pc.equal(table["version"], self._versions.take(found)).fill_null(False).to_numpy()
        cells, repeats = found.fill_null(-1).to_numpy(), table["repeat"].to_numpy()
        wanted = (cells >= 0) & (repeats < self.status.shape[1])
        self._outdated[cells[wanted & ~current], repeats[wanted & ~current]] = True
        rows: Ints = np.flatnonzero(wanted & current)
        short = np.zeros(len(table), dtype=bool)
        if "length" in self._columns:
            valued = rows[_have_points(table)[rows]]
            self._note_lengths(cells[valued], table["length"].to_numpy()[valued])
            short = self.are_short(cells, table)
        rows = rows[self.status[cells[rows], repeats[rows]] != OK]
        place = cells[rows], repeats[rows]
        self.status[place] = pc.index_in(table["status"], pa.array(STATUSES)).to_numpy()[rows]
        self.part[place], self.row[place] = part, rows
        self.nfev[place] = table["nfev"].to_numpy()[rows]
        if short.any():
            self.status[place] = np.where(short[rows], ERROR, self.status[place])
            rows = rows[~short[rows]]
            place = cells[rows], repeats[rows]
        if "trace_fun" in self._columns:
            firsts = pc.list_slice(table["trace_fun"].take(rows), 0, 1)
            owners = cells[rows][pc.list_parent_indices(firsts).to_numpy()]
            np.fmax.at(self.highest_start, owners, pc.list_flatten(firsts).to_numpy())
        if self.fun_se.size:  # A noisy run that was cut short holds a lucky draw, and no mean.
            self.fun_se[place] = errors = table["fun_se"].to_numpy()[rows]
            rows = rows[~(self.noisy[cells[rows]] & np.isnan(errors))]
        np.fmin.at(self.best, cells[rows], table["fun"].to_numpy()[rows])


def _have_points(rows: Any) -> Mask:
    infeasible = pc.equal(rows["status"], "infeasible")
    return np.asarray(pc.or_(pc.is_valid(rows["fun"]), infeasible).to_numpy())
