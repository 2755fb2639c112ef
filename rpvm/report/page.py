"""Write the report: figures/, tables/ and report.html."""

import base64
import os
from functools import cache, partial
from typing import Any

import jinja2

from rpvm.files.folder import Folder
from rpvm.report import captions, failures, model_tables, setting_tables, tables
from rpvm.report.analysis import Analysis
from rpvm.report.columns import column_groups, stays_whole
from rpvm.report.exports import SUFFIXES, format_table
from rpvm.report.figures import fit_figures, pictures, planned_figures
from rpvm.report.fits import sections as fit_sections
from rpvm.report.opening import take_opening
from rpvm.report.requirements import requirements, so_far
from rpvm.report.samples.sections import sample_figures, sections_of
from rpvm.report.sentences import Findings, findings_of
from rpvm.stats.design import Names
from rpvm.storage.report_files import replace_report
from rpvm.storage.results import Results, report_folder

_CHARACTERS = 134
"""Those that a table has across a window of 1,100 pixels."""


def write_report(
    results: Results,
    *,
    problems: Names = None,
    tolerance: float | None = None,
    out: str | os.PathLike[str] | None = None,
) -> None:
    """Write `report.html` and the folders `figures/` and `tables/`.

    They are written into the folder `out`, which by default is the results folder.
    """
    write_page(Analysis(results, tolerance, problems), report_folder(results, out))


def write_page(analysis: Analysis, folder: Folder) -> None:
    samples, fits = sections_of(analysis.samples), fit_sections.sections_of(analysis)
    text = cache(partial(_text, analysis, fits))
    plans = planned_figures(analysis) if analysis.has_runs else {}
    drawn = pictures(sample_figures(samples) | fit_figures(fits) | plans, meanwhile=text)
    found, files, findings = text()
    files |= _exports({table.name: table for one in samples for table in one.tables})
    every = [picture for kind in drawn.values() for picture in kind]
    files |= {f"figures/{picture.name}.png": picture.png for picture in every}
    files |= {f"figures/{picture.name}.pdf": picture.pdf for picture in every}
    opening = take_opening(analysis, drawn)
    shown = {one.name for one in opening.tables}
    page = _template("report.html").render(
        analysis=analysis,
        info=analysis.info,
        findings=findings,
        opening=opening,
        tables={name: table for name, table in found.items() if name not in shown},
        pictures=drawn,
        samples=sorted(samples, key=lambda one: not one.parts[0].group.scatters),
        fits=fits[: fit_sections.MOST_DRAWN],
        captions=captions.captions(analysis),
        terms=captions.terms(analysis),
        size=captions.size(analysis),
        **_of_runs(analysis) if analysis.has_runs else {},
    )
    replace_report(folder, files | {"report.html": page.encode(errors="backslashreplace")})


def _of_runs(analysis: Analysis) -> dict[str, Any]:
    failed = int(analysis.design.cells["failed"].sum())
    told = {*analysis.fits, *analysis.in_trade_offs}  # Other tables have their best points.
    return {
        "best_points": model_tables.name_of_best_points(analysis) * bool({*analysis.ends} - told),
        "failed": failures.tally(analysis).head(tables.MOST_ROWS) if failed else None,
        "examples": failures.examples(analysis) if failed else [],
        "skipped": failures.skipped(analysis),
        "failed_folders": failures.failed_folders(analysis),
    }


def _text(
    analysis: Analysis, fits: list[fit_sections.FitSection]
) -> tuple[dict[str, tables.Table], dict[str, bytes], Findings]:
    found = _tables(analysis) if analysis.has_runs else {}
    found |= {one.name: one for one in fit_sections.tables_of(analysis, fits) if len(one.data)}
    return found, _exports(found), findings_of(analysis)


def _tables(analysis: Analysis) -> dict[str, tables.Table]:
    found = [tables.cells(analysis), requirements(analysis), so_far(analysis)]
    found += model_tables.sweeps(analysis)
    found += [model_tables.search(analysis)] if analysis.ends and not analysis.about_solvers else []
    if len(analysis.leaders):
        makers = (
            tables.minima,
            tables.points,
            tables.minimisers,
            tables.budget_effects,
            tables.splits,
            tables.shares,
            setting_tables.best_settings,
            setting_tables.option_indices,
            model_tables.best_points,
        )
        found += [make(analysis) for make in makers + (tables.advice,) * analysis.gives_advice]
        found += [tables.pooled(analysis)]
        found += [tables.comparisons(analysis, "value"), *tables.published(analysis)]
    if len(analysis.rivals):
        found += [tables.comparison(analysis), tables.solvers(analysis)]
        found += [tables.comparisons(analysis, "evaluations")]
    return {table.name: table for table in found if len(table.data)}


def _exports(found: dict[str, tables.Table]) -> dict[str, bytes]:
    return {
        f"tables/{name}{suffix}": format_table(
            table.data if form == "csv" else table.text, form
        ).encode()
        for name, table in found.items()
        for suffix, form in SUFFIXES.items()
    }


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rpvm.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.filters["column_groups"] = partial(column_groups, room=_CHARACTERS)
    environment.tests["whole"] = stays_whole
    environment.globals["most_rows"] = tables.MOST_ROWS
    return environment.get_template(name)
