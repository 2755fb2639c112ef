"""The evaluator: submit a call with its asker, and collect the answers as they come."""

import heapq
import math
from collections import deque
from collections.abc import Callable
from itertools import count
from typing import Generic, NamedTuple, TypeVar

from rpvm.evaluate.calls_task import CallsTask, Job
from rpvm.evaluate.crashes import Blame
from rpvm.evaluate.workers import (
    Died,
    Event,
    Needs,
    Workers,
    Yielded,
    least_report_seconds,
    least_task_seconds,
)
from rpvm.model.call import Answer, Call
from rpvm.model.failure import Failure

_REPORT_SECONDS = 0.1
_LEAST_TASK_SECONDS = 0.25


class Terms(NamedTuple):
    """How the calls of one model are made."""

    instance: int = 0
    isolated: bool = False
    timeout: float | None = None
    needs: Needs = Needs()


class Asker:
    """Whose a call is. As it stands, for calls that belong to no run."""

    def __init__(self, terms: Terms, left: Callable[[], float]) -> None:
        """`left` gives the seconds that remain of its run's time."""
        self.terms, self.left = terms, left

    def wants(self, call: Call) -> bool:
        return True


A = TypeVar("A", bound=Asker)


def task_size(call_seconds: float, waiting: int, in_flight: int, slots: int) -> int:
    """Calls for a task: enough that the driver keeps up with all workers, if all still get some."""
    call_seconds = max(call_seconds, 1e-5)
    usual = min(_LEAST_TASK_SECONDS / call_seconds, math.ceil(waiting / slots))
    needed = min(least_task_seconds(slots) / call_seconds, (waiting + in_flight) / slots)
    return max(1, int(usual), int(needed))


class Evaluator(Generic[A]):
    """For calls with the same needs. Whoever has other tasks too uses `take` and `read`."""

    def __init__(self) -> None:
        self._waiting: list[tuple[float, int, A, Call]] = []
        self._in_flight: dict[CallsTask, deque[tuple[A, Job]]] = {}
        self._tickets, self._blame, self._unanswered = count(), Blame(), 0
        self._crashed: set[int] = set()
        """Models over which a worker has died. Isolating their calls tells how it dies."""
        self._seconds = math.inf

    @property
    def tasks(self) -> int:
        return len(self._in_flight)

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def submit(self, asker: A, call: Call, urgency: float = 0.0) -> None:
        heapq.heappush(self._waiting, (-urgency, next(self._tickets), asker, call))

    def collect(
        self, workers: Workers, nearby: Workers | None = None
    ) -> list[tuple[A, Call, Answer]]:
        """Keep the workers busy, and wait a little. A lone call is made `nearby`, to save time."""
        if nearby and self.waiting == 1 and not (self.tasks or self._crashed):
            workers = nearby
        while (terms := self.next_terms()) and self.tasks < workers.window(terms.needs):
            seconds = math.inf if workers.blocks else self._seconds
            workers.submit(self.take(workers.slots(terms.needs), seconds))
        answers = [one for event in workers.poll() for one in self.read(event)]
        self._seconds = answers[-1][2].seconds if answers else self._seconds
        # A failure may end a run, so it comes after the values that a journal should get.
        return sorted(answers, key=lambda one: bool(one[2].failure))

    def next_terms(self) -> Terms | None:
        """Those of the call that goes out next, if any can."""
        while self._waiting:
            *_, asker, call = self._waiting[0]
            if asker.wants(call):
                return asker.terms
            heapq.heappop(self._waiting)
        return None

    def take(self, slots: int, call_seconds: float) -> CallsTask:
        """The next task, once `next_terms` has found a call."""
        terms, slots, jobs = self.next_terms(), max(slots, 1), deque[tuple[A, Job]]()
        assert terms
        size = task_size(call_seconds, self.waiting, self._unanswered, slots)
        isolated = terms.isolated or terms.instance in self._crashed
        while len(jobs) < size and self.next_terms() == terms:
            *_, asker, call = heapq.heappop(self._waiting)
            jobs.append((asker, Job(terms.instance, call, isolated, terms.timeout, asker.left())))
        report_seconds = max(_REPORT_SECONDS, least_report_seconds(slots))
        task = CallsTask([job for _, job in jobs], terms.needs, report_seconds)
        self._in_flight[task] = jobs
        self._unanswered += len(jobs)
        return task

    def read(self, event: Event) -> list[tuple[A, Call, Answer]]:
        """The answers in the news of a task. What a lost worker has left is made again."""
        jobs, answers = self._in_flight[event.task], []
        if isinstance(event, Yielded):
            answers = event.value
        elif isinstance(event, Died) and jobs:
            asker, job = jobs[0]
            self._crashed.add(job.instance)
            counts = job.isolated and event.started
            if counts and self._blame.proven((asker, job.call.before), event.last_entry):
                text = f"{event.last_entry}\nThe objective killed its worker, again and again."
                answers = [Answer.failed(job.call, Failure("crashed", text.strip()))]
        done = [(*jobs.popleft(), answer) for answer in answers]
        self._unanswered -= len(done)
        if not isinstance(event, Yielded):
            self._unanswered -= len(jobs)
            for asker, job in self._in_flight.pop(event.task):
                self.submit(asker, job.call, math.inf)
        return [(asker, job.call, answer) for asker, job, answer in done]


def answers_to(
    calls: list[tuple[Asker, Call]], workers: Workers
) -> list[tuple[Asker, Call, Answer]]:
    evaluator, answers = Evaluator[Asker](), list[tuple[Asker, Call, Answer]]()
    for asker, call in calls:
        evaluator.submit(asker, call)
    while evaluator.waiting or evaluator.tasks:
        answers += evaluator.collect(workers)
    return answers
