"""Running tasks on Ray, and telling a crashed run from a lost node."""

import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import (
    NodeDiedError,
    ObjectLostError,
    OutOfMemoryError,
    RayError,
    RayTaskError,
    WorkerCrashedError,
)
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from rpvm.cluster import amd_gpus, mpi
from rpvm.cluster.connection import SLURM, callers_ray, connected
from rpvm.cluster.environment import changed_environment
from rpvm.cluster.local_ray import held_gpus
from rpvm.cluster.nodes import Nodes, StoredPayload
from rpvm.errors import InputError
from rpvm.evaluate.crashes import crash_log, last_entry
from rpvm.evaluate.interrupts import open_to_signals, raise_if_swallowed
from rpvm.evaluate.workers import (
    Context,
    Died,
    Event,
    Finished,
    Lost,
    Needs,
    Task,
    Workers,
    Yielded,
)
from rpvm.usercode.payload import Payload

_LEAST_BACKLOG, _AMPLE_BACKLOG = 64, 1000
_REFUSALS, _REFUSED_SECONDS = 3, 10.0
_MOST_ERRORS = 20


def window_for(slots: int, may_grow: bool) -> int:
    """Tasks that wait are what an autoscaler sees, so a cluster that may grow is shown many."""
    backlog = 3 * slots + _LEAST_BACKLOG if may_grow else max(1, slots // 2)
    return slots + max(min(backlog, _AMPLE_BACKLOG), slots // 4)


def _perform(stored: StoredPayload, task: Task, name: str) -> Iterator[Any]:
    with crash_log(name) as log:
        yield ray.get_runtime_context().get_node_id()
        own = {**mpi.for_a_task(int(task.needs.cpus))}
        if task.needs.gpus and amd_gpus.ROCR in os.environ:
            own |= amd_gpus.for_a_task(held_gpus())
        with changed_environment(own):
            yield from task.run(Context(stored.fetch(task.needs), log))


@dataclass
class _Flight:
    task: Task
    log_name: str
    node: str | None = None
    cause_of_death: str | None = None
    """Set once the worker has died, and we wait to hear from its node: the cause, if known."""


class OnRay(Workers):
    def __init__(self, payload: Payload[Any], name: str, may_grow: bool) -> None:
        self.name = name
        self._may_grow = may_grow
        self._nodes = Nodes()
        self._flights: dict[Any, _Flight] = {}
        self.load(payload)
        self._last_entry: Any = ray.remote(max_retries=0, num_cpus=0)(last_entry)
        self._variants: dict[Needs, Any] = {}
        self._errors_in_a_row = 0
        self._refused_at: list[float] = []
        """When tasks have failed to start, since the last one did."""
        own = self._nodes.alive.get(ray.get_runtime_context().get_node_id(), {})
        self.driver_has_cpus = bool(own.get("CPU"))

    def load(self, payload: Payload[Any]) -> None:
        """An earlier stage may have left calls that nobody waits for."""
        for handle in self._flights:
            ray.cancel(handle, force=True)
        self._stored, self._flights = StoredPayload.of(payload), {}

    def slots(self, needs: Needs) -> int:
        return self._nodes.slots(needs)

    def window(self, needs: Needs) -> int:
        return window_for(self.slots(needs), self._may_grow)

    def submit(self, task: Task) -> None:
        needs = task.needs
        if first := needs not in self._variants:
            if not (self._may_grow or self.slots(needs)):
                raise InputError(
                    f"a problem asks for {needs} for each run, and no node of {self.name} has that"
                )
            # The driver decides on retries: Ray's would rerun a whole pack for one run's crash.
            # GPUs are named here and not in options(), so that Ray gives each task a new worker.
            resources: Any = {
                "num_cpus": needs.cpus,
                "num_gpus": needs.gpus,
                "memory": needs.memory or None,
            }
            self._variants[needs] = ray.remote(max_retries=0, **resources)(_perform)
        flight, remote = _Flight(task, uuid.uuid4().hex), self._variants[needs].remote
        given = self._stored, task, flight.log_name
        # A function's first call waits for the head, which the end of a job may reach before us.
        self._flights[open_to_signals(remote, *given) if first else remote(*given)] = flight

    def poll(self) -> list[Event]:
        raise_if_swallowed()  # By one of Ray's finalisers.
        waiting = list(self._flights)
        ready, _ = ray.wait(waiting, num_returns=len(waiting), timeout=0)
        ready = ready or ray.wait(waiting, timeout=0.2)[0]
        events = [event for handle in ready for event in self._read(handle)]
        for handle, flight in list(self._flights.items()) if self._nodes.refresh() else ():
            if flight.node in self._nodes.dead:
                ray.cancel(handle, force=True)
                events.append(Lost(self._flights.pop(handle).task))
        return events

    def _read(self, handle: Any) -> list[Event]:
        flight = self._flights[handle]
        if flight.cause_of_death is not None:
            return [self._verdict(handle)]
        try:
            value = ray.get(next(handle))
        except StopIteration:
            return [Finished(self._flights.pop(handle).task)]
        except RayError as error:
            return self._failed(self._flights.pop(handle), error)
        if flight.node is None:
            flight.node, self._refused_at = value, []
            return []
        self._errors_in_a_row = 0
        return [Yielded(flight.task, value)]

    def _failed(self, flight: _Flight, error: RayError) -> list[Event]:
        if isinstance(error, NodeDiedError | ObjectLostError):
            return [Lost(flight.task)]
        if flight.node is None:
            return [self._never_started(flight.task, error)]
        if isinstance(error, RayTaskError):
            # A model's errors come as values. This one is from Ray or the node, or our bug.
            self._errors_in_a_row += 1
            if isinstance(error.cause, InputError) or self._errors_in_a_row > _MOST_ERRORS:
                raise (error.cause if isinstance(error.cause, InputError) else error) from None
            return [
                Lost(flight.task, f"A task is being repeated, after the error {error.cause!r:.200}")
            ]
        # Ray often reports a dying node as a crashed worker. Only a living node can answer.
        out_of_memory = isinstance(error, OutOfMemoryError)
        flight.cause_of_death = "Ray ended it: the node ran out of memory." if out_of_memory else ""
        there = NodeAffinitySchedulingStrategy(flight.node, soft=False)
        ask = self._last_entry.options(scheduling_strategy=there).remote
        self._flights[open_to_signals(ask, flight.log_name)] = flight
        return []

    def _never_started(self, task: Task, error: RayError) -> Event:
        """One node may be at fault, so we go on for as long as tasks start on any."""
        (times := self._refused_at).append(time.monotonic())
        text = f"Ray could not start a task:\n{str(error).strip()[-3000:]}"
        lasting = len(times) >= _REFUSALS and times[-1] - times[0] > _REFUSED_SECONDS
        if lasting and not any(flight.node for flight in self._flights.values()):
            raise InputError(text)
        if isinstance(error, WorkerCrashedError | OutOfMemoryError):
            return Died(task, "", started=False)
        time.sleep(0.02)
        return Lost(task, text if len(times) == 1 else "")

    def _verdict(self, answer: Any) -> Event:
        flight = self._flights.pop(answer)
        try:
            return Died(flight.task, f"{ray.get(answer)}{flight.cause_of_death}")
        except RayError:
            return Lost(flight.task)

    def abandon(self) -> None:
        if self._may_grow:  # A Ray of our own is about to end as a whole.
            for handle in self._flights:
                ray.cancel(handle, force=True)


@contextmanager
def on_ray(
    payload: Payload[Any],
    workers: int | None,
    address: str | None,
    say: Callable[[str], Any] = print,
) -> Iterator[OnRay]:
    may_grow = address not in (None, SLURM) or callers_ray()
    with connected(workers, address, say) as name:
        joined = OnRay(payload, name, may_grow)
        try:
            yield joined
        finally:
            joined.abandon()
