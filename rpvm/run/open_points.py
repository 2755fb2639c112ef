"""The open points of an asynchronous run. Their answers are counted one by one, as they come.

The method goes on after each, so the run is a pure function of their order.
"""

from collections import deque
from collections.abc import Hashable

from rpvm.arrays import Floats
from rpvm.methods.protocol import ONLY, Arrival, Asking, Offer, Request, next_message
from rpvm.methods.stops import FROM_OUTSIDE, Stop
from rpvm.model.call import Call
from rpvm.run.batch import MANY_FAILURES, AsynchronousBatch, SingleRunBatch
from rpvm.run.state import State


class OpenPoints:
    """Of the points on offer the oldest are open, as far as `batch` and the budget allow."""

    def __init__(self, state: State) -> None:
        self.state = state
        self._offered: list[tuple[Hashable, Floats, Call]] = []
        """Each point's label, its coordinates and its call."""
        self._keys: list[bytes] = []
        self._until = self.sent = 0
        """The run's nfev once all open points are answered, and how many have been sent out."""
        self._arrivals: deque[Arrival] = deque()

    @property
    def count(self) -> int:
        return max(self._until - int(self.state.nfev.item()), 0)

    def next_unsent(self) -> Call | None:
        if self.sent >= self.count:
            return None
        self.sent += 1
        return self._offered[self.sent - 1][2]

    def place_of(self, x: Floats) -> int | None:
        """Of equal points the oldest gets the first answer, so that x is all a replay needs."""
        try:
            return self._keys.index(x.tobytes())
        except ValueError:
            return None

    def at(self, place: int) -> tuple[Hashable, Floats, Call]:
        return self._offered[place]

    def answered(self, place: int, arrival: Arrival) -> None:
        del self._offered[place], self._keys[place]
        self.sent -= place < self.sent
        self._arrivals.append(arrival)

    def give_up(self) -> None:
        self._until = 0

    def around(self, steps: Asking[None]) -> Asking[None]:
        """Wraps the run of a pack of one. A request, and the run's end, wait for open points."""
        reply, state = None, self.state
        while message := next_message(steps, reply):
            if isinstance(message, Offer):
                self._take(message)
                reply = yield from self._next_arrival()
            else:
                if isinstance(message, Request):
                    yield from self._wait_for_all()
                reply = yield message
            if not state.remaining[0]:
                yield from self._wait_for_all()
                if state.stop[0] in FROM_OUTSIDE:
                    return

    def _take(self, offer: Offer) -> None:
        if offer.labels:
            request = Request(ONLY, offer.points[None], None, self.state.pack.has_gradient)
            batch = SingleRunBatch(self.state, request)
            batch.counts = [len(offer.labels)]
            calls = batch.call(0).split(1)
            self._offered += zip(offer.labels, batch.points[0], calls, strict=True)
            self._keys += [call.points.tobytes() for call in calls]

    def _next_arrival(self) -> Asking[Arrival | None]:
        state = self.state
        while not self._arrivals and state.remaining[0]:
            # After so many failures the loop checks the model, as soon as no point is open.
            if not (self.count and state.pack.failed_in_a_row(0) >= MANY_FAILURES):
                self._open()
            yield NextAnswer(self)
        return self._arrivals.popleft() if self._arrivals else None

    def _open(self) -> None:
        """Seeds follow the order of asking."""
        state, nfev = self.state, self.state.nfev.item()
        most = min(state.width, state.remaining.item(), len(self._offered))
        for place in range(self.count, most):
            label, point, call = self._offered[place]
            call = call._replace(seed=state.call_seeds.item() + nfev + place, before=nfev + place)
            self._offered[place] = label, point, call
        self._until = nfev + most

    def _wait_for_all(self) -> Asking[None]:
        """Open points are already being evaluated. Only a failure or max_time gives them up."""
        while self.count:
            if self.state.stop[0] in (Stop.FAILED, Stop.FAILING, Stop.TIME):
                self.give_up()
            else:
                yield NextAnswer(self)


class NextAnswer(AsynchronousBatch):
    """A batch of one open point: the oldest, unless it is turned to another."""

    def __init__(self, points: OpenPoints) -> None:
        self.open, self._place = points, 0
        _, point, call = points.at(0)
        super().__init__(points.state, Request(ONLY, point[None, None], None, call.gradient, True))
        self.counts = [1]

    def turn_to(self, x: Floats) -> Call | None:
        """The call at x, numbered as the run's next evaluation. None if x is not on offer."""
        if (place := self.open.place_of(x)) is None:
            return None
        _, point, call = self.open.at(place)
        self._place, self.points, self.gradient = place, point[None, None], call.gradient
        return call._replace(before=self.state.nfev.item())

    def close(self) -> None:
        (detail,) = super().close()
        if self.done[0]:
            self.open.answered(self._place, Arrival(self.open.at(self._place)[0], detail))
