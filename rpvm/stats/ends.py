"""Where the runs on a user's model ended: the best point, and what the others say of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rpvm.arrays import Floats, Mask
from rpvm.stats.design import Design
from rpvm.stats.summary import floors_by_instance, near, with_size_of
from rpvm.study.columns import names_behind
from rpvm.study.info import OUTPUT, Model

NEARLY_AS_GOOD = 0.02
"""If no two runs are within the tolerance, those within this share of the best value count."""
NEARLY_AS_LIKELY = 0.1
"""Or, for a likelihood, those within this difference."""

_LOOSER = (1e-4, 1e-3, 0.01, 0.02, 0.05, 0.1)
_LOOSER_DIFFERENCES = (0.01, 0.1, 1.0)
_COLUMNS = "repeat", "fun", "fun_se", "x", "maxcv", "nfev", "stop", "folder"


@dataclass(frozen=True)
class Ends:
    """`runs` are those of the instance's best setting that ended well, the lowest first.

    `best` is the lowest run of any setting. Both have the values that are minimised.
    """

    instance: str
    cell: str
    model: Model
    runs: pd.DataFrame
    best: dict[Any, Any]
    target_gap: float
    floors: Floats

    @cached_property
    def points(self) -> Floats:
        return np.stack(self.runs["x"].tolist())

    @cached_property
    def gaps(self) -> Floats:
        return np.asarray(self.runs["fun"].to_numpy() - self.best["fun"])

    def within(self, amount: float) -> Mask:
        """The runs within this share of the best value, or this difference in log-likelihood."""
        if unit := self.model.unit:
            return unit.difference(self.runs["fun"].to_numpy(), self.best["fun"]) <= amount
        return self.gaps <= amount * float(abs(self.best["fun"]))

    @cached_property
    def good(self) -> Mask:
        """The runs that end about as good as the best."""
        within = self.gaps <= self.target_gap
        if within.sum() > 1 or self.model.noisy:
            return within
        return within | self.within(NEARLY_AS_LIKELY if self.model.unit else NEARLY_AS_GOOD)

    @property
    def confirmed(self) -> bool:
        """Whether there are two good runs to compare."""
        return bool(self.good.sum() > 1)

    @cached_property
    def loose(self) -> list[int]:
        """The places of the variables on which the good runs disagree."""
        agree = np.ravel(near(self.points[self.good], self.best["x"], floors=self.floors).all(0))
        return [place for place, agrees in enumerate(agree) if self.confirmed and not agrees]

    @property
    def with_one_start(self) -> list[str]:
        """The free variables that began at the same value in every run."""
        free = [one for one in self.model.variables if one.lower < one.upper]
        return [one.name for one in free if not np.isnan(one.start)]

    @property
    def mean(self) -> tuple[float, float]:
        """The mean of the runs' true values, and its standard error."""
        values = self.model.goal.sign * self.runs["fun"]
        return float(values.mean()), float(values.to_frame().sem().item())

    @property
    def outputs(self) -> dict[str, Any]:
        named = {k.removeprefix(OUTPUT): v for k, v in self.best.items() if k.startswith(OUTPUT)}
        named = {name: value for name, value in named.items() if name not in self.model.predictions}
        return {name: one for name, one in named.items() if np.ndim(one) or not pd.isna(one)}

    def looser(self) -> dict[float, int]:
        """The amounts `within` which more runs agree with the best, and how many then do."""
        found, agreeing = {}, max(int((self.gaps <= self.target_gap).sum()), 1)
        amounts = _LOOSER_DIFFERENCES if self.model.unit else _LOOSER
        for amount in () if self.model.noisy else amounts:
            if (count := int(self.within(amount).sum())) > agreeing:
                found[amount] = agreeing = count
        return found

    def at_bounds(self) -> dict[str, str]:
        """The variables of the best point that lie on a bound, with "lower" or "upper"."""
        pairs = zip(self.model.variables, self.best["x"].tolist(), strict=True)
        return {one.name: side for one, value in pairs if (side := one.bound_at(value))}


def ends_of(design: Design) -> dict[str, Ends]:
    """For each instance of a user's model on which a run ended well."""
    models, cells = design.info.models_by_instance(), design.cells
    leaders = design.leaders()
    leaders = leaders[leaders["instance"].isin(models)]
    if leaders.empty:
        return {}
    records = design.records()
    runs = _runs(design, np.union1d(leaders.index, records.index[records["instance"].isin(models)]))
    places = runs.groupby(runs["row"].map(cells["instance"]).to_numpy()).indices
    floors, found = floors_by_instance(design.info), {}
    for row, name in zip(leaders.index, leaders["instance"], strict=True):
        own = runs.iloc[places[name]]
        if models[name].noisy and own.loc[own["row"] == row, "fun_se"].notna().any():
            own = own.dropna(subset="fun_se")  # The others were cut short at a lucky draw.
        best, gap = own.head(1).to_dict("records")[0], float(design.target_gap[row])
        found[name] = Ends(
            name,
            cells["cell"][row],
            models[name],
            own[own["row"] == row],
            best,
            gap,
            with_size_of(best["x"], floors[name]),
        )
    return found


def _runs(design: Design, rows: Any) -> pd.DataFrame:
    stored = design.results.read("runs", repeats=0).columns
    names = {design.run_column(name): name for name in _COLUMNS}
    outputs = [name for name in stored if name.startswith(OUTPUT)]
    names |= {name: name for name in outputs} | names_behind(outputs)
    runs = design.read("runs", [name for name in names if name in stored], rows).rename(
        columns=names
    )
    return runs.dropna(subset="fun").sort_values("fun", kind="stable")


def parts_at(design: Design, ends: Ends) -> Floats | None:
    """What a model with a loss gave at its best point."""
    if not ends.model.loss:
        return None
    column, repeat = design.run_column("parts"), ends.best["repeat"]
    runs = design.read("runs", ["repeat", column], np.array([ends.best["row"]]), repeat + 1)
    parts: Floats | None = runs[column].iloc[-1]
    return parts
