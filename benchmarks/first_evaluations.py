"""The first evaluations on BBOB with n = 10, against peers that fit models to their points.

    python benchmarks/first_evaluations.py [reported | tuning]

It needs the package coco-experiment. All start at the same random point. For each function it takes
the median gap to f* over five instances, and then the median of ours over a peer's.
"""

import sys
from contextlib import suppress

import cocoex
import numpy as np
import scipy.optimize
from bbob import lq_cma
from parts import Ended
from tables import geometric_mean, print_head, print_row

import rpvm

N, BUDGETS = 10, (100, 300)
INSTANCES = {"reported": range(1, 6), "tuning": range(6, 11)}


def adaptive(fun, x0, bounds, seed):
    rpvm.minimize(fun, x0, bounds=bounds, seed=seed, max_evals=max(BUDGETS))


def cobyqa(fun, x0, bounds, seed):
    """With restarts at random points."""
    random, options = np.random.default_rng(seed), {"scale": True, "initial_tr_radius": 0.4}
    while True:
        scipy.optimize.minimize(fun, x0, method="COBYQA", bounds=bounds, options=options)
        x0 = random.uniform(*bounds.T)


def gaps(solver, function, instance):
    problem, values = cocoex.BareProblem("bbob", function, N, instance), []
    seed = 100 * function + instance

    def fun(x):
        if len(values) == max(BUDGETS):
            raise Ended
        values.append(problem(np.asarray(x)))
        return values[-1]

    with suppress(Ended):
        x0 = np.random.default_rng(seed).uniform(-5, 5, N)
        solver(fun, x0, np.tile([-5.0, 5.0], (N, 1)), seed)
    return [max(min(values[:budget]) - problem.best_value(), 1e-8) for budget in BUDGETS]


def median_gaps(solver, name):
    """(functions, budgets)."""
    found = [[gaps(solver, f, instance) for instance in INSTANCES[name]] for f in range(1, 25)]
    return np.median(found, axis=1)


def main(name="reported"):
    ours = median_gaps(adaptive, name)
    heads = "median", "geometric mean", "functions lost"
    print_head("Peer", *(f"{budget // N}n: {head}" for budget in BUDGETS for head in heads))
    for label, peer in {"COBYQA": cobyqa, "lq-CMA-ES": lq_cma}.items():
        entries = []
        for ratios in (ours / median_gaps(peer, name)).T:
            entries += [f"{np.median(ratios):.2f}", f"{geometric_mean(ratios):.2f}"]
            entries.append(f"{(ratios > 1).sum()} of 24")
        print_row(label, *entries)


if __name__ == "__main__":
    main(*sys.argv[1:])
