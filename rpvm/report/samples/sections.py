"""The parts of the page that tell of samples: a section for each name, with its figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from rpvm.formatting import file_stems, listed
from rpvm.report.figures import PlannedFigure
from rpvm.report.plots.indices import draw_indices
from rpvm.report.plots.sample_grids import draw_grid
from rpvm.report.plots.samples import (
    MOST_DOTS,
    draw_distributions,
    draw_effects,
    draw_failures,
    is_long_tailed,
    varying,
)
from rpvm.report.samples.analysis import SampleAnalysis, Sampled
from rpvm.report.samples.sentences import described, findings
from rpvm.report.samples.tables import indices_of, overview, tables_of, yields_by_limit
from rpvm.report.tables import Table
from rpvm.sampling.designs import GRID, ONE_AT_A_TIME

_OUTPUTS_A_FIGURE, _MOST_BARS, _MOST_ALONE = 4, 12, 9


@dataclass(frozen=True)
class Part:
    """One sample of one model. Its figures are filed under `stem`, a dash, and their kind."""

    group: Sampled
    stem: str
    description: str
    findings: list[str]
    tables: dict[str, Table]

    @property
    def effects_caption(self) -> str:
        """For outputs against several variables that all vary at once."""
        group, names = self.group, varying(self.group)
        ranked = {name for name, found in group.indices.items() if found.verdict == "ok"}
        logarithmic = any(is_long_tailed(group.outputs[name]) for name in names)
        return (
            "Each output against the variables that matter most to it."
            + " For an output without Sobol indices, these are the ones that move its mean most."
            * bool({*names} - ranked)
            + " The points are spread out because the other variables vary too."
            + " Where an output has a log scale, its mean is the geometric mean." * logarithmic
            + " Only a random subset of the points is drawn." * (group.rows > MOST_DOTS)
        )


@dataclass(frozen=True)
class Section:
    name: str
    stem: str
    overviews: list[Table]
    """If the sample differs between instances, the tables that compare them."""
    parts: list[Part]
    left_out: int
    """Of its samples, those that the tables alone tell of."""

    @property
    def tables(self) -> list[Table]:
        own = [table for part in self.parts for table in part.tables.values()]
        return own + self.overviews


def sections_of(samples: SampleAnalysis) -> list[Section]:
    names, found = [name for name, groups in samples.by_name.items() if groups], []
    for name, own in zip(names, file_stems(names), strict=True):
        groups, stem = samples.by_name[name], f"sample-{own}"
        stems = [stem + f"-{number + 1}" * (len(groups) > 1) for number in range(len(groups))]
        parts = [
            Part(group, one, described(group), findings(group), tables_of(group, one))
            for group, one in zip(groups, stems, strict=True)
        ]
        left_out = samples.sizes[name] - len(groups)
        overviews = [*filter(None, [overview(samples, name, stem), yields_by_limit(groups, stem)])]
        found.append(Section(name, stem, overviews, parts, left_out))
    return found


def sample_figures(sections: list[Section]) -> dict[str, list[PlannedFigure]]:
    return {
        f"{part.stem}-{kind}": [
            (f"{part.stem}-{kind}" + f"-{number + 1}" * (len(each) > 1), subject, draw)
            for number, (_, subject, draw) in enumerate(each)
        ]
        for section in sections
        for part in section.parts
        for kind, each in _figures(part.group)
    }


def _figures(group: Sampled) -> Iterator[tuple[str, list[PlannedFigure]]]:
    names, design = varying(group), group.info.design
    pages = [names[i : i + _OUTPUTS_A_FIGURE] for i in range(0, len(names), _OUTPUTS_A_FIGURE)]
    yield "distributions", [("", "Each output", partial(draw_distributions, group))]
    yield "failures", [("", "Failed points", partial(draw_failures, group))]
    if len(table := indices_of(group)) and (table := table[table["output"].isin(names)]).size:
        if table["total"].notna().any():  # The findings say why the others have none.
            table = table[table.groupby("output")["total"].transform("count") > 0]
        if len(group.inputs) > _MOST_BARS and len(names) > 1:
            table = (
                table.sort_values("total", ascending=False).groupby("output").head(_MOST_BARS // 2)
            )
            table = table.sort_values(
                "output", key=lambda column: column.map(names.index), kind="stable"
            )
        yield (
            "indices",
            [("", "Each output", partial(draw_indices, table.rename(columns={"output": "panel"})))],
        )
    is_plane = design == GRID and len(group.inputs) > 1
    yield "grid", [("", listed(p), partial(draw_grid, group, p)) for p in pages * is_plane]
    if not (is_plane and len(group.inputs) == 2):
        alone = len(names) == 1
        most = _MOST_ALONE if alone and design == ONE_AT_A_TIME else 6 if alone else 3
        yield "effects", [("", listed(p), partial(draw_effects, group, p, most)) for p in pages]
