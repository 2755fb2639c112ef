"""The report on a study: its findings, its figures, its exported tables and its HTML page.

Each function that draws returns a matplotlib `Figure`, or raises `InputError` if the study has no
data for that figure. It does not change pyplot or matplotlib's settings. Fonts, colours and lines
follow your `rcParams`, but text is never typeset with TeX.

`problems=`, `solvers=` and `tolerance=` have the same meaning as in `rpvm.stats`. Without
`solvers=`, each setting is drawn at its largest k_max. If there are more than eight settings, the
figure shows the best of each method or, if there is only one method, eight values of one option.

`width=` is the figure's width in inches. The panels are rearranged to fit that width, and the text
keeps its size. `panel=` selects one panel, by its number (counted from 0) or by the beginning of
its title. `ax=` draws the selected panel, or else the first, into your own axes.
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
