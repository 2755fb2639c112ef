"""Trying the objectives before a study starts: to fail early, and to learn what a point costs."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from rpvm.arrays import Floats
from rpvm.cluster.executor import Context, Executor, InProcess, Needs, Yielded
from rpvm.solver.gate import cache_points
from rpvm.solver.objective import Objective, Raised, controlled
from rpvm.study.instances import Instance
from rpvm.study.interrupts import RunTimeout, alarm, raise_if_swallowed
from rpvm.study.plan import Plan
from rpvm.usercode.reads import files_read

_LOADING_SECONDS = 60.0
_QUICK_SECONDS = 0.1
_UNTIMED_SECONDS = 1e-3
_ATTEMPTS = 3


@dataclass(frozen=True)
class Verdict:
    instance: int
    point_seconds: float
    error: str | None = None
    undeclared: tuple[str, ...] = ()
    """The user's files that the objective read, and that `data` does not list."""


@dataclass(frozen=True)
class Trial:
    """A task that tries instances of one [[problems]] entry, for as long as that is quick."""

    instances: list[int]
    needs = Needs()

    def run(self, context: Context) -> Iterator[Verdict | str]:
        shipment, passed = context.shipment, False
        with files_read() as on_import, shipment.opened() as workload:
            workload.objective(self.instances[0])
        yield "loaded"
        began = time.monotonic()
        for index in self.instances:
            with files_read() as on_call, shipment.opened() as workload:
                seconds, error = _try(workload.instances[index])
            undeclared = shipment.left_behind(on_import | on_call)
            yield Verdict(index, seconds, error and shipment.as_at_home(error), undeclared)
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
        raise_if_swallowed()
        if not isinstance(outcome, Raised):
            return outcome, None
        error = outcome.text
        if time.perf_counter() - began > _QUICK_SECONDS:
            break
    return _UNTIMED_SECONDS, error


def _start(instance: Instance, seed: int) -> Floats:
    if instance.x0 is not None:
        return instance.box.clip(instance.x0)
    return np.random.default_rng(seed).uniform(instance.box.lower, instance.box.upper)


def _point_seconds(objective: Objective, x: Floats, seed: int) -> float | Raised:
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
    plan: Plan, wanted: list[int], apart: Executor, patience: float
) -> dict[int, Verdict]:
    """A verdict for each wanted instance. Users' code is tried `apart`, for `patience` seconds."""
    instances, here = plan.workload.instances, InProcess(plan.shipment)
    found: dict[int, Verdict] = {}
    for entry, members in groupby(wanted, lambda index: instances[index].entry):
        indices = list(members)
        first = instances[indices[0]]
        verdicts: list[Verdict] = []
        if first.needs == Needs():  # Else this machine may lack what the function needs.
            verdicts = _verdicts(Trial(indices), apart if first.own else here, patience)
        errors = [verdict.error for verdict in verdicts if verdict.error]
        if errors and len(errors) == len(verdicts):
            message = f"the objective of {first.name!r} fails at its starting point:\n{errors[0]}"
            raise plan.source.fault(message, "problems", entry, "objective")
        usual = max((verdict.point_seconds for verdict in verdicts), default=_UNTIMED_SECONDS)
        found |= {index: Verdict(index, usual) for index in indices}
        found |= {verdict.instance: verdict for verdict in verdicts}
    return found


def _verdicts(trial: Trial, executor: Executor, patience: float) -> list[Verdict]:
    """A crash or a long wait is no verdict: the study's runs will tell more."""
    verdicts: list[Verdict] = []
    executor.submit(trial)
    deadline = time.monotonic() + _LOADING_SECONDS
    while time.monotonic() < deadline:
        for event in executor.poll():
            if not isinstance(event, Yielded):
                return verdicts
            if isinstance(event.value, Verdict):
                verdicts.append(event.value)
            else:
                deadline = time.monotonic() + patience
    executor.abandon()
    waiting = trial.instances[len(verdicts) : len(verdicts) + 1]
    return verdicts + [Verdict(index, patience) for index in waiting]
