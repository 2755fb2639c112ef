"""The findings about a user's model: how far its best point can be trusted."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rpvm.files.kept_folders import KeptFolders
from rpvm.formatting import count, listed, number, value_text
from rpvm.report.analysis import Analysis
from rpvm.stats.ends import NEARLY_AS_GOOD, NEARLY_AS_LIKELY, Ends
from rpvm.study.info import written_note

_LIMITS = {"budget": "max_evals", "time": "max_time", "iterations": "k_max"}


def warnings_about(analysis: Analysis) -> Iterator[str]:
    if written := [name for launch in analysis.info.launches[-1:] for name in launch.written]:
        yield written_note(written)


def trust(analysis: Analysis) -> Iterator[str]:
    every = list(analysis.ends.values())
    for topic in (_noise, _limits, _disagreement, _bounds):
        yield from topic(every)
    if "start_from" in analysis.info.options and analysis.info.repeats > 1:
        yield (
            "Runs with start_from began at the best points of earlier results. Their agreement "
            "proves less, and their counts leave out the evaluations that found those points."
        )
    elif analysis.leaders["f_star"].isna().any():
        yield from _same_start(every)
    yield from _folders(analysis, every)


def agreement(ends: Ends) -> str:
    """At looser tolerances, if more runs agree there."""
    factor, sign, it = (1, "", "its log-likelihood") if ends.model.unit else (100, "%", "it")
    steps = [(f"{factor * by:g}{sign}", count(runs)) for by, runs in ends.looser().items()]
    first = [f"{runs} of {len(ends.runs):,} runs are within {by} of {it}" for by, runs in steps[:1]]
    return "".join(first + [f", and {runs} within {by}" for by, runs in steps[1:][-1:]])


def nearly_as_good(ends: Ends) -> str:
    return f"{NEARLY_AS_LIKELY:g} in log-likelihood" if ends.model.unit else f"{NEARLY_AS_GOOD:.0%}"


def _on(chosen: list[Ends], every: list[Ends]) -> str:
    return f" on {listed(ends.instance for ends in chosen)}" * (len(chosen) < len(every))


def _noise(every: list[Ends]) -> Iterator[str]:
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
        yield (
            f"There is noise{_on(measured, every)}. A run's value is a mean of fresh evaluations, "
            f"with a standard error of about {size}, and the tolerance is widened to match."
        )
    if len(measured) == 1 and len(measured[0].runs) > 1:
        yield (
            "The best of several means is a lucky one. The mean over the runs is not: "
            f"{with_error(*measured[0].mean)}."
        )


def with_error(value: float, error: float) -> str:
    """To the second digit of the error."""
    if not (error > 0 and value):
        return number(value, 10)
    digits = int(np.floor(np.log10(abs(value))) - np.floor(np.log10(error))) + 2
    return f"{number(value, int(np.clip(digits, 1, 15)))} ± {number(error)}"


def _limits(every: list[Ends]) -> Iterator[str]:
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
                f"{which}{_on(chosen, every)} ended for lack of budget, and a longer search may "
                f"find a better value. Raise {limit}."
            )


def _disagreement(every: list[Ends]) -> Iterator[str]:
    chosen = [ends for ends in every if ends.loose]
    names = {e.model.variables[j].name: difference(e, j) for e in chosen for j in e.loose}
    which = listed(name if len(chosen) > 1 else f"{name} ({text})" for name, text in names.items())
    if chosen and all(ends.model.noisy for ends in chosen):
        yield f"Under the noise{_on(chosen, every)}, runs that end about as good differ in {which}."
    elif chosen:
        yield f"Runs that end about as good differ in {which}{_on(chosen, every)}."
    elif len(every) == 1 and every[0].confirmed:
        yield (
            f"The {every[0].good.sum():,} runs that end about as good agree on every variable. "
            "That tells of the search, and not of how well any data determine them."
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


def _bounds(every: list[Ends]) -> Iterator[str]:
    sides: dict[str, list[Ends]] = {}
    for ends in every:
        for name, side in ends.at_bounds().items():
            sides.setdefault(f"the {side} bound of {name}", []).append(ends)
    if where := listed(side + _on(chosen, every) for side, chosen in sides.items()):
        yield f"The best point lies on {where}. A wider range may hold a better value."


def _same_start(every: list[Ends]) -> Iterator[str]:
    chosen = [ends for ends in every if ends.confirmed]
    if names := listed({name: None for ends in chosen for name in ends.with_one_start}):
        yield (
            f"All runs had the same start in {names}, so their agreement proves less. With bounds, "
            "random_start = true gives each its own."
        )


def _folders(analysis: Analysis, every: list[Ends]) -> Iterator[str]:
    root = analysis.results.folder
    if analysis.results.joined:
        return
    if len(every) == 1 and isinstance(folder := every[0].best.get("folder"), str):
        yield f"The best point's files are in {root.location}/{folder}."
    elif any(ends.model.kept_folders for ends in every):
        yield f"The column folder names each best point's files, under {root.location}."


def failed_folders(analysis: Analysis) -> list[str]:
    places = dict.fromkeys(m.kept_folders for m in analysis.info.models if m.kept_folders)
    roots = {one.location: one for one in analysis.results.folders}.values()
    return [one for root in roots for at in places for one in KeptFolders(root, at).failures()]
