"""What `rpvm status` shows, once or again and again."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from rich.console import Group
from rich.live import Live
from rich.text import Text

from rpvm.cli.printing import MOST_ROWS, console, empty_table, text_table
from rpvm.files.folder import Folder
from rpvm.files.lock import driver_of
from rpvm.formatting import assigned, count, counted, measured
from rpvm.report import failures
from rpvm.report.analysis import Analysis
from rpvm.report.requirements import requirements, verdict
from rpvm.schedule.progress import duration
from rpvm.storage.results import load
from rpvm.storage.status import ProblemStatus, Status, status_of, stored_files
from rpvm.storage.store import Store
from rpvm.text import printable

_MOST_RUNS = 50_000
"""For a larger study, finding the best points would take too long."""

_MOST_POINTS, _MOST_CAUSES = 8, 5
_TERMINAL_SECONDS, _LOG_SECONDS, _PATIENCE_SECONDS = 1.0, 5.0, 5.0


def show(folder: str) -> None:
    state = status_of(folder)
    for part in _overview(state) + _details(folder, state):
        console().print(part, soft_wrap=isinstance(part, str))


def watch(folder: str) -> None:
    """Until the study's driver has ended. A log gets each view that differs from the last."""
    terminal, shown = console(), None
    pause = _TERMINAL_SECONDS if terminal.is_terminal else _LOG_SECONDS
    with Live(console=terminal, auto_refresh=False, transient=True) as live:
        _wait_for_driver(folder)
        for state, details in _views(folder, pause):
            parts = _overview(state) + details
            if terminal.is_terminal:
                texts = (Text(part) if isinstance(part, str) else part for part in parts)
                live.update(Group(*texts), refresh=True)
            elif (news := (state.counts, state.problems, state.samples)) != shown:
                terminal.print(*parts, "", sep="\n")
                shown = news
    show(folder)


def _views(folder: str, pause: float) -> Iterator[tuple[Status, list[Any]]]:
    """While the study runs. Its results are read again only when it has stored more."""
    store, seen = Store(Folder(folder)), None
    while driver_of(store.folder):
        began = time.monotonic()
        if (stored := (store.manifest(), stored_files(folder))) != seen:
            state, seen = status_of(folder), stored
            details = _details(folder, state)
        yield replace(state, activity=store.activity()), details
        time.sleep(max(pause, 5 * (time.monotonic() - began)))


def _wait_for_driver(folder: str) -> None:
    """The study may have been started a moment ago."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline and not driver_of(Folder(folder)):
        time.sleep(0.25)


def _overview(state: Status) -> list[Any]:
    parts: list[Any] = [*map(printable, _lines(state))]
    if 1 < len(state.problems) <= MOST_ROWS:
        table = empty_table(["problem"], ["done", "failed", "planned", "evaluations", "best"])
        for name, one in state.problems.items():
            table.add_row(printable(name), *(f"{number:,}" for number in one[:-1]), _best(one.best))
        parts += ["", table]
    return parts


def _details(folder: str, state: Status) -> list[Any]:
    if not (state.has_models and 0 < state.planned <= _MOST_RUNS):
        return []
    analysis = Analysis(load(folder), with_every_point=True)
    return [*_failures(analysis), *_best_points(analysis)]


def _lines(state: Status) -> Iterator[str]:
    done = sum(state.counts.values())
    whole = done == state.planned and all(s.done == s.planned for s in state.samples.values())
    phase = "finished" if whole and not state.fits_to_do else "stopped; run it again to continue"
    counts = ", ".join(f"{number:,} {name}" for name, number in state.counts.items() if number)
    yield f"{state.title}: {f'running ({state.driver})' if state.driver else phase}"
    for name, one in state.samples.items():
        failed = f", {one.failed:,} failed" * bool(one.failed)
        yield f"Sample {name}: {one.done:,} of {counted(one.planned, 'point')} done{failed}"
    if state.planned or not state.samples:
        yield f"{done:,} of {state.planned:,} runs done" + (f": {counts}" if counts else "")
    if state.problems:
        yield _achieved([*state.problems.values()])
    if state.fits_to_do:
        yield f"The errors of {counted(state.fits_to_do, 'fit')} are still to be found."
    if now := state.activity:
        seconds = now.seconds_left - (time.time() - now.time)
        left = f", about {duration(max(seconds, 0))} left" if math.isfinite(seconds) else ""
        yield f"{now.busy:,} of {counted(now.workers, 'worker')} busy{left}"
    if state.stale:
        yield f"{state.stale:,} runs are out of date after an edit, and will be made again."
    yield from (f"{one} is damaged, and is left out. Run the study again." for one in state.damaged)
    if launch := state.launch:
        yield f"Last started at {launch.started} on {launch.host}, in {launch.executor}."


def _achieved(problems: list[ProblemStatus]) -> str:
    """The values of different problems cannot be compared, so several are only counted."""
    done = f"{sum(one.evaluations for one in problems):,} evaluations done"
    if len(problems) > 1:
        finished = sum(one.done == one.planned for one in problems)
        return f"{done}, {finished:,} of {len(problems):,} problems done"
    return done + f", best value {_best(problems[0].best)}" * math.isfinite(problems[0].best)


def _best(value: float) -> str:
    return format(value, ".8g") if math.isfinite(value) else "-"


def _best_points(analysis: Analysis) -> Iterator[Any]:
    points = [*analysis.best_points.values()]
    if not 0 < len(points) <= _MOST_POINTS:
        return
    yield ""
    for one in points:
        where = f" on {one.instance}" * (len(analysis.design.instances) > 1)
        which = "Best so far" if one.feasible else "Nearest to feasible"
        value = f"{one.model.goal.noun} {measured(one.value, 8)}"
        why = "" if one.feasible else f". It {verdict(one)}"
        yield printable(f"{which}{where}: {value}, at {assigned(one.params)}{why}.")
        if one.feasible and one.standings and len(points) > 1:
            each = (f"{s.wanted} by {s.size}" + " (binds)" * s.binds for s in one.standings)
            yield printable(f"  It meets {', '.join(each)}.")
    if len(points) == 1 and points[0].standings:
        yield from ("", text_table(requirements(analysis).text))


def _failures(analysis: Analysis) -> Iterator[str]:
    if causes := failures.causes(analysis):
        yield from ("", "Failed evaluations by cause (one that several runs share counts once):")
    for cause in causes[:_MOST_CAUSES]:
        yield printable(f"{count(cause.evaluations):>7}  {cause.kind}: {cause.text}")
    if rest := causes[_MOST_CAUSES:]:
        yield f"{count(sum(one.evaluations for one in rest)):>7}  of {len(rest):,} other kinds"
