"""How many of a model's digits are good, from differences along a line (Moré and Wild, 2011)."""

import math
from typing import NamedTuple

import numpy as np

from rpvm.arrays import Floats
from rpvm.fitting.problem import FitProblem, Point, Work

ROUGH = 0.3
"""An error of the misfit that hides where an interval ends."""
_SLIGHT = 1e-8
_CLEAR = 30.0
"""The change along the line must exceed the noise by this factor."""
_NARROWEST, _WIDEST = 1e-14, 0.03
_MANY = 4
"""So many residuals show their noise in a few points. Fewer numbers need more points."""


class Noise(NamedTuple):
    size: float
    """The length of the error in a point's weighted numbers. It is about the misfit's error too."""
    share: float
    """The share of the variables' sizes by which they must move to change the numbers as much."""
    clear: bool = False
    """Whether the model changed at each step, and in all by much more than that."""
    curved: bool = False
    """Whether higher differences kept falling, so that it is only an upper limit."""

    @property
    def few_digits(self) -> bool:
        return self.size > _SLIGHT


def measure_noise(problem: FitProblem, centre: Point) -> Work[Noise]:
    """Long steps may take a narrow peak for noise, and short ones may change no digit."""
    first = share = 1e-4 if len(centre.numbers) >= _MANY else 1e-3
    found = last = yield from _along_line(problem, centre, share)
    while share > _NARROWEST and (last.curved if last.clear else last.size > ROUGH):
        last = yield from _along_line(problem, centre, share := share / 100)
        found = last if last.clear else found
    share = first
    while not found.clear and share < _WIDEST / 2:
        share = min(10 * share, _WIDEST)
        if (last := (yield from _along_line(problem, centre, share))).size == math.inf:
            break
        found = last
    return found if found.size < math.inf else Noise(1e-15, 1e-16)


def _along_line(problem: FitProblem, centre: Point, share: float) -> Work[Noise]:
    weights, sizes = problem.weights(centre), problem.sizes(centre.at)
    inward = problem.inward(centre.at)
    step = share * inward * sizes * (0.5 + np.arange(1, len(sizes) + 1) * 0.618034 % 0.5)
    moves = np.arange(1, (count := 4 if len(weights) >= _MANY else 7) + 1)[:, None] * step
    for sign in (1, -1)[: 1 + problem.contains(centre.at - moves[-1])]:
        points = yield from problem.evaluate(centre.at + sign * moves)
        if all(point.valued for point in points):
            break
    else:
        return Noise(math.inf, 1.0)
    numbers = np.array([point.numbers for point in (centre, *points)])
    table = weights * numbers
    levels = [_level(table, order) for order in range(2, 5)]
    noise = max(min(levels), 2e-16 * max(float(np.linalg.norm(table[0])), 1.0))
    if len(weights) < _MANY:
        noise = max(noise, float(np.linalg.norm(weights * [*map(_rounding, numbers.T)])))
    change = float(np.linalg.norm(table - table[0], axis=1).max())
    clear = change > _CLEAR * noise and np.diff(table, axis=0).any(axis=1).mean() > 0.7
    curved = noise > _SLIGHT and levels[-1] < levels[-2] / 3
    return Noise(noise, min(noise / max(change, noise) * count * share, 1e-2), clear, curved)


def _level(table: Floats, order: int) -> float:
    differences = np.diff(table, order, axis=0)
    return math.sqrt(float((differences**2).sum(axis=1).mean()) / math.comb(2 * order, order))


def _rounding(values: Floats) -> float:
    """The rounding error of the last decimal. By chance, a few values may lie on a parabola."""
    if not (largest := np.abs(changes := values - values[0]).max()):
        return 0.0
    for place in 10.0 ** (np.floor(np.log10(largest)) - np.arange(6)):
        if np.abs(changes / place - np.round(changes / place)).max() < 1e-3:
            return float(place / math.sqrt(12))
    return 0.0
