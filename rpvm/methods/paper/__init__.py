"""RPVM as in section 4.3 of El Mouatasim, Ellaia and Souza de Cursi (2006), and its rival NVMA."""

from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator

from rpvm.arrays import Floats, Ints
from rpvm.methods.options import Count, Positive, any_case
from rpvm.methods.paper.descent import DescentOptions, PaperDescent
from rpvm.methods.paper.dynamics import Elitist, Metropolis
from rpvm.methods.paper.perturbation import Draws, PerturbationOptions
from rpvm.methods.protocol import Asking, End, Iteration, Method, Pack, Request, cache_points
from rpvm.methods.stops import Stop

_MOST_NUMBERS = 2**20


class NvmaOptions(DescentOptions):
    k_max: Count = 500


class PaperOptions(PerturbationOptions, NvmaOptions):
    """The defaults are the paper's Case 2."""

    descent: bool = True
    dynamics: Annotated[Literal["elitist", "metropolis"], BeforeValidator(any_case)] = "elitist"
    temperature: Positive = 1.0


def solve(pack: Pack, options: PaperOptions) -> Asking[None]:
    elitist = options.dynamics == "elitist"
    dynamics = Elitist(pack) if elitist else Metropolis(pack, options.temperature)
    descent = PaperDescent(pack, options, dynamics) if options.descent else None
    draws = Draws(options.perturbation, pack.streams, pack.n)
    for k in range(options.k_max):
        runs = pack.running()
        if not len(runs):
            return
        centres = (
            (yield from dynamics.descending(descent.advance(runs))) if descent else dynamics.x[runs]
        )
        xi, count = options.xi_at(k), options.samples(k)
        trials = _perturb(pack, runs, centres, draws, options.sigma * xi, count)
        yield from dynamics.perturbing(trials, runs, xi)
        if descent:
            descent.note_jumps(runs)
        yield Iteration(runs)


def _perturb(
    pack: Pack, runs: Ints, centres: Floats, draws: Draws, scale: float, count: int
) -> Asking[None]:
    """Substep 2.2: `count` points of (24) around each centre."""
    most = max(1, _MOST_NUMBERS // pack.n)
    for done in range(0, count, most):
        size = min(most, count - done)
        together = max(1, cache_points(pack.n) // size)
        for first in range(0, len(runs), together):
            chosen = slice(first, first + together)
            noise = draws(runs[chosen], size)
            noise *= scale
            points = np.add(noise.transpose(1, 0, 2), centres[chosen].T[:, :, None], order="C")
            yield Request(runs[chosen], points.transpose(1, 2, 0))
        if not pack.remaining[runs].any():
            return


def _solve_nvma(pack: Pack, options: NvmaOptions) -> Asking[None]:
    """Uryasev's variable metric descent, with no perturbation."""
    descent = PaperDescent(pack, options, Elitist(pack))
    for _ in range(options.k_max):
        runs = pack.running()
        if not len(runs):
            return
        yield from descent.advance(runs)
        # With no perturbation, nothing can wake a resting descent or give it a first value.
        yield End(runs[descent.resting[runs] | ~(pack.best_f[runs] < np.inf)], Stop.CONVERGED)
        yield Iteration(runs)


def _evaluations(options: PaperOptions, n: int) -> float:
    for_descent = n + 37 if options.descent else 0
    return 1 + options.k_max * (options.samples(options.k_max // 2) + for_descent)


PAPER = Method(
    "paper",
    PaperOptions,
    solve,
    _evaluations,
    version=2,
    overhead=6e-8,
    matrices=6,
    horizon="k_max",
)
NVMA = Method(
    "nvma",
    NvmaOptions,
    _solve_nvma,
    lambda options, n: 1 + options.k_max * (n + 37),
    version=1,
    overhead=4e-7,
    matrices=6,
    horizon="k_max",
)
