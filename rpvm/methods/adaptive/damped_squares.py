"""Levenberg and Marquardt's step for least squares, with the damping of Moré's iteration."""

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive.subproblem import damping_for


class DampedSquares:
    """It decomposes the Jacobian with a root of the metric below it. Squaring would lose digits."""

    def __init__(self, slopes: Floats, metric: Floats) -> None:
        matrix = slopes
        if metric.any():
            curvatures, axes = np.linalg.eigh(metric / 2)
            matrix = np.vstack([slopes, (axes * np.sqrt(np.maximum(curvatures, 0))).T])
        left, self._sizes, self._right = np.linalg.svd(np.nan_to_num(matrix), full_matrices=False)
        self._left = left[: len(slopes)]
        self.damping = 0.0
        """The curvature that was added for the last step."""

    def step(self, parts: Floats, radius: float, as_before: bool) -> Floats:
        """At most about `radius` long, or with the last damping."""
        top = max(float(self._sizes[0]), 1e-150)
        pulls, squares = self._sizes / top * (parts @ self._left) / top, (self._sizes / top) ** 2
        last = self.damping / (2 * top * top)
        damping = last if as_before else damping_for(pulls, squares, radius, 1e-28)
        self.damping = 2 * top * top * damping
        step: Floats = -(pulls / (squares + damping)) @ self._right
        return step
