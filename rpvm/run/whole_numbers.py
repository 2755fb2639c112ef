"""With integer variables many points round to one, and it is evaluated once."""

import math

import numpy as np

from rpvm.methods.protocol import NO_DETAIL, ONLY, Asking, Detail, End, Pack, Request, next_message
from rpvm.methods.stops import Stop

_MOST_NUMBERS = 2**24
_MOST_REPEATS = 2000
"""For each variable: a method that asks for so many known points in a row has nothing left."""


def without_repeats(pack: Pack, steps: Asking[None]) -> Asking[None]:
    """Wraps the run of a pack of one. It answers known points itself, uncounted."""
    box, reply, repeats, numbers = pack.box, None, 0, 0
    known: dict[bytes, Detail] = {}
    all_whole = box.integral is not None and box.integral.all()
    count = math.prod(np.round(box.upper - box.lower).tolist()) if all_whole else math.inf
    while message := next_message(steps, reply):
        if not isinstance(message, Request):
            reply = yield message
            continue
        size = message.points.shape[1]
        wanted = size if message.counts is None else int(message.counts.sum())
        points = box.allowed(message.points[:, :wanted].reshape(-1, pack.n))
        keys = [point.tobytes() for point in points] if pack.remaining[0] else []
        new = {key: place for place, key in enumerate(keys) if key not in known}
        found: dict[bytes, Detail] = {}
        if new:
            details = yield Request(ONLY, points[None, [*new.values()]], details=True)
            found = dict(zip(new, details, strict=True))
            numbers += sum(0 if d.parts is None else len(d.parts) for d in details)
        details = [found.get(key) or known[key] for key in keys]
        details += [NO_DETAIL] * (size - len(details))
        known |= found
        if numbers > _MOST_NUMBERS:  # Those of a long fit. Their values are enough.
            known, numbers = {key: Detail(detail.value) for key, detail in known.items()}, 0
        repeats = 0 if new else repeats + len(keys)
        if pack.nfev[0] >= count or repeats > _MOST_REPEATS * pack.n:
            yield End(ONLY, Stop.CONVERGED)
        values = np.array([[detail.value for detail in details]])
        reply = details if message.details else values[: len(message.runs)]
