"""The paper's variable metric descent: substep 2.1."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from rpvm.arrays import Floats, Ints, Mask
from rpvm.methods.linalg import dot, magnitude, norm, safe_norm, times, transposed_times
from rpvm.methods.options import Numeric, Options, Positive
from rpvm.methods.paper import metrics
from rpvm.methods.paper.dynamics import Elitist
from rpvm.methods.paper.steps import Line, optimal_step, wolfe_step
from rpvm.methods.protocol import Asking, Pack, Reason, Request
from rpvm.methods.stops import Stop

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


class PaperDescent:
    """The state of each run's descent from its present point."""

    def __init__(self, pack: Pack, options: DescentOptions, at: Elitist) -> None:
        self._pack, self._options, self._at = pack, options, at
        size, n = pack.size, pack.n
        self._factor = np.empty((size, n, n))
        self._slopes = np.empty((size, n))
        self._reach = np.empty(size)
        """The length of a typical step."""
        self._idle = np.zeros(size, dtype=np.int64)
        """Iterations since f last fell."""
        self._fresh = np.ones(size, dtype=bool)
        self._travelled = np.zeros(size, dtype=bool)
        self._f_first, self._f_last = self._at.f.copy(), np.full(size, np.inf)
        self._x_last = self._at.x.copy()
        self._jumped = np.zeros(size, dtype=bool)
        self.resting = np.zeros(size, dtype=bool)
        """Runs whose descent has stalled. They spend nothing until they move to another point."""

    def advance(self, runs: Ints) -> Asking[Floats]:
        """One step for each run that can make one. Returns the trial points T⁰ of all."""
        moved = runs[self._at.f[runs] != self._f_last[runs]]
        self.resting[moved], self._idle[moved] = False, 0
        trial = self._at.x[runs]
        awake = ~self.resting[runs] & (self._at.f[runs] < np.inf)
        if awake.any():
            # A descent that rested is fresh, so its restart takes the gradient.
            yield from self._follow_jump(runs[self._jumped[runs] & ~self._fresh[runs]])
            yield from self._restart(runs[awake & self._fresh[runs]])
            trial[awake] = yield from self._step(runs[awake])
        self._x_last[runs], self._f_last[runs] = self._at.x[runs], self._at.f[runs]
        return trial

    def note_jumps(self, runs: Ints) -> None:
        """To be called right after the perturbation."""
        self._jumped[runs] = self._at.f[runs] != self._f_last[runs]

    def _follow_jump(self, runs: Ints) -> Asking[None]:
        """A perturbed point has won, and substep 2.1 needs the gradient there. The metric stays."""
        if not len(runs):
            return
        x = self._at.x[runs]
        # At the minimum left behind, steps may have shrunk until differences are only rounding.
        least = np.minimum(norm(x - self._x_last[runs]), self._first_reach(x))
        self._reach[runs] = reach = np.maximum(self._reach[runs], least)
        self._slopes[runs] = yield from self._gradient(runs, x, self._factor[runs], reach)

    def _restart(self, runs: Ints) -> Asking[None]:
        if not len(runs):
            return
        pack = self._pack
        x = self._at.x[runs]
        self._fresh[runs], self._idle[runs], self._travelled[runs] = False, 0, False
        self._factor[runs] = np.eye(pack.n)
        self._reach[runs] = reach = self._first_reach(x)
        self._slopes[runs] = yield from self._gradient(runs, x, self._factor[runs], reach)

    def _first_reach(self, x: Floats) -> Floats:
        return np.minimum(0.01 * (1 + norm(x)), self._options.omega_max)

    def _gradient(self, runs: Ints, x: Floats, factor: Floats, reach: Floats) -> Asking[Floats]:
        width = np.maximum(_STENCIL * reach, _FLOOR * _ROUNDING * norm(x)) / magnitude(factor)
        return scaled_gradient(self._pack, runs, x, factor, width)

    def _step(self, runs: Ints) -> Asking[Floats]:
        pack, options = self._pack, self._options
        x, f = self._at.x[runs], self._at.f[runs]
        factor, slopes, reach = self._factor[runs], self._slopes[runs], self._reach[runs]

        heading = -slopes
        direction = times(factor, heading)
        speed = safe_norm(direction)
        speed = np.where(speed > 0, speed, 1.0)
        if options.direction == "normalized":  # Equation (20); otherwise Remark 1.
            heading, direction = heading / speed[:, None], direction / speed[:, None]
            speed = np.ones(len(runs))
        omega = yield from self._step_length(Line(runs, x, f, direction), heading, reach / speed)
        fell = self._at.f[runs] < f
        capped = fell & (omega >= options.omega_max) & (options.step != "fixed")
        alive = pack.remaining[runs] > 0
        yield Reason(runs[alive], np.where(capped, Stop.STILL_FALLING, Stop.ITERATIONS)[alive])

        distance = np.where(fell, omega * speed, 0.0)
        reach = np.maximum(_SHRINK * reach, np.sqrt(reach * distance))
        # An optimal step ends on a kink. The gradient just past it is the one not yet seen.
        beyond = ((distance + _OVERSHOOT * reach) / speed)[:, None]
        new_slopes = yield from self._gradient(runs, x + beyond * direction, factor, reach)
        self._learn(runs, factor, new_slopes, beyond * heading, ~fell)
        self._reach[runs] = reach
        self._watch_for_stall(runs, distance, f - self._at.f[runs])
        return pack.box.clip(x + omega[:, None] * direction)

    def _step_length(self, line: Line, heading: Floats, guess: Floats) -> Asking[Floats]:
        options = self._options
        if options.step == "optimal":
            return (yield from optimal_step(line, guess, options.omega_max))
        if options.step == "wolfe":
            slope = dot(self._slopes[line.runs], heading)
            return (yield from wolfe_step(line, slope, guess, options.omega_max))
        omega = np.full(len(guess), min(options.omega, options.omega_max))
        yield from line.values(omega[:, None])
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
        weight = np.where(blocked[:, None], self._pack.streams.uniform(runs, 1), 1.0)
        slopes = metrics.carried(weight * new + (1 - weight) * old, terms)
        factor = metrics.updated(factor, terms)
        # In the other updates the secant equation sets the size.
        if options.metric in ("uryasev", "shor"):
            size = magnitude(factor)
            factor, slopes = factor / size[:, None, None], slopes / size[:, None]
        self._factor[runs], self._slopes[runs] = factor, slopes

    def _watch_for_stall(self, runs: Ints, distance: Floats, gain: Floats) -> None:
        moved = distance > _ROUNDING * (1 + norm(self._at.x[runs]))
        # Where f* is 0, f could go on falling for ever in digits that mean nothing.
        moved &= gain > _ROUNDING * np.minimum(1, self._f_first[runs] - self._at.f[runs])
        self._idle[runs] = idle = np.where(moved, 0, self._idle[runs] + 1)
        self._travelled[runs] |= moved
        stalled = idle >= _PATIENCE + self._pack.n
        # A worn metric can stall a descent, so it rests only when a fresh one gained nothing.
        self._fresh[runs] = stalled
        self.resting[runs] = stalled & ~self._travelled[runs]


def scaled_gradient(
    pack: Pack, runs: Ints, x: Floats, factor: Floats, width: Floats
) -> Asking[Floats]:
    """B'g at x (section 3), from the user's gradient or differences of `width` along B's columns.

    As B flattens across a kink its columns stop straddling it, which coordinate differences never
    do. Random signs keep the stencil from leaning to one side. A slope without a value is 0.
    """
    if not pack.has_gradient:
        return (yield from _differences(pack, runs, x, factor, width))
    slopes = transposed_times(factor, (yield Request(runs, x[:, None], gradient=True))[1])
    mute = ~slopes.any(axis=1)  # The gradient was NaN, or 0 as it may be on a kink.
    if mute.any():
        slopes[mute] = yield from _differences(pack, runs[mute], x[mute], factor[mute], width[mute])
    return slopes


def _differences(
    pack: Pack, runs: Ints, x: Floats, factor: Floats, width: Floats
) -> Asking[Floats]:
    steps = np.where(pack.streams.uniform(runs, pack.n) < 0.5, width[:, None], -width[:, None])
    stencil = np.empty((len(runs), pack.n + 1, pack.n))
    stencil[:, 0] = x
    stencil[:, 1:] = x[:, None] + steps[:, :, None] * factor.transpose(0, 2, 1)
    values = yield Request(runs, stencil)
    slopes = (values[:, 1:] - values[:, :1]) / steps
    return np.where(np.isfinite(slopes), slopes, 0.0)
