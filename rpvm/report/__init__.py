"""What people look at: the findings, the figures, table exports and the page that holds them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rpvm.report.exports import export, format_table
from rpvm.report.sentences import findings

if TYPE_CHECKING:
    from rpvm.report.page import write_report
    from rpvm.report.plots.convergence import convergence
    from rpvm.report.plots.heat_maps import heat_maps
    from rpvm.report.plots.importance import importance
    from rpvm.report.plots.profiles import data_profile
    from rpvm.report.plots.sensitivity import sensitivity
    from rpvm.report.plots.spread import spread

__all__ = [
    "convergence",
    "data_profile",
    "export",
    "findings",
    "format_table",
    "heat_maps",
    "importance",
    "sensitivity",
    "spread",
    "write_report",
]

# Loaded on first use, so that findings and exports do not wait for matplotlib.
_HOMES = {
    "convergence": "plots.convergence",
    "data_profile": "plots.profiles",
    "heat_maps": "plots.heat_maps",
    "importance": "plots.importance",
    "sensitivity": "plots.sensitivity",
    "spread": "plots.spread",
    "write_report": "page",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
