"""The figures that suit a study, drawn one at a time so that few are in memory."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from matplotlib.figure import Figure

from rpvm.formatting import file_stems, listed
from rpvm.report.analysis import ONE_BY_ONE, Analysis
from rpvm.report.fits.sections import MOST_DRAWN, FitSection
from rpvm.report.plots.benchmarking import draw_ecdf, draw_ert_by_dimension
from rpvm.report.plots.budget import draw_budget
from rpvm.report.plots.canvas import WHOLE, NothingToDraw
from rpvm.report.plots.convergence import draw_convergence
from rpvm.report.plots.evaluations import draw_evaluations
from rpvm.report.plots.fits import DRAWINGS
from rpvm.report.plots.heat_maps import draw_heat_maps
from rpvm.report.plots.importance import draw_importance
from rpvm.report.plots.profiles import draw_data_profile, draw_performance_profile
from rpvm.report.plots.repeats import draw_repeats
from rpvm.report.plots.sensitivity import draw_sensitivity
from rpvm.report.plots.setting_groups import draw_costs, draw_option_gaps, draw_option_indices
from rpvm.report.plots.spread import draw_spread
from rpvm.report.plots.style import report_style
from rpvm.report.plots.sweep import draw_sweep
from rpvm.report.plots.trade_off import draw_trade_off
from rpvm.report.saving import saved
from rpvm.stats.design import Design
from rpvm.stats.option_effects import ALL_PROBLEMS

MOST_NAMED = _PROBLEMS_A_PAGE = 12


@dataclass(frozen=True)
class Picture:
    """A saved figure: `name` is the stem of its files, and `inches` its width."""

    name: str
    subject: str
    inches: float
    png: bytes
    pdf: bytes


PlannedFigure = tuple[str, str, Callable[[], Figure]]
"""A file stem, what the figure shows, and how to draw it."""


def planned_figures(analysis: Analysis) -> dict[str, list[PlannedFigure]]:
    """Those of the runs, by kind."""
    design, suite = analysis.design, bool(analysis.info.absolute)
    rivals = bool(len(analysis.rivals))
    detail = analysis.detail
    pages = [] if suite else _pages(detail, detail.instances)  # A suite is read as a whole.
    traced = [name for name in detail.instances if name not in analysis.noisy]
    spreads = analysis.about_solvers and analysis.info.repeats > 1
    return {
        "budget": [("budget", "All problems", partial(draw_budget, detail))],
        "trade_off": [("trade-off", "All problems", partial(draw_trade_off, analysis))],
        "evaluations": [("evaluations", "All problems", partial(draw_evaluations, analysis))],
        "sweep": _named(
            "sweep", {s.problem: partial(draw_sweep, s, constant_too=False) for s in analysis.swept}
        ),
        "repeats": _named(
            "repeats",
            {
                k: partial(draw_repeats, design, e, k not in analysis.fits)
                for k, e in analysis.ends.items()
            },
        ),
        "ecdf": [("ecdf", "All problems", partial(draw_ecdf, design))] * suite,
        "dimension": [("ert-by-dimension", "All problems", partial(draw_ert_by_dimension, design))]
        * (suite or rivals),
        "costs": [("gap-by-cost", "All problems", partial(draw_costs, analysis.rankings))],
        "option_indices": [
            ("option-indices", "All problems", partial(draw_option_indices, analysis.indices))
        ],
        "option_gaps": _option_gaps(analysis),
        "sensitivity": _paged("sensitivity", draw_sensitivity, pages),
        "convergence": _paged(
            "convergence", draw_convergence, [] if suite else _pages(detail, traced)
        ),
        "spread": _paged("spread", draw_spread, pages * spreads),
        # The slowest to save come above, so that the cores finish together.
        "heat_maps": _heat_maps(detail),
        "importance": [("importance", "All problems", partial(draw_importance, analysis.shares))],
        "profile": [("data-profile", "All problems", partial(draw_data_profile, design))] * rivals,
        "performance": [
            ("performance-profile", "All problems", partial(draw_performance_profile, design))
        ]
        * (rivals and len(design.instances) > 1),
    }


def fit_figures(sections: list[FitSection]) -> dict[str, list[PlannedFigure]]:
    """A kind for each figure of each fit. Of many fits, only the data or residuals are drawn."""
    plans: dict[str, list[PlannedFigure]] = {}
    for one in sections[:MOST_DRAWN]:
        first = "data" if one.fit.curves else "residuals"
        for kind, draw in DRAWINGS.items():
            name, wanted = (
                f"{kind}-{one.stem}",
                len(sections) <= ONE_BY_ONE or kind in (first, "profiles"),
            )
            plans[name] = [(f"fit-{name}", one.name, partial(draw, one.fit, WHOLE))] * wanted
    return plans


def pictures(
    plans: dict[str, list[PlannedFigure]], meanwhile: Callable[[], object]
) -> dict[str, list[Picture]]:
    """A kind that does not suit the study has none.

    `meanwhile` is called once, while the last figures are being saved.
    """
    drawn: list[tuple[str, str, str, float]] = []

    def figures() -> Iterator[Figure]:
        for kind, each in plans.items():
            for name, subject, draw in each:
                with suppress(NothingToDraw):
                    figure = draw()
                    drawn.append((kind, name, subject, figure.get_figwidth()))
                    yield figure
                    gc.collect()
        meanwhile()

    found: dict[str, list[Picture]] = {kind: [] for kind in plans}
    with report_style(), _rare_collections():
        every = list(saved(figures()))
    for files, (kind, name, subject, inches) in zip(every, drawn, strict=True):
        found[kind].append(Picture(name, subject, inches, *files))
    return found


def _named(kind: str, drawings: dict[str, Callable[[], Figure]]) -> list[PlannedFigure]:
    names = list(drawings)[:MOST_NAMED]
    pairs = zip(names, file_stems(names), strict=True)
    return [(f"{kind}-{stem}", name, drawings[name]) for name, stem in pairs]


def _option_gaps(analysis: Analysis) -> list[PlannedFigure]:
    """Those of all problems together come first, and so are never left out."""
    design, several = analysis.design, len(analysis.setting_groups) > 1
    drawings: dict[str, Callable[[], Figure]] = {
        f"{one.label}, " * several + name: partial(draw_option_gaps, design, one, only=name)
        for name in [ALL_PROBLEMS] * (len(design.instances) > 1) + design.instances
        for one in analysis.setting_groups
    }
    return _named("options", drawings)


def _heat_maps(design: Design) -> list[PlannedFigure]:
    if not design.layout.planes():
        return []
    return [
        (f"heat-{stem}", name, partial(draw_heat_maps, design.only(name), constant_too=False))
        for name, stem in zip(design.instances, file_stems(design.instances), strict=True)
    ]


def _pages(design: Design, names: list[str]) -> list[Design]:
    if len(names) <= _PROBLEMS_A_PAGE:
        return [design] if names == design.instances else [design.only(names)] if names else []
    pages = -(-len(names) // _PROBLEMS_A_PAGE)
    size = min(-(-len(names) // (3 * pages)) * 3, _PROBLEMS_A_PAGE)
    return [design.only(names[i : i + size]) for i in range(0, len(names), size)]


def _paged(kind: str, draw: Callable[[Design], Figure], pages: list[Design]) -> list[PlannedFigure]:
    return [
        (f"{kind}-{n}" if len(pages) > 1 else kind, listed(page.instances, 12), partial(draw, page))
        for n, page in enumerate(pages, start=1)
    ]


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Figures make much garbage. Collecting it once for each, and nothing older, saves a tenth."""
    enabled = gc.isenabled()
    gc.disable()
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        if enabled:
            gc.enable()
