"""A user's own solver as a method: `solve(fun, x0, bounds, rng, max_evals, **options)`."""

import inspect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ConfigDict

from rpvm.arrays import Floats
from rpvm.errors import InputError, unknown
from rpvm.methods.options import Options
from rpvm.methods.peers.adapter import Functions, calling
from rpvm.methods.protocol import ONLY, End, Method
from rpvm.methods.stops import Stop
from rpvm.model.seeding import global_generators_kept, seed_global_generators

_OFFERS = ("x0", "bounds", "jac", "max_evals", "rng", "seed", "args", "known")
_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


class OwnOptions(Options):
    """Whatever the solver takes."""

    model_config = ConfigDict(extra="allow")


def own_method(name: str, solver: Callable[..., Any]) -> Method:
    """The solver gets `fun` first, and then those of our offers that its signature names."""
    return Method(
        name,
        OwnOptions,
        calling(partial(_search, name, solver), global_generators_kept),
        lambda options, n: 1000 * n,
        version=2,
        overhead=2e-5,
        packed=False,
        needs_start=False,
    )


def takes(solver: Callable[..., Any], name: str) -> tuple[bool, bool]:
    """Whether the solver accepts this keyword, and whether its signature names it."""
    parameters = inspect.signature(solver).parameters
    named = name in parameters
    return named or any(p.kind is p.VAR_KEYWORD for p in parameters.values()), named


def check_signature(name: str, solver: Callable[..., Any], options: Iterable[str]) -> None:
    """Refuse, before any run, options that the solver does not take or lacks."""
    _keywords(name, solver, dict.fromkeys(_OFFERS), dict.fromkeys(options))


def _search(name: str, solver: Callable[..., Any], run: Functions, options: OwnOptions) -> None:
    pack = run.pack
    box, seed = pack.box, int(run.rng.integers(2**32))
    pairs = list(zip(box.lower.tolist(), box.upper.tolist(), strict=True))
    offers = {
        "x0": pack.x0[0].copy(),
        "bounds": pairs if box.has_lower or box.has_upper else None,
        "jac": partial(_gradient, run) if pack.has_gradient else None,
        "max_evals": pack.limits.max_evals,
        "rng": run.rng,
        "seed": seed,
        "args": (),
        "known": pack.known and (pack.known.points.copy(), pack.known.values.copy()),
    }
    keywords = _keywords(name, solver, offers, dict(options))
    with np.errstate(**pack.callers_errstate):
        seed_global_generators(seed)
        solver(partial(_value, run), **keywords)
    run.send(End(ONLY, Stop.RETURNED))


def _keywords(
    name: str, solver: Callable[..., Any], offers: dict[str, Any], options: dict[str, Any]
) -> dict[str, Any]:
    parameters = list(inspect.signature(solver).parameters.values())
    if not parameters:
        raise InputError(f"the solver {name} must take the function to minimise: solve(fun, x0)")
    named = {p.name: p for p in parameters[1:] if p.kind in _NAMED}
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        for key in sorted(options.keys() - named.keys()):
            raise InputError(unknown(f"option of {name}:", key, named.keys() - offers.keys()))
    keywords = dict(options)
    if "rng" in named and "seed" in named and named["seed"].default is None:
        del named["seed"]  # SciPy's solvers take either, and refuse both.
    for key, parameter in named.items():
        required = parameter.default is parameter.empty
        # An offer of None must not hide a default such as max_evals=1000.
        if key in offers and (required or offers[key] is not None):
            keywords.setdefault(key, offers[key])
        elif required and key not in options:
            raise InputError(
                f"the solver {name} needs {key!r}. Give it as an option, or use one of the names "
                f"that rpvm fills in: {', '.join(offers)}"
            )
    return keywords


def _value(run: Functions, x: ArrayLike) -> Floats | float:
    points = _points(run, x, (1, 2))
    found = run.value(points) if points.ndim == 1 else run.values(points.T)
    _end_iteration(run)
    return found


def _gradient(run: Functions, x: ArrayLike) -> Floats:
    gradient = run.gradient(_points(run, x, (1,)))
    _end_iteration(run)
    return gradient


def _end_iteration(run: Functions) -> None:
    run.end_iteration()
    # So that the solver's draws do not depend on where the objective has made its own.
    seed_global_generators(run.pack.call_seeds.item() + run.pack.nfev.item() - 1)


def _points(run: Functions, x: ArrayLike, dimensions: tuple[int, ...]) -> Floats:
    points, n = np.asarray(x, dtype=float), run.pack.n
    if points.ndim not in dimensions or len(points) != n:
        raise InputError(
            f"the solver asked for x of shape {points.shape}. A point has shape ({n},), "
            f"and fun also takes S points as the columns of an array ({n}, S)"
        )
    return points
