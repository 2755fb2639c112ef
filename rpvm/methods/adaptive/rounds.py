"""Joining requests: those of a pack's runs, and those of the parts of one run's search."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from rpvm.methods import protocol
from rpvm.methods.adaptive.view import View
from rpvm.methods.protocol import Asking, Detail, Iteration, Message, Offer, Request, next_message

AWAITED = 0.75
"""The share of its answers for which a step of an asynchronous run waits."""


def side_by_side(searches: list[Asking[None]]) -> Asking[None]:
    """The searches of several runs as one. Their requests of equal shape share a call."""
    replies: dict[Asking[None], Any] = dict.fromkeys(searches)
    while replies:
        requests: dict[tuple[int, bool], dict[Asking[None], Request]] = defaultdict(dict)
        for search, reply in replies.items():
            while (message := next_message(search, reply)) and type(message) is not Request:
                reply = yield message
            if isinstance(message, Request):
                requests[message.points.shape[1], message.gradient][search] = message
        replies = {}
        for (_, gradient), alike in requests.items():
            runs, points, *_ = zip(*alike.values(), strict=True)
            reply = yield Request(np.concatenate(runs), np.concatenate(points), None, gradient)
            parts = zip(reply[0][:, None], reply[1][:, None], strict=True) if gradient else None
            replies.update(zip(alike, parts or reply[:, None], strict=True))


class Enough(NamedTuple):
    """The next request has groups of `size` points, and `needed` answers complete one.

    It is answered once most groups are complete. Points that are late then have no value.
    """

    size: int = 1
    needed: int = 1


class _Task:
    def __init__(self, steps: Asking[None], said: list[Message]) -> None:
        """`said` gets those of its messages that are to be passed on."""
        self._steps, self._said = steps, said
        self._advance(None)

    def _advance(self, reply: Any) -> None:
        enough = None
        while (message := next_message(self._steps, reply)) and type(message) is not Request:
            enough, reply = message if isinstance(message, Enough) else enough, None
            self._said += [message] * (message is not enough)
        self.request = request = message if isinstance(message, Request) else None
        count = request.points.shape[1] if request else 1
        self.unsent = [(self, request, place) for place in range(count) if request]
        self._size, needed = enough or (count, count)
        self._details, self._lacking = [Detail(np.inf)] * count, [needed] * (count // self._size)
        self._groups_left = math.ceil(AWAITED * len(self._lacking))

    def take(self, request: Request, place: int, detail: Detail) -> None:
        if request is self.request:
            self._details[place], details, group = detail, self._details, place // self._size
            self._lacking[group] -= 1
            self._groups_left -= not self._lacking[group]
            if not self._groups_left:
                self._advance(details if request.details else np.array([[d[0] for d in details]]))


NextWork = Callable[[], Asking[None] | None]
_Point = tuple[_Task, Request, int]


def in_rounds(
    view: View, urgent: NextWork, further: NextWork, over: Callable[[], bool]
) -> Asking[None]:
    """Keep `batch` points open: from one urgent task, and then from others, oldest first."""
    first, others, said = list[_Task](), list[_Task](), list[Message]()
    waiting: dict[Hashable, _Point] = {}
    while not over():
        free = view.batch - len(waiting)
        new = _next_points(first, lambda: None if first else urgent(), free, said)
        new += _next_points(others, further, free - len(new), said)
        yield from _passed_on(said)
        for (task, request, place), detail in (yield from _answers(view, new, waiting)):
            task.take(request, place, detail)
        first[:], others[:] = ([t for t in tasks if t.request] for tasks in (first, others))
        yield from _passed_on(said)


def _passed_on(said: list[Message]) -> Asking[None]:
    """The iterations that end together count as one."""
    iterations = [message for message in said if type(message) is Iteration]
    yield from [message for message in said if type(message) is not Iteration] + iterations[:1]
    said.clear()


def _next_points(tasks: list[_Task], more: NextWork, free: int, said: list[Any]) -> list[_Point]:
    points, older = list[_Point](), iter([task for task in tasks if task.unsent])
    while room := free - len(points):
        if not (task := next(older, None)):
            if not (steps := more()):
                break
            task = _Task(steps, said)
            tasks += [task] * bool(task.request)
        points, task.unsent = points + task.unsent[:room], task.unsent[room:]
    return points


def _answers(
    view: View, new: list[_Point], waiting: dict[Hashable, _Point]
) -> Asking[list[tuple[_Point, Detail]]]:
    """Those of a whole round, or in an asynchronous run the next one to come."""
    points, answers = np.array([request.points[0, place] for _, request, place in new]), []
    if view.pack.asynchronous and (new or waiting):
        waiting |= (labelled := {object(): point for point in new})
        if (arrival := (yield Offer(points, [*labelled]))) and arrival.label in waiting:
            answers = [(waiting.pop(arrival.label), arrival.detail)]
    elif new:
        gradient, detailed = any(r.gradient for _, r, _ in new), any(r.details for _, r, _ in new)
        reply = yield Request(view.alone, points[None], None, gradient, detailed)
        answers = [*zip(new, reply if detailed else map(Detail, reply[0].tolist()), strict=True)]
    if not view.pack.remaining[view.alone[0]]:
        raise protocol.RunEnded
    return answers
