"""One call of a model, and what it gave."""

from typing import Any, NamedTuple, Self

import numpy as np

from rpvm.arrays import Floats
from rpvm.model.failure import Failure
from rpvm.model.returned import FUN, Extras, given_outputs


class Call(NamedTuple):
    """Points (S, n) for one call of the function."""

    points: Floats
    seed: int
    """For the global generators."""
    gradient: bool = False
    before: int = 0
    """How many of the run's evaluations come before these."""
    to_beat: float | None = None
    """If the run keeps folders: this call's folder is wanted if its value is at most this."""
    folder: str = ""
    sign: float = 1.0
    """-1 if the run maximises. `to_beat` is then negated."""

    def split(self, width: int) -> "list[Call]":
        points, seed, gradient, before, to_beat, _, sign = self
        width = 1 if gradient else width
        return [
            Call(points[i : i + width], seed + i, gradient, before + i, to_beat, "", sign)
            for i in range(0, len(points), width)
        ]


def first_call_seed(run_seed: int) -> int:
    """Far apart for neighbouring seeds. Each further point takes the next number."""
    return (run_seed + 1) * 0x9E3779B97F4A7C15 % 2**61


class Answer(NamedTuple):
    """What one call gave. The values are NaN if it failed."""

    values: Floats
    gradient: Floats | None = None
    """With a loss, the Jacobian (m, n)."""
    failure: Failure | None = None
    seconds: float = 0.0
    host: str | None = None
    """Set if the call may have been made on another host."""
    parts: Floats | None = None
    """With a loss, what the function gave: (S, m)."""
    extras: Extras | None = None
    files: dict[str, bytes] | None = None
    """The files of the call's folder, until they are written to where they are kept."""
    folder: str | None = None
    """Where they are kept."""
    drew: bool = False
    """Whether the model drew from the global generators."""
    reused: bool = False
    """Whether it comes from earlier results."""
    made: float = np.inf
    """When the model gave it, if that was for another call."""

    @classmethod
    def failed(cls, call: Call, failure: Failure, seconds: float = 0.0) -> Self:
        return cls(np.full(len(call.points), np.nan), None, failure, seconds)

    def outputs(self, place: int = 0) -> dict[str, Any]:
        """The outputs that the model gave at one of the points."""
        return given_outputs(self.extras.outputs[place]) if self.extras else {}

    def all_outputs(self) -> list[dict[str, Any]]:
        """The outputs at each point. "fun" is the model's own value, or None if it has none."""
        each = self.extras.outputs if self.extras else [{}] * len(self.values)
        return [{FUN: value} | one for value, one in zip(self.values.tolist(), each, strict=True)]

    def with_outputs(self, outputs: list[dict[str, Any]]) -> Self:
        extras = self.extras._replace(outputs=outputs) if self.extras else None
        return self._replace(extras=extras or Extras.of_outputs(outputs))
