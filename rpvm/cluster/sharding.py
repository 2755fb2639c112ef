"""Sharing out one run's batch of points over Ray tasks."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from numbers import Integral
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError

from rpvm.arrays import Floats
from rpvm.cluster.connection import chosen_address, connected
from rpvm.cluster.executor import Recipe, WorkerLost
from rpvm.cluster.nodes import Nodes, Parcel
from rpvm.errors import InputError
from rpvm.solver.objective import Block, Objective, Raised, Spread, controlled
from rpvm.usercode.collector import Collector
from rpvm.usercode.shipment import Shipment

Answers = list[Floats | float | Raised]
_LEAST_SHARD_SECONDS = 0.01


def _answers(objective: Objective, blocks: list[Block]) -> Iterator[Floats | float | Raised]:
    """Up to the first exception."""
    for block in blocks:
        yield (answer := objective(block))
        if isinstance(answer, Raised):
            return


@ray.remote
def _evaluate(parcel: Parcel, recipe: Recipe, blocks: list[Block]) -> Answers:
    with parcel.fetch().opened() as content:
        objective = recipe(content)
        with controlled(objective):
            return list(_answers(objective, blocks))


class Sharder:
    """A `Spread` over Ray. Blocks and their seeds are fixed before it, so results never change.

    It cannot deadlock: a task that waits for its shards gives up its CPU meanwhile. Unless told
    how many `shards` to make, it sends only batches that are worth it, and only while the cluster
    has more CPUs than its `rivals` keep busy.
    """

    def __init__(
        self, parcel: Parcel, recipe: Recipe, rivals: int = 0, shards: int | None = None
    ) -> None:
        self._parcel, self._recipe, self._rivals, self._shards = parcel, recipe, rivals, shards
        self._evaluate: Any = _evaluate.options(enable_task_events=False)
        self._nodes = Nodes()
        self._block_seconds = _LEAST_SHARD_SECONDS

    def __call__(
        self, objective: Objective, blocks: list[Block]
    ) -> Iterator[Floats | float | Raised]:
        worthwhile = int(len(blocks) * self._block_seconds / _LEAST_SHARD_SECONDS)
        self._nodes.refresh()
        cpus = self._nodes.cpus if self._nodes.cpus > self._rivals else 1
        count = max(1, min(len(blocks), self._shards or min(worthwhile, cpus)))
        edges = [len(blocks) * shard // count for shard in range(count + 1)]
        shares = [blocks[first:last] for first, last in pairwise(edges)]
        pending = [self._send(share) for share in shares[1:]]
        try:
            # The first share stays here, since this process holds a CPU anyway.
            began = time.perf_counter()
            yield from _answers(objective, shares[0])
            self._block_seconds = (time.perf_counter() - began) / len(shares[0])
            for share, answers in zip(shares[1:], self._gather(pending, shares[1:]), strict=True):
                for block, answer in zip(share, answers, strict=False):
                    # A copy of an exception lacks its traceback, and may lack its class.
                    again = objective(block) if isinstance(answer, Raised) else None
                    yield again if isinstance(again, Raised) else answer
        finally:
            for reference in pending:
                ray.cancel(reference, force=True)

    def _send(self, share: list[Block]) -> Any:
        return self._evaluate.remote(self._parcel, self._recipe, share)

    def _gather(self, pending: list[Any], shares: list[list[Block]]) -> list[Answers]:
        """Empties `pending`."""
        while pending:
            try:
                answers: list[Answers] = ray.get(pending, timeout=1)
            except GetTimeoutError:
                self._send_again_if_lost(pending, shares)
                continue
            except RayTaskError:
                raise
            except RayError as error:
                raise WorkerLost(f"the objective keeps killing its worker: {error}") from None
            pending.clear()
            return answers
        return []

    def _send_again_if_lost(self, pending: list[Any], shares: list[list[Block]]) -> None:
        if self._nodes.refresh():  # A node died, and any share may have been on it.
            for index, reference in enumerate(pending):
                if not ray.wait([reference], timeout=0)[0]:
                    ray.cancel(reference, force=True)
                    pending[index] = self._send(shares[index])


def _itself(objective: Objective) -> Objective:
    return objective


@contextmanager
def shared_out(workers: Any, objective: Objective) -> Iterator[Spread]:
    """For `minimize`: a number of local workers, -1 for all cores, or "ray" for a cluster."""
    if workers != "ray" and not (isinstance(workers, Integral) and int(workers) >= -1):
        raise InputError(
            f'workers must be a number, -1 for all cores, "ray" or a map, not {workers!r}'
        )
    count = None if workers in ("ray", -1) else int(workers)
    address = chosen_address(None, None) if workers == "ray" else None
    collector = Collector(Path.cwd())
    subject = f"the objective {getattr(objective.fun, '__qualname__', objective.fun)}"
    collector.value(objective, subject)
    shipment = Shipment(objective, collector.bundle, subject)
    with connected(count, address):
        yield Sharder(Parcel.of(shipment), _itself, shards=count)
