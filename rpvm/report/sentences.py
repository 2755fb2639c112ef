"""The findings: a few plain sentences, computed from the data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rpvm.formatting import count, counted, listed, measured, number, percent
from rpvm.goal.goal import Goal
from rpvm.model.failure import Failure
from rpvm.report.analysis import Analysis
from rpvm.report.answers import answer, on_solvers
from rpvm.report.failures import causes, examples
from rpvm.report.fits.sections import findings as fit_findings
from rpvm.report.model_sentences import (
    agreement,
    failed_folders,
    nearly_as_good,
    trust,
    warnings_about,
    with_error,
)
from rpvm.report.option_sentences import on_options
from rpvm.report.requirements import on_best_points, on_evaluations
from rpvm.report.samples.sentences import headlines
from rpvm.report.setting_sentences import about_setting_groups, on_setting_groups
from rpvm.stats.advice import CONFIDENCE
from rpvm.storage.results import Results

_ONE_BY_ONE = 3  # up to this many problems get sentences of their own


def findings(results: Results, *, tolerance: float | None = None) -> list[str]:
    """Sentences on the budget, the better solver, the minimum, and which option matters."""
    analysis = Analysis(results, tolerance)
    return [*answer(analysis), *further_findings(analysis)]


def further_findings(analysis: Analysis) -> list[str]:
    """Those that follow the answer."""
    return [*fit_findings(analysis), *other_findings(analysis)]


def other_findings(analysis: Analysis) -> list[str]:
    around, others = headlines(analysis.samples)
    if not analysis.has_runs:
        return [*analysis.info.notes, *warnings_about(analysis), *others, *around]
    sentences = [*analysis.info.notes, *warnings_about(analysis), *_unfinished(analysis)]
    sentences += [
        *on_best_points(analysis),
        *around,
        *_failures(analysis),
        *about_setting_groups(analysis),
    ]
    if len(analysis.leaders):
        for topic in (_minima, trust, _references, _paper, _basins, _solvers, on_options, _budget):
            sentences += topic(analysis)
    return sentences + others


def _unfinished(analysis: Analysis) -> Iterator[str]:
    cells, planned = analysis.design.cells, analysis.info.planned
    if (done := cells["runs"].sum()) < planned:
        yield f"The study is unfinished: {count(done)} of its {counted(planned, 'run')} are done."
        yield from on_evaluations(analysis)
    valued = analysis.leaders["instance"] if analysis.info.has_fits else ()
    waiting = [name for name in valued if name in analysis.models and analysis.models[name].is_fit]
    if waiting := [name for name in waiting if name not in analysis.fits]:
        yield f"The errors of the fit are still to be found for {listed(waiting)}."


def _failures(analysis: Analysis) -> Iterator[str]:
    cells = analysis.design.cells
    done, failed = cells["runs"].sum(), cells["failed"].sum()
    if len(infeasible := _infeasible(analysis)):
        failed -= len(infeasible)
        yield _without_feasible_point(analysis, infeasible)
    if failed and failed == done:
        yield f"No run ended well: {counted(done, 'run')} failed."
        yield f"The first cause is: {examples(analysis)[0].cause}"
    elif failed:
        others = cells["failed"].sub(infeasible["row"].value_counts(), fill_value=0)
        yield (
            f"{count(failed)} of {counted(done, 'run')} failed, on "
            f"{listed(cells.loc[others > 0, 'instance'].unique())}{_blamed(analysis, others)}. "
            f"{_counted_as(analysis)}; E and V describe the other runs only."
        )
        yield f"The first cause is: {examples(analysis)[0].cause}"
    yield from _failed_evaluations(analysis, bool(failed))
    if cells["runs"].max() == 1:
        yield "With one run a setting, there is no variance and no interval for E."


def _without_feasible_point(analysis: Analysis, runs: pd.DataFrame) -> str:
    """What a requirement is missed by is said with its name, in another sentence."""
    unnamed = runs.loc[[not analysis.models[name].pool for name in runs["instance"]], "maxcv"]
    done = counted(analysis.design.cells["runs"].sum(), "run")
    return (
        f"{count(len(runs))} of {done} found no feasible point, on "
        + listed(runs["instance"].unique())
        + f": the nearest misses a constraint by {number(unnamed.min())}" * bool(len(unnamed))
        + ". Such runs have no value, and count as misses."
        + " Check that the constraints can be met, or raise max_evals." * bool(len(unnamed))
    )


def _failed_evaluations(analysis: Analysis, runs_failed: bool) -> Iterator[str]:
    if skipped := _skipped(analysis):
        yield f"In runs that ended well, {counted(skipped, 'evaluation')} failed and had no value."
    found, named = causes(analysis), examples(analysis)[0].cause if runs_failed else ""
    total = sum(cause.evaluations for cause in found)
    for cause in found[:_ONE_BY_ONE]:
        if not named or _without_numbers(named) not in _without_numbers(cause.text):
            share = f"{percent(cause.evaluations / total)} of " * (len(found) > 1)
            yield f"The cause of {share}the failed evaluations is: {cause.text}"
    for folder in failed_folders(analysis)[:1] if skipped or runs_failed or found else ():
        yield f"The files of a failed evaluation are in {folder}."


def _without_numbers(cause: str) -> str:
    return Failure("error", cause).cause_key


def _blamed(analysis: Analysis, failed: pd.Series) -> str:
    """Settings are named, or their solvers if they are many."""
    design = analysis.design
    if design.cells["solver"].nunique() == 1:
        return ""
    names = design.names if design.names[failed > 0].nunique() <= _ONE_BY_ONE else design.labels
    counts = failed.groupby(names, sort=False).sum()
    each = (f"{count(number)} with {name}" for name, number in counts[counts > 0].items())
    return f": {listed(each, 8)}" * (names.nunique() > 1)


def _counted_as(analysis: Analysis) -> str:
    design = analysis.design
    runs = design.read(
        "runs", ["status", "evals_to_target"], np.flatnonzero(design.cells["failed"])
    )
    if arrived := runs.loc[runs["status"] != "ok", "evals_to_target"].count():
        return f"Of them, {count(arrived)} had reached the target, and count in success rates"
    return "They count as misses in success rates"


def _infeasible(analysis: Analysis) -> pd.DataFrame:
    design, cells = analysis.design, analysis.design.cells
    rows = np.flatnonzero((cells["failed"] > 0) & cells["instance"].isin(analysis.models))
    if not len(rows):
        return pd.DataFrame({"row": []})
    runs = design.read("runs", ["status", maxcv := design.run_column("maxcv")], rows)
    runs = runs[runs["status"] == "infeasible"].rename(columns={maxcv: "maxcv"})
    return runs.assign(instance=cells["instance"].to_numpy()[runs["row"]])


def _skipped(analysis: Analysis) -> int:
    results = analysis.design.results
    if "nfail" not in results.read("runs", repeats=0):  # Tables of format 1, without their store.
        return 0
    runs = analysis.design.read("runs", ["nfail", "status"])
    return int(runs.loc[runs["status"] == "ok", "nfail"].sum())


def _minima(analysis: Analysis) -> Iterator[str]:
    leaders = analysis.leaders[~analysis.leaders["instance"].isin(analysis.in_trade_offs)]
    if len(leaders) <= _ONE_BY_ONE:
        names = analysis.name_of(leaders["cell"])
        for leader, name in zip(leaders.to_dict("records"), names, strict=True):
            setting = name if analysis.design.cells["solver"].nunique() > 1 else None
            yield _minimum(analysis, leader, setting)
        return
    known = leaders["f_star"].notna()
    best = (
        "some setting" if analysis.setting_groups else "the best setting"
    )  # That is another one there.
    if known.any():
        yield _known_minima(leaders[known], "" if known.all() else " with a known f*", best)
    if not known.all():
        once = leaders.loc[~known & (leaders["successes"] == 1) & (leaders["runs"] > 1), "instance"]
        always = (leaders.loc[~known, "success_rate"] == 1).sum()
        nearly = [name for name in once if name in analysis.ends and analysis.ends[name].confirmed]
        margins = " or ".join({nearly_as_good(analysis.ends[name]): None for name in nearly})
        alone = listed(name for name in once if name not in nearly)
        if leaders["runs"].max() == 1:
            yield "No best value is confirmed by a second run. Raise repeats."
            return
        yield (
            f"Every run of {best} agrees on the best value on {count(always)} of "
            f"{counted((~known).sum(), 'problem')} with no known f*."
            + f" A second run comes within {margins} on {listed(nearly)}." * bool(nearly)
            + f" Only one of its runs found that value on {alone}." * bool(alone)
        )


def _known_minima(leaders: pd.DataFrame, kind: str, best: str) -> str:
    missed = leaders[leaders["successes"] == 0]
    reached, always = len(leaders) - len(missed), int((leaders["success_rate"] == 1).sum())
    always *= bool(leaders["runs"].max() > 1)
    gaps = zip(missed["instance"], missed["lowest"] - missed["f_ref"], strict=True)
    nearest = listed(f"{name} (smallest gap {number(gap)})" for name, gap in gaps)
    where = "on each" if always == reached else f"on {count(always)} of them"
    return (
        f"Runs reached the target on {count(reached)} of {counted(len(leaders), 'problem')}{kind}"
        + (f", and {where} {best} always did." if always else ".")
        + (f" None did on {nearest}." if nearest else "")
    )


def _minimum(analysis: Analysis, leader: dict[Any, Any], setting: str | None) -> str:
    instance, ends = leader["instance"], analysis.ends.get(leader["instance"])
    aim = analysis.models[instance].goal if instance in analysis.models else Goal()
    value, x = measured(aim.sign * leader["lowest"]), leader["x_lowest"]
    if ends and ends.model.noisy:
        value, x = with_error(aim.sign * ends.best["fun"], ends.best["fun_se"]), ends.best["x"]
    where = "x = " * (not (ends and ends.model.named)) + analysis.point(instance, x)
    side = "below" if aim.maximize else "above"
    found = f"On {instance} the {aim.best} is {value}, at {where}."
    looser = agreement(ends) if ends and np.isnan(leader["f_star"]) else ""
    if not leader["successes"]:
        gap = number(leader["lowest"] - leader["f_ref"])
        return f"{found} That is {gap} {side} f*, so no run reached the target."
    if np.isnan(leader["f_star"]) and leader["successes"] == 1:
        if looser:
            return f"{found} No second run is within the tolerance, but {looser}."
        remedy = " Raise repeats." * (leader["runs"] == 1)
        return f"{found} No setting found it twice, so it is unconfirmed.{remedy}"
    which = f"With the best setting, {setting}, " if setting else ""
    f_star = aim.sign * leader["f_star"]
    goal = "that value" if np.isnan(f_star) else f"f* = {measured(f_star)}"
    if analysis.setting_groups:  # The best of so many rates is a lucky one.
        own = analysis.design.cells[analysis.design.cells["instance"] == instance]
        tally = f"{count(own['successes'].sum())} of {counted(own['runs'].sum(), 'run')}"
        return f"{found} Over all settings, {tally} came within the tolerance of {goal}."
    return (
        f"{found} {which}{count(leader['successes'])} of {counted(leader['runs'], 'run')} came "
        f"within the tolerance of {goal} (95% interval for the rate: "
        f"{percent(leader['success_low'])} to {percent(leader['success_high'])})."
        + f" {looser}."
        * bool(looser)
    )


def _references(analysis: Analysis) -> Iterator[str]:
    leaders = analysis.leaders
    unknown = leaders["f_star"].isna()
    wholly = unknown.groupby(leaders["problem"]).transform("all") & leaders["problem"].duplicated(
        False
    )
    if names := listed(leaders["problem"].where(wholly, leaders["instance"])[unknown].unique()):
        yield (
            f"f* is unknown for {names}, so gaps and successes refer to the best value found. "
            + (
                "A better one may exist."
                if analysis.maximises
                else "The true minimum may be lower."
            )
        )
    margin = analysis.design.target_gap[analysis.design.leaders().index]
    noisy = leaders["instance"].isin(analysis.info.noise_margins)  # One mean of many may be lucky.
    below = leaders["lowest"].mask(noisy, leaders["fun_mean"]) < leaders["f_star"] - np.maximum(
        margin, 1e-9 * leaders["f_star"].abs()
    )
    if names := listed(leaders.loc[below, "instance"]):
        way, best = ("beyond", "best value") if analysis.maximises else ("below", "minimum")
        yield f"Runs went {way} the stated f* on {names}: it is not the {best}."
    records = leaders["instance"].isin(analysis.info.best_known) & ~below
    if names := listed(leaders.loc[records, "instance"]):
        yield f"For {names}, f* is the best value known and no proven minimum."


def _paper(analysis: Analysis) -> Iterator[str]:
    found = analysis.published
    found = found[found["descent"].astype(bool) & ~found["row"].isin(["V", "x"])]
    if len(found):
        printed, half_digit = found["published"].astype(float), found["half_digit"]
        higher = found["fun_mean"] > printed + half_digit
        impossible = int((printed + half_digit < found["f_star"]).sum())
        yield (
            f"Our E is as low as the paper's, or lower, for {count((~higher).sum())} of "
            f"{counted(len(found), 'published value')}."
            + (f" In {impossible} of the rest, the paper is below f*." if impossible else "")
        )


def _basins(analysis: Analysis) -> Iterator[str]:
    points = analysis.minimisers.groupby("instance", sort=False).size()
    points = points[
        [not (name in analysis.ends and analysis.ends[name].model.named) for name in points.index]
    ]
    whose = "a problem's own" if analysis.setting_groups else "the"
    if names := listed(f"{name} ({count(n)} points)" for name, n in points[points > 1].items()):
        yield (
            f"Runs of {whose} best setting end at distinct points on {names}, so the mean of x "
            "need not be a minimiser there."
        )


def _solvers(analysis: Analysis) -> Iterator[str]:
    if len(analysis.budget_effects):  # Else this is the answer.
        yield from (*on_setting_groups(analysis), *on_solvers(analysis))
    lines = analysis.rivals
    if lines.empty or not lines["successes"].any():
        return
    rates = lines.groupby("line", sort=False)["success_rate"].mean()
    rates = rates.sort_values(ascending=False, kind="stable")
    shares = "; ".join(f"{percent(rate)} with {name}" for name, rate in rates.items())
    yield f"The share of runs that reached the target is {shares}."


def _budget(analysis: Analysis) -> Iterator[str]:
    goals = {"success": "the target", "agreement": "the best value found, which may be no minimum,"}
    if not analysis.gives_advice or analysis.design.cells["runs"].max() == 1:
        return
    for kind, advice in analysis.advice.groupby("rate_of", sort=False):
        named = advice.assign(name=analysis.name_of(advice["cell"]))
        goal = f"{goals[str(kind)]} in at least {CONFIDENCE:.0%} of runs"
        yield from _advised(named, goal, analysis.design.cells["solver"].nunique() > 1)


def _advised(advice: pd.DataFrame, goal: str, several_settings: bool) -> Iterator[str]:
    reached, unproven, unreached = (
        advice[advice["verdict"] == verdict] for verdict in ("reached", "unproven", "unreached")
    )
    picks = [
        f"{pick['name']} on {pick['instance']} ({counted(pick['nfev_mean'], 'evaluation')})"
        for pick in reached.sort_values("nfev_mean", kind="stable").to_dict("records")
    ]
    if len(picks) > _ONE_BY_ONE:
        yield (
            f"On {counted(len(picks), 'problem')} a setting is shown to reach {goal}. The cheapest "
            f"ranges from {picks[0]} to {picks[-1]}."
        )
    elif picks:
        yield f"The cheapest setting shown to reach {goal} is {'; '.join(picks)}."
    if len(unproven):
        needed, first = int(unproven["repeats_needed"].max()), unproven.iloc[0]
        remedy = f": that takes {needed} or more" if unproven["runs"].min() < needed else ""
        choice = len(unproven) == 1 and several_settings
        yield (
            f"On {listed(unproven['instance'])}, the repeats are too few to tell whether a setting "
            f"reaches {goal}{remedy}." + (f" The likeliest is {first['name']}." if choice else "")
        )
    if len(unreached):
        yield f"On {listed(unreached['instance'])}, no setting tried reaches {goal}."
