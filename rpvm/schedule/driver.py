"""The driver's loop: tasks out, answers in, and into the store. All kinds of stage share it."""

import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

from rpvm.evaluate.evaluator import Evaluator, news_of
from rpvm.evaluate.interrupts import uninterrupted
from rpvm.evaluate.workers import Event, Lost, Needs, Task, Workers, least_report_seconds
from rpvm.formatting import listed
from rpvm.journal.parts import SAVE_SECONDS, Parts
from rpvm.schedule.progress import Progress, ProgressLine
from rpvm.study.info import Activity

_SAVE_ROWS = 50_000
_ACTIVITY_SECONDS = 2.0


class Queue(ABC):
    """The work that needs the same resources.

    Each kind of need has its own queue, so that tasks which no node can take hold up no others.
    """

    instances: list[int]
    _evaluator: Evaluator[Any]

    @property
    def tasks(self) -> int:
        """How many are in flight."""
        return self._evaluator.tasks

    @property
    def awaits_news(self) -> bool:
        return self._evaluator.awaits_news

    @property
    @abstractmethod
    def unfinished(self) -> bool: ...

    def advance(self) -> None:  # noqa: B027
        """Do the driver's own part of the work, with the answers that have come."""

    @abstractmethod
    def take(self, slots: int, may_begin: bool) -> Task | None: ...

    @abstractmethod
    def handle(self, event: Event) -> None: ...

    @abstractmethod
    def seconds_left(self) -> float:
        """On one core."""

    @abstractmethod
    def seconds_to_news(self) -> float:
        """How long one worker would take for the tasks in flight."""


Q = TypeVar("Q", bound=Queue)
T = TypeVar("T")


def by_needs(work: list[T], needs_of: Callable[[T], Needs]) -> dict[Needs, list[T]]:
    found = defaultdict(list)
    for one in work:
        found[needs_of(one)].append(one)
    return found


class Driver(ABC, Generic[Q]):
    noun: str
    """What it makes, and counts in `made`."""
    doing: str
    """The words that announce the work, as in "Making 20 runs"."""
    knows_time = True
    """Whether `seconds_left` is more than a guess."""

    def __init__(self, queues: Mapping[Needs, Q], journal: Parts, progress: Progress) -> None:
        self._queues, self._journal, self._progress = queues, journal, progress
        self._unsaved: list[Any] = []
        self._unsaved_rows, self._saved_at, self._save_seconds = 0, 0.0, SAVE_SECONDS
        self.made = self.failed = 0
        self._next_activity = 0.0

    @property
    def hopeless(self) -> bool:
        return False

    @property
    def unfinished(self) -> bool:
        return any(queue.unfinished for queue in self._queues.values())

    def may_end_within(self, seconds: float) -> bool:
        """On one core."""
        return self.seconds_left() < seconds

    def seconds_left(self, slots: Callable[[Needs], int] = lambda _: 1) -> float:
        return sum(q.seconds_left() / max(slots(needs), 1) for needs, q in self._queues.items())

    def _lacking(self, workers: Workers) -> list[str]:
        """The resources that tasks are waiting for, and that no node has."""
        return [str(n) for n, q in self._queues.items() if q.awaits_news and not workers.slots(n)]

    @abstractmethod
    def _collect_rows(self) -> None:
        """Move the finished work from the queues to `_unsaved`."""

    @abstractmethod
    def _progress_line(self, workers: Workers) -> ProgressLine: ...

    def drive(
        self,
        workers: Workers,
        keep: Callable[[list[Any]], None],
        tell: Callable[[Activity | None], None],
        go_on: Callable[[], bool] = lambda: True,
    ) -> None:
        """Work until nothing is left, or `go_on` says no. Tasks in flight are waited for."""
        self._store_rows = keep
        try:
            while self._submit(workers, go_on):
                self._tell_if_due(workers, tell)
                if workers.blocks:  # No chance to save until it has news.
                    self._save_if_due(sum(q.seconds_to_news() for q in self._queues.values()))
                events = news_of(workers, sum(queue.tasks for queue in self._queues.values()))
                with uninterrupted():
                    for event in events:
                        if isinstance(event, Lost):
                            self._progress.note_once(event.cause)
                        self._queues[event.task.needs].handle(event)
                    self._collect_rows()
                self._save_if_due()
                self._progress.update(lambda: self._progress_line(workers))
        finally:
            self._save()
            tell(None)
        with uninterrupted():
            self._journal.save(last=True)

    def _submit(self, workers: Workers, go_on: Callable[[], bool]) -> bool:
        """Returns whether there is anything to wait for."""
        waiting = False
        for needs, queue in self._queues.items():
            queue.advance()
            slots, window = workers.slots(needs), workers.window(needs)
            self._save_seconds = max(SAVE_SECONDS, least_report_seconds(slots) / 4)
            while queue.tasks < window and go_on():
                if not (task := queue.take(max(slots, 1), may_begin=not self.hopeless)):
                    break
                workers.submit(task)
            if queue.awaits_news and not slots:
                names = listed(self._progress.labels[index] for index in queue.instances)
                self._progress.note_once(f"No node has {needs} now. Waiting for one, for {names}.")
            waiting |= queue.awaits_news and bool(slots or not self.hopeless)
        with uninterrupted():
            self._collect_rows()
        return waiting

    def _tell_if_due(self, workers: Workers, tell: Callable[[Activity], None]) -> None:
        if (began := time.monotonic()) < self._next_activity:
            return
        each = [(queue.tasks, workers.slots(needs)) for needs, queue in self._queues.items()]
        slots = max(slots for _, slots in each)
        busy, left = min(sum(map(min, each)), slots), self._progress_line(workers).seconds_left
        tell(Activity(time=time.time(), busy=busy, workers=slots, seconds_left=left))
        self._next_activity = began + max(_ACTIVITY_SECONDS, 100 * (time.monotonic() - began))

    def _save_if_due(self, coming_seconds: float = 0.0) -> None:
        waited = time.monotonic() + coming_seconds - self._saved_at
        if waited > self._save_seconds or self._unsaved_rows > _SAVE_ROWS:
            self._save()

    def _save(self) -> None:
        if self._unsaved or self._journal.unsaved:
            with uninterrupted():
                self._journal.save()  # First, so that a stored run has all its evaluations.
                if self._unsaved:
                    self._store_rows(self._unsaved)
                self._unsaved, self._unsaved_rows, self._saved_at = [], 0, time.monotonic()
