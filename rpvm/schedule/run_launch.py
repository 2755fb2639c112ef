"""One stage of runs: see what is stored, try the objectives, make what is missing."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from rpvm.evaluate.workers import Workers
from rpvm.formatting import counted
from rpvm.model.call import Answer, Call
from rpvm.schedule.attempt import Attempt
from rpvm.schedule.cheap_runs import missing_groups
from rpvm.schedule.costs import Costs, Estimate
from rpvm.schedule.noise import NoiseNoticed, compare_on_workers
from rpvm.schedule.preflight import near_workers, try_objectives
from rpvm.schedule.run_driver import RunDriver
from rpvm.schedule.slow_runs import RunContext
from rpvm.schedule.study_journal import StudyJournal
from rpvm.storage.index import ABSENT, Index
from rpvm.storage.rows import OK, Rows
from rpvm.study.plan import Plan


class RunLauncher:
    """It works from the runs that were stored when it was created."""

    def __init__(self, plan: Plan, attempt: Attempt, retry_failed: bool) -> None:
        self._attempt, store, progress = attempt, attempt.store, attempt.progress
        journal = attempt.journal(manifest := attempt.manifest(plan))
        self._plan, self._manifest, self._store = plan, manifest, store
        self._progress, self._verdicts, self._offers = progress, attempt.verdicts, attempt.offers
        index = Index(store, manifest)
        missing = index.status != OK if retry_failed else index.status == ABSENT
        if retry_failed and index.has_short_runs:
            lengths = {c.instance: int(n) for c, n in zip(plan.cells, index.lengths, strict=True)}
            each = enumerate(plan.workload.instances)
            self._plan = plan = plan.with_instances(
                [replace(one, length=lengths.get(i, 0)) for i, one in each]
            )
        self._groups = missing_groups(plan, missing)
        self._to_do, self._stale = int(missing.sum()), int(index.stale.sum())
        self._stored, self._damaged = index.counts(), index.damaged
        retried = missing & (index.status != ABSENT)
        self._journal = StudyJournal(plan, store, journal, retried, attempt.offers)
        progress.labels = [instance.label for instance in manifest.instances]
        self._kept_failures = int((~missing & (index.status != OK)).sum())

    @contextmanager
    def _tried(self) -> Iterator[tuple[RunDriver, Workers]]:
        """Yields a driver, and the workers for work that is too short for Ray."""
        plan, workload, attempt = self._plan, self._plan.workload, self._attempt
        wanted = {group.instance for group in self._groups}
        has_users_code = any(workload.instances[index].own for index in wanted)
        has_users_code |= any(setting.has_users_code for setting in workload.settings)
        # A journal tells what a model costs, and that it works, with no evaluation wasted.
        seconds = {index: timing[0] for index, timing in self._journal.timings.items()}
        with near_workers(plan) as (here, child):
            nearby = child if has_users_code and attempt.keeps_code_out else here
            isolated = any(workload.instances[index].isolated for index in wanted)
            untried = sorted(wanted - self._journal.tried - self._verdicts.keys())
            verdicts, apart = self._verdicts, child if isolated else nearby
            verdicts |= try_objectives(plan, untried, apart, attempt.patience)
            attempt.tell_of_files(plan, [*verdicts.values()])
            for index, verdict in verdicts.items():
                if verdict.failure and workload.instances[index].skips:
                    self._progress.failure(index, 0, verdict.failure, skipped=True)
                    if verdict.failure.is_misuse:
                        attempt.failing.add(workload.instances[index].name)
            if noisy := self._undecided(True):
                raise NoiseNoticed(noisy)
            self._offer({index: one.first for index, one in verdicts.items() if one.first})
            seconds |= {index: verdict.point_seconds for index, verdict in verdicts.items()}
            shared = RunContext(plan, Costs(plan, seconds), self._journal, self._progress)
            driver = RunDriver(shared, self._groups)
            for name in driver.open_ended.values():
                self._progress.note_once(
                    f"The solver {name} has no max_evals, so each run lasts until the solver "
                    "returns, and no time can be estimated. If it never returns, give max_evals "
                    "under [[solvers]]."
                )
            yield driver, nearby

    def _offer(self, firsts: dict[int, tuple[Call, Answer]]) -> None:
        for index, (call, answer) in firsts.items():
            if not (answer.failure or answer.drew):
                model = self._plan.workload.instances[index].model
                self._offers.setdefault(model, {})[call.points.tobytes()] = answer

    def _undecided(self, verdict: bool | None) -> list[int]:
        """The instances without a `noisy` key whose trial has given this verdict on noise."""
        instances, tried = self._plan.workload.instances, self._verdicts.items()
        return [
            i
            for i, v in tried
            if instances[i].noisy is None and v.noisy is verdict and not v.failure
        ]

    def estimate(self) -> Estimate:
        with self._tried() as (driver, _):
            evaluations, seconds = driver.evaluations_left(), driver.seconds_left()
        cells, planned = len(self._manifest.cells), self._manifest.info.planned
        counts = cells, planned, self._to_do, self._stale, round(evaluations)
        return Estimate(*counts, seconds, open_ended=bool(driver.open_ended))

    def run(self) -> None:
        progress = self._progress
        with self._tried() as (driver, nearby):
            self._store.clear_unfinished()
            self._journal.files.tidy(progress.note)
            self._note_start_values()
            self._store.write_manifest(self._manifest)
            self._tell_what_is_stored()
            if not self._groups:
                return
            if self._stored["ok"]:
                driver.never_give_up()
            self._attempt.carry_out(
                self._plan, driver, self._to_do, nearby, self._keep, self._check_noise
            )
        if driver.unfinished:
            first = f"all of the first {driver.made:,} runs" if driver.made > 1 else "the first run"
            progress.note(
                f"Stopped early, since {first} failed. Mend the cause, and run the study again."
            )

    def _note_start_values(self) -> None:
        if not any(setting.own for setting in self._plan.workload.settings):
            return
        self._attempt.keep_start_values(self._manifest)
        for index, one in enumerate(self._manifest.instances):
            if one.start_value is None and index in self._verdicts:
                one.start_value = self._verdicts[index].start_value

    def _tell_what_is_stored(self) -> None:
        progress = self._progress
        for part in self._damaged:
            progress.note(
                f"store/{part} is damaged. It is set aside as {self._store.set_aside(part)}, "
                "and its runs are made again."
            )
        if self._stale:
            progress.note(
                "The code, its data or the handling of failed evaluations has changed, so rpvm is "
                f"making {counted(self._stale, 'stale run')} again. The old results are kept, "
                "and `rpvm report DIR --at all --out NEW` compares them with the new ones."
            )
        planned = self._manifest.info.planned
        self._attempt.tell_what_is_stored("run", planned, self._to_do, self._kept_failures)

    def _keep(self, rows: list[Rows]) -> None:
        self._store.append(rows, self._manifest)

    def _check_noise(self, workers: Workers) -> None:
        if undecided := self._undecided(None):
            self._progress.remark("Checking for noise, with two calls at the start.")
            self._verdicts |= {i: replace(self._verdicts[i], noisy=False) for i in undecided}
            self._offer(compare_on_workers(self._plan.workload, undecided, workers))
