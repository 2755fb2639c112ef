"""What the commands print."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from rich import box
from rich.columns import Columns
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from rpvm import problems as built_in
from rpvm.formatting import counted
from rpvm.machine import cores
from rpvm.schedule.progress import duration
from rpvm.text import printable

if TYPE_CHECKING:
    import pandas as pd

    from rpvm.report.analysis import Analysis
    from rpvm.schedule.costs import Estimate
    from rpvm.stats.design import Design

MOST_ROWS = 48
_FEW_CELLS = 12
_LOG_WIDTH = 140


def console() -> Console:
    made = Console(markup=False, highlight=False, emoji=False)
    if not made.is_terminal:
        made.width = _LOG_WIDTH
    return made


def _say(*things: Any) -> None:
    for thing in things:
        console().print(thing, soft_wrap=isinstance(thing, str))


def empty_table(labels: list[str], numbers: list[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for name in labels:
        table.add_column(name, overflow="fold")
    for name in numbers:
        table.add_column(name, justify="right", no_wrap=True)
    return table


def _number(value: float | None, form: str) -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def results(analysis: Analysis, report: str | None) -> None:
    """`report` is the folder into which one has been written."""
    from rpvm.report.sentences import findings_of

    found, findings = analysis.results, findings_of(analysis)
    _say("", printable(found.info.title), "")
    _sentences(findings.lead)
    if analysis.about_solvers:
        _solvers(analysis)
    if analysis.has_runs:
        _models(analysis)
    _samples(analysis)
    _sentences([one.text for one in findings.further])
    names = ["runs", "summary", "traces"] * analysis.has_runs
    names += ["samples", "sample_summary", "yields"] * bool(found.info.samples)
    names += ["parameters", "fits"] * found.info.has_fits
    if not found.joined:
        _say(f"Tables:  {found.location}/ {', '.join(f'{name}.parquet' for name in names)}")
    if report:
        _say(f"Figures: {report}/figures", f"Report:  {report}/report.html")


def _sentences(sentences: list[str]) -> None:
    _say(*(f"• {printable(sentence)}" for sentence in sentences), *[""] * bool(sentences))


def _samples(analysis: Analysis) -> None:
    from rpvm.report.samples.sentences import described
    from rpvm.report.samples.tables import overview, tables_of, yields_by_limit

    for name, groups in analysis.samples.by_name.items():
        for group in groups[:1]:
            own = tables_of(group, "")
            kinds = ("requirements", "margins") if group.margins else ("outputs", "requirements")
            whole = overview(analysis.samples, name, "")
            _say(printable(f"Sample {name}: {described(group)}"), "")
            found = [whole, yields_by_limit(groups, "")] if whole else [*map(own.get, kinds)]
            for table in filter(None, found):
                brief = table.text.drop(columns=["variance", "5%", "95%"], errors="ignore")
                _say(text_table(brief), "")


def _solvers(analysis: Analysis) -> None:
    from rpvm.report import setting_tables, tables

    if analysis.info.absolute and len(pooled := tables.pooled(analysis).text):
        _say(text_table(pooled), "", "ERT over all instances, with the successes and runs.", "")
    elif len((ranked := setting_tables.best_settings(analysis)).text):
        indices = setting_tables.option_indices(analysis)
        _say(text_table(ranked.text), "", ranked.caption, "")
        _say(*[text_table(indices.text), "", indices.caption, ""] * bool(len(indices.text)))
        if sum(len(one.rows) for one in analysis.setting_groups) < len(analysis.design.cells):
            _cells(analysis.design)
    else:
        if len(analysis.design.cells) <= _FEW_CELLS or not _grids(analysis.detail):
            _cells(analysis.design)
        of_paper = analysis.design.cells["method"].eq("paper").any() or len(analysis.budget_effects)
        whole_runs = analysis.info.repeats > 1 and not analysis.stops_at_target
        if of_paper and whole_runs and len(analysis.leaders):
            points = tables.points(analysis)
            _say(text_table(points.text), "", points.caption, "")


def _models(analysis: Analysis) -> None:
    from rpvm.report import model_tables
    from rpvm.report.fits import comparison
    from rpvm.report.fits import sections as fits
    from rpvm.report.requirements import requirements

    if len((models := comparison.table(analysis)).text):
        _say(text_table(models.text), "", models.caption, "")
    tables = model_tables.first_tables(analysis)
    tables = tables or ([] if analysis.fits else [*model_tables.sweeps(analysis)])
    limits = requirements(analysis)
    if all(one.name != limits.name for one in tables) and not analysis.trade_offs:
        tables += [limits] * (len(limits.text) > 0 and not limits.folded)
    for one in tables:
        _say(text_table(one.text), "")
    if sections := fits.sections_of(analysis):
        table = fits.parameters(analysis, sections)
        _say(text_table(table.text), "", *[table.caption, ""] * bool(table.caption))
        if len(sections) == 1 and len(outputs := sections[0].outputs):
            _say(text_table(outputs), "")


def _grids(design: Design) -> bool:
    """Returns whether there are any."""
    from rpvm.report.budget_grids import GRID_KEY, budget_grids

    for instance, titled in (grids := budget_grids(design)).items():
        parts = [
            Group(Text(printable(title), no_wrap=True), text_table(grid, in_parts=False))
            for title, grid in titled.items()
        ]
        _say(printable(instance), Columns(parts, padding=(1, 4)), "")
    _say(*[GRID_KEY, ""] * bool(grids))
    return bool(grids)


def text_table(text: pd.DataFrame, in_parts: bool = True) -> Group:
    from rpvm.report.columns import column_groups

    shown, parts = text.head(MOST_ROWS), list[Any]()
    for part in column_groups(shown, console().width) if in_parts else [shown]:
        table = empty_table([printable(str(name)) for name in part.columns], [])
        for row in part.to_numpy():
            table.add_row(*(printable(str(value)) for value in row))
        parts += ["", table]
    if len(text) > MOST_ROWS:
        parts.append(Text(f"These are {MOST_ROWS} of {len(text):,} rows. The report has them all."))
    return Group(*parts[1:])


def _cells(design: Design) -> None:
    from rpvm.stats.signs import turned

    summary, shown = design.cells, _chosen_rows(design)
    _say(_summary_table(turned(shown, design.info).assign(solver=design.names), summary), "")
    if len(shown) < len(summary):
        _say(f"These are {len(shown):,} of {len(summary):,} cells, each problem's best first.")
    ends = "the best values" if (design.signs < 0).any() else "the minima"
    known = summary["f_star"].notna().all()
    reference = "f*" if known else "f* or, without it, the best value found"
    _say(
        f"E and V are the mean and the variance of {ends}. The gap is from E to {reference}.",
        "",
    )


def _chosen_rows(design: Design) -> pd.DataFrame:
    """All cells if they fit a screen. Else evenly spaced ranks of each problem's cells."""
    if len(design.cells) <= MOST_ROWS:
        return design.cells
    names, ranked = design.instances[:MOST_ROWS], design.ranked()
    each = max(1, min(5, MOST_ROWS // len(design.instances)))
    order = [*ranked.index, *design.cells.index.difference(ranked.index)]
    by_problem = design.by_instance(np.array(order))
    ranks = (
        np.unique(np.linspace(0, len(by_problem[n]) - 1, each).round().astype(int)) for n in names
    )
    return design.cells.loc[
        np.concatenate([by_problem[n][r] for n, r in zip(names, ranks, strict=True)])
    ]


def _summary_table(shown: pd.DataFrame, summary: pd.DataFrame) -> Table:
    failures = bool(summary["failed"].any())
    tally = "solved" if summary["f_star"].notna().any() else "agree"
    numbers = ["E", "gap", "V", tally, *["failed"] * failures, "evals"]
    table, previous = empty_table(["problem", "solver"], numbers), None
    for cell in shown.to_dict("records"):
        table.add_row(
            "" if cell["instance"] == previous else printable(cell["instance"]),
            printable(cell["solver"]),
            _number(cell["fun_mean"], ".8g"),
            _number(cell["gap_mean"], ".1e"),
            _number(cell["fun_var"], ".1e"),
            "-"
            if cell["runs"] == 1 and tally == "agree"
            else f"{cell['successes']}/{cell['runs']}",
            *[str(cell["failed"])] * failures,
            _number(cell["nfev_mean"], ",.0f"),
        )
        previous = cell["instance"]
    return table


def estimate(work: Estimate, workers: int | None) -> None:
    stale = f" ({work.stale:,} of them stale)" if work.stale else ""
    if work.runs:
        size = f"{counted(work.runs, 'run')} in {counted(work.cells, 'cell')}"
        _say(f"{size}, {work.runs_to_do:,} to do{stale}.")
    if work.points:
        _say(f"{work.points:,} points in samples, {work.points_to_do:,} to do.")
    if (work.runs_to_do or work.points_to_do) and not work.open_ended:
        count = cores() if workers is None else max(workers, 1)
        shared = f", or {duration(work.seconds / count)} on {count} workers" if count > 1 else ""
        _say(f"About {work.evaluations:,} evaluations.")
        _say(f"Estimated time: {duration(work.seconds)} on one core{shared}.")


def problems() -> None:
    table = empty_table(["name", "sizes", "description"], ["f*"])
    for entry in built_in.catalogue(extras=True):
        sizes = ", ".join(f"{name}={size}" for name, size in entry.sizes.items())
        f_star = _number(
            built_in.get(entry.name).f_star if entry.name in built_in.names() else None, ".8g"
        )
        table.add_row(entry.name, sizes, entry.description, f_star)
    _say(table, "", "Sizes can be swept. f* is for the size shown.")
