"""Generalised gradients (section 3 of the paper), in the coordinates of the factor B."""

import numpy as np

from rpvm.arrays import Floats, Ints
from rpvm.solver.gate import Gate
from rpvm.solver.linalg import transposed_times
from rpvm.solver.streams import Streams


def scaled_gradient(
    gate: Gate, streams: Streams, runs: Ints, x: Floats, factor: Floats, width: Floats
) -> Floats:
    """B'g at x, from the user's gradient or from differences of `width` along B's columns.

    As B flattens across a kink its columns stop straddling it, which coordinate differences never
    do. Random signs keep the stencil from leaning to one side. A slope without a value is 0.
    """
    if not gate.has_gradient:
        return _differences(gate, streams, runs, x, factor, width)
    slopes = transposed_times(factor, gate.value_and_gradient(runs, x)[1])
    mute = ~slopes.any(axis=1)  # The gradient was NaN, or 0 as it may be on a kink.
    if mute.any():
        slopes[mute] = _differences(gate, streams, runs[mute], x[mute], factor[mute], width[mute])
    return slopes


def _differences(
    gate: Gate, streams: Streams, runs: Ints, x: Floats, factor: Floats, width: Floats
) -> Floats:
    steps = np.where(streams.uniform(runs, gate.n) < 0.5, width[:, None], -width[:, None])
    stencil = np.empty((len(runs), gate.n + 1, gate.n))
    stencil[:, 0] = x
    stencil[:, 1:] = x[:, None] + steps[:, :, None] * factor.transpose(0, 2, 1)
    values = gate.evaluate(runs, stencil)
    slopes = (values[:, 1:] - values[:, :1]) / steps
    return np.where(np.isfinite(slopes), slopes, 0.0)
