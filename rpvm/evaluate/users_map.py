"""Workers that are a map: a user's, or Python's own. The results are those of a serial run."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from functools import partial
from typing import Any

from rpvm.errors import InputError
from rpvm.evaluate.workers import Event, Finished, Lost, Task, Workers, Yielded
from rpvm.goal.objective import Objective, blas_limited
from rpvm.model.call import Answer, Call
from rpvm.model.seeding import TURNS, Seeding, seeded

Map = Callable[..., Iterable[Any]]
_POLL_SECONDS = 0.2


class Mapped(Workers):
    """Workers for tasks of one call. `answer` is given up to `most` of those at once."""

    name, blocks = "a map", True

    def __init__(self, answer: Callable[[list[Call]], Iterable[Answer]], most: int = 1) -> None:
        self._answer, self.count, self._tasks = answer, most, list[Any]()
        self._news = self._answered()

    def submit(self, task: Task) -> None:
        self._tasks.append(task)

    def poll(self) -> list[Event]:
        task, answer = next(self._news)
        return [Yielded(task, [answer]), Finished(task)]

    def _answered(self) -> Iterator[tuple[Task, Answer]]:
        while True:
            tasks, self._tasks[:], late = list(self._tasks), [], []
            for pair in zip(
                tasks, self._answer([task.jobs[0].call for task in tasks]), strict=True
            ):
                if pair[1].failure and pair[1].failure.kind == "cut off":
                    late.append(pair)  # It ends the run, and later calls may have been in time.
                else:
                    yield pair
            yield from late


class Submitted(Workers):
    """An executor as workers for tasks of one call, whose answers come as each is ready.

    `make` gives the function for the next call. If `void` then says that those in flight were made
    with the wrong one, they are made again.
    """

    name, single_calls = "an executor", True

    def __init__(
        self,
        executor: Executor,
        make: Callable[[], Callable[[Call], Answer]],
        void: Callable[[list[Future[Answer]]], bool] = lambda _: False,
    ) -> None:
        self._executor, self._make, self._void = executor, make, void
        self._tasks: dict[Future[Answer], Any] = {}
        self.count = sys.maxsize

    def submit(self, task: Any) -> None:
        self._tasks[self._executor.submit(self._make(), task.jobs[0].call)] = task

    def poll(self) -> list[Event]:
        ready = wait(self._tasks, _POLL_SECONDS, FIRST_COMPLETED).done
        if self._void([*self._tasks]):
            tasks, self._tasks = self._tasks, {}
            return [Lost(task) for task in tasks.values()]
        news = [(self._tasks.pop(one), one.result()) for one in [*self._tasks] if one in ready]
        return [e for task, answer in news for e in (Yielded(task, [answer]), Finished(task))]

    def abandon(self) -> None:
        for future in self._tasks:
            future.cancel()


def submitted(executor: Executor, objective: Objective, seeding: Seeding) -> Submitted:
    """As in `shared_out`, threads take turns once the objective draws random numbers."""
    before = seeding.position()

    def void(futures: list[Future[Answer]]) -> bool:
        if seeding.drawn or seeding.position() == before:
            return False
        wait([future for future in futures if not future.cancel()])
        seeding.begin()
        return True

    return Submitted(
        executor, lambda: partial(_answer, objective, os.getpid(), seeding.drawn), void
    )


def mapped(users_map: Map, make: Callable[[Call], Answer], calls: list[Call]) -> Iterator[Answer]:
    """Answers are passed on as they come, so that a journal gets them at once."""
    given = 0
    for given, answer in enumerate(users_map(make, calls), 1):
        if given <= len(calls):
            yield answer
    if given != len(calls):
        raise InputError(f"workers must act like map, but gave {given} results, not {len(calls)}")


def shared_out(
    users_map: Map, objective: Objective, seeding: Seeding, calls: list[Call]
) -> Iterator[Answer]:
    """Threads run side by side until the objective is seen to draw, and then take turns."""
    before = seeding.position()
    answers = mapped(users_map, partial(_answer, objective, os.getpid(), seeding.drawn), calls)
    for done, answer in enumerate(answers):
        if not seeding.drawn and seeding.position() != before:
            list(answers)  # None of them may still draw.
            seeding.begin()
            yield from shared_out(users_map, objective, seeding, calls[done:])
            return
        yield answer


def _answer(objective: Objective, home: int, draws: bool, call: Call) -> Answer:
    if os.getpid() != home:
        with TURNS, blas_limited(objective.threads):
            return seeded(objective, call)
    if not draws:
        return objective(call)
    with TURNS:
        return seeded(objective, call)
