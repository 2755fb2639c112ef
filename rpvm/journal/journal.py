"""The journal of a results folder, or of one `minimize`: it gives each run its replay."""

import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from rpvm.files.folder import Folder
from rpvm.journal.parts import SAVE_SECONDS, Parts, entries_of
from rpvm.journal.replay import Entry, Replay, any_value, reusable


class Journal:
    def __init__(self, folder: Folder, in_study: bool, chosen: Any = None) -> None:
        self.files, self._in_study, self._due = Parts(folder, in_study), in_study, 0.0
        self.runs: dict[Any, dict[Any, list[Entry]]] = defaultdict(lambda: defaultdict(list))
        """By series and repeat, and then by cell and version."""
        table = self.files.read(chosen)
        names = table.select(["family", "repeat", "cell", "version"] * in_study).to_pydict()
        for entry, *name in zip(entries_of(table), *names.values(), strict=True):
            self.runs[tuple(name[:2])][tuple(name[2:])].append(entry)

    def replay(
        self,
        name: tuple[Any, ...],
        skips: bool,
        say: Callable[[str], None],
        anew: bool = False,
        timeout: float | None = None,
    ) -> Replay:
        """`anew` is for a run that has failed, and gets another try."""
        runs = self.runs[name[2:]]
        for entries in [entries for entries in runs.values() if anew and not any_value(entries)]:
            entries.clear()
        own = runs[name[:2]]
        others = (e for some in runs.values() if some is not own for e in reusable(some, skips))
        related = [entry for entry in others if not _timed_out_sooner(entry, timeout)]

        def record(entries: list[Entry]) -> None:
            own.extend(entries)
            for entry in entries:
                self.files.add(entry, *name, *[entry.reused] * self._in_study)
                self._due -= entry.seconds  # Many slow calls may end at once.
            if not self._in_study and time.monotonic() > self._due:
                self.files.save()
                self._due = time.monotonic() + SAVE_SECONDS

        return Replay(reusable(own, skips), record, say, related, fresh_clock=anew)


def _timed_out_sooner(entry: Entry, timeout: float | None) -> bool:
    late = entry.failure and entry.failure.kind == "timeout"
    return bool(late) and entry.seconds < (timeout or float("inf"))
