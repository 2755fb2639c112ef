"""The Hessian of a negative log-likelihood, by differences that suit the model's digits.

Each step is as long as raises the misfit by a set amount. Where variables trade off, the
differences are taken again along the axes that the first ones have shown.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rpvm.arrays import Floats
from rpvm.fitting.noise import Noise
from rpvm.fitting.problem import FitProblem, Point, Together, Work
from rpvm.fitting.shape import Shape

_RISE = 0.04
"""The second difference that is aimed for. It takes a fifth of a standard error."""
_MOST_TRIES, _MOST_ROUNDS = 8, 3
_TRADING, _MOST_DECADES = 0.1, 1.0


class _Bend(NamedTuple):
    step: Floats
    slope: float
    curvature: float
    """For a step of this length, without its part of the fourth order."""
    clear: bool
    kinked: bool
    blocked: bool


def measure_hessian(problem: FitProblem, centre: Point, noise: Noise) -> Work[Shape]:
    sizes, n = problem.sizes(centre.at), len(centre.at)
    aim = min(max(_RISE, 10 * math.sqrt(noise.size)), 1.0)
    held = problem.at_bounds(centre)
    steps, flat = list(np.diag(sizes / 100)[~held]), list[Floats]()
    gradient, lengths, blocked, kinked = np.zeros(n), sizes.copy(), False, False
    for turn in range(_MOST_ROUNDS):
        bends = yield Together(_along(problem, centre, one, aim, noise.size) for one in steps)
        for step, one in zip(steps, bends, strict=True) if not turn else ():
            held[place := np.abs(step).argmax()] = not one
            if one:
                gradient[place], lengths[place] = one.slope / one.step[place], one.step[place]
                blocked |= one.blocked
        kinked |= any(one and one.kinked for one in bends)
        lost = [step for step, one in zip(steps, bends, strict=True) if turn and not one]
        flat += lost + [one.step for one in bends if one and not one.clear]
        clear: list[_Bend] = [one for one in bends if one and one.clear]
        basis = np.reshape([one.step / one.curvature**0.5 for one in clear], (len(clear), n)).T
        curvatures, turned = np.linalg.eigh((yield from _correlations(problem, centre, clear)))
        basis = basis @ turned
        if kinked or not (curvatures < _TRADING).any():
            break
        steps = list((basis * np.sqrt(aim / np.maximum(curvatures, 1e-3))).T)
    sound = curvatures > _TRADING / 10
    axes = basis[:, sound] / np.sqrt(curvatures[sound])
    flats = np.hstack([np.reshape(flat, (len(flat), n)).T / aim**0.5, 100 * basis[:, ~sound]])
    lengths = np.abs(lengths) / aim**0.5
    inverse = np.linalg.pinv(np.hstack([axes, 30 * flats]) / lengths[:, None]) / lengths
    hessian, no_leverages = inverse.T @ inverse, np.empty((0, axes.shape[1]))
    found = axes, flats, gradient[None], hessian, lengths, noise.size, no_leverages, held
    return Shape(*found, blocked=blocked, blurred=False, kinked=kinked)


def _along(
    problem: FitProblem, centre: Point, step: Floats, aim: float, noise: float
) -> Work[_Bend | None]:
    found, most = None, np.inf
    for _ in range(_MOST_TRIES):
        decades = np.abs(step[problem.in_logarithms]).max(initial=1e-300)
        rooms = [problem.room_for(centre.at, sign * step) for sign in (1, -1)]
        share = min(*rooms, _MOST_DECADES / decades, most / np.abs(step).max(), 1.0)
        step = share * step
        back, ahead = yield from problem.evaluate([centre.at - step, centre.at + step])
        if (rise := back.misfit + ahead.misfit - 2 * centre.misfit) == math.inf:
            most = np.abs(step).max() / 10
            continue
        found = (ahead.at - back.at) / 2, rise, (ahead.misfit - back.misfit) / 2
        if aim / 3 < rise < 3 * aim or (share < 1 and rise < aim):
            break
        step = step * np.clip(math.sqrt(aim / max(rise, noise)), 1e-2, 30)
    if not found or not found[0].any():
        return None
    step, rise, slope = found
    halves = yield from problem.evaluate([centre.at - step / 2, centre.at + step / 2])
    half = sum(point.misfit - centre.misfit for point in halves)
    # At half the step a parabola rises a quarter as much, a kink half, and a curved valley 1/16.
    curvature = rise if abs(4 * half - rise) < 30 * noise else (16 * half - rise) / 3
    clear = max(15 * noise, rise / 2, aim * 1e-4) < curvature < math.inf
    kinked = math.inf > curvature > 1.6 * rise and rise > aim / 3
    blocked = not all(point.feasible for point in halves)
    return _Bend(step, slope, curvature, clear, kinked, blocked)


def _correlations(problem: FitProblem, centre: Point, bends: list[_Bend]) -> Work[Floats]:
    """The Hessian along these steps, with ones on its diagonal. Half steps stay in the box."""
    pairs, matrix = [*combinations(range(len(bends)), 2)], np.eye(len(bends))
    moves = [(bends[i].step + bends[j].step) / 2 for i, j in pairs]
    rows = [centre.at + sign * move for move in moves for sign in (1, -1)]
    points = (yield from problem.evaluate(rows)) if rows else []
    for (i, j), ahead, back in zip(pairs, points[::2], points[1::2], strict=True):
        both, own = ahead.misfit + back.misfit - 2 * centre.misfit, [bends[i], bends[j]]
        cross = 2 * both - sum(one.curvature for one in own) / 2
        size = math.sqrt(own[0].curvature * own[1].curvature)
        matrix[i, j] = matrix[j, i] = np.clip(cross / size, -1, 1)
    return matrix
