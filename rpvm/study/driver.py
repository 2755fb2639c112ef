"""The driver's loop: tasks out, rows in, and into the store."""

import time
from collections.abc import Callable

from rpvm.cluster.executor import Died, Event, Executor, Yielded
from rpvm.study.backlog import Backlog
from rpvm.study.costs import Costs
from rpvm.study.inquest import Inquest
from rpvm.study.interrupts import uninterrupted
from rpvm.study.manifest import Manifest
from rpvm.study.progress import Progress
from rpvm.study.store import Store
from rpvm.study.work import OK, Batch, Order, Rows, Workload

_SAVE_SECONDS, _SAVE_ROWS = 0.5, 50_000
_HOPELESS_FAILURES = 15


class Driver:
    def __init__(
        self,
        workload: Workload,
        orders: list[Order],
        costs: Costs,
        store: Store,
        manifest: Manifest,
        progress: Progress,
    ) -> None:
        self._costs, self._store, self._manifest, self._progress = costs, store, manifest, progress
        self.backlog = Backlog(workload, orders, costs)
        self._inquest = Inquest(workload, self.backlog)
        self._delivered: dict[Batch, int] = {}
        """For each task in flight, how many of its orders have come back."""
        self._unsaved: list[Rows] = []
        self._unsaved_rows, self._saved_at = 0, 0.0
        self.made = self.failed = 0
        self.may_give_up = True

    @property
    def hopeless(self) -> bool:
        """Every method has been tried on every problem, and nothing has worked."""
        all_failed = self.failed == self.made >= _HOPELESS_FAILURES
        return self.may_give_up and all_failed and self.backlog.all_tried

    def drive(self, executor: Executor, go_on: Callable[[], bool] = lambda: True) -> None:
        """Make runs until none is left, or `go_on` says no. Those in flight are waited for."""
        try:
            while True:
                while len(self._delivered) < executor.window() and self._has_work() and go_on():
                    batch = self.backlog.take(executor)
                    self._delivered[batch] = 0
                    executor.submit(batch)
                if not self._delivered:
                    return
                if executor.blocks:  # No chance to save until its run is over.
                    self._save_if_due(self._seconds_in_flight())
                events = executor.poll()
                with uninterrupted():
                    for event in events:
                        self._handle(event)
                self._save_if_due()
                self._progress.update(self.made, self.failed, lambda: self._time_left(executor))
        finally:
            self._save()

    def _has_work(self) -> bool:
        return bool(self.backlog) and not self.hopeless

    def _seconds_in_flight(self) -> float:
        open_orders = (o for batch, done in self._delivered.items() for o in batch.orders[done:])
        return sum(map(self._costs.seconds, open_orders))

    def _time_left(self, executor: Executor) -> float:
        return (self.backlog.seconds() + self._seconds_in_flight()) / executor.slots()

    def _handle(self, event: Event) -> None:
        batch = event.task
        if isinstance(event, Yielded):
            for rows in event.value:
                self._keep(rows)
                # Until something works, packs stay small, so that little is spent in vain.
                if self.made > self.failed or not self.may_give_up:
                    self._costs.learn(batch.orders[self._delivered[batch]], rows[-1].seconds)
                self._delivered[batch] += 1
            return
        delivered = self._delivered.pop(batch)
        if isinstance(event, Died):
            self._keep(self._inquest.hold(batch, delivered, event.testimony))
        elif delivered < len(batch.orders):
            self._progress.note_once("A node was lost. Its runs are made again elsewhere.")
            for order in batch.orders[delivered:]:
                self.backlog.put_back(order, batch.careful)

    def _keep(self, rows: list[Rows]) -> None:
        for piece in rows:
            self._unsaved.append(piece)
            self._unsaved_rows += len(piece.repeats)
            self.made += len(piece.repeats)
            self.failed += int((piece.status != OK).sum())
            instance = self._manifest.instances[self._manifest.cells[piece.cell].instance]
            for run, text in piece.errors.items():
                self._progress.failure(f"{instance.label}, repeat {piece.repeats[run]}", text)

    def _save_if_due(self, coming_seconds: float = 0.0) -> None:
        waited = time.monotonic() + coming_seconds - self._saved_at
        if waited > _SAVE_SECONDS or self._unsaved_rows > _SAVE_ROWS:
            self._save()

    def _save(self) -> None:
        if self._unsaved:
            with uninterrupted():
                rows, self._unsaved, self._unsaved_rows = self._unsaved, [], 0
                self._store.append(rows, self._manifest)
                self._saved_at = time.monotonic()
