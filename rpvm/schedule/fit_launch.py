"""The stage of fits: from each problem's best point to its errors, unless those are stored."""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np

from rpvm.evaluate.open_fit import OpenFit
from rpvm.fitting.analysis import Analysis
from rpvm.fitting.problem import FitProblem
from rpvm.fitting.profiles import BETTER
from rpvm.fitting.request import NONE
from rpvm.journal.journal import Journal
from rpvm.journal.replay import Lookup, Reuse
from rpvm.journal.steps import OF_A_SAMPLE, RunName
from rpvm.schedule.attempt import Attempt
from rpvm.schedule.fit_driver import FitDriver, FitJob
from rpvm.schedule.preflight import near_workers
from rpvm.stats.design import Design
from rpvm.stats.ends import ends_of
from rpvm.stats.fits import amended
from rpvm.storage.building import bring_up_to_date
from rpvm.storage.fit_records import latest
from rpvm.storage.results import Results
from rpvm.study.plan import Plan
from rpvm.study.seeds import run_seeds


class FitLauncher:
    def __init__(self, plan: Plan, attempt: Attempt) -> None:
        self._plan, self._attempt, self._store = plan, attempt, attempt.store
        each = enumerate(plan.workload.instances)
        self._keys = {index: key for index, one in each if (key := one.fit_key(plan.spec.seed))}
        self._stored = latest(self._store.fits, {*self._keys.values()}) if self._keys else {}

    def evaluations(self) -> int:
        """About how many the fits that are not stored will take."""
        instances = [
            self._plan.workload.instances[i] for i, k in self._keys.items() if k not in self._stored
        ]
        return sum(one.request.evaluations(one.n) for one in instances if one.request)

    def run(self) -> None:
        if not (self._keys and self._store.parts()):
            return
        manifest = self._store.required_manifest()
        bring_up_to_date(self._store)
        labels = {index: manifest.instances[index].label for index in self._keys}
        results = Results(self._store.folder, self._store.folder)
        design = Design(results, labels.values(), exact=True)
        best, ends = design.records().set_index("instance").to_dict("index"), ends_of(design)
        rows = {index: best[label] for index, label in labels.items() if label in best}
        if due := {index: row for index, row in rows.items() if self._is_due(index, row)}:
            self._analyse(due, self._attempt.journal(manifest))
        each = ((key, self._stored.get(key), ends.get(labels[i])) for i, key in self._keys.items())
        changed = ((key, amended(fit, own)) for key, fit, own in each if fit and own)
        self._store.fits.add([(key, fit) for key, fit in changed if fit])

    def _analyse(self, rows: dict[int, Any], journal: Journal) -> None:
        plan, attempt = self._plan, self._attempt
        jobs = [self._job(index, row, journal) for index, row in rows.items()]
        driver = FitDriver(plan, jobs, journal.files, attempt.progress)
        with near_workers(plan) as (here, child):
            nearby = child if attempt.keeps_code_out else here
            attempt.carry_out(plan, driver, len(jobs), nearby, self._keep, lambda _: None)

    def _is_due(self, index: int, row: dict[Any, Any]) -> bool:
        """A fit stands until a run finds a point that is notably better."""
        if not (fit := self._stored.get(self._keys[index])):
            return True
        if fit.failures and self._attempt.retry_failed:
            return True
        if fit.failures:
            self._attempt.progress.note_once(
                "Some evaluations for a fit's intervals had failed. "
                "Use --retry-failed to try again."
            )
        goal, settled = self._plan.workload.instances[index].goal, bool(fit.cov)
        lead = fit.shortfalls(np.array([goal.sign * fit.fun]), row["fun_best"], goal.unit).item()
        return lead > BETTER or (not settled and fit.searched != row["x_best"].tolist())

    def _job(self, index: int, row: dict[Any, Any], journal: Journal) -> FitJob:
        instance, key, plan = self._plan.workload.instances[index], self._keys[index], self._plan
        request, own = instance.request, instance.own
        assert request and own
        with plan.payload.opened() if instance.constraints else nullcontext():
            problem = FitProblem(instance.box, instance.rules(), own.goal, np.array(row["x_best"]))
        seed = run_seeds(plan.spec.seed, instance.name, np.zeros(1, np.int64)).item()
        work = Analysis(problem, request, own.loss, seed, bool(instance.noisy)).work()
        timings = journal.seconds.get(instance.model)
        asked_for = not request.by_default and request.kind != NONE
        lookup = None
        if bool(timings) or asked_for if instance.journal is None else instance.journal:
            by_seed, retried = instance.reads_seed, self._attempt.retry_failed
            reuse = Reuse(True, own.loss, instance.eval_timeout, by_seed, retried, goal=own.goal)
            name = RunName(key, instance.version, OF_A_SAMPLE, instance.model)
            lookup = Lookup(journal, name, reuse)
        seconds = (
            np.median(timings, axis=0)[0] if timings else row["seconds_mean"] / row["nfev_mean"]
        )
        terms = instance.terms(index)
        if instance.time_limit and not terms.timeout:  # No call may take longer than a run.
            terms = terms._replace(isolated=True, timeout=instance.time_limit)
        opened = OpenFit(work, terms, lambda: math.inf, lookup, seed)
        return FitJob(index, key, opened, request.evaluations(instance.n), float(seconds))

    def _keep(self, jobs: list[FitJob]) -> None:
        for job in (job for job in jobs if not job.opened.result):
            self._attempt.progress.note(
                f"The model of {self._attempt.progress.labels[job.instance]} now gives no value at "
                "its best point, so its fit is left out. Mend the model, and run the study again."
            )
        fits = {job.key: job.opened.result.fit for job in jobs if job.opened.result}
        self._store.fits.add([*fits.items()])
        self._stored |= fits
