"""A function's parts and constraints, linearised at one point."""

import math
from functools import cached_property

import numpy as np

from rpvm.arrays import Floats
from rpvm.goal.loss import loss_of, loss_slopes
from rpvm.methods.adaptive.damped_squares import DampedSquares
from rpvm.methods.adaptive.differences import FINEST, sizes_of
from rpvm.methods.adaptive.subproblem import Region, Rows, Step, best_step, reachable
from rpvm.methods.adaptive.view import View

_STATIONARY = 1e-4
_INSIDE = 0.9
_MARGIN, _FALL = 1.5, 0.4


class LinearModel:
    """Its steps, and its `slopes`, are in units of `scales`."""

    def __init__(
        self,
        view: View,
        x: Floats,
        scales: Floats,
        parts: Floats,
        slopes: Floats,
        metric: Floats,
        error: float,
    ) -> None:
        self.parts, self.slopes, self.error = parts, slopes * scales, error
        self._made_from = view, scales, metric
        self._metric, self._whole = _positive(metric * np.outer(scales, scales)), 1 / scales
        self._loss, self._ranges = view.pack.loss, view.ranges
        self._least_weights = view.least_weights
        self._own = own = len(parts) - (len(view.ranges.lower) if view.ranges else 0)
        self._integers = np.flatnonzero(view.integral)
        self._low = (view.box.lower + view.integral / 2 - x) / scales
        self._high = (view.box.upper - view.integral / 2 - x) / scales
        self.plain_squares = self._loss == "l2" and not (view.ranges or view.integral.any())
        self._widened = self._inside = self.failed = False
        shares = np.abs(loss_slopes(self._loss, parts[:own]))
        self.steepness = float(shares @ np.abs(self.slopes[:own]).sum(axis=1))
        """How much the loss could change in a step of 1, if its parts did not cancel."""
        weights = np.r_[shares, view.ranges.weights if view.ranges else ()]
        errors = 2e-16 * (np.abs(slopes) @ np.abs(x) + 5 * np.abs(parts))
        noise, self._sides = error * sizes_of(x, parts, slopes), np.zeros((2, 0))
        if ranges := view.ranges:  # Aim inside by the rounding error, to end on a feasible point.
            margins = np.minimum(
                (2 * errors + 0.7 * noise)[own:], (ranges.upper - ranges.lower) / 2
            )
            self._sides = np.array([ranges.lower + margins, ranges.upper - margins])
        self.rounding, self.noise = float(weights @ errors), float(np.linalg.norm(weights * noise))
        """The errors in the merit, from floats and from the function's few digits."""
        self.slight = 1e3 * self.rounding + 3 * self.noise

    def moved(self, x: Floats, parts: Floats, slopes: Floats) -> "LinearModel":
        """With the same scales and metric."""
        view, scales, metric = self._made_from
        return LinearModel(view, x, scales, parts, slopes / scales, metric, self.error)

    def keep_off_bounds(self, step: Floats | None) -> bool:
        """A logarithm has no value on a bound of 0. Returns whether `step` went to a bound."""
        low, high = _INSIDE * self._low, _INSIDE * self._high
        if self._inside or not (step is None or ((step < low) | (step > high)).any()):
            return False
        whole = self._integers
        low[whole], high[whole] = self._low[whole], self._high[whole]
        self._low, self._high, self._inside = low, high, True
        return True

    def length(self, step: Floats) -> float:
        return float(np.linalg.norm(step) if self.plain_squares else np.abs(step).max())

    def merit(self, parts: Floats | None) -> float:
        if parts is None:
            return math.inf
        merit = float(loss_of(self._loss, parts[: self._own]))
        if self._ranges:
            merit += float(self._ranges.misses(parts[self._own :]) @ self._ranges.weights)
        return merit if merit < math.inf else math.inf

    def excess(self, parts: Floats) -> float:
        """The step that the worst row needs, of those that miss by more than the tolerance."""
        if not (ranges := self._ranges):
            return 0.0
        misses = ranges.misses(parts[self._own :])
        return float(np.max(misses / self.row_sizes, where=misses > ranges.tolerance, initial=0.0))

    def foretold(self, parts: Floats, step: Floats) -> float:
        return self.merit(parts + self.slopes @ step) + float(step @ self._metric @ step) / 2

    def step(self, parts: Floats, radius: float, like: Step | None = None) -> Step | None:
        """The best one within the radius, if the parts at the start were `parts`."""
        if self.plain_squares:
            step = self._squares.step(parts, radius, bool(like))
            if ((self._low <= step) & (step <= self._high)).all():
                return Step(step, 2 * (parts + self.slopes @ step), np.zeros(0))
            return self._damped_in_the_box(parts, radius, bool(like))
        return self._with_whole_steps(parts, radius, like)

    def _with_whole_steps(self, parts: Floats, radius: float, like: Step | None) -> Step | None:
        """Each integer variable in turn is rounded to its better side, or moves as in `like`."""
        metric = self._metric
        low, high = np.maximum(self._low, -radius), np.minimum(self._high, radius)
        if like:
            low[self._integers] = high[self._integers] = like.step[self._integers]
        found = self._solved(parts, metric, radius, low, high)
        for index in () if like else self._integers:
            if not found:
                break
            options, steps = [], found.step[index] / self._whole[index]
            for count in {math.floor(steps + 1e-6), math.ceil(steps - 1e-6)}:
                low[index] = high[index] = at = count * self._whole[index]
                if abs(at) <= radius * (1 + 1e-9):
                    options.append(self._solved(parts, metric, radius, low, high))
            ranked = [(self._rank(parts, o.step), place) for place, o in enumerate(options) if o]
            if found := options[min(ranked)[1]] if ranked else None:
                low[index] = high[index] = found.step[index]
        return found

    def _damped_in_the_box(self, parts: Floats, radius: float, as_before: bool) -> Step | None:
        """Bounds shorten the step, so it needs less damping."""
        low, high = np.maximum(self._low, -radius), np.minimum(self._high, radius)

        def with_damping(damping: float) -> Step | None:
            self._squares.damping = damping
            return self._solved(parts, self._metric + damping * np.eye(len(low)), radius, low, high)

        damping = self._squares.damping
        found = None if as_before else with_damping(0.0)
        if found and self.length(found.step) < radius:
            return found
        for _ in range(12):
            found, damping = with_damping(damping), damping / 5
            if as_before or not found or self.length(found.step) > radius / 2:
                break
        return found

    def _rank(self, parts: Floats, step: Floats) -> tuple[bool, float]:
        after = (parts + self.slopes @ step)[self._own :]
        slack = 1e-6 * np.abs(self.slopes[self._own :]) @ np.abs(step)
        broken = self._ranges and (self._ranges.misses(after) > slack).any()
        return bool(broken), self.foretold(parts, step)

    def _solved(
        self, parts: Floats, metric: Floats, radius: float, low: Floats, high: Floats
    ) -> Step | None:
        own, ranges, slopes = self._own, self._ranges, self.slopes * radius
        rows = Rows(slopes[own:], *(self._sides - parts[own:]))
        region = Region(low / radius, high / radius, rows)
        region, nearest = reachable(*region) if ranges else (region, None)
        self._widened, metric = nearest is not None, metric * radius**2
        found = best_step(self._loss, parts[:own], slopes[:own], metric, region)
        if not found:  # Rounding may have spoilt a metric that is far from round.
            metric = metric + 1e-6 * np.trace(metric) * np.eye(len(metric))
            found = best_step(self._loss, parts[:own], slopes[:own], metric, region)
        if not found and nearest is not None and nearest.any():
            found = Step(nearest, np.zeros(own), np.zeros(len(parts) - own))
        self.failed = not found
        return found and found._replace(step=found.step * radius)

    @cached_property
    def _squares(self) -> DampedSquares:
        exact = self._made_from[0].pack.has_gradient
        return DampedSquares(self.slopes, self._metric, 0.0 if exact else FINEST)

    @cached_property
    def row_sizes(self) -> Floats:
        """How much each row could change in a step of 1. For a level one, its size."""
        sizes = np.abs(self.slopes[self._own :]).sum(axis=1)
        return np.where(sizes > 0, sizes, np.abs(self.parts[self._own :]))

    def usual_prices(self, steepness: float) -> Floats:
        """A multiplier is about the slope of the loss over its row's."""
        sizes = self.row_sizes
        return np.where(sizes > 0, (steepness or 1.0) / sizes, 0.0)

    def set_prices(self, step: Step) -> None:
        """Powell's rule, and then high enough for the step to promise a fall."""
        if not (ranges := self._ranges):
            return
        weights, own = ranges.weights, self._own
        usual = self.usual_prices(self.steepness)
        needed = _MARGIN * np.abs(step.prices)
        needed = np.minimum(needed, 1e2 * usual) if self._widened else needed
        after = self.parts + self.slopes @ step.step
        before = ranges.misses(self.parts[own:])
        needed = np.maximum(needed, np.where(before > 0, 1e-3 * usual, 0.0))
        weights[:] = np.maximum(np.maximum(needed, self._least_weights), (weights + needed) / 2)
        mended = before - ranges.misses(after[own:])
        cost = loss_of(self._loss, after[:own]) - loss_of(self._loss, self.parts[:own])
        cost += step.step @ self._metric @ step.step / 2
        lacking = cost + _FALL * abs(cost) - weights @ mended
        if lacking > 0 and (gain := usual @ mended) > 0:
            weights += usual * lacking / gain

    def stationary(self, steepest: float) -> bool:
        """Whether no direction falls, by the slopes alone: a wrong metric cannot hide one."""
        radius = 1e-5
        low, high = np.maximum(self._low, -radius), np.minimum(self._high, radius)
        low[self._integers] = high[self._integers] = 0.0
        step = self._solved(self.parts, 0 * self._metric, radius, low, high)
        if not step:
            return False
        fall = self.merit(self.parts) - self.merit(self.parts + self.slopes @ step.step)
        slight = _STATIONARY * radius * max(self.steepness, 1e-3 * steepest)
        return fall <= slight + 10 * self.rounding


def _positive(metric: Floats) -> Floats:
    if not (metric.any() and np.isfinite(metric).all()):
        return np.zeros(metric.shape)
    curvatures, axes = np.linalg.eigh(metric)
    positive: Floats = (axes * np.maximum(curvatures, 1e-14 * curvatures[-1])) @ axes.T
    return positive
