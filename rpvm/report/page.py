"""Write the report: figures/, tables/ and report.html."""

import base64
import os
from functools import cache, partial
from typing import Any

import jinja2

from rpvm import formatting
from rpvm.files.folder import Folder
from rpvm.report import failures, model_tables, setting_tables, tables
from rpvm.report.analysis import Analysis
from rpvm.report.answers import answer
from rpvm.report.exports import SUFFIXES, format_table
from rpvm.report.figures import fit_figures, pictures, planned_figures
from rpvm.report.fits import sections as fit_sections
from rpvm.report.model_sentences import failed_folders
from rpvm.report.requirements import requirements, so_far
from rpvm.report.samples.sections import sample_figures, sections_of
from rpvm.report.sentences import further_findings, other_findings
from rpvm.stats.design import Names
from rpvm.storage.report_files import replace_report
from rpvm.storage.results import Results, report_folder


def write_report(
    results: Results,
    *,
    problems: Names = None,
    tolerance: float | None = None,
    out: str | os.PathLike[str] | None = None,
) -> None:
    """Write `report.html`, `figures/` and `tables/` into `out`, or else the results folder."""
    write_page(Analysis(results, tolerance, problems), report_folder(results, out))


def write_page(analysis: Analysis, folder: Folder) -> None:
    sections, fits = sections_of(analysis.samples), fit_sections.sections_of(analysis)
    text = cache(partial(_text, analysis, fits))
    plans = planned_figures(analysis) if analysis.has_runs else {}
    drawn = pictures(sample_figures(sections) | fit_figures(fits) | plans, meanwhile=text)
    found, files, findings = text()
    files |= _exports({table.name: table for one in sections for table in one.tables})
    every = [picture for kind in drawn.values() for picture in kind]
    files |= {f"figures/{picture.name}.png": picture.png for picture in every}
    files |= {f"figures/{picture.name}.pdf": picture.pdf for picture in every}
    page = _template("report.html" if analysis.has_runs else "sample_report.html").render(
        info=analysis.info,
        findings=findings,
        pictures=drawn,
        samples=sections,
        fits=fits[: fit_sections.MOST_DRAWN],
        fits_first=_fits_come_first(analysis),
        most_rows=tables.MOST_ROWS,
        **_of_runs(analysis) | {"tables": found} if analysis.has_runs else {},
    )
    replace_report(folder, files | {"report.html": page.encode(errors="backslashreplace")})


def _of_runs(analysis: Analysis) -> dict[str, Any]:
    failed = int(analysis.design.cells["failed"].sum())
    return {
        "analysis": analysis,
        "answer": answer(analysis),
        "failed": failures.tally(analysis).head(tables.MOST_ROWS) if failed else None,
        "examples": failures.examples(analysis) if failed else [],
        "skipped": failures.skipped(analysis),
        "failed_folders": failed_folders(analysis),
    }


def _fits_come_first(analysis: Analysis) -> bool:
    """Not in a study of solvers, nor where a sweep or many problems are the subject."""
    few = 0 < len(analysis.fits) <= fit_sections.MOST_IN_FRONT
    return few and not (answer(analysis) or analysis.trade_offs)


def _text(
    analysis: Analysis, fits: list[fit_sections.FitSection]
) -> tuple[dict[str, tables.Table], dict[str, bytes], list[str]]:
    found = _tables(analysis) if analysis.has_runs else {}
    found |= {one.name: one for one in fit_sections.tables_of(analysis, fits) if len(one.data)}
    many = len(fits) > fit_sections.MOST_IN_FRONT  # A few have their findings in their sections.
    return found, _exports(found), (further_findings if many else other_findings)(analysis)


def _tables(analysis: Analysis) -> dict[str, tables.Table]:
    found = [tables.cells(analysis), requirements(analysis), so_far(analysis)]
    found += model_tables.sweeps(analysis)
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
    environment.filters |= {"counted": formatting.counted, "number": formatting.number}
    return environment.get_template(name)
