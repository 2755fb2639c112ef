"""A user's law of the perturbation against the built-in ones, in studies of the paper's Case 2.

    python benchmarks/variant_speed.py

The times are all of `Study.run` but the report. The laws take turns, and each has its median.
"""

import tempfile
import time

import numpy as np
from tables import print_head, print_row

import rpvm


def cauchy(rng, shape):
    return rng.standard_cauchy(shape)


def seconds(problem, repeats=30, **options):
    study = rpvm.Study(problems=problem, solvers={"method": "paper", **options}, repeats=repeats)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        study.run(folder, workers=0, report=False, progress=False)
        return time.perf_counter() - began


def main():
    seconds("wolfe", 1, perturbation=cauchy)  # Imports.
    print_head("Problem", "n_sto", "Against the built-in Cauchy law", "Against the Gaussian")
    for problem, n_sto in [("crescent", 10), ("crescent", 500), ("gill", 10), ("gill", 500)]:
        laws = cauchy, "cauchy", "gaussian"
        turns = [
            [seconds(problem, n_sto=n_sto, perturbation=law) for law in laws] for _ in range(3)
        ]
        own, built_in, gaussian = np.median(turns, axis=0)
        print_row(problem, n_sto, f"{own / built_in:.2f}", f"{own / gaussian:.2f}")


if __name__ == "__main__":
    main()
