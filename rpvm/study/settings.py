"""From [[solvers]] entries to settings: a method with each of its options fixed."""

import importlib.metadata
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from rpvm.errors import InputError
from rpvm.methods import find_method
from rpvm.methods.options import LimitOptions
from rpvm.methods.peers.own import check_signature, own_method, takes
from rpvm.methods.protocol import Method
from rpvm.study.instances import Instance
from rpvm.study.source import StudyText
from rpvm.study.spec import SolverSpec, checked, stray_key
from rpvm.study.sweeps import grid, grid_size, is_range, swept_values
from rpvm.usercode.collector import Collector
from rpvm.usercode.identity import key_of
from rpvm.usercode.workspace import resolved

_LIMITS = tuple(LimitOptions.model_fields)
_START = "start_from"


@dataclass(frozen=True)
class Setting:
    name: str
    own: Any
    """A user's solver or a Reference to one, or None for one of our methods."""
    options: dict[str, Any]
    max_evals: int | None
    f_target: float | None
    identity: str
    """Only options that differ from their defaults are in it, so a new option renames nothing."""
    without_horizon: str
    """Settings that share it differ in their horizon alone, and one run serves them all."""
    search: str
    """Settings with one search differ in their limits alone, and their runs begin alike."""
    horizon: int | None
    version: str
    start_from: Any = None

    @property
    def shown(self) -> dict[str, Any]:
        """Its columns in the tables."""
        return self.options | ({} if self.start_from is None else {_START: self.start_from})

    @property
    def asynchronous(self) -> bool:
        return not self.own and bool(self.options.get("asynchronous"))

    def method(self) -> Method:
        """Call this inside the opened payload."""
        return own_method(self.name, resolved(self.own)) if self.own else find_method(self.name)

    def packs(self, instance: Instance) -> bool:
        """Whether several of its runs on this instance can be made as one pack."""
        method, own = self.traits(), instance.own
        wide = self.options.get("batch", 1) > 1 if method.sees_parts else False
        detailed = method.sees_parts and own and (own.loss or (own.jac and wide))
        if self.asynchronous:
            return False
        return method.packed and not (instance.wrapped or detailed) and self.start_from is None

    def traits(self) -> Method:
        """The method's description, without loading a user's code."""
        return _traits(self.name, bool(self.own))


@cache
def _traits(name: str, own: bool) -> Method:
    return own_method(name, _unloaded) if own else find_method(name)


def _unloaded(*args: Any, **options: Any) -> None:
    raise RuntimeError("a user's solver was called outside its payload")


class SolverEntry:
    """One method of one entry, checked. It is counted before it is expanded."""

    def __init__(self, spec: SolverSpec, method: Any, index: int, source: StudyText) -> None:
        self._given, self._index, self._source = method, index, source
        self._own = callable(method) or ":" in method
        name = getattr(method, "__name__", "solver") if callable(method) else method
        try:
            self._method = _traits(name.strip().replace("\\", "/"), self._own)
        except InputError as error:
            raise self._fault(str(error), "method") from None
        self.name = self._method.name
        self._axes = {key: self._values(key, v) for key, v in (spec.model_extra or {}).items()}
        self.vary = {key: self._values(key, value) for key, value in spec.vary.items()}
        self.grid = [key for key, values in self._axes.items() if len(values) > 1]
        for key in set(self.grid) & set(self.vary):
            raise self._fault(f"{key} is both swept and in vary: keep one", key)
        self.size = grid_size(self._axes) * (1 + sum(map(len, self.vary.values())))

    def _fault(self, message: str, *key: str) -> InputError:
        return self._source.fault(message, "solvers", self._index, *key)

    def _values(self, key: str, given: Any) -> list[Any]:
        fields = self._method.options.model_fields | LimitOptions.model_fields
        if key == _START:  # Results stand for their folder.
            each = given if isinstance(given, list) else [given]
            named = (one.location if type(one).__name__ == "Results" else one for one in each)
            given = [os.fspath(one) if isinstance(one, os.PathLike) else one for one in named]
        elif key not in fields and (not self._own or key in ("repeats", "seed")):
            if key == "asynchronous":
                raise self._fault(f"{self.name} works in rounds. Only adaptive takes {key}.", key)
            known = [*fields, _START, *SolverSpec.model_fields]
            raise self._fault(stray_key(f"option of {self.name}:", key, known), key)
        if isinstance(given, np.ndarray | tuple) and key in fields:
            given = list(given)
        try:
            counts = is_range(given) and key in fields and _counts(fields[key].annotation)
            if key in fields and isinstance(given, dict) and not is_range(given):
                raise InputError(f"write a range as {key} = {{ from = 1, to = 9, count = 3 }}")
            values = swept_values(key, given, whole=counts)
            if key in fields:
                model = LimitOptions if key in _LIMITS else self._method.options
                values = [getattr(model.read({key: value}), key) for value in values]
        except InputError as error:
            raise self._fault(str(error), key) from None
        return list({key_of(value): value for value in values}.values())

    def settings(self, collector: Collector) -> Iterator[Setting]:
        """Each point of the grid, followed by its changes of one option."""
        try:
            own, version, passed_on = None, "", (False, False)
            if self._own:
                own, version = collector.function(self._given, "the solver")
                solver = self._given if callable(self._given) else collector.loaded[self._given]
                passed_on = takes(solver, _START)
                ours = {*_LIMITS, *[_START] * (not passed_on[0])}
                check_signature(self.name, solver, {*self._axes, *self.vary} - ours)
            elif self._method.library:
                version = importlib.metadata.version(self._method.library)
            collector.value([self._axes, self.vary], f"an option of {self.name}")
            version = key_of(self._method.version, version)
            for point in grid(self._axes):
                yield self._setting(point, own, version, passed_on)
                for key, values in self.vary.items():
                    yield from (
                        self._setting(point | {key: v}, own, version, passed_on) for v in values
                    )
        except InputError as error:
            raise self._fault(str(error)) from None

    def _setting(
        self, given: dict[str, Any], own: Any, version: str, passed_on: tuple[bool, bool]
    ) -> Setting:
        method = self._method
        max_evals, f_target = limits = [given.get(key) for key in _LIMITS]
        ours = {*_LIMITS, *[_START] * (not passed_on[0])}
        source = None if passed_on[1] else given.get(_START)
        read = method.options.read({k: v for k, v in given.items() if k not in ours})
        options, changed = dict(read), read.changed() | ({} if source is None else {_START: source})
        kin = {key: value for key, value in changed.items() if key != method.horizon}
        return Setting(
            self.name,
            own,
            options,
            max_evals,
            f_target,
            identity=key_of(self.name, changed),
            without_horizon=key_of(self.name, kin, limits),
            search=key_of(self.name, kin),
            horizon=options[method.horizon] if method.horizon else None,
            version=version,
            start_from=source,
        )


def _counts(annotation: Any) -> bool:
    """Whether an option takes whole numbers, looking into unions and Annotated."""
    return annotation is int or any(map(_counts, getattr(annotation, "__args__", ())))


def solver_entries(given: Any, index: int, source: StudyText) -> list[SolverEntry]:
    keys = {"method": given} if isinstance(given, str) or callable(given) else given
    spec = checked(SolverSpec, keys, source, "solvers", index)
    return [SolverEntry(spec, method, index, source) for method in spec.method]
