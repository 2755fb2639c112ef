"""A study's stages in order: samples, runs, runs that start from those, fits, and scatter."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

from rpvm.files.folder import Folder
from rpvm.files.lock import exclusive
from rpvm.formatting import listed
from rpvm.schedule.attempt import Attempt
from rpvm.schedule.best_designs import best_designs
from rpvm.schedule.costs import Estimate
from rpvm.schedule.fit_launch import FitLauncher
from rpvm.schedule.noise import NoiseNoticed
from rpvm.schedule.run_launch import RunLauncher
from rpvm.schedule.sample_launch import SampleLauncher
from rpvm.schedule.sample_plan import SamplePlanner
from rpvm.schedule.start_plan import StartPlanner
from rpvm.storage.building import bring_up_to_date
from rpvm.storage.store import Store
from rpvm.study.plan import Plan

T = TypeVar("T")

_QUICK_TABLE_ROWS = 50_000


def carry_out(plan: Plan, attempt: Attempt) -> None:
    with attempt.stack:
        _with_noise_known(plan, attempt, _carry_out)


def estimate(plan: Plan, attempt: Attempt) -> Estimate:
    found = _with_noise_known(plan, attempt, _estimate)
    return replace(found, failing=tuple(sorted(attempt.failing)))


def _carry_out(plan: Plan, attempt: Attempt) -> None:
    planner = SamplePlanner(plan, attempt)
    if not SampleLauncher(plan, attempt, planner.first()).run():
        return
    if plan.workload.settings:
        stages, retry_failed = StartPlanner(plan, attempt), attempt.retry_failed
        if first := stages.first():
            RunLauncher(first, attempt, retry_failed).run()
            retry_failed = False
            attempt.progress.remark("Going on with the runs that start from these results.")
        RunLauncher(plan := stages.planned(record=True), attempt, retry_failed).run()
        FitLauncher(plan, attempt).run()
    if planner.awaits_best:
        SampleLauncher(plan, attempt, planner.around(best_designs(plan, attempt.store))).run()


def _estimate(plan: Plan, attempt: Attempt) -> Estimate:
    planner, found = SamplePlanner(plan, attempt), Estimate(0, 0, 0, 0, 0, 0.0)
    samples = planner.first() + planner.recorded()
    if plan.workload.settings:
        planned = StartPlanner(plan, attempt).planned(record=False)
        found = RunLauncher(planned, attempt, attempt.retry_failed).estimate()
        if further := FitLauncher(planned, attempt).evaluations():
            seconds = found.seconds * (1 + further / max(found.evaluations, 1))
            found = replace(found, evaluations=found.evaluations + further, seconds=seconds)
    if not plan.samples:
        return found
    to_do, seconds = SampleLauncher(plan, attempt, samples).estimate()
    return replace(
        found,
        points=sum(one.planned for one in attempt.samples),
        points_to_do=to_do,
        evaluations=found.evaluations + to_do,
        seconds=found.seconds + seconds,
    )


def _with_noise_known(plan: Plan, attempt: Attempt, act: Callable[[Plan, Attempt], T]) -> T:
    """If a model turns out noisy, begin again with that known."""
    stored, progress = attempt.store.manifest(), attempt.progress
    noisy = set(stored.noisy if stored else ())
    for note in plan.notes:
        progress.note_once(note)
    while True:
        plan = plan.with_noise(noisy)
        try:
            return act(plan, attempt)
        except NoiseNoticed as noticed:
            noisy = {plan.workload.instances[index].noise_keys[0] for index in noticed.instances}
            names = listed(progress.labels[index] for index in noticed.instances)
            effect = (
                "runs average repeated evaluations, and report a mean with its standard error"
                if plan.workload.settings
                else "each point of a sample is repeated"
            )
            progress.note(
                f"There is noise in {names}: calls at one point gave different values. So the "
                f"study uses noisy = true: {effect}. To take single values as they come, give "
                "noisy = false."
            )


@contextmanager
def claimed(folder: Folder) -> Iterator[Store]:
    """The folder's store, for this driver alone."""
    store = Store(folder)
    store.refuse_foreign()
    with exclusive(folder):
        try:
            yield store
        except KeyboardInterrupt:
            if manifest := store.manifest():
                points = sum(one.planned for one in manifest.info.samples)
                if manifest.info.planned + points <= _QUICK_TABLE_ROWS:
                    bring_up_to_date(store)
            raise
