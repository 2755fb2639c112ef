"""The failed runs and evaluations, gathered by cause."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rpvm.files.kept_folders import KeptFolders
from rpvm.model import failure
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


@dataclass
class Cause:
    """Why evaluations have failed, and where the first of them did."""

    kind: str
    text: str
    instance: str
    point: str
    evaluations: int = 0


def tally(analysis: Analysis) -> pd.DataFrame:
    """The number of failed runs by problem and status."""
    design = analysis.design
    runs = design.read("runs", ["status"], np.flatnonzero(design.cells["failed"]))
    runs = runs[runs["status"] != "ok"].astype({"status": str})
    runs["problem"] = design.cells["instance"].array[runs["row"].to_numpy()]
    return runs.groupby(["problem", "status"], sort=False).size().reset_index(name="runs")


def causes(analysis: Analysis) -> list[Cause]:
    """Of the journal's failed evaluations, the commonest first."""
    instances = analysis.design.cells.set_index("cell")["instance"]
    found: dict[str, Cause] = {}
    for row in analysis.failed_evaluations.to_dict("records"):
        code = None if pd.isna(row["exit_code"]) else int(row["exit_code"])
        log = row["stderr"] if isinstance(row["stderr"], str) else ""
        one = failure.Failure(row["status"], row["error"], code, log)
        if (key := one.cause_key) not in found:
            instance, last = instances[row["cell"]], log.strip().rpartition("\n")[2][:200]
            said = f" {last}" * (bool(code) and not failure.trouble_in(log))
            text = (one.cause + said).strip()
            found[key] = Cause(one.kind, text, instance, analysis.point(instance, row["x"]))
        found[key].evaluations += 1
    return sorted(found.values(), key=lambda cause: -cause.evaluations)


def skipped(analysis: Analysis) -> pd.DataFrame:
    lines = [(c.text, c.evaluations, c.instance, c.point) for c in causes(analysis)[:_MOST_CAUSES]]
    table = pd.DataFrame(lines, columns=["cause", "evaluations", "first seen on", "first seen at"])
    return table.drop(columns=["first seen on"] * (len(analysis.design.instances) == 1))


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


def failed_folders(analysis: Analysis) -> list[str]:
    places = dict.fromkeys(m.kept_folders for m in analysis.info.models if m.kept_folders)
    roots = {one.location: one for one in analysis.results.folders}.values()
    return [one for root in roots for at in places for one in KeptFolders(root, at).failures()]
