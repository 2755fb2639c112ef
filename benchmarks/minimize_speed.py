"""The wall time of one `minimize` call on cheap Python functions, and its growth with n.

    python benchmarks/minimize_speed.py race      against cma and SciPy, called directly
    python benchmarks/minimize_speed.py growth

Run it on an idle core, with OMP_NUM_THREADS=1.
"""

import sys
import time
import tracemalloc
from contextlib import suppress
from itertools import pairwise

import cma
import numpy as np
from scipy.optimize import differential_evolution

import rpvm

SEEDS = range(15)
HALF_WIDTH = 5


def crescent(x):
    return x[1] + abs(x[0] ** 2 + (x[1] - 1) ** 2 - 1)


def rosen_suzuki(x):
    p, q, r, s = x
    misses = (
        p * p + q * q + r * r + s * s + p - q + r - s - 8,
        p * p + 2 * q * q + r * r + 2 * s * s - p - s - 10,
        p * p + q * q + r * r + 2 * p - q - s - 5,
    )
    return p * p + q * q + 2 * r * r + s * s - 5 * p - 5 * q - 21 * r + 7 * s + 10 * max(0, *misses)


def chained_lq(x):
    return sum(-u - v + max(0, u * u + v * v - 1) for u, v in pairwise(x.tolist()))


RACES = [(crescent, 2, 0), (rosen_suzuki, 4, -44), (chained_lq, 10, -9 * 2**0.5)]


class Over(BaseException):
    """Stops any solver at the very evaluation that reaches the target or spends the budget."""


def by_rpvm(fun, n, seed):
    rpvm.minimize(fun, bounds=[(-HALF_WIDTH, HALF_WIDTH)] * n, seed=seed, max_evals=2000 * n)


def by_cma(fun, n, seed):
    random = np.random.default_rng(seed)
    options = {"bounds": [-HALF_WIDTH, HALF_WIDTH], "seed": seed + 1, "verbose": -9, "verb_log": 0}
    cma.fmin2(
        fun, lambda: random.uniform(-HALF_WIDTH, HALF_WIDTH, n), HALF_WIDTH / 2, options, restarts=9
    )


def by_evolution(fun, n, seed):
    differential_evolution(fun, [(-HALF_WIDTH, HALF_WIDTH)] * n, rng=seed, tol=1e-7)


def timed(solver, fun, n, target, seed):
    """The seconds until the run ended, and whether it reached the target."""
    value, calls = np.inf, 0

    def watched(x):
        nonlocal value, calls
        value, calls = fun(x), calls + 1
        if value <= target or calls == 2000 * n:
            raise Over
        return value

    began = time.perf_counter()
    with suppress(Over):
        solver(watched, n, seed)
    return time.perf_counter() - began, value <= target


def race():
    solvers = [by_rpvm, by_cma, by_evolution]
    for solver in solvers:
        timed(solver, crescent, 2, 1e-3, 0)  # Pays for the imports.
    print("median ms (runs that reached the target): rpvm, cma, differential evolution")
    for fun, n, f_star in RACES:
        target = f_star + 1e-6 * max(1, abs(f_star))
        runs = np.array([[timed(by, fun, n, target, seed) for by in solvers] for seed in SEEDS])
        figures = zip(np.median(runs[..., 0], axis=0), runs[..., 1].sum(axis=0), strict=True)
        print(fun.__name__, n, *(f"| {1e3 * s:.0f} ({k:.0f})" for s, k in figures), flush=True)


def growth():
    print("chained_lq, vectorized, from its x0, up to the target or 300 n evaluations")
    timed(by_rpvm, crescent, 2, 1e-3, 0)  # Pays for the imports.
    for n in (10, 30, 100, 300, 1000):
        problem = rpvm.problems.get("chained_lq", n=n)
        common = {"vectorized": True, "seed": 0, "f_target": problem.f_star * (1 - 1e-6)}
        began = time.perf_counter()
        result = rpvm.minimize(problem.fun, problem.x0, max_evals=300 * n, **common)
        seconds = time.perf_counter() - began
        tracemalloc.start()
        rpvm.minimize(problem.fun, problem.x0, max_evals=min(result.nfev, 30 * n), **common)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        gap = (result.fun - problem.f_star) / -problem.f_star
        print(
            f"n = {n}: {result.nfev:,} evaluations, gap {gap:.0e}, {seconds:.2f} s, "
            f"{1e6 * seconds / result.nfev:.0f} µs each, peak {peak / 2**20:.1f} MiB",
            flush=True,
        )


if __name__ == "__main__":
    {"race": race, "growth": growth}[sys.argv[1]]()
