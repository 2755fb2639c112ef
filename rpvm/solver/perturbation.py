"""Gaussian trial points: substep 2.2 of the paper."""

import math

import numpy as np

from rpvm.arrays import Floats, Ints
from rpvm.solver.gate import Gate, cache_points
from rpvm.solver.streams import Streams

_MOST_NUMBERS = 2**20


def noise_scale(k: int, a: float, d: float, sigma: float) -> float:
    """The standard deviation of P_k = ξ_k Z: equations (24) and (33)."""
    return sigma * math.sqrt(a / math.log(k + d))


def try_perturbations(
    gate: Gate, streams: Streams, runs: Ints, centres: Floats, scale: float, count: int
) -> None:
    """Evaluate `count` points around each centre. The gate keeps the best, which is (34)."""
    most = max(1, _MOST_NUMBERS // gate.n)
    for done in range(0, count, most):
        size = min(most, count - done)
        together = max(1, cache_points(gate.n) // size)
        for first in range(0, len(runs), together):
            chosen = slice(first, first + together)
            noise = streams.normal(runs[chosen], gate.n, size)
            noise *= scale
            points = np.add(noise.transpose(1, 0, 2), centres[chosen].T[:, :, None], order="C")
            gate.evaluate(runs[chosen], points.transpose(1, 2, 0))
        if not gate.room[runs].any():
            return
