"""What rpvm costs on a user's own function, as ratios in one run.

    python benchmarks/own_function_speed.py [paper | adaptive]

paper     Case 2 in a study, on a user's vectorized Crescent against the built-in one.
adaptive  The time of `minimize` for each evaluation, against that of SciPy's Nelder-Mead.

Run it on an idle core, with OMP_NUM_THREADS=1. The rivals take turns, and each figure is the
median over the turns.
"""

import sys
import tempfile
import time

import numpy as np
import scipy.optimize

import rpvm


def crescent(x):
    return x[1] + abs(x[0] ** 2 + (x[1] - 1) ** 2 - 1)


def study_seconds(problem, repeats=100):
    study = rpvm.Study(problems=problem, solvers="paper", repeats=repeats)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        study.run(folder, workers=0, report=False, progress=False)
        return (time.perf_counter() - began) / repeats


def paper():
    own = {"objective": crescent, "x0": [-1.5, 2], "vectorized": True}
    rivals = ["crescent", own | {"share_calls": True}, own]
    study_seconds(own, 1)  # Imports.
    turns = np.array([[study_seconds(problem) for problem in rivals] for _ in range(3)])
    built_in, shared, apart = np.median(turns / turns[:, :1], axis=0)
    print(f"The built-in Crescent takes {1e3 * np.median(turns[:, 0]):.1f} ms a run.")
    print(f"A user's takes {shared / built_in:.2f}× with share_calls, and {apart:.2f}× without.")


def kinked(x):
    return abs(x - 1).sum()


def microseconds_each(adaptive, simplex):
    """They take turns for each seed, for about as long, since the machine's speed drifts."""
    seconds, evaluations = np.zeros(2), np.zeros(2)
    for seed in range(6):
        for rival, solve in enumerate([adaptive, simplex]):
            began = time.perf_counter()
            evaluations[rival] += solve(seed).nfev
            while evaluations[rival] < evaluations[0]:
                evaluations[rival] += solve(seed).nfev
            seconds[rival] += time.perf_counter() - began
    return 1e6 * seconds / evaluations


def race(n, bounds):
    """Both stop by themselves, and the function's own time is in both figures."""
    starts = np.random.default_rng(0).uniform(-4, 4, (6, n))

    def adaptive(seed):
        return rpvm.minimize(kinked, starts[seed], bounds=bounds, seed=seed)

    def simplex(seed):
        options = {"xatol": 1e-12, "fatol": 1e-12, "maxfev": 1000 * n}
        common = {"method": "Nelder-Mead", "bounds": bounds, "options": options}
        return scipy.optimize.minimize(kinked, starts[seed], **common)

    turns = np.array([microseconds_each(adaptive, simplex) for _ in range(11)])
    ours, theirs = np.median(turns, axis=0)
    ratio, box = np.median(turns[:, 0] / turns[:, 1]), "a box" if bounds else "no bounds"
    print(f"n = {n}, {box}: {ours:.1f} µs against {theirs:.1f} µs, {ratio:.2f}×", flush=True)


def adaptive():
    for n in (2, 10):
        race(n, None)
        race(n, [(-5, 5)] * n)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["paper", "adaptive"]:
        {"paper": paper, "adaptive": adaptive}[name]()
