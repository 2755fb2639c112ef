"""Global minimisation of nonsmooth functions, and studies of how reliable it is."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rpvm.errors import InputError

if TYPE_CHECKING:
    from rpvm import problems, report, stats
    from rpvm.api.fit_result import FitResult
    from rpvm.api.minimize import minimize, scipy_method
    from rpvm.api.optimizer import Optimizer
    from rpvm.api.sample import sample
    from rpvm.api.study import Study
    from rpvm.storage.results import Results, load
    from rpvm.usercode.command import Command

__all__ = [
    "Command",
    "FitResult",
    "InputError",
    "Optimizer",
    "Results",
    "Study",
    "load",
    "minimize",
    "problems",
    "report",
    "sample",
    "scipy_method",
    "stats",
]
__version__ = "0.1.0"

# Loaded on first use, so that `import rpvm` pays for neither SciPy, pandas, matplotlib nor Ray.
_HOMES = {
    "Command": "rpvm.usercode.command",
    "FitResult": "rpvm.api.fit_result",
    "minimize": "rpvm.api.minimize",
    "scipy_method": "rpvm.api.minimize",
    "Optimizer": "rpvm.api.optimizer",
    "sample": "rpvm.api.sample",
    "Study": "rpvm.api.study",
    "Results": "rpvm.storage.results",
    "load": "rpvm.storage.results",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in __all__:
        return import_module(f"rpvm.{name}")
    raise AttributeError(f"module 'rpvm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
