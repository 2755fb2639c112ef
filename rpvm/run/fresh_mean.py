"""For a noisy function: pick the answer by means, and measure it with evaluations of its own."""

import math

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.methods.protocol import ONLY, Asking, Pack, Reason, Request, next_message
from rpvm.methods.stops import FROM_OUTSIDE, Stop
from rpvm.run.state import Allowance, Measured, Measuring, State

_SHARE, _USUAL, _FEWEST, _MOST = 0.05, 50, 20, 400
_LUCKIEST = 64


def with_fresh_mean(state: State, steps: Asking[None]) -> Asking[None]:
    """Wraps the run of a pack of one. Equal shares of its budget go to picking and measuring."""
    pack, target, budget = state.pack, state.spec.target, state.limits.max_evals
    budget = budget and pack.remaining.item()
    count = _USUAL if budget is None else int(np.clip(_SHARE * budget, _FEWEST, _MOST))
    count = count if budget is None else min(count, max(budget // 4, min(2, budget - 1)))
    kept_back = count if budget is None else min(2 * count, budget - 1) - count
    yield Allowance(ONLY, pack.remaining.item() - count - kept_back)
    luckiest = yield from _luckiest_of(state, steps)
    stop = Stop(pack.stop[0])
    if stop in (*FROM_OUTSIDE, Stop.UNBOUNDED) or pack.best_f[0] == np.inf or not count:
        return
    # A model's own constraints take evaluations to meet, which may use half of those for picking.
    yield from _go_on((kept_back + 1) // 2, Stop.ITERATIONS)
    earlier = pack.best_x[0].copy()
    points = yield from _candidates(state, luckiest, kept_back)
    if pack.stop[0] in FROM_OUTSIDE:
        return
    kept_back = kept_back // 2 + pack.remaining.item()
    yield from _go_on(count + kept_back, Stop.ITERATIONS)
    x = yield from _picked(state.pack, points, kept_back)
    if state.judge and state.proposals and stop == Stop.CONVERGED and (x == earlier).all():
        stop = Stop.BUDGET  # Where the search has come to rest, it misses a constraint.
    yield Measuring()
    values, maxcv, feasible = yield from _repeated(state.pack, x[None], count)
    if pack.stop[0] in FROM_OUTSIDE:
        return
    if (values := values[values < np.inf]).size:
        yield Measured(x, values, maxcv[0], feasible[0])
        stop = Stop.TARGET if target is not None and pack.best_f[0] <= target else stop
    yield from _go_on(0, stop if values.size else Stop.NO_VALUE)


def _go_on(evaluations: int, reason: Stop) -> Asking[None]:
    yield Allowance(ONLY, evaluations)
    yield Reason(ONLY, reason)


def _luckiest_of(state: State, steps: Asking[None]) -> Asking[Floats]:
    """Passes the run's messages on. Returns the points with the lowest values, the lowest first."""
    points, values, reply = np.empty((0, state.n)), np.empty(0), None
    while message := next_message(steps, reply):
        reply = yield message
        if isinstance(message, Request) and len(message.runs) and not state.judge:
            new = [d.value for d in reply] if message.details else np.ravel(reply[0])
            if min(new, default=np.inf) < (values[-1] if len(values) == _LUCKIEST else np.inf):
                values = np.r_[values, new]
                order = values.argsort(kind="stable")[:_LUCKIEST]
                order = order[values[order] < np.inf]
                points = np.vstack([points, state.box.allowed(message.points[0])])[order]
                values = values[order]
    return points


def _candidates(state: State, luckiest: Floats, evaluations: int) -> Asking[Floats]:
    """What the method proposes, or else lucky points and their means, in which luck cancels."""
    means = [luckiest[:count].mean(axis=0) for count in (64, 16, 4) if len(luckiest) >= count]
    points = state.proposals or [*means, state.best_x[0], *luckiest]
    most = max(1, min(16, evaluations // 8))
    if judge := state.judge:
        safe, near = state.best_x[0].copy(), points[: 1 if judge.system.needs_model else 3]
        met = yield from judge.nearest_feasible(near)
        # One point that has been feasible always takes part.
        points = [*[*met, *points[:3] * judge.system.needs_model][: most - (not met)], safe]
    distinct = {point.tobytes(): point for point in state.box.allowed(np.array(points))}
    return np.array([*distinct.values()][:most])


def _picked(pack: Pack, points: Floats, evaluations: int) -> Asking[Floats]:
    """Successive halving. The first point is the favourite, and falls only to a clear winner."""
    draws: list[list[float]] = [[] for _ in points]
    left, turns = list(range(len(points))), math.ceil(math.log2(len(points)))
    for _ in range(turns):
        count = evaluations // turns // len(left)
        values, _, feasible = yield from _repeated(pack, points[left], count)
        for place, row, counts in zip(left, values, feasible, strict=True):
            draws[place] += row[(row < np.inf) & counts].tolist()
        scores = {place: np.mean(draws[place] or np.inf) for place in left}
        if len(draws[0]) > 1 and 0 in left:
            scores[0] -= 2 * np.std(draws[0], ddof=1) / math.sqrt(len(draws[0]))
        left = sorted(left, key=scores.__getitem__)[: (len(left) + 1) // 2]
    return np.array(points[left[0]])


def _repeated(pack: Pack, points: Floats, count: int) -> Asking[tuple[Floats, Floats, Mask]]:
    """For each point: `count` values, its largest miss, and whether it counts as feasible."""
    details = yield Request(ONLY, points.repeat(count, axis=0)[None], details=True)
    values = np.reshape([detail.value for detail in details], (-1, count))
    if not pack.ranges:
        return values, np.zeros(len(points)), np.ones(len(points), dtype=bool)
    rows = np.ma.masked_invalid(pack.ranges.rows_of(details).reshape(*values.shape, -1))
    # Constraints may be noisy too. One that is not keeps its last digit.
    least, most, mean = (m.filled(np.nan) for m in (rows.min(1), rows.max(1), rows.mean(1)))
    misses = pack.ranges.misses(np.where(least == most, most, mean))
    errors = rows.std(1, ddof=1).filled(0.0) / math.sqrt(max(count, 1)) * (least < most)
    allowed = pack.ranges.tolerance + 2 * errors
    return values, misses.max(axis=1), np.asarray((misses <= allowed).all(axis=1))
