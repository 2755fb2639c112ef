"""A study's cells and their runs, in the form in which all statistics read them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd

from rpvm.arrays import Floats, Ints, Mask
from rpvm.errors import InputError, unknown
from rpvm.methods import METHODS
from rpvm.stats.levels import codes_of, grouped, is_numeric, option_levels
from rpvm.stats.signs import signs_of, turned
from rpvm.stats.summary import arrival_counts, owners, successes
from rpvm.stats.sweeps import Layout
from rpvm.study.columns import is_among
from rpvm.study.info import StudyInfo

Names = str | Iterable[str] | None

_MOST_RUNS = 4_000_000


class Tables(Protocol):
    """What the statistics need of `Results`."""

    info: StudyInfo

    @property
    def summary(self) -> pd.DataFrame: ...

    def read(
        self, table: str, columns: Any = ..., cells: Any = ..., repeats: Any = ...
    ) -> pd.DataFrame: ...


class Design:
    """The cells of a study, or of some of its problems.

    `problems` names instances or, unless `exact`, problems with all their instances. The values
    here are those that are minimised. Multiplying them by `signs` gives the true values.

    `cells` is the summary, numbered from 0. `settings` has the same rows, and for each option an
    ordered categorical of its values as text. `labels` has each cell's label, or else its method.
    `layout` arranges the cells in grids and one-at-a-time sweeps.
    """

    def __init__(
        self,
        results: Tables,
        problems: Names = None,
        tolerance: float | None = None,
        exact: bool = False,
    ) -> None:
        if not hasattr(results, "summary"):
            given = type(results).__name__
            raise InputError(f"results must come from rpvm.load or Study.run, not be a {given}")
        self.results = results
        self.info = results.info
        if (summary := results.summary).empty:
            raise InputError("these results have samples, and no runs of a solver")
        if problems is not None:
            columns = ("instance",) if exact else ("instance", "problem")
            summary = summary[_matching(summary[list(columns)], problems)]
            chosen = {*summary["instance"]}
            absolute = [name for name in self.info.absolute if name in chosen]
            planned = self.info.planned * len(summary) // len(results.summary)
            self.info = self.info.model_copy(update={"absolute": absolute, "planned": planned})
        as_text = dict.fromkeys(("cell", "problem", "instance", "method", "solver"), str)
        self.cells = turned(summary.reset_index(drop=True).astype(as_text), self.info)
        self.signs = signs_of(self.cells["instance"], self.info)
        blocks = np.array([block.label or block.method for block in self.info.blocks], object)
        self.labels = pd.Series(blocks[self.cells["block"].to_numpy()], self.cells.index, str)
        self.settings = option_levels(self.cells, self.info.options)
        self.layout = Layout(self.info.blocks, self.cells["cell"], self.labels, self.settings)
        self.instances: list[str] = list(self.cells["instance"].unique())
        self._tolerance = tolerance
        if tolerance is not None:
            self._aim_at(tolerance)

    def only(self, instances: Names) -> Design:
        return Design(self.results, instances, self._tolerance, exact=True)

    @cached_property
    def about_solvers(self) -> bool:
        """Whether the study compares settings or has built-in problems."""
        own = self.info.models_by_instance()
        return self.cells["solver"].nunique() > 1 or any(n not in own for n in self.instances)

    def of_solvers(self, solvers: str | Iterable[str]) -> Mask:
        """Which cells have one of these methods, labels or full names."""
        names = self.cells[["method"]].assign(label=self.labels, solver=self.cells["solver"])
        return _matching(names, solvers)

    def _aim_at(self, tolerance: float) -> None:
        if not (isinstance(tolerance, Real) and 0 <= float(tolerance) < math.inf):
            raise InputError(f"tolerance must be a finite number from 0 up, not {tolerance!r}")
        self.info = self.info.model_copy(update={"tolerance": float(tolerance)})
        self.cells["target"] = self.column("f_ref") + self._exact_gaps()
        runs = self.read("runs", ["status", "fun", "nfev", "evals_to_target"])
        self.cells = self.cells.assign(**successes(runs, self.column("target")))

    def _exact_gaps(self) -> Floats:
        return self.info.target_gaps(self.cells["instance"].tolist(), self.column("f_ref"))

    @cached_property
    def _arrivals(self) -> pd.Series:
        """The evaluations that each run took to reach the target, indexed by row and repeat."""
        traces = self.read("traces", ["repeat", "nfev", "fun"])
        arrived = traces[traces["fun"] <= self.column("target")[traces["row"]]]
        if self.cells["failed"].any():
            stored = self.results.read("runs", repeats=0)  # Format 1 has no nfail.
            runs = self.read("runs", ["repeat", "status", *{"nfail"} & {*stored}])
            ended_well, nfail = (
                (runs["status"] == "ok").to_numpy(),
                np.asarray(runs.get("nfail", 1)),
            )
            counts = arrival_counts(ended_well, nfail, self._noisy[runs["row"]])
            arrived = arrived.merge(runs.loc[counts, ["row", "repeat"]])
        return arrived.groupby(["row", "repeat"])["nfev"].min()

    def column(self, name: str) -> Floats:
        return self.cells[name].to_numpy(dtype=float, na_value=np.nan)

    def numbers(self, option: str) -> Floats:
        """An option's values, with NaN for those that are no numbers."""
        values = pd.to_numeric(self.cells[option], errors="coerce")
        return values.to_numpy(dtype=float, na_value=np.nan)

    @cached_property
    def target_gap(self) -> Floats:
        """For each cell, the positive gap below which a run counts as having arrived."""
        least = np.finfo(float).eps * np.fmax(1.0, np.abs(self.column("f_ref")))
        return np.where((gaps := self._exact_gaps()) > 0, gaps, least)

    def by_instance(self, rows: Ints | None = None) -> dict[str, Ints]:
        """`rows`, or all rows, split by problem instance in the study's order."""
        rows = np.arange(len(self.cells)) if rows is None else rows
        codes = self._instance_codes[rows]
        return {self.instances[code]: part for code, part in grouped(rows, codes)}

    def ranked(self) -> pd.DataFrame:
        """The cells with a value, best first: most successes, smallest gap, then cheapest."""
        shortfall = np.maximum(self.column("gap_mean"), self.target_gap)
        cells = self.cells.assign(_shortfall=shortfall)[self.cells["runs"] > self.cells["failed"]]
        order = ["success_rate", "_shortfall", "nfev_mean"]
        return cells.sort_values(order, ascending=[False, True, True]).drop(columns="_shortfall")

    def leaders(self) -> pd.DataFrame:
        """The best cell of each problem instance."""
        best = self.ranked().drop_duplicates("instance")
        return best.iloc[np.argsort(self._instance_codes[best.index])]

    def records(self) -> pd.DataFrame:
        """The cell with the lowest value of each problem instance that has one."""
        valued = self.cells.dropna(subset="fun_best")
        return valued.loc[valued.groupby("instance", sort=False)["fun_best"].idxmin()]

    @cached_property
    def idle(self) -> Mask:
        """The cells whose runs evaluate nothing but their start, and so never move."""
        cells, costs = self.cells, self.column("nfev_mean")
        idle = (costs <= 1) & cells["method"].isin(METHODS).to_numpy()
        if (unvalued := np.flatnonzero(np.isnan(costs) & (self.column("runs") > 0))).size:
            most = self.read("runs", ["nfev"], unvalued).groupby("row")["nfev"].max()
            none = pd.Series(cells.index.isin(most.index[most == 0]))
            # A solver that evaluates nothing in only some of its cells has failed there.
            idle |= none.groupby(cells["solver"]).transform("all").to_numpy()
        # A user's solver may evaluate a single point that is not its start. The point counts as
        # the start if longer runs on the same instance begin with the same value.
        doubtful = (costs <= 1) & ~idle & (self.column("fun_best") == self.column("fun_worst"))
        if doubtful.any() and (costs > 1).any():
            traces = self.traces(np.flatnonzero(costs > 1), repeats=1).query("nfev == 1")
            starts = {*zip(self._instance_codes[traces["row"]], traces["fun"], strict=True)}
            for row in np.flatnonzero(doubtful):
                idle[row] = (self._instance_codes[row], self.column("fun_best")[row]) in starts
        return np.asarray(idle)

    def describe(self, rows: Ints, ignore: Sequence[str] = ()) -> list[str]:
        """Name each row by what sets it apart from the others, such as "paper (n_sto=10)"."""
        methods = self.labels.to_numpy()[rows]
        kinds = pd.unique(methods)
        labels = np.empty(len(rows), dtype=object)
        for method in kinds:
            settings = self.settings.iloc[rows[methods == method]].drop(columns=list(ignore))
            varying = settings.columns[settings.nunique() > 1]
            parts = [[f"{name}={level}" for level in settings[name]] for name in varying]
            joined = [", ".join(words) for words in zip(*parts, strict=True)]
            named = [f"{method} ({words})" for words in joined] if len(kinds) > 1 else joined
            labels[methods == method] = named if parts else method
        return list(labels)

    @cached_property
    def names(self) -> pd.Series:
        """Each cell's solver label, without the method where the study has only one."""
        labels, methods = self.cells["solver"], self.labels.unique()
        if len(methods) > 1:
            return labels
        opening = f"{methods[0]} ("
        return labels.where(~labels.str.startswith(opening), labels.str[len(opening) : -1])

    def read(
        self,
        table: Literal["runs", "traces"],
        columns: Sequence[str],
        rows: Ints | None = None,
        repeats: int | None = None,
    ) -> pd.DataFrame:
        """Some columns for the first `repeats` of `rows`, with `row` in place of `cell`."""
        wanted = self.cells["cell"] if rows is None else self.cells["cell"].iloc[rows]
        cells = None if len(wanted) == len(self.results.summary) else list(wanted)
        anew = "evals_to_target" in columns and self._tolerance is not None
        failures = table == "runs" and "fun" in columns and self.results.summary["failed"].any()
        further = ["status"] * bool(failures) + ["repeat"] * anew
        found = self.results.read(
            table, dict.fromkeys(["cell", *columns, *further]), cells, repeats
        )
        found["row"] = owners(found["cell"], self.cells["cell"])
        if "fun" in columns and (self.signs < 0).any():
            found["fun"] *= self.signs[found["row"]]
        if failures:  # A failed run keeps its best point, but that is no minimum for statistics.
            found["fun"] = found["fun"].where(found["status"] == "ok")
        if anew:
            arrivals = self._arrivals.reindex(pd.MultiIndex.from_frame(found[["row", "repeat"]]))
            found["evals_to_target"] = arrivals.to_numpy(dtype=float)
        return found[[*columns, "row"]]

    def traces(
        self, rows: Ints | None = None, repeats: int | None = None, failed_too: bool = False
    ) -> pd.DataFrame:
        """The traces of runs that ended well. `failed_too` adds failed runs without noise."""
        traces = self.read("traces", ["repeat", "nfev", "fun"], rows, repeats)
        if not self.cells["failed"].any():
            return traces
        runs = self.read("runs", ["repeat", "status"], rows, repeats)
        kept = (runs["status"] == "ok") | (~self._noisy[runs["row"]] & failed_too)
        return traces.merge(runs.loc[kept, ["row", "repeat"]])

    @cached_property
    def _noisy(self) -> Mask:
        noisy = [label for model in self.info.models if model.noisy for label in model.instances]
        return self.cells["instance"].isin(noisy).to_numpy()

    def run_column(self, name: str) -> str:
        """The name of a column of the runs, with a prefix if an argument or option has it too."""
        return f"run_{name}" if is_among(name, (*self.info.arguments, *self.info.options)) else name

    def by_repeat(self, column: str, missing: float) -> Floats:
        """A column of the runs by (row, repeat), with `missing` for NaN, and NaN if not yet run.

        Past four million runs, the later repeats are left out.
        """
        runs = self.read("runs", ["repeat", column], repeats=max(_MOST_RUNS // len(self.cells), 2))
        repeats = runs["repeat"].to_numpy()
        matrix = np.full((len(self.cells), repeats.max(initial=0) + 1), np.nan)
        matrix[runs["row"].to_numpy(), repeats] = runs[column].fillna(missing).to_numpy(dtype=float)
        return matrix

    @cached_property
    def values(self) -> Floats:
        """The final value by (row, repeat), and NaN if the run is to come.

        A failed run has an infinite value, or the target's value if it counts as a success.
        """
        values = self.by_repeat("fun", np.inf)
        if self.cells["failed"].any():
            arrived = np.isinf(values) & (self.by_repeat("evals_to_target", np.inf) < np.inf)
            values = np.where(arrived, self.column("target")[:, None], values)
        return values

    @cached_property
    def log_gaps(self) -> Floats:
        """By (row, repeat). Gaps within the target are equal, and a failed run is the worst."""
        worst = self.cells.groupby("instance")["fun_worst"].transform("max").to_numpy(dtype=float)
        gaps = np.minimum(self.values, worst[:, None]) - self.column("f_ref")[:, None]
        logs: Floats = np.log10(np.clip(gaps, self.target_gap[:, None], np.finfo(float).max))
        return logs

    def codes(self, option: str) -> Ints:
        """For each row, the rank of its value of `option`."""
        return codes_of(self.settings[option])

    def is_numeric(self, option: str) -> bool:
        return is_numeric(self.cells[option])

    @cached_property
    def _instance_codes(self) -> Ints:
        return pd.factorize(self.cells["instance"])[0].astype(np.int64)


def _matching(cells: pd.DataFrame, names: str | Iterable[str]) -> Mask:
    """Which cells have one of `names` in some column. The last column names the kind."""
    columns = cells.columns
    wanted = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    known = {str(name) for column in columns for name in cells[column].unique()}
    if not wanted:
        raise InputError(f"no {columns[-1]} was named")
    for name in wanted:
        if name not in known:
            raise InputError(unknown(columns[-1], name, known))
    return cells.isin(wanted).any(axis=1).to_numpy()
