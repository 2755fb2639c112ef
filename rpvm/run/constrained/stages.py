"""Constraints for a method that sees one value: a penalty, begun afresh when a weight must rise.

The penalty is exact once each weight exceeds its constraint's multiplier. To learn whether it
does, the leading point is now and then projected on the feasible set. If the penalised function
is higher there, it pays to break the constraints, and the difference tells by how much to raise.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods import last_descent
from rpvm.methods.protocol import (
    ONLY,
    Asking,
    End,
    Iteration,
    Limits,
    Prices,
    Reason,
    Request,
    next_message,
)
from rpvm.methods.stops import Stop
from rpvm.run.batch import batch_for
from rpvm.run.constrained.judge import WIDE, Judge
from rpvm.run.constrained.penalty import Penalty
from rpvm.run.constrained.projection import stencil, units_at
from rpvm.run.constrained.weights import Weights, steepness
from rpvm.run.ends import checked_run
from rpvm.run.spec import RunSpec
from rpvm.run.state import NextCallSeed, State

_NARROW = 0.01
_MOST_STAGES = 30
_FIRST_REVIEW = 20
_REVIEW_GROWTH = 1.5


class Stages:
    """Wraps a method. Each stage is a run of it on the penalised values, with its own state."""

    def __init__(self, state: State, judge: Judge) -> None:
        self._pack, self._spec = state.pack, state.spec
        self._judge, self._ranges = judge, judge.ranges
        self._box = judge.box
        self._seeds = np.random.default_rng(state.spec.seeds[0])
        self._measured_at = self._best_x
        self._weights, self._penalty = Weights(len(judge.tolerance)), Penalty(judge.ranges, None)
        self._stage: State | None = None
        self._stop = Stop.ITERATIONS
        self._next_review, self._last_cost = 0.0, np.inf

    def solve(self) -> Asking[None]:
        pack, start = self._pack, self._best_x
        self._weights.estimate(*(yield from self._slopes(start, WIDE)))
        for _ in range(_MOST_STAGES):
            if self._over():
                break
            restart = yield from self._run_stage(start)
            if self._over() or not (restart or (yield from self._review(ended=True))):
                break
            start = self._best_x
        if self._stop.success and pack.remaining[0] and pack.n:
            # A penalty's valley is narrow, and methods stop in it. One that sees the rows does not.
            yield from last_descent(pack)
            if pack.stop[0] == Stop.CONVERGED:
                yield Reason(ONLY, self._stop)
        elif pack.stop[0] in (Stop.ITERATIONS, Stop.BUDGET):
            yield Reason(ONLY, self._stop)

    @property
    def _best_x(self) -> Floats:
        return np.array(self._box.whole(self._pack.best_x[0]))

    @property
    def _feasible(self) -> bool:
        return bool(self._pack.feasible[0] and self._pack.best_f[0] < np.inf)

    def _left(self) -> int | None:
        return self._pack.limits.max_evals and int(self._pack.remaining[0])

    def _over(self) -> bool:
        if not self._pack.remaining[0]:
            self._stop = Stop.BUDGET
        return not self._pack.remaining[0]

    def _open(self, start: Floats, budget: int | None) -> Asking[State]:
        method, options, seed = self._spec.method, self._spec.options, self._seeds.integers(2**32)
        spec = RunSpec(method, options, start, self._box, [int(seed)], Limits(budget))
        with np.errstate(**self._pack.callers_errstate):
            self._stage = State(replace(spec, has_gradient=self._pack.has_gradient), varies=True)
        yield NextCallSeed(self._stage.call_seeds.item())
        return self._stage

    def _run_stage(self, start: Floats) -> Asking[bool]:
        """Returns whether it was cut short, since the weights have changed."""
        left = self._left()
        # A little is kept back to project the last point.
        stage = yield from self._open(start, None if left is None else max(1, left - 2))
        yield Prices(self._weights.values)
        self._penalty = Penalty(self._ranges, self._weights.walls)
        self._next_review, self._last_cost = _FIRST_REVIEW * (stage.n + 1), np.inf
        steps, reply, restart = checked_run(stage.pack, stage.spec), None, False
        while message := next_message(steps, reply):
            if isinstance(message, Request):
                reply = (yield from self._relay(stage, message))[0]
                continue
            if not isinstance(message, Iteration):
                stage.hear(message)
                reply = None
                continue
            reply = yield message
            if stage.remaining[0] and stage.nfev[0] >= self._next_review:
                self._next_review = _REVIEW_GROWTH * stage.nfev[0]
                if restart := (yield from self._review(ended=False)):
                    stage.hear(End(ONLY, Stop.ITERATIONS))
        self._stop = Stop(stage.stop[0])
        return restart

    def _relay(self, stage: State, request: Request) -> Asking[tuple[Any, Floats]]:
        """Pass a stage's request on. Returns its reply, and the objective's own values."""
        batch, own = batch_for(stage, request), np.full(request.points.shape[1], np.nan)
        if not batch.empty:
            points = batch.points[0, : (count := batch.counts[0])]
            details = yield Request(ONLY, points[None], None, request.gradient, details=True)
            batch.values[0, :count] = self._penalty.values(self._box.whole(points), details)
            own[:count], batch.done = [detail.value for detail in details], batch.counts
            if (gradient := self._penalty.gradient(self._pack.loss, details[0])) is not None:
                batch.gradients[0] = gradient
        reply = batch.close()
        if not self._pack.remaining[0]:
            stage.hear(End(ONLY, Stop(self._pack.stop[0])))
        return reply, np.where(own < np.inf, own, np.nan)

    def _own_values(self, points: Floats) -> Asking[Floats]:
        """The objective at further points, or NaN where the run may not evaluate it."""
        stage = self._stage
        if not (stage and stage.remaining[0]):
            if self._over():
                return np.full(len(points), np.nan)
            stage = yield from self._open(points[0], self._left())
        return (yield from self._relay(stage, Request(ONLY, points[None][:, :, self._box.free])))[1]

    def _slopes(self, x: Floats, step: float) -> Asking[tuple[float, Floats]]:
        """Of f and of each row, for a move by a typical length."""
        self._measured_at = x
        points = stencil(x, step * units_at(x, self._box), self._box)[np.r_[True, self._box.free]]
        f_slope = steepness((yield from self._own_values(points))[:, None], step)
        return float(f_slope[0]), steepness((yield from self._judge.rows(points)), step)

    def _review(self, ended: bool) -> Asking[bool]:
        """Adjust the weights. Returns whether they changed."""
        if self._feasible and self._weights.blind_rises:
            self._weights.estimate(*(yield from self._slopes(self._best_x, WIDE)))
            return True
        return (yield from self._raise_weights(ended)) or (yield from self._ease_weights())

    def _raise_weights(self, ended: bool) -> Asking[bool]:
        judge, tolerance, leader = self._judge, self._judge.tolerance, self._penalty.leader
        if not leader or (leader.misses <= tolerance).all():
            return False
        cost = float(self._penalty.cost(leader.misses))
        closing_in, self._last_cost = cost < self._last_cost / 2, cost
        nearby = yield from judge.projected(leader.x)
        # The second look at the leader shows how much of its lead is noise.
        there, again = yield from self._own_values(np.array([nearby, leader.x]))
        if closing_in and not ended:
            return False
        if not self._feasible:
            return self._weights.rise_blindly(leader.misses)
        arrived = (self._ranges.misses((yield from judge.rows(nearby[None]))) <= tolerance).all()
        if not (arrived and there < np.inf):
            there = self._pack.best_f[0]
        gain = there - leader.f - (0 if again == leader.f else 4 * abs(again - leader.f))
        if gain > cost:
            self._weights.rise(leader.misses, gain / cost)
        return bool(gain > cost)

    def _ease_weights(self) -> Asking[bool]:
        x, ranges = self._best_x, self._ranges
        if (
            not self._feasible
            or (abs(x - self._measured_at) <= WIDE * units_at(x, self._box)).all()
        ):
            return False
        f_slope, slopes = yield from self._slopes(x, _NARROW)
        values = (yield from self._judge.rows(x[None]))[0]
        near = np.minimum(values - ranges.lower, ranges.upper - values) < _NARROW * slopes
        return self._weights.ease(f_slope, slopes, near)
