"""One stage of samples: see which rows are stored, and evaluate the other points."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from rpvm.arrays import Mask
from rpvm.errors import InputError
from rpvm.evaluate.evaluator import Asker, answers_to
from rpvm.evaluate.open_sample import Health, OpenSample, Piece, Points
from rpvm.evaluate.workers import Needs, Workers
from rpvm.files.kept_folders import SampleFolders
from rpvm.formatting import file_stems
from rpvm.goal.constraint_system import misses_at
from rpvm.journal.journal import Journal
from rpvm.journal.replay import Reuse, SampleLookup
from rpvm.journal.steps import OF_A_SAMPLE, RunName
from rpvm.methods.protocol import cache_points
from rpvm.model.call import Call
from rpvm.schedule.attempt import Attempt
from rpvm.schedule.costs import Costs
from rpvm.schedule.noise import NoiseNoticed, differ
from rpvm.schedule.preflight import Preflight, near_workers, verdicts_of
from rpvm.schedule.sample_driver import SampleDriver, SampleJob
from rpvm.schedule.sample_plan import Sample
from rpvm.schedule.start_plan import StartPlanner
from rpvm.storage.manifest import Manifest
from rpvm.storage.naming import place_of
from rpvm.storage.sample_rows import SampleIndex, joined, rows_of
from rpvm.study.plan import Plan
from rpvm.study.seeds import sample_seed

_ALWAYS_JOURNALED = 5000
_WORTH_JOURNALING_SECONDS = 0.002
"""Every point is stored. After a model's first points, only slow calls are journaled too."""

_FORMULA_SECONDS = 1e-6


class SampleLauncher:
    def __init__(self, plan: Plan, attempt: Attempt, samples: list[Sample]) -> None:
        self._plan, self._attempt, self._samples = plan, attempt, samples
        self._instances, self._store = plan.workload.instances, attempt.store
        self._costs, self._journaled = Costs(plan, {}), Counter[str]()
        self._healths: dict[int, Health] = {}
        self._open: list[SampleJob] = []

    @cached_property
    def _manifest(self) -> Manifest:
        """With the starting values that a stage of runs has noted."""
        manifest = self._attempt.manifest(StartPlanner(self._plan, self._attempt).as_recorded())
        self._attempt.keep_start_values(manifest)
        return manifest

    @cached_property
    def _journal(self) -> Journal:
        return self._attempt.journal(self._manifest)

    def _missing(self, index: SampleIndex) -> list[tuple[Sample, Mask]]:
        """By repeat and point. Of samples with one key, the first has the rows that they share."""
        found = []
        for sample in self._samples:
            missing = index.claim(sample.info, self._attempt.retry_failed)
            found += [(sample, missing)] if missing.any() else []
        return found

    def estimate(self) -> tuple[int, float]:
        """The points to do, and their seconds on one core."""
        missing = self._missing(SampleIndex(self._store.samples))
        with self._tried(missing) as (driver, _):
            return sum(int(mask.sum()) for _, mask in missing), driver.seconds_left()

    def run(self) -> bool:
        """Returns whether the study can go on."""
        if not self._samples:
            return True
        store, progress = self._store, self._attempt.progress
        index = SampleIndex(store.samples)
        for part in index.damaged:
            moved = store.samples.set_aside(part)
            progress.note(f"{part} is damaged. It is set aside as {moved}, and made again.")
        missing = self._missing(index)
        to_do = sum(int(mask.sum()) for _, mask in missing)
        kept_failures = 0 if self._attempt.retry_failed else index.failed
        self._attempt.tell_what_is_stored("point", index.claimed, to_do, kept_failures)
        store.clear_unfinished()
        if missing or self._unchecked_for_noise():
            with self._tried(missing) as (driver, nearby):
                self._journal.files.tidy(progress.note)
                store.write_manifest(self._manifest)
                self._attempt.carry_out(
                    self._plan, driver, to_do, nearby, self._keep, self._prepare
                )
        store.write_manifest(self._manifest)
        return self._models_work()

    def _models_work(self) -> bool:
        for index, health in self._healths.items():
            label = self._attempt.progress.labels[index]
            if health.lacking:
                cause = health.lacking.text.removeprefix(f"{InputError.__module__}.InputError: ")
                raise self._plan.source.fault(
                    f"{label}: {cause}", "problems", self._instances[index].entry
                )
            if health.broken:
                self._attempt.progress.note(
                    f"Stopped early on {label}, since all {health.failures:,} points that were "
                    "tried have failed. Mend the cause, and run the study again."
                )
        return not any(health.broken for health in self._healths.values())

    @contextmanager
    def _tried(self, missing: list[tuple[Sample, Mask]]) -> Iterator[tuple[SampleDriver, Workers]]:
        """Yields a driver, and the workers for work that is too short for Ray."""
        attempt, jobs = self._attempt, [job for one in missing for job in self._jobs(*one)]
        has_users_code = any(self._instances[one.instance].own for one in self._samples)
        with near_workers(self._plan) as (here, child):
            nearby = child if has_users_code and attempt.keeps_code_out else here
            entries: dict[int, float | None] = {}
            for job in jobs:
                instance = self._instances[job.instance]
                if instance.entry not in entries:
                    workers = child if instance.isolated else nearby
                    entries[instance.entry] = self._time(job, workers)
                if (seconds := entries[instance.entry]) is not None:
                    self._costs.point_seconds[job.instance] = seconds
            self._open = jobs
            yield SampleDriver(jobs, self._costs, self._journal.files, attempt.progress), nearby

    def _time(self, job: SampleJob, workers: Workers) -> float | None:
        """The seconds of a point. A function's first call also shows which files it uses."""
        instance, attempt = self._instances[job.instance], self._attempt
        place = job.info.key, job.calls.points.repeat
        if not instance.own:
            return _FORMULA_SECONDS
        if known := self._journal.seconds.get(instance.model):
            return float(np.median(known, axis=0)[0])
        if place in attempt.trial_calls:
            return attempt.trial_calls[place][1].seconds
        if instance.needs != Needs() or (instance.own.is_program and not attempt.dry):
            return None
        trial = Preflight([job.instance], job.calls.first_call())
        verdicts = verdicts_of(self._plan, trial, workers, attempt.patience)
        attempt.tell_of_files(self._plan, verdicts)
        for verdict in verdicts:
            if attempt.dry and verdict.failure:
                attempt.progress.first_of_kind(f"A point failed ({instance.name})", verdict.failure)
                if verdict.failure.is_misuse:
                    attempt.failing.add(instance.name)
            if verdict.first and not (verdict.failure and instance.retries):
                call, answer = verdict.first
                attempt.trial_calls[place] = call, answer._replace(failure=verdict.failure)
        return verdicts[0].point_seconds if verdicts else None

    def _jobs(self, sample: Sample, missing: Mask) -> Iterator[SampleJob]:
        index, info, instance = sample.instance, sample.info, self._instances[sample.instance]
        health = self._healths.setdefault(index, Health(instance.goal))
        by_seed = bool(instance.noisy or instance.reads_seed or info.repeats > 1)
        loss, retried = instance.own and instance.own.loss, self._attempt.retry_failed
        reuse = Reuse(
            True, loss or None, instance.eval_timeout, by_seed, retried, goal=instance.goal
        )
        place = (parent := place_of(instance)) and f"{parent}/{file_stems([info.name])[0]}"
        for repeat in np.flatnonzero(missing.any(axis=1)).tolist():
            name = RunName(info.key, instance.version, OF_A_SAMPLE, instance.model, repeat)
            wanted = instance.own and instance.journal is not False
            run = f"{info.key[:8]}-repeat-{repeat}-"
            calls = OpenSample(
                self._points(sample, repeat),
                missing[repeat],
                instance.terms(index),
                health,
                SampleLookup(self._journal, name, reuse) if wanted else None,
                SampleFolders(self._store.folder, place, run) if place else None,
                partial(self._journals, index),
                distinct=not by_seed,
            )
            yield SampleJob(index, info, calls)

    def _points(self, sample: Sample, repeat: int) -> Points:
        instance = self._instances[sample.instance]
        width = instance.width if instance.own else cache_points(instance.n)
        return Points(sample.points.x, width, repeat, sample_seed(sample.points.seed, repeat))

    def _journals(self, index: int, call: Call) -> bool:
        instance, size = self._instances[index], len(call.points)
        self._journaled[instance.name] += size
        if instance.journal or self._journaled[instance.name] <= _ALWAYS_JOURNALED:
            return True
        seconds = self._costs.point_seconds.get(index, math.inf)
        return seconds * min(size, 50) >= _WORTH_JOURNALING_SECONDS

    def _unchecked_for_noise(self) -> list[Sample]:
        """The samples that would get the study's repeats if their model turned out to be noisy.

        In a study with runs, the trial before the runs looks for noise instead.
        """
        study = self._plan.spec
        if self._plan.cells or study.repeats == 1 or "repeats" not in study.model_fields_set:
            return []
        return [
            one
            for one in self._samples
            if self._instances[one.instance].noisy is None
            and not (one.points.spec.repeats or one.info.noise_checked or not one.info.count)
        ]

    def _prepare(self, workers: Workers) -> None:
        doubted = self._unchecked_for_noise()
        for entry, sample in {self._instances[s.instance].entry: s for s in doubted[::-1]}.items():
            if self._is_noisy(sample, workers):
                raise NoiseNoticed(
                    {s.instance for s in doubted if self._instances[s.instance].entry == entry}
                )
        for sample in doubted:
            sample.info.noise_checked = True
        for job in self._open:
            if made := self._attempt.trial_calls.pop((job.info.key, job.calls.points.repeat), None):
                job.calls.offer(*made)

    def _is_noisy(self, sample: Sample, workers: Workers) -> bool:
        """By the first two repeats of its first point, which serve the sample too."""
        self._attempt.progress.remark("Checking for noise, with a second call at a point.")
        instance, ahead = self._instances[sample.instance], self._attempt.trial_calls
        place = ahead.get((sample.info.key, 0), (Call(sample.points.x[: instance.width], 0),))[0]
        repeats = [repeat for repeat in (0, 1) if (sample.info.key, repeat) not in ahead]
        ends = place.before, place.before + len(place.points)
        calls = [self._points(sample, repeat).call(*ends) for repeat in repeats]
        terms = instance.terms(sample.instance)
        answers = answers_to([(Asker(terms, lambda: math.inf), call) for call in calls], workers)
        for repeat, call, answer in zip(repeats, calls, answers, strict=True):
            ahead[sample.info.key, repeat] = call, answer
        pair = [ahead[sample.info.key, repeat][1] for repeat in (0, 1)]
        outputs = {repr(one.extras.outputs) for one in pair if one.extras}
        return differ(pair, instance.goal) or len(outputs) > 1

    def _keep(self, finished: list[tuple[SampleJob, list[Piece]]]) -> None:
        by_job: dict[OpenSample, tuple[SampleJob, list[Piece]]] = {}
        for job, pieces in finished:
            by_job.setdefault(job.calls, (job, []))[1].extend(pieces)
        self._store.samples.add(joined([self._rows(*pair) for pair in by_job.values()]))

    def _rows(self, job: SampleJob, pieces: list[Piece]) -> Any:
        instance = self._instances[job.instance]
        if not instance.constraints:
            return rows_of(job.info.key, job.calls.points.x, pieces)
        with self._plan.payload.opened():
            misses = partial(misses_at, instance.rules(), instance.box.variables)
            return rows_of(job.info.key, job.calls.points.x, pieces, misses)
