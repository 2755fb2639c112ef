"""How many of a model's digits are good, from differences along a line (Moré and Wild, 2011)."""

import math
from typing import NamedTuple

import numpy as np

from rpvm.arrays import Floats
from rpvm.fitting.problem import Point, Problem, Work

_CLEAR = 30.0
"""The change along the line must exceed the noise by this factor."""
_WIDEST = 0.03


class Noise(NamedTuple):
    size: float
    """The length of the error in a point's weighted numbers. It is about the misfit's error too."""
    share: float
    """The share of the variables' sizes by which they must move to change the numbers as much."""

    @property
    def few_digits(self) -> bool:
        return self.share > 1e-10


def measure_noise(problem: Problem, centre: Point) -> Work[Noise]:
    """Many residuals show their noise in a few points. A single number needs more."""
    weights, sizes = problem.weights(centre), problem.sizes(centre.at)
    count, share = (4, 1e-4) if len(weights) >= 4 else (7, 1e-3)
    inward = np.where(problem.upper - centre.at >= centre.at - problem.lower, 1.0, -1.0)
    direction = inward * sizes * (0.5 + np.arange(1, len(sizes) + 1) * 0.618034 % 0.5)
    least = 2e-16 * max(float(np.linalg.norm(weights * centre.numbers)), 1.0)
    found, turned = Noise(least, 1e-16), False
    while share <= _WIDEST * 1.1:
        steps = share * np.arange(1, count + 1)[:, None]
        points = yield from problem.evaluate(centre.at + steps * direction)
        if not all(point.valued for point in points):
            if turned or not problem.holds(centre.at - steps[-1] * direction):
                break
            direction, turned = -direction, True
            continue
        table = np.array([weights * point.numbers for point in (centre, *points)])
        noise = max(min(_level(table, order) for order in range(2, 5)), least)
        change = float(np.linalg.norm(table - table[0], axis=1).max())
        found = Noise(noise, min(noise / max(change, noise) * count * share, 1e-2))
        if change > _CLEAR * noise and np.diff(table, axis=0).any(axis=1).mean() > 0.7:
            break
        share = 10 * share if share < _WIDEST / 10 else 3 * share
    return found


def _level(table: Floats, order: int) -> float:
    differences = np.diff(table, order, axis=0)
    return math.sqrt(float((differences**2).sum(axis=1).mean()) / math.comb(2 * order, order))
