"""One run as a coroutine, and the loop that advances a pack of them together.

At any moment the runs of a pack are in different phases, so each is written alone, as a generator
that yields the points it wants. The loop joins the requests of equal shape into one evaluation.
"""

from collections import defaultdict
from collections.abc import Callable, Generator
from typing import Any, TypeVar

import numpy as np

from rpvm.arrays import Floats
from rpvm.solver.adaptive.mirror import Mirror
from rpvm.solver.gate import Gate
from rpvm.solver.stops import Stop
from rpvm.solver.streams import Streams

T = TypeVar("T")
Asking = Generator[Floats, Any, T]
"""Yields points (S, n) for their values, or one point (n,) for its value and gradient."""


class Run:
    """A run's view of the gate, in a space without bounds."""

    def __init__(self, gate: Gate, index: int, random: np.random.Generator) -> None:
        self._gate, self._index, self._alone = gate, index, np.array([index])
        self.random = random
        self.n, self.box = gate.n, gate.box
        self.has_gradient = gate.has_gradient
        self.has_budget = gate.max_evals is not None
        self.mirror = Mirror(gate.box)

    @property
    def best_x(self) -> Floats:
        return self.mirror.source(self._gate.best_x[self._index])

    @property
    def best_f(self) -> float:
        return float(self._gate.best_f[self._index])

    @property
    def nfev(self) -> int:
        return int(self._gate.nfev[self._index])

    def values(self, points: Floats) -> Asking[Floats]:
        values: Floats = yield self.mirror.image(points)
        return values

    def value(self, point: Floats) -> Asking[float]:
        return float((yield self.mirror.image(point)[None])[0])

    def value_and_gradient(self, point: Floats) -> Asking[tuple[float, Floats]]:
        value, gradient = yield self.mirror.image(point)
        return float(value), gradient * self.mirror.slope(point)

    def end_iteration(self) -> None:
        self._gate.end_iteration(self._alone)


def advance_together(gate: Gate, streams: Streams, search: Callable[[Run], Asking[Stop]]) -> None:
    """Drive `search` for each run, until it returns a reason or the gate ends the run."""
    live = gate.running().tolist()
    searches = {index: search(Run(gate, index, streams.generators[index])) for index in live}
    answers: dict[int, Any] = dict.fromkeys(live)
    while answers:
        requests: dict[tuple[int, ...], dict[int, Floats]] = defaultdict(dict)
        for index, answer in answers.items():
            if gate.room[index]:
                try:
                    points = searches[index].send(answer)
                    requests[points.shape][index] = points
                except StopIteration as end:
                    gate.finish(np.array([index]), end.value)
        answers = {}
        for alike in requests.values():
            answers.update(zip(alike, _answer(gate, alike), strict=True))


def _answer(gate: Gate, requests: dict[int, Floats]) -> Any:
    runs, points = np.array(list(requests)), np.array(list(requests.values()))
    if points.ndim == 3:
        return gate.evaluate(runs, points)
    return zip(*gate.value_and_gradient(runs, points), strict=True)
