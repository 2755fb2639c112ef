"""What the commands print."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from rpvm import problems as built_in
from rpvm.cluster.connection import cores
from rpvm.study.progress import duration, printable

if TYPE_CHECKING:
    import pandas as pd

    from rpvm.study.costs import Estimate
    from rpvm.study.results import Results
    from rpvm.study.status import Status

_MOST_ROWS = 48
_LOG_WIDTH = 140


def _say(*things: Any) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _LOG_WIDTH
    for thing in things:
        console.print(thing, soft_wrap=isinstance(thing, str))


def _table(labels: list[str], numbers: list[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for name in labels:
        table.add_column(name, overflow="fold")
    for name in numbers:
        table.add_column(name, justify="right", no_wrap=True)
    return table


def _number(value: float | None, form: str) -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def results(found: Results, with_report: bool) -> None:
    from rpvm.report.sentences import findings

    summary = found.summary
    shown = _chosen_rows(summary)
    _say("", printable(found.info.title), "", _summary_table(shown, summary), "")
    if len(shown) < len(summary):
        _say(f"These are {len(shown):,} of {len(summary):,} cells, each problem's best first.")
    reference = (
        "f*" if summary["f_star"].notna().all() else "f* or, without it, the best value found"
    )
    _say(
        f"E and V are the mean and the variance of the minima. The gap is from E to {reference}.",
        "",
    )
    _say(*(f"• {printable(sentence)}" for sentence in findings(found)), "")
    _say(f"Tables:  {found.location}/ runs.parquet, summary.parquet, traces.parquet")
    if with_report:
        _say(f"Figures: {found.location}/figures", f"Report:  {found.location}/report.html")


def _chosen_rows(summary: pd.DataFrame) -> pd.DataFrame:
    """All cells if they fit a screen. Else evenly spaced ranks of each problem's cells."""
    if len(summary) <= _MOST_ROWS:
        return summary
    problem = summary["instance"].factorize()[0]
    each = max(1, min(5, _MOST_ROWS // (problem.max() + 1)))
    # Among the cells that reach the target, the cheapest is the best.
    level = summary[["fun_mean", "target"]].max(axis=1, skipna=False)
    ranked = summary.assign(_problem=problem, _level=level)
    ranked = ranked[problem < _MOST_ROWS].sort_values(["_problem", "_level", "nfev_mean"])
    cells = ranked.groupby("_problem")
    last = cells["cell"].transform("size") - 1
    ranks = [(last * step / max(each - 1, 1)).round() == cells.cumcount() for step in range(each)]
    return ranked.loc[np.any(ranks, axis=0)]


def _summary_table(shown: pd.DataFrame, summary: pd.DataFrame) -> Table:
    one_method, failures = summary["method"].nunique() == 1, bool(summary["failed"].any())
    numbers = ["E", "gap", "V", "solved", *["failed"] * failures, "evals"]
    table, previous = _table(["problem", "solver"], numbers), None
    for cell in shown.to_dict("records"):
        details = cell["solver"].removeprefix(cell["method"])[2:-1]
        table.add_row(
            "" if cell["instance"] == previous else printable(cell["instance"]),
            printable(details if one_method and details else cell["solver"]),
            _number(cell["fun_mean"], ".8g"),
            _number(cell["gap_mean"], ".1e"),
            _number(cell["fun_var"], ".1e"),
            f"{cell['successes']}/{cell['runs']}",
            *[str(cell["failed"])] * failures,
            _number(cell["nfev_mean"], ",.0f"),
        )
        previous = cell["instance"]
    return table


def estimate(work: Estimate, workers: int | None) -> None:
    stale = f" ({work.stale:,} of them stale)" if work.stale else ""
    _say(f"{work.runs:,} runs in {work.cells:,} cells, {work.runs_to_do:,} to do{stale}.")
    if work.runs_to_do:
        count = cores() if workers is None else max(workers, 1)
        shared = f", or {duration(work.seconds / count)} on {count} workers" if count > 1 else ""
        _say(f"About {work.evaluations:,} evaluations.")
        _say(f"Estimated time: {duration(work.seconds)} on one core{shared}.")


def status(state: Status) -> None:
    done = sum(state.counts.values())
    phase = "finished" if done == state.planned else "stopped; run it again to go on"
    counts = ", ".join(f"{count:,} {name}" for name, count in state.counts.items() if count)
    _say(f"{printable(state.title)}: {f'running ({state.driver})' if state.driver else phase}")
    _say(f"{done:,} of {state.planned:,} runs done" + (f": {counts}" if counts else ""))
    if state.stale:
        _say(f"{state.stale:,} runs are stale, and are still to be made again.")
    _say(*(f"store/{part} is damaged. Run the study to remake it." for part in state.damaged))
    if launch := state.launch:
        _say(f"Last started at {launch.started} on {launch.host}, in {launch.executor}.")
    if 1 < len(state.problems) <= _MOST_ROWS:
        table = _table(["problem"], ["done", "failed", "planned"])
        for name, numbers in state.problems.items():
            table.add_row(printable(name), *(f"{number:,}" for number in numbers))
        _say("", table)


def problems() -> None:
    table = _table(["name", "sizes", "description"], ["f*"])
    for entry in built_in.catalogue():
        sizes = ", ".join(f"{name}={size}" for name, size in entry.sizes.items())
        f_star = _number(built_in.get(entry.name).f_star, ".8g")
        table.add_row(entry.name, sizes, entry.description, f_star)
    _say(table, "", "Sizes can be swept. f* is for the size shown.")
