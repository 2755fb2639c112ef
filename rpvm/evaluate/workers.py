"""What all kinds of workers offer: tasks in, and events out. Also the kind that is this process."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from rpvm.evaluate.isolation import release
from rpvm.usercode.payload import Payload

_TASK_SECONDS_A_SLOT, _REPORT_SECONDS_A_SLOT = 0.012, 0.004


def least_task_seconds(slots: int) -> float:
    """With shorter tasks, one driver could not keep so many workers busy."""
    return _TASK_SECONDS_A_SLOT * slots


def least_report_seconds(slots: int) -> float:
    """One driver could not read the news of so many workers more often."""
    return _REPORT_SECONDS_A_SLOT * slots


@dataclass(frozen=True)
class Needs:
    """What one task holds while it runs. Memory is in bytes."""

    cpus: float = 1
    gpus: float = 0
    memory: int = 0

    def __str__(self) -> str:
        amounts = {"cpus": self.cpus, "gpus": self.gpus}
        parts = [f"{name} = {amount:g}" for name, amount in amounts.items() if amount]
        return ", ".join(parts + [f"memory = {self.memory / 1e9:.3g}GB"] * bool(self.memory))


class Context(NamedTuple):
    """What a worker gives a running task."""

    payload: Payload[Any]
    crash_log: int | None
    """None in the user's own process, which must never be killed."""
    quiet: bool = True
    """Whether what a model prints is dropped."""


class Task(Protocol):
    @property
    def needs(self) -> Needs: ...

    def run(self, context: Context) -> Iterator[Any]: ...


class Yielded(NamedTuple):
    task: Any
    value: Any


class Finished(NamedTuple):
    task: Any


class Died(NamedTuple):
    """The task's process ended, on a node that lives on. `last_entry` is from its crash log."""

    task: Any
    last_entry: str
    started: bool = True
    """If it was not heard to start, it may have had no part in that."""


class Lost(NamedTuple):
    """The task's node went away, or could not start it. That is no fault of the task."""

    task: Any
    cause: str = "A node was lost. Its work is done again elsewhere."


Event = Yielded | Finished | Died | Lost


class Workers(ABC):
    name: str
    count = 1
    driver_has_cpus = True
    blocks = False
    """Whether `poll` does the work itself, and so returns only when it has news."""
    single_calls = False
    """Whether a task must hold one call, however short."""

    def slots(self, needs: Needs) -> int:
        """How many such tasks can run at once now. It may be 0."""
        return self.count

    def window(self, needs: Needs) -> int:
        """How many of them to keep in flight."""
        return self.slots(needs)

    @abstractmethod
    def submit(self, task: Task) -> None: ...

    @abstractmethod
    def poll(self) -> list[Event]:
        """Wait a little for news. Each task ends with one `Finished`, `Died` or `Lost`."""

    def abandon(self) -> None:  # noqa: B027
        """Drop the tasks in flight."""

    def load(self, payload: Payload[Any]) -> None:
        """For the tasks to come. Only workers that serve several stages of a study need it."""
        raise NotImplementedError


class InProcess(Workers):
    """Runs one task at a time, here, where a debugger can follow it."""

    name, blocks = "this process", True

    def __init__(self, payload: Payload[Any]) -> None:
        self._context = Context(payload, None, quiet=False)
        self._running: deque[tuple[Task, Iterator[Any]]] = deque()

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
        release(self._context.payload.key)
