"""The search under noise: as usual at first, and then a cloud that stays wide enough to see.

Close to a minimum, differences in f drown in the noise. So the samples keep their distance, ever
more of them are taken, and the answer is the mean of the cloud's later centres.
"""

import math

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive.cloud import Cloud, pairs_for
from rpvm.methods.adaptive.search import PATIENCE, Search
from rpvm.methods.adaptive.view import Account, View
from rpvm.methods.protocol import Asking, ConstraintRanges, Detail, Proposals
from rpvm.methods.stops import Stop

SEARCH_SHARE = 0.12
FIRST_RADIUS = 0.2
# How far the samples' mean lies above the centre's value, in standard deviations of the noise.
FIRST_RISE, LAST_RISE = 3.0, 0.6
CENTRE_SHARE = 0.15
GROWTH = 1.01
LEARNING = 0.8
MOST_PATIENCE = 20
WIDENING, NARROWING, WIDEST = 1.07, 1.035, 1.0
# How far inside a constraint the centre lies, in standard deviations of its samples' values.
LEAST_SLACK, MOST_SLACK = 0.0, 0.5
PRICE_RISE, MOST_PRICE = 1.4, 30.0


class NoisySearch:
    def __init__(self, search: Search) -> None:
        self._search, self.view = search, search.view
        self.exhausted = False
        """Whether the value has long been steady."""

    def solve(self) -> Asking[Stop]:
        pack, usual = self.view.pack, PATIENCE * self.view.n
        budget = None if pack.limits.max_evals is None else int(pack.remaining[0])
        if stop := (yield from self._search_for(SEARCH_SHARE * (budget or usual))):
            return stop
        units = self._search.findings.preferred
        view = units.view.fork(Account())
        averaging = _Averaging(view, FIRST_RADIUS * units.lengths)
        while budget or view.nfev < usual or not self.exhausted:
            yield from averaging.generation()
            self.exhausted = averaging.steady()
            proposals = averaging.proposals()[not self.exhausted :]
            yield Proposals([view.true_points(view.mirror.image(x)) for x in proposals])
            if not budget and view.nfev > MOST_PATIENCE * usual:
                return Stop.BUDGET
        return Stop.CONVERGED

    def _search_for(self, evaluations: float) -> Asking[Stop | None]:
        """The usual search, cut short once it has a value. Returns a reason to end the run."""
        steps, reply, pack = self._search.solve(), None, self.view.pack
        try:
            while self.view.nfev < evaluations or pack.best_f[0] == math.inf:
                reply = yield steps.send(reply)
        except StopIteration as end:
            return None if end.value == Stop.CONVERGED else Stop(end.value)
        return None


class _Averaging:
    def __init__(self, view: View, lengths: Floats) -> None:
        self._view, self._start = view, view.mirror.source(view.best_x)
        self._first = self._pairs = float(pairs_for(view, 0))
        self._cloud = Cloud(view, self._start, lengths, int(self._pairs), LEARNING)
        self._variance = self._rise = math.nan
        self._fitting = True
        self._centres: list[Floats] = []
        self._values: list[Floats] = []
        """Those at each centre."""

    def generation(self) -> Asking[None]:
        cloud, view = self._cloud, self._view
        count = max(2, round(2 * CENTRE_SHARE * self._pairs))
        centre = cloud.centre
        samples, values = yield from cloud.generation(np.tile(centre, (count, 1)))
        yield view.iteration
        if view.ranges:
            _adjust_prices(view.ranges, view.latest, count)
        samples, values = samples[samples < np.inf], values[values < np.inf]
        if len(values) < 2 or not len(samples):
            return
        self._centres.append(centre)
        self._values.append(values)
        rate = max(0.3, 1 / len(self._values))
        self._variance = _blend(self._variance, float(values.var(ddof=1)), rate)
        rise = float(np.minimum(samples, np.quantile(samples, 0.8)).mean() - values.mean())
        wanted = max(LAST_RISE, FIRST_RISE * self._first / self._pairs) * math.sqrt(self._variance)
        if self._fitting and rise > 30 * wanted and len(self._values) < 12:
            cloud.centre = self._start
            cloud.resize(0.3)
            return
        self._fitting, self._rise = False, _blend(self._rise, rise, 0.5)
        if self._rise < wanted:
            cloud.resize(min(WIDENING, max(1.0, WIDEST / cloud.radius)))
        elif self._rise > 2 * wanted and self._rise < 10 * wanted:
            cloud.resize(1 / NARROWING)
        if self._rise < 2 * wanted and 40 * self._pairs < view.pack.remaining[0]:
            self._pairs = min(GROWTH * self._pairs, 50 * self._first)
            cloud.set_pairs(int(self._pairs))

    def proposals(self) -> list[Floats]:
        """Means over the last half, fifth and twentieth of its evaluations, and where it began."""
        if not self._values:
            return [self._start] * 2
        counts = np.array([len(values) for values in self._values])
        since = counts[::-1].cumsum()[::-1] - counts
        kept = [since <= share * counts.sum() for share in (0.5, 0.2, 0.05)]
        means = [np.average(self._centres, axis=0, weights=counts * some) for some in kept]
        return [*means, self._start]

    def steady(self) -> bool:
        """Whether the centre's value has not fallen in the last half of its evaluations."""
        if len(self._values) < 20 + 4 * self._view.n:
            return False
        earlier, later = np.array_split(np.concatenate(self._values), 4)[2:]
        return bool(earlier.mean() - later.mean() <= 2 * later.std() * math.sqrt(2 / len(later)))


def _adjust_prices(ranges: ConstraintRanges, details: list[Detail], centres: int) -> None:
    """So that the centre, whose copies come last, stays just inside each row that binds.

    Noise leaves the multipliers of a short descent unknown.
    """
    values, rows = np.array([detail.value for detail in details]), ranges.rows_of(details)
    valued = (values < np.inf) & np.isfinite(rows).all(axis=1)
    if valued.sum() < 3 or not valued[-centres:].any():
        return
    centre, spread = rows[-centres:][valued[-centres:]].mean(axis=0), rows[valued].std(axis=0)
    slack = np.fmin(centre - ranges.lower, ranges.upper - centre) / spread
    slack += (ranges.lower == ranges.upper) * MOST_SLACK
    usual = np.nan_to_num(values[valued].std() / spread, posinf=0.0)
    higher = np.clip(PRICE_RISE * ranges.weights, usual, MOST_PRICE * usual)
    lower = ranges.weights / PRICE_RISE ** (0.3 * (slack > MOST_SLACK))
    ranges.weights[:] = np.where(slack < LEAST_SLACK, higher, lower)


def _blend(old: float, new: float, rate: float) -> float:
    return new if math.isnan(old) else old + rate * (new - old)
