"""One run as a coroutine, and the loop that advances a pack of them together.

At any moment the runs of a pack are in different phases, so each is written alone, as a generator
that yields the points it wants. The loop joins the requests of equal shape into one evaluation.
"""

from collections import defaultdict
from collections.abc import Generator, Iterable
from typing import Any, TypeVar

import numpy as np

from rpvm.arrays import Floats
from rpvm.solver.adaptive.mirror import Mirror
from rpvm.solver.box import Box
from rpvm.solver.gate import Gate
from rpvm.solver.stops import Stop

T = TypeVar("T")
Asking = Generator[Floats, Any, T]
"""Yields points (S, n) for their values, or one point (n,) for its value and gradient."""


class Run:
    """A run's view of the gate. Points pass through `mirror`, which at first changes nothing."""

    def __init__(self, gate: Gate, index: int, random: np.random.Generator) -> None:
        self._gate, self._index, self._alone = gate, index, np.array([index])
        self.random = random
        self.n, self.box = gate.n, gate.box
        self.has_budget = gate.max_evals is not None
        everywhere = np.full(gate.n, np.inf)
        self.mirror = Mirror(Box(-everywhere, everywhere), np.ones(gate.n))

    @property
    def best_x(self) -> Floats:
        best: Floats = self._gate.best_x[self._index].copy()
        return best

    @property
    def best_f(self) -> float:
        return float(self._gate.best_f[self._index])

    @property
    def nfev(self) -> int:
        return int(self._gate.nfev[self._index])

    def values(self, points: Floats) -> Asking[Floats]:
        values: Floats = yield self.mirror.image(points)
        return values

    def probe(self, point: Floats) -> Asking[tuple[float, Floats | None]]:
        """f at one point, and its gradient if the user has given one."""
        if not self._gate.has_gradient:
            return float((yield self.mirror.image(point)[None])[0]), None
        value, gradient = yield self.mirror.image(point)
        return float(value), gradient * self.mirror.slope(point)

    def end_iteration(self) -> None:
        self._gate.end_iteration(self._alone)


def advance_together(gate: Gate, searches: dict[int, Asking[Stop]]) -> None:
    """Drive each run's search, until it returns a reason or the gate ends the run."""
    answers: dict[int, Any] = dict.fromkeys(searches)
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


def _answer(gate: Gate, requests: dict[int, Floats]) -> Iterable[Any]:
    runs, points = np.array(list(requests)), np.array(list(requests.values()))
    if points.ndim == 3:
        return gate.evaluate(runs, points)
    return zip(*gate.value_and_gradient(runs, points), strict=True)
