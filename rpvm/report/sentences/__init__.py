"""The findings: plain sentences that are computed from the data, and which of them lead."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rpvm.formatting import listed_problems
from rpvm.report.analysis import Analysis
from rpvm.report.fits import sections as fits
from rpvm.report.samples.sentences import headlines, on_unfinished_samples
from rpvm.report.sentences import budget, designs, failures, minima, search, solvers
from rpvm.report.sentences.advice import on_cheapest_setting
from rpvm.report.sentences.options import on_options
from rpvm.report.sentences.settings import about_setting_groups, on_setting_groups
from rpvm.storage.results import Results
from rpvm.study.info import written_note

MOST_LEADING = 3
_MANY_FAILURES = 0.1


class Finding(NamedTuple):
    section: str
    """The part of the page that shows it, unless it leads. If empty, a table or list repeats it."""
    text: str


@dataclass(frozen=True)
class Findings:
    lead: list[str]
    further: list[Finding]

    def of(self, section: str) -> list[str]:
        return [one.text for one in self.further if one.section == section]


def findings(results: Results, *, tolerance: float | None = None) -> list[str]:
    """Return the report's findings as sentences, beginning with those that lead the report."""
    found = findings_of(Analysis(results, tolerance))
    return [*found.lead, *(one.text for one in found.further)]


def findings_of(analysis: Analysis) -> Findings:
    """Warnings lead, but leave room for one result. The lead is not filled up with lesser ones."""
    warnings, (chief, lesser) = _warnings(analysis), _results(analysis)
    if analysis.has_runs:
        cells, failed = analysis.design.cells, _in("failures", failures.on_failed_runs(analysis))
        many = cells["failed"].sum() > _MANY_FAILURES * cells["runs"].sum()
        (warnings if many else lesser).extend(failed)
        infeasible = _in("failures", failures.on_infeasible_runs(analysis))
        if many:
            chief[1:1] = infeasible
        evaluations = _in("failures", failures.on_failed_evaluations(analysis))
        chief += evaluations[:1]
        lesser += infeasible * (not many) + evaluations[1:] + _in("", failures.on_folders(analysis))
    lead = (warnings[: MOST_LEADING - bool(chief)] + chief)[:MOST_LEADING]
    further = [one for one in warnings + chief + lesser if one not in lead]
    return Findings([one.text for one in lead], further)


def _in(section: str, *sentences: Iterable[str]) -> list[Finding]:
    return [Finding(section, text) for each in sentences for text in each if text]


def _warnings(analysis: Analysis) -> list[Finding]:
    written = [name for launch in analysis.info.launches[-1:] for name in launch.written]
    return _in(
        "notes",
        analysis.info.notes,
        [written_note(written)] if written else [],
        failures.on_unfinished(analysis) if analysis.has_runs else [],
        on_unfinished_samples(analysis.samples),
    )


def _results(analysis: Analysis) -> tuple[list[Finding], list[Finding]]:
    """Those that may lead, the most important first, and the others."""
    scatter, sampled, on_samples = ([*map(Finding._make, s)] for s in headlines(analysis.samples))
    if not analysis.has_runs:
        return scatter + sampled, on_samples
    fitted, on_fits = ([*map(Finding._make, each)] for each in fits.headlines(analysis))
    points = _in("sweeps", designs.on_trade_offs(analysis))
    points += _in("best-points", designs.on_best_points(analysis))
    points += _in("requirements", designs.on_shorter_lists(analysis))
    reader = _on_solvers if analysis.about_solvers else _on_models
    first, second, lesser = reader(analysis) if len(analysis.leaders) else ([], [], [])
    if analysis.about_solvers:
        chief = first + fitted + second + points + scatter + sampled
    else:  # How far the first result can be trusted matters more than a third result.
        found = fitted + points
        chief = found[:2] + first + scatter + found[2:] + second + sampled
    return chief, on_fits + lesser + on_samples


_Ranked = tuple[list[Finding], list[Finding], list[Finding]]


def _on_models(analysis: Analysis) -> _Ranked:
    every, leaders = [*analysis.ends.values()], analysis.leaders
    if len(leaders) == 1:
        tally = [minima.successes_on_one(analysis, leaders.to_dict("records")[0])]
    else:
        tally = [*minima.successes_on_many(analysis, leaders)]
    doubts = [*minima.on_identical_runs(analysis), *search.doubts(analysis)]
    if len(analysis.identical) == len(leaders) and leaders["f_star"].isna().all():
        tally = []
    return (
        _in("search", [" ".join(tally + doubts)]),
        _in("search", search.on_bounds(every), search.on_noise(every)),
        _in("search", minima.on_references(analysis), search.on_variables(analysis))
        + _in("files", search.on_folders(analysis)),
    )


def _on_solvers(analysis: Analysis) -> _Ranked:
    every, by_budget = [*analysis.ends.values()], bool(len(analysis.budget_effects))
    compared = _in("best", on_setting_groups(analysis))
    compared += _in("solvers", solvers.on_solvers(analysis))
    paper = _in("paper", minima.on_paper(analysis))
    first = _in("budget", budget.on_budget(analysis)) + paper if by_budget else paper + compared
    first += _in("best", about_setting_groups(analysis))
    rates = _in("solvers", solvers.on_success_rates(analysis))
    second = _in("minima", minima.on_minima(analysis)) + rates * (not by_budget)
    second += (compared + rates) * by_budget + _in("budget", on_cheapest_setting(analysis))
    second += _in("options", on_options(analysis))
    lesser = _in("solvers", solvers.on_too_few_problems(analysis))
    lesser += _in("minima", minima.on_references(analysis), minima.on_distinct_points(analysis))
    lesser += _in("settings", minima.on_identical_runs(analysis), _single_runs(analysis))
    own = [*search.on_noise(every), *search.doubts(analysis), *search.on_variables(analysis)]
    own += search.on_bounds(every)
    if len(every) < len(analysis.leaders):  # These tell of the user's own models alone.
        own = [f"{listed_problems(analysis.ends)}: {text}" for text in own]
    return first, second, lesser + _in("best-points", own, search.on_folders(analysis))


def _single_runs(analysis: Analysis) -> Iterator[str]:
    if analysis.design.cells["runs"].max() == 1:
        yield "With one run for each setting, there is no variance and no interval for E."
