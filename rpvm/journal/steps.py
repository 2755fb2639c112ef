"""A run's order of answers, and which of its failures stand when it goes on."""

import math
from typing import Any, NamedTuple

from rpvm.run.batch import MANY_FAILURES, nearly_all_failed

OF_A_SAMPLE = "sample"
"""The `family` of the evaluations of a sample, and of a fit's uncertainty."""


class RunName(NamedTuple):
    """In a study. The one run of `minimize` needs none."""

    cell: Any = ""
    version: Any = ""
    family: Any = ""
    """Shared by the runs that differ in their limits alone."""
    model: Any = ""
    repeat: Any = 0


APART = RunName(family="apart")
"""In the journal of one run, the evaluations that are not among its steps. They are numbered -1."""


class Step(NamedTuple):
    evaluation: int
    row: int
    failed: bool
    valued: bool
    call_size: int
    reused: bool

    @property
    def is_new_value(self) -> bool:
        return not (self.failed or self.reused)


def kept_steps(steps: list[Step], skips: bool, retried: bool = False) -> dict[int, Step]:
    """The steps to replay. Failures that ended the run are dropped: its model may work now."""
    latest: dict[int, Step] = {}
    for step in steps:
        latest.pop(0, None)
        if step.failed and not step.evaluation:
            latest = _without_last_failures(latest)
            continue
        if step.evaluation in latest and latest[step.evaluation].failed:  # It was tried again.
            latest = _to_go_on_at(step.evaluation, latest)
        latest[step.evaluation] = step
    if retried and not any(step.valued for step in steps):
        return {}
    latest = {
        n: s for n, s in sorted(latest.items()) if not s.failed or (skips and s.call_size == 1)
    }
    nfail = 0
    for number, step in latest.items():
        if step.failed and nearly_all_failed(nfail := nfail + 1, number):
            return _without_last_failures(latest, until=number)
    return _without_last_failures(latest, 1 if retried else MANY_FAILURES)


def _without_last_failures(
    steps: dict[int, Step], least: int = 1, until: float = math.inf
) -> dict[int, Step]:
    """Drop the failures since the model last worked, if there are at least `least` of them."""
    worked = [step for n, step in steps.items() if n <= until and step.is_new_value]
    number = max((step.evaluation for step in worked), default=0)
    row = max((step.row for step in worked), default=0)
    failures = [n for n, step in steps.items() if step.failed and (n > number or step.row > row)]
    return _to_go_on_at(min(failures), steps) if len(failures) >= least else steps


def _to_go_on_at(number: int, steps: dict[int, Step]) -> dict[int, Step]:
    """Of the later steps, only what this run has paid for stays."""
    return {n: step for n, step in steps.items() if n < number or step.is_new_value}
