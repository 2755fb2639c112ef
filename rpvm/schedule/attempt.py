"""What the stages of one start of a study share: what it has learnt, and its workers."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

from rpvm.cluster.choice import many_workers
from rpvm.cluster.connection import callers_ray
from rpvm.evaluate.interrupts import uninterrupted
from rpvm.evaluate.workers import Needs, Workers
from rpvm.formatting import counted
from rpvm.journal.journal import Journal
from rpvm.model.call import Answer, Call
from rpvm.schedule.driver import Driver
from rpvm.schedule.preflight import Verdict
from rpvm.schedule.progress import Progress, duration
from rpvm.schedule.provenance import new_launch, now, undeclared_notes
from rpvm.schedule.study_journal import Offers
from rpvm.storage.manifest import Manifest
from rpvm.storage.naming import manifest_of
from rpvm.storage.older_models import older_models
from rpvm.storage.store import Store
from rpvm.study.info import written_note
from rpvm.study.plan import Plan
from rpvm.study.sample_info import SampleInfo

_RAY_START_SECONDS = 8.0
_PATIENCE_SECONDS, _DRY_RUN_PATIENCE_SECONDS = 5.0, 120.0


@dataclass(frozen=True)
class Placement:
    """Where the work is done. With neither field set, that depends on how long it takes."""

    workers: int | None = None
    address: str | None = None

    @property
    def is_automatic(self) -> bool:
        return self.workers is None and not self.address and not callers_ray()


@dataclass
class Attempt:
    """It is kept when the study is planned again. Its workers serve the later stages too."""

    title: str
    store: Store
    progress: Progress
    retry_failed: bool
    placement: Placement = Placement()
    dry: bool = False
    verdicts: dict[int, Verdict] = field(default_factory=dict)
    offers: Offers = field(default_factory=dict)
    trial_calls: dict[tuple[str, int], tuple[Call, Answer]] = field(default_factory=dict)
    """By a sample's key and repeat: a call that has been made to try its model."""
    samples: list[SampleInfo] = field(default_factory=list)
    """As they are planned so far."""
    undeclared: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)
    failing: set[str] = field(default_factory=set)
    """For `Estimate.failing`."""
    stack: ExitStack = field(default_factory=ExitStack)
    _many: Workers | None = None

    @property
    def keeps_code_out(self) -> bool:
        """Whether users' code is kept out of this process."""
        return self.placement.workers != 0

    @property
    def patience(self) -> float:
        return _DRY_RUN_PATIENCE_SECONDS if self.dry else _PATIENCE_SECONDS

    def manifest(self, plan: Plan) -> Manifest:
        older = older_models(plan, self.store, self.store.manifest())
        manifest = manifest_of(plan, self.title)
        manifest.info.samples, manifest.older_models = self.samples, older
        return manifest

    def keep_start_values(self, manifest: Manifest) -> None:
        """Copy each instance's value at its start from the stored manifest into this one."""
        stored = self.store.manifest()
        known = {(i.identity, i.version): i.start_value for i in stored.instances} if stored else {}
        for one in manifest.instances:
            one.start_value = known.get((one.identity, one.version))

    def tell_what_is_stored(self, noun: str, planned: int, to_do: int, failed: int) -> None:
        if failed:
            advice = "Use --retry-failed to try again."
            self.progress.note(f"{counted(failed, noun)} had failed. {advice}")
        if stored := planned - to_do:
            rest = f"{to_do:,} to do" if to_do else "nothing to do"
            self.progress.remark(f"{stored:,} of {counted(planned, noun)} stored, {rest}.")

    def journal(self, manifest: Manifest) -> Journal:
        return Journal(self.store.folder, in_study=True, older=manifest.older_models)

    def tell_of_files(self, plan: Plan, verdicts: list[Verdict]) -> None:
        """Warn of the files that the objectives were seen to read or write."""
        self.undeclared |= {name for one in verdicts for name in one.undeclared}
        self.written |= {name for one in verdicts for name in one.written if self.keeps_code_out}
        notes = undeclared_notes(plan, sorted(self.undeclared), self.store.launches())
        for note in notes + [written_note(sorted(self.written))] * bool(self.written):
            self.progress.note_once(note)

    def carry_out(
        self,
        plan: Plan,
        driver: Driver[Any],
        to_do: int,
        nearby: Workers,
        keep: Callable[[list[Any]], None],
        prepare: Callable[[Workers], None],
    ) -> None:
        """`nearby` are the workers for work that is too short for Ray."""
        launch = new_launch(plan, sorted(self.undeclared), sorted(self.written))
        launch.constrained = {
            plan.workload.instances[index].name: one.constrained
            for index, one in self.verdicts.items()
            if one.constrained is not None and plan.workload.instances[index].own
        }
        placement, store = self.placement, self.store

        def drive(workers: Workers, go_on: Callable[[], bool] = lambda: True) -> None:
            launch.executor = workers.name
            prepare(workers)
            store.write_launch(launch)
            left = f": about {duration(driver.seconds_left(workers.slots))}" * driver.knows_time
            work = counted(to_do - driver.made, driver.noun)
            self.progress.remark(f"{driver.doing} {work} in {workers.name}{left}.")
            driver.drive(workers, keep, store.write_activity, go_on)

        ordinary = all(instance.needs == Needs() for instance in plan.workload.instances)
        try:
            with self.progress.counting(to_do, driver.noun):
                if placement.workers == 0:
                    drive(nearby)
                elif (
                    placement.is_automatic
                    and ordinary
                    and driver.may_end_within(_RAY_START_SECONDS)
                ):
                    # The estimate may prove wrong. Then Ray takes over.
                    drive(nearby, lambda: driver.may_end_within(2 * _RAY_START_SECONDS))
                if driver.unfinished and not driver.hopeless:
                    nearby.abandon()
                    workers = self._workers_for(plan)
                    with store.folder.patience.also_for_disks():
                        drive(workers)
            launch.finished = now()
        finally:
            setattr(launch, f"{driver.noun}s", driver.made)
            if launch.executor:
                with uninterrupted(), suppress(OSError):
                    store.write_launch(launch)

    def _workers_for(self, plan: Plan) -> Workers:
        if self._many:
            self._many.load(plan.payload)
        else:
            where = self.placement.workers, self.placement.address
            starting = many_workers(plan.payload, *where, self.progress.note_once)
            self._many = self.stack.enter_context(starting)
        return self._many
