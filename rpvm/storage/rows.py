"""Finished runs, on their way to the store."""

from dataclasses import dataclass

from rpvm.arrays import Ints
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
    skipped: dict[int, str]
    """For some of the runs, a failure that they have gone on from."""
