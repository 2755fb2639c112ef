"""The peer CMA-ES, from the `cma` package, with restarts that double the population (IPOP)."""

import warnings
from importlib.util import find_spec
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from rpvm.arrays import Floats
from rpvm.solver.methods.method import Method
from rpvm.solver.methods.single import RestartOptions, Run, one_by_one
from rpvm.solver.options import Positive, PositiveCount

_DOUBLINGS = 9  # As in Auger and Hansen (2005). Later restarts keep the last size.


class CmaOptions(RestartOptions):
    sigma0: Positive | None = None
    popsize: PositiveCount | None = None

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        if find_spec("cma") is None:
            raise ValueError("method 'cma' needs the package cma: pip install cma")
        if self.popsize is not None and self.popsize < 3:
            raise ValueError(f"popsize = {self.popsize}: should be at least 3")
        return self


def _search(run: Run, options: CmaOptions) -> None:
    popsize = options.popsize or 4 + int(3 * np.log(run.gate.n))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"cma(\.|$)")
        for restart, start in enumerate(run.starts(options.restarts)):
            size = popsize * 2 ** min(restart, _DOUBLINGS)
            strategy = _strategy(run, start, size, options.sigma0)
            while not strategy.stop():
                points = strategy.ask()
                strategy.tell(points, _finite(run.values(np.array(points))).tolist())
                run.end_iteration()


def _strategy(run: Run, start: Floats, popsize: int, sigma0: float | None) -> Any:
    import cma

    box = run.gate.box
    width = box.upper - box.lower
    # The package advises a quarter of the width of the region that holds the minimum.
    spread = np.where(width < np.inf, width / 4, max(1.0, np.abs(start).max()) / 2)
    settings = {
        "popsize": popsize,
        # The global generator is not ours: each call of a user's function reseeds it.
        "randn": lambda *shape: run.rng.standard_normal(shape),
        "seed": np.nan,
        "verbose": -10,
        "verb_log": 0,
        "verb_disp": 0,
        "signals_filename": "",
    }
    if box.has_lower or box.has_upper:
        settings["bounds"] = [box.lower.tolist(), box.upper.tolist()]
    if not box.finite:
        settings["tolfacupx"] = 1e15  # At 1,000 it would give up on a minimum that is far away.
    if len(start) == 1:
        settings["maxstd"] = np.inf  # The package cannot apply its cap to a single variable.
    if sigma0 is None and np.ptp(spread) > 0:
        settings["CMA_stds"] = spread / spread.max()
    return cma.CMAEvolutionStrategy(start, sigma0 or spread.max(), settings)


def _finite(values: Floats) -> Floats:
    """CMA-ES uses ranks alone, so a point without a value only has to come last."""
    valued = values < np.inf
    if valued.all():
        return values
    worst = values[valued].max() if valued.any() else 0.0
    return np.where(valued, values, worst + abs(worst) + 1)


CMA = Method(
    "cma",
    CmaOptions,
    one_by_one(_search),
    lambda options, n: 400 * n * (1 + n / 10) * 2 ** min(1 + (options.restarts or 1), 30),
    overhead=6e-5,
    packed=False,
    matrices=8,
    library="cma",
)
