"""RPVM as in section 4.3 of El Mouatasim, Ellaia and Souza de Cursi (2006), and its rival NVMA."""

import math
from collections.abc import Callable
from typing import Annotated

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from rpvm.arrays import Floats, Ints
from rpvm.errors import InputError
from rpvm.methods.options import Count, Numeric, Positive
from rpvm.methods.paper.descent import DescentOptions, PaperDescent
from rpvm.methods.protocol import Asking, End, Iteration, Method, Pack, Request, cache_points
from rpvm.methods.stops import Stop

_COUNT = TypeAdapter(Count)
_MOST_NUMBERS = 2**20


class NvmaOptions(DescentOptions):
    k_max: Count = 500


class PaperOptions(NvmaOptions):
    """The defaults are the paper's Case 2."""

    n_sto: Count | Callable[[int], int] = 500
    a: Positive = 1.0
    # Equation (33) needs ln(k + d) > 0 from k = 0 on.
    d: Annotated[float, Field(gt=1, allow_inf_nan=False), Numeric] = 2.0
    sigma: Positive = 1.0
    descent: bool = True

    def samples(self, k: int) -> int:
        if not callable(self.n_sto):
            return self.n_sto
        count = self.n_sto(k)
        try:
            return _COUNT.validate_python(count)
        except ValidationError:
            raise InputError(f"n_sto({k}) gave {count!r}, which is no count") from None


def solve(pack: Pack, options: PaperOptions) -> Asking[None]:
    descent = PaperDescent(pack, options) if options.descent else None
    for k in range(options.k_max):
        runs = pack.running()
        if not len(runs):
            return
        centres = (yield from descent.advance(runs)) if descent else pack.best_x[runs]
        scale = options.sigma * math.sqrt(options.a / math.log(k + options.d))  # (24) and (33).
        yield from _perturb(pack, runs, centres, scale, options.samples(k))
        if descent:
            descent.note_jumps(runs)
        yield Iteration(runs)


def _perturb(pack: Pack, runs: Ints, centres: Floats, scale: float, count: int) -> Asking[None]:
    """Substep 2.2: `count` Gaussian points around each centre. The loop keeps the best: (34)."""
    most = max(1, _MOST_NUMBERS // pack.n)
    for done in range(0, count, most):
        size = min(most, count - done)
        together = max(1, cache_points(pack.n) // size)
        for first in range(0, len(runs), together):
            chosen = slice(first, first + together)
            noise = pack.streams.normal(runs[chosen], pack.n, size)
            noise *= scale
            points = np.add(noise.transpose(1, 0, 2), centres[chosen].T[:, :, None], order="C")
            yield Request(runs[chosen], points.transpose(1, 2, 0))
        if not pack.remaining[runs].any():
            return


def _solve_nvma(pack: Pack, options: NvmaOptions) -> Asking[None]:
    """Uryasev's variable metric descent, with no perturbation."""
    descent = PaperDescent(pack, options)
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
