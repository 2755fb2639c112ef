"""Joining requests: those of a pack's runs, and those of the parts of one run's search."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from rpvm.methods.adaptive.view import View
from rpvm.methods.protocol import (
    NO_DETAIL,
    Asking,
    Detail,
    Iteration,
    Message,
    Offer,
    Request,
    RunEnded,
    next_message,
)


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
    """The next request can do without late answers, once so many of these groups are whole."""

    groups: list[int]
    """That of each point."""
    whole: int


class _Task:
    def __init__(self, steps: Asking[None], said: list[Message]) -> None:
        """`said` gets all its messages that are to be passed on."""
        self._steps, self._said = steps, said
        self.advance(None)

    def advance(self, reply: Any) -> bool:
        """To its next request. Returns whether it has finished an iteration on the way."""
        iterated, enough = False, None
        while (message := next_message(self._steps, reply)) and type(message) is not Request:
            enough = message if isinstance(message, Enough) else enough
            self._said += [message] * (type(message) not in (Iteration, Enough))
            iterated, reply = iterated or type(message) is Iteration, None
        self.request = message if isinstance(message, Request) else None
        size = self.request.points.shape[1] if self.request else 0
        self.unsent, self._details = range(size), [NO_DETAIL] * size
        self._groups, self._lacking = enough or ([0] * size, 1)
        self._missing = Counter(self._groups)
        return iterated

    def take(self, request: Request, place: int, detail: Detail) -> bool:
        if request is not self.request:
            return False
        self._details[place], group = detail, self._groups[place]
        self._missing[group] -= 1
        self._lacking -= not self._missing[group]
        if self._lacking:
            return False
        details = self._details
        return self.advance(details if request.details else np.array([[d.value for d in details]]))


NextWork = Callable[[], Asking[None] | None]
_Point = tuple[_Task, Request, int]


def in_rounds(
    view: View, urgent: NextWork, further: NextWork, over: Callable[[], bool]
) -> Asking[None]:
    """Keep `batch` points open: from one urgent task, and then from others, oldest first."""
    first: list[_Task] = []
    others: list[_Task] = []
    said: list[Message] = []
    waiting: dict[Hashable, _Point] = {}
    while not over():
        free = view.batch - len(waiting)
        new = _next_points(first, lambda: None if first else urgent(), free, said)
        new += _next_points(others, further, free - len(new), said)
        while said:
            yield said.pop(0)
        if not (new or waiting):
            continue
        answers = yield from _answers(view, new, waiting)
        if not view.pack.remaining[view.alone[0]]:
            raise RunEnded
        iterated = [task.take(request, place, detail) for (task, request, place), detail in answers]
        first[:], others[:] = ([t for t in tasks if t.request] for tasks in (first, others))
        while said:
            yield said.pop(0)
        if any(iterated):
            yield view.iteration


def _next_points(
    tasks: list[_Task], source: NextWork, free: int, said: list[Message]
) -> list[_Point]:
    points: list[_Point] = []
    ready = (task for task in tasks if task.unsent)
    while len(points) < free:
        if not (task := next(ready, None)):
            if not (steps := source()):
                break
            task = _Task(steps, said)
            tasks += [task] * bool(task.request)
        places, task.unsent = task.unsent[: free - len(points)], task.unsent[free - len(points) :]
        points += [(task, task.request, place) for place in places if task.request]
    return points


def _answers(
    view: View, new: list[_Point], waiting: dict[Hashable, _Point]
) -> Asking[list[tuple[_Point, Detail]]]:
    """Those of a whole round, or in an asynchronous run the next one."""
    points = np.array([request.points[0, place] for _, request, place in new])
    if view.pack.asynchronous:
        waiting |= (labelled := {object(): point for point in new})
        label, detail = (yield Offer(points, [*labelled])) or (None, NO_DETAIL)
        return [(waiting.pop(label), detail)] if label in waiting else []
    gradient, detailed = any(r.gradient for _, r, _ in new), any(r.details for _, r, _ in new)
    reply = yield Request(view.alone, points[None], None, gradient, detailed)
    return [*zip(new, reply if detailed else map(Detail, reply[0].tolist()), strict=True)]
