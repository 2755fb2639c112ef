"""The failed runs and evaluations, gathered by cause."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rpvm.model.failure import error_kind
from rpvm.report.analysis import Analysis

_MOST_CELLS = 50
_MOST_RUNS = 2000
_MOST_CAUSES = 20
_MOST_CHARACTERS = 6000


@dataclass(frozen=True)
class Failure:
    """One cause on one problem, and the first run that it ended."""

    instance: str
    status: str
    cause: str
    setting: str
    repeat: int
    seed: int
    details: str


def tally(analysis: Analysis) -> pd.DataFrame:
    """The number of failed runs by problem and status."""
    design = analysis.design
    runs = design.read("runs", ["status"], np.flatnonzero(design.cells["failed"]))
    runs = runs[runs["status"] != "ok"].astype({"status": str})
    runs["problem"] = design.cells["instance"].array[runs["row"].to_numpy()]
    return runs.groupby(["problem", "status"], sort=False).size().reset_index(name="runs")


def skipped(analysis: Analysis) -> pd.DataFrame:
    """The journal's failed evaluations: how many of each kind, and the first of them."""
    columns = ["problem", "evaluations", "the first of them", "at"]
    if not analysis.models:
        return pd.DataFrame(columns=columns)
    wanted = ["cell", "status", "x", "error", "stderr"]
    rows = analysis.results.read("evaluations", wanted, analysis.design.cells["cell"])
    rows = rows[rows["status"] != "ok"]
    instances = analysis.design.cells.set_index("cell")["instance"]
    found: dict[tuple[str, str], list[Any]] = {}
    for row in rows.to_dict("records"):
        said = " ".join(row[key].strip().rpartition("\n")[2][:200] for key in ("error", "stderr"))
        instance = instances[row["cell"]]
        first = [instance, 0, said.strip(), analysis.point(instance, row["x"])]
        found.setdefault((instance, error_kind(said)), first)[1] += 1
    return pd.DataFrame(list(found.values())[:_MOST_CAUSES], columns=columns)


def examples(analysis: Analysis) -> list[Failure]:
    """Distinct causes among the first failures: a million tracebacks would not fit in memory."""
    design = analysis.design
    failing = design.cells[design.cells["failed"] > 0]
    turn = failing.groupby("instance").cumcount()
    rows = turn.sort_values(kind="stable").index.to_numpy()[:_MOST_CELLS]
    runs = design.read("runs", ["status", "repeat"], rows)
    repeats = int(runs.loc[runs["status"] != "ok", "repeat"].nsmallest(_MOST_RUNS).max()) + 1
    runs = design.read("runs", ["status", "repeat", "seed", "error"], rows, repeats)
    found: dict[tuple[str, str, str], Failure] = {}
    for run in runs[runs["status"] != "ok"].to_dict("records"):
        details = run["error"].strip() if isinstance(run["error"], str) else ""
        cause = details.rpartition("\n")[2][:200]
        key = design.cells["instance"].iloc[run["row"]], str(run["status"]), cause
        where = design.names.iloc[run["row"]], run["repeat"], run["seed"]
        found.setdefault(key, Failure(*key, *where, details[-_MOST_CHARACTERS:]))
    return list(found.values())[:_MOST_CAUSES]
