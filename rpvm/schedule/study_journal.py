"""A study's journal, as the runs that are still to be made need it."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rpvm.arrays import Mask
from rpvm.files.folder import Folder
from rpvm.files.kept_folders import KeptFolders
from rpvm.journal.journal import Journal
from rpvm.journal.replay import Replay
from rpvm.storage.naming import place_of
from rpvm.study.plan import Plan
from rpvm.usercode.identity import key_of


class StudyJournal(Journal):
    """Runs of one family differ in limits alone, so they begin with the same evaluations."""

    def __init__(self, plan: Plan, folder: Folder, cells: set[int], retried: Mask) -> None:
        """`retried` marks the runs, by cell and repeat, that have failed and get another try."""
        self._retried, self._folder = retried, folder
        self._plan, self.family = plan, cache(self._family)
        instances = {self.family(cell): plan.cells[cell].instance for cell in cells}
        super().__init__(folder, True, pc.field("family").isin(pa.array([*instances], pa.string())))
        seconds = defaultdict(list)
        for (family, _), runs in self.runs.items():
            for entry in (entry for entries in runs.values() for entry in entries):
                seconds[instances[family]].append((entry.seconds, entry.seconds * entry.call_size))
        self.timings = {index: np.median(pairs, axis=0) for index, pairs in seconds.items()}
        """The median seconds of a point and of a call, for the instances that have evaluations."""

    def _family(self, index: int) -> str:
        workload, cell = self._plan.workload, self._plan.cells[index]
        instance, setting = workload.instances[cell.instance], workload.settings[cell.setting]
        return key_of(
            workload.seed, instance.identity, instance.version, setting.search, setting.version
        )

    def count(self, family: str, repeat: int) -> int:
        """How far the family's longest run has come."""
        return max(map(len, self.runs[family, repeat].values()), default=0)

    def replay_of(self, index: int, repeat: int, say: Callable[[str], None]) -> Replay:
        cell, retried = self._plan.cells[index], bool(self._retried[index, repeat])
        instance = self._plan.workload.instances[cell.instance]
        name = cell.key, cell.version, self.family(index), repeat
        return self.replay(name, instance.skips, say, retried, instance.eval_timeout)

    def folders(self, index: int, repeat: int) -> KeptFolders | None:
        cell = self._plan.cells[index]
        place = place_of(self._plan.workload.instances[cell.instance])
        run = f"{key_of(cell.key, cell.version)[:8]}-repeat-{repeat}-"
        return KeptFolders(self._folder, place, run) if place else None

    def forget(self, index: int, repeat: int) -> None:
        self.runs.pop((self.family(index), repeat), None)
