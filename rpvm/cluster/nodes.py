"""What a process on Ray knows: the state of the nodes, and the payload that it works on."""

import signal
import time
from dataclasses import dataclass
from typing import Any

import ray

from rpvm.evaluate.interrupts import open_to_signals
from rpvm.evaluate.isolation import release
from rpvm.evaluate.workers import Needs
from rpvm.usercode.payload import Payload

_opened: dict[str, Payload[Any]] = {}
_last_needs: dict[str, Needs] = {}


class Nodes:
    """The cluster's nodes, looked up every second or, if there are many, every few.

    Ray can take minutes to fail the tasks of a node that fell silent, though it marks the node
    dead much sooner. So whoever waits for tasks watches this list.
    """

    def __init__(self) -> None:
        self.dead: set[str] = set()
        self.alive: dict[str, dict[str, float]] = {}
        self._slots: dict[Needs, int] = {}
        self._next_look = 0.0
        self.refresh()

    def slots(self, needs: Needs) -> int:
        if needs not in self._slots:
            wanted = {"CPU": needs.cpus, "GPU": needs.gpus, "memory": needs.memory}
            self._slots[needs] = sum(
                min(int(node.get(name, 0) / each + 1e-9) for name, each in wanted.items() if each)
                for node in self.alive.values()
            )
        return self._slots[needs]

    def refresh(self) -> bool:
        """Whether it has looked."""
        if (began := time.monotonic()) < self._next_look:
            return False
        nodes = open_to_signals(ray.nodes)  # It waits for a head that has ended.
        self.alive = {node["NodeID"]: node["Resources"] for node in nodes if node["Alive"]}
        self.dead = {node["NodeID"] for node in nodes if not node["Alive"]}
        self._slots, self._next_look = {}, began + min(max(1, 50 * (time.monotonic() - began)), 10)
        return True


@dataclass(frozen=True)
class StoredPayload:
    """A payload in the object store. A worker fetches it once, and not for each task."""

    key: str
    reference: Any

    @classmethod
    def of(cls, payload: Payload[Any]) -> "StoredPayload":
        return cls(payload.key, ray.put(payload))

    def fetch(self, needs: Needs) -> Payload[Any]:
        # Ray's handler raises SystemExit in the user's function, as if the run had failed.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if self.key not in _opened:
            while _opened:
                release(_opened.popitem()[0])
            _opened[self.key] = ray.get(self.reference)
        if _last_needs.get(self.key, needs) != needs:
            release(self.key)  # A process that is kept has the environment for the other needs.
        _last_needs[self.key] = needs
        return _opened[self.key]
