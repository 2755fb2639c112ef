"""A Case 2 run inside a study, against the NumPy floor and SciPy's differential evolution.

    python benchmarks/paper_speed.py [PROBLEM ...]

Run it on one core, with OMP_NUM_THREADS=1. The study's time is all of `Study.run` but the report.
The three take turns, and each figure is the median over the turns.
"""

import sys
import tempfile
import time

import numpy as np
from scipy.optimize import differential_evolution

import rpvm

REPEATS, TURNS = 100, 3
PROBLEMS = ["crescent", "mifflin2", "wolfe", "colville1", "gill"]


def floor_seconds(problem):
    """Drawing 250,000 normal vectors from NumPy's default generator, and evaluating them."""
    generator, times = np.random.default_rng(0), []
    for _ in range(5):
        began = time.perf_counter()
        for _ in range(500):
            problem.fun(generator.standard_normal((problem.n, 500)))
        times.append(time.perf_counter() - began)
    return np.median(times)


def study_seconds(name, repeats):
    """The time for each run, and its evaluations."""
    study = rpvm.Study(problems=name, solvers={"method": "paper", "a": 0.01}, repeats=repeats)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        results = study.run(folder, workers=0, report=False, progress=False)
        return (time.perf_counter() - began) / repeats, results.runs["nfev"].mean()


def evolution_seconds(problem, evaluations):
    """SciPy's vectorized solver with its default population, kept from stopping early."""
    points = 0

    def counted(x):
        nonlocal points
        points += x.shape[1]
        return problem.fun(x)

    began = time.perf_counter()
    differential_evolution(
        counted,
        problem.box,
        maxiter=round(evaluations / (15 * problem.n)) - 1,
        tol=0,
        atol=-1,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=0,
    )
    return (time.perf_counter() - began) * evaluations / points


def turn(problem):
    before = floor_seconds(problem)
    run, evaluations = study_seconds(problem.name, REPEATS)
    floor = (before + floor_seconds(problem)) / 2
    evolution = evolution_seconds(problem, evaluations)
    return run, floor, run / floor, evolution, evolution / run


def main(names):
    study_seconds("wolfe", 1)  # Imports.
    print("problem     run ms  floor ms  run/floor  evolution ms  evolution/run")
    for name in names:
        problem = rpvm.problems.get(name)
        run, floor, to_floor, evolution, to_run = np.median(
            [turn(problem) for _ in range(TURNS)], axis=0
        )
        print(
            f"{name:10} {1e3 * run:7.1f} {1e3 * floor:9.1f} {to_floor:10.2f}"
            f" {1e3 * evolution:13.0f} {to_run:14.1f}"
        )


if __name__ == "__main__":
    main(sys.argv[1:] or PROBLEMS)
