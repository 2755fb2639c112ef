"""Where results come from: a folder's study as it is now, or as it was at some date."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rpvm.errors import InputError
from rpvm.formatting import listed
from rpvm.journal.rows import with_column
from rpvm.storage.manifest import Manifest
from rpvm.storage.store import Store
from rpvm.study.info import Launch

When = str | date | Iterable[str | date] | None
_FOREVER, _NEVER = datetime.max.replace(tzinfo=UTC), datetime.min.replace(tzinfo=UTC)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


@dataclass(frozen=True)
class Source:
    """The study that was a folder's own from `since` until `until`."""

    store: Store
    manifest: Manifest
    name: str = ""
    since: datetime = _NEVER
    until: datetime = _FOREVER
    moves: dict[str, tuple[str, int]] = field(default_factory=dict)
    """In joined results, by cell: its key there, and the number of its first repeat."""

    def launches(self) -> list[Launch]:
        return [one for one in self.store.launches() if _time(one.started) < self.until]

    def moved(self, rows: Any) -> Any:
        """Stored rows as joined results number them. Those of no cell of this study get none."""
        if not (cells := self.manifest.cells):
            return rows.slice(0, 0)
        place = pc.index_in(rows["cell"], pa.array([cell.key for cell in cells], pa.string()))
        versions = pa.array([cell.version for cell in cells], pa.string()).take(place)
        ours = pc.and_(
            pc.equal(rows["version"], versions), pc.less(rows["repeat"], self.manifest.info.repeats)
        )
        keys, firsts = zip(*(self.moves[cell.key] for cell in cells), strict=True)
        repeats = rows["repeat"].to_numpy() + np.array(firsts)[place.fill_null(0).to_numpy()]
        changes = {"cell": pc.if_else(ours, pa.array(keys).take(place), None), "repeat": [repeats]}
        for name, column in changes.items():
            rows = with_column(rows, name, column)
        return rows


def sources_at(store: Store, present: Manifest, at: When) -> list[Source]:
    """The studies that were a folder's own at these times, each named by when it began."""
    if at is None:
        return [Source(store, present)]
    ended = [*store.earlier_manifests(), (_FOREVER, present)]
    first = min((_time(one.started) for one in store.launches()), default=datetime.now(UTC))
    starts = [min(first, ended[0][0]), *(until for until, _ in ended[:-1])]
    every = [
        Source(store, manifest, name, since, until)
        for name, since, (until, manifest) in zip(_names(starts), starts, ended, strict=True)
    ]
    asked = list(at) if isinstance(at, Iterable) and not isinstance(at, str) else [at]
    if not asked or "all" in asked:
        return every
    chosen = {}
    for when in asked:
        begun = [one for one in every if one.since < _end_of(when)]
        if not begun:
            raise InputError(
                f"{store.folder.location} had no runs by {when}. "
                f"Its studies date from {listed(one.name for one in every)}."
            )
        chosen[begun[-1].name] = begun[-1]
    return list(chosen.values())


def named_apart(by_folder: list[list[Source]]) -> list[Source]:
    """With as much of each folder's path as tells it from the others."""
    paths = [re.split(r"[/\\]", sources[0].store.folder.location) for sources in by_folder]
    for length in range(1, max(map(len, paths)) + 1):
        names = ["/".join(path[-length:]) for path in paths]
        if len(set(names)) == len(names):
            break
    return [
        replace(one, name=" ".join(filter(None, [name * (len(paths) > 1), one.name])))
        for name, sources in zip(names, by_folder, strict=True)
        for one in sources
    ]


def _names(times: list[datetime]) -> list[str]:
    """In local time, and no finer than tells them apart. As `at`, a name gives its study."""
    local = [time.astimezone().replace(tzinfo=None) for time in times]
    for precision in ("minutes", "seconds", "milliseconds"):
        if len({*(names := [time.isoformat(" ", precision) for time in local])}) == len(names):
            break
    return names


def _time(text: str) -> datetime:
    return datetime.fromisoformat(text).astimezone(UTC)


def _end_of(when: str | date) -> datetime:
    """A day, a minute or a second counts whole. Without a zone, it is local time."""
    if isinstance(when, datetime):
        return when.astimezone(UTC)
    if when == "now":
        return _FOREVER
    try:
        start = datetime.fromisoformat(str(when))
        if not (parts := _DATE.match(str(when))):
            raise ValueError
        unit = ("days", "minutes", "seconds", "milliseconds")[3 - parts.groups().count(None)]
        return (start + timedelta(**{unit: 1})).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f'at takes "all", "now" or a date, such as "2026-03-14 15:09", not {when!r}'
        ) from None
