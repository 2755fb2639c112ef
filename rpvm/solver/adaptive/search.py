"""The schedule of one run: a descent, then clouds, hops and polishing in turns."""

import math

import numpy as np

from rpvm.arrays import Floats
from rpvm.solver.adaptive.cloud import Cloud
from rpvm.solver.adaptive.descent import Descent
from rpvm.solver.adaptive.mirror import Mirror
from rpvm.solver.adaptive.run import Asking, Run
from rpvm.solver.adaptive.units import Units
from rpvm.solver.stops import Stop

PATIENCE = 1000
"""Evaluations for each variable that a run spends in vain, at the least, before it stops."""

# Lengths, in units.
FIRST_STEP = 0.38
HOP_ALL, HOP_FEW = (0.05, 1.0), (0.17, 0.6)
CLOUD_RADIUS = 0.2
CLOSE_BY = 0.003

SHARE_OF_FEW = 0.4

# A cloud's pairs of samples, and the radii, as shares of the last, at which descents leave it.
CLOUD_SIZE, CLOUD_GROWTH = 0.85, 1.6
FIRST_HANDOVER, NEXT_HANDOVER = 0.25, 0.2
SMALLEST = 1e-13
NEARLY, SAME = 0.25, 0.01

# Evaluations for hops against those for clouds, and for polishing against both.
HOPS_AT_FIRST, HOPS_IF_WINNING, HOPS_IF_LOSING = 2.0, 4.0, 0.3
POLISH_YOUNG, POLISH_OLD, OLD_AGE = 3.0, 1.0, 25


class Search:
    """Each part ends in a descent. The lowest descent so far is the leader, and gets polished."""

    def __init__(self, run: Run) -> None:
        self._run, self._units = run, Units(run)
        self._leader: Descent | None = None
        self._clouds = 0
        self._hop_share = HOPS_AT_FIRST
        self._owed_to_hops = self._owed_to_leader = 0.0
        self._high = math.inf
        """A value from well above the best point, for judging what is a small gain."""
        self._record = math.inf
        self._found_at = 0

    @property
    def exhausted(self) -> bool:
        """Whether the search has long found nothing better."""
        patience = PATIENCE * self._run.n
        return not self._improved() and self._run.nfev >= 2 * self._found_at + patience

    def solve(self) -> Asking[Stop]:
        run, units = self._run, self._units
        if not (yield from self._find_value()):
            return Stop.NO_VALUE
        self._high = run.best_f
        yield from units.measure()
        run.mirror = Mirror(run.box, units.lengths)
        yield from self._descend(run.mirror.source(run.best_x), FIRST_STEP * units.lengths)
        while True:
            if self._improved():
                self._record, self._found_at = run.best_f, run.nfev
                if units.far_out:
                    return Stop.UNBOUNDED
            elif self.exhausted and not run.has_budget:
                return Stop.CONVERGED
            yield from self._take_turn()

    def _improved(self) -> bool:
        """Whether the best value is below the record by more than noise and its last digits."""
        best = self._run.best_f
        digits = 1e-11 * abs(best) + 1e-12 * (self._high - best)
        noise = self._leader.noise if self._leader else 0.0
        return self._record - best > max(digits, 3 * noise)

    def _find_value(self) -> Asking[bool]:
        """Look ever nearer and farther for a point at which f is defined."""
        run, origin = self._run, self._run.best_x
        mirror = Mirror(run.box, self._units.lengths)
        while run.best_f == math.inf:
            if not run.has_budget and run.nfev > PATIENCE * run.n:
                return False
            decades = min(12.0, 1 + run.nfev / (50 * run.n))
            lengths = self._units.lengths * 10 ** run.random.uniform(-decades, decades / 2, (20, 1))
            steps = lengths * run.random.standard_normal((20, run.n))
            yield from run.values(mirror.image(origin + steps))
            run.end_iteration()
        return True

    def _take_turn(self) -> Asking[None]:
        run, leader = self._run, self._leader
        before = run.nfev
        unfinished = leader and (leader.hindered or not leader.ended)
        if leader and unfinished and self._owed_to_leader >= 0:
            yield from self._feel_around(leader) if leader.ended else leader.polish()
            share = POLISH_YOUNG if leader.age < OLD_AGE else POLISH_OLD
            self._owed_to_leader -= (run.nfev - before) / share
            return
        hopping, record = self._owed_to_hops > 0, run.best_f
        yield from self._hop() if hopping else self._sweep()
        gain = record - run.best_f
        if gain > 1e-6 * min(abs(record), self._high - record):
            self._hop_share = HOPS_IF_WINNING if hopping else HOPS_IF_LOSING
            if self._leader and self._leader.lowest - run.best_f > gain / 2:
                # The best point is a lucky sample, in a basin that no descent has entered.
                lengths = CLOSE_BY * self._units.lengths
                yield from self._descend(run.mirror.source(run.best_x), lengths, run.best_f)
        spent = run.nfev - before
        self._owed_to_hops += -spent / self._hop_share if hopping else spent
        self._owed_to_leader = (self._owed_to_leader if unfinished else 0) + spent

    def _descend(self, x: Floats, lengths: Floats, rival: float = math.inf) -> Asking[float]:
        descent = Descent(self._run, x, lengths)
        yield from descent.settle(rival)
        if not self._leader or descent.lowest < self._leader.lowest:
            self._leader = descent
        return descent.lowest

    def _feel_around(self, leader: Descent) -> Asking[None]:
        """Finish with a small cloud, which needs only ranks, where differences have failed."""
        run = self._run
        leader.hindered = False
        lengths = CLOSE_BY * self._units.lengths
        cloud = Cloud(run, run.mirror.source(run.best_x), lengths, _pairs(run.n, 0))
        record = math.inf
        while run.best_f < record and cloud.radius > SMALLEST and not cloud.stalled:
            record = run.best_f
            yield from cloud.contract(SMALLEST)

    def _hop(self) -> Asking[None]:
        """Descend from the best of some random points around the best point."""
        run, record = self._run, self._run.best_f
        few = run.random.random() < SHARE_OF_FEW
        shortest, longest = HOP_FEW if few else HOP_ALL
        lengths = self._units.reach(1.0) * shortest * (longest / shortest) ** run.random.random()
        steps = self._steps_of_few() if few else run.random.standard_normal((run.n, run.n))
        points = run.mirror.off_bounds(run.best_x) + steps * lengths
        if few and run.box.finite:
            # Reflected, a long step could come back to where it began.
            points = run.box.lower + (points - run.box.lower) % (run.box.upper - run.box.lower)
        values = yield from run.values(points)
        self._high = min(self._high, float(np.sort(values)[len(values) // 2]))
        run.end_iteration()
        yield from self._descend(points[values.argmin()], lengths * (1 if few else 0.4), record)

    def _steps_of_few(self) -> Floats:
        """Steps in a few neighbouring variables, which often describe one thing: a peak, a centre.

        All are equally long, or the best of them would be the one that changes least.
        """
        n, random = self._run.n, self._run.random
        count, tries = min(n, int(random.geometric(0.5))), min(4 * n, 400)
        moves = random.standard_normal((tries, count))
        moves /= np.sqrt((moves * moves).mean(axis=1, keepdims=True))
        steps = 1e-3 * random.standard_normal((tries, n))
        moved = (random.integers(n, size=(tries, 1)) + np.arange(count)) % n
        steps[np.arange(tries)[:, None], moved] = moves
        return steps

    def _sweep(self) -> Asking[None]:
        """Let a cloud contract, and descend from its centre each time that it is much smaller."""
        run, reach = self._run, self._units.reach(1.7)
        pairs = _pairs(run.n, self._clouds % 9)
        self._clouds += 1
        cloud = Cloud(run, self._units.centre(reach), CLOUD_RADIUS * reach, pairs)
        radius, last = FIRST_HANDOVER, math.inf
        while radius > SMALLEST and not cloud.stalled:
            yield from cloud.contract(radius)
            record = run.best_f
            lowest = yield from self._descend(cloud.centre, cloud.spread, record)
            # Go on only while there may be a better basin within the cloud.
            depth = cloud.level - lowest
            if lowest - record > NEARLY * depth or abs(last - lowest) <= SAME * depth:
                return
            radius, last = min(radius, NEXT_HANDOVER * cloud.radius), lowest


def _pairs(n: int, growths: int) -> int:
    return int(CLOUD_SIZE * (4 + 3 * math.log(n)) * CLOUD_GROWTH**growths)
