"""Coordinates in which variables with bounds over many decades are logarithms."""

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.model.box import Box

_MANY = 1e3


def spans_decades(box: Box, from_zero: bool = False) -> Mask:
    """The continuous variables of one sign whose bounds differ by a factor of 1,000 or more."""
    small, large = np.sort(np.abs([box.lower, box.upper]), axis=0)
    wide: Mask = ((box.lower >= 0) | (box.upper <= 0)) & (large >= _MANY * small) & (large < np.inf)
    wide &= (small > 0) | from_zero
    return wide if box.integral is None else wide & ~box.integral


class Chart:
    """The chosen variables are ±exp(u), and the others are as they are.

    A bound of 0 is taken as `least`.
    """

    def __init__(self, box: Box, chosen: Mask, least: float = 0.0) -> None:
        self.chosen, self._signs = chosen, np.where(box.upper <= 0, -1.0, 1.0)
        self._least = np.where((box.lower == 0) | (box.upper == 0), least, 0.0)
        self._true_box = box
        sides = np.sort(self.coordinates(np.array([box.lower, box.upper])), axis=0)
        self.box = Box(sides[0], sides[1], box.integral, None, box.in_decades)
        if box.integral is not None and (box.integral & chosen).any():  # The loop rounds those.
            self.box = Box(sides[0], sides[1], box.integral & ~chosen)

    def coordinates(self, x: Floats) -> Floats:
        return np.where(
            self.chosen, self._signs * np.log(np.maximum(self._signs * x, self._least)), x
        )

    def points(self, u: Floats) -> Floats:
        x = np.where(self.chosen, self._signs * np.exp(self._signs * u), u)
        x = np.where(u <= self.box.lower, self._true_box.lower, x)
        return np.where(u >= self.box.upper, self._true_box.upper, x)

    def slope(self, u: Floats) -> Floats:
        return np.where(self.chosen, np.exp(self._signs * u), 1.0)
