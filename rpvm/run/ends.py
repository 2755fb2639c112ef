"""Checks of a method's claim to have converged, or to have found f unbounded."""

import numpy as np

from rpvm.methods.protocol import Asking, End, Pack, Reason, Request
from rpvm.methods.stops import FROM_OUTSIDE, Stop
from rpvm.run.spec import RunSpec
from rpvm.run.state import Allowance

BOTTOMLESS = -1e300

_FAR = 1e3
"""An end so many times max(1, |x0|) from the start may lie on an endless slope."""

_OVERFLOWING = 1e150
_FADING = 0.95


def checked_run(pack: Pack, spec: RunSpec) -> Asking[None]:
    """The starting points, the method, and the checks."""
    method = spec.method
    if method.needs_start or not pack.n:
        yield Request(pack.running(), pack.x0[:, None])
    if not pack.n:
        yield End(pack.running(), Stop.CONVERGED)
    if pack.remaining.any():
        yield from method.solve(pack, spec.options)
        if not (pack.box.finite or method.horizon or pack.ranges):
            yield from _doubt_far_ends(pack)


def _doubt_far_ends(pack: Pack) -> Asking[None]:
    """On an endless slope methods give up, and call that converged. Look along the way."""
    way = np.where(pack.box.upper - pack.box.lower < np.inf, 0.0, pack.best_x - pack.x0)
    distances = np.abs(way) / np.maximum(np.abs(pack.x0), 1.0)
    way[distances < distances.max(axis=1, keepdims=True) / _FAR] = 0.0
    distance = distances.max(axis=1)
    overflowing = (pack.stop == Stop.CONVERGED) & (distance > _OVERFLOWING)
    yield Reason(np.flatnonzero(overflowing), Stop.UNBOUNDED)
    doubted = np.isin(pack.stop, [Stop.CONVERGED, Stop.UNBOUNDED]) & (pack.best_f > BOTTOMLESS)
    runs = np.flatnonzero(doubted & (distance > _FAR))
    runs = runs[pack.nfev[runs] + 4 <= (pack.limits.max_evals or np.inf)]
    end, claimed = pack.best_f[runs], pack.stop[runs]
    yield Allowance(runs, 4)
    points = pack.best_x[runs, None] + np.array([[-1.0], [-0.75], [-0.5], [1.0]]) * way[runs, None]
    back, quarter, half, twice = (yield Request(runs, points)).T
    # A function without a lower bound falls at least as much with each doubling.
    fading = (half >= end) & (half - end <= _FADING * (quarter - half))
    endless = np.where(fading, Stop.LEVELS_OFF, Stop.UNBOUNDED)
    verdict = np.where((twice < end) | (claimed == Stop.UNBOUNDED), endless, Stop.CONVERGED)
    # A run that has drifted along a plateau, far from where f varies, has found no minimum.
    verdict[(quarter == end) & (twice == end) & (back > end) & (end != 0)] = Stop.LEVELS_OFF
    decided = np.isin(pack.stop[runs], [*FROM_OUTSIDE, Stop.TARGET])
    yield Allowance(runs, 0)
    yield Reason(runs[~decided], verdict[~decided])
