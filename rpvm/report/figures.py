"""The figures that suit a study, saved one at a time so that none stays in memory."""

import gc
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

import matplotlib as mpl
from matplotlib.figure import Figure

from rpvm.report.analysis import Analysis
from rpvm.report.plots.canvas import NothingToDraw, style
from rpvm.report.plots.convergence import draw_convergence
from rpvm.report.plots.heat_maps import draw_heat_maps
from rpvm.report.plots.importance import draw_importance
from rpvm.report.plots.profiles import draw_data_profile
from rpvm.report.plots.sensitivity import draw_sensitivity
from rpvm.report.plots.spread import draw_spread
from rpvm.stats.design import Design
from rpvm.wording import file_stems, listed

_DPI = 150
_PROBLEMS_A_PAGE = 12


@dataclass(frozen=True)
class Picture:
    """A saved figure: `name` is the stem of its files, and `inches` its width."""

    name: str
    subject: str
    inches: float
    png: bytes
    pdf: bytes


Plan = tuple[str, str, Callable[[], Figure]]  # a file stem, what it shows, and how to draw it


def pictures(analysis: Analysis) -> dict[str, list[Picture]]:
    """The study's figures by kind. A kind that does not suit it has none."""
    pages = _pages(analysis.detail)
    plans: dict[str, list[Plan]] = {
        "heat_maps": _heat_maps(analysis.detail),
        "importance": [("importance", "All problems", partial(draw_importance, analysis.shares))],
        "sensitivity": _paged("sensitivity", draw_sensitivity, pages),
        "convergence": _paged("convergence", draw_convergence, pages),
        "spread": _paged("spread", draw_spread, pages if analysis.info.repeats > 1 else []),
        "profile": [("data-profile", "All problems", partial(draw_data_profile, analysis.design))]
        if len(analysis.rivals)
        else [],
    }
    return {kind: _saved(each) for kind, each in plans.items()}


def _heat_maps(design: Design) -> list[Plan]:
    if not design.planes():
        return []
    return [
        (f"heat-{stem}", name, partial(draw_heat_maps, Design(design.results, name, exact=True)))
        for name, stem in zip(design.instances, file_stems(design.instances), strict=True)
    ]


def _pages(design: Design) -> list[Design]:
    names = design.instances
    if len(names) <= _PROBLEMS_A_PAGE:
        return [design]
    pages = -(-len(names) // _PROBLEMS_A_PAGE)
    size = min(-(-len(names) // (3 * pages)) * 3, _PROBLEMS_A_PAGE)
    return [
        Design(design.results, names[i : i + size], exact=True) for i in range(0, len(names), size)
    ]


def _paged(kind: str, draw: Callable[[Design], Figure], pages: list[Design]) -> list[Plan]:
    return [
        (f"{kind}-{n}" if len(pages) > 1 else kind, listed(page.instances, 12), partial(draw, page))
        for n, page in enumerate(pages, start=1)
    ]


def _saved(plans: list[Plan]) -> list[Picture]:
    saved = []
    for plan in plans:
        with suppress(NothingToDraw), _one_collection():
            saved.append(_picture(*plan))
    return saved


def _picture(name: str, subject: str, draw: Callable[[], Figure]) -> Picture:
    figure, png, pdf = draw(), io.BytesIO(), io.BytesIO()
    # Journals refuse the Type 3 fonts that matplotlib embeds by default.
    with style(), mpl.rc_context({"pdf.fonttype": 42, "savefig.bbox": None}):
        figure.savefig(png, format="png", dpi=_DPI)
        figure.savefig(pdf, format="pdf", dpi=2 * _DPI, metadata={"CreationDate": None})
    return Picture(name, subject, figure.get_figwidth(), png.getvalue(), pdf.getvalue())


@contextmanager
def _one_collection() -> Iterator[None]:
    """Collect a figure's many objects once, at its end: that saves a tenth of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.collect(0)
            gc.enable()
