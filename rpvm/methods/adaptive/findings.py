"""What a search has found: its leader, the coordinates that it uses, and what counts as a gain."""

import math

from rpvm.methods.adaptive.chain import Chain
from rpvm.methods.adaptive.chart import Chart, spans_decades
from rpvm.methods.adaptive.units import Units
from rpvm.methods.adaptive.view import Account, View
from rpvm.methods.protocol import Asking, Prices
from rpvm.methods.stops import Stop


class Findings:
    """The lowest descent so far is the leader, or the nearest to feasible if none is feasible."""

    def __init__(self, view: View) -> None:
        self.view = view
        self.plain = self.preferred = Units(view)
        """The preferred coordinates have logarithms, if any variable spans decades."""
        if (wide := spans_decades(view.box)).any():
            self.prefer(Chart(view.box, wide))
        self.leader: Chain | None = None
        self.hops, self.clouds, self.polishing = Account(), Account(), Account()
        self.high = math.inf
        """A value from well above the best point."""
        self.verdict: Stop | None = None
        self.found_at = 0
        self._ends: dict[object, tuple[float, float]] = {}
        """Each independent start's lowest value, and by how much that might yet have fallen."""
        self._record = self._least_miss = math.inf

    def prefer(self, chart: Chart) -> None:
        self.preferred = Units(self.view.through(chart))

    @property
    def unfinished(self) -> bool:
        leader = self.leader
        if not leader:
            return False
        checked = leader.checked and not self.plain.too_coarse()
        return leader.descent.hindered or not (leader.ended and checked)

    @property
    def depth(self) -> float:
        """How far the best value lies below ordinary ones."""
        depth = abs(self.high - self.view.best_f)
        return depth if depth < math.inf else 0.0

    @property
    def noise(self) -> float:
        return self.leader.descent.noise if self.leader else 0.0

    @property
    def vanished(self) -> bool:
        """Whether f is within the rounding error of ordinary values, and yet not 0."""
        return 0 < abs(self.view.best_f) < 1e-16 * self.depth

    def agreement(self) -> tuple[int, int]:
        """How many independent starts have ended at the best value, and how many have ended."""
        best, depth = self.view.best_f, self.depth
        noise = min(10 * self.noise, 0.01 * abs(best))
        near = best + 1e-5 * min(abs(best), depth) + 1e-12 * depth + noise
        known = self._ends | (self._end_of(self.leader) if self.leader else {})
        ends = [end - min(hope, 1e-4 * depth) for end, hope in known.values()]
        return sum(bool(end <= near < math.inf) for end in ends), len(ends)

    def _end_of(self, chain: Chain) -> dict[object, tuple[float, float]]:
        """Empty if it has met no value at all, or its start has had a lower end."""
        start, valued = chain.start, min(chain.descent.lowest, chain.lowest) < math.inf
        if not (start and valued) or self._ends.get(start, [math.inf])[0] < chain.lowest:
            return {}
        return {start: (chain.lowest, 0.0 if chain.ended else chain.descent.hope)}

    def gained(self, record: float, value: float) -> bool:
        """Whether `value` is below `record` by more than polishing would bring."""
        return record - value > 1e-6 * min(abs(record), self.depth)

    def improved(self) -> bool:
        """Whether the best point beats the record by more than noise and its last digits."""
        view, best = self.view, self.view.best_f
        if best == math.inf:
            return view.best_miss < 0.99 * self._least_miss
        digits = (1e-8 if view.ranges else 1e-11) * abs(best) + 1e-12 * self.depth
        return self._record - best > max(digits, 3 * self.noise)

    def note_record(self) -> None:
        view = self.view
        self._record, self._least_miss, self.found_at = view.best_f, view.best_miss, view.nfev
        if self.plain.far_out:
            self.verdict = Stop.UNBOUNDED

    def descend(self, chain: Chain, rival: float = math.inf, start: object = None) -> Asking[float]:
        """Let it settle, and lead if it is the lowest. Returns its lowest value."""
        yield from chain.settle(rival)
        chain.start = start
        self._ends |= self._end_of(chain)
        if chain.descent.ran_off:
            self.verdict = Stop.UNBOUNDED
        leader, shared = self.leader, self.view.ranges
        if not leader or chain.beats(leader):
            self._ends |= self._end_of(leader) if leader else {}
            self.leader, chain.view.account = chain, self.polishing
            chain.lead()
            if shared and chain.view.ranges:
                shared.weights[:] = chain.view.ranges.weights
                yield Prices(shared.weights.copy())
        return chain.lowest

    def measure_anew(self) -> Asking[None]:
        yield from self.plain.begin_anew()
        self.high = min(self.high, self.view.best_f + self.plain.rise)
