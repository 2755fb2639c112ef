"""Rounds to the target with many workers, against CMA-ES with a population of `batch`.

    python benchmarks/rounds.py reported [BATCH ...]   the table of docs/comparison.md
    python benchmarks/rounds.py tuning [BATCH ...]     the problems on which constants are chosen
    python benchmarks/rounds.py ray                    wall time against rounds, on a real Ray

Runs start at random in the box, and end within 1e-6 max(1, |f*|) of f* or at their budget.
"""

import sys
import time

import adaptive_problems
from tables import expected_cost, geometric_mean, print_head, print_row

import rpvm
from rpvm.cluster.local_ray import local_ray

SEEDS = range(5)


def problem_sets(name):
    """Those with kinks, and those with many minima."""
    kinked, rugged = adaptive_problems.kinked_originals(), adaptive_problems.many_minima_originals()
    if name == "tuning":
        kinked = [*map(adaptive_problems.disguised, kinked), *adaptive_problems.further_kinked()]
        rugged = adaptive_problems.further_many_minima()
    return [[problem for problem in some if problem.n <= 20] for some in (kinked, rugged)]


def rounds(problem, method, batch, seeds=SEEDS):
    """All rounds over the runs solved, and how many are. CMA-ES's start is not counted."""
    keywords = {"bounds": problem.box, "vectorized": True, "method": method, "batch": batch}
    keywords["f_target"] = problem.f_star + 1e-6 * max(1, abs(problem.f_star))
    keywords["max_evals"] = max(4000 * problem.n, batch * (200 + 30 * problem.n))
    runs = [rpvm.minimize(problem.fun, seed=seed, **keywords) for seed in seeds]
    solved = [run.status == 1 for run in runs]
    return expected_cost([run.rounds - (method == "cma") for run in runs], solved), sum(solved)


def table(name, *batches):
    batches = [int(batch) for batch in batches or (8, 64, 512)]
    print_head("Problem", "n", *(f"{who}, {b}" for b in batches for who in ("`adaptive`", "`cma`")))
    groups = []
    for problems in problem_sets(name):
        groups.append([])
        for problem in problems:
            pairs = [[rounds(problem, m, batch) for m in ("adaptive", "cma")] for batch in batches]
            groups[-1].append(pairs)
            shown = [
                f"{cost:,.0f}" + f" ({solved})" * (solved < len(SEEDS)) if solved else "–"
                for pair in pairs
                for cost, solved in pair
            ]
            print_row(f"`{problem.name}`", problem.n, *shown)
    every = groups[0] + groups[1]
    for label, rows in zip(("Kinks", "Many minima", "All"), (*groups, every), strict=True):
        print_row(f"**{label}**", "", *_ratios(rows, lambda ours, theirs: True))
    print_row("**Those that both solve**", "", *_ratios(every, lambda a, b: a[1] and b[1]))


def _ratios(rows, counts):
    for pairs in zip(*rows, strict=True):
        yield f"{geometric_mean([a[0] / b[0] for a, b in pairs if counts(a, b)]):.2f}"
        yield "1"


def on_ray(pause=1.0, batch=8):
    shor = rpvm.problems.get("shor").fun

    def sleeping(x):
        time.sleep(pause)
        return shor(x)

    keywords = {"bounds": [(-5, 5)] * 5, "batch": batch, "seed": 0, "workers": "ray"}
    with local_ray(batch):
        rpvm.minimize(sleeping, max_evals=5 * batch, **keywords)  # Starts the workers.
        began = time.perf_counter()
        result = rpvm.minimize(sleeping, f_target=22.6002, **keywords)
        seconds = time.perf_counter() - began
    print(f"{result.rounds} rounds of {pause} s take {seconds / pause / result.rounds:.2f}× that")


if __name__ == "__main__":
    on_ray() if sys.argv[1] == "ray" else table(*sys.argv[1:])
