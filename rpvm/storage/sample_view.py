"""A sample's rows as people get them: by name, with the goal's value and the requirements."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rpvm.arrays import Floats, Mask
from rpvm.goal.constraints import Rules
from rpvm.goal.goal import Goal
from rpvm.model.returned import FUN
from rpvm.model.variables import Variable
from rpvm.storage.named_columns import typed_column
from rpvm.storage.sample_rows import NO_VALUE, TEXT, has_failed, texts
from rpvm.study.info import OUTPUT, PARAM, StudyInfo
from rpvm.study.sample_info import CONSTRAINTS, MEETS, SampleInfo
from rpvm.text import storable
from rpvm.usercode.identity import plain, shown

_LAST = ("cause", "error", "seed", "seconds", "host")
OWN_COLUMNS = {
    *("sample", "design", "instance", "problem", "point", "repeat", "x", "fun", "parts"),
    *("feasible", "maxcv", "status", "folder", *_LAST),
}


@dataclass(frozen=True)
class SampleView:
    variables: list[Variable]
    named: bool = False
    goal: Goal = field(default_factory=Goal)
    tolerance: float = Rules.tolerance
    has_parts: bool = False
    keeps_folders: bool = False
    between: frozenset[str] = frozenset()
    """The variables that may lie between their listed values."""
    own_fun: bool = False
    """Whether "fun" is an output beside the goal's."""
    constrained: bool = False
    """Whether a point misses a constraint that is no requirement."""

    @classmethod
    def of(cls, sample: SampleInfo, info: StudyInfo, models: Any = None) -> "SampleView":
        """`models` are those of `info` by instance, for a caller with many samples."""
        if not (model := (models or info.models_by_instance()).get(sample.instance)):
            return cls([Variable(axis.name, -np.inf, np.inf, np.nan) for axis in sample.axes])
        between = frozenset(axis.name for axis in sample.axes if axis.scatters)
        traits = model.constraint_tol, bool(model.loss), bool(model.kept_folders), between
        return cls(model.variables, model.named, model.goal, *traits)

    def columns(self, rows: Any) -> dict[str, Any]:
        """From stored rows."""
        x = self.points(rows)
        found = {"point": rows["point"], "repeat": rows["repeat"]}
        for one, numbers in zip(self.variables, x.T, strict=True):
            found[storable(PARAM + one.name)] = self._column(one, numbers)
        found |= {} if self.named else {"x": rows["x"]}
        outputs = {name: rows[name] for name in rows.column_names if name.startswith(OUTPUT)}
        if self.own_fun:
            outputs[OUTPUT + FUN] = rows["fun"]
        value, ok, maxcv, meets = self.judged(rows)
        found |= {"fun": pa.array(value, mask=np.isnan(value)), **outputs}
        found |= {storable(MEETS + name): pa.array(met) for name, met in meets.items()}
        found["feasible"] = pa.array(ok & (maxcv <= self.tolerance))
        found["maxcv"] = pa.array(maxcv, mask=~ok)
        lacking = ~ok & ~has_failed(rows)
        found["status"] = rows["status"]
        if lacking.any():
            found["status"] = pc.if_else(lacking, NO_VALUE, rows["status"].cast(pa.string()))
        last = [*["parts"] * self.has_parts, *_LAST, *["folder"] * self.keeps_folders]
        return found | {"status": _encoded(found["status"])} | {name: rows[name] for name in last}

    def fitted_to(self, rows: Any) -> "SampleView":
        """So that any part of these rows has the same columns."""
        has_fun, missed = rows["fun"].null_count < len(rows), pc.max(rows["maxcv"]).as_py()
        return replace(self, own_fun=has_fun and self.goal.output != FUN, constrained=bool(missed))

    def points(self, rows: Any) -> Floats:
        return np.asarray(pc.list_flatten(rows["x"]).to_numpy()).reshape(-1, len(self.variables))

    def judged(self, rows: Any) -> tuple[Floats, Mask, Floats, dict[str, Mask]]:
        """The goal's values, which rows have one, their largest miss, and each requirement."""
        value, ok = _output(rows, self.goal.output)[0], ~has_failed(rows)
        ok &= np.isfinite(value) | (self.goal.output == FUN)
        maxcv, meets = np.array(rows["maxcv"].to_numpy(), dtype=float), {}
        own = {CONSTRAINTS: ok & (maxcv <= self.tolerance)} if self.constrained else {}
        for one in self.goal.requirements:
            misses = np.fmin(-one.shares(*_output(rows, one.name)), np.inf)
            meets[one.name], maxcv = ok & (misses <= self.tolerance), np.maximum(maxcv, misses)
        return value, ok, maxcv + 0.0, meets | own

    def _column(self, one: Variable, numbers: Floats) -> Any:
        if not one.is_ordered:
            # A list is written as text, so that rows can be grouped by it.
            each = [shown(v) if isinstance(v, list) else v for v in plain(one.values)]
            return typed_column(each).take(numbers.astype(np.int64))
        whole = one.integer or (one.meaning == "whole" and one.name not in self.between)
        return pa.array(numbers.astype(np.int64) if whole else np.ascontiguousarray(numbers))


def _encoded(column: Any) -> Any:
    return column if column.type == TEXT else pc.dictionary_encode(column)


def _output(rows: Any, name: str) -> tuple[Floats, Floats]:
    stored = FUN if name == FUN else storable(OUTPUT + name)
    return extremes(rows[stored] if stored in rows.column_names else pa.nulls(len(rows)))


def extremes(column: Any) -> tuple[Floats, Floats]:
    """The lowest and the highest entry of each row, which differ for a list. A text has none."""
    if pa.types.is_list(column.type):
        entries = pc.list_flatten(column).to_numpy()
        owner = pc.list_parent_indices(column).to_numpy()
        low, high = np.full(len(column), np.inf), np.full(len(column), -np.inf)
        with np.errstate(invalid="ignore"):
            np.minimum.at(low, owner, entries)
            np.maximum.at(high, owner, entries)
        return np.where(low <= high, low, np.nan), np.where(low <= high, high, np.nan)
    column = pa.nulls(len(column)) if column.type == pa.string() else column
    values = np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    return values, values


def constant(text: str, count: int) -> Any:
    return texts([text], np.zeros(count, np.int64))
