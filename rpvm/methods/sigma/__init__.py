"""The paper's rival SIGMA (Aluffi-Pentini, Parisi and Zirilli), written from a description of it.

A run makes trials, a trial has periods, and a period ends by replacing the worst trajectory.
"""

import numpy as np

from rpvm.arrays import Floats, Ints, Mask
from rpvm.methods.options import Options, Positive, PositiveCount
from rpvm.methods.protocol import Asking, End, Iteration, Method, Pack
from rpvm.methods.sigma.trajectories import PER_RUN, Trajectories, members
from rpvm.methods.stops import Stop

_LEAST_PERIODS = 10
_MORE_PERIODS = 50
# Our addition. With noise in f every trial times out, and 50 of them take 10⁷ evaluations.
_MOST_TIME_OUTS = 5


class SigmaOptions(Options):
    successes: PositiveCount = 1
    trials: PositiveCount | None = None
    periods: PositiveCount = 100
    noise: Positive = 1.0
    rtol: Positive = 1e-3
    atol: Positive = 1e-6


class _Trials:
    """Where each run stands in its trial and its period."""

    def __init__(self, pack: Pack, options: SigmaOptions) -> None:
        self._pack, self._options = pack, options
        self._paths = Trajectories(pack)
        self._most_trials = options.trials or max(50, 5 * options.successes)
        size = pack.size
        self._start = pack.best_x.copy(), pack.best_f.copy()
        self._trial, self._period, self._due, self._successes = np.zeros((4, size), dtype=np.int64)
        self._most_periods = np.full(size, options.periods)
        self._noise = np.full(size, options.noise)
        self._level = np.full(size, np.inf)
        """The value at which the successes were counted."""
        self._heavy_tails = np.ones(size, dtype=bool)
        self._lowest_since = np.empty((size, PER_RUN, PER_RUN))
        """[run, i, j] is the lowest f of trajectory i since it parted from j."""
        self._begin_trial(pack.running())

    def advance(self, runs: Ints) -> Asking[None]:
        n, period = self._pack.n, self._period[runs]
        rescaling = period >= (300 if n > 5 else 7 * n + 1)
        yield from self._paths.attempt(runs, self._behind(runs), rescaling)
        ended = runs[~self._behind(runs).any(axis=1) & (self._pack.remaining[runs] > 0)]
        if len(ended):
            yield from self._end_period(ended)
            yield Iteration(ended)

    def _behind(self, runs: Ints) -> Mask:
        return self._paths.steps[members(runs)] < self._due[runs, None]

    def _early(self, runs: Ints) -> Mask:
        return self._trial[runs] <= (2 * self._most_trials + 4) // 5

    def _agree(self, a: Floats, b: Floats) -> Mask:
        tolerance = np.maximum(self._options.rtol * (abs(a) + abs(b)) / 2, self._options.atol)
        return (abs(a - b) <= tolerance) & (tolerance < np.inf)

    def _begin_trial(self, runs: Ints) -> None:
        pack, (x0, f0) = self._pack, self._start
        self._trial[runs] += 1
        early = self._early(runs)
        x = np.where(early[:, None], x0[runs], pack.best_x[runs])
        f = np.where(early, f0[runs], pack.best_f[runs])
        self._paths.restart(runs, x, f, self._noise[runs])
        self._period[runs] = self._due[runs] = 1
        self._lowest_since[runs] = np.inf

    def _end_period(self, runs: Ints) -> Asking[None]:
        f, period = self._paths.f[members(runs)], self._period[runs]
        agreed = self._agree(f.min(axis=1), f.max(axis=1)) & (period >= _LEAST_PERIODS)
        over = agreed | (period >= self._most_periods[runs])
        self._branch(runs)
        self._period[runs] += 1
        self._due[runs] += np.frexp(period + 1)[1]  # 1 + floor(log2 p) steps.
        if over.any():
            yield from self._end_trial(runs[over], agreed[over], f[over].min(axis=1))

    def _branch(self, runs: Ints) -> None:
        paths, rows, period = self._paths, members(runs), self._period[runs]
        lowest = np.minimum(self._lowest_since[runs], paths.lowest[rows][:, :, None])
        paths.lowest[rows] = np.inf
        rival = lowest.transpose(0, 2, 1)
        # Ties go to the larger noise at first, and to the smaller later.
        noise = paths.noise[rows] * np.where(period <= 40, 1, -1)[:, None]
        wins = (lowest < rival) | ((lowest == rival) & (noise[:, :, None] > noise[:, None]))
        ranking = (-wins.sum(axis=2)).argsort(axis=1, kind="stable")
        source, copy = np.where(period % 10 == 3, ranking[:, 0], ranking[:, 3]), ranking[:, -1]

        each = np.arange(len(runs))
        lowest[each, copy] = lowest[each, source]
        lowest[each, :, copy] = lowest[each, :, source]
        lowest[each, source, copy] = lowest[each, copy, source] = np.inf
        self._lowest_since[runs] = lowest
        a, b, c = self._pack.streams.normal(runs, 3).T
        # A ratio of two normal numbers is a Cauchy one.
        factor = np.where(self._heavy_tails[runs], 2 ** (a / b - 0.5), 10 ** (a - 0.5))
        paths.branch(rows[each, source], rows[each, copy], factor, 1000**c)

    def _end_trial(self, runs: Ints, agreed: Mask, value: Floats) -> Asking[None]:
        pack = self._pack
        best = pack.best_f[runs]
        success = agreed & self._agree(value, best)
        kept = np.where(self._agree(self._level[runs], best), self._successes[runs], 0)
        self._successes[runs], self._level[runs] = kept + success, best
        factor = np.select([success, agreed & self._early(runs)], [1e3, 10.0], 1e-4)
        self._noise[runs] = np.clip(self._noise[runs] * factor, 1e-30, 1e15)
        self._most_periods[runs] += np.where(agreed, 0, _MORE_PERIODS)
        self._heavy_tails[runs] = ~agreed

        enough = self._successes[runs] >= self._options.successes
        time_outs = (self._most_periods[runs] - self._options.periods) // _MORE_PERIODS
        over = enough | (self._trial[runs] >= self._most_trials) | (best == np.inf)
        over |= time_outs >= _MOST_TIME_OUTS * self._options.successes
        yield End(runs[over & self._paths.at_edge(runs)], Stop.UNBOUNDED)
        yield End(runs[enough], Stop.CONVERGED)
        yield End(runs[over], Stop.ITERATIONS)
        self._begin_trial(runs)


def solve(pack: Pack, options: SigmaOptions) -> Asking[None]:
    trials = _Trials(pack, options)
    while len(runs := pack.running()):
        yield from trials.advance(runs)


SIGMA = Method(
    "sigma",
    SigmaOptions,
    solve,
    lambda options, n: 8000 * n * options.successes,
    version=1,
    overhead=2e-6,
    pack_overhead=3e-5,
)
