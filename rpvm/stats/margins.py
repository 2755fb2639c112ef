"""The margin that a design needs, so that a requirement holds under scatter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rpvm.arrays import Floats
from rpvm.goal.requirements import Requirement
from rpvm.stats.sampled import quantile

SHARES = (0.95, 0.99)


class Margin(NamedTuple):
    """For one limit, in the output's unit. It takes the output's scatter to stay as it is."""

    name: str
    kind: str
    limit: float
    present: float
    """The design's own distance from the limit, which is negative if it misses."""
    needed: dict[float, tuple[float, float, float]]
    """By the share of cases that are to meet the limit, with the ends of its 95 % interval."""

    @property
    def lacking(self) -> float:
        """For the first of the shares."""
        return self.needed[SHARES[0]][0] - self.present

    @property
    def design_limit(self) -> float:
        """The limit to require of the design itself, for that share."""
        return self.limit + (1 if self.kind == "min" else -1) * self.needed[SHARES[0]][0]


def margins_of(
    one: Requirement, lowest: Floats, highest: Floats, at_centre: Floats, points: int
) -> Iterator[Margin]:
    """`at_centre` has the design's own entries. Without any, the median stands for them."""
    for kind, sign, values in (("min", 1.0, lowest), ("max", -1.0, highest)):
        ordered = np.sort(sign * values[np.isfinite(values)])
        if (limit := one.limits.get(kind)) is None or not len(ordered):
            continue
        own = float((sign * at_centre).min() if len(at_centre) else np.median(ordered))
        needed = {}
        for share in SHARES:
            worst, low, high = quantile(ordered, 1 - share, min(points, len(ordered)))
            needed[share] = own - worst, own - high, own - low
        yield Margin(one.name, kind, limit, own - sign * limit, needed)
