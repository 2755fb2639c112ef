"""A variable metric descent from function values, which keeps going across kinks."""

import math
from typing import cast

import numpy as np

from rpvm.arrays import Floats
from rpvm.solver.adaptive.run import Asking, Run

ROUNDING = 2.0**-52

# The line search. A step's gain is the fall of f over the fall that the slope promised.
LEAST_GAIN, MOST_GAIN = 0.2, 0.73
GROW, CUT, SPLIT = 2.3, 0.13, 0.32
RETREATS = 2
WALL = 100.0
TRIALS = 30

# The step for differences, as a share of the descent's own step.
NARROWEST, WIDEST = 3e-4, 0.3

# Departures from BFGS, whose metric collapses on a kink long before the minimum.
ALONG_STEP = 0.5
STRETCH, SHRINK = 0.5, 0.14
INFLATION = 3.0
HEAT, LEAST_PROMISE = 2.3, 0.1

# When a descent has had its turn.
HOPE = 6.0
SETTLED = 5e-4
TIED = 1e-7


class Descent:
    """BFGS on a factor B, kept as `axes`: its rows are B's columns, and `slopes` is B'g.

    The next step is -B B'g, and its promise, |B'g|², is the fall of f if f were linear. The point
    that descends may rise: `lowest` is the best value that it has had.
    """

    def __init__(self, run: Run, x: Floats, lengths: Floats) -> None:
        self._run, self._x, self._f = run, x, math.inf
        self._lengths = lengths
        self._axes = np.diag(lengths)
        self._slopes, self._promise = np.zeros(run.n), 0.0
        self._gradient: Floats | None = None
        self._width = NARROWEST
        self._heat = 0.0
        self._values: list[float] = []
        self._lows: list[float] = []
        self._period = 15 + int(3.6 * run.n)
        self._window = 3 + int(0.3 * run.n)
        self.lowest = math.inf
        self._noise = self._f_at_noise = 0.0
        self.ended = False
        self.hindered = False
        """Whether noise, steps in f or points without a value have spoilt its differences."""

    @property
    def age(self) -> float:
        """Its iterations, in periods: about what a metric in n variables takes to renew itself."""
        return len(self._lows) / self._period

    @property
    def noise(self) -> float:
        """The error in f's values, by chance or from rounding x. It may shrink along with f."""
        size = abs(self.lowest)
        return self._noise * (size / self._f_at_noise if size < self._f_at_noise else 1.0)

    def settle(self, rival: float = math.inf) -> Asking[None]:
        """Descend until only the last digits are left, or f plainly will not get below `rival`."""
        yield from self._begin()
        while not self.ended:
            yield from self._iterate()
            if self._settled(rival) or (self.lowest >= rival and self._beaten(rival)):
                return

    def polish(self) -> Asking[None]:
        """Go on for a few iterations."""
        for _ in range(10 + self._run.n):
            if not self.ended:
                yield from self._iterate()

    def _begin(self) -> Asking[None]:
        """Scale B so that the first step is one of `lengths` long."""
        self._f, self._gradient = yield from self._run.probe(self._x)
        self.ended = True
        if self._f == math.inf:
            return
        self._note()
        yield from self._measure_noise()
        for width in (NARROWEST, 0.03, 1.0):
            slopes = yield from self._measure(width)
            steepest = float(np.abs(slopes).max())
            if steepest * width > 100 * self._rounding() or (steepest and width == 1):
                root = math.sqrt(steepest) * _dot(slopes / steepest, slopes / steepest) ** 0.25
                self._axes /= root
                self._slopes = slopes / root
                self._promise = _dot(self._slopes, self._slopes)
                self.ended = not 1e-290 < self._promise < math.inf
                return

    def _iterate(self) -> Asking[None]:
        promise, direction = self._promise, -_combine(self._slopes, self._axes)
        t = yield from self._search(direction)
        if t:
            if len(self._lows) % 8 == 0:
                yield from self._measure_noise()
            # Differences must stand out of f's rounding error.
            share = max(self._width * min(t, 1.0), min(30 * self._rounding() / promise, WIDEST))
            slopes = yield from self._measure(share * math.sqrt(promise))
            self._note()
            self._update(t, direction, slopes)
            if self._width > WIDEST / 10 or not self._promise:
                self.hindered |= promise > 1e-10 * abs(self._f) and self._moves(direction, 1e-10)
        self.ended = not t or self._converged(direction)
        self._run.end_iteration()

    def _note(self) -> None:
        self.lowest = min(self.lowest, self._f)
        self._values.append(self._f)
        self._lows.append(self.lowest)

    def _rounding(self) -> float:
        return max(ROUNDING * abs(self._f), self.noise)

    def _measure_noise(self) -> Asking[None]:
        nudge = np.copysign(ROUNDING * self._x, self._run.random.random(self._run.n) - 0.5)
        change = abs(float((yield from self._run.values((self._x + nudge)[None]))[0]) - self._f)
        if change < math.inf:
            self._noise, self._f_at_noise = max(change, self.noise / 8), abs(self._f)

    def _measure(self, width: float) -> Asking[Floats]:
        """B'g, from differences along B's columns, which stop straddling a kink as B flattens."""
        if self._gradient is not None:
            return cast(Floats, np.einsum("ij,j->i", self._axes, self._gradient))
        run = self._run
        steps = np.copysign(width, run.random.random(run.n) - 0.5)
        values = yield from run.values(self._x + steps[:, None] * self._axes)
        slopes: Floats = (values - self._f) / steps
        if not 0 < abs(np.add.reduce(slopes)) < math.inf:
            # Beyond the edge of f's domain, or where pieces of a maximum tie, try the other side.
            lost = ~np.isfinite(slopes) if slopes.any() else slopes == 0
            values = yield from run.values(self._x - steps[lost, None] * self._axes[lost])
            slopes[lost] = (self._f - values) / steps[lost]
            slopes[~np.isfinite(slopes)] = 0.0
        return slopes

    def _search(self, direction: Floats) -> Asking[float]:
        """Move to where f has fallen by less than promised, and so to beyond a kink in the way.

        After a few retreats a rise is accepted, since closing in further would end on the kink,
        where differences tell nothing. Returns the step, or 0 if f has no value ahead.
        """
        start, f, promise = self._x, self._f, self._promise
        t, short, long, retreats, taken = 1.0, 0.0, math.inf, 0, 0.0
        for _ in range(TRIALS):
            x = start + t * direction
            value, gradient = yield from self._run.probe(x)
            gain = (f - value) / promise / t
            too_far = gain <= LEAST_GAIN - self._heat / promise / t
            if value < math.inf:
                self._x, self._f, self._gradient, taken = x, value, gradient, t
            else:
                self.hindered = True
            if gain > MOST_GAIN:
                short = t
            elif too_far and (retreats < RETREATS or (gain < -WALL and retreats < 8)):
                long, retreats = t, retreats + 1
            else:
                break
            t = GROW * t if long == math.inf else short + (long - short) * (SPLIT if short else CUT)
        # No fall at all may mean that noise has swamped the differences.
        misled = too_far and not short
        self._width = min(3 * self._width, WIDEST) if misled else max(self._width / 2, NARROWEST)
        return taken

    def _update(self, t: float, direction: Floats, slopes: Floats) -> None:
        old, promise, jump = self._slopes, self._promise, slopes - self._slopes
        bend = -_dot(old, jump)
        if 1e-8 * promise < bend < 1e100 * promise:
            if len(self._lows) == 2:
                growth = max(0.25 * t * bend / _dot(jump, jump), 1e-100)
            else:
                shortfall = min(t * promise / bend, 100.0)
                growth = shortfall ** (STRETCH if shortfall > 1 else SHRINK)
                growth *= INFLATION ** (1 / self._run.n)
            along = ALONG_STEP * math.sqrt(t / growth) / math.sqrt(bend) / math.sqrt(promise)
            change = old * -along - jump / bend
            self._axes += change[:, None] * direction
            slopes = slopes - change * _dot(old, slopes)
        else:
            growth = 0.5 * t
        promise = _dot(slopes, slopes)
        self._heat = self._crawl_heat()
        if promise > 0:
            growth = max(growth, LEAST_PROMISE * self._heat / promise)
        self._axes *= math.sqrt(growth)
        self._slopes, self._promise = slopes * math.sqrt(growth), promise * growth

    def _crawl_heat(self) -> float:
        """How far f may rise in a step. It is large while f falls steadily and does not converge.

        In a curved kink the steps are as long as the square root of the height above its floor.
        """
        lows, period = self._lows, self._period
        if len(lows) <= 2 * period:
            return 0.0
        fall, earlier = self._fall(period), lows[-1 - 2 * period] - lows[-1 - period]
        return HEAT * fall * (fall / earlier if fall < earlier else 1.0)

    def _fall(self, iterations: int) -> float:
        """How much `lowest` has fallen in the last iterations."""
        lows = self._lows
        return lows[-1 - iterations] - lows[-1] if len(lows) > iterations else math.inf

    def _depth(self) -> float:
        """How much f has fallen, apart from the first steps, which may come from any height."""
        return self._lows[len(self._lows) // 7] - self.lowest

    def _pace(self) -> float:
        """The range of f in the last few iterations."""
        if len(self._values) <= self._window:
            return math.inf
        return max(self._values[-1 - self._window :]) - self.lowest

    def _converged(self, direction: Floats) -> bool:
        rounding = self._rounding()
        if not max(2 * rounding, 1e-290) < self._promise < math.inf:
            return True
        if min(self._pace(), self._fall(20 + 4 * self._run.n)) <= 4 * rounding:
            return True
        return len(self._lows) % 4 == 0 and not self._moves(direction, ROUNDING)

    def _moves(self, step: Floats, share: float) -> bool:
        """Whether a step is more than a share of x. At 0, x has no rounding error to stop at."""
        return bool((np.abs(step) > share * (np.abs(self._x) + 1e-9 * self._lengths)).any())

    def _settled(self, rival: float) -> bool:
        if not 1 < self.age <= 10:
            return self.age > 10
        half = self._period // 2
        fall = self._fall(half)
        # The first descent often finds the only minimum, so it goes on while it converges.
        converging = rival == math.inf and fall < (self._fall(2 * half) - fall) / 2
        return fall < SETTLED * self._depth() and not converging

    def _beaten(self, rival: float) -> bool:
        pace = max(self._pace(), self._promise)
        return HOPE * pace < self.lowest - rival or pace < TIED * self._depth()


def _dot(u: Floats, v: Floats) -> float:
    return float(np.add.reduce(u * v))


def _combine(weights: Floats, rows: Floats) -> Floats:
    return cast(Floats, np.einsum("i,ij->j", weights, rows))
