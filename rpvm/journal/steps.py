"""A run's order of answers, and which of its failures stand when it goes on."""

from typing import Any, NamedTuple

from rpvm.run.batch import MANY_FAILURES, nearly_all_failed


class RunName(NamedTuple):
    """In a study. The one run of `minimize` needs none."""

    cell: Any = ""
    version: Any = ""
    family: Any = ""
    """Shared by the runs that differ in their limits alone."""
    model: Any = ""
    repeat: Any = 0


class Step(NamedTuple):
    evaluation: int
    row: int
    failed: bool
    valued: bool
    call_size: int


def kept_steps(steps: list[Step], skips: bool, retried: bool = False) -> dict[int, Step]:
    """By their numbers, without the failures that would end the run: its model may be mended."""
    latest: dict[int, Step] = {}
    for step in steps:
        latest.pop(0, None)
        if step.failed and not step.evaluation:
            _drop_last_failures(latest, 1)
            continue
        if step.evaluation in latest and latest[step.evaluation].failed:  # It was tried again.
            latest = {n: one for n, one in latest.items() if n < step.evaluation or not one.failed}
        latest[step.evaluation] = step
    if retried and not any(step.valued for step in steps):
        return {}
    latest = {
        n: s for n, s in sorted(latest.items()) if not s.failed or (skips and s.call_size == 1)
    }
    nfail = first_in_a_row = 0
    for number, step in latest.items():
        nfail, first_in_a_row = nfail + step.failed, step.failed and (first_in_a_row or number)
        if step.failed and nearly_all_failed(nfail, number):
            return {n: one for n, one in latest.items() if n < first_in_a_row or not one.failed}
    _drop_last_failures(latest, 1 if retried else MANY_FAILURES)
    return latest


def _drop_last_failures(latest: dict[int, Step], least: int) -> None:
    last_sound = max((number for number, step in latest.items() if not step.failed), default=0)
    if len(later := [number for number in latest if number > last_sound]) >= least:
        for number in later:
            del latest[number]
