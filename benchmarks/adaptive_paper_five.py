"""The adaptive method on the paper's five problems: 100 runs of each, from the paper's start.

    python benchmarks/adaptive_paper_five.py

A run ends where it stops by itself, or at 50,000 evaluations: a fifth of the paper's.
"""

import time

import numpy as np

import rpvm
from rpvm.evaluate.direct import Direct
from rpvm.goal.objective import Objective
from rpvm.methods.adaptive import ADAPTIVE
from rpvm.methods.protocol import Limits
from rpvm.model.box import read_domain
from rpvm.model.seeding import Seeding
from rpvm.run.loop import Loop
from rpvm.run.spec import RunSpec
from rpvm.study.seeds import run_seeds

TABLE_4_V = {
    "crescent": 5e-28,
    "mifflin2": 2e-15,
    "wolfe": 1e-13,
    "colville1": 1.8e-12,
    "gill": 3e-7,
}
MOST_EVALS = 50_000


def solve(problem, seeds, limits):
    objective = Objective(problem.fun, vectorized=True)
    loop = Loop(
        RunSpec(
            ADAPTIVE,
            ADAPTIVE.options(),
            *read_domain(problem.x0, problem.bounds),
            seeds.tolist(),
            limits,
        )
    )
    with Seeding() as seeding:
        loop.solve(Direct(objective, seeding))
    return loop.state.outcome()


def print_row(name):
    problem, seeds = rpvm.problems.get(name), run_seeds(0, name, np.arange(100))
    began = time.process_time()
    outcome = solve(problem, seeds, Limits())
    microseconds = 1e6 * (time.process_time() - began) / outcome.nfev.sum()
    fun, nfev, over = outcome.fun, outcome.nfev, outcome.nfev > MOST_EVALS
    if over.any():
        fun[over] = solve(problem, seeds[over], Limits(MOST_EVALS)).fun
    print(
        f"| `{name}` | {np.abs(fun - problem.f_star).max():.0e} | {fun.var(ddof=1):.0e} "
        f"| {TABLE_4_V[name]:.2g} | {np.median(nfev):,.0f} | {over.sum()} | {microseconds:.0f} |",
        flush=True,
    )


if __name__ == "__main__":
    print("problem, largest gap, V, Table 4's V, median evaluations, runs cut off, µs each")
    for name in TABLE_4_V:
        print_row(name)
