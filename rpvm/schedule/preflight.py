"""Trying the objectives before a study starts: to fail early, and to learn cost and noise."""

import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from rpvm.errors import InputError
from rpvm.evaluate.children import Children
from rpvm.evaluate.interrupts import raise_if_swallowed
from rpvm.evaluate.time_limit import RunTimeout, time_limit
from rpvm.evaluate.workers import Context, InProcess, Needs, Workers, Yielded
from rpvm.goal.constraint_system import System
from rpvm.goal.objective import GIVE_LOSS, Objective, blas_limited
from rpvm.methods.protocol import cache_points
from rpvm.model.call import Answer, Call
from rpvm.model.failure import Failure, describe
from rpvm.model.seeding import Seeding, global_generators_kept
from rpvm.schedule.noise import differ, start_call
from rpvm.schedule.run_groups import portable
from rpvm.schedule.whole_runs import SLOW_SECONDS
from rpvm.study.instances import Instance
from rpvm.study.plan import Plan, Workload
from rpvm.usercode.file_use import Snapshot, changed_since, files_used, snapshot

_LOADING_SECONDS = 60.0
_QUICK_SECONDS = 0.1
_UNTIMED_SECONDS = 1e-3
_ATTEMPTS = 3
_QUICK_DRAWS = 6
"""Noise that takes few values, as a count does, may give the same one twice."""


@dataclass(frozen=True)
class Verdict:
    """What the trial of one instance has shown."""

    instance: int
    point_seconds: float
    failure: Failure | None = None
    noisy: bool | None = None
    """None if no two calls were compared."""
    undeclared: frozenset[str] = frozenset()
    """The user's files that the objective read, and that `data` does not list."""
    written: frozenset[str] = frozenset()
    appended: frozenset[str] = frozenset()
    first: tuple[Call, Answer] | None = None
    """A call at the start, which the runs need not make again."""
    start_value: float | None = None
    constrained: bool | None = None
    """Whether the model gave constraints. None if it gave no answer."""


@dataclass(frozen=True)
class Preflight:
    """A task that tries instances of one [[problems]] entry, for as long as that is quick.

    It yields a snapshot of their folder when it has loaded them, and False between slow calls.
    """

    instances: list[int]
    only: Call | None = None
    """The one call to make. A sample must not evaluate points outside its design."""
    needs = Needs()

    def run(self, context: Context) -> Iterator[Verdict | Snapshot | bool]:
        payload, passed = context.payload, False
        with files_used() as on_import, payload.opened() as workload:
            workload.objective(self.instances[0])
            if not self.only:
                _try_constraints(workload.instances[self.instances[0]])
            loaded = snapshot(Path.cwd())
        yield loaded
        began = time.monotonic()
        for index in self.instances:
            with files_used() as use, payload.opened() as workload:
                verdict = (
                    _try_once(workload, index, self.only)
                    if self.only
                    else (yield from _try(workload, index))
                )
                verdict = replace(verdict, first=None) if payload.edited() else verdict
            read = payload.users(on_import.read | use.read)
            if failure := verdict.failure:
                failure = portable(payload, failure)
            yield replace(
                verdict,
                failure=failure,
                undeclared=frozenset(name for name in read if not payload.holds(name)),
                written=frozenset(payload.users(use.written)),
                appended=frozenset(payload.users(use.appended)),
            )
            passed |= failure is None
            if time.monotonic() - began > (1 if passed else 2):
                return


@contextmanager
def near_workers(plan: Plan) -> Iterator[tuple[InProcess, Children]]:
    with ExitStack() as stack:
        here, child = InProcess(plan.payload), Children(plan.payload)
        stack.callback(child.abandon)
        stack.callback(here.abandon)
        yield here, child


def _try_constraints(instance: Instance) -> None:
    """At a random start they may fail by chance, which is for that run to report."""
    for seed in range(_ATTEMPTS):
        try:
            with global_generators_kept():
                shares = np.random.default_rng(seed).random((2, instance.n))
                starts = np.broadcast_to(instance.box.start(instance.x0, shares), shares.shape)
                System(instance.rules(), instance.box, starts, (0, 0))
            return
        except (Exception, SystemExit) as error:
            cause = describe(error)
    raise InputError(f"a constraint of {instance.name!r} fails at its starting point:\n{cause}")


def _try(workload: Workload, index: int) -> Generator[bool, None, Verdict]:
    """A function may fail by chance, or at some random starts only, so it gets several tries."""
    trial = _Trial(instance := workload.instances[index])
    try:
        for seed in range(_ATTEMPTS):
            call = start_call(workload, index, seed)
            answers = [trial(call._replace(gradient=bool(trial.objective.jac)))]
            seconds, plain = answers[0].seconds, not trial.objective.vectorized
            costly = instance.journal or seconds >= SLOW_SECONDS
            one_is_enough = plain and costly and instance.noisy is not None
            if not (answers[0].failure or one_is_enough) and seconds <= _QUICK_SECONDS:
                answers.append(trial(_full_block(trial.objective, call, answers[0].seconds)))
            failure = (last := answers[-1]).failure
            if not failure or failure.can_be_mended or last.seconds > _QUICK_SECONDS:
                break
        if last.failure:
            return Verdict(index, max(last.seconds, _UNTIMED_SECONDS), last.failure)
        noisy = instance.noisy is None and (yield from trial.shows_noise(call, answers))
    except RunTimeout:  # That is for the runs to report.
        return Verdict(index, trial.limit or 0.0)
    first = (call, answers[0]) if instance.own and not trial.draws else None
    value = instance.goal.sign * float(answers[0].values[0])
    return Verdict(
        index,
        last.seconds / len(last.values),
        noisy=noisy,
        first=first,
        start_value=value if np.isfinite(value) else None,
        constrained=bool(last.extras and any(last.extras.counts)),
    )


def _try_once(workload: Workload, index: int, call: Call) -> Verdict:
    instance = workload.instances[index]
    objective = instance.objective()
    try:
        with (
            time_limit(instance.eval_timeout),
            Seeding() as seeding,
            blas_limited(objective.threads),
        ):
            answer = seeding(objective, call)
    except RunTimeout:
        return Verdict(index, instance.eval_timeout or 0.0)
    raise_if_swallowed()
    first = call, answer._replace(drew=seeding.drawn, failure=None)
    return Verdict(index, answer.seconds / len(call.points), answer.failure, first=first)


class _Trial:
    def __init__(self, instance: Instance) -> None:
        self.objective, self.draws = instance.objective(), False
        self.limit = min(filter(None, [instance.time_limit, instance.eval_timeout]), default=None)

    def __call__(self, call: Call) -> Answer:
        with time_limit(self.limit), Seeding() as seeding, blas_limited(self.objective.threads):
            answer = seeding(self.objective, call)
        raise_if_swallowed()
        self.draws |= seeding.drawn
        return self.objective.goal.checked(call, answer)

    def shows_noise(self, call: Call, answers: list[Answer]) -> Generator[bool, None, bool]:
        """Only calls of one shape decide, since rounding can depend on the shape."""
        if len(answers) > 1 and not (self.draws or differ(answers, self.objective.goal)):
            return False
        most = _QUICK_DRAWS if self.draws and answers[-1].seconds < _QUICK_SECONDS else 2
        answers = [answer for answer in answers if len(answer.values) == 1]
        while len(answers) < most and not differ(answers, self.objective.goal):
            yield False
            answers.append(self(call._replace(seed=_ATTEMPTS + len(answers))))
        return differ(answers, self.objective.goal)


def _full_block(objective: Objective, first: Call, seconds: float) -> Call:
    """The first call pays for loading. And only a full block shows a wrong shape."""
    most = cache_points(first.points.shape[1])
    width = min(most, objective.shared_points) or objective.width
    width = most if objective.is_formula else objective.width if seconds > SLOW_SECONDS else width
    return Call(np.tile(first.points, (width, 1)), _ATTEMPTS)


def try_objectives(
    plan: Plan, wanted: list[int], apart: Workers, patience: float
) -> dict[int, Verdict]:
    """A verdict for each wanted instance. Users' code is tried `apart`, for `patience` seconds."""
    instances, here = plan.workload.instances, InProcess(plan.payload)
    found: dict[int, Verdict] = {}
    for entry, members in groupby(wanted, lambda index: instances[index].entry):
        indices = list(members)
        first = instances[indices[0]]
        # Instances that differ in their limits alone are tried once.
        by_model = {instances[index].model: index for index in reversed(indices)}
        tried, verdicts = Preflight(sorted(by_model.values())), list[Verdict]()
        if first.needs == Needs():  # Else this machine may lack what the function needs.
            verdicts = verdicts_of(plan, tried, apart if first.own else here, patience)
        errors = [verdict.failure.report for verdict in verdicts if verdict.failure]
        misread = any(error.endswith(GIVE_LOSS) for error in errors)
        if (
            errors
            and len(errors) == len(verdicts)
            and (misread or not (first.skips or first.retries))
        ):
            message = f"the objective of {first.name!r} fails at its starting point:\n{errors[0]}"
            if first.own and first.own.data is not None and "FileNotFoundError" in errors[0]:
                message += "\nIts folder holds only the files that are listed under data."
            raise plan.source.fault(message, "problems", entry, "objective")
        # A model that could not be timed is taken as slow, until its calls show otherwise.
        unknown = SLOW_SECONDS if first.own else _UNTIMED_SECONDS
        usual = max((verdict.point_seconds for verdict in verdicts), default=unknown)
        noisy = max((v.noisy for v in verdicts if v.noisy is not None), default=None)
        found |= {index: Verdict(index, usual, noisy=noisy) for index in indices}
        made = {instances[verdict.instance].model: verdict for verdict in verdicts}
        found |= {i: replace(v, instance=i) for i in indices if (v := made.get(instances[i].model))}
    return found


def verdicts_of(
    plan: Plan, preflight: Preflight, workers: Workers, patience: float
) -> list[Verdict]:
    """A crash or a long wait is no verdict: the study's runs will tell more."""
    verdicts: list[Verdict] = []
    before, over, deadline = None, False, time.monotonic() + _LOADING_SECONDS
    workers.submit(preflight)
    while not over and (workers.blocks or time.monotonic() < deadline):
        for event in workers.poll():
            if not isinstance(event, Yielded):
                over = True
            elif isinstance(event.value, Verdict):
                verdicts.append(event.value)
            else:
                before = event.value if before is None else before
                deadline = time.monotonic() + patience
    if not over:
        workers.abandon()
        verdicts += [Verdict(index, patience) for index in preflight.instances[len(verdicts) :][:1]]
    own = plan.workload.instances[preflight.instances[0]].own
    if verdicts and before is not None and own and own.data is None:
        changed = plan.payload.users(changed_since(before, plan.home)) - verdicts[0].appended
        verdicts[0] = replace(verdicts[0], written=verdicts[0].written | changed)
    return verdicts
