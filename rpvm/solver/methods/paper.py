"""RPVM as in section 4.3 of El Mouatasim, Ellaia and Souza de Cursi (2006)."""

from collections.abc import Callable
from typing import Annotated

from pydantic import Field, TypeAdapter, ValidationError

from rpvm.errors import InputError
from rpvm.solver.descent import Descent, DescentOptions
from rpvm.solver.gate import Gate
from rpvm.solver.methods.method import Method
from rpvm.solver.options import Count, Numeric, Positive
from rpvm.solver.perturbation import noise_scale, try_perturbations
from rpvm.solver.streams import Streams

_COUNT = TypeAdapter(Count)


class PaperOptions(DescentOptions):
    """The defaults are the paper's Case 2."""

    k_max: Count = 500
    n_sto: Count | Callable[[int], int] = 500
    a: Positive = 1.0
    # Equation (33) needs ln(k + d) > 0 from k = 0 on.
    d: Annotated[float, Field(gt=1, allow_inf_nan=False), Numeric] = 2.0
    sigma: Positive = 1.0
    descent: bool = True

    def samples(self, k: int) -> int:
        if not callable(self.n_sto):
            return self.n_sto
        count = self.n_sto(k)
        try:
            return _COUNT.validate_python(count)
        except ValidationError:
            raise InputError(f"n_sto({k}) gave {count!r}, which is no count") from None


def solve(gate: Gate, streams: Streams, options: PaperOptions) -> None:
    descent = Descent(gate, streams, options) if options.descent else None
    for k in range(options.k_max):
        runs = gate.running()
        if not len(runs):
            return
        centres = descent.advance(runs) if descent else gate.best_x[runs]
        scale = noise_scale(k, options.a, options.d, options.sigma)
        try_perturbations(gate, streams, runs, centres, scale, options.samples(k))
        gate.end_iteration(runs)


def _evaluations(options: PaperOptions, n: int) -> float:
    for_descent = n + 37 if options.descent else 0
    return 1 + options.k_max * (options.samples(options.k_max // 2) + for_descent)


PAPER = Method(
    "paper", PaperOptions, solve, _evaluations, overhead=6e-8, matrices=6, horizon="k_max"
)
