"""A variable metric descent from function values, which keeps going across kinks."""

import math
from operator import mul
from typing import cast

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive.descent import Descent
from rpvm.methods.adaptive.view import View
from rpvm.methods.protocol import Asking

ROUNDING = 2.0**-52
_HALF: Floats = np.array(0.5)  # NumPy takes longer over a float.

# The line search. A step's gain is the fall of f over the fall that the slope promised.
LEAST_GAIN, MOST_GAIN = 0.2, 0.73
GROW, CUT, SPLIT = 2.3, 0.13, 0.32
RETREATS = 2
WALL = 100.0
TRIALS = 30
ASIDE = 0.9
"""Where a point has no value, the next try is so much of its step: it may have failed by chance."""

# As long as f has been a parabola along each step, it gets plain BFGS with an exact line search.
PARABOLIC, NEAR_ENOUGH, MOST_AIM, FINER = 0.003, 0.9, 30.0, 0.003

# The step for differences, as a share of the descent's own step.
NARROWEST, WIDEST = 1e-3, 0.3
CLEAR = 100.0
"""A difference should be so many times the error in f."""

# Departures from BFGS, whose metric collapses on a kink long before the minimum.
ALONG_STEP = 0.5
STRETCH, SHRINK = 0.5, 0.14
INFLATION = 3.0
HEAT, LEAST_PROMISE = 2.3, 0.1

# When a descent has had its turn.
HOPE = 6.0
CRAWLING = 10
TIED = 6e-7


class Bfgs(Descent):
    """BFGS on a factor B, kept as `axes`: its rows are B's columns, and `slopes` is B'g.

    The next step is -B B'g, and its promise, |B'g|², is the fall of f if f were linear. The point
    that descends may rise: `lowest` is the best value that it has had.
    """

    def __init__(self, run: View, x: Floats, axes: Floats, value: float | None) -> None:
        """The first step is one of `axes` long. `value` is f at x, if that is known."""
        self._run, self.x, self._f, self.axes = run, x, math.inf if value is None else value, axes
        self._lengths: list[float] = np.minimum(np.linalg.norm(axes, axis=0), 1.0).tolist()
        self._slopes, self._promise = np.zeros(len(axes)), 0.0
        self._gradient: Floats | None = None
        self._width, self._in_doubt = NARROWEST, False
        self._heat, self._parabolic = 0.0, False
        self._values: list[float] = []
        self._lows: list[float] = []
        self._period = 15 + int(3.6 * run.n)
        self._window = 3 + int(0.3 * run.n)
        self._noise, self._f_at_noise = 0.0, 1.0

    def settled(self, rival: float) -> bool:
        gap = self.lowest - rival
        return self.age > CRAWLING or (gap >= 0 and self.hope < max(gap, TIED * self._depth()))

    def begin(self) -> Asking[None]:
        """Scale B so that the first step has the length that was given."""
        if self._f == math.inf or self._run.pack.has_gradient:
            self._f, self._gradient = yield from self._run.probe(self.x)
        self.ended = True
        self._note()
        if self._f == math.inf or not len(self.axes):
            return
        for width in (NARROWEST, 0.03, 1.0):
            slopes = yield from self._measure(width)
            steepest = float(np.abs(slopes).max())
            if steepest * width > 100 * self._rounding() or (steepest and width == 1):
                root = math.sqrt(steepest) * _dot(slopes / steepest, slopes / steepest) ** 0.25
                self.axes /= root
                self._slopes = slopes / root
                self._promise = _dot(self._slopes, self._slopes)
                self.ended = not 1e-290 < self._promise < math.inf
                return

    def iterate(self) -> Asking[None]:
        promise, direction = self._promise, -_combine(self._slopes, self.axes)
        t = yield from self._search(direction)
        if t:
            for _ in range(3):
                slopes = yield from self._measure(width := self._width_at(t))
                if not slopes.any() and self._gradient is None:  # Rounding has hidden them.
                    self._note_noise(max(self.noise, width * math.sqrt(promise)))
                if self._width_at(t) < 4 * width:
                    break
            self._note()
            self._update(t, direction, slopes)
            if self._width > WIDEST / 10 or not self._promise:
                self.hindered |= promise > 1e-10 * abs(self._f) and self._moves(direction, 1e-10)
        self.ended = not t or self._converged(direction)
        self.hope = HOPE * max(self._pace(), self._promise)
        yield self._run.iteration

    def _note(self) -> None:
        self.lowest = min(self.lowest, self._f)
        self._values.append(self._f)
        self._lows.append(self.lowest)
        self.age = len(self._lows) / self._period
        self.lifted = self._f - self.lowest > 1e-6 * abs(self.lowest) + 3 * self.noise
        # The error may shrink along with f.
        self.noise = self._noise * min(abs(self.lowest) / self._f_at_noise, 1.0)

    def _rounding(self) -> float:
        return max(ROUNDING * abs(self._f), self.noise)

    def _width_at(self, t: float) -> float:
        """Differences must stand out of f's rounding error."""
        fine = FINER if self._parabolic else 1.0
        least = min(CLEAR / math.sqrt(fine) * self._rounding() / self._promise, WIDEST)
        return max(fine * self._width * min(t, 1.0), least) * math.sqrt(self._promise)

    def _adjust_width(self, misled: bool) -> None:
        """No fall at all may mean that noise has swamped the differences."""
        self._in_doubt = misled
        self._width = min(3 * self._width, WIDEST) if misled else max(self._width / 2, NARROWEST)

    def _measure_noise(self, steps: Floats, slopes: Floats) -> Asking[None]:
        """Part of a difference should bring that part of its change, which rounding spoils too."""
        run, axis = self._run, int(np.abs(slopes).argmax())
        step = 0.38 * steps[axis]
        values = yield from run.values(self.x + step * self.axes[None, axis])
        error = abs(run.without_walls(values).item() - self._f - step * slopes[axis])
        if error < 0.01 * abs(self._f) + 0.1 * self._promise:  # More than that is a wall.
            # A slight error may be curvature.
            stands_out = CLEAR * error > abs(step * slopes[axis])
            self._note_noise(max(error * stands_out, min(error, self.noise), self.noise / 4))
            if stands_out and error > 1e-10 * abs(self._f):
                yield from run.check_for_noise(self.x, self._f)

    def _note_noise(self, noise: float) -> None:
        self._noise = self.noise = noise
        self._f_at_noise = abs(self._f) + 1e-300

    def _signed(self, width: float) -> Floats:
        return np.copysign(width, self._run.random.random(len(self.axes)) - _HALF)

    def _differences(self, width: float) -> Asking[tuple[Floats, Floats]]:
        steps = self._signed(width)
        return steps, (yield from self._run.values(self.x + steps[:, None] * self.axes))

    def _measure(self, width: float) -> Asking[Floats]:
        """B'g, from differences along B's columns, which stop straddling a kink as B flattens."""
        run = self._run
        if self._gradient is not None:
            steps, slopes = self._signed(width), np.einsum("ij,j->i", self.axes, self._gradient)
        else:
            steps, values = yield from self._differences(width)
            slopes = (run.without_walls(values) - self._f) / steps
            if not 0 < sum(map(abs, slopes.tolist())) < math.inf:
                # Beyond the edge of f's domain, or where pieces tie, try the other side.
                lost = ~(np.abs(slopes) < 1e300) if slopes.any() else slopes == 0
                steps[lost] *= -1
                values = yield from run.values(self.x + steps[lost, None] * self.axes[lost])
                slopes[lost] = (run.without_walls(values) - self._f) / steps[lost]
                slopes[~np.isfinite(slopes)] = 0.0
        # Before the first step, the width is a guess, and curvature would pass for noise.
        if (len(self._lows) % 8 == 1 or self._in_doubt) and self._promise and slopes.any():
            yield from self._measure_noise(steps, slopes)
        return cast(Floats, slopes)

    def _search(self, direction: Floats) -> Asking[float]:
        """Move to where f has fallen by less than promised, and so to beyond a kink in the way.

        After a few retreats a rise is accepted, since closing in further would end on the kink,
        where differences tell nothing. Returns the step, or 0 if f has no value ahead.
        """
        start, f, promise = self.x, self._f, self._promise
        t, short, long, retreats, taken = 1.0, 0.0, math.inf, 0, 0.0
        learnt, last, holes, gain = self._run.learnt, math.nan, 0, 0.0
        aiming = self._parabolic
        for _ in range(TRIALS):
            x = start + (direction if t == 1 else t * direction)
            value, gradient = yield from self._run.probe(x)
            if f < value == last < math.inf:
                learnt.wall = value
                if self._f == value:
                    self.x, self._f, taken = start, f, 0.0
            last, value = value, math.inf if f < value == learnt.wall else value
            if value < math.inf:
                self.x, self._f, self._gradient, taken = x, value, gradient, t
            elif (holes := holes + 1) == 1:
                t *= ASIDE  # One point may fail by chance.
                continue
            gain = (f - value) / promise / t
            too_far = gain <= LEAST_GAIN - self._heat / promise / t
            share = 0.5 / (1 - gain) if aiming and gain < 1 else 1.0
            if not NEAR_ENOUGH < share < 1 / NEAR_ENOUGH:
                aiming, t = False, t * min(max(share, 1 / MOST_AIM), MOST_AIM)
                continue
            if gain > MOST_GAIN:
                short = t
            elif too_far and (retreats < RETREATS or (gain < -WALL and retreats < 8)):
                long, retreats = t, retreats + 1
            else:
                break
            t = GROW * t if long == math.inf else short + (long - short) * (SPLIT if short else CUT)
        self.hindered |= holes > 2
        self._adjust_width(misled=gain <= LEAST_GAIN - self._heat / promise / t and not short)
        return taken

    def _update(self, t: float, direction: Floats, slopes: Floats) -> None:
        old, promise, jump = self._slopes, self._promise, slopes - self._slopes
        bend = -_dot(old, jump)
        # On a parabola the fall is the step times the mean of the slopes at its ends.
        error = abs((self._values[-2] - self._f) / t - promise + bend / 2)
        self._parabolic = error < PARABOLIC * bend and (self._parabolic or len(self._lows) == 2)
        if 1e-8 * promise < bend < 1e100 * promise:
            shortfall = min(t * promise / bend, 100.0)
            if len(self._lows) == 2:
                growth = max(0.25 * t * bend / _dot(jump, jump), 1e-100)
            elif self._parabolic:
                growth = max(shortfall, 1.0) ** STRETCH
            else:
                growth = shortfall ** (STRETCH if shortfall > 1 else SHRINK)
                growth *= INFLATION ** (1 / len(slopes))
            along = math.sqrt(t / growth) / math.sqrt(bend) / math.sqrt(promise)
            along *= 1.0 if self._parabolic else ALONG_STEP
            change = old * -along - jump / bend
            self.axes += change[:, None] * direction
            slopes = slopes - change * _dot(old, slopes)
        else:
            growth = 0.5 * t
        promise = _dot(slopes, slopes)
        self._heat = self._crawl_heat()
        if promise > 0:
            growth = max(growth, LEAST_PROMISE * self._heat / promise)
        self.axes *= math.sqrt(growth)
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
        for move, x, length in zip(step.tolist(), self.x.tolist(), self._lengths, strict=True):
            if abs(move) > share * (abs(x) + 1e-9 * length):
                return True
        return False


def _dot(u: Floats, v: Floats) -> float:
    if len(u) >= 8:
        return float(np.add.reduce(u * v))
    total = 0.0  # The same bits, sooner: NumPy too adds so few in their order.
    for product in map(mul, u.tolist(), v.tolist()):
        total += product
    return total


def _combine(weights: Floats, rows: Floats) -> Floats:
    return cast(Floats, np.einsum("i,ij->j", weights, rows))
