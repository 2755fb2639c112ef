"""Levenberg and Marquardt's step for least squares, with the damping of Moré's iteration."""

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive.subproblem import damping_for

_ROUNDING = 1e-14
_SETTLED = 1e-3
"""Doubtful directions wait until the others promise less than this share of the loss."""


class DampedSquares:
    """It decomposes the Jacobian with a root of the metric below it. Squaring would lose digits."""

    def __init__(self, slopes: Floats, metric: Floats, error: float) -> None:
        """`error` is that of the slopes, as a share of their sizes."""
        matrix = slopes
        if metric.any():
            curvatures, axes = np.linalg.eigh(metric / 2)
            matrix = np.vstack([slopes, (axes * np.sqrt(np.maximum(curvatures, 0))).T])
        matrix = np.nan_to_num(matrix)
        left, self._sizes, self._right = np.linalg.svd(matrix, full_matrices=False)
        # Where variables make up for each other, only error is left, and it would lead far away.
        uncancelled = np.linalg.norm(np.abs(matrix) @ np.abs(self._right.T), axis=0)
        self._sizes[self._sizes < _ROUNDING * uncancelled] = 0.0
        self._doubtful = self._sizes < error * uncancelled
        self._left = left[: len(slopes)]
        self.damping = 0.0
        """The curvature that was added for the last step."""

    def step(self, parts: Floats, radius: float, as_before: bool) -> Floats:
        """At most about `radius` long, or with the last damping."""
        top = max(float(self._sizes[0]), 1e-150)
        along = parts @ self._left
        if (along[~self._doubtful] ** 2).sum() > _SETTLED * (parts @ parts):
            along[self._doubtful] = 0.0
        pulls, squares = self._sizes / top * along / top, (self._sizes / top) ** 2
        last = self.damping / (2 * top * top)
        damping = last if as_before else damping_for(pulls, squares, radius, 1e-28)
        self.damping = 2 * top * top * damping
        step: Floats = -(pulls / (squares + damping)) @ self._right
        return step
