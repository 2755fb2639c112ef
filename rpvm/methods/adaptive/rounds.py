"""Joining requests: those of a pack's runs, and those of the parts of one run's search."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive.view import View
from rpvm.methods.protocol import Asking, Iteration, Message, Request, RunEnded, next_message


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


@dataclass(eq=False)
class _Task:
    steps: Asking[None]
    said: list[Message]
    """Gets all its messages but requests and iterations, to be passed on."""
    request: Request | None = None
    answers: list[Any] = field(default_factory=list)

    def advance(self, reply: Any) -> bool:
        """To its next request. Returns whether it has finished an iteration on the way."""
        iterated = False
        while (message := next_message(self.steps, reply)) and type(message) is not Request:
            self.said += [message] * (type(message) is not Iteration)
            iterated, reply = iterated or type(message) is Iteration, None
        self.request, self.answers = message if isinstance(message, Request) else None, []
        return iterated

    def waiting(self, most: int) -> Floats:
        assert self.request
        return self.request.points[0, len(self.answers) :][:most]

    def take(self, answers: list[Any], detailed: bool) -> bool:
        assert self.request
        own = self.request.details
        self.answers += [detail.value for detail in answers] if detailed and not own else answers
        if len(self.answers) < self.request.points.shape[1]:
            return False
        return self.advance(self.answers if own else np.array([self.answers]))


NextWork = Callable[[], Asking[None] | None]


def in_rounds(
    view: View, urgent: NextWork, further: NextWork, over: Callable[[], bool]
) -> Asking[None]:
    """Fill rounds of `batch` points: from one urgent task, and then from others, oldest first."""
    first: list[_Task] = []
    others: list[_Task] = []
    said: list[Message] = []
    while not over():
        shares: dict[_Task, Floats] = {}
        _fill(shares, first, lambda: None if first else urgent(), view.batch, said)
        _fill(shares, others, further, view.batch, said)
        while said:
            yield said.pop(0)
        if not shares:
            continue
        requests = [task.request for task in shares if task.request]
        gradient, detailed = any(r.gradient for r in requests), any(r.details for r in requests)
        points = np.concatenate([*shares.values()])[None]
        reply = yield Request(view.alone, points, None, gradient, detailed)
        if not view.pack.remaining[view.alone[0]]:
            raise RunEnded
        answers, iterated = reply if detailed else reply[0].tolist(), False
        for task, share in shares.items():
            iterated |= task.take(answers[: len(share)], detailed)
            answers = answers[len(share) :]
        first[:], others[:] = ([t for t in tasks if t.request] for tasks in (first, others))
        while said:
            yield said.pop(0)
        if iterated:
            yield view.iteration


def _fill(
    shares: dict[_Task, Floats],
    tasks: list[_Task],
    source: NextWork,
    width: int,
    said: list[Message],
) -> None:
    free, place = width - sum(map(len, shares.values())), 0
    while free:
        if place == len(tasks):
            if not (steps := source()):
                return
            (task := _Task(steps, said)).advance(None)
            if not task.request:
                continue
            tasks.append(task)
        shares[tasks[place]] = share = tasks[place].waiting(free)
        free, place = free - len(share), place + 1
