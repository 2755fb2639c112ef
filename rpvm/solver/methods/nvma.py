"""The paper's rival NVMA: Uryasev's variable metric descent, with no perturbation."""

from rpvm.solver.descent import Descent, DescentOptions
from rpvm.solver.gate import Gate
from rpvm.solver.methods.method import Method
from rpvm.solver.options import Count
from rpvm.solver.stops import Stop
from rpvm.solver.streams import Streams


class NvmaOptions(DescentOptions):
    k_max: Count = 500


def solve(gate: Gate, streams: Streams, options: NvmaOptions) -> None:
    descent = Descent(gate, streams, options)
    for _ in range(options.k_max):
        runs = gate.running()
        if not len(runs):
            return
        descent.advance(runs)
        # With no perturbation, nothing can wake a resting descent or give it a first value.
        stuck = descent.resting[runs] | ~(gate.best_f[runs] < float("inf"))
        gate.finish(runs[stuck], Stop.CONVERGED)
        gate.end_iteration(runs)


NVMA = Method(
    "nvma",
    NvmaOptions,
    solve,
    lambda options, n: 1 + options.k_max * (n + 37),
    overhead=4e-7,
    matrices=6,
    horizon="k_max",
)
