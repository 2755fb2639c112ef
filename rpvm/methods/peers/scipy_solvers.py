"""The peers from SciPy: differential evolution and dual annealing, restarted to use the budget."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from rpvm.arrays import Floats
from rpvm.methods.options import BatchOptions, Numeric, PositiveCount
from rpvm.methods.peers.adapter import Functions, RestartOptions, calling, starts, unit_for
from rpvm.methods.protocol import Method

_FEWEST = 6
_Strategy = Literal[
    "best1bin", "best1exp", "best2bin", "best2exp", "rand1bin", "rand1exp", "rand2bin", "rand2exp",
    "randtobest1bin", "randtobest1exp", "currenttobest1bin", "currenttobest1exp",
]  # fmt: skip


class EvolutionOptions(RestartOptions, BatchOptions):
    """SciPy's defaults for a vectorized function, so that a generation is one batch.

    Only `tol` differs: SciPy's 0.01 ends a run long before six digits are right.
    """

    strategy: _Strategy = "best1bin"
    popsize: PositiveCount = 15
    recombination: Annotated[float, Field(ge=0, le=1), Numeric] = 0.7
    tol: Annotated[float, Field(ge=0, allow_inf_nan=False), Numeric] = 1e-7
    updating: Literal["immediate", "deferred"] = "deferred"
    maxiter: PositiveCount = 1000
    polish: bool = True


class AnnealingOptions(RestartOptions):
    """SciPy's defaults."""

    maxiter: PositiveCount = 1000
    initial_temp: Annotated[float, Field(gt=0.01, le=5e4), Numeric] = 5230.0
    visit: Annotated[float, Field(gt=1, lt=3), Numeric] = 2.62
    accept: Annotated[float, Field(gt=-1e4, le=-5), Numeric] = -5.0
    no_local_search: bool = False


def _evolve(run: Functions, options: EvolutionOptions) -> None:
    from scipy.optimize import Bounds, differential_evolution

    def values(x: Floats) -> Any:
        return run.value(x) if x.ndim == 1 else run.values(x.T)

    def count_generation(intermediate_result: object) -> None:
        run.end_iteration()

    box = run.pack.box
    # SciPy maps x0 to the unit cube, and refuses it when rounding carries it over the edge.
    margin = 1e-12 * (box.upper - box.lower) + 4 * np.spacing(np.maximum(-box.lower, box.upper))
    for start in starts(run.pack, options.restarts, run.send):
        inside = np.clip(start, box.lower + margin, box.upper - margin)
        differential_evolution(
            values,
            Bounds(box.lower, box.upper),
            x0=inside if (2 * margin < box.upper - box.lower).all() else None,
            init=_first_population(run, options),
            rng=run.rng,
            callback=count_generation,
            vectorized=options.updating == "deferred",
            maxiter=_generations(run, options),
            **options.model_dump(exclude={"restarts", "maxiter", "batch"}),
        )


def _population(options: EvolutionOptions, n: int) -> int:
    """With `batch`, the whole number of rounds that is nearest to the usual size."""
    usual = options.popsize * n
    rounds = max(round(usual / options.batch), -(-_FEWEST // options.batch))
    return usual if options.batch == 1 else rounds * options.batch


def _first_population(run: Functions, options: EvolutionOptions) -> Any:
    from scipy.stats import qmc

    if options.batch == 1:
        return "latinhypercube"
    box, n = run.pack.box, run.pack.n
    shares = qmc.LatinHypercube(n, rng=run.rng).random(_population(options, n))
    return box.lower + shares * (box.upper - box.lower)


def _generations(run: Functions, options: EvolutionOptions) -> int:
    """SciPy polishes after the last generation, so a tenth of the budget is left for that."""
    if not options.polish:
        return options.maxiter
    affordable = int(0.9 * run.pack.remaining[0] / _population(options, run.pack.n)) - 1
    return max(1, min(options.maxiter, affordable))


def _anneal(run: Functions, options: AnnealingOptions) -> None:
    from scipy.optimize import Bounds, dual_annealing

    pack, box = run.pack, run.pack.box
    units, height = np.array([*map(unit_for, box.upper - box.lower)]), 0.0

    def value(x: Floats) -> float:
        nonlocal height
        found = run.value(x * units)
        height = height or unit_for(found)
        # SciPy reports no iterations. One temperature takes 2n points.
        if pack.nfev[0] % (2 * pack.n) == 0:
            run.end_iteration()
        return found / height

    bounds, settings = Bounds(box.lower / units, box.upper / units), options.model_dump()
    for start in starts(run.pack, settings.pop("restarts"), run.send):
        try:
            dual_annealing(value, bounds, x0=start / units, rng=run.rng, **settings)
        except ValueError as error:
            # It gives up after 1,000 starts without a value. The loop reports that better.
            if "NaN" not in str(error):
                raise


DIFFERENTIAL_EVOLUTION = Method(
    "differential_evolution",
    EvolutionOptions,
    calling(_evolve),
    lambda options, n: (
        (1 + (options.restarts or 1)) * options.popsize * n * min(options.maxiter, 50 * n)
    ),
    version=2,
    overhead=4e-5,
    packed=False,
    matrices=60,
    needs_box=True,
    library="scipy",
)

DUAL_ANNEALING = Method(
    "dual_annealing",
    AnnealingOptions,
    calling(_anneal),
    lambda options, n: (1 + (options.restarts or 1)) * options.maxiter * 2.5 * n,
    version=2,
    overhead=4e-5,
    packed=False,
    matrices=4,
    needs_box=True,
    library="scipy",
)
