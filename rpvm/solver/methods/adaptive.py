"""The default method: descents, started by hops from the best point and by shrinking clouds."""

import math

import numpy as np

from rpvm.arrays import Floats
from rpvm.solver.adaptive.cloud import Cloud
from rpvm.solver.adaptive.descent import ROUNDING, Descent
from rpvm.solver.adaptive.mirror import Mirror
from rpvm.solver.adaptive.run import Asking, Run, advance_together
from rpvm.solver.adaptive.units import first_guess, measured_units
from rpvm.solver.gate import Gate
from rpvm.solver.methods.method import Method
from rpvm.solver.options import Options
from rpvm.solver.stops import Stop
from rpvm.solver.streams import Streams

FIRST_STEP = 0.2
HOP_SHARE = 1.0
HOP_LOW, HOP_HIGH = 0.03, 0.5
FEW = 0.5
TRIES = 4
SIZE = 2.0
GROWTH = 2.0
RADIUS = 0.25
HANDOVER = 0.05
HOP_STEP = 0.5
PATIENCE = 1000


class AdaptiveOptions(Options):
    """There is nothing to tune."""


class Search:
    """The schedule of one run."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._origin = run.best_x
        self._units, self._loose = first_guess(run, self._origin)
        self._spent_on_hops = self._spent_on_clouds = self._clouds = 0

    def solve(self) -> Asking[Stop]:
        run = self.run
        if not (yield from self._find_value()):
            return Stop.NO_VALUE
        self._units = yield from measured_units(run, run.best_x, run.best_f)
        run.mirror = Mirror(run.box, self._units)
        yield from Descent(run, run.best_x, run.best_f, FIRST_STEP * self._units).finish()
        record, found_at = run.best_f, run.nfev
        while run.has_budget or run.nfev < 2 * found_at + PATIENCE * run.n:
            if (np.abs(run.best_x - self._origin) > 1e50 * self._units).any():
                return Stop.UNBOUNDED
            before = run.nfev
            if self._spent_on_hops < HOP_SHARE * self._spent_on_clouds:
                yield from self._hop()
                self._spent_on_hops += run.nfev - before
            else:
                yield from self._sweep()
                self._spent_on_clouds += run.nfev - before
            if record - run.best_f > 1e4 * ROUNDING * abs(record):
                record, found_at = run.best_f, run.nfev
        return Stop.CONVERGED

    def _find_value(self) -> Asking[bool]:
        run = self.run
        while run.best_f == math.inf:
            if not run.has_budget and run.nfev > PATIENCE * run.n:
                return False
            decades = min(12.0, 1 + run.nfev / (50 * run.n))
            scales = 10 ** run.random.uniform(-decades, decades / 2, (20, 1))
            yield from run.values(self._origin + scales * self._units * run.random.standard_normal((20, run.n)))
            run.end_iteration()
        return True

    def _reach(self) -> Floats:
        if not self._loose.any():
            return self._units
        travelled = np.abs(self.run.best_x - self._origin)
        reach = np.maximum(self._units, 2 * travelled) * 10 ** self.run.random.uniform(-1, 1)
        return np.where(self._loose, reach, self._units)

    def _hop(self) -> Asking[None]:
        run, random = self.run, self.run.random
        best_x, best_f = run.best_x, run.best_f
        lengths = self._reach() * HOP_LOW * (HOP_HIGH / HOP_LOW) ** random.random()
        steps = random.standard_normal((TRIES, run.n))
        if random.random() < FEW:
            moved = min(run.n, random.geometric(0.5))
            steps *= random.random((TRIES, run.n)).argsort(axis=1) < moved
            steps += 1e-3 * random.standard_normal((TRIES, run.n))
        points = best_x + steps * lengths
        values = yield from run.values(points)
        chosen = values.argmin()
        if values[chosen] < math.inf:
            descent = Descent(run, points[chosen], float(values[chosen]), HOP_STEP * lengths)
            yield from descent.finish(best_f, best_x)

    def _sweep(self) -> Asking[None]:
        run = self.run
        size = int(SIZE * (4 + 3 * math.log(run.n)) * GROWTH ** (self._clouds % 8))
        self._clouds += 1
        reach = self._reach()
        anywhere = run.box.lower + reach * run.random.uniform(0.2, 0.8, run.n)
        cloud = Cloud(run, np.where(self._loose, run.best_x, anywhere), RADIUS * reach, size)
        radius, record = HANDOVER, math.inf
        while radius > 1e-13:
            best_x, best_f = run.best_x, run.best_f
            shrinking = yield from cloud.contract(radius)
            if cloud.best_f == math.inf:
                return
            descent = Descent(run, cloud.best_x, cloud.best_f, cloud.spread)
            yield from descent.finish(best_f, best_x)
            if not shrinking or descent.f >= best_f:
                return
            radius /= 5


def solve(gate: Gate, streams: Streams, options: AdaptiveOptions) -> None:
    advance_together(gate, streams, lambda run: Search(run).solve())


def _evaluations(options: AdaptiveOptions, n: int) -> float:
    return PATIENCE * n + 50 * n * n


ADAPTIVE = Method("adaptive", AdaptiveOptions, solve, _evaluations, overhead=1e-5, matrices=8)
