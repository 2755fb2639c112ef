"""Going on from a journal. A run is a pure function of its setting and seed, so its evaluations
are a whole checkpoint: the method runs again, and is answered from them as far as they go.
"""

import socket
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from rpvm.arrays import Floats
from rpvm.model.call import Answer, Call
from rpvm.model.failure import Failure
from rpvm.model.returned import Extras
from rpvm.run.batch import MANY_FAILURES, Batch, nearly_all_failed


class Entry(NamedTuple):
    """One evaluation."""

    evaluation: int
    """Its number in the run, from 1."""
    x: Floats
    fun: float
    parts: Floats | None
    gradient: Floats | None
    failure: Failure | None
    call_size: int
    call_seed: int
    """The points of one call have the same."""
    seconds: float
    finished: float
    host: str
    extras: Extras | None
    folder: str | None
    reused: bool = False
    """Whether it was made for another run."""


Key = tuple[int, bytes, bool, int]


def _key(entry: Entry) -> Key:
    # A call without a value tells nothing of a gradient, and is filed as one without.
    return entry.evaluation, entry.x.tobytes(), entry.gradient is not None, entry.call_size


def any_value(entries: Iterable[Entry]) -> bool:
    return any(entry.fun < np.inf for entry in entries)


def reusable(entries: Iterable[Entry], skips: bool) -> list[Entry]:
    """A run's entries, but for the failures that would end it: the model may have been mended."""
    latest = sorted({entry.evaluation: entry for entry in entries}.values())
    if not skips:
        return [entry for entry in latest if not entry.failure]
    latest = [entry for entry in latest if not entry.failure or entry.call_size == 1]
    nfail = in_a_row = 0
    for place, entry in enumerate(latest, 1):
        in_a_row = in_a_row + 1 if entry.failure else 0
        nfail += bool(entry.failure)
        if entry.failure and nearly_all_failed(nfail, entry.evaluation):
            return latest[: place - in_a_row] + [e for e in latest[place:] if not e.failure]
    return latest[:-in_a_row] if in_a_row >= MANY_FAILURES else latest


class Replay:
    """One run's journal. `related` are entries of runs that may begin alike, to be reused.

    With `fresh_clock`, journaled evaluations do not count against the run's time.
    """

    def __init__(
        self,
        own: list[Entry],
        record: Callable[[list[Entry]], None],
        say: Callable[[str], None],
        related: Iterable[Entry] = (),
        fresh_clock: bool = False,
    ) -> None:
        self._clock_starts = time.time() if fresh_clock else 0.0
        self._record, self._say = record, say
        self._own = {entry.evaluation: entry for entry in own}
        self._last = max(self._own, default=0)
        self._related = {_key(entry): entry for entry in related}
        self.count, self.host = 0, ""
        """Of the evaluations that the run has been given so far."""
        self.seconds = self.clock = self._last_finished = 0.0
        """Their sum of seconds, and the time during which at least one of them was running."""

    def answers(self, call: Call) -> list[tuple[Call, Answer]]:
        """The call with its answer, or its points with theirs if it was split. Or nothing."""
        if not (call.before < self._last or self._related):
            return []
        for parts in ([call], call.split(1)):
            found = [self._entries(part) for part in parts]
            if all(found):
                self._use([entry for entries in found for entry in entries])
                return [(part, _answer(some)) for part, some in zip(parts, found, strict=True)]
        return []

    def note(self, call: Call, answer: Answer) -> None:
        size, host = len(call.points), answer.host or socket.gethostname()
        seconds = answer.seconds / size
        shared: Any = answer.gradient, answer.failure, size, call.seed, seconds, time.time(), host
        parts = [None] * size if answer.parts is None else answer.parts
        each: Any = zip(call.points.copy(), answer.values.tolist(), parts, strict=True)
        entries = []
        for place, own in enumerate(each):
            further: Any = answer.extras and answer.extras.at(place), answer.folder
            entries.append(Entry(call.before + place + 1, *own, *shared, *further))
        self._use(entries)

    def _use(self, entries: list[Entry]) -> None:
        seconds, last = sum(entry.seconds for entry in entries), entries[-1]
        self.count, self.host = self.count + len(entries), last.host
        self.seconds += seconds
        if last.finished >= self._clock_starts:
            self.clock += min(seconds, max(0.0, last.finished - self._last_finished))
        self._last_finished = max(self._last_finished, last.finished)
        if new := [entry for entry in entries if self._own.get(entry.evaluation) is not entry]:
            self._record(new)

    def _entries(self, call: Call) -> list[Entry]:
        found = []
        for number, x in enumerate(call.points, call.before + 1):
            key = number, x.tobytes(), call.gradient, len(call.points)
            keys, own = (key, (*key[:2], False, key[3])), self._own.get(number)
            if own and _key(own) in keys[: 1 + (not own.fun < np.inf)]:
                found.append(own)
            elif entry := self._related.get(key):
                found.append(entry._replace(reused=True))
            else:
                return []
        return found

    def align(self, batch: Batch) -> None:
        """If the run asks for other points than it once did, count the old ones as spent.

        New entries then follow the old ones, and a later replay finds them there.
        """
        call = batch.call(0)
        if call.before >= self._last or False not in self._matches(call.points, call.before):
            return
        starts = range(call.before + 1, self._last)
        end = next((s for s in starts if self._matches(call.points, s) == {True}), self._last)
        if end == self._last:
            self._say(
                f"the run parts from its journal after {call.before:,} of {end:,} evaluations, as "
                "it may on another processor or version, or with another max_evals. It goes on "
                "with those counted as spent, and keeps their best point."
            )
        entries = [self._own.get(number) for number in range(call.before + 1, end + 1)]
        for entry in filter(None, entries):
            self._use([entry])
        batch.count_first([entry and (entry.x, _answer([entry])) for entry in entries])

    def _matches(self, points: Floats, before: int) -> set[bool]:
        entries = map(self._own.get, range(before + 1, before + 1 + len(points)))
        return {e.x.tobytes() == x.tobytes() for e, x in zip(entries, points, strict=True) if e}


def _answer(entries: list[Entry]) -> Answer:
    first = entries[0]
    parts = None if first.parts is None else np.array([entry.parts for entry in entries])
    values = np.array([entry.fun for entry in entries])
    extras = None
    if each := [entry.extras for entry in entries if entry.extras]:
        ineq, eq, outputs = zip(*each, strict=True)
        extras = Extras(np.vstack(ineq), np.vstack(eq), [one for (one,) in outputs])
    return Answer(
        values, first.gradient, first.failure, 0.0, None, parts, extras, None, first.folder
    )
