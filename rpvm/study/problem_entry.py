"""From a [[problems]] entry to its instances."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from rpvm import problems
from rpvm.errors import InputError
from rpvm.evaluate.workers import Needs
from rpvm.fitting.request import FitRequest, read_request
from rpvm.goal.goal import Goal, read_goal
from rpvm.goal.loss import Loss
from rpvm.goal.observed import Observed
from rpvm.goal.requirements import limits_in
from rpvm.keys.advice import unknown_key
from rpvm.keys.tables import PROBLEM
from rpvm.model.box import doubt_about, read_domain
from rpvm.model.space import read_space, space_of
from rpvm.sampling.marginals import SamplingKeys, without_sampling_keys
from rpvm.study.instances import Instance
from rpvm.study.own_model import load_model
from rpvm.study.source import StudyText
from rpvm.study.spec import OF_OWN_MODELS, ProblemSpec, StudySpec, checked
from rpvm.study.sweeps import grid, grid_size, swept_values
from rpvm.usercode.collector import Collector
from rpvm.usercode.digest import Digest
from rpvm.usercode.identity import key_of

ReadObserved = Callable[[Any, Loss | None], Observed]


def _keys_of(problem: problems.Problem) -> dict[str, Any]:
    """The entry for a problem object. A changed one is refused, or its changes would be lost."""
    stock = problems.get(problem.name, **problem.sizes)
    if Digest(problem).hex() != Digest(stock).hex():
        raise InputError(
            f"this {problem.name} differs from the built-in one. Give a table instead, such as "
            f'{{"name": "{problem.name}", "x0": [...]}} or {{"objective": f, "x0": [...]}}'
        )
    return {"name": problem.name, **problem.sizes}


class ProblemEntry:
    """One entry, checked. It is counted before it is expanded, or any code of it is loaded."""

    def __init__(
        self, given: Any, index: int, study: StudySpec, source: StudyText, read: ReadObserved
    ) -> None:
        self._index, self._study, self._source, self._read = index, study, source, read
        keys = {"name": given} if isinstance(given, str) else given
        if isinstance(given, problems.Problem):
            keys = _keys_of(given)
        self._spec = spec = checked(ProblemSpec, keys, source, "problems", index)
        self._own = spec.objective is not None or spec.command is not None
        self._random_start = study.random_start if spec.random_start is None else spec.random_start
        self.drawing = SamplingKeys()
        """It is set when the instances are made."""
        self._axes = self._own_axes() if self._own else self._builtin_axes()
        self._observed = self._read_observed()
        self._limits = self._limit_axes()
        self.size = grid_size(self._axes) * grid_size(self._limits)
        doubt = doubt_about(spec.x0, spec.bounds)
        self.doubts = [str(self._fault(doubt, "bounds"))] if doubt else []

    def _at(self, *key: str) -> AbstractContextManager[None]:
        return self._source.at("problems", self._index, *key)

    def _fault(self, message: str, *key: str) -> InputError:
        return self._source.fault(message, "problems", self._index, *key)

    def _refuse_strays(self, sizes: list[str]) -> None:
        for key in self._spec.model_extra or {}:
            if key not in sizes:
                raise self._fault(unknown_key(key, PROBLEM, [*PROBLEM.keys, *sizes]), key)

    def _swept(self, keys: dict[str, Any], whole: bool) -> dict[str, list[Any]]:
        axes = {}
        for name, value in keys.items():
            # A tuple of sizes is swept, but an argument may itself be a tuple or an array.
            several = whole and isinstance(value, tuple | np.ndarray)
            with self._at(name):
                axes[name] = swept_values(name, list(value) if several else value, whole=whole)
        return axes

    def _own_axes(self) -> dict[str, list[Any]]:
        self._refuse_strays([])
        if self._spec.builtin:
            raise self._fault("give either builtin or a model of your own, not both", "builtin")
        if self._spec.share_calls and not self._spec.vectorized:
            raise self._fault("share_calls needs vectorized = true", "share_calls")
        if self._spec.max_concurrent and self._spec.journal is False:
            cause = "max_concurrent needs a journal, so remove journal = false"
            raise self._fault(cause, "journal")
        return self._swept(self._spec.args, whole=False)

    @property
    def is_likelihood(self) -> bool:
        """Whether its values are judged by their differences."""
        return bool(self._observed or self._spec.likelihood)

    def _read_observed(self) -> Observed | None:
        if (spec := self._spec).observed is None:
            return None
        try:
            observed = self._read(spec.observed, spec.loss)
        except InputError as error:
            series = re.findall(r"^observed\.(.*?): ", str(error))
            raise self._fault(str(error), "observed", *series) from None
        spec.loss = observed.loss
        return observed

    def _request(self, goal: Goal) -> FitRequest | None:
        spec = self._spec
        return read_request(spec.uncertainty, spec.resamples, spec.loss, goal, in_study=True)

    def _limit_axes(self) -> dict[Any, list[Any]]:
        """The swept limits of the requirements, by output and by min, max or equal."""
        try:
            axes = {
                (name, kind): swept_values(
                    f"require.{name}", [*given] if isinstance(given, tuple | np.ndarray) else given
                )
                for (name, kind), given in limits_in(self._spec.require).items()
            }
            self._request(self._goal({key: values[0] for key, values in axes.items()}))
        except InputError as error:
            keys = [key for key in ("goal", "uncertainty") if key in str(error)]
            raise self._fault(str(error), *keys[:1]) from None
        return axes

    def _goal(self, limits: dict[Any, Any]) -> Goal:
        require: dict[str, dict[str, Any]] = {}
        for (name, kind), limit in limits.items():
            require.setdefault(name, {})[kind] = limit
        spec = self._spec
        traits = bool(spec.loss), bool(spec.jac), self._observed, spec.likelihood
        return read_goal(spec.goal, require, *traits)

    def _builtin_axes(self) -> dict[str, list[Any]]:
        spec = self._spec
        entries = problems.catalogue(
            extras=str(spec.builtin or spec.name).strip().lower() == "bbob"
        )
        any_size = sorted({size for entry in entries for size in entry.sizes})
        self._refuse_strays(any_size)
        if not (spec.builtin or spec.name):
            raise self._fault("give the name of a built-in problem, an objective or a command")
        try:
            self._default = problems.get(str(spec.builtin or spec.name))
        except InputError as error:
            hint = "`rpvm problems` lists the built-in problems."
            if spec.x0 is not None or spec.variables is not None:
                hint = 'A problem of your own needs objective = "file.py:function".'
            raise self._fault(f"{error}\n{hint}", "name") from None
        self._refuse_strays(list(self._default.sizes))
        sizes = dict(spec.model_extra or {})
        if self._default.sizes and set(spec.args) <= set(self._default.sizes):
            sizes |= spec.args
        elif spec.args:
            raise self._fault(
                f"the built-in problem {self._default.name} takes no such args", "args"
            )
        for key in spec.model_fields_set & set(OF_OWN_MODELS):
            raise self._fault(
                f"{key} goes with a model of your own, and not with a built-in problem", key
            )
        return self._swept(sizes, whole=True)

    def instances(self, collector: Collector) -> list[Instance]:
        with self._at():
            if not self._own:
                return [self._builtin_instance(sizes) for sizes in grid(self._axes)]
            return list(self._own_instances(collector))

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
            version=key_of(problems.version_of(problem.name)),
        )

    def _own_instances(self, collector: Collector) -> Iterator[Instance]:
        spec = self._spec
        variables, self.drawing = without_sampling_keys(spec.variables)
        x0, box = read_space(spec.x0, spec.bounds, spec.integrality, variables)
        collector.value(box.variables, "a variable")
        for name, values in self._axes.items():
            collector.value(values, f"the argument {name}")
        self._observed = self._read_observed()  # Its files may have changed since.
        goals = [*map(self._goal, grid(self._limits))]
        needed = goals[0].needed if self._study.solvers else goals[0].needed_by_sample
        model = load_model(spec, box, self._axes, needed, collector)
        if (written := model.objective.variables) and written is not box.variables:
            x0, box = space_of(written)
        for arguments, goal in product(grid(model.args or self._axes), goals):
            yield self._instance(
                name=spec.name or model.name,
                arguments=arguments,
                builtin=None,
                own=replace(model.objective, kwargs=arguments, goal=goal),
                constraints=model.constraints,
                x0=x0,
                box=box,
                finite_box=box,
                f_star=None if spec.f_star is None else goal.sign * spec.f_star,
                best_known=False,
                version=model.version,
                code_version=model.code_version,
                reads_seed=model.reads_seed,
                request=self._request(goal) if self._study.solvers else None,
            )

    def _instance(self, **fields: Any) -> Instance:
        spec, box, own = self._spec, fields["box"], fields["own"]
        if self._random_start:
            if not box.finite:
                raise InputError("random_start needs finite bounds from which to draw the starts")
            fields["x0"] = None
        is_program = bool(own and own.is_program)
        fields.setdefault("code_version", fields["version"])
        shared_out = is_program or spec.max_concurrent
        return Instance(
            noisy=spec.noisy if own else False,
            constraint_tol=spec.constraint_tol,
            entry=self._index,
            evals_per_variable=spec.evals_per_variable or self._study.evals_per_variable,
            timeout=spec.timeout,
            max_time=spec.max_time,
            eval_timeout=spec.eval_timeout,
            skips=spec.on_error == "skip" if spec.on_error else is_program,
            journal=True if spec.journal is None and shared_out else spec.journal,
            retries=spec.retries,
            max_concurrent=spec.max_concurrent,
            needs=Needs(spec.cpus, spec.gpus, int(spec.memory or 0)),
            **fields,
        )


def _number(size: Any) -> Any:
    """A size may be typed as text."""
    try:
        return float(size) if isinstance(size, str | np.integer) else size
    except ValueError:
        return size
