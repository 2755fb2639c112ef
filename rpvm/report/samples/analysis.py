"""A study's samples, each read and analysed once for its sentences, tables and figures."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from rpvm.arrays import Floats, Ints, Mask
from rpvm.errors import InputError, unknown
from rpvm.formatting import number, value_text
from rpvm.goal.goal import Goal
from rpvm.goal.requirements import KINDS, Requirement
from rpvm.model.failure import Failure
from rpvm.model.variables import Variable
from rpvm.sampling.designs import DRAWN, GRID, ONE_AT_A_TIME
from rpvm.stats.design import Names
from rpvm.stats.failed_region import Region, regions_of
from rpvm.stats.intervals import wilson
from rpvm.stats.margins import Margin, margins_of
from rpvm.stats.sample_columns import HIGHEST, LOWEST, numeric_outputs
from rpvm.stats.sobol import Indices, indices_of
from rpvm.storage.results import Results, sample_rows
from rpvm.storage.sample_tables import release_memory
from rpvm.study.columns import names_behind
from rpvm.study.info import OUTPUT, PARAM, Model
from rpvm.study.sample_info import CONSTRAINTS, MEETS, SampleInfo
from rpvm.text import storable

MOST_IN_DETAIL, MOST_OUTPUTS, TOLD_OUTPUTS = 12, 40, 3
_GROUPS = 12
_MOST_ROWS = 50_000
"""Of a larger sample, figures and indices take so many rows. A grid is kept whole."""


class Input(NamedTuple):
    """A variable that varies. Texts have codes as their values."""

    name: str
    values: Floats
    texts: list[str] | None
    log: bool

    def text(self, value: float, digits: int = 4) -> str:
        return self.texts[int(value)] if self.texts else number(value, digits)


class Cause(NamedTuple):
    text: str
    points: int
    first: int
    """The number of its first point."""


class Sampled:
    """One sample of one model. Its `infos` are of instances that differ in their limits alone."""

    def __init__(self, results: Results, infos: list[SampleInfo], title: str) -> None:
        self.infos, self.info, self.title = infos, infos[0], title
        models = results.info.models_by_instance()
        self.model = models.get(self.info.instance)
        self.goals = {
            i.instance: m.goal if (m := models.get(i.instance)) else Goal() for i in infos
        }
        self.summary = _rows_of(results.sample_summary, infos[:1]).set_index("output")
        self.yields = _rows_of(results.yields, infos)
        columns = ["point", PARAM + "*", "fun", OUTPUT + "*", "status", "cause", "folder"]
        rows = sample_rows(results, self.info, [*columns, MEETS + CONSTRAINTS])
        self.rows, failed = len(rows), (rows["status"] != "ok").to_numpy()
        self.failures, self.causes = int(failed.sum()), _causes(rows[failed])
        self.folders = [*rows["folder"][failed].dropna().head(5)] if "folder" in rows else []
        inputs, outputs = [*self._inputs(rows)], self._ranked(dict(numeric_outputs(rows)))
        self.margins = [*self._margins(outputs)] if self.scatters else []
        self.swept = self._swept(models)
        """For scatter around the best point: the instances that differ in their limits alone."""
        self.yield_at = {i: self._yield(one, rows, outputs) for i, one in self.swept.items()}
        self.outside = self._outside(inputs)
        self.regions = _regions(inputs, failed)
        self.missing_outputs = _missing(inputs, outputs, failed)
        self.failed_at = [one.values[failed] for one in inputs]
        kept = self._kept(rows["point"].to_numpy())
        self.failed: Mask = failed[kept]
        self.inputs = [one._replace(values=one.values[kept]) for one in inputs]
        self.outputs = {name: values[kept] for name, values in [*outputs.items()][:MOST_OUTPUTS]}

    @property
    def scatters(self) -> bool:
        return any(axis.scatters for axis in self.info.axes)

    @property
    def requirements(self) -> list[Requirement]:
        """Of all its instances."""
        return [*dict.fromkeys(one for goal in self.goals.values() for one in goal.requirements)]

    def limits_on(self, output: str, kinds: Iterable[str] = KINDS) -> list[float]:
        found = (
            limit
            for one in self.requirements
            for kind, limit in one.limits.items()
            if kind in kinds and output == self.output_for(one.name, kind)
        )
        return sorted({*found})

    def allowed(self, output: str) -> tuple[float, float]:
        """Beyond these, it meets the limits of no instance."""
        lowest, highest = (self.limits_on(output, [kind]) for kind in ("min", "max"))
        return min(lowest, default=-np.inf), max(highest, default=np.inf)

    def output_for(self, name: str, kind: str) -> str:
        """Of a list, the entry that does worst against such a limit."""
        return name if name in self.outputs else name + (LOWEST if kind == "min" else HIGHEST)

    @cached_property
    def indices(self) -> dict[str, Indices]:
        if self.info.design == ONE_AT_A_TIME or len(self.inputs) < 2 or not self.outputs:
            return {}
        x = np.column_stack([one.values for one in self.inputs])
        y = np.column_stack([*self.outputs.values()])
        unordered = np.array([bool(one.texts) for one in self.inputs])
        found = indices_of(x, y, [one.name for one in self.inputs], unordered)
        return dict(zip(self.outputs, found, strict=True))

    def mattering(self, output: str) -> list[int]:
        """The places of the inputs, by their effect: by indices, or else by a plain trend."""
        if (found := self.indices.get(output)) and found.verdict == "ok":
            return leading(found, found.total >= 0.01)
        values, places = self.outputs[output], range(len(self.inputs))
        if self.info.design != ONE_AT_A_TIME:  # By ranks, so that a few far values do not decide.
            values = np.where(np.isnan(values), np.nan, np.searchsorted(np.sort(values), values))
        effects = [self.swing(values, place) for place in places]
        return [*np.argsort(np.negative(effects), kind="stable").tolist()]

    def line(self, place: int) -> Mask:
        """The rows that show the effect of one input: all, unless one varies at a time."""
        keep = np.ones(len(self.failed), dtype=bool)
        for other, one in enumerate(self.inputs if self.info.design == ONE_AT_A_TIME else ()):
            keep &= (one.values == one.values[0]) | (other == place)
        return keep

    def swing(self, values: Floats, place: int) -> float:
        """How far an output's mean moves over an input's range."""
        line = self.line(place)
        means = trend(self.inputs[place].values[line], values[line], self.info.repeats)[1]
        return float(np.ptp(means)) if len(means) else 0.0

    def _inputs(self, rows: pd.DataFrame) -> Iterator[Input]:
        columns = {name: column for column, name in names_behind(rows.columns).items()}
        for axis in (axis for axis in self.info.axes if axis.varied):
            column = rows[columns.get(name := storable(PARAM + axis.name), name)]
            variable = next((v for v in self.variables if v.name == axis.name), None)
            if variable is None or (variable.is_ordered and np.isfinite(variable.numbers).all()):
                yield Input(axis.name, np.asarray(column, dtype=np.float64), None, axis.log)
            else:
                codes, values = pd.factorize(column, sort=True, use_na_sentinel=False)
                texts = [value_text(None if pd.isna(one) else one) for one in values.tolist()]
                yield Input(axis.name, codes.astype(np.float64), texts, False)

    @property
    def variables(self) -> list[Variable]:
        return self.model.variables if self.model else []

    def _ranked(self, outputs: dict[str, Floats]) -> dict[str, Floats]:
        """The goal's output comes first, and then those with limits."""
        names = [name for goal in self.goals.values() for name in goal.names]
        wanted = [name + end for name in names for end in ("", LOWEST, HIGHEST)]
        return {name: outputs[name] for name in [*wanted, *outputs] if name in outputs}

    def _margins(self, outputs: dict[str, Floats]) -> Iterator[tuple[str, Margin]]:
        for info in self.infos:
            for one in self.goals[info.instance].requirements:
                own = (info.at_centre or {}).get(one.name)
                centre = np.ravel(
                    np.array([] if own is None or isinstance(own, str) else own, float)
                )
                if ends := _ends(outputs, one.name):
                    low, high = ends
                    found = margins_of(one, low, high, centre[np.isfinite(centre)], info.count)
                    yield from ((info.instance, margin) for margin in found)

    def _swept(self, models: dict[str, Model]) -> dict[str, Model]:
        if not (self.model and self.model.pool and self.scatters and self.info.at_centre):
            return {}
        own = self.model.problem, self.model.pool
        alike = {name: one for name, one in models.items() if (one.problem, one.pool) == own}
        return alike if len(alike) > 1 else {}

    def _yield(
        self, model: Model, rows: pd.DataFrame, outputs: dict[str, Floats]
    ) -> dict[str, float]:
        """The share of the points that meet the limits of `model`, and their own constraints."""
        met = rows["status"] == "ok"
        if MEETS + CONSTRAINTS in rows:
            met &= ~rows[MEETS + CONSTRAINTS].isin([False])
        for one in model.goal.requirements:
            ends = _ends(outputs, one.name)
            met &= one.shares(*ends) >= -model.constraint_tol if ends else False
        points = rows["point"].nunique() * (self.info.design in DRAWN)
        low, high = wilson(met.mean() * points, points) if points else (np.nan, np.nan)
        return {"share": float(met.mean()), "share_low": float(low), "share_high": float(high)}

    def _outside(self, inputs: list[Input]) -> list[str]:
        """The variables that scatter beyond their bounds."""
        values = {one.name: one.values for one in inputs if self.scatters and len(one.values)}
        return [
            one.name
            for one in self.variables
            if one.name in values
            and not one.values
            and (values[one.name].min() < one.lower or values[one.name].max() > one.upper)
        ]

    def _kept(self, point: Ints) -> Mask | slice:
        if len(point) <= _MOST_ROWS or self.info.design in (GRID, ONE_AT_A_TIME):
            return slice(None)
        chosen = np.random.default_rng(0).random(self.info.count) < _MOST_ROWS / len(point)
        return np.asarray(chosen[point])


def leading(found: Indices, wanted: Mask) -> list[int]:
    """The inputs by total index, down to the last that is wanted and shown to have an effect.

    So an uncertain estimate is never passed over for a smaller one.
    """
    order = np.argsort(-found.total, kind="stable")
    last = np.flatnonzero((wanted & found.influential)[order]).max(initial=0)
    return [*order[: last + 1].tolist()]


def _ends(outputs: dict[str, Floats], name: str) -> list[Floats]:
    """Each point's lowest and highest entry, or nothing if the output has no numbers."""
    keys = [name] * 2 if name in outputs else [name + LOWEST, name + HIGHEST]
    return [outputs[key] for key in keys if key in outputs]


def trend(x: Floats, y: Floats, repeats: int) -> tuple[Floats, Floats]:
    """The mean of y at each value of x or, if those are many, in groups of equal size."""
    x, y = x[valued := ~np.isnan(y)], y[valued]
    levels, owner = np.unique(x, return_inverse=True)
    if len(levels) > 2 * _GROUPS and len(levels) * repeats > len(x) / 4:
        owner = x.argsort().argsort() * min(_GROUPS, max(len(x) // 12, 2)) // len(x)
        levels = np.bincount(owner, x) / np.bincount(owner)
    return levels, np.bincount(owner, y) / np.bincount(owner)


def _rows_of(table: pd.DataFrame, infos: list[SampleInfo]) -> pd.DataFrame:
    instances = [one.instance for one in infos]
    return table[(table["sample"] == infos[0].name) & table["instance"].isin(instances)]


def _regions(inputs: list[Input], marked: Mask) -> list[Region]:
    if marked.all() or not marked.any():
        return []
    return regions_of([one.values for one in inputs], [bool(one.texts) for one in inputs], marked)


def _missing(
    inputs: list[Input], outputs: dict[str, Floats], failed: Mask
) -> list[tuple[list[str], int, list[Region]]]:
    """Outputs that are lacking at points that did not fail, with how many those are, and where."""
    alike: dict[bytes, tuple[list[str], Mask]] = {}
    for name, values in outputs.items():
        if (lacking := np.isnan(values) & ~failed).any():
            alike.setdefault(np.packbits(lacking).tobytes(), ([], lacking))[0].append(name)
    first = [*alike.values()][:TOLD_OUTPUTS]
    return [(names, int(lacking.sum()), _regions(inputs, lacking)) for names, lacking in first]


def _causes(failed: pd.DataFrame) -> list[Cause]:
    """Those that differ in their numbers alone are one. The commonest comes first."""
    found: dict[str, Cause] = {}
    texts = failed["cause"].astype(object).fillna("The model gave no value.")
    for text, points in failed["point"].groupby(texts, sort=False):
        first = found.get(key := Failure("error", str(text)).cause_key)
        first = first or Cause(str(text), 0, int(points.iloc[0]))
        found[key] = first._replace(points=first.points + len(points))
    return sorted(found.values(), key=lambda cause: -cause.points)


class SampleAnalysis:
    """`infos` are all the samples. Those in `by_name`, the first of each name, are read in full."""

    def __init__(self, results: Results, problems: Names = None) -> None:
        self.infos = _chosen(results, problems)
        self.info, self.summary, self.yields = results.info, results.sample_summary, results.yields
        begun = {*zip(self.yields.get("sample", ()), self.yields.get("instance", ()), strict=True)}
        self.by_name: dict[str, list[Sampled]] = {one.name: [] for one in self.infos}
        self.sizes: dict[str, int] = {}
        """By name, how many different samples there are, over all instances."""
        for name, groups in self.by_name.items():
            alike: dict[str, list[SampleInfo]] = {}
            for one in (
                one for one in self.infos if (name, one.instance) in begun and one.name == name
            ):
                alike.setdefault(one.key, []).append(one)
            self.sizes[name] = len(alike)
            for infos in [*alike.values()][:MOST_IN_DETAIL]:
                groups.append(Sampled(results, infos, _shared_label(infos) * (len(alike) > 1)))
                release_memory(8 * groups[-1].rows * len(infos[0].axes))

    def rows_of(self, table: pd.DataFrame, name: str) -> pd.DataFrame:
        """Of `summary` or `yields`."""
        return _rows_of(table, [one for one in self.infos if one.name == name])


def _shared_label(infos: list[SampleInfo]) -> str:
    """ "amplifier (load=5)", of instances that also differ in a limit."""
    name, _, rest = infos[0].instance.partition(" (")
    if len(infos) == 1 or not rest:
        return infos[0].instance
    others = [one.instance.partition(" (")[2].removesuffix(")").split(", ") for one in infos]
    shared = [part for part in others[0] if all(part in parts for parts in others)]
    return name + f" ({', '.join(shared)})" * bool(shared)


def _chosen(results: Results, problems: Names) -> list[SampleInfo]:
    samples = results.info.samples
    if problems is None or not samples:
        return samples
    wanted = {problems} if isinstance(problems, str) else {*problems}
    names = {one.instance: {one.instance, one.instance.partition(" (")[0]} for one in samples}
    names |= {i: {i, model.problem} for i, model in results.info.models_by_instance().items()}
    known = {name for each in names.values() for name in each}
    for name in wanted - known if not len(results.summary) else ():
        raise InputError(unknown("problem", name, known))
    return [one for one in samples if names[one.instance] & wanted]


_KNOWN: WeakKeyDictionary[Results, dict[str, SampleAnalysis]] = WeakKeyDictionary()


def samples_of(results: Results, problems: Names = None) -> SampleAnalysis:
    """The page and the terminal tell of the same results, and the indices take seconds."""
    problems = problems if problems is None or isinstance(problems, str) else [*problems]
    known = _KNOWN.setdefault(results, {})
    if repr(problems) not in known:
        known[repr(problems)] = SampleAnalysis(results, problems)
    return known[repr(problems)]
