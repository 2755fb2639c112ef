"""Workers that are a map: a user's, or Python's own. The results are those of a serial run."""

import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from rpvm.errors import InputError
from rpvm.evaluate.workers import Event, Finished, Task, Workers, Yielded
from rpvm.goal.objective import Objective, blas_limited
from rpvm.model.call import Answer, Call
from rpvm.model.seeding import TURNS, Seeding, seeded

Map = Callable[..., Iterable[Any]]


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
