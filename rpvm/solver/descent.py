"""The paper's variable metric descent: substep 2.1."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from rpvm.arrays import Floats, Ints, Mask
from rpvm.solver import metrics
from rpvm.solver.gate import Gate
from rpvm.solver.gradients import scaled_gradient
from rpvm.solver.linalg import dot, magnitude, norm, safe_norm, times
from rpvm.solver.options import Numeric, Options, Positive
from rpvm.solver.steps import Line, optimal_step, wolfe_step
from rpvm.solver.stops import Stop
from rpvm.solver.streams import Streams

_OVERSHOOT = 0.5
_STENCIL = 1e-4
_SHRINK = 0.7
_ROUNDING = float(np.finfo(float).eps)
_FLOOR = 16
_PATIENCE = 30


class DescentOptions(Options):
    omega_max: Positive = 100.0
    # From 0.5 on, two opposite gradients make the factor singular.
    b_step: Annotated[float, Field(gt=0, lt=1), Numeric] = 0.1
    metric: Literal["uryasev", "dfp", "bfgs", "shor", "identity"] = "uryasev"
    step: Literal["optimal", "wolfe", "fixed"] = "optimal"
    direction: Literal["normalized", "plain"] = "normalized"
    omega: Positive = 0.01
    alpha: Annotated[float, Field(gt=1, allow_inf_nan=False), Numeric] = 4.0


class Descent:
    """The state of each run's descent from the gate's best point."""

    def __init__(self, gate: Gate, streams: Streams, options: DescentOptions) -> None:
        self._gate, self._streams, self._options = gate, streams, options
        size, n = gate.size, gate.n
        self._factor = np.empty((size, n, n))
        self._slopes = np.empty((size, n))
        self._reach = np.empty(size)
        """The length of a typical step."""
        self._idle = np.zeros(size, dtype=np.int64)
        """Iterations since f last fell."""
        self._fresh = np.ones(size, dtype=bool)
        self._travelled = np.zeros(size, dtype=bool)
        self._f_first, self._f_last = gate.best_f.copy(), np.full(size, np.inf)
        self.resting = np.zeros(size, dtype=bool)
        """Runs whose descent has stalled. They spend nothing until a better point turns up."""

    def advance(self, runs: Ints) -> Floats:
        """One step for each run that can make one. Returns the trial points T⁰ of all."""
        gate = self._gate
        moved = runs[gate.best_f[runs] < self._f_last[runs]]
        self.resting[moved], self._idle[moved] = False, 0
        trial = gate.best_x[runs]
        awake = ~self.resting[runs] & (gate.best_f[runs] < np.inf)
        if awake.any():
            self._restart(runs[awake & self._fresh[runs]])
            trial[awake] = self._step(runs[awake])
        self._f_last[runs] = gate.best_f[runs]
        return trial

    def _restart(self, runs: Ints) -> None:
        if not len(runs):
            return
        gate = self._gate
        x = gate.best_x[runs]
        self._fresh[runs], self._idle[runs], self._travelled[runs] = False, 0, False
        self._factor[runs] = np.eye(gate.n)
        self._reach[runs] = reach = np.minimum(0.01 * (1 + norm(x)), self._options.omega_max)
        self._slopes[runs] = self._gradient(runs, x, self._factor[runs], reach)

    def _gradient(self, runs: Ints, x: Floats, factor: Floats, reach: Floats) -> Floats:
        width = np.maximum(_STENCIL * reach, _FLOOR * _ROUNDING * norm(x)) / magnitude(factor)
        return scaled_gradient(self._gate, self._streams, runs, x, factor, width)

    def _step(self, runs: Ints) -> Floats:
        gate, options = self._gate, self._options
        x, f = gate.best_x[runs], gate.best_f[runs]
        factor, slopes, reach = self._factor[runs], self._slopes[runs], self._reach[runs]

        heading = -slopes
        direction = times(factor, heading)
        speed = safe_norm(direction)
        speed = np.where(speed > 0, speed, 1.0)
        if options.direction == "normalized":  # Equation (20); otherwise Remark 1.
            heading, direction = heading / speed[:, None], direction / speed[:, None]
            speed = np.ones(len(runs))
        omega = self._step_length(Line(gate, runs, x, f, direction), heading, reach / speed)
        fell = gate.best_f[runs] < f
        capped = fell & (omega >= options.omega_max) & (options.step != "fixed")
        alive = gate.room[runs] > 0
        gate.stop[runs[alive]] = np.where(capped, Stop.STILL_FALLING, Stop.ITERATIONS)[alive]

        distance = np.where(fell, omega * speed, 0.0)
        reach = np.maximum(_SHRINK * reach, np.sqrt(reach * distance))
        # An optimal step ends on a kink. The gradient just past it is the one not yet seen.
        beyond = ((distance + _OVERSHOOT * reach) / speed)[:, None]
        new_slopes = self._gradient(runs, x + beyond * direction, factor, reach)
        self._learn(runs, factor, new_slopes, beyond * heading, ~fell)
        self._reach[runs] = reach
        self._watch_for_stall(runs, distance, f - gate.best_f[runs])
        return gate.box.clip(x + omega[:, None] * direction)

    def _step_length(self, line: Line, heading: Floats, guess: Floats) -> Floats:
        options = self._options
        if options.step == "optimal":
            return optimal_step(line, guess, options.omega_max)
        if options.step == "wolfe":
            slope = dot(self._slopes[line.runs], heading)
            return wolfe_step(line, slope, guess, options.omega_max)
        omega = np.full(len(guess), min(options.omega, options.omega_max))
        line.values(omega[:, None])
        return omega

    def _learn(self, runs: Ints, factor: Floats, new: Floats, step: Floats, blocked: Mask) -> None:
        options, old = self._options, self._slopes[runs]
        terms: metrics.Terms = []
        if options.metric == "uryasev":
            terms = metrics.uryasev(old, new, options.b_step)
        elif options.metric == "shor":
            terms = metrics.shor(old, new, options.alpha)
        elif options.metric != "identity":
            terms = (metrics.bfgs if options.metric == "bfgs" else metrics.dfp)(old, new, step)
        # At a kink that blocks the step, a random convex combination of its two sides (section 5).
        weight = np.where(blocked[:, None], self._streams.uniform(runs, 1), 1.0)
        slopes = metrics.carried(weight * new + (1 - weight) * old, terms)
        factor = metrics.updated(factor, terms)
        # In the other updates the secant equation sets the size.
        if options.metric in ("uryasev", "shor"):
            size = magnitude(factor)
            factor, slopes = factor / size[:, None, None], slopes / size[:, None]
        self._factor[runs], self._slopes[runs] = factor, slopes

    def _watch_for_stall(self, runs: Ints, distance: Floats, gain: Floats) -> None:
        gate = self._gate
        moved = distance > _ROUNDING * (1 + norm(gate.best_x[runs]))
        # Where f* is 0, f could go on falling for ever in digits that mean nothing.
        moved &= gain > _ROUNDING * np.minimum(1, self._f_first[runs] - gate.best_f[runs])
        self._idle[runs] = idle = np.where(moved, 0, self._idle[runs] + 1)
        self._travelled[runs] |= moved
        stalled = idle >= _PATIENCE + gate.n
        # A worn metric can stall a descent, so it rests only when a fresh one gained nothing.
        self._fresh[runs] = stalled
        self.resting[runs] = stalled & ~self._travelled[runs]
