"""The best point that is known for each instance of a user's model, from runs and the journal.

Instances that differ in their limits alone have one model, so a point of any may serve another.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rpvm.arrays import Floats, Mask
from rpvm.goal.requirements import Requirement, Standing
from rpvm.model.returned import FUN
from rpvm.stats.design import Design, Names, Tables
from rpvm.study.columns import names_behind
from rpvm.study.info import OUTPUT, PARAM, Model


@dataclass(frozen=True)
class BestPoint:
    """An instance's best point or, if no point is `feasible`, the one that misses by least."""

    instance: str
    model: Model
    x: Floats
    value: float
    """The goal's value, with its true sign."""
    outputs: dict[str, Any]
    feasible: bool
    found_for: str
    """The instance whose run has evaluated it."""

    @property
    def params(self) -> dict[str, Any]:
        return self.model.space.params(self.x)

    @cached_property
    def standings(self) -> list[Standing]:
        tolerance = np.inf if self.feasible else self.model.constraint_tol
        return self.model.goal.standings(self.value, self.outputs, tolerance)


class Candidates:
    """The ends of the runs on one model, and then its evaluations in the order of their arrival.

    `table` has `instance`, `x`, `fun`, `status`, the outputs, `is_end`, and `miss`: that of the
    model's own constraints or, for the end of a run, of all.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table, self._extremes = table, dict[str, tuple[Floats, Floats]]()

    def extremes(self, name: str, model: Model) -> tuple[Floats, Floats]:
        """The lowest and the highest entry of an output, which differ if it is a list."""
        if name not in self._extremes:
            column = self.table.get(OUTPUT + name, pd.Series(np.nan, self.table.index))
            column = self.table["fun"] if name == model.goal.output == FUN else column
            each = column if column.dtype != object else column.map(_extremes_of)
            sides = np.array(each.tolist(), dtype=float).reshape(len(column), -1)
            self._extremes[name] = sides[:, 0], sides[:, -1]
        return self._extremes[name]

    def longest(self, name: str) -> int:
        """The most entries that an output has had."""
        column = self.table[OUTPUT + name]
        return int(column.map(np.size).max()) if column.dtype == object else 1

    def values(self, model: Model) -> Floats:
        """The values with their true sign. An infeasible run has only the goal's output."""
        fun = self.table["fun"].to_numpy(dtype=float)
        return np.where(np.isnan(fun), self.extremes(model.goal.output, model)[0], fun)

    def misses(self, instance: str, model: Model, but: Requirement | None = None) -> Floats:
        """Each point's largest violation: 0 if it meets every limit, and infinite if unknown."""
        table = self.table
        misses = np.where(table["status"] == "ok", table["miss"].to_numpy(dtype=float), np.inf)
        for one in (one for one in model.goal.requirements if one != but):
            shares = one.shares(*self.extremes(one.name, model))
            # A run's end has met its own limits, within their tolerance.
            allowed = model.constraint_tol * (table["is_end"] | (one.equal is not None))
            misses = np.fmax(misses, np.where(shares >= -allowed, 0.0, np.fmin(-shares, np.inf)))
        own_ends = (table["is_end"] & (table["instance"] == instance)).to_numpy()
        misses[own_ends] = table["miss"].to_numpy(dtype=float)[own_ends]
        misses[~self.is_certain(model)] = np.inf
        return misses

    def is_certain(self, model: Model) -> Mask:
        """Which rows can be trusted as a best point. The ends of runs always can.

        A single evaluation cannot if the model is noisy, or if it has separate `constraints`,
        whose values are not in the journal.
        """
        return np.asarray(self.table["is_end"] | (not (model.noisy or model.has_constraints)))

    def best(self, instance: str, model: Model, target_gap: float) -> BestPoint | None:
        """Another point must beat the instance's own runs by more than the tolerance."""
        table, misses, values = self.table, self.misses(instance, model), self.values(model)
        own_ends = (table["is_end"] & (table["instance"] == instance)).to_numpy()
        ranks = model.goal.sign * values - target_gap * own_ends
        usable = np.flatnonzero(np.isfinite(values) & (misses < np.inf) | own_ends)
        if not len(usable):
            return None
        place = usable[np.lexsort([~own_ends[usable], ranks[usable], misses[usable]])[0]]
        row: dict[Any, Any] = table.iloc[[place]].to_dict("records")[0]
        outputs = {k.removeprefix(OUTPUT): v for k, v in row.items() if k.startswith(OUTPUT)}
        outputs = {k: v for k, v in outputs.items() if np.ndim(v) or not pd.isna(v)}
        found = float(values[place]), outputs, not misses[place], row["instance"]
        return BestPoint(instance, model, row["x"], *found)


def _extremes_of(value: Any) -> tuple[float, float]:
    numbers: Any = np.ravel(value) if isinstance(value, np.ndarray | int | float) else []
    return (np.min(numbers), np.max(numbers)) if len(numbers) else (np.nan, np.nan)


def candidates_of(design: Design, instances: list[str]) -> dict[str, Candidates]:
    """The candidates of these instances. Instances with the same model share them."""
    models, groups = design.info.models_by_instance(), defaultdict(list)
    for name, model in models.items():
        groups[(model.problem, model.pool) if model.pool else name].append(name)
    chosen = [names for names in groups.values() if {*names} & {*instances}]
    if not chosen:
        return {}
    cells = design.results.summary.set_index("cell")["instance"].astype(str)
    cells = cells[cells.isin([name for names in chosen for name in names])]
    tables = [_ends(design, cells), _evaluations(design.results, cells, models)]
    table = pd.concat([one for one in tables if len(one)] or tables[:1], ignore_index=True)
    places, found = table.groupby("instance").indices, dict[str, Candidates]()
    for names in chosen:
        rows = np.sort(np.concatenate([places.get(name, np.empty(0, int)) for name in names]))
        found |= dict.fromkeys(names if len(rows) else (), Candidates(table.iloc[rows]))
    return {name: found[name] for name in instances if name in found}


def _ends(design: Design, cells: pd.Series) -> pd.DataFrame:
    maxcv = design.run_column("maxcv")
    runs = design.results.read(
        "runs", ["cell", "status", "fun", "x", maxcv, OUTPUT + "*"], cells.index
    )
    runs = runs[runs["status"].isin(["ok", "infeasible"])].rename(columns={maxcv: "miss"})
    runs = runs.assign(miss=runs["miss"].where(runs["status"] != "ok", 0.0), is_end=True)
    return _labelled(runs, cells)


def _evaluations(results: Tables, cells: pd.Series, models: dict[str, Model]) -> pd.DataFrame:
    columns = ["cell", "status", "fun", "x", "ineq", "eq", "finished", "reused", OUTPUT + "*"]
    rows = _labelled(results.read("evaluations", columns, cells.index), cells)
    rows = rows.sort_values(["finished", "reused"], kind="stable")
    rows = rows[~_shared(rows, models)]
    each = zip(rows["instance"], rows["ineq"], rows["eq"], strict=True)
    misses = [_own_miss(ineq, eq, models[name].constraint_tol) for name, ineq, eq in each]
    return rows.assign(miss=misses, is_end=False).drop(columns=["ineq", "eq"])


def _shared(rows: pd.DataFrame, models: dict[str, Model]) -> pd.Series:
    """The rows that repeat a call of an instance with the same candidates."""
    groups = rows["instance"].map(lambda name: models[name].pool or name)
    calls = pd.DataFrame({"group": groups, "x": rows["x"].map(np.ndarray.tobytes)})
    return calls.assign(finished=rows["finished"]).duplicated()


def _own_miss(ineq: Floats | None, eq: Floats | None, tolerance: float) -> float:
    if ineq is None or eq is None or not (len(ineq) or len(eq)):
        return 0.0
    misses = np.r_[-ineq, np.where(np.abs(eq) <= tolerance, 0.0, np.abs(eq))]
    return float(np.fmin(misses, np.inf).max(initial=0.0))


def _labelled(rows: pd.DataFrame, cells: pd.Series) -> pd.DataFrame:
    rows = rows.rename(columns=names_behind(rows.columns)).astype({"status": str})
    return rows.assign(instance=cells.reindex(rows["cell"].astype(str)).to_numpy())


def best_points_in(design: Design, candidates: dict[str, Candidates]) -> dict[str, BestPoint]:
    models = design.info.models_by_instance()
    gaps = dict(zip(design.cells["instance"], np.nan_to_num(design.target_gap), strict=True))
    found = {name: one.best(name, models[name], gaps[name]) for name, one in candidates.items()}
    return {name: point for name, point in found.items() if point}


def best_points(
    results: Tables, *, problems: Names = None, tolerance: float | None = None
) -> pd.DataFrame:
    """Return the best point known for each instance of your own models.

    Points of unfinished runs count too. If the study sweeps a limit, the best point for one
    instance may come from the runs of another, and `found_for` names that instance. If no point
    meets all constraints and requirements, the row holds the point that misses them by least, and
    `feasible` is False.

    The table has a column for each argument and limit, `fun`, `param_NAME` for each variable,
    `output_NAME` for each output, and `margin_NAME` for each requirement.
    """
    design = Design(results, problems, tolerance)
    points = best_points_in(design, candidates_of(design, design.instances))
    keys = design.cells.drop_duplicates("instance")[["instance", "problem", *design.info.arguments]]
    rows = [
        {"instance": name, "feasible": one.feasible, "fun": one.value, "found_for": one.found_for}
        | {PARAM + key: value for key, value in one.params.items()}
        | {OUTPUT + key: value for key, value in one.outputs.items()}
        | {f"margin_{each.name}": each.margin for each in one.standings}
        for name, one in points.items()
    ]
    columns = None if rows else ["instance", "feasible", "fun", "found_for"]
    return keys.merge(pd.DataFrame(rows, columns=columns), on="instance", suffixes=("_arg", ""))
