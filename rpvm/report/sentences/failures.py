"""The findings on what is missing: runs to come, and runs or evaluations that failed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rpvm.formatting import count, counted, listed, number, percent
from rpvm.model.failure import Failure
from rpvm.report.analysis import ONE_BY_ONE, Analysis
from rpvm.report.failures import causes, examples, failed_folders


def on_unfinished(analysis: Analysis) -> Iterator[str]:
    cells, planned = analysis.design.cells, analysis.info.planned
    if (done := cells["runs"].sum()) < planned:
        pools = {id(one): one for n, one in analysis.candidates.items() if n in analysis.unfinished}
        saved = sum(int((~one.table["is_end"]).sum()) for one in pools.values())
        yield (
            f"The study is unfinished: {count(done)} of its {counted(planned, 'run')} are done."
            + f" Its journal holds {counted(saved, 'evaluation')} of the unfinished problems."
            * bool(saved)
        )
    valued = analysis.leaders["instance"] if analysis.info.has_fits else ()
    waiting = [name for name in valued if name in analysis.models and analysis.models[name].is_fit]
    if waiting := [name for name in waiting if name not in analysis.fits]:
        yield f"The errors of the fit are still to be found for {listed(waiting)}."


def on_failed_runs(analysis: Analysis) -> Iterator[str]:
    cells, infeasible = analysis.design.cells, analysis.infeasible_runs
    done, failed = cells["runs"].sum(), cells["failed"].sum() - len(infeasible)
    if failed:
        others = cells["failed"].sub(infeasible["row"].value_counts(), fill_value=0)
        opening = f"No run ended well: {counted(done, 'run')} failed."
        if failed < done:
            opening = (
                f"{count(failed)} of {counted(done, 'run')} failed, on "
                f"{listed(cells.loc[others > 0, 'instance'].unique())}{_blamed(analysis, others)}."
            )
            if analysis.about_solvers:
                opening += f" {_counted_as(analysis)}; E and V describe the other runs only."
        yield f"{opening} The first cause is: {examples(analysis)[0].cause}"


def on_infeasible_runs(analysis: Analysis) -> Iterator[str]:
    """What a requirement is missed by is said with its name, in another sentence."""
    if (runs := analysis.infeasible_runs).empty:
        return
    unnamed = runs.loc[[not analysis.models[name].pool for name in runs["instance"]], "maxcv"]
    done = counted(analysis.design.cells["runs"].sum(), "run")
    yield (
        f"{count(len(runs))} of {done} found no feasible point, on "
        + listed(runs["instance"].unique())
        + f": the nearest misses a constraint by {number(unnamed.min())}" * bool(len(unnamed))
        + "."
        + " Such runs have no value, and count as misses." * analysis.about_solvers
        + " Check that the constraints can be met." * analysis.leaders.empty
        + " Raise max_evals, or start from the best points of a sample, with start_from."
    )


def on_failed_evaluations(analysis: Analysis) -> Iterator[str]:
    """The journal counts a point once, however many runs have asked for it."""
    runs_failed = analysis.design.cells["failed"].sum() > len(analysis.infeasible_runs)
    found, named = causes(analysis), examples(analysis)[0].cause if runs_failed else ""
    total, skipped = sum(cause.evaluations for cause in found), analysis.skipped_evaluations
    said = []
    if skipped and total:
        said.append(f"{counted(total, 'evaluation')} failed and had no value.")
    elif skipped:
        said.append(f"In runs that ended well, {counted(skipped, 'evaluation')} failed.")
    for cause in found[:ONE_BY_ONE]:
        if not named or _without_numbers(named) not in _without_numbers(cause.text):
            share = f"{percent(cause.evaluations / total)} of " * (len(found) > 1)
            said.append(f"The cause of {share}the failed evaluations is: {cause.text}")
    yield from [" ".join(said[:2]), *said[2:]] if said else []


def on_folders(analysis: Analysis) -> Iterator[str]:
    failed = analysis.design.cells["failed"].any() or len(analysis.failed_evaluations)
    for folder in failed_folders(analysis)[:1] if failed or analysis.skipped_evaluations else ():
        yield f"The files of a failed evaluation are in {folder}."


def _without_numbers(cause: str) -> str:
    return Failure("error", cause).cause_key


def _blamed(analysis: Analysis, failed: pd.Series) -> str:
    """Settings are named, or their solvers if they are many."""
    design = analysis.design
    if design.cells["solver"].nunique() == 1:
        return ""
    names = design.names if design.names[failed > 0].nunique() <= ONE_BY_ONE else design.labels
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
