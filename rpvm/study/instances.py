"""An instance: a problem with each of its arguments fixed."""

import inspect
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

from rpvm import problems
from rpvm.arrays import Floats
from rpvm.evaluate.evaluator import Licence, Terms
from rpvm.evaluate.workers import Needs
from rpvm.fitting.request import FIT_VERSION, FitRequest
from rpvm.goal.constraints import Rules, read_constraints
from rpvm.goal.goal import Goal
from rpvm.goal.objective import Objective
from rpvm.goal.targets import size_of
from rpvm.model.box import Box, read_domain
from rpvm.model.variables import Variable
from rpvm.usercode.identity import key_of, plain
from rpvm.usercode.workspace import resolved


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
    """For a maximum, its sign is turned."""
    best_known: bool
    evals_per_variable: int | None
    timeout: float | None
    max_time: float | None
    eval_timeout: float | None
    skips: bool
    noisy: bool | None
    """If None, two calls at the start decide it."""
    journal: bool | None
    """If None, the time that a call takes decides it."""
    needs: Needs
    version: str
    code_version: str
    """The version of the model alone, without the constraints."""
    retries: int
    max_concurrent: int | None
    constraint_tol: float
    constraints: tuple[Any, ...] = ()
    """In SciPy's forms, with References for functions given by name."""
    reads_seed: bool = False
    """For a program that is said to have no noise: whether its files name RPVM_SEED."""
    length: int = 0
    """For runs that are tried again: how many numbers the model has given in others."""
    request: FitRequest | None = None
    """Set for a fit."""

    @property
    def goal(self) -> Goal:
        return self.own.goal if self.own else Goal()

    @property
    def shown(self) -> dict[str, Any]:
        """Its columns in the tables: the arguments, and limits such as min_gain."""
        columns = dict(self.arguments)
        for one in self.goal.requirements:
            for kind, limit in one.limits.items():
                name = f"{kind}_{one.name}"
                columns["require_" * (name in columns) + name] = limit
        return columns

    @cached_property
    def identity(self) -> str:
        """Newer keys are part of it only where they are set, so stored runs keep their cells."""
        box, loss = self.box, self.own and self.own.loss
        start = None if self.x0 is None else box.clip(self.x0)
        sides = start, box.lower, box.upper
        domain: list[Any] = [None if side is None else (side + 0.0).tolist() for side in sides]
        if loss or self.noisy or box.integral is not None:
            domain.append([loss, bool(self.noisy), plain(box.integral)])
        if box.variables:
            domain.append([[m.name, m.log, m.values] for m in box.variables.members])
        if self.goal:
            domain.append({"goal": self.goal.key})
        return key_of(self.name, self.builtin, plain(self.arguments), domain)

    @cached_property
    def model(self) -> str:
        """The key under which a journal files its evaluations."""
        members = self.box.variables.members if self.box.variables else ()
        gives_parts = bool(self.own and self.own.loss and not self.goal.observed)
        return self.model_with(members, gives_parts, bool(self.noisy))

    def fit_key(self, seed: int) -> str:
        """The key under which its fit is stored, or "" if it is no fit."""
        if not self.request:
            return ""
        asked = vars(self.request), self.goal.likelihood, FIT_VERSION
        return key_of(self.identity, self.version, self.safeguards, asked, seed)

    def model_with(self, variables: Iterable[Variable], has_loss: bool, noisy: bool) -> str:
        """Of the variables it holds only what turns x into the values that the model gets."""
        meanings = [[one.name, one.meaning] for one in variables]
        return key_of(self.code_version, self.builtin, self.arguments, meanings, has_loss, noisy)

    @property
    def noise_keys(self) -> list[str]:
        """The keys by which a results folder remembers it as noisy. Format 2 used the last."""
        noisy = replace(self, noisy=True)
        return [noisy.model, key_of(noisy.identity, self.version)]

    @property
    def width(self) -> int:
        return self.own.width if self.own else 1

    @property
    def n(self) -> int:
        return len(self.box.lower)

    @property
    def absolute(self) -> bool:
        """Whether its tolerance is a gap as it stands. BBOB's minima are arbitrary offsets."""
        return self.builtin == "bbob"

    @property
    def size(self) -> float:
        """With a known f*: what the tolerance multiplies, unless the starts show f to be small."""
        if unit := self.goal.unit:
            return unit.at(self.f_star or 0.0)
        return float(size_of(self.f_star, absolute=self.absolute))

    @property
    def as_published(self) -> bool:
        """Whether it is the built-in problem of its name, with that one's start and bounds."""
        if self.builtin != self.name or self.x0 is None:
            return False
        stock = _builtin(self.name, tuple(self.arguments.items()))
        x0, box = read_domain(stock.x0, stock.bounds)
        pairs = (self.x0, x0), (self.box.lower, box.lower), (self.box.upper, box.upper)
        return self.f_star == stock.f_star and all((one == other).all() for one, other in pairs)

    @property
    def safeguards(self) -> list[Any]:
        """The keys on failures that can change the row of a run that ends well, if any is set."""
        keys = [self.skips, self.eval_timeout, self.max_time]
        return keys if any(keys) else []

    @property
    def isolated(self) -> bool:
        """Whether the objective is called in a process of its own."""
        return bool(self.own and self.safeguards)

    @property
    def ends_alone(self) -> bool:
        """Whether a run has last steps of its own, so that no longer run passes through its end."""
        return bool(self.noisy or self.constraints or self.goal.requirements)

    @property
    def wrapped(self) -> bool:
        """Whether something stands between its method and the loop, which takes one run."""
        return self.ends_alone or self.box.repeats_points

    @property
    def time_limit(self) -> float | None:
        return min(filter(None, [self.timeout, self.max_time]), default=None)

    def terms(self, index: int) -> Terms:
        licence = Licence(self.entry, self.max_concurrent) if self.max_concurrent else None
        return Terms(index, self.isolated, self.eval_timeout, self.retries, licence, self.needs)

    def objective(self) -> Objective:
        """Call this inside the opened payload."""
        if self.own is None:
            formula = _builtin(str(self.builtin), tuple(self.arguments.items())).fun
            return Objective(formula, vectorized=True)
        own, scratch = self.own, self.own.data is not None
        data = own.data and {
            name: file and str(Path(file).absolute()) for name, file in own.data.items()
        }
        return replace(
            own, fun=resolved(own.fun, scratch), jac=resolved(own.jac, scratch), data=data
        )

    def rules(self) -> Rules:
        """With constraints, call this inside the opened payload."""
        given = [self._ready(one) if isinstance(one, dict) else one for one in self.constraints]
        vectorized = bool(self.own and self.own.vectorized)
        return Rules(read_constraints(given, self.n), vectorized, self.constraint_tol)

    def _ready(self, constraint: dict[str, Any]) -> dict[str, Any]:
        functions = {key: resolved(constraint.get(key)) for key in ("fun", "jac")}
        return constraint | {
            k: _given(f, self.arguments) for k, f in functions.items() if callable(f)
        }


def _given(function: Callable[..., Any], arguments: dict[str, Any]) -> Callable[..., Any]:
    """A constraint gets those of the problem's arguments that it names."""
    with suppress(TypeError, ValueError):  # Some built-in functions have no signature.
        _, *further = inspect.signature(function).parameters.values()
        takes_all = any(one.kind is one.VAR_KEYWORD for one in further)
        names = arguments.keys() & (arguments if takes_all else {one.name for one in further})
        return partial(function, **{name: arguments[name] for name in names})
    return function


@lru_cache(maxsize=64)
def _builtin(name: str, sizes: tuple[tuple[str, Any], ...]) -> problems.Problem:
    return problems.get(name, **dict(sizes))
