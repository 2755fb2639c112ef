"""What the rest of the package needs to know of a method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rpvm.solver.gate import Gate
from rpvm.solver.options import Options
from rpvm.solver.streams import Streams


@dataclass(frozen=True)
class Method:
    """A method moves all the runs of a gate, which has already evaluated their starts."""

    name: str
    options: type[Options]
    solve: Callable[[Gate, Streams, Any], None]
    evaluations: Callable[[Any, int], float]
    """About how many a run spends without max_evals, given its options and n. For estimates."""
    overhead: float
    """About how many seconds of its own it adds to each of them in a study. For estimates."""
    packed: bool = True
    """Whether its runs gain from advancing together. If not, its packs hold one run."""
    matrices: int = 0
    """How many n × n arrays a run holds at its peak, to refuse a size that cannot fit."""
    needs_box: bool = False
    horizon: str | None = None
    """The option that counts its iterations, if a run's start does not depend on it."""
    library: str | None = None
    """The distribution that does the work, for a peer. A new version makes stored runs stale."""
