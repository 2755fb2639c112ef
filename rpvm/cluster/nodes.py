"""What a process on Ray knows: the state of the nodes, and the shipment that it works on."""

import signal
import time
from dataclasses import dataclass
from typing import Any

import ray

from rpvm.usercode.shipment import Shipment

_opened: dict[str, Shipment[Any]] = {}


class Nodes:
    """The cluster's nodes, looked up once a second.

    Ray can take minutes to fail the tasks of a node that fell silent, though it marks the node
    dead much sooner. So whoever waits for tasks watches this list.
    """

    def __init__(self) -> None:
        self.dead: set[str] = set()
        self.alive: list[dict[str, float]] = []
        self._looked = -1.0
        self.refresh()

    @property
    def cpus(self) -> int:
        return max(1, int(sum(resources.get("CPU", 0) for resources in self.alive)))

    def refresh(self) -> bool:
        """Whether a node has died since the last look."""
        if 0 <= self._looked > time.monotonic() - 1:
            return False
        self._looked, before = time.monotonic(), self.dead
        nodes = ray.nodes()  # type: ignore[no-untyped-call]
        self.alive = [node["Resources"] for node in nodes if node["Alive"]]
        self.dead = {node["NodeID"] for node in nodes if not node["Alive"]}
        return bool(self.dead - before)


@dataclass(frozen=True)
class Parcel:
    """A shipment in the object store. A worker fetches it once, and not for each task."""

    key: str
    reference: Any

    @classmethod
    def of(cls, shipment: Shipment[Any]) -> "Parcel":
        return cls(shipment.key, ray.put(shipment))

    def fetch(self) -> Shipment[Any]:
        # Ray's handler raises SystemExit in the user's function, as if the run had failed.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if self.key not in _opened:
            _opened.clear()
            _opened[self.key] = ray.get(self.reference)
        return _opened[self.key]
