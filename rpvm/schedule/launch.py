"""One start of a study: see what is stored, try the objectives, make what is missing."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import TypeVar

from rpvm.cluster.choice import many_workers
from rpvm.cluster.connection import callers_ray
from rpvm.evaluate.children import Children
from rpvm.evaluate.interrupts import uninterrupted
from rpvm.evaluate.workers import InProcess, Needs, Workers
from rpvm.files.folder import Folder
from rpvm.files.lock import exclusive
from rpvm.formatting import counted, listed
from rpvm.journal.journal import Journal
from rpvm.model.call import Answer, Call
from rpvm.schedule.costs import Costs, Estimate
from rpvm.schedule.driver import Driver
from rpvm.schedule.noise import NoiseNoticed, compare_on_workers
from rpvm.schedule.preflight import Verdict, try_objectives
from rpvm.schedule.progress import Progress, duration
from rpvm.schedule.provenance import new_launch, now, undeclared_notes
from rpvm.schedule.scheduler import missing_groups
from rpvm.schedule.slow_runs import Shared
from rpvm.schedule.stages import Stages
from rpvm.schedule.study_journal import Offers, StudyJournal
from rpvm.storage.index import ABSENT, Index
from rpvm.storage.naming import manifest_of
from rpvm.storage.older_models import older_models
from rpvm.storage.results import bring_up_to_date
from rpvm.storage.rows import OK, Rows
from rpvm.storage.store import Store
from rpvm.study.info import written_note
from rpvm.study.plan import Plan

T = TypeVar("T")

_RAY_START_SECONDS = 8.0
_PATIENCE_SECONDS, _DRY_RUN_PATIENCE_SECONDS = 5.0, 120.0
_QUICK_TABLE_RUNS = 50_000


@dataclass(frozen=True)
class Placement:
    """Where runs are made. With neither field set, that depends on how long they take."""

    workers: int | None
    address: str | None

    @property
    def open(self) -> bool:
        return self.workers is None and not self.address and not callers_ray()


@dataclass
class Attempt:
    """What one start of a study has learnt, which holds if it is planned again."""

    title: str
    store: Store
    progress: Progress
    retry_failed: bool
    dry: bool = False
    verdicts: dict[int, Verdict] = field(default_factory=dict)
    offers: Offers = field(default_factory=dict)


def launched(plan: Plan, attempt: Attempt, act: Callable[["Launcher"], T]) -> T:
    """Act on a launcher. If a model turns out noisy, begin again with that known."""
    stored, progress = attempt.store.manifest(), attempt.progress
    noisy = set(stored.noisy if stored else ())
    for note in plan.notes:
        progress.note_once(note)
    while True:
        plan = plan.with_noise(noisy)
        try:
            stages = Stages(plan, attempt.store, progress, attempt.offers)
            if not attempt.dry and (first := stages.first()):
                act(Launcher(first, attempt))
                attempt.retry_failed = False
                progress.remark("Going on with the runs that start from these results.")
            return act(Launcher(stages.planned(record=not attempt.dry), attempt))
        except NoiseNoticed as noticed:
            noisy = {plan.workload.instances[index].noise_keys[0] for index in noticed.instances}
            names = listed(progress.labels[index] for index in noticed.instances)
            progress.note(
                f"There is noise in {names}: calls at one point gave different values. So the "
                "study uses noisy = true: runs search by means, and each reports a fresh mean with "
                "its standard error. To take single values as they come, give noisy = false."
            )


class Launcher:
    """Holds the folder's index as it was at the start."""

    def __init__(self, plan: Plan, attempt: Attempt) -> None:
        store, progress, retry_failed = attempt.store, attempt.progress, attempt.retry_failed
        older = older_models(plan, store, store.manifest())
        journal = Journal(store.folder, in_study=True, older=older)
        manifest = manifest_of(plan, attempt.title).model_copy(update={"older_models": older})
        self._plan, self._manifest, self._store = plan, manifest, store
        self._progress, self._verdicts, self._offers = progress, attempt.verdicts, attempt.offers
        self._undeclared: list[str] = []
        self._written: list[str] = []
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
    def _tried(self, apart: bool, patience: float) -> Iterator[tuple[Driver, Workers]]:
        """Yields a driver, and the workers for work that is too short for Ray."""
        plan, workload = self._plan, self._plan.workload
        wanted = {group.instance for group in self._groups}
        theirs = any(workload.instances[index].own for index in wanted)
        theirs |= any(setting.has_users_code for setting in workload.settings)
        # A journal tells what a model costs, and that it works, with no evaluation wasted.
        seconds = {index: timing[0] for index, timing in self._journal.timings.items()}
        with ExitStack() as stack:
            here, child = InProcess(plan.payload), Children(plan.payload)
            stack.callback(child.abandon)
            stack.callback(here.abandon)
            nearby = child if theirs and apart else here
            isolated = any(workload.instances[index].isolated for index in wanted)
            untried = sorted(wanted - seconds.keys() - self._verdicts.keys())
            verdicts = self._verdicts
            verdicts |= try_objectives(plan, untried, child if isolated else nearby, patience)
            self._undeclared = sorted({name for v in verdicts.values() for name in v.undeclared})
            self._written = sorted({name for v in verdicts.values() for name in v.written if apart})
            notes = undeclared_notes(plan, self._undeclared, self._store.launches())
            for note in notes + [written_note(self._written)] * bool(self._written):
                self._progress.note_once(note)
            for index, verdict in verdicts.items():
                if verdict.failure and workload.instances[index].skips:
                    self._progress.failure(index, 0, verdict.failure, skipped=True)
            if noisy := self._undecided(True):
                raise NoiseNoticed(noisy)
            self._offer({index: one.first for index, one in verdicts.items() if one.first})
            seconds |= {index: verdict.point_seconds for index, verdict in verdicts.items()}
            costs = Costs(plan, seconds)
            yield Driver(Shared(plan, costs, self._journal, self._progress), self._groups), nearby

    def _offer(self, firsts: dict[int, tuple[Call, Answer]]) -> None:
        for index, (call, answer) in firsts.items():
            if not (answer.failure or answer.drew):
                model = self._plan.workload.instances[index].model
                self._offers.setdefault(model, {})[call.points.tobytes()] = answer

    def _undecided(self, verdict: bool | None) -> list[int]:
        """The instances whose noise is left to us, and of which their trial says this."""
        instances, tried = self._plan.workload.instances, self._verdicts.items()
        return [
            i
            for i, v in tried
            if instances[i].noisy is None and v.noisy is verdict and not v.failure
        ]

    def estimate(self) -> Estimate:
        with self._tried(apart=True, patience=_DRY_RUN_PATIENCE_SECONDS) as (driver, _):
            evaluations, seconds = driver.evaluations_left(), driver.seconds_left()
        cells, planned = len(self._manifest.cells), self._manifest.info.planned
        return Estimate(cells, planned, self._to_do, self._stale, round(evaluations), seconds)

    def run(self, placement: Placement) -> None:
        progress = self._progress
        with self._tried(placement.workers != 0, _PATIENCE_SECONDS) as (driver, nearby):
            self._store.clear_unfinished()
            self._journal.files.tidy(progress.note)
            self._note_start_values()
            self._store.write_manifest(self._manifest)
            self._tell_what_is_stored()
            if not self._groups:
                return
            if self._stored["ok"]:
                driver.never_give_up()
            with progress.counting(self._to_do):
                self._make_runs(driver, placement, nearby)
        if driver.unfinished:
            first = f"all of the first {driver.made:,} runs" if driver.made > 1 else "the first run"
            progress.note(
                f"Stopped early, since {first} failed. Mend the cause, and run the study again."
            )

    def _note_start_values(self) -> None:
        if not any(setting.own for setting in self._plan.workload.settings):
            return
        stored = self._store.manifest()
        known = {(i.identity, i.version): i.start_value for i in stored.instances} if stored else {}
        for index, one in enumerate(self._manifest.instances):
            one.start_value = known.get((one.identity, one.version))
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
                "Code, data or a key on failures has changed: "
                f"making {counted(self._stale, 'stale run')} again. The old rows stay in the "
                "store, and `rpvm report DIR --at all --out NEW` compares old and new."
            )
        if self._kept_failures:
            failed = counted(self._kept_failures, "run")
            progress.note(f"{failed} had failed. Use --retry-failed to try again.")
        planned = self._manifest.info.planned
        if self._to_do < planned:
            rest = f"{self._to_do:,} to do" if self._to_do else "nothing to do"
            stored = planned - self._to_do
            progress.remark(f"{stored:,} of {counted(planned, 'run')} stored, {rest}.")

    def _keep(self, rows: list[Rows]) -> None:
        self._store.append(rows, self._manifest)

    def _make_runs(self, driver: Driver, placement: Placement, nearby: Workers) -> None:
        launch = new_launch(self._plan, self._undeclared, self._written)

        def drive(workers: Workers, go_on: Callable[[], bool] = lambda: True) -> None:
            launch.executor = workers.name
            if undecided := self._undecided(None):
                self._progress.remark("Checking for noise, with two calls at the start.")
                self._verdicts |= {i: replace(self._verdicts[i], noisy=False) for i in undecided}
                self._offer(compare_on_workers(self._plan.workload, undecided, workers))
            self._store.write_launch(launch)
            left = duration(driver.seconds_left(workers.slots))
            runs = counted(self._to_do - driver.made, "run")
            self._progress.remark(f"Making {runs} in {workers.name}: about {left}.")
            driver.drive(workers, self._keep, self._store.write_activity, go_on)

        ordinary = all(instance.needs == Needs() for instance in self._plan.workload.instances)
        try:
            if placement.workers == 0:
                drive(nearby)
            elif placement.open and ordinary and driver.seconds_left() < _RAY_START_SECONDS:
                # The estimate may prove wrong. Then Ray takes over.
                drive(nearby, lambda: driver.seconds_left() < 2 * _RAY_START_SECONDS)
            if driver.unfinished and not driver.hopeless:
                where = placement.workers, placement.address
                nearby.abandon()
                with (
                    many_workers(self._plan.payload, *where, self._progress.note_once) as workers,
                    self._store.folder.patience.also_for_disks(),
                ):
                    drive(workers)
            launch.finished = now()
        finally:
            launch.runs = driver.made
            if launch.executor:
                with uninterrupted(), suppress(OSError):
                    self._store.write_launch(launch)


@contextmanager
def claimed(folder: Folder) -> Iterator[Store]:
    """The folder's store, for this driver alone."""
    store = Store(folder)
    store.refuse_foreign()
    with exclusive(folder):
        try:
            yield store
        except KeyboardInterrupt:
            manifest = store.manifest()
            if manifest and manifest.info.planned <= _QUICK_TABLE_RUNS:
                bring_up_to_date(store)
            raise
