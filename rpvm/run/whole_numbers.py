"""With whole numbers, or formats in a deck, many points round to one, and it is evaluated once."""

import math
from collections import deque
from collections.abc import Hashable

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.protocol import (
    NO_DETAIL,
    ONLY,
    Arrival,
    Asking,
    Detail,
    End,
    Offer,
    Pack,
    Request,
    next_message,
)
from rpvm.methods.stops import Stop
from rpvm.model.box import Box

_MOST_NUMBERS = 2**24
_MOST_REPEATS = 2000
"""For each variable: a method that asks for so many known points in a row has nothing left."""
_REPEATS_BEFORE_WAITING = 100
"""After so many, an asynchronous method gets no more of them before an open point's answer."""


def without_repeats(pack: Pack, whole_box: Box, steps: Asking[None]) -> Asking[None]:
    """Wraps the run of a pack of one. It answers known points itself, uncounted."""
    box, known = pack.box, _Known(pack, whole_box)
    reply: object = None
    all_whole = box.integral is not None and box.integral.all()
    count = math.prod(np.round(box.upper - box.lower).tolist()) if all_whole else math.inf
    while message := next_message(steps, reply):
        if isinstance(message, Request):
            reply = yield from known.reply(message)
        elif isinstance(message, Offer):
            reply = yield from known.next_arrival(message)
        else:
            reply = yield message
            continue
        if pack.nfev[0] >= count or known.repeats > _MOST_REPEATS * pack.n:
            yield End(ONLY, Stop.CONVERGED)


class _Known:
    def __init__(self, pack: Pack, whole_box: Box) -> None:
        self._pack, self._box, self._details = pack, whole_box, dict[bytes, Detail]()
        self._numbers = self.repeats = 0
        self._labels: dict[Hashable, list[Hashable]] = {}
        """For each point that is not answered yet, the labels of all who have offered it."""
        self._unsent: dict[Hashable, Floats] = {}
        self._ready: deque[Arrival] = deque()

    def _keys(self, points: Floats) -> list[bytes]:
        if (variables := self._box.variables) and variables.are_rounded:
            points = variables.true(self._box.whole(points))
        return [point.tobytes() for point in points]

    def reply(self, request: Request) -> Asking[object]:
        pack, size = self._pack, request.points.shape[1]
        wanted = size if request.counts is None else int(request.counts.sum())
        points = pack.box.allowed(request.points[:, :wanted].reshape(-1, pack.n))
        keys = self._keys(points) if pack.remaining[0] else []
        new = {key: place for place, key in enumerate(keys) if key not in self._details}
        found: dict[bytes, Detail] = {}
        if new:
            details = yield Request(ONLY, points[None, [*new.values()]], details=True)
            found = dict(zip(new, details, strict=True))
        details = [found.get(key) or self._details[key] for key in keys]
        details += [NO_DETAIL] * (size - len(details))
        self._keep(found, asked=len(keys))
        values = np.array([[detail.value for detail in details]])
        return details if request.details else values[: len(request.runs)]

    def next_arrival(self, offer: Offer) -> Asking[Arrival | None]:
        points = self._pack.box.allowed(offer.points.reshape(-1, self._pack.n))
        for label, point, key in zip(offer.labels, points, self._keys(points), strict=True):
            if detail := self._details.get(key):
                self._ready.append(Arrival(label, detail))
            else:
                if key not in self._labels:
                    self._unsent[key] = point
                self._labels.setdefault(key, []).append(label)
        found = {}
        if not self._ready or (self._labels and self.repeats > _REPEATS_BEFORE_WAITING):
            new, self._unsent = self._unsent, {}
            if not (arrival := (yield Offer(np.array([*new.values()]), [*new]))):
                return None
            key, detail = arrival
            self._ready += [Arrival(label, detail) for label in self._labels.pop(key)]
            found[key] = detail
        self._keep(found, asked=1)
        return self._ready.popleft()

    def _keep(self, found: dict[bytes, Detail], asked: int) -> None:
        self._details |= found
        self._numbers += sum(0 if d.parts is None else len(d.parts) for d in found.values())
        if self._numbers > _MOST_NUMBERS:  # Those of a long fit. Their values are enough.
            self._details = {key: Detail(detail.value) for key, detail in self._details.items()}
            self._numbers = 0
        self.repeats = 0 if found else self.repeats + asked
