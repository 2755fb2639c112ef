"""Finished runs, on their way to the store."""

from dataclasses import dataclass

from rpvm.arrays import Ints
from rpvm.model.failure import Failure
from rpvm.run.state import Outcome

OK, ERROR, TIMEOUT, CRASHED, INFEASIBLE = range(5)
STATUSES = ("ok", "error", "timeout", "crashed", "infeasible")


@dataclass(frozen=True)
class Rows:
    """Finished runs of one cell."""

    cell: int
    repeats: Ints
    seeds: Ints
    status: Ints
    outcome: Outcome
    seconds: float
    host: str
    errors: dict[int, str]
    failures: dict[int, Failure]
    """Why each of those has ended. For a few others, a failure that they have gone on from."""
