"""`minimize`: one run, with SciPy's conventions."""

import inspect
import secrets
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from rpvm.errors import InputError, unknown
from rpvm.solver.box import read_domain
from rpvm.solver.constrained.reading import read_constraints
from rpvm.solver.constrained.stages import ConstrainedRun
from rpvm.solver.gate import Limits
from rpvm.solver.mapping import UsersMap
from rpvm.solver.methods import METHODS, find_method
from rpvm.solver.methods.custom import own_method
from rpvm.solver.methods.method import Method
from rpvm.solver.objective import BLOCK_SIZE, Objective, Spread
from rpvm.solver.options import LimitOptions, Options, Positive, PositiveCount
from rpvm.solver.pack import Pack, check_fit
from rpvm.solver.stops import Stop
from rpvm.solver.watchers import Halt, calling_back, progress_bar, read_callback

_SCIPYS_NAMES = {"maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress", "rng": "seed"}
_ADVICE = {
    **{name: f"Here it is called {ours}." for name, ours in _SCIPYS_NAMES.items()},
    "maxiter": "Limit a run with max_evals.",
    "tol": "To stop at a value that is good enough, give f_target.",
    "options": "Give options as keywords: minimize(fun, x0, **options).",
}


class _Keywords(LimitOptions):
    vectorized: bool = False
    progress: bool = False
    constraint_tol: Positive = 1e-8
    block_size: PositiveCount = BLOCK_SIZE
    blas_threads: PositiveCount | None = None


class _PlainRun:
    """A pack of one, used as a `ConstrainedRun` is."""

    maxcv = 0.0

    def __init__(self, pack: Pack) -> None:
        self._pack, self.outcome, self.observers = pack, pack.outcome, pack.gate.observers

    def solve(self, method: Method, options: Options) -> None:
        self._pack.start()
        self._pack.solve(method, options)


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike | None = None,
    args: Any = (),
    method: str | Callable[..., Any] = "adaptive",
    jac: Callable[..., Any] | bool | None = None,
    bounds: Any = None,
    constraints: Any = (),
    vectorized: bool = False,
    seed: int | np.random.Generator | None = None,
    max_evals: int | None = None,
    f_target: float | None = None,
    callback: Callable[..., Any] | None = None,
    workers: int | str | Callable[..., Any] = 1,
    *,
    progress: bool = False,
    constraint_tol: float = 1e-8,
    block_size: int = BLOCK_SIZE,
    blas_threads: int | None = 1,
    **options: Any,
) -> OptimizeResult:
    """Search for the global minimum of `fun`, which may have kinks and many local minima.

    Parameters
    ----------
    fun
        `fun(x, *args)` gives a number for x of shape (n,), or NaN where it is not defined.
    x0
        The start, moved into the bounds if it lies outside. Left out, it is drawn from them.
    args
        Further arguments for `fun` and `jac`.
    method
        "adaptive", "paper", "nvma", "sigma", "cma", "differential_evolution", "dual_annealing",
        or a solver of your own, `solve(fun, x0, bounds, rng, ...)`.
    jac
        `jac(x, *args)` gives a (sub)gradient. True means that `fun` gives (value, gradient).
    bounds
        A (lower, upper) pair for each variable, with None for an open side, or a `Bounds`.
        `fun` is never called outside them.
    constraints
        SciPy's dicts, `LinearConstraint` or `NonlinearConstraint`: one, or a list.
    vectorized
        Whether `fun` takes S points as the columns of an array (n, S), and gives (S,).
    seed
        The same seed gives the same result. Without one, the result tells which was drawn.
    max_evals
        The most points to evaluate. Without it, the method decides when to stop.
    f_target
        Stop at a feasible point whose value is this or lower.
    callback
        `callback(intermediate_result)`, `callback(xk)` or `callback(xk, state)`, called after each
        iteration with the best point. It stops the run by returning True or raising StopIteration.
    workers
        Who evaluates a batch: a number of local Ray workers (-1 for all cores), "ray" for a
        cluster, or a function like `map`. The result does not depend on it.
    progress
        Whether to show a bar on standard error.
    constraint_tol
        By how much a feasible point may miss a constraint.
    block_size
        The most points in one call of a vectorized `fun`.
    blas_threads
        The threads of BLAS during the run, on which its rounding depends. None leaves them alone.
    **options
        The method's own options.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `x` and `fun` (the best point), `success`, `status`, `message`, `maxcv`, `nfev`, `njev`,
        `nit`, `seed`, and `history` (the best value against evaluations). After Ctrl-C it holds
        the best point so far, and `success` is False.

    Raises
    ------
    rpvm.InputError
        If an argument cannot be used. An exception of `fun` itself arrives as it is.

    Examples
    --------
    >>> result = minimize(lambda x: abs(x[0] - 1) + abs(x[1] + 2), [0, 0], seed=0)
    >>> result.x.round(6)
    array([ 1., -2.])
    """
    given = locals()
    keywords = _Keywords.read({name: given[name] for name in _Keywords.model_fields})
    chosen = _read_method(method)
    settings = _read_options(chosen, options)
    objective = _read_objective(fun, args, jac, keywords)
    start, box = read_domain(x0, bounds)
    check_fit(chosen, box)
    conditions = read_constraints(constraints, len(box.lower))
    notify = None if callback is None else read_callback(callback)
    run_seed, limits = _read_seed(seed), Limits(keywords.max_evals, keywords.f_target)

    with ExitStack() as stack:
        spread = stack.enter_context(_spread(workers, objective))
        run: ConstrainedRun | _PlainRun
        if conditions:
            run = ConstrainedRun(
                objective, start, box, run_seed, limits, spread, conditions, keywords.constraint_tol
            )
        else:
            run = _PlainRun(Pack(objective, start, box, [run_seed], limits, spread))
        if notify:
            run.observers.append(calling_back(notify, lambda: _state(run)))
        if keywords.progress:
            bar = progress_bar(lambda: _state(run), limits.max_evals)
            run.observers.append(stack.enter_context(bar))
        ending = _solve(run, chosen, settings)
    return _result(run, ending, run_seed)


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **keywords: Any,
) -> OptimizeResult:
    """`minimize` for `scipy.optimize.minimize(fun, x0, method=rpvm.scipy_method, options={...})`.

    `options` takes any keyword of `minimize`, and SciPy's `maxfev`, `maxfun`, `rng` and `disp`.
    """
    for name, value in {"hess": hess, "hessp": hessp, "tol": keywords.pop("tol", None)}.items():
        if value is not None:
            warnings.warn(f"rpvm does not use {name}", OptimizeWarning, stacklevel=3)
    # For jac=True SciPy wraps fun in a cache of the last point, which workers cannot share.
    if type(fun).__name__ == "MemoizeJac":
        fun, jac = vars(fun)["fun"], True
    keywords = {_SCIPYS_NAMES.get(name, name): value for name, value in keywords.items()}
    return minimize(fun, x0, args, jac=jac, **keywords)


def _read_method(method: Any) -> Method:
    if callable(method):
        return own_method(getattr(method, "__name__", "solver"), method)
    return find_method("adaptive" if method is None else method)


def _read_options(method: Method, options: Mapping[str, Any]) -> Options:
    fields = method.options.model_fields
    strays = [name for name in options if name not in fields]
    if not strays or method.options.model_config["extra"] == "allow":
        return method.options.read(options)
    name, refusal = strays[0], f"method {method.name!r} has no option {strays[0]!r}."
    if name in _ADVICE:
        raise InputError(f"{refusal} {_ADVICE[name]}")
    if owners := [repr(m.name) for m in METHODS.values() if name in m.options.model_fields]:
        raise InputError(f"{refusal} It belongs to {' and '.join(owners)}.")
    keywords = inspect.signature(minimize).parameters.keys() - {"fun", "options"}
    raise InputError(unknown("option", name, [*fields, *keywords]))


def _read_objective(fun: Any, args: Any, jac: Any, keywords: _Keywords) -> Objective:
    if not callable(fun):
        raise InputError(f"fun must be a function of x, not {fun!r:.80}")
    if isinstance(jac, bool | np.bool_):
        jac = bool(jac) or None
    elif isinstance(jac, str) and jac in ("2-point", "3-point", "cs"):
        jac = None  # Each method takes its own differences.
    elif not (jac is None or callable(jac)):
        raise InputError(f"jac must be a function, True or None, not {jac!r:.80}")
    args = args if isinstance(args, tuple) else (args,)
    return Objective(
        fun, args, {}, keywords.vectorized, jac, keywords.block_size, keywords.blas_threads
    )


def _read_seed(seed: Any) -> int:
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(4))
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(
            f"seed must be a whole number from 0 on, a Generator or None, not {seed!r}"
        )
    return int(seed)


@contextmanager
def _spread(workers: Any, objective: Objective) -> Iterator[Spread]:
    if workers is map or workers is None or (isinstance(workers, Integral) and workers in (0, 1)):
        yield map
    elif callable(workers):
        yield UsersMap(workers)
    else:
        from rpvm.cluster.sharding import shared_out  # Loads Ray.

        with shared_out(workers, objective) as spread:
            yield spread


def _solve(
    run: ConstrainedRun | _PlainRun, method: Method, options: Options
) -> Stop | Exception | None:
    """Returns what ended the run from outside, if anything did."""
    try:
        run.solve(method, options)
    except Halt as halt:
        return halt.error or Stop.CALLBACK
    except KeyboardInterrupt:
        if np.isnan(run.outcome().fun[0]):
            raise
        return Stop.INTERRUPTED
    return None


def _state(run: ConstrainedRun | _PlainRun) -> OptimizeResult:
    outcome = run.outcome()
    counts = {"nfev": outcome.nfev, "njev": outcome.njev, "nit": outcome.nit}
    best = {"x": outcome.x[0], "fun": float(outcome.fun[0]), "maxcv": run.maxcv}
    fields: dict[str, Any] = best | {name: int(count[0]) for name, count in counts.items()}
    return OptimizeResult(**fields)


def _result(
    run: ConstrainedRun | _PlainRun, ending: Stop | Exception | None, seed: int
) -> OptimizeResult:
    outcome = run.outcome()
    if outcome.failures:
        raise outcome.failures[0].error
    if isinstance(ending, Exception):
        raise ending
    stop = Stop(outcome.stop[0]) if ending is None else ending
    history = np.recarray(len(outcome.history_fun), [("nfev", np.int64), ("fun", float)])
    history.nfev, history.fun = outcome.history_nfev, outcome.history_fun
    fields: dict[str, Any] = {"message": stop.message, "success": stop.success, "status": int(stop)}
    fields.update(_state(run).items(), seed=seed, history=history)
    return OptimizeResult(**fields)
