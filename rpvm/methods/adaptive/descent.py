"""What all descents have in common. A chain moves them, and hands the work from one to the next."""

import math
from abc import ABC, abstractmethod

from rpvm.arrays import Floats
from rpvm.methods.protocol import Asking


class Descent(ABC):
    x: Floats
    lowest = math.inf
    hope = math.inf
    """By how much f may still fall, judging by its pace."""
    age = 0.0
    """Its iterations, over about as many as its metric takes to renew itself."""
    noise = 0.0
    """The error in f's values, if it has measured that."""
    ended = ran_off = False
    hindered = False
    """Whether noise, steps in f or points without a value have spoilt its differences."""
    lifted = False
    """Whether it is well above its lowest value."""
    effects: Floats | None = None
    """How much each variable changes the parts, if it sees them."""
    slots = 1
    """The points of a round that it may take."""

    @abstractmethod
    def begin(self) -> Asking[None]: ...

    @abstractmethod
    def iterate(self) -> Asking[None]: ...

    def settled(self, rival: float) -> bool:
        """Whether it crawls, or f plainly will not get below `rival`."""
        return self.hope < self.lowest - rival
