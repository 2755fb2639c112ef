"""`minimize`: one run, with SciPy's conventions."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from itertools import islice
from traceback import walk_stack
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from rpvm.api.evaluation import Evaluation
from rpvm.api.search_result import best_so_far
from rpvm.api.setup import RAISE, SCIPYS_NAMES, Setup
from rpvm.api.watchers import progress_bar, stopping_after
from rpvm.formatting import counted
from rpvm.goal.constraints import Rules
from rpvm.goal.loss import Loss
from rpvm.goal.objective import BLOCK_SIZE, blas_limited
from rpvm.methods.stops import Stop
from rpvm.model.failure_advice import shown_call, shown_point, way_past
from rpvm.usercode.command import Command


def minimize(
    fun: Callable[..., Any] | Command,
    x0: ArrayLike | Mapping[str, Any] | None = None,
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
    journal: str | os.PathLike[str] | None = None,
    on_error: str = RAISE,
    eval_timeout: float | None = None,
    max_time: float | None = None,
    loss: Loss | None = None,
    noisy: bool | None = None,
    integrality: ArrayLike | None = None,
    variables: Any = None,
    scratch: bool | None = None,
    retries: int | None = None,
    max_concurrent: int | None = None,
    start_from: Any = None,
    goal: str | None = None,
    require: Mapping[str, Mapping[str, Any]] | None = None,
    observed: Any = None,
    uncertainty: str | None = None,
    resamples: int | None = None,
    likelihood: bool | None = None,
    **options: Any,
) -> OptimizeResult:
    """Search for the global minimum of `fun`, which may have kinks and many local minima.

    Parameters
    ----------
    fun
        The model. `fun(x, *args)` returns a number for an x of shape (n,), or NaN where the model
        is not defined. It may instead return a dict with the value as "fun", constraints as "ineq"
        (met when ≥ 0) and "eq", and any other outputs. To use a program as the model, give a
        `Command`.
    x0
        The starting point. A point outside the bounds is moved into them. If `x0` is left out, the
        start is drawn at random within the bounds.
    args
        Further arguments for `fun` and `jac`.
    method
        One of "adaptive", "paper", "nvma", "sigma", "cma", "differential_evolution" and
        "dual_annealing", or a solver of your own, `solve(fun, x0, bounds, rng, ...)`.
    jac
        A function `jac(x, *args)` that returns a gradient or a subgradient, or True if `fun`
        returns the pair (value, gradient). The methods "adaptive", "paper" and "nvma" use it.
    bounds
        A (lower, upper) pair for each variable, a list with one pair for all variables, or SciPy's
        `Bounds`. None or infinity leaves a side unbounded, and equal bounds fix a variable. `fun`
        is never called outside the bounds.
    constraints
        A constraint or a list of constraints, each a dict as in SciPy, a `LinearConstraint` or a
        `NonlinearConstraint`.
    vectorized
        If True, `fun` takes S points as the columns of an array of shape (n, S), and returns S
        values.
    seed
        An integer or a NumPy generator. The same seed gives the same result. If no seed is given,
        one is drawn and reported as the result's `seed`.
    max_evals
        The largest number of points to evaluate. "adaptive", "cma", "differential_evolution" and
        "dual_annealing" keep searching until this budget is spent. Without a budget, the method
        decides when to stop.
    f_target
        The run stops at the first feasible point whose value is this or lower.
    callback
        A function that is called after each iteration with the best point so far, as
        `callback(intermediate_result)`, `callback(xk)` or `callback(xk, state)`. It can stop the
        run by returning True or by raising StopIteration.
    workers
        Where the points are evaluated. Give a number of local Ray workers (-1 for all cores), "ray"
        for a cluster, or a function like `map`. With the default, 1, Ray is not started. The result
        does not depend on `workers`, unless the run is `asynchronous`.
    progress
        If True, a progress bar is shown on standard error.
    constraint_tol
        The amount by which a point may violate a constraint and still count as feasible.
    block_size
        The largest number of points in one call of a vectorized `fun`.
    blas_threads
        The number of threads that BLAS may use during the run. The number is fixed because the
        rounding of BLAS depends on it. Raise it if `fun` works on large matrices, or give None to
        leave BLAS as it is.
    journal
        A folder in which each evaluation is saved as a row of a Parquet table. If the run is
        stopped, the same call resumes it from there.
    on_error
        With "raise", the run ends when `fun` fails. With "skip", which is the default for a
        `Command`, a point at which `fun` raises, crashes or times out has no value, and the search
        continues.
    eval_timeout, max_time
        Time limits in seconds, for one evaluation and for the whole run. With either limit, or with
        `on_error="skip"`, `fun` is called in a child process, so your process does not see what
        `fun` changes in memory. `workers=map` keeps `fun` in your process, but cannot be combined
        with `eval_timeout`.
    loss
        With a loss, `fun` returns a vector, such as residuals, and `jac` returns its Jacobian. The
        value to minimise is the vector's sum of squares ("l2"), the sum of its absolute values
        ("l1"), its largest absolute value ("linf"), or its largest entry ("max").
    noisy
        Give True if `fun` returns different values at the same point. The result's `fun` is then
        the mean of new evaluations at `x`, and `fun_se` is the standard error of that mean.
    integrality
        A flag for each variable, which is True if the variable takes only integer values.
    variables
        Named variables. For each name, give a dict with any of `bounds`, `start`, `scale="log"`,
        `integer=True` and `values`. `fun`, `jac` and the constraints then receive a dict of values
        by name, and the result has the best values as `params`.
    scratch
        If True, each call of `fun` runs in a child process with an empty working folder of its own.
    retries
        The number of times that a failed evaluation is tried again. The pause before a retry is
        half a second at first, and doubles each time.
    max_concurrent
        The largest number of calls of `fun` that may run at once, such as the number of licences
        that you have for a simulator.
    start_from
        Earlier results, whose best point becomes the start. Give a table, a journal's folder, a
        results folder or a `Results`. If `fun` still returns the same answer at that point, the
        other earlier evaluations are reused too.
    goal
        "min NAME" or "max NAME", where NAME is an output of `fun`. The default is "min fun". Both
        `f_target` and the result's `fun` refer to that output, and a maximum is not negated.
    require
        Limits on outputs, as in `{"gain": {"min": 60}}`. A limit is a "min", a "max" or an "equal".
        For each output, the result's `requirements` gives the `limit`, the `value`, the `margin`,
        and whether the limit `binds`.
    observed
        The data to fit, as a dict of series by name. A series is an array, a pandas Series, or a
        dict with either `values` or `file` and `column`, and optionally `sigma` and `against`.
        `fun` then returns its predictions under the same names or, for a single series, as an
        array. The loss is "l2" unless you give another.
    uncertainty
        How to estimate each variable's standard error and 95% confidence interval after the search:
        "linear", "profile" or "bootstrap". The evaluations for this are not limited by `max_evals`.
    resamples
        The number of bootstrap resamples. The default is 500.
    likelihood
        Give True if `fun` returns a negative log-likelihood, so that `uncertainty` can use it.
    **options
        The options of the method. "adaptive" has three. `batch` is the number of points that can be
        evaluated at once. With `asynchronous=True`, a free worker gets a new point without waiting
        for the other workers. `restarts` limits the number of further searches after the first
        local search, so 0 means a single local search.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `x` is the best point and `fun` is its value. The other fields are `success`, `status`,
        `message`, `maxcv`, `nfev`, `njev`, `nit`, `nfail`, `rounds`, `outputs`, `seed`, and
        `history`, which records the best value against the number of evaluations. After Ctrl-C, the
        result holds the best point so far, and `success` is False. With `observed` or
        `uncertainty`, the result is a `FitResult`.

    Raises
    ------
    rpvm.InputError
        This subclass of `ValueError` is raised if an argument cannot be used, or if the method's
        matrices would not fit in memory. An exception from `fun` is passed on to you, with the
        result so far as its attribute `rpvm_result`.

    Examples
    --------
    >>> result = minimize(lambda x: abs(x[0] - 1) + abs(x[1] + 2), [0, 0], seed=0)
    >>> result.x.round(6)
    array([ 1., -2.])
    """
    setup = Setup(locals())
    with ExitStack() as stack:
        stack.enter_context(blas_limited(setup.objective.threads))
        evaluation, loop = Evaluation(setup, workers, stack), setup.loop
        if setup.keywords.progress:
            bar = progress_bar(partial(best_so_far, loop.state), setup.keywords.max_evals)
            loop.observers.append(stack.enter_context(bar))
        try:
            loop.solve(evaluation.fill)
            evaluation.find_errors()
        except KeyboardInterrupt:
            if np.isnan(best_so_far(loop.state).fun):
                raise
            loop.end(Stop.INTERRUPTED)
        except Exception as error:  # From a callback, a constraint, a user's solver, or the disk.
            loop.end(Stop.FAILED)
            _with_result(error, setup, [])
            raise
    if loop.state.stop[0] == Stop.FAILED:
        raise _with_result(loop.state.failures[0].exception(), setup, _advice(setup))
    return setup.result()


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **keywords: Any,
) -> OptimizeResult:
    """Run `minimize` as a custom method of SciPy's own `minimize`.

    Call it as `scipy.optimize.minimize(fun, x0, method=rpvm.scipy_method, options={...})`.
    `options` may hold any keyword of `rpvm.minimize`, and also SciPy's `maxfev`, `maxfun`,
    `maxiter`, `rng` and `disp`.
    """
    for name, value in {"hess": hess, "hessp": hessp, "tol": keywords.pop("tol", None)}.items():
        if value is not None:
            warnings.warn(f"rpvm does not use {name}", OptimizeWarning, stacklevel=3)
    # For jac=True SciPy wraps fun in a cache of the last point, which workers cannot share.
    if type(fun).__name__ == "MemoizeJac":
        fun, jac = vars(fun)["fun"], True
    keywords = {SCIPYS_NAMES.get(name, name): value for name, value in keywords.items()}
    most = None if callable(keywords.get("method")) else keywords.pop("maxiter", None)
    if most is not None:
        keywords["callback"] = stopping_after(most, keywords.get("callback"))
    result = minimize(fun, x0, args, jac=jac, **keywords)
    if most is not None and result.status == Stop.CALLBACK and result.nit >= most:
        result.update(status=int(Stop.BUDGET), message="Made maxiter iterations. Raise maxiter.")
    if result.status in (Stop.BUDGET, Stop.TIME) and _inside_basinhopping():
        result["success"] = bool(result.maxcv <= keywords.get("constraint_tol", Rules.tolerance))
    return result


def _inside_basinhopping() -> bool:
    """Basinhopping ignores a step that is no success, and a step is meant to spend its budget."""
    modules = (frame.f_globals.get("__name__") for frame, _ in islice(walk_stack(None), 6))
    return "scipy.optimize._basinhopping" in modules


def _advice(setup: Setup) -> list[str]:
    state, box = setup.loop.state, setup.spec.box
    call = state.failed_calls[0]
    way = way_past(box, call, state.failures[0], 'on_error="skip"')
    keep = "" if setup.journal else " With journal=FOLDER, a run can go on where it stopped."
    return [f"rpvm: fun failed at {shown_call(box, call)}.", *[way + keep] * bool(way)]


def _with_result(error: BaseException, setup: Setup, advice: list[str]) -> BaseException:
    result = setup.result()
    point = shown_point(setup.spec.box, result.x)
    best = f"The best result so far is fun = {result.fun!r} at {point}"
    best = "No point has had a value" if np.isnan(result.fun) else best
    summary = f"{best}, after {counted(result.nfev, 'evaluation')} with seed = {result.seed}."
    with suppress(AttributeError, TypeError):  # An exception may be frozen.
        error.rpvm_result = result  # type: ignore[attr-defined]
        error.add_note("\n".join([*advice[:1], summary, *advice[1:]]))
    return error
