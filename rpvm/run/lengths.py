"""How many numbers a model gives at a point. It must give as many at every point."""

from typing import NamedTuple, Self

from rpvm.errors import InputError
from rpvm.goal.goal import Goal
from rpvm.model.call import Answer
from rpvm.model.failure import Failure, cut_short


class Lengths(NamedTuple):
    """The constraints include those that the requirements add."""

    parts: int = 0
    ineq: int = 0
    eq: int = 0

    @classmethod
    def of(cls, answer: Answer) -> Self:
        counts = answer.extras.counts if answer.extras else (0, 0)
        return cls(0 if answer.parts is None else answer.parts.shape[1], *counts)

    def too_short(self, full: "Lengths", goal: Goal) -> Failure:
        if self.parts != full.parts:
            return Failure.of(InputError(cut_short(self.parts, full.parts)))
        ineq, eq = goal.counts
        text = (
            f"the objective gave {self.ineq - ineq} ineq and {self.eq - eq} eq at one point, and "
            f"{full.ineq - ineq} and {full.eq - eq} at another. Give as many at each point, or NaN "
            "for a point without a value."
        )
        return Failure.of(InputError(text))


VALUE_ALONE = Lengths()
