"""Bounds as mirrors: a map from all of space onto the box, so that no search meets a wall."""

import numpy as np

from rpvm.arrays import Floats
from rpvm.solver.box import Box

MARGIN = 0.02
_FAR = 1e300


class Mirror:
    """The identity inside the box, and a reflection outside it.

    Within a margin of each bound the crease is rounded to a parabola. A minimum on the bound is
    then a smooth minimum and no kink, and the descent reaches it in a few steps.
    """

    def __init__(self, box: Box, units: Floats | None = None) -> None:
        self._open = not (box.has_lower or box.has_upper)
        self._lower, self._upper = np.maximum(box.lower, -_FAR), np.minimum(box.upper, _FAR)
        width = self._upper - self._lower
        self._margin = np.full(len(width), 1e-300) if units is None else MARGIN * np.minimum(units, width)
        self._low_mirror, self._high_mirror = self._lower - self._margin, self._upper + self._margin
        self._low_bend, self._high_bend = self._lower + self._margin, self._upper - self._margin

    def image(self, points: Floats) -> Floats:
        """The points of the box that these stand for."""
        if self._open or not ((points < self._low_bend) | (points > self._high_bend)).any():
            return points
        points = self._reflected(points)[0]
        low = np.maximum(self._low_bend - points, 0.0)
        high = np.maximum(points - self._high_bend, 0.0)
        bent: Floats = points + (low - high) * ((low + high) / (4 * self._margin))
        return bent

    def slope(self, point: Floats) -> Floats | float:
        """The derivative of `image`, for each variable."""
        if self._open:
            return 1.0
        point, flipped = self._reflected(point)
        room = np.minimum(point - self._low_mirror, self._high_mirror - point)
        return np.where(flipped, -1.0, 1.0) * np.minimum(room / (2 * self._margin), 1.0)

    def source(self, point: Floats) -> Floats:
        """The point between the mirrors whose image is `point`."""
        root = 2 * np.sqrt(self._margin)
        low = self._low_mirror + root * np.sqrt(point - self._lower)
        high = self._high_mirror - root * np.sqrt(self._upper - point)
        return np.where(point < self._low_bend, low, np.where(point > self._high_bend, high, point))

    def _reflected(self, points: Floats) -> tuple[Floats, Floats]:
        """The points between the mirrors, and which entries have changed direction."""
        below, above = self._low_mirror - points, points - self._high_mirror
        beyond, span = np.maximum(below, above), self._high_mirror - self._low_mirror
        lap = beyond % (2 * span)
        depth = np.minimum(lap, 2 * span - lap)
        inside = np.where(below > 0, self._low_mirror + depth, self._high_mirror - depth)
        outside = beyond > 0
        return np.where(outside, inside, points), outside & (lap < span)
