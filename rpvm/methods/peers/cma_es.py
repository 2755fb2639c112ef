"""The peer CMA-ES, from the `cma` package, with restarts that double the population (IPOP)."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from rpvm.arrays import Floats
from rpvm.methods.options import BatchOptions, Positive, PositiveCount
from rpvm.methods.peers.adapter import RestartOptions, starts, unit_for
from rpvm.methods.protocol import ONLY, Asking, End, Iteration, Method, Pack, Request
from rpvm.model.seeding import TURNS, global_generators_kept, seed_global_generators

_FEWEST = 4
_DOUBLINGS = 9  # As in Auger and Hansen (2005). Later restarts keep the last size.


class CmaOptions(RestartOptions, BatchOptions):
    sigma0: Positive | None = None
    popsize: PositiveCount | None = None

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        if find_spec("cma") is None:
            raise ValueError("method 'cma' needs the package cma: pip install cma")
        if self.popsize is not None and self.popsize < 3:
            raise ValueError(f"popsize = {self.popsize}: should be at least 3")
        return self


def _solve(pack: Pack, options: CmaOptions) -> Asking[None]:
    usual = options.batch if options.batch >= _FEWEST else 4 + int(3 * np.log(pack.n))
    popsize = options.popsize or usual
    ends: list[End] = []
    size_of_f = unit_for(pack.best_f.item())
    for restart, start in enumerate(starts(pack, options.restarts, ends.append)):
        with _turn(pack):
            size = popsize * 2 ** min(restart, _DOUBLINGS)
            strategy, scaled = _strategy(pack, start, size, options.sigma0), False
            points = None if strategy.stop() else strategy.ask()
        while points:
            values = yield Request(ONLY, np.array([points]))
            yield Iteration(ONLY)
            if not pack.remaining[0]:
                return
            with _turn(pack):
                scaled = scaled or _follow_scale_of_f(strategy, values[0], size_of_f)
                strategy.tell(points, _finite(values[0]).tolist())
                points = None if strategy.stop() else strategy.ask()
    yield from ends


@contextmanager
def _turn(pack: Pack) -> Iterator[None]:
    """For integer variables the package draws from the global generator, whatever it is given."""
    with warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        if pack.box.integral is not None:
            stack.enter_context(TURNS)
            stack.enter_context(global_generators_kept())
            seed_global_generators(int(pack.streams.generators[0].integers(2**32)))
        yield


def _strategy(pack: Pack, start: Floats, popsize: int, sigma0: float | None) -> Any:
    import cma

    box = pack.box
    width = box.upper - box.lower
    # The package advises a quarter of the width of the region that holds the minimum.
    stds = np.where(width < np.inf, width / 4, max(1.0, np.abs(start).max()) / 2)
    settings = {
        "popsize": popsize,
        # The global generator is not ours: each call of a user's function reseeds it.
        "randn": lambda *shape: pack.streams.generators[0].standard_normal(shape),
        "seed": np.nan,
        "verbose": -10,
        "verb_log": 0,
        "verb_disp": 0,
        "signals_filename": "",
    }
    if box.has_lower or box.has_upper:
        settings["bounds"] = [box.lower.tolist(), box.upper.tolist()]
    if box.integral is not None:
        settings["integer_variables"] = np.flatnonzero(box.integral).tolist()
    if not box.finite:
        settings["tolfacupx"] = 1e15  # At 1,000 it would give up on a minimum that is far away.
    if len(start) == 1:
        settings["maxstd"] = np.inf  # The package cannot apply its cap to a single variable.
    if sigma0 is None and np.ptp(stds) > 0:
        settings["CMA_stds"] = stds / stds.max()
    sizes = np.where(width < np.inf, width, np.abs(start))
    size = unit_for(min(sizes.min(where=sizes > 0, initial=1.0), 4 * (sigma0 or np.inf)))
    settings |= {"tolx": 1e-11 * size, "tolxstagnation": [1e-9 * size, 20, 0.1]}
    return cma.CMAEvolutionStrategy(start, sigma0 or stds.max(), settings)


def _follow_scale_of_f(strategy: Any, values: Floats, size: float) -> bool:
    """Shrink the tolerances on f if it is small or varies little. Returns whether it has varied."""
    valued = values[values < np.inf]
    spread = float(np.ptp(valued)) if len(valued) else 0.0
    for name, usual in (("tolfun", 1e-11), ("tolfunhist", 1e-12)):
        strategy.opts[name] = usual * min(size, unit_for(spread))
    return spread > 0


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
    _solve,
    lambda options, n: 400 * n * (1 + n / 10) * 2 ** min(1 + (options.restarts or 1), 30),
    version=2,
    overhead=6e-5,
    packed=False,
    matrices=8,
    library="cma",
)
