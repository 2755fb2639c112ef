"""The statistics that the findings, the tables and the figures share, each computed once."""

from functools import cached_property

import numpy as np
import pandas as pd

from rpvm.arrays import Floats
from rpvm.fitting.fit import Fit
from rpvm.formatting import assigned, capitalised, point
from rpvm.report.published import beside_published
from rpvm.report.samples.analysis import SampleAnalysis, samples_of
from rpvm.stats.advice import advice_for
from rpvm.stats.basins import minimisers_for
from rpvm.stats.budget import effects_for
from rpvm.stats.candidates import BestPoint, Candidates, best_points_in, candidates_of
from rpvm.stats.design import Design, Names
from rpvm.stats.ends import Ends, ends_of
from rpvm.stats.fits import fits_of
from rpvm.stats.identical import identical_cells
from rpvm.stats.option_effects import indices_for
from rpvm.stats.ranking import ranking_for
from rpvm.stats.selection import MOST_LINES, rivals
from rpvm.stats.setting_groups import SettingGroup, setting_groups_of
from rpvm.stats.shares import shares_for
from rpvm.stats.signs import turned
from rpvm.stats.solvers import comparison_for
from rpvm.stats.sweeps import BUDGET_OPTIONS
from rpvm.stats.swept import Swept, swept_models
from rpvm.stats.trade_offs import TradeOff, trade_offs
from rpvm.storage.results import Results
from rpvm.study.info import LIMITS, Model

MOST_PROBLEMS = 48
ONE_BY_ONE = 3
"""Up to this many problems get sentences of their own."""
_MOST_SETTING_GROUPS, _MOST_IN_A_SENTENCE = 4, 8


class Analysis:
    """`design` is the whole study. `detail` is its first problems, which get figures and tests."""

    def __init__(
        self,
        results: Results,
        tolerance: float | None = None,
        problems: Names = None,
        with_every_point: bool = False,
    ) -> None:
        """`with_every_point` gives `best_points` for finished problems without requirements too."""
        self._every_point, self._problems = with_every_point, problems
        self.has_runs = not (isinstance(results, Results) and results.summary.empty)
        """Without any, it has `samples` alone."""
        self.results, self._tolerance = results, tolerance
        self.info = self.design.info if self.has_runs else results.info

    @cached_property
    def design(self) -> Design:
        return Design(self.results, self._problems, self._tolerance)

    @cached_property
    def detail(self) -> Design:
        first = self.design.instances[:MOST_PROBLEMS]
        return self.design if first == self.design.instances else self.design.only(first)

    @property
    def scope_of_detail(self) -> str:
        """What a finding or a caption that rests on `detail` must add."""
        total = len(self.design.instances)
        scope = f" This covers the first {MOST_PROBLEMS} of the {total:,} problems."
        return scope * (total > MOST_PROBLEMS)

    @property
    def about_solvers(self) -> bool:
        return self.has_runs and self.design.about_solvers

    @property
    def has_question(self) -> bool:
        """Whether it asks how to spend a budget, or which solver or drawn setting is best."""
        if not self.about_solvers:
            return False
        ranked = any(len(one) for one in self.rankings.values())
        return ranked or bool(len(self.budget_effects) or len(self.comparison))

    @property
    def stops_at_target(self) -> bool:
        return "f_target" in self.info.options and bool(self.design.cells["f_target"].notna().any())

    @property
    def fits_come_first(self) -> bool:
        """Not in a comparison of solvers, nor where a sweep or many problems are the subject."""
        return 0 < len(self.fits) <= ONE_BY_ONE and not (self.has_question or self.trade_offs)

    @cached_property
    def noisy(self) -> set[str]:
        return {name for name, model in self.models.items() if model.noisy}

    def on(self, instance: str, clause: str) -> str:
        """A clause as the start of a sentence, which names the problem if there are several."""
        return f"On {instance} {clause}" if len(self.design.instances) > 1 else capitalised(clause)

    @cached_property
    def identical(self) -> set[str]:
        """The cells whose runs all took the same path, so that they are no sample of anything."""
        return identical_cells(self.design)

    @cached_property
    def samples(self) -> SampleAnalysis:
        return samples_of(self.results, self._problems)

    def name_of(self, cells: pd.Series) -> list[str]:
        """The short solver names of some cell ids."""
        return list(self._names.loc[cells])

    @cached_property
    def _names(self) -> pd.Series:
        return self.design.names.set_axis(self.design.cells["cell"])

    def short_names(self, solvers: pd.Series) -> list[str]:
        cells = self.design.cells.drop_duplicates("solver").set_index("solver")["cell"]
        return self.name_of(cells.loc[solvers])

    @cached_property
    def leaders(self) -> pd.DataFrame:
        """Each problem's best cell, with the `lowest` value of any of its cells and `x_lowest`."""
        leaders = self.design.leaders().set_index("instance")
        lowest = self.design.records().set_index("instance").reindex(leaders.index)
        return leaders.assign(lowest=lowest["fun_best"], x_lowest=lowest["x_best"]).reset_index()

    @cached_property
    def ends(self) -> dict[str, Ends]:
        return ends_of(self.design)

    @cached_property
    def fits(self) -> dict[str, Fit]:
        return fits_of(self.design) if self.has_runs else {}

    @cached_property
    def swept(self) -> list[Swept]:
        return swept_models(self.design, self.best_points)

    @cached_property
    def unfinished(self) -> set[str]:
        cells = self.design.cells
        if cells["runs"].sum() >= self.info.planned:
            return set()
        return {*cells.loc[cells["runs"] < self.info.repeats, "instance"]}

    @cached_property
    def unsettled(self) -> list[str]:
        """The first instances of users' models that have runs to come, or none that ended well."""
        settled = {*self.leaders["instance"]} - self.unfinished
        settled |= self.in_trade_offs - self.unfinished
        return [n for n in self.design.instances if n in self.models and n not in settled]

    @cached_property
    def candidates(self) -> dict[str, Candidates]:
        wanted = {name for name, one in self.models.items() if one.pool or self._every_point}
        wanted |= {*self.unsettled}
        return candidates_of(self.design, [n for n in self.design.instances if n in wanted])

    @cached_property
    def best_points(self) -> dict[str, BestPoint]:
        """For the instances with requirements, and the unsettled ones."""
        return best_points_in(self.design, self.candidates)

    @cached_property
    def trade_offs(self) -> list[TradeOff]:
        return trade_offs(self.design)

    @cached_property
    def in_trade_offs(self) -> set[str]:
        return {step.instance for curve in self.trade_offs for step in curve.steps}

    @cached_property
    def failed_evaluations(self) -> pd.DataFrame:
        """Each once, however many runs have met it."""
        columns = ["cell", "status", "x", "error", "stderr", "exit_code", "reused"]
        if not self.models:
            return pd.DataFrame(columns=columns)
        rows = self.results.read("evaluations", columns, self.design.cells["cell"])
        return rows[(rows["status"] != "ok") & ~rows["reused"].eq(True)]

    @cached_property
    def infeasible_runs(self) -> pd.DataFrame:
        design, cells = self.design, self.design.cells
        rows = np.flatnonzero((cells["failed"] > 0) & cells["instance"].isin(self.models))
        if not len(rows):
            return pd.DataFrame({"row": []})
        runs = design.read("runs", ["status", maxcv := design.run_column("maxcv")], rows)
        runs = runs[runs["status"] == "infeasible"].rename(columns={maxcv: "maxcv"})
        return runs.assign(instance=cells["instance"].to_numpy()[runs["row"]])

    @cached_property
    def skipped_evaluations(self) -> int:
        """The failed evaluations of the runs that ended well."""
        # Tables of format 1, without their store, have no such column.
        if "nfail" not in self.design.results.read("runs", repeats=0):
            return 0
        runs = self.design.read("runs", ["nfail", "status"])
        return int(runs.loc[runs["status"] == "ok", "nfail"].sum())

    @property
    def maximises(self) -> bool:
        return bool((self.design.signs < 0).any())

    def true(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of cells, with the true signs of their values."""
        return turned(table, self.info)

    @cached_property
    def models(self) -> dict[str, Model]:
        """By instance."""
        return self.info.models_by_instance()

    def point(self, instance: str, x: Floats) -> str:
        """By name, if its variables have names."""
        model = self.models.get(instance)
        return assigned(model.space.params(x)) if model and model.named else point(x)

    def at(self, instance: str, x: Floats) -> str:
        """A point within a sentence: whole, or else left to the tables."""
        if len(x) > _MOST_IN_A_SENTENCE:
            return f"at a point whose {len(x):,} variables are in the tables"
        named = instance in self.models and self.models[instance].named
        return f"at {'x = ' * (not named)}{self.point(instance, x)}"

    @property
    def gives_advice(self) -> bool:
        """Not from single runs, nor on a single setting without a known minimum."""
        cells = self.design.cells
        wanted = cells["solver"].nunique() > 1 or cells["f_star"].notna().any()
        return bool(wanted and cells["runs"].max() > 1)

    @cached_property
    def advice(self) -> pd.DataFrame:
        advice = advice_for(self.design)
        return advice[advice["instance"].isin(self.leaders["instance"])]

    @cached_property
    def shares(self) -> pd.DataFrame:
        return shares_for(self.detail)

    @cached_property
    def setting_groups(self) -> list[SettingGroup]:
        return self.every_setting_group[:_MOST_SETTING_GROUPS]

    @cached_property
    def every_setting_group(self) -> list[SettingGroup]:
        return setting_groups_of(self.design) if len(self.leaders) else []

    @cached_property
    def indices(self) -> pd.DataFrame:
        return indices_for(self.design, self.setting_groups, MOST_PROBLEMS)

    @cached_property
    def rankings(self) -> dict[str, pd.DataFrame]:
        """By the label of each group."""
        return {one.label: ranking_for(self.design, one.rows) for one in self.setting_groups}

    @cached_property
    def minimisers(self) -> pd.DataFrame:
        return minimisers_for(self.detail)

    @cached_property
    def published(self) -> pd.DataFrame:
        return beside_published(self.design)

    @cached_property
    def rivals(self) -> pd.DataFrame:
        """The cells of the solvers that the study sets against each other, if it does."""
        design, lines = self.design, rivals(self.design)
        for group in self.setting_groups:
            if (own := lines.index.isin(group.rows)).all():  # They are ranked instead.
                return lines.iloc[:0]
            if own.any() and group.drawn:
                return lines
        settings = design.settings.iloc[lines.index]
        differing = {*settings.columns[settings.nunique() > 1]} - {*BUDGET_OPTIONS, *LIMITS}
        few = design.cells["solver"].nunique() <= MOST_LINES and bool(differing)
        compared = design.labels.iloc[lines.index].nunique() > 1 or (few and len(self.leaders))
        return lines if compared else lines.iloc[:0]

    @cached_property
    def comparison(self) -> pd.DataFrame:
        return comparison_for(self.design, self.rivals)

    @cached_property
    def budget_effects(self) -> pd.DataFrame:
        return effects_for(self.detail)
