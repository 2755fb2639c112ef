"""Which tables and figures stand on the first screen, below the leading findings."""

from dataclasses import dataclass, field

from rpvm.report.analysis import Analysis
from rpvm.report.figures import Picture
from rpvm.report.model_tables import first_tables
from rpvm.report.tables import Table

Pictures = dict[str, list[Picture]]


@dataclass
class Opening:
    """Each figure comes with its kind."""

    fits: bool = False
    tables: list[Table] = field(default_factory=list)
    wide: list[tuple[str, Picture]] = field(default_factory=list)
    beside: list[tuple[str, Picture]] = field(default_factory=list)


def take_opening(analysis: Analysis, pictures: Pictures) -> Opening:
    """Its figures are taken out of `pictures`, so that no later section repeats them."""
    if analysis.fits_come_first or not analysis.has_runs:
        return Opening(analysis.has_runs)
    if analysis.has_question:
        profiles = ["performance"] * (len(analysis.design.instances) > 2)
        wide = _take(pictures, ["budget", "costs", "ecdf", *profiles])
        return Opening(
            wide=wide, beside=[] if wide else _take(pictures, ["profile", "convergence"])
        )
    kinds = ["trade_off", "evaluations", "sweep"]
    if len(analysis.ends) == 1 or analysis.about_solvers:
        kinds += ["repeats", "ecdf", "heat_maps"]
    return Opening(tables=first_tables(analysis), beside=_take(pictures, kinds))


def _take(pictures: Pictures, kinds: list[str]) -> list[tuple[str, Picture]]:
    return [(kind, pictures[kind].pop(0)) for kind in [k for k in kinds if pictures.get(k)][:1]]
