"""`minimize`: one run, with SciPy's conventions."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from rpvm.errors import InputError
from rpvm.solver.box import read_domain
from rpvm.solver.gate import Limits
from rpvm.solver.methods import find_method
from rpvm.solver.objective import BLOCK_SIZE, Objective, Spread
from rpvm.solver.options import LimitOptions
from rpvm.solver.pack import Outcome, Pack, check_fit
from rpvm.solver.stops import Stop


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike | None = None,
    args: Any = (),
    method: str = "adaptive",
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
    block_size: int = BLOCK_SIZE,
    **options: Any,
) -> OptimizeResult:
    """Find the global minimum of `fun`."""
    chosen = find_method(method)
    settings = chosen.options.read(options)
    limits = LimitOptions.read({"max_evals": max_evals, "f_target": f_target})
    start, box = read_domain(x0, bounds)
    check_fit(chosen, box)
    args = args if isinstance(args, tuple) else (args,)
    objective = Objective(fun, args, {}, bool(vectorized), jac, block_size)
    run_seed = _read_seed(seed)
    with _spread(workers, objective) as spread:
        pack = Pack(objective, start, box, [run_seed], Limits(**dict(limits)), spread)
        pack.start()
        pack.solve(chosen, settings)
    return _result(pack.outcome(), run_seed)


def _read_seed(seed: Any) -> int:
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**32))
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(
            f"seed must be a whole number from 0 on, a Generator or None, not {seed!r}"
        )
    return int(seed)


@contextmanager
def _spread(workers: Any, objective: Objective) -> Iterator[Spread]:
    if callable(workers):
        yield workers
    elif isinstance(workers, Integral) and int(workers) in (0, 1):
        yield map
    else:
        from rpvm.cluster.sharding import shared_out  # Loads Ray.

        with shared_out(workers, objective) as spread:
            yield spread


def _result(outcome: Outcome, seed: int) -> OptimizeResult:
    if outcome.failures:
        raise outcome.failures[0].error
    stop = Stop(outcome.stop[0])
    history = np.rec.fromarrays([outcome.history_nfev, outcome.history_fun], names="nfev,fun")
    return OptimizeResult(
        x=outcome.x[0],
        fun=float(outcome.fun[0]),
        success=stop.success,
        status=int(stop),
        message=stop.message,
        nfev=int(outcome.nfev[0]),
        njev=int(outcome.njev[0]),
        nit=int(outcome.nit[0]),
        seed=seed,
        history=history,
    )
