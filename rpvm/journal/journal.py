"""The journal of a results folder, or of one run: what each model gave, and who asked for it."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rpvm.files.folder import Folder
from rpvm.journal.entry import Entry
from rpvm.journal.parts import SAVE_SECONDS, Parts
from rpvm.journal.rows import points_as_bytes
from rpvm.journal.steps import APART, RunName, Step, kept_steps
from rpvm.model.call import Call

_NAMES = list(RunName._fields)
_READ = ["evaluation", "x", "fun", "status", "call_size", "call_seed", "by_seed", "refers"]


class Journal:
    """Memory holds only the row number of each evaluation. Its contents are read when needed."""

    def __init__(
        self,
        folder: Folder,
        in_study: bool,
        older: Mapping[str, tuple[str, bool]] = {},
        by_point: bool = False,
    ) -> None:
        """`older` has the model of each family in format 2, and whether it is noisy.

        Evaluations are found by their points in a study's journal, and in one that is `by_point`.
        """
        self._by_point = by_point or in_study
        self.files, self._in_study, self._due = Parts(folder, in_study), in_study, 0.0
        self.runs: dict[RunName, list[Step]] = defaultdict(list)
        self.seconds: dict[str, list[tuple[float, float]]] = defaultdict(list)
        """For each model and evaluation, the seconds of the point and of its whole call."""
        self.drawing: set[str] = set()
        """The models with an evaluation that holds for its seed alone."""
        self._undrawn: set[str] = set()
        """The models that have given a value without drawing random numbers."""
        self._at: dict[int, tuple[int, ...]] = {}
        self._doubted: set[int] = set()
        table = self.files.read([*_NAMES, *_READ, "seconds", "reused"])
        self.earlier_rows = len(table)
        drew = _families_that_drew(table) if older else set()
        for first in range(0, len(table), 50_000):
            rows = table.slice(first, 50_000)
            pairs = zip(rows.drop_columns("x").to_pylist(), points_as_bytes(rows), strict=True)
            for place, (row, x) in enumerate(pairs, first):
                if in_study and not row["model"] and (old := older.get(row["family"])):
                    row |= {"model": old[0], "by_seed": old[1] or row["family"] in drew}
                self._enter(place, row, x)
        for name in self.runs:
            self.doubt_failures(name)

    def _enter(self, place: int, row: dict[str, Any], x: bytes) -> None:
        name = RunName(*map(row.get, _NAMES)) if self._in_study else RunName()
        name = APART if row["evaluation"] < 0 else name
        failed, size = row["status"] != "ok", row["call_size"]
        valued = not failed and row["fun"] < np.inf
        reused = bool(row["reused"])
        self.runs[name].append(Step(row["evaluation"], place, failed, valued, size, reused))
        if not row.get("refers"):
            self.seconds[name.model].append((row["seconds"], row["seconds"] * size))
            seed = row["call_seed"] if row.get("by_seed") else None
            self._index(name.model, x, seed, place, failed)

    def _index(self, model: str, x: bytes, seed: int | None, row: int, failed: bool) -> None:
        if self._by_point:
            key = hash((model, x, seed))
            self._at[key] = (*self._at.get(key, ()), row)
            if seed is not None:
                self.drawing.add(model)
            elif not failed:
                self._undrawn.add(model)

    def may_draw(self, model: str) -> bool:
        return model in self.drawing or model not in self._undrawn

    def add(self, name: RunName, entries: list[Entry]) -> None:
        """Add the entries of one call. In a study the driver saves them, before its runs' rows."""
        entries = [one._replace(evaluation=-1) for one in entries] if name == APART else entries
        for row, one in enumerate(entries, len(self.files)):
            failed = bool(one.failure)
            self.runs[name].append(
                Step(one.evaluation, row, failed, one.fun < np.inf, one.call_size, one.reused)
            )
            if not one.refers:
                seed = one.call_seed if one.by_seed else None
                self._index(name.model, one.x.tobytes(), seed, row, failed)
            self._due -= one.seconds  # Many slow calls may end at once, and then none for long.
        self.files.add(entries, name if self._in_study else ())
        if not self._in_study and time.monotonic() > self._due:
            self.files.save()
            self._due = time.monotonic() + SAVE_SECONDS

    def doubt_failures(self, name: RunName) -> None:
        """Failures that ended a run may be due to a broken model, so no other run reuses them."""
        steps = self.runs[name]
        if name != APART and (empty := {step.row for step in steps if not step.valued}):
            sound = kept_steps(steps, skips=True).values() if len(empty) < len(steps) else ()
            self._doubted |= empty - {step.row for step in sound}

    def entry(self, model: str, row: int) -> Entry | None:
        """As the model gave it. None if it refers to a row that has been lost."""
        entry = self.files.entry(row)
        if not entry.refers or entry.failure:
            return entry
        seed = entry.call_seed if entry.by_seed else None
        for made in map(self.files.entry, self._at.get(hash((model, entry.x.tobytes(), seed)), ())):
            if made.call_seed == entry.call_seed and abs(made.finished - entry.finished) < 2e-6:
                return entry._replace(
                    fun=made.fun, parts=made.parts, gradient=made.gradient, extras=made.extras
                )
        return None

    def made_for(self, model: str, call: Call) -> Iterator[tuple[int, list[Entry]]]:
        """The calls of any run at these very points, each with its first row."""
        x, size = call.points[0].tobytes(), len(call.points)
        for seed in (None, call.seed)[: 1 + (model in self.drawing)]:
            for row in self._at.get(hash((model, x, seed)), ()):
                if row not in self._doubted and row + size <= len(self.files):
                    entries = [*map(self.files.entry, range(row, row + size))]
                    alike = {(one.call_seed, one.call_size) for one in entries}
                    same = b"".join(one.x.tobytes() for one in entries) == call.points.tobytes()
                    if same and alike == {(entries[0].call_seed, size)}:
                        yield row, [one._replace(by_seed=seed is not None) for one in entries]

    def values_of(self, model: str) -> Iterator[Entry]:
        """All its evaluations that did not fail, in their order."""
        runs = [steps for name, steps in self.runs.items() if name.model == model]
        rows = sorted(step.row for steps in runs for step in steps if not step.failed)
        return (entry for entry in map(self.files.entry, rows) if not entry.refers)


def _families_that_drew(table: Any) -> set[str]:
    """Format 2 did not note that. Two values at one point show it."""
    rows = table.filter(table["model"].is_null())
    first: dict[tuple[str, bytes], float] = {}
    each = zip(
        rows["family"].to_pylist(), points_as_bytes(rows), rows["fun"].to_pylist(), strict=True
    )
    valued = ((family, x, fun) for family, x, fun in each if fun is not None and fun == fun)
    return {family for family, x, fun in valued if first.setdefault((family, x), fun) != fun}
