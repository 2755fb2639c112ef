"""What the driver of a study asks of an executor, and the executor that is this process."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from rpvm.cluster.witness import Witness
from rpvm.solver.objective import Spread
from rpvm.usercode.shipment import Shipment

Recipe = Callable[[Any], Any]
"""Makes an objective from a shipment's content, on whichever node evaluates it."""


class WorkerLost(RuntimeError):
    """A task lost the workers that helped it. The executor reports the task as `Died`."""


@dataclass(frozen=True)
class Needs:
    """What one task holds while it runs. Memory is in bytes."""

    cpus: float = 1
    gpus: float = 0
    memory: int = 0


@dataclass(frozen=True)
class Context:
    """What an executor gives a running task."""

    shipment: Shipment[Any]
    witness: Witness
    sharder: Callable[[Recipe, int], Spread] | None = None


class Task(Protocol):
    @property
    def needs(self) -> Needs: ...

    def run(self, context: Context) -> Iterator[Any]: ...


@dataclass(frozen=True)
class Yielded:
    task: Any
    value: Any


@dataclass(frozen=True)
class Finished:
    task: Any


@dataclass(frozen=True)
class Died:
    """The task's process ended, on a node that lives on. `testimony` is its witness's."""

    task: Any
    testimony: str


@dataclass(frozen=True)
class Lost:
    """The task's node went away, which is no fault of the task."""

    task: Any


Event = Yielded | Finished | Died | Lost


class Executor(Protocol):
    name: str
    can_shard: bool
    blocks: bool
    """Whether `poll` does the work itself, and so returns only when a run is over."""

    def slots(self) -> int:
        """How many CPUs there are now."""

    def window(self) -> int:
        """How many tasks to keep in flight."""

    def submit(self, task: Task) -> None: ...

    def poll(self) -> list[Event]:
        """Wait a little for news. Each task ends with one `Finished`, `Died` or `Lost`."""

    def abandon(self) -> None:
        """Drop the tasks in flight."""


class InProcess:
    """Runs one task at a time, here, where a debugger can follow it."""

    name = "this process"
    can_shard = False
    blocks = True

    def __init__(self, shipment: Shipment[Any]) -> None:
        self._context = Context(shipment, Witness(None))
        self._running: deque[tuple[Task, Iterator[Any]]] = deque()

    def slots(self) -> int:
        return 1

    def window(self) -> int:
        return 1

    def submit(self, task: Task) -> None:
        self._running.append((task, task.run(self._context)))

    def poll(self) -> list[Event]:
        task, values = self._running[0]
        for value in values:
            return [Yielded(task, value)]
        self._running.popleft()
        return [Finished(task)]

    def abandon(self) -> None:
        self._running.clear()
