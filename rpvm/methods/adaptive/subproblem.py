"""The step that minimises a linearised loss under linearised constraints, in a metric.

Steps are in units of the trust radius, so no entry exceeds 1. DAQP solves the quadratic programs.
"""

from collections.abc import Callable
from typing import NamedTuple

import daqp
import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.goal.loss import Loss, loss_of

_FAR = 1e30
_FIRM = 1e-5
"""The curvature of slack variables. DAQP needs some, and it moves no vertex."""
_LEAST_CURVATURE = 1e-9
_TOLERANCE = 1e-11
INNER = 0.9
"""The share of the radius that a step takes towards constraints that are out of reach."""
_MOST_SLACKS = 60
_SETTINGS = {"primal_tol": 1e-9, "eps_prox": 0}


class Rows(NamedTuple):
    """lower ≤ slopes @ step ≤ upper."""

    slopes: Floats
    lower: Floats
    upper: Floats


class Region(NamedTuple):
    """The steps that are allowed."""

    low: Floats
    high: Floats
    rows: Rows


class Step(NamedTuple):
    step: Floats
    shares: Floats
    """The multipliers of the parts."""
    prices: Floats
    """The multipliers of the rows."""


def reachable(low: Floats, high: Floats, rows: Rows) -> tuple[Region, Floats | None]:
    """The region, widened by the least if its rows cannot be met. If so, also a step in it."""
    sizes = np.maximum(np.abs(rows.slopes).sum(axis=1), 1e-300)
    slopes, lower, upper = rows.slopes / sizes[:, None], rows.lower / sizes, rows.upper / sizes
    misses, n = np.maximum(np.maximum(lower, -upper), 0.0), len(low)
    if not misses.any() or _program(np.eye(n), np.zeros(n), Region(low, high, rows)):
        return Region(low, high, rows), None
    # The least sum of the worst misses, while no other row gets worse. No step mends more than 1.
    lower, upper = np.minimum(lower, 2.0), np.maximum(upper, -2.0)
    worst = np.zeros(len(misses), dtype=bool)
    worst[np.argsort(-misses, kind="stable")[:_MOST_SLACKS]] = True
    others = Rows(slopes[~worst], np.minimum(lower[~worst], 0), np.maximum(upper[~worst], 0))
    slacks, floors = np.eye(worst.sum()), np.r_[lower[worst], -upper[worst]]
    sides = np.block([[slopes[worst], slacks], [-slopes[worst], slacks]])
    costs = np.r_[np.zeros(n), np.ones(len(slacks))]
    inner = Region(INNER * low, INNER * high, others)
    elastic = Rows(sides, floors, np.full(len(floors), np.inf))
    found = _with_slacks(1e-3 * np.eye(n), costs, 0.0, elastic, inner)
    nearest = found[0] if found else np.zeros(n)
    reached, slack = rows.slopes @ nearest, 1e-6 * sizes
    widened = np.minimum(rows.lower, reached - slack), np.maximum(rows.upper, reached + slack)
    return Region(low, high, Rows(rows.slopes, *widened)), nearest


def best_step(
    loss: Loss, parts: Floats, slopes: Floats, hessian: Floats, region: Region
) -> Step | None:
    """Minimise loss(parts + slopes @ step) + ½ step' hessian step. None if DAQP fails."""
    if loss == "l2":
        step = _smooth(2 * parts @ slopes, hessian + 2 * slopes.T @ slopes, region)
        return step and step._replace(shares=2 * (parts + slopes @ step.step))
    if loss == "l1":
        return _least_sum(parts, slopes, hessian, region)
    if loss == "max":
        return _least_largest(parts, slopes, hessian, region)
    step = _least_largest(np.r_[parts, -parts], np.vstack([slopes, -slopes]), hessian, region)
    return step and step._replace(shares=step.shares[: len(parts)] - step.shares[len(parts) :])


def damping_for(pulls: Floats, curvatures: Floats, radius: float, damping: float) -> float:
    """From `damping` up, until pulls / (curvatures + damping) fits into the radius (Moré, 1978)."""
    for _ in range(30):
        shares = pulls / (curvatures + damping)
        if not (length := float(np.sqrt(shares @ shares))) > 1.05 * radius:
            break
        damping += (length / radius - 1) / float(
            (shares / length) ** 2 @ (1 / (curvatures + damping))
        )
    return damping


def proximal_steps(heights: Floats, slopes: Floats) -> Callable[[float], Floats]:
    """A function from t to the step that minimises max(heights + slopes @ step) + |step|² / 2t.

    t is in units of the slopes, so that with t = 1 the highest plane alone gives a step of 1.
    """
    size, count = float(np.linalg.norm(slopes[heights.argmax()])) + 1e-300, len(heights)
    rows, upper = np.c_[slopes / size, -np.ones(count)], (heights.max() - heights) / size
    lower, costs = np.full(count, -_FAR), np.eye(rows.shape[1])[-1]

    def step(t: float) -> Floats:
        hessian, sense = np.diag((1 - costs) / t + _FIRM * costs), np.zeros(count, dtype=np.intc)
        x, _, flag, _ = daqp.solve(hessian, costs, rows, upper, lower, sense, **_SETTINGS)
        return np.array(x[:-1]) if flag > 0 and np.isfinite(x).all() else np.zeros(len(x) - 1)

    return step


def _smooth(gradient: Floats, hessian: Floats, region: Region) -> Step | None:
    size = _size(np.abs(gradient).sum(), hessian)
    found = _program(_firm(hessian / size), gradient / size, region)
    return found and Step(found[0], np.ones(1), size * found[1])


def _least_largest(parts: Floats, slopes: Floats, hessian: Floats, region: Region) -> Step | None:
    """With a variable for the maximum, over the pieces that can become it."""
    if len(parts) == 1:
        return _smooth(slopes[0], hessian, region)
    reach, n = np.abs(slopes).sum(axis=1), len(hessian)
    near = parts + reach >= (parts - reach).max()
    size = _size(reach[parts.argmax()], hessian)
    below = (parts.max() - parts[near]) / size
    pieces = Rows(np.c_[slopes[near] / size, -np.ones(len(below))], below - np.inf, below)
    found = _with_slacks(hessian / size, np.r_[np.zeros(n), 1.0], -_FAR, pieces, region)
    if not found:
        return None
    shares = np.zeros(len(parts))
    shares[near] = found[1]
    return Step(found[0], shares, size * found[2])


def _least_sum(parts: Floats, slopes: Floats, hessian: Floats, region: Region) -> Step | None:
    """Residuals near zero get a slack variable. The others keep their sign, which is checked."""
    reach = np.abs(slopes).sum(axis=1) + 1e-300
    near, most = np.abs(parts) < reach, 40 + 2 * len(hessian)
    guess = _reweighted(parts, slopes, hessian, region) if near.sum() > most else None
    residuals = parts if guess is None else parts + slopes @ guess.step
    found, signs = [guess] if guess else [], np.where(residuals < 0, -1.0, 1.0)
    for _ in range(4):
        order = np.argsort(np.abs(residuals) / reach, kind="stable")
        chosen = np.zeros(len(parts), dtype=bool)
        chosen[order[near[order]][:most]] = True
        if not (step := _with_signs(parts, slopes, hessian, region, signs, chosen)):
            break
        found.append(step)
        after = parts + slopes @ step.step
        if not (after * signs < 0)[~chosen].any():
            return step
        shares = np.linspace(0, 1, 9)[1:, None] ** 3
        between = residuals + shares * (after - residuals)
        residuals = between[loss_of("l1", between).argmin()]
        signs = np.where(residuals < 0, -1.0, 1.0)

    def value(step: Step) -> float:
        return float(
            loss_of("l1", parts + slopes @ step.step) + step.step @ hessian @ step.step / 2
        )

    return min(found, key=value, default=None)


def _with_signs(
    parts: Floats, slopes: Floats, hessian: Floats, region: Region, signs: Floats, chosen: Mask
) -> Step | None:
    """|r| = s r + 2 max(0, -s r), and the second term is left out but for the chosen residuals."""
    signed = signs[chosen, None] * slopes[chosen]
    size = _size(np.abs(slopes).sum(axis=1).max(), hessian)
    lower = -(signs * parts)[chosen] / size
    kinks = Rows(np.hstack([signed / size, np.eye(len(signed))]), lower, lower + np.inf)
    costs = np.r_[signs @ slopes / size, np.full(len(signed), 2.0)]
    if not (found := _with_slacks(hessian / size, costs, 0.0, kinks, region)):
        return None
    shares = signs.copy()
    shares[chosen] *= 1 + found[1]
    return Step(found[0], shares, size * found[2])


def _reweighted(parts: Floats, slopes: Floats, hessian: Floats, region: Region) -> Step | None:
    """Near the L1 step, by least squares with the weights 1 / |r|."""
    residuals, step = parts, None
    floor = float(np.abs(parts).mean()) + 1e-300
    for _ in range(12):
        weighted = slopes.T / np.maximum(np.abs(residuals), floor)
        if not (step := _smooth(weighted @ parts, hessian + weighted @ slopes, region)):
            return None
        residuals = parts + slopes @ step.step
        floor = min(floor, float(np.abs(residuals).mean()) + 1e-300) / 3
    return step and step._replace(shares=np.sign(residuals))


def _with_slacks(
    hessian: Floats, costs: Floats, least: float, own: Rows, region: Region
) -> tuple[Floats, Floats, Floats] | None:
    """The step, and the multipliers of its own rows and of the region's."""
    n, count, rows = len(hessian), len(costs) - len(hessian), region.rows
    whole = np.diag(np.full(n + count, _FIRM))
    whole[:n, :n] = _firm(hessian)
    slopes = np.zeros((len(own.lower) + len(rows.lower), n + count))
    slopes[: len(own.lower)], slopes[len(own.lower) :, :n] = own.slopes, rows.slopes
    joined = Rows(slopes, *(np.concatenate(pair) for pair in zip(own[1:], rows[1:], strict=True)))
    low = np.concatenate([region.low, np.full(count, least)])
    high = np.concatenate([region.high, np.full(count, _FAR)])
    found = _program(whole, costs, Region(low, high, joined))
    return found and (found[0][:n], found[1][: len(own.lower)], found[1][len(own.lower) :])


def _size(reach: float, hessian: Floats) -> float:
    return max(float(reach), 1e-6 * float(hessian.diagonal().max()), 1e-300)


def _firm(hessian: Floats) -> Floats:
    firm: Floats = hessian + np.diag(_LEAST_CURVATURE + 1e-13 * hessian.diagonal())
    return firm


def _program(hessian: Floats, costs: Floats, region: Region) -> tuple[Floats, Floats] | None:
    """The solution, and the rows' multipliers: positive at an upper side."""
    slopes, lower, upper = region.rows
    sizes = np.abs(slopes).sum(axis=1)
    kept = sizes > 1e-290
    if (lower[~kept] > 0).any() or (upper[~kept] < 0).any():
        return None
    sizes = sizes[kept]
    rows = slopes[kept] / sizes[:, None]
    lower = np.maximum(np.concatenate([region.low, lower[kept] / sizes]), -_FAR)
    upper = np.minimum(np.concatenate([region.high, upper[kept] / sizes]), _FAR)
    # DAQP refuses equalities that repeat each other, but not narrow ranges.
    narrow = (upper - lower < _TOLERANCE) & (np.arange(len(lower)) >= len(costs))
    lower, upper = lower - _TOLERANCE * narrow, upper + _TOLERANCE * narrow
    if not np.isfinite(hessian.sum() + costs.sum() + rows.sum() + lower.sum() + upper.sum()):
        return None
    for tolerance in (_TOLERANCE, 1e-7):
        sense = np.zeros(len(lower), dtype=np.intc)
        x, _, flag, info = daqp.solve(
            hessian, costs, rows, upper, lower, sense, primal_tol=tolerance, eps_prox=0
        )
        if flag > 0 and np.isfinite(x).all():
            multipliers = np.zeros(len(kept))
            multipliers[kept] = info["lam"][len(costs) :] / sizes
            return np.minimum(np.maximum(x, region.low), region.high), multipliers
    return None
