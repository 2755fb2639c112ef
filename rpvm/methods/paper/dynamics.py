"""Substep 2.3: from which point the next iteration starts."""

from typing import Any

import numpy as np

from rpvm.arrays import Floats, Ints
from rpvm.methods.protocol import Asking, Pack, Request, T


class Elitist:
    """Equation (34): the present point `x`, with its value `f`, is the best that the loop has."""

    def __init__(self, pack: Pack) -> None:
        self.x, self.f = pack.best_x, pack.best_f

    def descending(self, steps: Asking[T]) -> Asking[T]:
        return steps

    def perturbing(self, steps: Asking[None], runs: Ints, xi: float) -> Asking[None]:
        return steps


class Metropolis(Elitist):
    """Remark 2: the best perturbed point may win though it is higher.

    The temperature falls as ξ², so that (33) gives the logarithmic cooling of annealing.
    """

    def __init__(self, pack: Pack, temperature: float) -> None:
        self.x, self.f = pack.best_x.copy(), pack.best_f.copy()
        self._pack, self._temperature = pack, temperature

    def descending(self, steps: Asking[T]) -> Asking[T]:
        return self._keeping_lowest(steps, self.x, self.f)

    def perturbing(self, steps: Asking[None], runs: Ints, xi: float) -> Asking[None]:
        x, f = self.x.copy(), np.full(len(self.f), np.inf)
        yield from self._keeping_lowest(steps, x, f)
        # A rise is below this with the probability exp(-rise / temperature).
        allowed = -self._temperature * xi * xi * np.log1p(-self._pack.streams.uniform(runs, 1))
        moving = runs[f[runs] - self.f[runs] < allowed[:, 0]]
        self.x[moving], self.f[moving] = x[moving], f[moving]

    def _keeping_lowest(self, steps: Asking[T], x: Floats, f: Floats) -> Asking[T]:
        """Passes the messages on, and writes each run's lower points into `x` and `f`."""
        reply: Any = None
        while True:
            try:
                message = steps.send(reply)
            except StopIteration as end:
                result: T = end.value
                return result
            reply = yield message
            if isinstance(message, Request):
                values = reply[0][:, None] if message.gradient else reply
                rows = np.flatnonzero(values.min(axis=1) < f[message.runs])
                runs, places = message.runs[rows], values[rows].argmin(axis=1)
                x[runs] = self._pack.box.allowed(message.points[rows, places])
                f[runs] = values[rows, places]
