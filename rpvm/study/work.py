"""What a worker does: packs of runs in, rows out."""

import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rpvm.arrays import Floats, Ints
from rpvm.cluster.executor import Context, Needs, WorkerLost
from rpvm.errors import InputError
from rpvm.solver.box import Box
from rpvm.solver.gate import Gate, Limits
from rpvm.solver.objective import Block, Objective, Raised, Spread
from rpvm.solver.pack import Outcome, Pack
from rpvm.solver.stops import Stop
from rpvm.study.identity import numerics
from rpvm.study.instances import Instance
from rpvm.study.interrupts import RunTimeout, alarm, raise_if_swallowed
from rpvm.study.seeds import run_seeds
from rpvm.study.settings import Setting

OK, ERROR, TIMEOUT, CRASHED = range(4)
STATUSES = ("ok", "error", "timeout", "crashed")
_REPORT_SECONDS = 0.25
_MOST_ERROR_CHARACTERS = 8000


@dataclass(frozen=True)
class Workload:
    """All that the tasks of a study share. It is the content of the study's shipment."""

    instances: list[Instance]
    settings: list[Setting]
    seed: int
    stop_tolerance: float | None
    numerics: tuple[str, str]

    def objective(self, instance: int) -> Objective:
        return self.instances[instance].objective()

    def limits(self, instance: Instance, setting: Setting) -> Limits:
        max_evals, f_target = setting.max_evals, setting.f_target
        if max_evals is None and instance.evals_per_variable:
            max_evals = instance.evals_per_variable * instance.n
        if f_target is None and self.stop_tolerance and instance.f_star is not None:
            f_target = instance.f_star + self.stop_tolerance * max(1, abs(instance.f_star))
        return Limits(max_evals, f_target)


def our_numerics() -> tuple[str, str]:
    return numerics("solver"), numerics("problems")


def box_for(instance: Instance, setting: Setting) -> Box:
    return instance.finite_box if setting.traits().needs_box else instance.box


@dataclass(frozen=True)
class Order:
    """Repeats of one instance, for the cells of one family: (cell, setting) by rising horizon."""

    instance: int
    cells: tuple[tuple[int, int], ...]
    repeats: Ints

    @property
    def longest_cell(self) -> int:
        return self.cells[-1][0]

    @property
    def longest_setting(self) -> int:
        return self.cells[-1][1]


@dataclass(frozen=True)
class Rows:
    """Finished runs of one cell. `x` and `fun` mean nothing where the status is not OK."""

    cell: int
    repeats: Ints
    seeds: Ints
    status: Ints
    x: Floats
    fun: Floats
    nfev: Ints
    nit: Ints
    stop: Ints
    seconds: float
    host: str
    errors: dict[int, str]
    trace_lengths: Ints
    trace_nfev: Ints
    trace_fun: Floats


@dataclass(frozen=True, eq=False)
class Batch:
    """A task. It yields lists that hold, for each further order that is done, its rows."""

    orders: list[Order]
    needs: Needs
    shard_above: int = 0
    """If set, its run shares out its batches whenever there are more CPUs than this."""
    careful: bool = False
    """Set once a worker has died over these runs."""

    def run(self, context: Context) -> Iterator[list[list[Rows]]]:
        done, reported = [], time.monotonic()
        if self.careful:
            time.sleep(0.05)  # Lets word of where this runs get out before the next crash.
        for index, order in enumerate(self.orders):
            with context.shipment.opened() as workload:
                if workload.numerics != our_numerics():
                    raise InputError(
                        f"{socket.gethostname()} has another version of rpvm than the driver. "
                        "Install the same package on each node."
                    )
                timeout = workload.instances[order.instance].timeout
                with context.witness.watching(str(index), timeout):
                    done.append(self._carry_out(order, workload, context))
            if self.careful or time.monotonic() - reported > _REPORT_SECONDS:
                yield done
                done, reported = [], time.monotonic()
        if done:
            yield done

    def _carry_out(self, order: Order, workload: Workload, context: Context) -> list[Rows]:
        instance = workload.instances[order.instance]
        longest = workload.settings[order.longest_setting]
        seeds = run_seeds(workload.seed, instance.name, order.repeats)
        spread: Spread = map
        if self.shard_above and context.sharder:
            recipe = partial(Workload.objective, instance=order.instance)
            spread = context.sharder(recipe, self.shard_above)
        try:
            objective, method = instance.objective(), longest.method()
        except Exception as error:
            raise InputError(
                f"{instance.name} cannot be loaded on {socket.gethostname()}:\n{Raised(error).text}"
            ) from None
        limits, box = workload.limits(instance, longest), box_for(instance, longest)
        pack = Pack(objective, instance.x0, box, seeds.tolist(), limits, partial(_heeding, spread))
        milestones = _Milestones(pack, [workload.settings[s].horizon for _, s in order.cells[:-1]])
        pack.gate.observers.append(milestones)
        try:
            with alarm(instance.timeout):
                pack.start()
                milestones(pack.gate)
                pack.solve(method, method.options.read(longest.options))
        except (Exception, SystemExit, RunTimeout) as error:
            if self.shard_above and not isinstance(error, RunTimeout):
                raise WorkerLost(str(error)) from None
            late = isinstance(error, RunTimeout)
            for run in range(len(seeds)) if late else pack.gate.running().tolist():
                pack.gate.fail(run, Raised(error))
        raise_if_swallowed()
        return [
            _rows(cell, order.repeats, seeds, outcome, seconds, context)
            for (cell, _), (outcome, seconds) in zip(order.cells, milestones.all(), strict=True)
        ]


def _heeding(spread: Spread, objective: Objective, blocks: list[Block]) -> Iterator[Any]:
    for answer in spread(objective, blocks):
        raise_if_swallowed()
        yield answer


class _Milestones:
    """Keeps the outcome after each shorter horizon, which is that of a run that stops there."""

    def __init__(self, pack: Pack, horizons: list[int | None]) -> None:
        self._pack, self._horizons = pack, horizons
        self._kept: list[tuple[Outcome, float]] = []
        self._began = time.perf_counter()

    def __call__(self, gate: Gate) -> None:
        raise_if_swallowed()
        waiting = self._horizons[len(self._kept) :]
        if waiting and gate.nit.max() == waiting[0]:
            self._kept.append(self._now())

    def _now(self) -> tuple[Outcome, float]:
        return self._pack.outcome(), (time.perf_counter() - self._began) / self._pack.gate.size

    def all(self) -> list[tuple[Outcome, float]]:
        return self._kept + [self._now()] * (len(self._horizons) + 1 - len(self._kept))


def _rows(
    cell: int, repeats: Ints, seeds: Ints, outcome: Outcome, seconds: float, context: Context
) -> Rows:
    status, errors = np.full(len(repeats), OK), {}
    no_minimum = ~np.isfinite(outcome.fun) | (outcome.stop == Stop.UNBOUNDED)
    for run in np.flatnonzero(no_minimum).tolist():
        status[run], errors[run] = ERROR, Stop(outcome.stop[run]).message
    for run, failure in outcome.failures.items():
        status[run] = TIMEOUT if isinstance(failure.error, RunTimeout) else ERROR
        errors[run] = context.shipment.as_at_home(failure.text)[-_MOST_ERROR_CHARACTERS:]
    return Rows(
        cell,
        repeats,
        seeds,
        status,
        outcome.x,
        outcome.fun,
        outcome.nfev,
        outcome.nit,
        outcome.stop,
        seconds,
        socket.gethostname(),
        errors,
        outcome.history_lengths,
        outcome.history_nfev,
        outcome.history_fun,
    )


def dead_rows(order: Order, workload: Workload, status: int, error: str) -> Rows:
    """The row of a run that took its worker with it, for the longest of the order's cells."""
    instance = workload.instances[order.instance]
    none, nothing = np.zeros(1, dtype=np.int64), np.full(1, np.nan)
    return Rows(
        order.longest_cell,
        order.repeats,
        run_seeds(workload.seed, instance.name, order.repeats),
        none + status,
        np.full((1, instance.n), np.nan),
        nothing,
        none,
        none,
        none + Stop.FAILED,
        (instance.timeout or np.nan) if status == TIMEOUT else np.nan,
        "",
        {0: error[:_MOST_ERROR_CHARACTERS]},
        none,
        none[:0],
        nothing[:0],
    )
