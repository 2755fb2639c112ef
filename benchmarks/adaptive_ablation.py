"""What each part of the adaptive method is worth: the tables of docs/adaptive.md.

    python benchmarks/adaptive_ablation.py descent [ROW ...]
    python benchmarks/adaptive_ablation.py search [ROW ...]
    python benchmarks/adaptive_ablation.py originals    the whole method on the reported problems

Rows count from 0. Each takes a few minutes.
"""

import sys
from contextlib import ExitStack
from unittest.mock import patch

import adaptive_problems
import numpy as np

from rpvm.evaluate.direct import Direct
from rpvm.goal.objective import Objective
from rpvm.methods.adaptive import ADAPTIVE, bfgs, chain, hops
from rpvm.methods.adaptive.bfgs import Bfgs
from rpvm.methods.adaptive.search import Search
from rpvm.methods.protocol import Limits
from rpvm.model.box import read_domain
from rpvm.model.seeding import Seeding
from rpvm.run.loop import Loop
from rpvm.run.spec import RunSpec

SEEDS = list(range(32))


def along_coordinates(self, width):
    """The same step length as `Bfgs._measure`, but one variable at a time."""
    steps = width * np.sqrt((self.axes**2).mean(axis=0))
    steps *= self._run.random.choice([-1, 1], len(steps))
    values = yield from self._run.values(self.x + np.diag(steps))
    return self.axes @ np.nan_to_num((values - self._f) / steps, posinf=0, neginf=0)


DESCENT_ROWS = {
    "The whole method": {},
    "Without the fitted quadratic": {chain: {"MOST_FITTED": 0}},
    "With finite differences along the coordinate axes": {Bfgs: {"_measure": along_coordinates}},
    "With a line search that never accepts a rise": {bfgs: {"RETREATS": bfgs.TRIALS, "HEAT": 0}},
    "Without uphill steps": {bfgs: {"HEAT": 0}},
    "Without the rescaling of B": {
        bfgs: {"ALONG_STEP": 1, "STRETCH": 0, "SHRINK": 0, "INFLATION": 1}
    },
}
SEARCH_ROWS = {
    "The whole method": {},
    "Without clouds": {Search: {"_sweep": lambda self, units: self._hop(units, False)}},
    "Without hops": {Search: {"_hop": lambda self, units, early: self._sweep(units)}},
    "Without hops in a few variables": {hops: {"SHARE_OF_FEW": 0}},
    "Without abandoning descents": {Bfgs: {"settled": lambda self, _: self.age > bfgs.CRAWLING}},
}


def attempt(problem, evaluations_per_variable):
    """The evaluations that runs from random starts spend, and how many reach the target."""
    target = problem.f_star + 1e-6 * max(1, abs(problem.f_star))
    limits = Limits(evaluations_per_variable * problem.n, target)
    objective = Objective(problem.fun, vectorized=True)
    loop = Loop(
        RunSpec(ADAPTIVE, ADAPTIVE.options(), *read_domain(None, problem.box), SEEDS, limits)
    )
    with Seeding() as seeding:
        loop.solve(Direct(objective, seeding))
    outcome = loop.state.outcome()
    return outcome.nfev.sum(), (outcome.fun <= target).sum()


def print_row(label, changes, problems, evaluations_per_variable):
    with ExitStack() as stack:
        for owner, replacements in changes.items():
            stack.enter_context(patch.multiple(owner, **replacements))
        spent, solved = np.array([attempt(p, evaluations_per_variable) for p in problems]).T
    # So that a mean exists, a problem that is never solved counts as half a success.
    ert = np.exp(np.log(spent / np.maximum(solved, 0.5)).mean())
    print(f"| {label} | {solved.sum()} of {len(SEEDS) * len(problems)} | {ert:,.0f} |", flush=True)


def main(table, *chosen):
    if table == "originals":
        print_row("Lukšan-Vlček", {}, adaptive_problems.kinked_originals(), 2000)
        print_row("Many minima", {}, adaptive_problems.many_minima_originals(), 4000)
        return
    if table == "descent":
        small = [problem for problem in adaptive_problems.kinked_originals() if problem.n <= 20]
        problems = [*map(adaptive_problems.disguised, small), *adaptive_problems.further_kinked()]
        rows, budget = DESCENT_ROWS, 2000
    else:
        rows, budget, problems = SEARCH_ROWS, 4000, adaptive_problems.further_many_minima()
    for index, (label, changes) in enumerate(rows.items()):
        if not chosen or str(index) in chosen:
            print_row(label, changes, problems, budget)


if __name__ == "__main__":
    main(*sys.argv[1:])
