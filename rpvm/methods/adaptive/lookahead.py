"""The descent for many workers: several trial steps in a round, with their differences ahead."""

import math

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive import bfgs
from rpvm.methods.adaptive.bfgs import Bfgs
from rpvm.methods.adaptive.view import View
from rpvm.methods.protocol import Asking

LADDER = (1.0, 0.35, 2.3, 0.12, 5.5, 0.6, 1.5, 0.04, 13.0, 0.01)
"""The steps to try, the likeliest first."""
# The lowest and the highest gain with which a step is taken, to save a round.
RISE, LEAP = 1.5, 0.85
MOST_ROUNDS = 12

Beside = tuple[Floats, Floats]
"""The steps for differences, and the values there."""


class Lookahead(Bfgs):
    """It takes up to `slots` points of a round."""

    def __init__(self, run: View, x: Floats, axes: Floats, value: float | None, slots: int) -> None:
        super().__init__(run, x, axes, value)
        self.slots = slots
        self._ahead: Beside | None = None

    def _differences(self, width: float) -> Asking[tuple[Floats, Floats]]:
        ahead, self._ahead = self._ahead, None
        return ahead or (yield from super()._differences(width))

    def _search(self, direction: Floats) -> Asking[float]:
        start, f, promise = self.x, self._f, self._promise
        short, long, taken, self._ahead = 0.0, math.inf, 0.0, None
        found: dict[float, tuple[float, Floats | None, Beside | None]] = {}
        for turn in range(MOST_ROUNDS):
            found |= yield from self._trials(start, direction, short, long)
            gains = {t: (f - entry[0]) / promise / t for t, entry in found.items()}
            far = {t for t in gains if gains[t] <= bfgs.LEAST_GAIN - self._heat / promise / t}
            steep = {t for t in gains if gains[t] > bfgs.MOST_GAIN}
            short = max(steep, default=0.0)
            long = min((t for t in far if t > short), default=math.inf)
            if good := [t for t in gains if t >= short and t not in far and gains[t] < LEAP]:
                taken = min(good, key=lambda t: (not found[t][2], found[t][0]))
                break
            retreated = turn or short or len(found) > bfgs.RETREATS
            if retreated and long < math.inf and gains[long] > -(bfgs.WALL if turn else RISE):
                taken = long
                break
        else:
            taken, self.hindered = short, True
        self._adjust_width(misled=not short and taken in far)
        if taken:
            self.x = start + taken * direction
            self._f, self._gradient, self._ahead = found[taken]
        return taken

    def _trials(
        self, start: Floats, direction: Floats, short: float, long: float
    ) -> Asking[dict[float, tuple[float, Floats | None, Beside | None]]]:
        """Each step's value, and its gradient or its differences if the round has room."""
        run, size = self._run, len(self.axes)
        ahead = 0 if run.pack.has_gradient else min(self.slots // (size + 1), 5)
        steps = np.array(LADDER[: self.slots - ahead * size])
        if long < math.inf:
            steps = short + (long - short) * steps / (steps + (2.0 if short else 7.0))
        elif short:
            steps *= short * bfgs.GROW / min(steps[:4].min(), 1.0)
        points = start + steps[:, None] * direction
        if run.pack.has_gradient:
            values, gradients = yield from run.probes(points)
            return {t: (v, g, None) for t, v, g in zip(steps, values, gradients, strict=True)}
        widths = [self._signed(self._width_at(t)) for t in steps[:ahead]]
        around = [x + w[:, None] * self.axes for x, w in zip(points, widths, strict=False)]
        values = run.without_walls((yield from run.values(np.vstack([points, *around]))))
        beside = [*zip(widths, values[len(steps) :].reshape(-1, size), strict=True)]
        return {
            t: (float(values[i]), None, beside[i] if i < ahead else None)
            for i, t in enumerate(steps.tolist())
        }
