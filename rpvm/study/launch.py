"""One start of a study: see what is stored, try the objectives, make what is missing."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from rpvm.cluster.child import child_process
from rpvm.cluster.connection import callers_ray
from rpvm.cluster.executor import Executor, InProcess, Needs
from rpvm.errors import InputError
from rpvm.study.backlog import missing_orders
from rpvm.study.costs import Costs, Estimate
from rpvm.study.driver import Driver
from rpvm.study.folder import Folder
from rpvm.study.index import ABSENT, Index
from rpvm.study.interrupts import uninterrupted
from rpvm.study.lock import locked
from rpvm.study.manifest import Manifest
from rpvm.study.plan import Plan
from rpvm.study.progress import Progress, duration
from rpvm.study.provenance import new_launch, now, undeclared_notes
from rpvm.study.results import bring_up_to_date
from rpvm.study.store import Store
from rpvm.study.trial import try_objectives
from rpvm.study.work import OK
from rpvm.wording import counted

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


class Launcher:
    """Holds the folder's index as it was at the start."""

    def __init__(
        self, plan: Plan, manifest: Manifest, store: Store, progress: Progress, retry_failed: bool
    ) -> None:
        self._plan, self._manifest, self._store = plan, manifest, store
        self._progress = progress
        self._undeclared: list[str] = []
        index = Index(store, manifest)
        missing = index.status != OK if retry_failed else index.status == ABSENT
        self._orders = missing_orders(plan, missing)
        self._to_do, self._stale = int(missing.sum()), int(index.stale.sum())
        self._stored, self._damaged = index.counts(), index.damaged
        self._kept_failures = int((~missing & (index.status != OK)).sum())

    @contextmanager
    def _tried(self, apart: bool, patience: float) -> Iterator[tuple[Costs, Executor]]:
        """Yields the costs, and the executor for work that is too short for Ray."""
        plan, workload = self._plan, self._plan.workload
        wanted = sorted({order.instance for order in self._orders})
        theirs = any(workload.instances[index].own for index in wanted)
        theirs |= any(setting.own for setting in workload.settings)
        with ExitStack() as stack:
            nearby: Executor = InProcess(plan.shipment)
            if theirs and apart:
                nearby = stack.enter_context(child_process(plan.shipment))
            verdicts = try_objectives(plan, wanted, nearby, patience)
            self._undeclared = sorted({name for v in verdicts.values() for name in v.undeclared})
            for note in undeclared_notes(plan, self._undeclared, self._store.launches()):
                self._progress.note(note)
            yield Costs(workload, {i: one.point_seconds for i, one in verdicts.items()}), nearby

    def estimate(self) -> Estimate:
        with self._tried(apart=True, patience=_DRY_RUN_PATIENCE_SECONDS) as (costs, _):
            evaluations = sum(len(o.repeats) * costs.evaluations(o) for o in self._orders)
            seconds = sum(map(costs.seconds, self._orders))
        cells, planned = len(self._manifest.cells), self._manifest.info.planned
        return Estimate(cells, planned, self._to_do, self._stale, round(evaluations), seconds)

    def run(self, placement: Placement) -> None:
        progress = self._progress
        with self._tried(placement.workers != 0, _PATIENCE_SECONDS) as (costs, nearby):
            self._store.clear_unfinished()
            self._store.write_manifest(self._manifest)
            self._tell_what_is_stored()
            if not self._orders:
                return
            workload = self._plan.workload
            driver = Driver(workload, self._orders, costs, self._store, self._manifest, progress)
            driver.may_give_up = not self._stored["ok"]
            with progress.counting(self._to_do):
                self._make_runs(driver, placement, nearby)
        if driver.backlog:
            progress.note(
                f"Stopped early, since all of the first {driver.made:,} runs failed. "
                "Mend the cause, and run the study again."
            )

    def _tell_what_is_stored(self) -> None:
        progress = self._progress
        for part in self._damaged:
            progress.note(
                f"store/{part} is damaged. It is set aside as {self._store.set_aside(part)}, "
                "and its runs are made again."
            )
        if self._stale:
            progress.note(
                f"Code or data has changed: making {counted(self._stale, 'stale run')} again. "
                "The old rows stay in the store."
            )
        if self._kept_failures:
            failed = counted(self._kept_failures, "run")
            progress.note(f"{failed} had failed. Use --retry-failed to try again.")
        planned = self._manifest.info.planned
        if self._to_do < planned:
            rest = f"{self._to_do:,} to do" if self._to_do else "nothing to do"
            stored = planned - self._to_do
            progress.remark(f"{stored:,} of {counted(planned, 'run')} stored, {rest}.")

    def _make_runs(self, driver: Driver, placement: Placement, nearby: Executor) -> None:
        launch = new_launch(self._plan, self._undeclared)

        def drive(executor: Executor, go_on: Callable[[], bool] = lambda: True) -> None:
            launch.executor = executor.name
            self._store.write_launch(launch)
            left = duration(driver.backlog.seconds() / executor.slots())
            runs = counted(self._to_do - driver.made, "run")
            self._progress.remark(f"Making {runs} in {executor.name}: about {left}.")
            driver.drive(executor, go_on)

        ordinary = all(instance.needs == Needs() for instance in self._plan.workload.instances)
        try:
            if placement.workers == 0:
                drive(nearby)
            elif placement.open and ordinary and driver.backlog.seconds() < _RAY_START_SECONDS:
                # The estimate may prove wrong. Then Ray takes over.
                drive(nearby, lambda: driver.backlog.seconds() < 2 * _RAY_START_SECONDS)
            if driver.backlog and not driver.hopeless:
                from rpvm.cluster.on_ray import on_ray  # Loads Ray.

                nearby.abandon()
                with on_ray(self._plan.shipment, placement.workers, placement.address) as executor:
                    drive(executor)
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
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(folder))
        except OSError as error:
            raise InputError(
                f"cannot write to {folder.location}: {error.strerror or error}"
            ) from None
        try:
            yield store
        except KeyboardInterrupt:
            manifest = store.manifest()
            if manifest and manifest.info.planned <= _QUICK_TABLE_RUNS:
                bring_up_to_date(store)
            raise
