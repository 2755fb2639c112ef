"""Whole runs as tasks: packs of runs in, rows out."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple, cast

from rpvm.evaluate.crashes import note_work
from rpvm.evaluate.direct import Direct
from rpvm.evaluate.evaluator import Evaluator
from rpvm.evaluate.interrupts import raise_if_swallowed
from rpvm.evaluate.isolation import borrowed, isolated_answer, loaded
from rpvm.evaluate.open_run import OpenRun
from rpvm.evaluate.time_limit import GRACE_SECONDS, RunTimeout, time_limit
from rpvm.evaluate.users_map import Mapped
from rpvm.evaluate.workers import Context, Needs
from rpvm.goal.objective import blas_limited
from rpvm.methods.stops import Stop
from rpvm.model.call import Answer, Call
from rpvm.model.failure import CUT_OFF, Failure
from rpvm.model.seeding import Seeding
from rpvm.run.batch import Batch
from rpvm.run.state import NeedsOwnLoop, Outcome
from rpvm.schedule.run_groups import RunGroup, rows_of, start_runs
from rpvm.storage.rows import Rows
from rpvm.study.plan import Workload

SLOW_SECONDS = 0.01
"""A model is slow if a call takes this long."""

_REPORT_SECONDS, _PULSE_SECONDS = 0.25, 1.0


class Pulse(NamedTuple):
    """How far the group in hand has come."""

    evaluations: int
    best: float
    seconds: float


class TooSlow(NamedTuple):
    """In place of a group's rows: its model is slower than it seemed, and needs a journal."""

    point_seconds: float


@dataclass(frozen=True, eq=False)
class RunsTask:
    """A task. It yields pulses, and lists that hold the rows of each further group that is done."""

    groups: list[RunGroup]
    needs: Needs
    isolated: bool = False
    """Set once a worker has died over these runs. The objective is then called in isolation."""
    report_seconds: float = 0.0
    """The least time between two reports, if it is longer than usual."""

    def run(self, context: Context) -> Iterator[list[list[Rows] | TooSlow] | Pulse]:
        done, reported = [], time.monotonic()
        if self.isolated:
            time.sleep(0.05)  # Lets word of where this runs get out before the next crash.
        for index, group in enumerate(self.groups):
            for news in _carry_out(group, context, self.isolated, str(index)):
                if not isinstance(news, Pulse):
                    done.append(news)
                if self.isolated or time.monotonic() - reported > max(
                    _REPORT_SECONDS, self.report_seconds
                ):
                    yield done or cast(Pulse, news)
                    done, reported = [], time.monotonic()
        if done:
            yield done


class _DataEdited(Exception):
    """What the runs have found is dropped."""


def _carry_out(
    group: RunGroup, context: Context, isolated: bool, note: str
) -> Iterator[Pulse | list[Rows] | TooSlow]:
    try:
        yield from _Work(group, context, isolated).carry_out(note)
        return
    except _DataEdited:
        yield from _carry_out(group, context, isolated, note)
        return
    except NeedsOwnLoop:
        rows: list[Rows] = []
    for cell, place in product(group.cells, range(len(group.repeats))):
        single = RunGroup(group.instance, (cell,), group.repeats[place : place + 1])
        for news in _carry_out(single, context, isolated, note):
            if isinstance(news, list):
                rows += news
                continue
            yield news
            if isinstance(news, TooSlow):
                return
    yield rows


class _Work:
    """One group on a worker, in stretches of about a second."""

    def __init__(self, group: RunGroup, context: Context, isolated: bool) -> None:
        self._group, self._context = group, context
        with context.payload.opened() as workload:
            workload.check_versions()
            self._workload: Workload = workload
            self._loop = start_runs(workload, group)
        self._instance = instance = self._workload.instances[group.instance]
        self._isolated = bool(instance.own) and (instance.isolated or isolated)
        self._horizons = [self._workload.settings[s].horizon for _, s in group.cells[:-1]]
        self._kept: list[tuple[Outcome, float]] = []
        """The outcome after each shorter horizon, which is that of a run that stops there."""
        self._loop.observers.append(self._keep_if_at_horizon)
        self._began = self._waited = self._batches = 0.0
        self._too_slow: TooSlow | None = None

    def carry_out(self, note: str) -> Generator[Pulse | list[Rows] | TooSlow]:
        state = self._loop.state
        with Seeding() as seeding:
            while self._stretch(note, seeding):
                yield Pulse(int(state.nfev.sum()), state.lowest(), self._seconds())
        kept = self._kept + [self._now()] * (len(self._group.cells) - len(self._kept))
        yield self._too_slow or rows_of(
            self._context.payload, self._workload, self._group, state, kept
        )

    def _stretch(self, note: str, seeding: Seeding) -> bool:
        """Returns whether the runs go on."""
        loop, timeout = self._loop, self._instance.timeout
        with ExitStack() as stack:
            note_work(self._context.crash_log, note)
            evaluate = partial(self._evaluate, self._evaluator(stack, seeding))
            first, self._began = not self._began, self._began or time.perf_counter()
            # An isolated call is cut off by its supervisor, which can tell where it was.
            late = GRACE_SECONDS * self._isolated - self._seconds()
            left = timeout and max(timeout + late, 1e-3)
            try:
                with time_limit(left, self._context.crash_log, timeout):
                    if first:
                        loop.solve(evaluate, until=0)
                        self._keep_if_at_horizon()
                    loop.solve(evaluate, until=time.monotonic() + _PULSE_SECONDS)
            except (Exception, SystemExit, RunTimeout) as error:
                timed_out = isinstance(error, RunTimeout)
                failure = Failure.of(error, "timeout" if timed_out else "error")
                loop.fail(failure, ended_too=timed_out)
        raise_if_swallowed()
        if not self._isolated and self._context.payload.edited():
            raise _DataEdited
        return not loop.done

    def _evaluator(self, stack: ExitStack, seeding: Seeding) -> Callable[[Batch], None]:
        payload, index, own = self._context.payload, self._group.instance, self._instance.own
        if not (own and self._isolated):
            objective = stack.enter_context(loaded(payload, index))
            if not self._instance.retries:
                return Direct(objective, seeding, raise_if_swallowed)
            return self._through_evaluator(partial(seeding, objective))
        terms, quiet = self._instance.terms(index), self._context.quiet
        with borrowed(payload, quiet) as process:
            process.load(index)
        stack.enter_context(payload.opened())
        stack.enter_context(blas_limited(own.threads))
        make = partial(isolated_answer, payload, index, terms.timeout, self._left, quiet=quiet)
        return self._through_evaluator(make)

    def _through_evaluator(self, make: Callable[[Call], Answer]) -> Callable[[Batch], None]:
        instance, workers = self._instance, Mapped(partial(map, make))
        terms = instance.terms(self._group.instance)
        run = OpenRun(self._loop, terms, instance.width, self._left, in_order=True)
        return partial(run.fill, Evaluator(), workers, None)

    def _evaluate(self, evaluate: Callable[[Batch], None], batch: Batch) -> None:
        instance, began = self._instance, time.perf_counter()
        if instance.max_time and not self._isolated and self._left() <= 0:
            batch.fail(0, CUT_OFF, Stop.TIME)
            return
        evaluate(batch)
        self._waited += time.perf_counter() - began
        self._batches += 1
        if self._waited > _PULSE_SECONDS and self._waited > 2 * SLOW_SECONDS * self._batches:
            self._hand_back_if_slow(int(batch.state.nfev.sum() + sum(batch.done)))

    def _hand_back_if_slow(self, points: int) -> None:
        instance, state = self._instance, self._loop.state
        # Calls that time out say nothing of the usual cost.
        usual = self._waited - (instance.eval_timeout or 0) * state.nfail.sum()
        if not (instance.own and instance.journal is None and state.remaining.any()):
            return
        if usual > max(_PULSE_SECONDS, 2 * SLOW_SECONDS * points / instance.own.width):
            self._too_slow = TooSlow(usual / points)
            self._loop.end(Stop.INTERRUPTED)

    def _seconds(self) -> float:
        return time.perf_counter() - self._began

    def _left(self) -> float:
        return (self._instance.time_limit or math.inf) - self._seconds()

    def _now(self) -> tuple[Outcome, float]:
        return self._loop.state.outcome(), self._seconds() / self._loop.state.size

    def _keep_if_at_horizon(self) -> None:
        raise_if_swallowed()
        place = len(self._kept)
        if place < len(self._horizons) and self._loop.state.nit.max() == self._horizons[place]:
            self._kept.append(self._now())
