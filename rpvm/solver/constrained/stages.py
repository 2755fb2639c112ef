"""A constrained run: the method on the penalised function, begun afresh when a weight must rise.

The penalty is exact once each weight exceeds its constraint's multiplier. To learn whether it
does, the leading point is now and then projected on the feasible set. If the penalised function
is higher there, it pays to break the constraints, and the difference tells by how much to raise.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from rpvm.arrays import Floats
from rpvm.solver.box import Box
from rpvm.solver.constrained.penalty import Penalty
from rpvm.solver.constrained.projection import project, stencil, units_at
from rpvm.solver.constrained.reading import Constraint
from rpvm.solver.constrained.system import System
from rpvm.solver.constrained.weights import Weights, steepness
from rpvm.solver.gate import Gate, Limits
from rpvm.solver.methods.method import Method
from rpvm.solver.objective import Block, Objective, Raised, Spread, controlled
from rpvm.solver.options import Options
from rpvm.solver.pack import FAR, Outcome, Pack
from rpvm.solver.stops import Stop

_WIDE, _NARROW = 0.1, 0.01
_MOST_STAGES = 30
_FIRST_REVIEW = 20
_REVIEW_GROWTH = 1.5
_ONLY = np.zeros(1, dtype=np.int64)


@dataclass(frozen=True)
class _Watched(Objective):
    """An objective that the gate never calls past the penalty."""

    amend: Callable[[Floats, float, Floats], tuple[float, Floats]] = field(kw_only=True)

    @property
    def batch_invariant(self) -> bool:
        return False

    def with_gradient(self, point: Floats, seed: int) -> tuple[float, Floats] | Raised:
        answer = super().with_gradient(point, seed)
        try:
            return answer if isinstance(answer, Raised) else self.amend(point, *answer)
        except Exception as error:
            return Raised(error)


class ConstrainedRun:
    """One run under constraints. Each of its stages is a `Pack` of one."""

    def __init__(
        self,
        objective: Objective,
        x0: Floats | None,
        box: Box,
        seed: int,
        limits: Limits,
        spread: Spread,
        constraints: list[Constraint],
        tolerance: float,
    ) -> None:
        self._objective, self._box, self._limits = objective, box, limits
        self._watched = _Watched(**vars(objective), amend=self._with_gradient)
        self._callers_errstate = np.geterr()
        self._seeds = np.random.default_rng(seed)
        self._pack = Pack(objective, x0, box, [seed], Limits())
        self._x0 = self._pack.gate.whole(self._pack.gate.x0[0])
        self._measured_at = self._x0
        self._free = box.lower < box.upper
        samples = self._probes(self._x0, _WIDE)
        with controlled(objective):
            self._system = System(constraints, samples, objective.vectorized)
            tolerances = tolerance * self._system.smallness(samples)
        self._penalty = Penalty(self._system, tolerances, spread)
        self._weights = Weights(len(tolerances))
        self._earlier_nit = self._earlier_njev = 0
        self._stop = Stop.ITERATIONS
        self._next_review, self._last_cost, self._restart = 0.0, np.inf, False
        self.observers: list[Callable[[Gate], None]] = []

    @property
    def maxcv(self) -> float:
        best = self._penalty.best
        return float(best.misses.max(initial=0.0)) if best else np.nan

    def solve(self, method: Method, options: Options) -> None:
        with controlled(self._objective):
            start = self._x0
            self._weights.estimate(*self._slopes(start, _WIDE))
            for _ in range(_MOST_STAGES):
                if self._over():
                    break
                self._run_stage(start, method, options)
                if self._over() or not (self._restart or self._review(ended=True)):
                    break
                start = self._penalty.best.x if self._penalty.best else start
            if self._stop == Stop.CONVERGED and self._falls_further():
                self._stop = Stop.UNBOUNDED

    def outcome(self) -> Outcome:
        """The result if the run ended now, in the objective's own values."""
        penalty, gate = self._penalty, self._pack.gate
        best, nfev = penalty.best, np.array([penalty.nfev])
        stop = Stop.TARGET if self._on_target() else self._stop
        if not (best and best.feasible):
            stop = Stop.INFEASIBLE if best else Stop.NO_VALUE
        fun = np.array([best.f if best else np.nan])
        feasible_fun = fun if best and best.feasible else np.full(1, np.nan)
        lengths, counts, values = penalty.history.ending_at(nfev, feasible_fun)
        return Outcome(
            np.array([best.x if best else self._x0]),
            fun,
            nfev,
            gate.njev + self._earlier_njev,
            gate.nit + self._earlier_nit,
            np.array([stop]),
            dict(gate.failures),
            lengths,
            counts,
            np.maximum.accumulate(values[::-1])[::-1],
        )

    def _left(self) -> int | None:
        most = self._limits.max_evals
        return None if most is None else most - self._penalty.nfev

    def _on_target(self) -> bool:
        best, target = self._penalty.best, self._limits.f_target
        return bool(best and best.feasible and target is not None and best.f <= target)

    def _over(self) -> bool:
        if self._left() == 0:
            self._stop = Stop.BUDGET
        return self._left() == 0 or self._on_target() or bool(self._pack.gate.failures)

    def _open(self, start: Floats, budget: int | None) -> Gate:
        self._earlier_nit += int(self._pack.gate.nit[0])
        self._earlier_njev += int(self._pack.gate.njev[0])
        seeds = [int(self._seeds.integers(2**32))]
        with np.errstate(**self._callers_errstate):
            self._pack = Pack(self._watched, start, self._box, seeds, Limits(budget), self._spread)
        return self._pack.gate

    def _spread(self, watched: Objective, blocks: list[Block]) -> Iterator[Floats | Raised]:
        for answer in self._penalty.spread(self._objective, blocks):
            if self._on_target():
                self._pack.gate.finish(_ONLY, Stop.TARGET)
            yield answer

    def _with_gradient(self, x: Floats, f: float, gradient: Floats) -> tuple[float, Floats]:
        answer = self._penalty.with_gradient(x, f, gradient)
        if self._on_target():
            self._pack.gate.finish(_ONLY, Stop.TARGET)
        return answer

    def _run_stage(self, start: Floats, method: Method, options: Options) -> None:
        left = self._left()
        # A little is kept back to project the last point.
        gate = self._open(start, None if left is None else max(1, left - 2))
        gate.has_gradient &= self._system.has_jacobian
        gate.observers = [*self.observers, self._after_iteration]
        self._penalty.reweigh(self._weights.values, self._weights.walls)
        self._next_review, self._last_cost = _FIRST_REVIEW * (gate.n + 1), np.inf
        self._restart = False
        self._pack.start()
        self._pack.solve(method, options)
        self._stop = Stop(gate.stop[0])

    def _after_iteration(self, gate: Gate) -> None:
        if not gate.room[0] or gate.nfev[0] < self._next_review:
            return
        self._next_review = _REVIEW_GROWTH * gate.nfev[0]
        try:
            self._restart = self._review(ended=False)
        except Exception as error:  # A foreign solver in between might swallow it.
            gate.fail(0, Raised(error))
        if self._restart:
            gate.finish(_ONLY, Stop.ITERATIONS)

    def _own_values(self, points: Floats) -> Floats:
        """The objective at further points, or NaN where the run may not evaluate it."""
        values, gate = np.full(len(points), np.nan), self._pack.gate
        if not gate.room[0] or not self._penalty.nfev:
            if self._over():
                return values
            gate = self._open(points[0], self._left())
        self._penalty.heard = heard = [np.empty(0)]
        gate.evaluate(_ONLY, points[None][:, :, self._free])
        self._penalty.heard, found = None, np.concatenate(heard)
        values[: len(found)] = found
        return values

    @np.errstate(all="ignore")
    def _falls_further(self) -> bool:
        """Far along an equality, rounding breaks it and stalls a method. Look twice as far."""
        best, system = self._penalty.best, self._system
        if not best or not (abs(best.x - self._x0) > FAR * units_at(self._x0, self._box)).any():
            return False
        beyond = self._box.clip(2 * best.x - self._x0)
        beyond = project(system, self._box, beyond, self._penalty.tolerance)[None]
        values = system.values(beyond)
        rounding = 1e-12 * steepness(system.values(self._probes(beyond[0], _NARROW)), _NARROW)
        far_apart = (abs(beyond - best.x) > _WIDE * units_at(best.x, self._box)).any()
        if not (far_apart and (system.misses(values) <= rounding).all()):
            return False
        return bool(self._own_values(beyond)[0] < best.f)

    def _probes(self, x: Floats, step: float) -> Floats:
        return stencil(x, step * units_at(x, self._box), self._box)

    def _slopes(self, x: Floats, step: float) -> tuple[float, Floats]:
        """Of f and of each row, for a move by a typical length."""
        self._measured_at = x
        points = self._probes(x, step)[np.r_[True, self._free]]
        f_slope = steepness(self._own_values(points)[:, None], step)
        return float(f_slope[0]), steepness(self._system.values(points), step)

    @np.errstate(all="ignore")
    def _review(self, ended: bool) -> bool:
        """Adjust the weights. Returns whether they changed."""
        best = self._penalty.best
        if best and best.feasible and self._weights.blind_rises:
            self._weights.estimate(*self._slopes(best.x, _WIDE))
            return True
        return self._raise_weights(ended) or self._ease_weights()

    def _raise_weights(self, ended: bool) -> bool:
        penalty, system, leader = self._penalty, self._system, self._penalty.leader
        if not leader or leader.feasible:
            return False
        cost = float(penalty.cost(leader.misses))
        closing_in, self._last_cost = cost < self._last_cost / 2, cost
        nearby = project(system, self._box, leader.x, penalty.tolerance)
        # The second look at the leader shows how much of its lead is noise.
        there, again = self._own_values(np.array([nearby, leader.x]))
        if closing_in and not ended:
            return False
        if not (penalty.best and penalty.best.feasible):
            return self._weights.rise_blindly(leader.misses)
        arrived = (system.misses(system.values(nearby[None])) <= penalty.tolerance).all()
        if not (arrived and there < np.inf):
            there = penalty.best.f
        gain = there - leader.f - (0 if again == leader.f else 4 * abs(again - leader.f))
        if gain > cost:
            self._weights.rise(leader.misses, gain / cost)
        return bool(gain > cost)

    def _ease_weights(self) -> bool:
        best, system = self._penalty.best, self._system
        if not (best and best.feasible):
            return False
        if (abs(best.x - self._measured_at) <= _WIDE * units_at(best.x, self._box)).all():
            return False
        f_slope, slopes = self._slopes(best.x, _NARROW)
        values = system.values(best.x[None])[0]
        near = np.minimum(values - system.lower, system.upper - values) < _NARROW * slopes
        return self._weights.ease(f_slope, slopes, near)
