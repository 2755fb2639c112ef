"""From [[problems]] entries to instances: a problem with each of its arguments fixed."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from rpvm import problems
from rpvm.arrays import Floats
from rpvm.cluster.executor import Needs
from rpvm.errors import InputError
from rpvm.solver.box import Box, read_domain
from rpvm.solver.objective import Objective
from rpvm.study.identity import key_of, numerics, plain
from rpvm.study.source import Source
from rpvm.study.spec import ProblemSpec, StudySpec, checked, stray_key
from rpvm.study.sweeps import grid, grid_size, swept_values
from rpvm.usercode.collector import Collector
from rpvm.usercode.digest import Digest
from rpvm.usercode.workspace import resolved

_OWN_KEYS = ("jac", "vectorized", "block_size", "args", "data")


@dataclass(frozen=True)
class Instance:
    name: str
    entry: int
    arguments: dict[str, Any]
    builtin: str | None
    own: Objective | None
    """A user's objective. Functions given by name are still References in it."""
    x0: Floats | None
    box: Box
    finite_box: Box
    """For the methods that need one: a built-in problem's comparison box."""
    f_star: float | None
    best_known: bool
    evals_per_variable: int | None
    timeout: float | None
    needs: Needs
    identity: str
    version: str

    @property
    def n(self) -> int:
        return len(self.box.lower)

    def objective(self) -> Objective:
        """Call this inside the opened shipment."""
        if self.own is None:
            formula = _builtin(str(self.builtin), tuple(self.arguments.items())).fun
            return Objective(formula, vectorized=True)
        named = {"fun": resolved(self.own.fun), "jac": resolved(self.own.jac)}
        return Objective(**vars(self.own) | named)


@lru_cache(maxsize=64)
def _builtin(name: str, sizes: tuple[tuple[str, Any], ...]) -> problems.Problem:
    return problems.get(name, **dict(sizes))


def _keys_of(problem: problems.Problem) -> dict[str, Any]:
    """The entry for a problem object. What the caller has changed in it must not be lost."""
    stock = problems.get(problem.name, **problem.sizes)
    if Digest(problem).hex() != Digest(stock).hex():
        raise InputError(
            f"this {problem.name} differs from the built-in one. Give a table instead, such as "
            f'{{"name": "{problem.name}", "x0": [...]}} or {{"objective": f, "x0": [...]}}'
        )
    return {"name": problem.name, **problem.sizes}


class ProblemEntry:
    """One entry, checked. It is counted before it is expanded, or any code of it is loaded."""

    def __init__(self, given: Any, index: int, study: StudySpec, source: Source) -> None:
        self._index, self._study, self._source = index, study, source
        keys = {"name": given} if isinstance(given, str) else given
        if isinstance(given, problems.Problem):
            keys = _keys_of(given)
        self._spec = spec = checked(ProblemSpec, keys, source, "problems", index)
        self._random_start = study.random_start if spec.random_start is None else spec.random_start
        self._axes = self._own_axes() if spec.objective is not None else self._builtin_axes()
        self.size = grid_size(self._axes)

    def _fault(self, message: str, *key: str) -> InputError:
        return self._source.fault(message, "problems", self._index, *key)

    def _refuse_strays(self, sizes: list[str]) -> None:
        for key in self._spec.model_extra or {}:
            if key not in sizes:
                raise self._fault(stray_key("key", key, [*ProblemSpec.model_fields, *sizes]), key)

    def _swept(self, keys: dict[str, Any], whole: bool) -> dict[str, list[Any]]:
        axes = {}
        for name, value in keys.items():
            several = whole and isinstance(
                value, tuple | np.ndarray
            )  # An argument may be an array.
            try:
                axes[name] = swept_values(name, list(value) if several else value, whole=whole)
            except InputError as error:
                raise self._fault(str(error), name) from None
        return axes

    def _own_axes(self) -> dict[str, list[Any]]:
        self._refuse_strays([])
        if self._spec.builtin:
            raise self._fault("give objective or builtin, not both", "builtin")
        return self._swept(self._spec.args, whole=False)

    def _builtin_axes(self) -> dict[str, list[Any]]:
        spec = self._spec
        any_size = sorted({size for entry in problems.catalogue() for size in entry.sizes})
        self._refuse_strays(any_size)
        if not (spec.builtin or spec.name):
            raise self._fault("give the name of a built-in problem, or an objective")
        try:
            self._default = problems.get(str(spec.builtin or spec.name))
        except InputError as error:
            hint = '\nA problem of your own needs objective = "file.py:function".'
            raise self._fault(f"{error}{hint * (spec.x0 is not None)}", "name") from None
        self._refuse_strays(list(self._default.sizes))
        sizes = dict(spec.model_extra or {})
        if self._default.sizes and set(spec.args) <= set(self._default.sizes):
            sizes |= spec.args
        elif spec.args:
            raise self._fault(f"{self._default.name} takes no such args", "args")
        for key in spec.model_fields_set & set(_OWN_KEYS) - {"args"}:
            raise self._fault(f"{key} goes with an objective of your own", key)
        return self._swept(sizes, whole=True)

    def instances(self, collector: Collector) -> list[Instance]:
        try:
            if self._spec.objective is None:
                return [self._builtin_instance(sizes) for sizes in grid(self._axes)]
            return list(self._own_instances(collector))
        except InputError as error:
            raise self._fault(str(error)) from None

    def _builtin_instance(self, sizes: dict[str, Any]) -> Instance:
        spec = self._spec
        problem = problems.get(self._default.name, **{k: _number(v) for k, v in sizes.items()})
        finite = problem.box if spec.bounds is None else spec.bounds
        usual = problem.bounds if spec.bounds is None else spec.bounds
        x0, box = read_domain(problem.x0, finite if self._random_start else usual)
        if spec.x0 is not None:
            x0, _ = read_domain(spec.x0, None)
            if x0 is None or len(x0) != problem.n:
                raise InputError(f"x0 must hold {problem.n} numbers for {problem.name}")
        return self._instance(
            name=spec.name if spec.builtin and spec.name else problem.name,
            arguments=problem.sizes,
            builtin=problem.name,
            own=None,
            x0=x0,
            box=box,
            finite_box=read_domain(problem.x0, finite)[1],
            # Other bounds may cut the known minimum off.
            f_star=problem.f_star if spec.f_star is None and spec.bounds is None else spec.f_star,
            best_known=problem.best_known and spec.f_star is None,
            version=numerics("problems"),
        )

    def _own_instances(self, collector: Collector) -> Iterator[Instance]:
        spec = self._spec
        x0, box = read_domain(spec.x0, spec.bounds)
        data = collector.data(spec.data)
        fun, version = collector.function(spec.objective, "the objective")
        jac, jac_version = spec.jac or None, ""
        if jac not in (None, True):
            jac, jac_version = collector.function(jac, "jac")
        for name, values in self._axes.items():
            collector.value(values, f"the argument {name}")
        block_size = spec.block_size if spec.vectorized else 1
        for arguments in grid(self._axes):
            yield self._instance(
                name=spec.name
                or getattr(fun, "name", None)
                or getattr(fun, "__name__", "objective"),
                arguments=arguments,
                builtin=None,
                own=Objective(fun, (), arguments, spec.vectorized, jac, block_size, spec.cpus),
                x0=x0,
                box=box,
                finite_box=box,
                f_star=spec.f_star,
                best_known=False,
                version=key_of(version, bool(jac), jac_version, data, spec.vectorized, block_size),
            )

    def _instance(self, **fields: Any) -> Instance:
        spec, box = self._spec, fields["box"]
        if self._random_start:
            if not box.finite:
                raise InputError("random_start needs finite bounds to draw from")
            fields["x0"] = None
        start = None if fields["x0"] is None else box.clip(fields["x0"])
        domain = [
            None if side is None else (side + 0.0).tolist()
            for side in (start, box.lower, box.upper)
        ]
        return Instance(
            entry=self._index,
            evals_per_variable=spec.evals_per_variable or self._study.evals_per_variable,
            timeout=spec.timeout,
            needs=Needs(spec.cpus, spec.gpus, int(spec.memory or 0)),
            identity=key_of(fields["name"], fields["builtin"], plain(fields["arguments"]), domain),
            **fields,
        )


def _number(size: Any) -> Any:
    """A size may be typed as text."""
    try:
        return float(size) if isinstance(size, str | np.integer) else size
    except ValueError:
        return size
