"""How residuals scatter, and the likelihood that follows from that.

Each loss is the fit of one law of errors: "l2" of the normal, "l1" of Laplace's, and "linf" of the
uniform one. A noise level that is not given takes its most likely value at each point.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpvm.arrays import Floats
from rpvm.goal.loss import Loss, loss_of

_LEAST_LEVEL = 1e-150


class Group(NamedTuple):
    """Residuals that share a noise level. If that is `known`, they have been divided by it."""

    name: str
    places: slice
    known: bool

    @property
    def size(self) -> int:
        return int(self.places.stop - self.places.start)


@dataclass(frozen=True)
class LikelihoodUnit:
    """By how much a value changes when the log-likelihood changes by 1."""

    fixed: float = 1.0
    share: float = 0.0
    """Of the value itself, for a sum of residuals whose noise level is not given."""
    floor: float = 0.0
    """A sum below this is a perfect fit."""

    def at(self, value: float) -> float:
        return self.fixed + (self.share * max(value, self.floor) if self.share else 0.0)

    def difference(self, values: Floats, best: float) -> Floats:
        """In units of the log-likelihood."""
        if not self.share:
            return (values - best) / self.fixed
        return np.asarray(np.log(np.fmax(values, self.floor) / max(best, self.floor)) / self.share)


@dataclass(frozen=True)
class ErrorModel:
    loss: Loss
    groups: tuple[Group, ...]
    log_sigmas: float = 0.0
    """The sum of the logarithms of the known noise levels."""

    @classmethod
    def unknown(cls, loss: Loss, size: int) -> "ErrorModel":
        return cls(loss, (Group("", slice(0, size), False),))

    @property
    def power(self) -> int:
        return 2 if self.loss == "l2" else 1

    @property
    def size(self) -> int:
        return int(self.groups[-1].places.stop)

    @property
    def weight(self) -> float:
        """What turns the loss of residuals over their levels into the log-likelihood."""
        return self.size if self.loss == "linf" else 1 / self.power

    def unit(self, floor: float = 0.0) -> LikelihoodUnit:
        """For the loss of all residuals, if all noise levels are known or there is only one."""
        if self.groups[0].known:
            return LikelihoodUnit(self.power)
        return LikelihoodUnit(0.0, self.power / self.size, max(floor, 1e-300))

    def levels(self, parts: Floats) -> list[float]:
        """The most likely noise level of each group."""
        return [1.0 if one.known else self._level(parts[one.places]) for one in self.groups]

    def _level(self, parts: Floats) -> float:
        mean = float(loss_of(self.loss, parts)) / (1 if self.loss == "linf" else len(parts))
        return max(math.sqrt(mean) if self.loss == "l2" else mean, _LEAST_LEVEL)

    def weights(self, parts: Floats) -> Floats:
        return np.repeat(1 / np.array(self.levels(parts)), [one.size for one in self.groups])

    def misfit(self, parts: Floats) -> float:
        """The negative log-likelihood."""
        total = self.log_sigmas + self.size * math.log(
            math.sqrt(2 * math.pi) if self.loss == "l2" else 2
        )
        for one, level in zip(self.groups, self.levels(parts), strict=True):
            if one.known:
                total += float(loss_of(self.loss, parts[one.places])) / self.power
            else:
                total += one.size * (math.log(level) + (self.loss != "linf") / self.power)
        return total
