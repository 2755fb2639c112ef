"""A pack's runs one at a time, for solvers that drive a plain function themselves."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.solver.gate import Gate
from rpvm.solver.options import Count, Options
from rpvm.solver.stops import Stop
from rpvm.solver.streams import Streams

_GAIN = 1e-9


class RunEnded(BaseException):
    """Unwinds a foreign solver. It is no `Exception`, since solvers catch those and carry on."""


class RestartOptions(Options):
    restarts: Count | None = None


class Run:
    """One run of a gate. Its functions raise `RunEnded` once the run is over."""

    def __init__(self, gate: Gate, index: int, rng: np.random.Generator) -> None:
        self.gate, self.index, self.rng = gate, index, rng
        self._runs = np.array([index])

    def value(self, point: Floats) -> float:
        self._check_alive()
        return self.gate.evaluate_one(self.index, point)

    def values(self, points: Floats) -> Floats:
        """(S, n) → (S,)."""
        self._check_alive()
        values: Floats = self.gate.evaluate(self._runs, points[None])[0]
        return values

    def gradient(self, point: Floats) -> Floats:
        """The user's gradient. It costs an evaluation."""
        self._check_alive()
        gradient: Floats = self.gate.value_and_gradient(self._runs, point[None])[1][0]
        return gradient

    def end_iteration(self) -> None:
        self.gate.end_iteration(self._runs)
        self._check_alive()

    def finish(self, reason: Stop) -> None:
        self.gate.finish(self._runs, reason)

    def starts(self, restarts: int | None) -> Iterator[Floats]:
        """x0, then a start for each restart: uniform where the box is finite, and x0 elsewhere.

        Restarts go on until max_evals is spent or, without it, until one gains nothing.
        """
        gate = self.gate
        x0, lower, width = gate.x0[self.index], gate.box.lower, gate.box.upper - gate.box.lower
        yield x0.copy()
        for _ in count() if restarts is None else range(restarts):
            before = gate.best_f[self.index]
            yield np.where(width < np.inf, lower + width * self.rng.random(gate.n), x0)
            after = gate.best_f[self.index]
            gained = after < before - _GAIN * max(1.0, abs(after))
            if restarts is None and gate.max_evals is None and not gained:
                self.finish(Stop.CONVERGED)
                return

    def _check_alive(self) -> None:
        if not self.gate.room[self.index]:
            raise RunEnded


def one_by_one(search: Callable[[Run, Any], None]) -> Callable[[Gate, Streams, Any], None]:
    """A method's `solve`, from a search that handles a single run."""

    def solve(gate: Gate, streams: Streams, options: Any) -> None:
        for index in gate.running().tolist():
            with suppress(RunEnded):
                search(Run(gate, index, streams.generators[index]), options)

    return solve
