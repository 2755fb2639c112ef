"""Where a sample's points fail: the range of one variable that best parts them from the others."""

from typing import NamedTuple

import numpy as np
from scipy import special

from rpvm.arrays import Floats, Mask

_LEVEL, _MOST_CUTS = 0.01, 200


class Region(NamedTuple):
    """A variable's values from `low` to `high`, and the counts of points there."""

    variable: int
    low: float
    high: float
    failed: int
    points: int
    shown: bool
    """Whether the failures cluster more than chance explains, given the regions tried."""


def regions_of(inputs: list[Floats], unordered: list[bool], failed: Mask) -> list[Region]:
    """Each variable's best region, clearest first. It is one side of a cut, or one text."""
    found = []
    for place, (values, is_text) in enumerate(zip(inputs, unordered, strict=True)):
        levels, owner, counts = np.unique(values, return_inverse=True, return_counts=True)
        bad = np.bincount(owner, failed)
        if is_text:
            firsts = lasts = np.arange(len(levels))
        else:
            cuts = np.flatnonzero(bad)
            cuts = cuts[np.linspace(0, len(cuts) - 1, min(len(cuts), _MOST_CUTS)).astype(int)]
            firsts, lasts = np.r_[cuts, 0 * cuts], np.r_[0 * cuts + len(levels) - 1, cuts]
        inside, lost = (np.r_[0, one.cumsum()] for one in (counts, bad))
        inside, lost = inside[lasts + 1] - inside[firsts], lost[lasts + 1] - lost[firsts]
        evidence = _evidence(lost, inside, int(failed.sum()), len(failed))
        best = int(evidence.argmax())
        p = special.ndtr(-np.sqrt(2 * evidence[best])) * len(firsts) * len(inputs)
        low, high = levels[[firsts[best], lasts[best]]].tolist()
        region = Region(place, low, high, int(lost[best]), int(inside[best]), bool(p < _LEVEL))
        found.append((-evidence[best], region))
    return [region for _, region in sorted(found)]


def _evidence(lost: Floats, inside: Floats, failed: int, total: int) -> Floats:
    """The log-likelihood ratio of a higher rate inside than outside, against one rate."""

    def likelihood(bad: Floats, count: Floats) -> Floats:
        rate = bad / np.maximum(count, 1)
        return np.asarray(special.xlogy(bad, rate) + special.xlogy(count - bad, 1 - rate))

    apart = likelihood(lost, inside) + likelihood(failed - lost, total - inside)
    gain = apart - likelihood(np.array(failed), np.array(total))
    return np.where(lost * total > failed * inside, np.maximum(gain, 0.0), 0.0)
