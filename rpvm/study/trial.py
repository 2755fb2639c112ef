"""Trying the objectives before a study starts: to fail early, and to learn what a point costs."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from rpvm.cluster.executor import Context, Executor, Needs, Yielded
from rpvm.cluster.witness import RunTimeout, alarm
from rpvm.solver.gate import cache_points
from rpvm.solver.objective import Objective, Raised, controlled
from rpvm.study.instances import Instance
from rpvm.study.plan import Plan

_PATIENCE_SECONDS = 5.0
_QUICK_SECONDS = 0.1
_UNTIMED_SECONDS = 1e-3
_ATTEMPTS = 3


@dataclass(frozen=True)
class Verdict:
    instance: int
    point_seconds: float
    error: str | None = None


@dataclass(frozen=True)
class Trial:
    """A task that tries instances of one [[problems]] entry, for as long as that is quick."""

    instances: list[int]
    needs: Needs = Needs()  # noqa: RUF009

    def run(self, context: Context) -> Iterator[Verdict]:
        began, passed = time.monotonic(), False
        for index in self.instances:
            with context.shipment.opened() as workload:
                seconds, error = _try(workload.instances[index])
            yield Verdict(index, seconds, error and context.shipment.as_at_home(error))
            passed |= error is None
            if time.monotonic() - began > (1 if passed else 2):
                return


def _try(instance: Instance) -> tuple[float, str | None]:
    """A function may fail by chance, or at some random starts only, so it gets several tries."""
    objective, error = instance.objective(), None
    for seed in range(_ATTEMPTS):
        began = time.perf_counter()
        try:
            with alarm(instance.timeout), controlled(objective):
                outcome = _point_seconds(objective, _start(instance, seed), seed)
        except RunTimeout:  # That is for the runs to report.
            return instance.timeout or 0.0, None
        if not isinstance(outcome, Raised):
            return outcome, None
        error = outcome.text
        if time.perf_counter() - began > _QUICK_SECONDS:
            break
    return _UNTIMED_SECONDS, error


def _start(instance: Instance, seed: int) -> np.ndarray:
    if instance.x0 is not None:
        return instance.box.clip(instance.x0)
    return np.random.default_rng(seed).uniform(instance.box.lower, instance.box.upper)


def _point_seconds(objective: Objective, x: np.ndarray, seed: int) -> float | Raised:
    began = time.perf_counter()
    answer = objective.with_gradient(x, seed) if objective.jac else objective((x[None], seed))
    seconds = time.perf_counter() - began
    if isinstance(answer, Raised) or seconds > _QUICK_SECONDS:
        return answer if isinstance(answer, Raised) else seconds
    # The first call pays for loading. And only a full block shows a wrong shape.
    width = objective.block_size if objective.vectorized else 1
    if objective.batch_invariant:
        width = cache_points(len(x))
    block = np.tile(x, (width, 1))
    began = time.perf_counter()
    again = objective((block, seed))
    return again if isinstance(again, Raised) else (time.perf_counter() - began) / width


def try_objectives(
    plan: Plan, wanted: list[int], here: Executor, apart: Executor
) -> dict[int, float]:
    """The seconds that a point costs for each wanted instance. Users' code is tried `apart`."""
    instances = plan.workload.instances
    found: dict[int, float] = {}
    for entry, members in groupby(wanted, lambda index: instances[index].entry):
        indices = list(members)
        first = instances[indices[0]]
        verdicts: list[Verdict] = []
        if first.needs == Needs():  # Else this machine may lack what the function needs.
            verdicts = _verdicts(Trial(indices), apart if first.own else here)
        errors = [verdict.error for verdict in verdicts if verdict.error]
        if errors and len(errors) == len(verdicts):
            message = f"the objective of {first.name!r} fails at its starting point:\n{errors[0]}"
            raise plan.source.fault(message, "problems", entry, "objective")
        timed = {verdict.instance: verdict.point_seconds for verdict in verdicts}
        usual = max(timed.values(), default=_UNTIMED_SECONDS)
        found |= {index: timed.get(index, usual) for index in indices}
    return found


def _verdicts(trial: Trial, executor: Executor) -> list[Verdict]:
    """A crash or a long wait is no verdict: the study's runs will tell more."""
    verdicts: list[Verdict] = []
    executor.submit(trial)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        for event in executor.poll():
            if not isinstance(event, Yielded):
                return verdicts
            verdicts.append(event.value)
    executor.abandon()
    waiting = trial.instances[len(verdicts) : len(verdicts) + 1]
    return verdicts + [Verdict(index, _PATIENCE_SECONDS) for index in waiting]
