"""Where the runs of a pack stand. Only the loop writes it: this file, loop.py and batch.py."""

from dataclasses import dataclass, fields, replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from rpvm.arrays import Floats, Ints, Mask
from rpvm.files.kept_folders import KeptFolders
from rpvm.goal.targets import size_of
from rpvm.methods.protocol import (
    NO_LIMIT,
    ONLY,
    Agreement,
    End,
    Message,
    NoiseSeen,
    Pack,
    Prices,
    Proposals,
    Reason,
)
from rpvm.methods.stops import FROM_OUTSIDE, Stop
from rpvm.methods.streams import Streams
from rpvm.model.call import Answer, Call, first_call_seed
from rpvm.model.failure import Failure
from rpvm.run.at_best import AtBest, BestAnswers
from rpvm.run.constrained.judge import Judge
from rpvm.run.history import History
from rpvm.run.lengths import Lengths
from rpvm.run.nan_residuals import NanResiduals
from rpvm.run.spec import RunSpec


class Allowance(NamedTuple):
    """A wrapper's message that these runs go on, with this many evaluations left."""

    runs: Ints
    evaluations: int


class NextCallSeed(NamedTuple):
    seed: int


class Measuring:
    """The evaluations that follow are draws at a noisy run's answer."""


class Measured(NamedTuple):
    """A noisy run's answer, which replaces its luckiest point."""

    x: Floats
    values: Floats
    maxcv: float
    feasible: bool


class Outage(NamedTuple):
    """Evaluations in a row that have failed, or were older values from the journal."""

    end: int = 0
    length: int = 0
    last_failed: float = 0.0
    """When the last one failed. Values from before then do not show that the model works now."""


class NeedsOwnLoop(BaseException):
    """A model has shown constraints, or results of two lengths, to a loop that is shared."""


@dataclass(frozen=True)
class Outcome:
    """Where each run of a pack stands. `fun` is NaN for a run that has found no value."""

    x: Floats
    fun: Floats
    nfev: Ints
    njev: Ints
    nit: Ints
    nfail: Ints
    rounds: Ints
    fun_se: Floats
    stop: Ints
    maxcv: Floats
    feasible: Mask
    noise_seen: Mask
    at_best: dict[int, AtBest]
    history_lengths: Ints
    history_nfev: Ints
    history_fun: Floats
    length: int
    """How many residuals and constraints the model has given at a point."""


class State:
    """`pack` shows it to the method, and explains the fields that the two share."""

    def __init__(
        self, spec: RunSpec, folders: KeptFolders | None = None, varies: bool = False
    ) -> None:
        """`varies` says that the function is known not to be flat."""
        self.spec, box, seeds = spec, spec.box, spec.seeds
        self.streams = Streams(seeds, len(box.lower))
        if spec.x0 is None or np.isnan(spec.x0).any():
            shares = np.array([each.random(len(box.lower)) for each in self.streams.generators])
            starts = box.start(spec.x0, shares)
        else:
            starts = np.tile(spec.x0, (len(seeds), 1))
        self.box, self.limits = box.part(box.free), spec.limits
        self.x0 = self.box.allowed(np.ascontiguousarray(starts[:, box.free]))
        self.size, self.n = size, _ = self.x0.shape
        self.width = spec.method.width(spec.options)
        """A batch takes a round for each `width` of its points."""
        self.target = None if spec.noisy else spec.target  # A lucky draw must not count.
        self.call_seeds = np.array([*map(first_call_seed, seeds)])

        self.best_x, self.best_f = self.x0.copy(), np.full(size, np.inf)
        self.maxcv, self.fun_se = np.zeros(size), np.full(size, np.nan)
        self.feasible, self.flat = np.ones(size, dtype=bool), np.full(size, not varies)
        self.nfev, self.njev, self.nit, self.nfail, self.rounds = np.zeros((5, size), np.int64)
        self.remaining = np.full(size, min(spec.limits.max_evals or NO_LIMIT, NO_LIMIT))
        self.stop = np.full(size, Stop.ITERATIONS.value)
        self.noise_seen, self.part_count = np.zeros(size, dtype=bool), np.zeros(1, np.int64)
        self.failures: dict[int, Failure] = {}
        self.failed_calls: dict[int, Call] = {}
        """Each run's last failure, and the last call that failed."""
        self.failure_streaks: dict[int, tuple[int, int]] = {}
        self.outages: dict[int, Outage] = {}
        self.history, self.at_best = History(size, spec.levels), BestAnswers(folders)
        self.proposals: list[Floats] = []
        self.agreements: dict[int, Agreement] = {}
        self.judge: Judge | None = None
        self.lengths: Lengths | None = None
        """Known once the model has given a value."""
        self.masks = False
        """Whether the model has masked any residuals."""
        self.nan_residuals = NanResiduals(self.n, spec.goal.observed)
        self.begins_again = False
        """Set when all that the method has seen turns out to have been cut short."""

        shown = vars(self) | {
            "loss": spec.loss or "max",
            "has_loss": bool(spec.loss),
            "has_gradient": spec.has_gradient and box.integral is None,
            "noisy": spec.noisy,
            "asynchronous": spec.method.is_asynchronous(spec.options) and self.width > 1,
            "ranges": None,
            "known": spec.known,
            "callers_errstate": np.geterr(),
        }
        self.pack = Pack(*(_read_only(shown[field.name]) for field in fields(Pack)))
        if spec.rules.constraints:
            self.constrain((0, 0))

    def constrain(self, counts: tuple[int, int]) -> None:
        """`counts` are the model's own inequalities and equalities. The others are called here."""
        if self.spec.shared:
            raise NeedsOwnLoop
        self.judge = judge = Judge(self.pack, self.spec, counts)
        ranges = replace(judge.ranges, weights=_read_only(judge.ranges.weights))
        self.pack = replace(self.pack, ranges=ranges, has_gradient=judge.has_gradient)
        self.maxcv[:] = np.nan

    def expect(self, lengths: Lengths) -> None:
        self.lengths, self.part_count[0] = lengths, lengths.parts
        if lengths.ineq or lengths.eq or (self.judge and self.begins_again):
            self.constrain((lengths.ineq, lengths.eq))

    def forget(self, evaluations: int, point: Floats) -> None:
        """In a pack of one: count the first evaluations as failed, and begin again at `point`."""
        self.begins_again, self.nfail[0], self.x0[0] = True, evaluations, point
        self.best_x[0], self.best_f[0], self.feasible[0], self.flat[0] = point, np.inf, True, True
        self.history, self.proposals, self.agreements = History(1, self.spec.levels), [], {}
        self.at_best.forget()
        if self.spec.noisy and self.limits.max_evals:  # Some were kept back for the last steps.
            self.remaining[0] = self.limits.max_evals - self.nfev[0]

    def hear(self, message: Message) -> None:
        """Act on any message of a method, except a request or an iteration."""
        match message:
            case End(runs, reason):
                self.finish(runs, reason)
            case Reason(runs, stops):
                self.stop[runs] = stops
            case Prices(weights) if self.judge:
                self.judge.ranges.weights[:] = weights
            case Proposals(points):
                self.proposals = points
            case NoiseSeen(runs):
                self.noise_seen[runs] = True
            case Agreement(run):
                self.agreements[run] = message
            case Allowance(runs, evaluations):
                self.remaining[runs] = evaluations
            case NextCallSeed(seed):
                self.call_seeds[0] = seed - self.nfev[0]
            case Measuring():
                self.at_best.draws = []
            case Measured(x, values, maxcv, feasible):
                self.best_x[0], self.best_f[0], self.history = x, values.mean(), History(1)
                self.maxcv[0], self.feasible[0], count = maxcv, feasible, len(values)
                self.fun_se[0] = values.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
                self.at_best.note_mean(self.best_f.item())

    def finish(self, runs: Ints, reason: Stop) -> None:
        """End those of `runs` that have not ended yet."""
        runs = runs[self.remaining[runs] > 0]
        self.remaining[runs], self.stop[runs] = 0, reason

    def finish_at_target(self, runs: Ints, values: Floats) -> None:
        if self.target is not None:
            reached = values <= self.target
            if self.spec.near_minimum:
                f_star, tolerance = self.spec.near_minimum
                size = size_of(f_star, self.history.first[runs] - f_star)
                reached &= values <= f_star + tolerance * size
            self.finish(runs[reached], Stop.TARGET)

    def fail(self, run: int, failure: Failure, reason: Stop = Stop.FAILED) -> None:
        self.failures[run] = failure
        self.remaining[run], self.stop[run] = 0, reason

    def outage(self, run: int, nfev: int) -> Outage:
        """At the end of a run's first `nfev` evaluations."""
        outage = self.outages.get(run)
        return outage if outage and outage.end == nfev else Outage()

    def note_outage(self, run: int, call: Call, answer: Answer) -> None:
        _, length, last_failed = self.outage(run, call.before)
        if answer.failure or answer.made < last_failed:
            count, last_failed = len(call.points), max(answer.made, last_failed)
            self.outages[run] = Outage(call.before + count, length + count, last_failed)

    def take_constrained(self, x: Floats, nfev: int, f: float, maxcv: float, met: bool) -> None:
        """Record a point that the judge has found to be the best."""
        self.best_x[0], self.best_f[0], self.maxcv[0], self.feasible[0] = x, f, maxcv, met
        if met:
            self.history.note_one(nfev, f)
            self.finish_at_target(ONLY, self.best_f)

    def lowest(self) -> float:
        """The lowest value of any of the runs that meets the constraints, and is no lucky draw."""
        lowest = np.where(self.feasible & (not self.spec.noisy), self.best_f, np.inf).min()
        return float(self.spec.goal.from_search_scale(lowest))

    def outcome(self) -> Outcome:
        """The result if the runs ended now."""
        valued = self.best_f < np.inf
        fun = np.where(valued, self.best_f, np.nan)
        stop = np.where(valued, np.where(self.feasible, self.stop, Stop.INFEASIBLE), Stop.NO_VALUE)
        if self.n and not self.judge:
            claimed = np.isin(stop, [Stop.CONVERGED, Stop.ITERATIONS, Stop.RETURNED])
            stop[claimed & self.flat & (self.nfev > 1)] = Stop.FLAT
        copied = "nfev", "njev", "nit", "nfail", "rounds", "maxcv", "feasible"
        lengths, nfev, values = self.history.ending_at(
            self.nfev, np.where(self.feasible, fun, np.nan)
        )
        goal, fun_se = self.spec.goal, self.fun_se.copy()
        if goal.observed:
            fun_se = goal.from_search_scale(fun + fun_se) - goal.from_search_scale(fun)
        return Outcome(
            x=self.spec.box.true(self.spec.box.whole(self.best_x.copy())),
            fun=goal.from_search_scale(fun),
            fun_se=fun_se,
            stop=np.where(np.isin(self.stop, FROM_OUTSIDE), self.stop, stop),
            at_best=self.at_best.with_values(self.best_f),
            history_lengths=lengths,
            history_nfev=nfev,
            history_fun=goal.from_search_scale(values),
            length=sum(self.lengths) - goal.size if self.lengths else 0,
            **{name: getattr(self, name).copy() for name in (*copied, "noise_seen")},
        )


def _read_only(thing: Any) -> Any:
    if isinstance(thing, np.ndarray):
        thing = thing.view()
        thing.flags.writeable = False
    return MappingProxyType(thing) if isinstance(thing, dict) else thing
