"""The default method: variable metric descents, begun by random hops and by contracting clouds."""

from rpvm.solver.adaptive.run import Run, advance_together
from rpvm.solver.adaptive.search import PATIENCE, Search
from rpvm.solver.gate import Gate
from rpvm.solver.methods.method import Method
from rpvm.solver.options import Options
from rpvm.solver.stops import Stop
from rpvm.solver.streams import Streams


class AdaptiveOptions(Options):
    """There is nothing to tune."""


def solve(gate: Gate, streams: Streams, options: AdaptiveOptions) -> None:
    searches = {
        index: Search(Run(gate, index, streams.generators[index]))
        for index in gate.running().tolist()
    }
    advance_together(gate, {index: search.solve() for index, search in searches.items()})
    for index, search in searches.items():
        # A budget is spent in full, but a run that would have stopped without one has converged.
        if gate.stop[index] == Stop.BUDGET and search.exhausted:
            gate.stop[index] = Stop.CONVERGED


def _evaluations(options: AdaptiveOptions, n: int) -> float:
    return 1.5 * PATIENCE * n + 50 * n * n


ADAPTIVE = Method("adaptive", AdaptiveOptions, solve, _evaluations, overhead=1.5e-5, matrices=20)
