"""A variable metric descent from function values, which keeps going across kinks."""

import math
from collections import deque
from typing import cast

import numpy as np

from rpvm.arrays import Floats
from rpvm.solver.adaptive.run import Asking, Run

ROUNDING = 2.0**-52
WIDTH = 1e-4
LEAST_GAIN, MOST_GAIN = 0.02, 0.9
SELF_SCALING = 0.5
K = 0.8
HOPE = 3.0
WINDOW = 0.5
COARSE = 1e-4
RETURN = 0.03
TRIALS = 12
FAILS = 3
GROW = 3.0
CUT = 0.2


class Descent:
    """BFGS on a factor B, kept as `axes`: its rows are B's columns, and `slopes` is B'g."""

    def __init__(self, run: Run, x: Floats, f: float, lengths: Floats) -> None:
        self.run, self.x, self.f = run, x, f
        self.noise = 0.0
        """The error in f's values, as the last failed line search has shown it."""
        self._lengths = lengths
        self._axes = np.diag(lengths)
        self._slopes = np.zeros(run.n)
        self._gradient: Floats | None = None
        self._start_x, self._start_f = x, f
        self._fresh = True
        self._failures = 0
        self._recent = deque([math.inf], maxlen=3 + int(WINDOW * run.n))

    def finish(self, rival_f: float = math.inf, rival_x: Floats | None = None) -> Asking[None]:
        """Descend until f is as low as rounding allows, or plainly will not beat the rival."""
        if not (yield from self._begin()):
            return
        while True:
            self._recent.append(self.f)
            yield from self._iterate()
            self.run.end_iteration()
            if self._converged() or (self.f >= rival_f and self._beaten(rival_f, rival_x)):
                return

    def _begin(self) -> Asking[bool]:
        """Scale B so that the first step is one of `lengths` long."""
        for width in (1e-6, 1e-3, 1.0):
            slopes = yield from self._measure(width)
            steepest = float(np.abs(slopes).max())
            if steepest * width > 100 * ROUNDING * abs(self.f):
                break
        if not steepest > 0:
            return False
        root = math.sqrt(steepest) * _dot(slopes / steepest, slopes / steepest) ** 0.25
        self._axes /= root
        self._slopes = slopes / root
        return True

    def _iterate(self) -> Asking[None]:
        promise = _dot(self._slopes, self._slopes)
        direction = -_combine(self._slopes, self._axes)
        t = yield from self._search(direction, promise)
        if not t:
            yield from self._recover(promise)
            return
        self._failures = max(0, self._failures - 0.25)
        slopes = yield from self._measure(self._width(promise, t))
        self._update(t, direction, promise, slopes)

    def _floor(self) -> float:
        return max(self.noise, ROUNDING * abs(self.f))

    def _width(self, promise: float, t: float) -> float:
        """A small part of the last step, but enough for the differences to stand out of noise."""
        share = max(WIDTH * min(t, 1.0), min(300 * self._floor() / promise, 0.3))
        return share * math.sqrt(promise)

    def _measure(self, width: float) -> Asking[Floats]:
        """B'g, from differences along B's columns, which stop straddling a kink as B flattens."""
        run = self.run
        if run.has_gradient:
            if self._gradient is None:
                self.f, self._gradient = yield from run.value_and_gradient(self.x)
            return cast(Floats, np.einsum("ij,j->i", self._axes, self._gradient))
        steps = np.copysign(width, run.random.random(run.n) - 0.5)
        slopes = ((yield from run.values(self.x + steps[:, None] * self._axes)) - self.f) / steps
        if not math.isfinite(slopes.sum()):
            lost = ~np.isfinite(slopes)
            values = yield from run.values(self.x - steps[lost, None] * self._axes[lost])
            slopes[lost] = (self.f - values) / steps[lost]
            slopes[~np.isfinite(slopes)] = 0.0
        return slopes

    def _try(self, x: Floats) -> Asking[tuple[Floats, float, Floats | None]]:
        if self.run.has_gradient:
            return x, *(yield from self.run.value_and_gradient(x))
        return x, (yield from self.run.value(x)), None

    def _search(self, direction: Floats, promise: float) -> Asking[float]:
        """Move to a point where f has fallen, but by less than the slope promised. 0 if none.

        The slope must have changed on the way there, so a kink that is in the way lies behind.
        """
        start, f = self.x, self.f
        t, short, long, errors = 1.0, 0.0, math.inf, []
        for _ in range(TRIALS):
            trial = yield from self._try(start + t * direction)
            gain = (f - trial[1]) / (t * promise)
            if gain > LEAST_GAIN:
                short, (self.x, self.f, self._gradient) = t, trial
                if gain <= MOST_GAIN:
                    break
                t = GROW * t if long == math.inf else (t + long) / 2
            elif short:
                t, long = (short + t) / 2, t
            else:
                errors.append(abs(trial[1] - f))
                t, long = t * max(CUT if len(errors) < 4 else 0.05, 0.5 / (1 - gain)), t
                if long * promise < self._floor():
                    break
        if not short:
            self.noise = next((e for e in reversed(errors) if 0 < e < math.inf), 0.0)
        return short

    def _recover(self, promise: float) -> Asking[None]:
        """The slopes misled: x sits on a kink, or noise swamped them. Step aside and look again."""
        self._failures += 1
        if self._failures > FAILS:
            return
        if 1e4 * self.noise < promise:
            self._axes *= 0.1
            promise *= 0.01
        width = self._width(promise, 1.0)
        aside = _combine(self.run.random.standard_normal(self.run.n), self._axes)
        trial = yield from self._try(self.x + min(30 * width, 0.1 * math.sqrt(promise)) * aside)
        if trial[1] < math.inf:
            self.x, self.f, self._gradient = trial
        self._slopes = yield from self._measure(width)

    def _update(self, t: float, direction: Floats, promise: float, slopes: Floats) -> None:
        old, jump = self._slopes, slopes - self._slopes
        bend = -_dot(old, jump)
        if not bend > 1e-8 * promise:
            growth = math.sqrt(t) if t > 1 else 1.0
            self._axes *= growth
            self._slopes = slopes * growth
            return
        if self._fresh:
            growth, self._fresh = t * bend / _dot(jump, jump), False
        else:
            growth = max(1.0, t * promise / bend) ** SELF_SCALING
        change = old * (-K * math.sqrt(t / (growth or 1.0) / bend) / math.sqrt(promise)) - jump / bend
        self._axes += change[:, None] * direction
        self._slopes = slopes - change * _dot(old, slopes)
        if growth != 1:
            self._axes *= math.sqrt(growth)
            self._slopes *= math.sqrt(growth)

    def _converged(self) -> bool:
        promise, fall = _dot(self._slopes, self._slopes), self._start_f - self.f
        if self._failures > FAILS or not max(2 * self._floor(), 1e-32 * fall) < promise < math.inf:
            return True
        if len(self._recent) == self._recent.maxlen and abs(self._recent[0] - self.f) <= 4 * self._floor():
            return True
        if promise > ROUNDING * fall:
            return False
        # A minimum of 0 at 0 has no rounding error to stop at.
        return bool((np.abs(_combine(self._slopes, self._axes)) < 1e-11 * self._lengths).all())

    def _beaten(self, rival_f: float, rival_x: Floats | None) -> bool:
        pace = max(self._recent[0] - self.f, _dot(self._slopes, self._slopes))
        if HOPE * pace < self.f - rival_f or pace < COARSE * (self._start_f - self.f):
            return True
        if rival_x is None:
            return False
        now, before = (self.x - rival_x) / self._lengths, (self._start_x - rival_x) / self._lengths
        return _dot(now, now) < RETURN**2 * _dot(before, before)


def _dot(u: Floats, v: Floats) -> float:
    return float(np.add.reduce(u * v))


def _combine(weights: Floats, rows: Floats) -> Floats:
    return cast(Floats, np.einsum("i,ij->j", weights, rows))
