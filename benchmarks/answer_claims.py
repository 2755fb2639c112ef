"""How often the answers on budgets and on solvers are false, on studies whose truth is planted.

    python benchmarks/answer_claims.py [STUDIES]

Each row makes so many studies, 200 by default, with other seeds. The objective is x[0], and the
solver jumps to a drawn value, which varies by a decade between runs.
"""

import sys
import tempfile

import numpy as np
from tables import print_head, print_row

import rpvm

GRID = {"k_max": [1, 3, 10, 30], "n_sto": [1, 3, 10, 30]}


def height(x, copy=0):
    return x[0]


def on_grid(fun, rng, k_max, n_sto, k_gain=0.0, n_gain=0.0, bend=0.0, level=0.0, seed_of_study=0):
    """Ten times k_max gains `k_gain` decades. `bend` is what an uneven split loses."""
    k, n = np.log10(k_max), np.log10(n_sto)
    z = np.random.default_rng([rng.integers(2**62), k_max, n_sto]).normal()
    gap = 10 ** (level - k_gain * k - n_gain * n + bend * (k - n) ** 2 + z)
    fun(np.tile([[gap], [0]], k_max * n_sto))


def variant(fun, x0, rng, which, lead=0.0, by_problem=0.0, level=0.0, seed_of_study=0):
    """The second ends `lead` decades higher, and `by_problem` is the spread of that lead."""
    own = np.random.default_rng([seed_of_study, int(x0[1])]).normal()
    rng = rng.spawn(which + 1)[-1]
    gap = 10 ** (level + which * (lead + by_problem * own) + rng.normal())
    fun(np.tile([[1e9], [0]], 1 + rng.integers(9)))
    fun([gap, 0])


def problems(count, **keys):
    shared = {"objective": height, "f_star": 0, "noisy": False, "vectorized": True} | keys
    return [{"name": f"p{i}", "x0": [1e9, i]} | shared for i in range(count)]


def verdict(*names):
    return lambda results: rpvm.stats.budget_effects(results)["decides"].isin(names).any()


def prefers(*names):
    return lambda results: rpvm.stats.budget_effects(results)["prefer"].isin(names).any()


def says(words):
    return lambda results: words in " ".join(rpvm.report.findings(results))


def better(*sides):
    return lambda results: rpvm.stats.compare_solvers(results)["better"].isin(sides).any()


def factor_outside(truth):
    def check(results):
        row = rpvm.stats.compare_solvers(results).iloc[0]
        return not row["factor_low"] <= truth <= row["factor_high"]

    return check


def unsaid(claim):
    return lambda results: not claim(results)


def grid(truth, claims, count=1, **options):
    return truth, problems(count), {"method": on_grid, **GRID, **options}, claims


def pair(truth, claims, on=None, **options):
    return truth, on or problems(8), {"method": variant, "which": [0, 1], **options}, claims


ANY = verdict("product", "k_max", "n_sto", "neither")
ACROSS = says("across problems")
CASES = [
    grid("Neither k_max nor n_sto matters", {"Something decides": ANY}),
    grid("The same, on five problems", {"Something decides on one": ANY}, 5),
    grid("Half of the runs succeed in every cell", {"A rate changes": says("can hide")}, level=-6),
    grid(
        "The product decides",
        {
            "It does not": verdict("k_max", "n_sto", "neither"),
            "A split is better": prefers("k_max", "n_sto"),
            "(It is not said)": unsaid(verdict("product")),
        },
        k_gain=1,
        n_gain=1,
    ),
    grid(
        "k_max gains three times as much",
        {
            "The product or n_sto decides": verdict("product", "n_sto"),
            "(It is not said)": unsaid(verdict("k_max")),
        },
        k_gain=1.5,
        n_gain=0.5,
    ),
    grid(
        "An even split is best",
        {"The product or a factor decides": verdict("product", "k_max", "n_sto")},
        k_gain=1,
        n_gain=1,
        bend=1,
    ),
    pair(
        "Two equal solvers, on 8 problems", {"One is better": better("first", "second")}, level=-6
    ),
    pair(
        "The same, on 8 instances with the same seeds",
        {"One is better": better("first", "second")},
        problems(1, args={"copy": list(range(8))}),
        level=-6,
    ),
    pair(
        "Each is better on a random half of 12 problems",
        {"One is better across problems": ACROSS, "The factor's interval holds": factor_outside(1)},
        problems(12),
        by_problem=1,
    ),
    pair(
        "The first ends 3 times lower, on 8 problems",
        {
            "The second is better": better("second"),
            "The factor's interval holds": factor_outside(3),
            "(It is not said)": unsaid(better("first")),
        },
        lead=np.log10(3),
    ),
]


def main(studies=200):
    print_head("The truth", "The claim", "Made, and false")
    for truth, on, solver, claims in CASES:
        wrong = []
        for seed in range(int(studies)):
            keys = {"problems": on, "solvers": solver | {"seed_of_study": seed}}
            with tempfile.TemporaryDirectory() as out:
                study = rpvm.Study(repeats=10, seed=seed, **keys)
                results = study.run(out, workers=0, report=False, progress=False)
                wrong.append([claim(results) for claim in claims.values()])
        for claim, rate in zip(claims, np.mean(wrong, axis=0), strict=True):
            print_row(truth, claim, f"{100 * rate:.1f} %")


if __name__ == "__main__":
    main(*sys.argv[1:])
