"""The methods, by name."""

from rpvm.errors import InputError, unknown
from rpvm.solver.methods.adaptive import ADAPTIVE
from rpvm.solver.methods.cma_es import CMA
from rpvm.solver.methods.method import Method
from rpvm.solver.methods.nvma import NVMA
from rpvm.solver.methods.paper import PAPER
from rpvm.solver.methods.scipy_peers import DIFFERENTIAL_EVOLUTION, DUAL_ANNEALING
from rpvm.solver.methods.sigma import SIGMA

METHODS = {
    method.name: method
    for method in [ADAPTIVE, PAPER, NVMA, SIGMA, CMA, DIFFERENTIAL_EVOLUTION, DUAL_ANNEALING]
}


def find_method(name: str) -> Method:
    """Case, spaces and hyphens do not matter."""
    key = str(name).strip().lower().replace("-", "_").replace(" ", "_")
    if key not in METHODS:
        raise InputError(unknown("method", name, METHODS))
    return METHODS[key]
