"""One evaluation, as a journal holds it."""

import socket
import time
from typing import Any, NamedTuple

import numpy as np

from rpvm.arrays import Floats
from rpvm.model.call import Answer, Call
from rpvm.model.failure import Failure
from rpvm.model.returned import Extras


class Entry(NamedTuple):
    evaluation: int
    """Its number in the run, from 1. The uncounted look at a run's end has 0."""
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
    by_seed: bool = False
    """Whether it holds for its `call_seed` alone."""
    refers: bool = False
    """Whether its long columns are left to the row of the run that it was made for."""


def entries_for(call: Call, answer: Answer, by_seed: bool) -> list[Entry]:
    size, extras, host = len(call.points), answer.extras, answer.host or socket.gethostname()
    seconds = answer.seconds / size
    shared: Any = answer.gradient, answer.failure, size, call.seed, seconds, time.time(), host
    parts = [None] * size if answer.parts is None else answer.parts
    each: Any = zip(call.points.copy(), answer.values.tolist(), parts, strict=True)
    last: Any = answer.folder, answer.reused, by_seed or answer.drew
    return [
        Entry._make((call.before + i + 1, *own, *shared, extras and extras.at(i), *last, False))
        for i, own in enumerate(each)
    ]


def answer_of(entries: list[Entry]) -> Answer:
    first = entries[0]
    parts = None if first.parts is None else np.array([entry.parts for entry in entries])
    values = np.array([entry.fun for entry in entries])
    extras = None
    if each := [entry.extras for entry in entries if entry.extras]:
        ineq, eq, outputs = zip(*each, strict=True)
        extras = Extras(np.vstack(ineq), np.vstack(eq), [one for (one,) in outputs])
    answer = Answer(values, first.gradient, first.failure, parts=parts, extras=extras)
    return answer._replace(folder=first.folder, made=first.finished if first.reused else np.inf)
