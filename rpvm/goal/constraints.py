"""Reading constraints in SciPy's forms: dicts, `LinearConstraint`, `NonlinearConstraint`."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.errors import InputError, unknown

_KEYS = ("type", "fun", "jac", "args")
_UPPER_BY_TYPE = {"eq": 0.0, "ineq": np.inf}


@dataclass(frozen=True)
class Constraint:
    """lower ≤ fun(x, *args) ≤ upper."""

    label: str
    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    lower: Floats
    upper: Floats
    args: tuple[Any, ...] = ()
    linear: bool = False
    """A linear constraint takes an array, even if the variables have names."""


@dataclass(frozen=True)
class Rules:
    """A run's constraints, and how they are called and judged."""

    constraints: Sequence[Constraint] = ()
    vectorized: bool = False
    tolerance: float = 1e-8


def read_constraints(given: Any, n: int) -> list[Constraint]:
    """Check one constraint or several, without calling any."""
    if given is None:
        return []
    if isinstance(given, Mapping | str) or not isinstance(given, Iterable):
        given = [given]
    return [_read(one, f"constraint {index}", n) for index, one in enumerate(given)]


def _read(given: Any, label: str, n: int) -> Constraint:
    if isinstance(given, Mapping):
        return _from_dict(given, label)
    from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint  # Slow to load.

    if not isinstance(given, LinearConstraint | NonlinearConstraint | Bounds):
        raise InputError(
            f'{label} must be a dict such as {{"type": "ineq", "fun": g}} for g(x) ≥ 0, '
            f"a LinearConstraint or a NonlinearConstraint, not {given!r:.80}"
        )
    if np.any(given.keep_feasible):
        raise InputError(
            f"{label}: keep_feasible cannot be met, since a penalty tries infeasible points. "
            "Use bounds, or return NaN where the objective is not defined"
        )
    sides = _sides(given.lb, given.ub, label)
    if isinstance(given, NonlinearConstraint):
        return Constraint(label, _function(given.fun, label), _jacobian(given.jac), *sides)
    matrix: Any = np.eye(n) if isinstance(given, Bounds) else given.A
    if matrix.shape[1] != n:
        raise InputError(f"{label}: A has {matrix.shape[1]} columns, but there are {n} variables")
    return Constraint(label, lambda x: matrix @ x, lambda x: matrix, *sides, linear=True)


def _from_dict(given: Mapping[str, Any], label: str) -> Constraint:
    for key in given:
        if key not in _KEYS:
            raise InputError(f"{label}: {unknown('key', key, _KEYS)}")
    kind = str(given.get("type")).lower()
    if kind not in _UPPER_BY_TYPE:
        raise InputError(f'{label}: type must be "eq" or "ineq", not {given.get("type")!r}')
    fun, sides = _function(given.get("fun"), label), _sides(0.0, _UPPER_BY_TYPE[kind], label)
    args = _arguments(fun, given.get("args", ()))
    return Constraint(label, fun, _jacobian(given.get("jac")), *sides, args)


def _arguments(fun: Callable[..., Any], args: Any) -> tuple[Any, ...]:
    """SciPy unpacks an array too. A function with one further parameter still gets it whole."""
    if isinstance(args, np.ndarray) and args.ndim and len(args) > 1:
        with suppress(TypeError, ValueError):
            inspect.signature(fun).bind(0, *args)
            return tuple(args)
    return tuple(args) if isinstance(args, tuple | list) else (args,)


def _function(fun: Any, label: str) -> Any:
    if not callable(fun):
        raise InputError(f"{label}: fun must be a function, not {fun!r:.80}")
    return fun


def _jacobian(jac: Any) -> Any:
    return jac if callable(jac) else None  # SciPy's default is the text "2-point".


def _sides(lb: Any, ub: Any, label: str) -> tuple[Floats, Floats]:
    try:
        lower, upper = np.broadcast_arrays(*(np.ravel(side).astype(float) for side in (lb, ub)))
    except (TypeError, ValueError):
        raise InputError(f"{label}: lb and ub must be numbers, or lists of one length") from None
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise InputError(
            f"{label}: no number lies between lb = {lb!r:.80} and ub = {ub!r:.80}. "
            "An open side is written np.inf"
        )
    return lower, upper
