"""How near to the minimum a value must be to count as having arrived."""

from typing import Any

import numpy as np

from rpvm.arrays import Floats

COCO_GAPS = 10.0 ** (np.arange(10, -41, -1) / 5)
"""The 51 targets of COCO, from 100 down to 1e-8 above the minimum."""

LIKELIHOOD_TOLERANCE = 0.01
"""In a study of fits alone: the difference in log-likelihood within which runs agree."""

NOISE_MARGIN = 3
"""In standard errors: how far above f* a noisy run may end."""


def size_of(minimum: Any, start_gap: Any = 1.0, absolute: Any = False) -> Floats:
    """The factor of the tolerance: max(1, |minimum|), where a start's gap below 1 replaces the 1.

    A larger gap does not count, since a start can lie arbitrarily high.
    """
    floor = np.where(start_gap > 0, np.minimum(start_gap, 1.0), 1.0)
    return np.where(absolute, 1.0, np.fmax(floor, np.abs(minimum)))


def levels_above(minimum: float, size: float, tolerance: float) -> Floats:
    """The targets that may be asked for later."""
    tolerances = np.r_[[float(f"1e{power}") for power in range(-16, 3)], tolerance]
    return np.unique(minimum + np.r_[COCO_GAPS, tolerances * size])
