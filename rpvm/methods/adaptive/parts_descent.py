"""A descent that models each residual, piece and constraint, and steps to where their kinks meet.

It is sequential quadratic programming in a trust region. A step is judged by its merit: the loss
plus the price of the constraints' misses.
"""

import math
from typing import NamedTuple

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive import curvature
from rpvm.methods.adaptive.descent import Descent
from rpvm.methods.adaptive.differences import Ahead, Differences
from rpvm.methods.adaptive.linear_model import LinearModel
from rpvm.methods.adaptive.subproblem import INNER, Step
from rpvm.methods.adaptive.view import View
from rpvm.methods.protocol import Asking, Detail

# A step's gain is the fall of the merit over the fall that the model promised.
LEAST_GAIN, POOR, GOOD, EXACT = 1e-4, 0.2, 0.7, 0.9
GROW, SHRINK, CUT, DEEPEST_CUT = 2.5, 0.5, 0.3, 0.1
MOST_FAILURES = 7
RESTORATIONS = 3

AT_THE_EDGE = INNER - 1e-4
"""From this share of the radius on, a step is limited by it. That allows for rounding."""

# A part has a kink if it is far from a parabola, again and again, on steps that are short.
KINKED, SHORT, KINKS, FADING = 0.1, 0.1, 1.6, 0.8

HOPE = 10.0
OLD_AGE = 20
FAR, ENDLESS = 1e12, 1e30
STRAYING = 10.0


class Trial(NamedTuple):
    x: Floats
    detail: Detail
    step: Step
    radius: float
    ahead: Ahead


class PartsDescent(Descent):
    """It is `stuck` if it has ended where its model was wrong, as on a part's own kink."""

    def __init__(self, view: View, x: Floats, lengths: Floats, known: Detail | None) -> None:
        self._view, self.x, self._lengths = view, view.box.allowed(x), lengths
        self._detail, self._differences = known, Differences(view, lengths)
        self._scales, self._radius, self._sizes = lengths, 1.0, np.maximum(lengths, np.abs(x))
        self._metric: Floats | None = None
        self._model: LinearModel | None = None
        self._last: Trial | None = None
        self._ahead: Ahead = None
        self._merits: list[float] = []
        self._strides: list[float] = []
        self._steepest = self._promise = self._kinks = 0.0
        self._off_bounds = self._renewed = self.stuck = False

    @property
    def lengths(self) -> Floats:
        """Of its last steps."""
        return self._scales * max(self._strides[-4:], default=1.0)

    def begin(self) -> Asking[None]:
        known = self._detail
        if not known or (self._view.pack.has_gradient and known.jacobian is None):
            known, self._ahead = yield from self._evaluate(self.x)
        self._detail, self.lowest = known, known.value
        self.ended = known.parts is None or not np.isfinite(known.parts).all()
        self.stuck = self.ended and known.value < math.inf

    def iterate(self) -> Asking[None]:
        assert self._detail and self._detail.parts is not None
        parts, slopes = self._detail.parts, self._detail.jacobian
        if slopes is None:
            slopes = yield from self._differences.jacobian(self.x, parts, self._ahead)
        model = self._linearised(parts, np.where(np.isfinite(slopes), slopes, 0.0))
        self._last = best = None if self._kinks >= KINKS else (yield from self._search(model))
        if best and self._view.batch == 1 and best.detail.jacobian is None:
            self._last = best = yield from self._extended(model, best)
        self.noise, self.effects = model.noise, np.linalg.norm(model.slopes, axis=0)
        if best:
            self.x, self._detail, self._ahead = best.x, best.detail, best.ahead
            self.lowest = best.detail.value
            self._merits.append(model.merit(best.detail.parts))
            self.age = len(self._merits) / (15 + 2 * self._view.n)
            if len(self._merits) > 2:
                self.hope = HOPE * max(abs(self._merits[-3] - self._merits[-1]), self._promise)
            self._strides.append(float(np.abs(best.step.step).max()))
            self.ran_off = bool((np.abs(self.x) > ENDLESS * self._sizes).any())
        if model.error and not self._differences.central and not best:
            # With few digits, the slopes are what has failed. Both sides give better ones.
            self._differences.central, self._kinks, self._ahead = True, 0.0, None
            self._radius = max(self._strides[-4:], default=1.0)
        elif not best or self.ran_off or self._crawls():
            self.ended = True
            drowned = self._promise < 30 * model.noise
            self.stuck = model.failed or not (
                drowned or self._vanished() or model.stationary(self._steepest)
            )
            yield from self._restore(model)
            self.ran_off |= self._lost_to_rounding(model)
            if self.stuck and not best and self._detail.jacobian is None:
                yield from self._widen_differences(model)
            if self.stuck and self._kinks < KINKS and not (self._renewed or self.ran_off):
                self._renew()  # Tiny steps may have spoilt the metric or the radius.
        yield self._view.iteration

    def settled(self, rival: float) -> bool:
        """Under constraints it goes by its merit."""
        gap = self._merits[-1] - rival if self._merits else 0.0
        return self.hope < gap or (
            self.hope < 1e-6 * abs(rival) < math.inf and gap > -self.hope / HOPE
        )

    def price_all_rows(self) -> None:
        """For a search by value each row needs a price, also one that has not been in the way."""
        if (ranges := self._view.ranges) and (model := self._model):
            usual = model.usual_prices(model.steepness or self._steepest)
            ranges.weights[:] = np.maximum(2 * ranges.weights, usual)
            self._view.widest_misses = STRAYING * model.row_sizes

    def _linearised(self, parts: Floats, slopes: Floats) -> LinearModel:
        view, old, width = self._view, self._model, self._view.box.upper - self._view.box.lower
        metric, error = np.zeros((view.n, view.n)), float(np.nan_to_num(self._differences.error))
        if old and self._last:
            step = self._last.step
            multipliers, move = np.r_[step.shares, step.prices], step.step * self._scales
            self._look_for_kinks(old, parts, slopes @ move, np.abs(multipliers))
            helps = self._curvature_helps(old, move)
            change = multipliers @ (slopes - old.slopes / self._scales)
            self._metric = curvature.updated(self._metric, move, change, self._scales)
            metric = self._metric if helps and self._metric is not None else metric
        # A variable that has outgrown its length, in a box that is far wider, goes by its size.
        sizes = np.abs(self.x) / 2 * (width > 1e3 * self._lengths)
        self._scales = np.minimum(np.maximum(self._lengths, sizes), width)
        self._model = model = LinearModel(view, self.x, self._scales, parts, slopes, metric, error)
        if self._off_bounds:
            model.keep_off_bounds(None)
        self._steepest = max(self._steepest, model.steepness)
        return model

    def _look_for_kinks(
        self, old: LinearModel, parts: Floats, later: Floats, weights: Floats
    ) -> None:
        """On a parabola, a part changes by the mean of its slopes at the two ends of a step."""
        assert self._last
        earlier = old.slopes @ self._last.step.step
        error = weights @ np.abs(parts - old.parts - (earlier + later) / 2)
        # Wide differences err by about the root of the parts' error.
        error -= 3 * old.error**0.5 * weights @ (np.abs(old.slopes) @ np.abs(self._last.step.step))
        rough = error > KINKED * max(float(weights @ np.abs(later - earlier)), self._promise)
        short = self._strides[-1] < SHORT * max(1.0, *self._strides)
        ratios = self.x / (self.x - self._last.step.step * self._scales)
        if (ratios > 0).all():  # A variable far below its length may have moved by much of itself.
            short &= bool(np.abs(np.log(ratios)).max() < 2 * SHORT)
        whole = self._last.step.step[self._view.integral].any()
        # A flat minimum, like that of x⁴, is no parabola at any scale.
        matters = self._promise > max(
            10 * old.slight, 1e-6 * abs(self._merits[0] - self._merits[-1])
        )
        self._kinks = FADING * self._kinks + bool(rough and short and matters and not whole)

    def _curvature_helps(self, old: LinearModel, move: Floats) -> bool:
        """Least squares do best without it, unless they are slow and it foretold the last step."""
        if not old.plain_squares:
            return True
        if self._metric is None or len(self._merits) < 2:
            return False
        before, after = self._merits[-2:]
        plain = old.merit(old.parts + old.slopes @ (move / self._scales))
        curved = plain + move @ self._metric @ move / 2
        return bool(after > 0.8 * before and abs(curved - after) < abs(plain - after))

    def _search(self, model: LinearModel) -> Asking[Trial | None]:
        """The best of some trial steps from one model, if any is better than the start."""
        best, failures = None, 0
        while failures < MOST_FAILURES and (step := model.step(model.parts, self._radius)):
            model.set_prices(step)
            start = model.merit(model.parts)
            promise, length = (
                start - model.foretold(model.parts, step.step),
                model.length(step.step),
            )
            self._promise = self._promise if best or failures else promise
            if not promise > model.rounding + model.noise / 3:
                if (
                    best
                    or failures
                    or not (model.noise and AT_THE_EDGE * self._radius < length < 0.3)
                ):
                    break
                self._radius *= 10  # A longer step may stand out of the noise.
                continue
            trial = yield from self._corrected(model, step, promise)
            merit = model.merit(trial.detail.parts)
            if best and merit >= model.merit(best.detail.parts):
                self._radius = best.radius
                break
            if merit == math.inf and model.keep_off_bounds(step.step):
                self._off_bounds = True
            elif (gain := (start - merit) / promise) > LEAST_GAIN:
                best, self._promise, bounded = trial, promise, length > AT_THE_EDGE * self._radius
                self._radius = _next_radius(self._radius, length, gain)
                # While the model holds, a longer step costs one point and no new differences.
                if failures or not (bounded and abs(gain - 1) < 1 - EXACT) or length > 1e12:
                    break
            elif promise < model.slight:
                break
            else:
                failures += 1
                self._radius = min(self._radius, length) * max(DEEPEST_CUT, CUT / (1 - gain / 3))
        return best

    def _extended(self, model: LinearModel, best: Trial) -> Asking[Trial]:
        """Further steps without new differences: each one corrects the slopes (Broyden, 1965)."""
        step = best.step.step
        for turn in range(3 + self._view.n // 2):
            parts = best.detail.parts
            assert parts is not None
            # From exact slopes, those at the end of a parabola differ twice as much as the mean.
            error = (parts - model.parts - model.slopes @ step) * (1 if turn else 2)
            model = model.moved(best.x, parts, model.slopes + np.outer(error, step / (step @ step)))
            if not (found := model.step(parts, self._radius)):
                break
            step, start = found.step, model.merit(parts)
            if not (promise := start - model.foretold(parts, step)) > model.slight:
                break
            trial = yield from self._try(found._replace(step=best.step.step + step))
            if not (gain := (start - model.merit(trial.detail.parts)) / promise) > 0:
                break
            best = trial
            self._radius = max(self._radius, _next_radius(self._radius, model.length(step), gain))
        return best

    def _corrected(self, model: LinearModel, step: Step, promise: float) -> Asking[Trial]:
        """Where the parts have curved away from the model, step again with that error included."""
        start, first = model.merit(model.parts), (yield from self._try(step))
        merit, parts = model.merit(first.detail.parts), first.detail.parts
        if parts is None or merit == math.inf or start - merit > EXACT * promise:
            return first
        shifted = parts - model.slopes @ step.step
        if not (again := model.step(shifted, self._radius, like=step)):
            return first
        hoped = model.merit(shifted + model.slopes @ again.step)
        near = model.length(again.step - step.step) < model.length(step.step)
        if not (near and hoped < min(start, merit) - POOR * promise):
            return first
        second = yield from self._try(step._replace(step=again.step))
        return second if model.merit(second.detail.parts) < merit else first

    def _try(self, step: Step) -> Asking[Trial]:
        x = self._view.box.allowed(self.x + step.step * self._scales)
        detail, ahead = yield from self._evaluate(x)
        return Trial(x, detail, step, self._radius, ahead)

    def _evaluate(self, x: Floats) -> Asking[tuple[Detail, Ahead]]:
        """With room in the round, the differences are taken before it is known if they serve."""
        view, points = self._view, x[None]
        if view.batch > view.n and not view.pack.has_gradient:
            points = np.vstack([x, self._differences.points(x)])
        details = yield from view.details(points, view.pack.has_gradient)
        return details[0], details[1:] or None

    def _crawls(self) -> bool:
        merits, span = self._merits, 6 + self._view.n
        still = len(merits) > span and abs(merits[-1 - span] - merits[-1]) < 1e-9 * abs(merits[-1])
        return still or self._vanished() or self.age > OLD_AGE

    def _lost_to_rounding(self, model: LinearModel) -> bool:
        """Far along an equality, on an endless slope, rounding breaks it."""
        far = self._merits and (np.abs(self.x) > FAR * self._sizes).any()
        lower = far and self.lowest < min(self._view.best_f, self._merits[0])
        return bool(lower and self._view.ranges and model.excess(model.parts) < 1e-3)

    def _restore(self, model: LinearModel) -> Asking[None]:
        """A miss may be too small to show in the merit, and still above the tolerance."""
        parts = shifted = model.parts
        for _ in range(0 if self._last else RESTORATIONS):
            if not 0 < model.excess(parts) < 1e-6 + 100 * model.error:
                return
            if not (step := model.step(shifted, 100 * model.excess(model.parts))):
                return
            if (found := (yield from self._try(step)).detail.parts) is None:
                return
            parts, shifted = found, found - model.slopes @ step.step

    def _vanished(self) -> bool:
        """At x = 0 and f = 0 there is no rounding error to stop at."""
        merits = self._merits
        return (
            bool(merits) and self._strides[-1] < 1e-10 and abs(merits[-1]) < 1e-20 * abs(merits[0])
        )

    def _widen_differences(self, model: LinearModel) -> Asking[None]:
        """The parts may have fewer digits here than where that was measured. If so, go on."""
        if self._view.pack.noisy or (believed := self._differences.error) > 1e-7:
            return
        self._differences.error, self._differences.central = math.nan, False
        yield from self._differences.jacobian(self.x, model.parts)
        if self._differences.error > 10 * believed:
            self._renew()

    def _renew(self) -> None:
        self.ended, self.stuck, self._renewed = False, False, True
        self._metric, self._last, self._ahead, self._kinks = None, None, None, 0
        self._radius = max(self._strides, default=1.0)


def _next_radius(radius: float, length: float, gain: float) -> float:
    if gain < POOR:
        return SHRINK * length
    if length > AT_THE_EDGE * radius:
        return length if gain < GOOD else GROW * length
    return min(radius, 10 * length)  # The subproblem is accurate only relative to the radius.
