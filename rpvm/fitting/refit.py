"""Fitting again from close by, with the slopes that are known. A search would begin from nothing.

It is a trust-region descent, in which lengths are standard errors. Where that fails, as on a kink
or at a constraint, the default method takes over.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.fitting.problem import FitProblem, Point, Work
from rpvm.fitting.shape import Shape
from rpvm.goal.loss import Loss, loss_of
from rpvm.methods.adaptive import ADAPTIVE, AdaptiveOptions
from rpvm.methods.adaptive.subproblem import Region, Rows, best_step
from rpvm.methods.protocol import Limits
from rpvm.model.box import Box
from rpvm.model.call import Answer
from rpvm.model.returned import Extras
from rpvm.run.loop import Loop
from rpvm.run.spec import RunSpec

_RADIUS, _MOST_STEPS, _MOST_FAILURES = 10.0, 60, 5
_LEAST_CURVATURE = 1e-6
_CLOSE = 0.05
"""If the misfit falls as predicted and by less than this, the slopes need not be measured again."""
_SEARCH_EVALUATIONS = 100
"""A search that takes over gets n + 1 times this many."""


@dataclass(frozen=True)
class Slopes:
    """What a descent knows at its point, and hands on to the next."""

    jacobian: Floats
    hessian: Floats
    fresh: bool = False
    """Whether they were measured at that point."""


class Refitted(NamedTuple):
    point: Point
    slopes: Slopes


class Refit:
    def __init__(self, problem: FitProblem, shape: Shape, free: Mask, tolerance: float) -> None:
        """A descent ends once no step promises to lower the misfit by more than `tolerance`."""
        self._problem, self._shape, self._free = problem, shape, free
        self.tolerance = tolerance + shape.noise
        self._loss: Loss = problem.errors.loss if problem.errors else "max"
        self._weight = problem.errors.weight if problem.errors else 1.0

    def descend(self, point: Point, slopes: Slopes) -> Work[Refitted]:
        if not (point.valued and self._free.any()):
            return Refitted(point, slopes)
        radius, failures = _RADIUS, 0
        if not (slopes.fresh or self._problem.errors):
            slopes = yield from self._measured(point, slopes)
        for _ in range(_MOST_STEPS if point.feasible and not self._shape.kinked else 0):
            move, promised, length = self.step(point, slopes, radius)
            if not promised > self.tolerance or failures >= _MOST_FAILURES:
                if not slopes.fresh:
                    slopes, failures = (yield from self._measured(point, slopes)), 0
                    radius = max(radius, 1.0)
                    continue
                # Failures shorten the steps until they promise little, though much may be left.
                stalled = radius < _RADIUS and self.step(point, slopes)[1] > 30 * self.tolerance
                if not (stalled or math.isnan(promised)):
                    return Refitted(point, slopes)
                break
            (trial,) = yield from self._problem.evaluate(point.at + move)
            if not trial.feasible:
                break
            gain = (point.misfit - trial.misfit) / promised
            if gain > 0:
                still = slopes.fresh and promised < _CLOSE and gain > 0.5
                slopes = yield from self._moved(point, trial, slopes, still, gain)
                radius = max(radius, 3 * length) if gain > 0.7 else length / (1 + (gain < 0.2))
                point, failures = trial, 0
            elif slopes.fresh:
                radius, failures = length / 4, failures + 1
            else:
                slopes = yield from self._measured(point, slopes)
        return Refitted((yield from self._searched(point)), replace(slopes, fresh=False))

    def step(
        self, point: Point, slopes: Slopes, radius: float = _RADIUS
    ) -> tuple[Floats, float, float]:
        """The best move by these slopes, the fall that it promises, and its length."""
        problem, free, weights = self._problem, self._free, self._problem.weights(point)
        parts, jacobian = weights * point.numbers, weights[:, None] * slopes.jacobian[:, free]
        hessian = slopes.hessian[np.ix_(free, free)]
        sizes = np.fmax(problem.sizes(point.at), self._shape.errors * ~problem.in_logarithms)[free]
        if problem.errors:
            stacked = np.vstack([jacobian * sizes, np.eye(len(sizes)) * _RADIUS / 2])
            _, strengths, turn = np.linalg.svd(stacked, full_matrices=False)
        else:
            curvatures, turn = np.linalg.eigh(hessian * sizes * sizes[:, None])
            strengths, turn = np.sqrt(np.maximum(curvatures, 0) + _RADIUS**2 / 4), turn.T
            parts = np.zeros(1)
        basis = radius * sizes[:, None] * turn.T / strengths
        inside = Rows(basis, (problem.lower - point.at)[free], (problem.upper - point.at)[free])
        ones, metric = np.ones(len(sizes)), basis.T @ hessian @ basis
        if self._loss not in ("l1", "linf"):  # A flat direction would leave the step open.
            metric += _LEAST_CURVATURE * radius**2 * np.diag(ones)
        found = best_step(self._loss, parts, jacobian @ basis, metric, Region(-ones, ones, inside))
        move = np.zeros(len(free))
        if not found:
            return move, math.nan, 0.0
        move[free] = basis @ found.step
        after = loss_of(self._loss, parts + jacobian @ move[free])
        promised = self._weight * (loss_of(self._loss, parts) - after)
        promised -= found.step @ metric @ found.step / 2
        return move, float(promised), radius * float(np.abs(found.step).max())

    def _moved(
        self, old: Point, new: Point, slopes: Slopes, still: bool, gain: float
    ) -> Work[Slopes]:
        move = new.at - old.at
        if not self._problem.errors:
            if still:
                return replace(slopes, jacobian=slopes.jacobian + slopes.hessian @ move)
            measured = yield from self._measured(new, slopes)
            change = (measured.jacobian - slopes.jacobian)[0] * self._free
            return replace(measured, hessian=_bfgs(slopes.hessian, move, change, self._free))
        if gain < 0.2:
            return (yield from self._measured(new, slopes))
        # Broyden's update, in which a move's length is the change that it makes.
        weights, predicted = self._problem.weights(new), slopes.jacobian @ move
        across = (weights**2 * predicted) @ slopes.jacobian
        error = new.numbers - old.numbers - predicted
        update = np.outer(error, across) / max(float(across @ move), 1e-300)
        return Slopes(slopes.jacobian + update, slopes.hessian, still)

    def _measured(self, point: Point, slopes: Slopes) -> Work[Slopes]:
        """Forward differences. For a likelihood with few digits they are central."""
        problem, shape, places = self._problem, self._shape, np.flatnonzero(self._free)
        if problem.errors:
            steepness = np.linalg.norm(problem.weights(point)[:, None] * slopes.jacobian, axis=0)
            shares = np.sqrt(shape.noise / np.maximum(steepness * shape.lengths, 1e-300))
            steps, sides = shape.lengths * np.minimum(2 * shares, 0.1), [1.0]
        else:
            lengths = 1 / np.sqrt(np.maximum(slopes.hessian.diagonal(), 0.01 / shape.lengths**2))
            sides = [1.0, -1.0] if shape.noise > 1e-9 else [1.0]
            steps = np.minimum(
                lengths * shape.noise ** (1 / (1 + len(sides))), problem.sizes(point.at)
            )
        steps = np.maximum(steps, 1e-13 * np.abs(point.at))
        rows = [
            self._beside(point, int(place), side * steps[place])
            for place in places
            for side in sides
        ]
        found, jacobian = (yield from problem.evaluate(rows)), slopes.jacobian.copy()
        for index, place in enumerate(places.tolist()):
            own = found[index * len(sides) : (index + 1) * len(sides)]
            first, second, *_ = [*(one for one in own if one.valued), point, point]
            second = point if first.at[place] == second.at[place] else second
            if apart := first.at[place] - second.at[place]:
                jacobian[:, place] = (first.numbers - second.numbers) / apart
        return Slopes(jacobian, slopes.hessian, fresh=True)

    def _beside(self, point: Point, place: int, step: float) -> Floats:
        """Inside the box, and so far that a template's format writes another number."""
        problem, at = self._problem, point.at.copy()
        for _ in range(20):
            inside = problem.lower[place] <= point.at[place] + step <= problem.upper[place]
            at[place] = point.at[place] + (step if inside else -step)
            if not problem.varied[place].formats or (problem.true(at[None]) != point.x).any():
                break
            step *= 3
        return at

    def _searched(self, start: Point) -> Work[Point]:
        problem, free, best = self._problem, self._free, start
        box = Box(np.where(free, problem.lower, start.at), np.where(free, problem.upper, start.at))
        limits = Limits(_SEARCH_EVALUATIONS * (int(free.sum()) + 1))
        loss, weights = self._loss if problem.errors else None, problem.weights(start)
        options = AdaptiveOptions(restarts=0)
        loop = Loop(RunSpec(ADAPTIVE, options, start.at, box, [0], limits, skips=True, loss=loss))
        while batch := loop.ask():
            calls = batch.call(0).split(1)
            rows = [call.points[0] for call in calls]
            if len(rows) == 1 and (rows[0] == start.at).all():
                points = [start]
            else:
                points = yield from problem.evaluate(rows)
            for call, point in zip(calls, points, strict=True):
                if point.valued:
                    best = min(best, point, key=lambda one: (not one.feasible, one.misfit))
                if not batch.put(0, call, _as_answer(point, loss, weights)):
                    break
            loop.tell(batch)
        return best


def _as_answer(point: Point, loss: Loss | None, weights: Floats) -> Answer:
    if not point.valued:
        return Answer(np.full(1, np.nan))
    extras = Extras(point.margins[None], np.empty((1, 0)), [{}]) if len(point.margins) else None
    if not loss:
        return Answer(point.numbers, extras=extras)
    parts = (weights * point.numbers)[None]
    return Answer(loss_of(loss, parts), parts=parts, extras=extras)


def _bfgs(hessian: Floats, move: Floats, change: Floats, free: Mask) -> Floats:
    """With Powell's damping, which keeps it positive."""
    predicted = hessian @ move * free
    if not (expected := float(move @ predicted)) > 0:
        return hessian
    if (found := float(move @ change)) < 0.2 * expected:
        share = 0.8 * expected / (expected - found)
        change, found = share * change + (1 - share) * predicted, 0.2 * expected
    return hessian + np.outer(change, change) / found - np.outer(predicted, predicted) / expected
