"""The evaluator: submit a call with its asker, and collect the answers as they come.

It makes one call for all who ask the same at once, tries again after failures and lost workers,
and keeps to a model's licences.
"""

import heapq
import math
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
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
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 300.0


class Licence(NamedTuple):
    owner: int
    most: int
    """Calls at once."""


class Terms(NamedTuple):
    """How the calls of one model are made."""

    instance: int = 0
    isolated: bool = False
    timeout: float | None = None
    retries: int = 0
    licence: Licence | None = None
    needs: Needs = Needs()


class Asker:
    """The owner of a call. This base class itself serves for calls that belong to no run."""

    def __init__(self, terms: Terms, left: Callable[[], float]) -> None:
        """`left` gives the seconds that remain of its run's time."""
        self.terms, self.left = terms, left

    def wants(self, call: Call) -> bool:
        return True


A = TypeVar("A", bound=Asker)


@dataclass(eq=False, slots=True)
class _Ask(Generic[A]):
    asker: A
    call: Call
    key: Hashable
    failures: int = 0
    others: list[tuple[A, Call]] = field(default_factory=list)


def task_size(call_seconds: float, waiting: int, in_flight: int, slots: int) -> int:
    """Calls for a task: enough that the driver keeps up with all workers, if all still get some."""
    call_seconds = max(call_seconds, 1e-5)
    usual = min(_LEAST_TASK_SECONDS / call_seconds, math.ceil(waiting / slots))
    needed = min(least_task_seconds(slots) / call_seconds, (waiting + in_flight) / slots)
    return max(1, int(usual), int(needed))


class Evaluator(Generic[A]):
    """For calls with the same needs. A caller with other tasks too uses `take` and `read`."""

    def __init__(self) -> None:
        self._queues: dict[Licence | None, list[tuple[float, int, _Ask[A]]]] = defaultdict(list)
        self._pausing: list[tuple[float, int, _Ask[A]]] = []
        self._in_flight: dict[CallsTask, tuple[Terms, deque[_Ask[A]]]] = {}
        self._by_key: dict[Hashable, _Ask[A]] = {}
        self._busy: Counter[Licence | None] = Counter()
        self._tickets, self._blame, self._unanswered = count(), Blame(), 0
        self._crashed: set[int] = set()
        """Models over which a worker has died. Isolating their calls tells how it dies."""
        self._seconds = math.inf
        self.waiting = 0

    @property
    def tasks(self) -> int:
        return len(self._in_flight)

    @property
    def awaits_news(self) -> bool:
        return bool(self._in_flight or self._pausing)

    def submit(self, asker: A, call: Call, urgency: float = 0.0, key: Hashable = None) -> None:
        """Of open calls with one `key` the first is made. The others then get None as answer."""
        if first := self._by_key.get(key):
            first.others.append((asker, call))
            return
        self._queue(ask := _Ask(asker, call, key), urgency)
        if key:
            self._by_key[key] = ask

    def collect(
        self, workers: Workers, nearby: Workers | None = None
    ) -> list[tuple[A, Call, Answer | None]]:
        """Keep the workers busy, and wait a little. A lone call is made `nearby`, to save time."""
        terms = self.next_terms()
        if nearby and self.waiting == 1 and not (self.tasks or self._crashed):
            workers = nearby
        while terms and self.tasks < workers.window(terms.needs):
            seconds = math.inf if workers.blocks or workers.single_calls else self._seconds
            workers.submit(self.take(workers.slots(terms.needs), seconds))
            terms = self.next_terms()
        answers = [one for event in news_of(workers, self.tasks) for one in self.read(event)]
        if answers and answers[0][2]:
            self._seconds = answers[0][2].seconds
        # A failure may end a run, so it comes after the values that a journal should get.
        return sorted(answers, key=lambda one: bool(not one[2] or one[2].failure))

    def next_terms(self) -> Terms | None:
        """The terms of the call that goes out next, if any can."""
        while self._pausing and self._pausing[0][0] <= time.monotonic():
            self._queue(heapq.heappop(self._pausing)[2], math.inf)
        firsts = [
            queue[0]
            for licence, queue in self._queues.items()
            if self._wanted(queue) and not (licence and self._busy[licence] >= licence.most)
        ]
        return min(firsts)[2].asker.terms if firsts else None

    def take(self, slots: int, call_seconds: float) -> CallsTask:
        """The next task, once `next_terms` has found a call."""
        terms, asks = self.next_terms(), deque[_Ask[A]]()
        assert terms
        slots = max(min(slots, terms.licence.most if terms.licence else slots), 1)
        size = task_size(call_seconds, self.waiting, self._unanswered, slots)
        queue = self._queues[terms.licence]
        while len(asks) < size and self._wanted(queue) and queue[0][2].asker.terms == terms:
            asks.append(heapq.heappop(queue)[2])
        isolated = terms.isolated or terms.instance in self._crashed
        jobs = [Job(terms.instance, a.call, isolated, terms.timeout, a.asker.left()) for a in asks]
        task = CallsTask(jobs, terms.needs, max(_REPORT_SECONDS, least_report_seconds(slots)))
        self._in_flight[task] = terms, asks
        self._busy[terms.licence] += 1
        self.waiting, self._unanswered = self.waiting - len(asks), self._unanswered + len(asks)
        return task

    def read(self, event: Event) -> list[tuple[A, Call, Answer | None]]:
        """The answers in the news of a task. What a lost worker has left is made again."""
        (terms, asks), answers = self._in_flight[event.task], []
        if isinstance(event, Yielded):
            answers = event.value
        elif isinstance(event, Died) and asks:
            self._crashed.add(terms.instance)
            counts = event.task.jobs[0].isolated and event.started
            if counts and self._blame.proven(asks[0], event.last_entry):
                text = f"{event.last_entry}\nThe objective killed its worker, again and again."
                answers = [Answer.failed(asks[0].call, Failure("crashed", text.strip()))]
        self._unanswered -= len(answers)
        found: list[tuple[A, Call, Answer | None]] = []
        for answer in answers:
            ask = asks.popleft()
            if not (answer.failure and self._tries_again(ask, answer.failure)):
                self._by_key.pop(ask.key, None)
                found += [(ask.asker, ask.call, answer), *((*one, None) for one in ask.others)]
        if not isinstance(event, Yielded):
            del self._in_flight[event.task]
            self._busy[terms.licence] -= 1
            self._unanswered -= len(asks)
            for ask in asks:
                self._queue(ask, math.inf)
        return found

    def _queue(self, ask: _Ask[A], urgency: float) -> None:
        heapq.heappush(self._queues[ask.asker.terms.licence], (-urgency, next(self._tickets), ask))
        self.waiting += 1

    def _wanted(self, queue: list[tuple[float, int, _Ask[A]]]) -> bool:
        """Drops the first calls while their runs have gone on without them."""
        while queue and not (ask := queue[0][2]).asker.wants(ask.call):
            heapq.heappop(queue)
            self.waiting -= 1
            self._by_key.pop(ask.key, None)
            for asker, call in ask.others:
                self.submit(asker, call, math.inf, ask.key)
        return bool(queue)

    def _tries_again(self, ask: _Ask[A], failure: Failure) -> bool:
        if failure.kind == "dropped":
            self._queue(ask, math.inf)
            return True
        pause = min(_FIRST_PAUSE * 2 ** min(ask.failures, 30), _LONGEST_PAUSE)
        spent = ask.failures >= ask.asker.terms.retries or pause >= ask.asker.left()
        if spent or failure.kind == "cut off":
            return False
        ask.failures += 1
        heapq.heappush(self._pausing, (time.monotonic() + pause, next(self._tickets), ask))
        return True


def news_of(workers: Workers, tasks: int) -> list[Event]:
    """With no task in flight, a call is pausing before its next try."""
    if not tasks:
        time.sleep(0.02)
    return workers.poll() if tasks else []


def answers_to(calls: list[tuple[Asker, Call]], workers: Workers) -> list[Answer]:
    """In the order of the calls, each of which has an asker of its own."""
    evaluator, answers = Evaluator[Asker](), dict[Asker, Answer]()
    for asker, call in calls:
        evaluator.submit(asker, call)
    while evaluator.waiting or evaluator.awaits_news:
        answers |= {asker: answer for asker, _, answer in evaluator.collect(workers) if answer}
    return [answers[asker] for asker, _ in calls]
