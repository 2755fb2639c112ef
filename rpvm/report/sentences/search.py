"""The findings on the search of a user's model: how far its best point can be trusted."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rpvm.formatting import count, listed, listed_problems, number, value_text, with_error
from rpvm.report.analysis import Analysis
from rpvm.stats.ends import NEARLY_AS_GOOD, NEARLY_AS_LIKELY, Ends

_MOST_BOUNDS, _MOST_FOLDERS = 4, 8
_LIMITS = {"budget": "max_evals", "time": "max_time", "iterations": "k_max"}


def doubts(analysis: Analysis) -> Iterator[str]:
    """Why runs that agree prove less, and why a longer search may do better."""
    every = [one for one in analysis.ends.values() if one.cell not in analysis.identical]
    if "start_from" in analysis.info.options and analysis.info.repeats > 1:
        yield (
            "The runs began at the best points of earlier results (start_from), so their agreement "
            "proves less."
            + " Their counts leave out the evaluations that found those points."
            * analysis.about_solvers
        )
    elif analysis.leaders["f_star"].isna().any():
        yield from _same_start(every)
    yield from _limits([*analysis.ends.values()], bool(analysis.design.cells["failed"].any()))


def agreement(ends: Ends) -> str:
    """At looser tolerances, if more runs agree there."""
    factor, sign, it = (1, "", "its log-likelihood") if ends.model.unit else (100, "%", "it")
    steps = [(f"{factor * by:g}{sign}", count(runs)) for by, runs in ends.looser().items()]
    first = [f"{runs} of {len(ends.runs):,} runs are within {by} of {it}" for by, runs in steps[:1]]
    return "".join(first + [f", and {runs} within {by}" for by, runs in steps[1:][-1:]])


def nearly_as_good(ends: Ends) -> str:
    return f"{NEARLY_AS_LIKELY:g} in log-likelihood" if ends.model.unit else f"{NEARLY_AS_GOOD:.0%}"


def _on(chosen: list[Ends], every: list[Ends]) -> str:
    """Names the chosen problems, and counts them if the names cannot all be given."""
    if len(chosen) == len(every):
        return ""
    names = listed_problems(ends.instance for ends in chosen)
    return (
        f" on {len(chosen):,} of {len(every):,} problems, namely {names}"
        if len(chosen) > 4
        else f" on {names}"
    )


def on_noise(every: list[Ends]) -> Iterator[str]:
    noisy = [ends for ends in every if ends.model.noisy]
    measured = [ends for ends in noisy if ends.runs["fun_se"].notna().all()]
    if cut_short := [ends for ends in noisy if ends.runs["fun_se"].isna().any()]:
        yield (
            f"There is noise{_on(cut_short, every)}, and the runs ended before they took a mean. "
            "Their values are the luckiest draws, and too good."
        )
    if measured:
        errors = [ends.runs["fun_se"].median() for ends in measured]
        size = " to ".join(dict.fromkeys(map(number, (min(errors), max(errors)))))
        said = (
            f"There is noise{_on(measured, every)}. Each run's value is a mean of fresh "
            f"evaluations, with a standard error of about {size}."
        )
        if len(measured) == 1 and len(measured[0].runs) > 1:
            said += (
                " The best of several such values is usually a lucky one, so expect the mean over "
                f"all runs: {with_error(*measured[0].mean)}."
            )
        yield said


def _limits(every: list[Ends], some_failed: bool) -> Iterator[str]:
    """Runs that agree from different starts have had enough, whatever ended them."""
    doubtful = [
        e for e in every if len(e.runs) == 1 or e.with_one_start or (e.gaps > e.target_gap).any()
    ]
    for stop, limit in _LIMITS.items():
        if chosen := [ends for ends in doubtful if (ends.runs["stop"] == stop).any()]:
            stops = pd.concat([ends.runs["stop"] for ends in chosen])
            ended = count((stops == stop).sum())
            which = f"{ended} of {count(len(stops))} runs" if len(stops) > 1 else "The run"
            yield (
                f"{which}{' with a result' * some_failed}{_on(chosen, every)} ended for lack of "
                f"budget, and a longer search may find a better value. Raise {limit}."
            )


def on_variables(analysis: Analysis) -> Iterator[str]:
    """Not of a fit with errors: those say more, and it is noted if a run ends far outside them."""
    with_errors = {name for name, fit in analysis.fits.items() if fit.cov}
    every = [*analysis.ends.values()]
    told = [e for e in every if e.cell not in analysis.identical and e.instance not in with_errors]
    chosen = [ends for ends in told if ends.loose]
    names = {e.model.variables[j].name: difference(e, j) for e in chosen for j in e.loose}
    which = listed(name if len(chosen) > 1 else f"{name} ({text})" for name, text in names.items())
    if chosen and all(ends.model.noisy for ends in chosen):
        yield f"Under the noise{_on(chosen, every)}, the best runs differ in {which}."
    elif chosen:
        yield f"Runs that end at or near the best value differ in {which}{_on(chosen, every)}."
    elif len(every) == len(told) == 1 and every[0].confirmed:
        yield (
            f"The {every[0].good.sum():,} best runs agree on every variable."
            + " That says nothing about how well the data determine them." * every[0].model.is_fit
        )


def difference(ends: Ends, place: int) -> str:
    """How far apart the good runs end in one variable. A range would pass for an interval."""
    variable = ends.model.variables[place]
    numbers = np.unique([*ends.points[ends.good, place], ends.best["x"][place]]).tolist()
    if variable.values:
        return f"with {listed(value_text(variable.value(one), 4) for one in numbers)}"
    if variable.log and numbers[-1] > 2 * numbers[0] > 0:
        return f"by a factor of {number(numbers[-1] / numbers[0])}"
    return f"by up to {number(numbers[-1] - numbers[0])}"


def on_bounds(every: list[Ends]) -> Iterator[str]:
    sides: dict[str, list[Ends]] = {}
    for ends in every:
        for name, side in ends.at_bounds().items():
            sides.setdefault(f"the {side} bound of {name}", []).append(ends)
    ordered = sorted(sides.items(), key=lambda pair: -len(pair[1]))
    advice = "A wider range may hold a better value."
    if not any(ends.confirmed for chosen in sides.values() for ends in chosen):
        advice = "If further runs confirm that, a wider range may hold a better value."
    if len(ordered) > _MOST_BOUNDS and len(every) > 1:
        total = len({ends.instance for chosen in sides.values() for ends in chosen})
        yield (
            f"On {total:,} of {len(every):,} problems the best point lies on a bound, most often "
            f"on {ordered[0][0]}. {advice}"
        )
    elif where := _each_bound(ordered, every):
        yield f"The best point lies on {where}. {advice}"


def _each_bound(sides: list[tuple[str, list[Ends]]], every: list[Ends]) -> str:
    each = [side + _on(chosen, every) for side, chosen in sides]
    return listed(each, 24) if len(every) == 1 else ", and on ".join(each)


def _same_start(every: list[Ends]) -> Iterator[str]:
    chosen = [ends for ends in every if ends.confirmed]
    if names := listed({name: None for ends in chosen for name in ends.with_one_start}):
        yield (
            f"All runs had the same start in {names}, so their agreement proves less. With bounds, "
            "random_start = true gives each its own."
        )


def on_folders(analysis: Analysis) -> Iterator[str]:
    if analysis.results.joined:
        return
    root = analysis.results.folder.location
    kept = {name: ends.best.get("folder") for name, ends in analysis.ends.items()}
    kept = {name: folder for name, folder in kept.items() if isinstance(folder, str)}
    if 0 < len(kept) <= _MOST_FOLDERS:
        for name, folder in kept.items():
            yield analysis.on(name, f"the files of the best run's point are in {root}/{folder}.")
    elif any(ends.model.kept_folders for ends in analysis.ends.values()):
        yield f"The files of each run's best point are under {root}, where runs.parquet says."
