"""What those who compare solvers ask: ERT with instances pooled, and runtimes to COCO's targets."""

import numpy as np
import pandas as pd

from rpvm.goal.targets import COCO_GAPS
from rpvm.stats.design import Design, Names, Tables
from rpvm.stats.levels import levels_of
from rpvm.stats.summary import successes

_INSTANCE, _DIMENSION = "arg_instance", "n"


def ert(
    results: Tables,
    *,
    solvers: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
) -> pd.DataFrame:
    """Compute the expected running time (ERT) for each function, dimension and solver.

    The ERT is the expected number of evaluations until the target is reached. A `function` is a
    problem with all its arguments except n and BBOB's instance. As in COCO, the runs on all
    instances are pooled, so the ERT is the sum of their evaluations divided by the number of their
    successes.
    """
    return ert_for(Design(results, problems, tolerance), solvers)


def ert_for(design: Design, solvers: Names = None) -> pd.DataFrame:
    keys = _keys(design, solvers)
    groups = keys.groupby(["function", "n", "solver"], sort=False)
    runs = design.read("runs", ["status", "fun", "nfev", "evals_to_target"], keys.index.to_numpy())
    runs["fun"] = np.where(runs["fun"] <= design.column("target")[runs["row"]], 0.0, 1.0)
    runs["row"] = runs["row"].map(groups.ngroup())
    table = groups.size().reset_index(name="instances")
    return table.assign(**successes(runs, np.zeros(len(table)))).drop(columns="failed")


def ecdf(results: Tables, *, solvers: Names = None, problems: Names = None) -> pd.DataFrame:
    """Compute the share of COCO's 51 targets that is reached within a number of evaluations.

    The table gives `share` against `evaluations` for each dimension and solver. It has a row
    wherever the share rises, and one at the end of the longest run.

    The targets lie between 100 and 1e-8 above f*, or above the best value found. Every run is
    measured against all the targets, and a failed run keeps those that it had reached. No simulated
    restarts are added.
    """
    return ecdf_for(Design(results, problems), solvers)


def ecdf_for(design: Design, solvers: Names = None) -> pd.DataFrame:
    keys = _keys(design, solvers)
    traces, minima = design.traces(keys.index.to_numpy(), failed_too=True), design.column("f_ref")
    reached = pd.Series(0, traces.index)
    for gap in COCO_GAPS:
        reached += traces["fun"] <= minima[traces["row"]] + gap
    by_run = [traces["row"], traces["repeat"]]
    reached = reached.groupby(by_run).cummax()
    gains = reached - reached.groupby(by_run).shift(fill_value=0)
    steps = keys.loc[traces["row"]].assign(evaluations=traces["nfev"].array, gain=gains.array)
    steps = steps.groupby(["n", "solver", "evaluations"])["gain"].sum().reset_index()
    runs = design.cells["runs"].groupby([keys["n"], keys["solver"]]).sum()
    lines = steps.groupby(["n", "solver"])
    pairs = len(COCO_GAPS) * runs.reindex(pd.MultiIndex.from_frame(steps[["n", "solver"]])).array
    steps["share"] = lines["gain"].cumsum() / pairs
    kept = (steps["gain"] > 0) | (lines.cumcount(ascending=False) == 0)
    return steps[kept].drop(columns="gain").reset_index(drop=True)


def pooled_problems(design: Design) -> pd.Series:
    """Each cell's problem: its instance, but for BBOB its function and dimension."""
    cells = design.cells
    if not design.info.absolute:
        return cells["instance"]
    pooled = _functions(design) + " (n=" + cells["variables"].astype(str) + ")"
    return pooled.where(cells["instance"].isin(design.info.absolute), cells["instance"])


def _functions(design: Design) -> pd.Series:
    cells = design.cells
    others = [name for name in design.info.arguments if name not in (_INSTANCE, _DIMENSION)]
    functions = cells["problem"].copy()
    for name in others:
        values = np.asarray(levels_of(cells[name])).astype(str)
        bbob = cells["instance"].isin(design.info.absolute) & (name == "function")
        functions += np.where(
            cells[name].isna(), "", np.char.add(np.where(bbob, " f", f" {name}="), values)
        )
    return functions


def _keys(design: Design, solvers: Names) -> pd.DataFrame:
    cells, functions = design.cells, _functions(design)
    keys = pd.DataFrame({"function": functions, "n": cells["variables"], "solver": cells["solver"]})
    chosen = cells["runs"] > 0
    return keys[chosen if solvers is None else chosen & design.of_solvers(solvers)]
