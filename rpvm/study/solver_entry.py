"""From a [[solvers]] entry to its settings."""

import importlib.metadata
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from typing import Any, NamedTuple, get_origin

import numpy as np

from rpvm.errors import InputError
from rpvm.keys.advice import unknown_key
from rpvm.keys.tables import SOLVER
from rpvm.methods import methods_with
from rpvm.methods.options import LimitOptions
from rpvm.methods.peers.own import check_signature, takes
from rpvm.model.ranges import is_range
from rpvm.study import draws
from rpvm.study.draws import COUNT, Span, is_span
from rpvm.study.settings import LABEL, START, Setting, traits_of
from rpvm.study.source import StudyText
from rpvm.study.spec import SolverSpec, checked
from rpvm.study.sweeps import grid, grid_size, swept_values
from rpvm.usercode.collector import Collector
from rpvm.usercode.identity import key_of

_LIMITS = tuple(LimitOptions.model_fields)
_LONGEST_LABEL = 200


class _Solver(NamedTuple):
    """What the settings of one entry share."""

    own: Any
    version: str
    code_version: str
    key: Any
    """Its name in the cells' keys. A second function of the same name adds its version."""
    gets: frozenset[str]
    """Which of `start_from` and `label` a user's solver receives as options."""
    alone: frozenset[str]
    """Those that it names in its signature. rpvm then gives them no meaning of its own."""


class SolverEntry:
    """One method of one entry, checked. It is counted before it is expanded."""

    def __init__(
        self, spec: SolverSpec, method: Any, index: int, source: StudyText, seed: int
    ) -> None:
        self._given, self._index, self._source = method, index, source
        self._own = callable(method) or ":" in method
        name = getattr(method, "__name__", "solver") if callable(method) else method
        with self._at("method"):
            self._method = traits_of(name.strip().replace("\\", "/"), self._own)
        self.name = self._method.name
        self._names_method = "method" in spec.model_fields_set
        self._keys, self._seed = spec.model_extra or {}, seed
        self._spans = [key for key, value in self._keys.items() if is_span(value)]
        for key, value in (*self._keys.items(), *spec.vary.items()):
            if is_span(value) and (self._keys.get(COUNT) is None or key in spec.vary):
                remedy = "To draw settings from it, give the entry a count, such as count = 30."
                raise self._fault(f"{key}: a range takes either count or step. {remedy}", key)
        self.label: str | None = None
        """It is set with the settings, since a user's solver may have an option of that name."""
        self.vary = {key: self._values(key, value) for key, value in spec.vary.items()}
        self._lay_out(method if callable(method) else None)

    def _lay_out(self, solver: Callable[..., Any] | None) -> None:
        """Make the grid or draw the settings. `solver` is a user's, once it is loaded."""
        keys, undecided = dict(self._keys), self._own and solver is None
        count = None if undecided else self._take_count(keys, solver)
        self._axes = {key: self._values(key, value) for key, value in keys.items()}
        swept = [key for key, values in self._axes.items() if len(values) > 1]
        self.grid, self.drawn = ([], swept) if count else (swept, [])
        for key in set(self.grid) & set(self.vary):
            raise self._fault(f"{key} is both swept and in vary. Keep only one of the two.", key)
        self._points = self._draw(count, solver) if count else None
        self.size = count or grid_size(self._axes) * (1 + sum(map(len, self.vary.values())))
        if undecided:  # Take the smallest possible size. The plan checks it again.
            with suppress(InputError):
                count = draws.read_count(keys.get(COUNT))
                self.size = count if self._spans else min(count, self.size)

    def _take_count(self, keys: dict[str, Any], solver: Callable[..., Any] | None) -> int | None:
        """The number of settings to draw, if `count` means that."""
        with self._at(COUNT):
            if COUNT not in keys or (solver and draws.is_own_option(solver, bool(self._spans))):
                return None
            if (count := keys.pop(COUNT)) is not None and self.vary:
                raise InputError("count and vary cannot be combined. Give each its own entry.")
            return None if count is None else draws.read_count(count)

    def _draw(self, count: int, solver: Callable[..., Any] | None) -> list[dict[str, Any]]:
        spans = {}
        for key in {*self._spans} & {*self.drawn}:
            given, (low, high) = self._keys[key], sorted(self._axes[key])
            whole = self._counts(key) or bool(solver and draws.counts_something(solver, key, given))
            spans[key] = Span(low, high, given.get("scale") == "log", whole)
        with self._at(COUNT):
            return draws.drawn_points(self._axes, spans, self.drawn, count, self._seed)

    def _counts(self, key: str) -> bool:
        known = (self._method.options.model_fields | LimitOptions.model_fields).get(key)
        return bool(known and _allows(known.annotation, int))

    def _at(self, *key: str) -> AbstractContextManager[None]:
        return self._source.at("solvers", self._index, *key)

    def _fault(self, message: str, *key: str) -> InputError:
        return self._source.fault(message, "solvers", self._index, *key)

    def _values(self, key: str, given: Any) -> list[Any]:
        fields = self._method.options.model_fields | LimitOptions.model_fields
        if key == START:  # Results stand for their folder.
            each = given if isinstance(given, list) else [given]
            named = (one.location if type(one).__name__ == "Results" else one for one in each)
            given = [os.fspath(one) if isinstance(one, os.PathLike) else one for one in named]
        elif key not in (*fields, LABEL) and (not self._own or key in ("repeats", "seed")):
            raise self._fault(self._unknown(key), key)
        if isinstance(given, np.ndarray | tuple) and key in fields:
            given = list(given)
        with self._at(key):
            if key in fields and isinstance(given, dict) and not is_range(given):
                raise InputError(f"write a range as {key} = {{ from = 1, to = 9, count = 3 }}")
            given = {**given, "count": 2} if is_span(given) else given  # Its ends are checked.
            values = swept_values(key, given, whole=self._counts(key))
            if key in fields:
                model = LimitOptions if key in _LIMITS else self._method.options
                values = [
                    one.strip().replace("\\", "/")
                    if self._names_function(key, one)
                    else getattr(model.read({key: one}), key)
                    for one in values
                ]
        return list({key_of(value): value for value in values}.values())

    def _unknown(self, key: str) -> str:
        known = [*self._method.options.model_fields, *_LIMITS, START, LABEL, COUNT, "vary"]
        known += ["method"] * (key != "name" or not self._names_method)
        return unknown_key(key, SOLVER, known, f"option of {self.name}:", methods_with(key))

    def _takes_function(self, key: str) -> bool:
        known = self._method.options.model_fields.get(key)
        return bool(known and _allows(known.annotation, Callable))

    def _names_function(self, key: str, value: Any) -> bool:
        return isinstance(value, str) and ":" in value and self._takes_function(key)

    def settings(self, collector: Collector, seen: dict[str, tuple[str, str]]) -> Iterator[Setting]:
        """Each drawn point, or each point of the grid followed by its changes of one option.

        `seen` has the method and the version behind each name and label of the earlier entries.
        """
        if COUNT in self._keys and self._own and not callable(self._given):
            self._lay_out(self._loaded(collector))
        with self._at():
            solver = self._solver(collector, seen)
            collector.value([self._axes, self.vary], f"an option of {self.name}")
            for point in self._points or grid(self._axes):
                yield self._setting(point, solver, collector)
                for key, values in self.vary.items():
                    yield from (self._setting(point | {key: v}, solver, collector) for v in values)

    def _loaded(self, collector: Collector) -> Any:
        with self._at():
            collector.function(self._given, "the solver")
        return collector.loaded[self._given]

    def _solver(self, collector: Collector, seen: dict[str, tuple[str, str]]) -> _Solver:
        own, version, gets, alone = None, "", frozenset[str](), frozenset[str]()
        if self._own:
            own, version = collector.function(self._given, "the solver")
            function = self._given if callable(self._given) else collector.loaded[self._given]
            passed_on = {key: takes(function, key) for key in (START, LABEL)}
            gets, alone = (frozenset(k for k in passed_on if passed_on[k][i]) for i in (0, 1))
            ours = {*_LIMITS, *passed_on} - gets
            if "name" in self._axes and not takes(function, "name")[0]:
                raise InputError(self._unknown("name"))
            check_signature(self.name, function, {*self._axes, *self.vary} - ours)
        elif self._method.library:
            version = importlib.metadata.version(self._method.library)
        self.label = None if LABEL in alone else self._read_label(LABEL in gets)
        this = self.name, key_of(self._method.version, version)
        if seen.setdefault(f"label {self.label or self.name}", this) != this:
            raise InputError(
                f"two different solvers are named {self.label or self.name!r}. "
                "Give each solver its own entry, with a label."
            )
        first = seen.setdefault(f"name {self.name}", this) == this
        return _Solver(own, this[1], version, self.name if first else this, gets, alone)

    def _read_label(self, may_be_option: bool) -> str | None:
        given = self._axes.get(LABEL, [None]) + self.vary.get(LABEL, [])
        text = " ".join(given[0].split()) if isinstance(given[0], str) else ""
        if len(given) == 1 and 0 < len(text) <= _LONGEST_LABEL:
            return text
        if may_be_option or given == [None]:
            return None
        raise InputError(
            f"label must be one text of up to {_LONGEST_LABEL} characters. "
            "For several labels, write a separate entry for each."
        )

    def _setting(self, given: dict[str, Any], solver: _Solver, collector: Collector) -> Setting:
        method = self._method
        max_evals, f_target = limits = [given.get(key) for key in _LIMITS]
        ours = {*_LIMITS, START, LABEL} - solver.gets
        source = None if START in solver.alone else given.get(START)
        named = {key: text for key, text in given.items() if self._names_function(key, text)}
        functions, versions = self._functions(given, collector)
        loaded = {key: collector.loaded[text] for key, text in named.items()}
        read = method.options.read({k: v for k, v in (given | loaded).items() if k not in ours})
        options = dict(read) | named
        changed = read.changed() | named | ({} if source is None else {START: source})
        kin = {key: value for key, value in changed.items() if key != method.horizon}
        return Setting(
            self.name,
            solver.own,
            options,
            max_evals,
            f_target,
            identity=key_of(solver.key, changed),
            without_horizon=key_of(solver.key, kin, limits),
            search=key_of(solver.key, kin),
            horizon=options[method.horizon] if method.horizon else None,
            version=key_of(solver.version, versions) if versions else solver.version,
            code_version=solver.code_version,
            start_from=source,
            label=self.label,
            functions=functions,
        )

    def _functions(
        self, given: dict[str, Any], collector: Collector
    ) -> tuple[dict[str, Any], dict[str, str]]:
        """For each option that is a function: what to send to the workers, and its version."""
        functions, versions = {}, {}
        for key, one in given.items():
            if self._names_function(key, one) or (callable(one) and self._takes_function(key)):
                functions[key], versions[key] = collector.function(one, key)
        if callable(given.get("n_sto")):  # Its stored runs know it by their cell's key alone.
            versions.pop("n_sto", None)
        return functions, versions


def _allows(annotation: Any, kind: Any) -> bool:
    """Whether an option takes values of this kind, looking into unions and Annotated."""
    origin = get_origin(annotation)
    if kind in (annotation, origin) or origin is Callable:
        return kind in (annotation, origin)
    return any(_allows(one, kind) for one in getattr(annotation, "__args__", ()))


def solver_entries(given: Any, index: int, source: StudyText, seed: int) -> list[SolverEntry]:
    keys = {"method": given} if isinstance(given, str) or callable(given) else given
    spec = checked(SolverSpec, keys, source, "solvers", index)
    return [SolverEntry(spec, method, index, source, seed) for method in spec.method]
