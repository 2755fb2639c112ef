"""The executor that runs tasks on Ray, and tells a crashed run from a lost node."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import ray
from ray.exceptions import NodeDiedError, OutOfMemoryError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from rpvm.cluster.connection import callers_ray, connected
from rpvm.cluster.executor import (
    Context,
    Died,
    Event,
    Executor,
    Finished,
    Lost,
    Needs,
    Task,
    WorkerLost,
    Yielded,
)
from rpvm.cluster.nodes import Nodes, Parcel
from rpvm.cluster.sharding import Sharder
from rpvm.cluster.witness import testimony, witnessed
from rpvm.errors import InputError
from rpvm.usercode.shipment import Shipment

_BACKLOG_SHOWN = 64


def _perform(parcel: Parcel, task: Task, name: str) -> Iterator[Any]:
    with witnessed(name) as witness:
        yield ray.get_runtime_context().get_node_id()
        yield from task.run(Context(parcel.fetch(), witness, partial(Sharder, parcel)))


@dataclass
class _Flight:
    task: Task
    witness: str
    node: str | None = None
    inquest: str | None = None
    """Set once the worker has died, and we wait to hear from its node: the cause, if known."""


class _OnRay:
    can_shard, blocks = True, False

    def __init__(self, shipment: Shipment[Any], name: str, may_grow: bool) -> None:
        self.name = name
        self._may_grow = may_grow
        self._parcel = Parcel.of(shipment)
        self._nodes = Nodes()
        self._flights: dict[Any, _Flight] = {}
        # The driver decides on retries: Ray's would rerun a whole pack for one run's crash.
        self._perform: Any = ray.remote(max_retries=0)(_perform)
        self._testimony: Any = ray.remote(max_retries=0, num_cpus=0)(testimony)
        self._variants: dict[Needs, Any] = {}

    def slots(self) -> int:
        return self._nodes.cpus

    def window(self) -> int:
        """Tasks that wait are what an autoscaler sees, so a cluster is shown many."""
        slots = self.slots()
        return 4 * slots + _BACKLOG_SHOWN if self._may_grow else slots + max(1, slots // 2)

    def submit(self, task: Task) -> None:
        needs = task.needs
        if needs not in self._variants:
            self._check_available(needs)
            self._variants[needs] = self._perform.options(
                num_cpus=needs.cpus, num_gpus=needs.gpus, memory=needs.memory or None
            )
        flight = _Flight(task, uuid.uuid4().hex)
        self._flights[self._variants[needs].remote(self._parcel, task, flight.witness)] = flight

    def _check_available(self, needs: Needs) -> None:
        if self._may_grow:
            return
        for name, wanted in {"CPU": needs.cpus, "GPU": needs.gpus, "memory": needs.memory}.items():
            present = self._nodes.alive[0].get(name, 0)
            if wanted > present:
                raise InputError(
                    f"a problem asks for {name} = {wanted:,} for each run, "
                    f"but the local Ray has {present:,.0f}"
                )

    def poll(self) -> list[Event]:
        waiting = list(self._flights)
        ready, _ = ray.wait(waiting, timeout=0.2)
        if ready:
            ready, _ = ray.wait(waiting, num_returns=len(waiting), timeout=0)
        events = [event for handle in ready for event in self._read(handle)]
        self._nodes.refresh()
        for handle, flight in list(self._flights.items()):
            if flight.node in self._nodes.dead:
                ray.cancel(handle, force=True)
                events.append(Lost(self._flights.pop(handle).task))
        return events

    def _read(self, handle: Any) -> list[Event]:
        flight = self._flights[handle]
        if flight.inquest is not None:
            return [self._verdict(handle)]
        try:
            value = ray.get(next(handle))
        except StopIteration:
            return [Finished(self._flights.pop(handle).task)]
        except RayTaskError as error:
            if isinstance(error.cause, WorkerLost):
                return [Died(self._flights.pop(handle).task, "")]
            raise (error.cause if isinstance(error.cause, InputError) else error) from None
        except RayError as error:
            return self._ask_node(self._flights.pop(handle), error)
        if flight.node is None:
            flight.node = value
            return []
        return [Yielded(flight.task, value)]

    def _ask_node(self, flight: _Flight, error: RayError) -> list[Event]:
        """Ray often reports a dying node as a crashed worker. Only a living node can answer."""
        if isinstance(error, NodeDiedError):
            return [Lost(flight.task)]
        if flight.node is None:
            return [Died(flight.task, "")]
        out_of_memory = isinstance(error, OutOfMemoryError)
        flight.inquest = "Ray ended it: the node ran out of memory." if out_of_memory else ""
        there = NodeAffinitySchedulingStrategy(flight.node, soft=False)
        question = self._testimony.options(scheduling_strategy=there).remote(flight.witness)
        self._flights[question] = flight
        return []

    def _verdict(self, answer: Any) -> Event:
        flight = self._flights.pop(answer)
        try:
            return Died(flight.task, f"{ray.get(answer)}{flight.inquest}")
        except RayError:
            return Lost(flight.task)

    def abandon(self) -> None:
        if self._may_grow:  # A local Ray is about to end as a whole.
            for handle in self._flights:
                ray.cancel(handle, force=True)


@contextmanager
def on_ray(shipment: Shipment[Any], workers: int | None, address: str | None) -> Iterator[Executor]:
    may_grow = bool(address) or callers_ray()
    with connected(workers, address) as name:
        executor = _OnRay(shipment, name, may_grow)
        try:
            yield executor
        finally:
            executor.abandon()
