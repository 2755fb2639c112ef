"""The findings, the figures, table exports and the page that holds them.

A figure is a matplotlib `Figure`. Drawing it leaves pyplot and matplotlib's settings alone, and
raises `InputError` if the study has nothing for it. `problems=`, `solvers=` and `tolerance=` are as
in `rpvm.stats`. Without `solvers=`, each setting is drawn at its largest k_max. Of more than eight,
the best of each method are drawn or, for one method, eight values of one option.

`width=` is the figure's width in inches: its panels are laid out anew, and its text keeps its size.
`panel=` picks one panel, by its number from 0 or by the start of its title. `ax=` draws that panel,
or the first, into your own axes. Fonts, colours and lines follow your `rcParams`, but no text goes
through TeX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rpvm.report.coco import export_coco
from rpvm.report.exports import export, format_table
from rpvm.report.sentences import findings

if TYPE_CHECKING:
    from rpvm.report.page import write_report
    from rpvm.report.plots.benchmarking import ecdf, ert_by_dimension
    from rpvm.report.plots.budget import budget
    from rpvm.report.plots.convergence import convergence
    from rpvm.report.plots.fits import fit
    from rpvm.report.plots.heat_maps import heat_maps
    from rpvm.report.plots.importance import importance
    from rpvm.report.plots.profiles import data_profile, performance_profile
    from rpvm.report.plots.repeats import repeats
    from rpvm.report.plots.sensitivity import sensitivity
    from rpvm.report.plots.spread import spread
    from rpvm.report.plots.sweep import sweep
    from rpvm.report.plots.trade_off import trade_off

__all__ = [
    "budget",
    "convergence",
    "data_profile",
    "ecdf",
    "ert_by_dimension",
    "export",
    "export_coco",
    "findings",
    "fit",
    "format_table",
    "heat_maps",
    "importance",
    "performance_profile",
    "repeats",
    "sensitivity",
    "spread",
    "sweep",
    "trade_off",
    "write_report",
]

# Loaded on first use, so that findings and exports do not wait for matplotlib.
_HOMES = {
    "budget": "plots.budget",
    "convergence": "plots.convergence",
    "data_profile": "plots.profiles",
    "ecdf": "plots.benchmarking",
    "ert_by_dimension": "plots.benchmarking",
    "fit": "plots.fits",
    "heat_maps": "plots.heat_maps",
    "importance": "plots.importance",
    "performance_profile": "plots.profiles",
    "repeats": "plots.repeats",
    "sweep": "plots.sweep",
    "sensitivity": "plots.sensitivity",
    "spread": "plots.spread",
    "trade_off": "plots.trade_off",
    "write_report": "page",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
