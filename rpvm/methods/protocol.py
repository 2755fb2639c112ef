"""What passes between a method and the loop.

A method is a generator. It reads where its runs stand in a `Pack`, and never calls the model: it
yields a `Request` and is sent the values. All else that it has to say, it yields too.
"""

from collections.abc import Callable, Generator, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rpvm.arrays import Floats, Ints, Mask
from rpvm.goal.constraint_system import misses_of
from rpvm.goal.loss import Loss
from rpvm.methods.options import Options
from rpvm.methods.stops import Stop
from rpvm.methods.streams import Streams
from rpvm.model.box import Box

NO_LIMIT = 2**62
ONLY = np.zeros(1, dtype=np.int64)
"""The runs of a pack of one."""


class Request(NamedTuple):
    """S points for each of some runs. The reply is f at the nearest points of the box, (runs, S).

    It is +inf where f has no value, and once a run has ended, so an iteration needs no checks.
    """

    runs: Ints
    points: Floats
    """(runs, S, n). Built-in formulas are fastest on a view of an (n, runs, S) array."""
    counts: Ints | None = None
    """If given, each run asks for only so many of its S points."""
    gradient: bool = False
    """With S = 1: the reply is the values and the user's gradients, 0 where the box has cut."""
    details: bool = False
    """In a pack of one: the reply is a `Detail` for each point. `gradient` then allows any S."""


class Detail(NamedTuple):
    """All that is known of one point. One without a value has nothing else."""

    value: float
    parts: Floats | None = None
    """What the function gave, and then the constraints' rows."""
    jacobian: Floats | None = None


NO_DETAIL = Detail(np.inf)


class Offer(NamedTuple):
    """In an asynchronous run: further points (S, n), perhaps none, each with a label.

    The reply is the next `Arrival`, for a point of any offer. It has the gradient if there is one.
    Once the run has ended, the reply may be None.
    """

    points: Floats
    labels: list[Hashable]


class Arrival(NamedTuple):
    label: Hashable
    detail: Detail


@dataclass(frozen=True)
class ConstraintRanges:
    """The ranges of the constraints' rows, and the price of missing each."""

    lower: Floats
    upper: Floats
    weights: Floats
    tolerance: Floats

    def misses(self, rows: Floats) -> Floats:
        return misses_of(rows, self.lower, self.upper)

    def slopes(self, rows: Floats) -> Floats:
        """The derivative of the price by each row."""
        return self.weights * ((rows > self.upper) * 1.0 - (rows < self.lower))

    def rows_of(self, details: list[Detail]) -> Floats:
        none = np.full(len(self.lower), np.nan)
        rows = [none if d.parts is None else d.parts[len(d.parts) - len(none) :] for d in details]
        return np.array(rows)

    def values_and_misses(self, details: list[Detail]) -> tuple[Floats, Floats]:
        return np.array([detail.value for detail in details]), self.misses(self.rows_of(details))


class Iteration(NamedTuple):
    """These runs have each finished an iteration."""

    runs: Ints


class End(NamedTuple):
    """These runs end, unless they have already."""

    runs: Ints
    reason: Stop


class Reason(NamedTuple):
    """Why these runs have ended or, while they go on, why they would if the method returned."""

    runs: Ints
    stops: Stop | Ints


class Prices(NamedTuple):
    """The prices of missing the constraints, which rank the points within the tolerance."""

    weights: Floats


class Proposals(NamedTuple):
    """Under noise, the points that the method takes for the best, its favourite first."""

    points: list[Floats]


class NoiseSeen(NamedTuple):
    runs: Ints


class Agreement(NamedTuple):
    """Of a run's independent `starts`, `agreeing` have ended at its best value."""

    run: int
    agreeing: int
    starts: int


class CannotYield:
    """From a solver that calls `fun`. The reply is a function that takes its messages, or None."""


Message = object
"""One of the above, or of those that the loop's own wrappers send."""

T = TypeVar("T")
Asking = Generator[Message, Any, T]


def next_message(steps: Asking[None], reply: Any) -> Message | None:
    """None once the method has returned."""
    try:
        return steps.send(reply)
    except StopIteration:
        return None


@dataclass(frozen=True)
class Limits:
    """What ends a run from outside its method."""

    max_evals: int | None = None
    f_target: float | None = None


class Known(NamedTuple):
    """Earlier evaluations of the same model that meet the constraints, the lowest first."""

    points: Floats
    values: Floats


@dataclass(frozen=True, slots=True)
class Pack:
    """Runs that differ in their seeds alone, as a method sees them: a row each, and read-only.

    The arrays follow the loop's state. Points hold the free variables only.
    """

    size: int
    n: int
    x0: Floats
    box: Box
    limits: Limits
    loss: Loss
    """A function without a loss has a single part, and the loss "max"."""
    has_loss: bool
    has_gradient: bool
    noisy: bool
    asynchronous: bool
    ranges: ConstraintRanges | None
    known: Known | None
    streams: Streams
    callers_errstate: Mapping[str, Any]

    best_x: Floats
    best_f: Floats
    maxcv: Floats
    feasible: Mask
    flat: Mask
    """Whether all of a run's values have been the same."""
    nfev: Ints
    remaining: Ints
    """The evaluations that each run has left: 0 once it has ended."""
    stop: Ints
    noise_seen: Mask
    part_count: Ints
    """One number: 0 until the function has given parts."""
    call_seeds: Ints
    """The seed of a run's first evaluation. Each further one takes the next number."""
    failure_streaks: Mapping[int, tuple[int, int]]
    """The number of a run's last failed evaluation, and how many had then failed in a row."""

    def running(self) -> Ints:
        """The runs that have not ended."""
        runs: Ints = self.remaining.nonzero()[0]
        return runs

    def failed_in_a_row(self, run: int, nfev: int | None = None) -> int:
        """Now, or at the end of a run's first `nfev` evaluations."""
        last, length = self.failure_streaks.get(run, (0, 0))
        return length if last == (self.nfev[run] if nfev is None else nfev) else 0


class RunEnded(BaseException):
    """Unwinds the search of one run. It is no `Exception`, since others' solvers catch those."""


class ConstraintsShown(BaseException):
    """Unwinds a solver that cannot yield, so that it can begin again under constraints."""


@dataclass(frozen=True)
class Method:
    """A method moves all the runs of a pack."""

    name: str
    options: type[Options]
    solve: Callable[[Pack, Any], Asking[None]]
    evaluations: Callable[[Any, int], float]
    """About how many a run spends without max_evals, given its options and n. For estimates."""
    version: int
    """Raise it when the method's numbers change: that makes its stored runs stale."""
    overhead: float
    """About how many seconds of its own it adds to each of them in a study. For estimates."""
    pack_overhead: float = 0.0
    """And how many a pack of any size takes for each, if it has no horizon. For estimates."""
    packed: bool = True
    """Whether it can move several runs. If not, its packs hold one."""
    matrices: int = 0
    """How many n × n arrays a run holds at its peak, to refuse a size that cannot fit."""
    needs_box: bool = False
    horizon: str | None = None
    """The option that counts its iterations, if a run's start does not depend on it."""
    library: str | None = None
    """The distribution that does the work, for a peer. A new version makes stored runs stale."""
    sees_parts: bool = False
    """Whether it takes residuals and constraints as they are."""
    needs_start: bool = True
    """Whether the loop evaluates its start for it."""

    def width(self, options: Options) -> int:
        """How many of its points make a round."""
        return int(vars(options)["batch"]) if "batch" in self.options.model_fields else NO_LIMIT

    def is_asynchronous(self, options: Options) -> bool:
        """An option of that name of a user's solver does not count."""
        return "asynchronous" in self.options.model_fields and bool(vars(options)["asynchronous"])


def cache_points(n: int) -> int:
    """Points for one call of a formula, so that its temporaries stay in the cache."""
    return max(256, 40_960 // n)
