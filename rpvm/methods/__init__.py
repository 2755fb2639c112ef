"""The methods, by name."""

from rpvm.errors import InputError
from rpvm.keys.advice import unknown_method
from rpvm.methods.adaptive import ADAPTIVE, AdaptiveOptions
from rpvm.methods.paper import NVMA, PAPER
from rpvm.methods.peers.cma_es import CMA
from rpvm.methods.peers.scipy_solvers import DIFFERENTIAL_EVOLUTION, DUAL_ANNEALING
from rpvm.methods.protocol import Asking, Method, Pack
from rpvm.methods.sigma import SIGMA

METHODS = {
    method.name: method
    for method in [ADAPTIVE, PAPER, NVMA, SIGMA, CMA, DIFFERENTIAL_EVOLUTION, DUAL_ANNEALING]
}


def find_method(name: str) -> Method:
    """Case, spaces and hyphens do not matter."""
    key = str(name).strip().lower().replace("-", "_").replace(" ", "_")
    if key not in METHODS:
        raise InputError(unknown_method(name, METHODS))
    return METHODS[key]


def methods_with(option: str) -> list[str]:
    return [name for name, method in METHODS.items() if option in method.options.model_fields]


def last_descent(pack: Pack) -> Asking[None]:
    """One that sees the constraints, for the end of a method that has seen only a penalty."""
    return ADAPTIVE.solve(pack, AdaptiveOptions(restarts=0))
