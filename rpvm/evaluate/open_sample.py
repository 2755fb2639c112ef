"""The calls of one repeat of a sample. Each point is asked for once, and a failure is an answer.

A sample has no search to steer, so nothing here moves a point, adds one, or waits for a round.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rpvm.arrays import Floats, Ints, Mask
from rpvm.evaluate.evaluator import Evaluator, Terms
from rpvm.evaluate.requests import Requests
from rpvm.files.kept_folders import KeptFolders
from rpvm.goal.goal import Goal, has_value, with_any_value
from rpvm.journal.replay import Replay
from rpvm.model.call import Answer, Call
from rpvm.model.failure import Failure
from rpvm.run.batch import MENDABLE_FAILURES

_PROBES = 25
"""If so many first points fail, and as many from all over the sample, the model is broken."""


class Piece(NamedTuple):
    """An answer, with its points' numbers."""

    first: int
    repeat: int
    seed: int
    answer: Answer


class Points(NamedTuple):
    """A sample's points, with the seed of its first call in one repeat."""

    x: Floats
    width: int
    repeat: int
    seed: int

    def call(self, first: int, end: int, keeps_folders: bool = False) -> Call:
        to_beat = -math.inf if keeps_folders else None  # So only failures keep theirs.
        return Call(self.x[first:end], self.seed + first, before=first, to_beat=to_beat)


@dataclass
class Health:
    """Whether a model works, as its first answers show. All its samples share this."""

    goal: Goal
    """It says which outputs are needed."""
    gives_up: bool = True
    works: bool = False
    failures: int = 0
    misread: int = 0
    broken: bool = False
    first: Failure | None = None
    lacking: Failure | None = None
    """Set while the model gives values, but not those that are needed."""

    def note(self, call: Call, answer: Answer) -> None:
        if self.works:
            return
        lacking = None if answer.failure else self.goal.lacking(answer)
        if not (answer.failure or lacking) and has_value(answer).any():
            self.works, self.broken, self.lacking = True, False, None
            return
        self.failures += len(call.points)
        self.first, self.lacking = self.first or answer.failure, self.lacking or lacking
        self.misread += bool(lacking or (answer.failure and answer.failure.can_be_mended))
        self.broken |= self.misread >= MENDABLE_FAILURES and bool(self.gives_up or lacking)


class OpenSample(Requests):
    def __init__(
        self,
        points: Points,
        missing: Mask,
        terms: Terms,
        health: Health,
        replay: Replay | None,
        folders: KeptFolders | None,
        journals: Callable[[Call], bool] = lambda _: True,
        distinct: bool = False,
    ) -> None:
        """With `distinct`, of equal points only the first is evaluated."""
        super().__init__(terms, lambda: math.inf, replay, folders)
        self.points, self.health, self._journals = points, health, journals
        self._untaken, self.open = missing.copy(), int(missing.sum())
        self._copies = _copies(points.x, self._untaken) if distinct and points.width == 1 else {}
        self._calls = self._in_order()
        self._probes: set[int] | None = None
        self._split: dict[int, tuple[int, list[Piece]]] = {}
        """By block: the size of a call that has failed, and the answers for its single points."""
        self.pieces: list[Piece] = []

    def wants(self, call: Call) -> bool:
        return not self.health.broken

    def first_call(self) -> Call:
        return self._call_at(int(self._untaken.argmax()))

    def offer(self, call: Call, answer: Answer) -> None:
        """Take the answer of a call that was made to try the model."""
        place = slice(call.before, call.before + len(call.points))
        if self._untaken[place].all():
            self._untaken[place] = False
            self.take(call, answer)

    def send(self, evaluator: Evaluator[Any], most: int) -> bool:
        """Ask for up to so many further calls. Returns whether any was asked for."""
        health, calls = self.health, list[Call]()
        if health.works or health.failures < _PROBES or not health.gives_up:
            calls = [call for _, call in zip(range(most), self._calls, strict=False)]
        elif self._probes is None:
            calls = self._spread()
            self._probes = {call.before + i for call in calls for i in range(len(call.points))}
        self._request([] if health.broken else calls)
        self.submit(evaluator)
        return bool(calls) and not health.broken

    def take(self, call: Call, answer: Answer | None) -> None:
        if answer and answer.failure and len(call.points) > 1:
            self._split[call.before // self.points.width] = len(call.points), []
        super().take(call, answer and with_any_value(answer))

    def _call_at(self, first: int) -> Call:
        """Blocks begin at multiples of their width, so that rounding does not depend on a stop."""
        width, end = self.points.width, first + 1
        if width > 1:
            ahead = self._untaken[first : (first // width + 1) * width]
            end = first + (len(ahead) if ahead.all() else int(ahead.argmin()))
        return self.points.call(first, end, bool(self._folders))

    def _taken_at(self, first: int) -> Call:
        call = self._call_at(first)
        self._untaken[first : first + len(call.points)] = False
        return call

    def _in_order(self) -> Iterator[Call]:
        first, untaken = 0, self._untaken
        while first < len(untaken):
            if not untaken[first] and not untaken[first := first + int(untaken[first:].argmax())]:
                return
            yield (call := self._taken_at(first))
            first += len(call.points)

    def _spread(self) -> list[Call]:
        """The first points of a grid may all lie where the model fails."""
        untaken, width = np.flatnonzero(self._untaken), self.points.width
        firsts = untaken[np.diff(untaken // width, prepend=-1) > 0]
        chosen = np.random.default_rng(0).permutation(firsts)[:_PROBES]
        return [*map(self._taken_at, chosen.tolist())]

    def _note(self, call: Call, answer: Answer) -> None:
        if self._journals(call):
            super()._note(call, answer)

    def _arrive(self, call: Call, answer: Answer) -> None:
        self.health.note(call, answer)
        if self._probes:
            self._probes -= {*range(call.before, call.before + len(call.points))}
            self.health.broken |= not (self._probes or self.health.works)
        numbers = call.before, *self._copies.get(call.before, ())
        pieces = [Piece(one, self.points.repeat, call.seed, answer) for one in numbers]
        if split := self._split.get(block := call.before // self.points.width):
            split[1].extend(pieces)  # They are stored together, so that no stop parts them.
            pieces = self._split.pop(block)[1] if len(split[1]) >= split[0] else []
        self.pieces += pieces
        self.open -= sum(len(piece.answer.values) for piece in pieces)


def _copies(x: Floats, wanted: Mask) -> dict[int, list[int]]:
    """By point, the later ones that equal it. Those are then wanted no longer."""
    numbers: Ints = np.flatnonzero(wanted)
    if len(np.unique(x[numbers].sum(axis=1))) == len(numbers):  # The usual case, told quickly.
        return {}
    _, firsts, groups = np.unique(x[numbers], axis=0, return_index=True, return_inverse=True)
    origins, copies = numbers[firsts[groups.ravel()]], defaultdict(list)
    for origin, number in zip(origins.tolist(), numbers.tolist(), strict=True):
        if origin != number:
            copies[origin].append(number)
            wanted[number] = False
    return dict(copies)
