"""How often the claims on drawn settings are false, on studies whose truth is planted.

    python benchmarks/best_setting_claims.py [STUDIES]

Each row makes so many studies of 32 drawn settings, 500 by default. One real study gives the
layout, and the final values of its runs are drawn anew for each. Errors are in decades of the gap,
with their standard errors.
"""

import sys
import tempfile

import numpy as np
from tables import print_head, print_row

import rpvm

LINE = {"objective": lambda x: x[0], "x0": [1e30, 0], "f_star": 0, "noisy": False}
SETTINGS = {"count": 32} | {name: {"from": 0.0, "to": 1.0} for name in "uvw"}

# The mean of log10(gap) for a setting's u, and the scatter around it for its v.
EQUAL, SLOPE = np.zeros_like, lambda u: 2 * u
NORMAL, UNEQUAL, BASINS = (
    lambda rng, v: rng.normal(size=len(v)),
    lambda rng, v: 10 ** (v - 0.7) * rng.normal(size=len(v)),
    lambda rng, v: 4 * ((rng.random(len(v)) < 0.2) - 0.2),
)


def leading(settings, decades):
    return lambda u: -decades * (u <= np.unique(u)[settings - 1])


CASES = [
    ("All equal", 3, 10, EQUAL, NORMAL),
    ("All equal", 1, 10, EQUAL, NORMAL),
    ("All equal", 3, 3, EQUAL, NORMAL),
    ("All equal, with spreads from 0.2 to 2 decades", 1, 10, EQUAL, UNEQUAL),
    ("All equal, with a fifth of the runs in a bad basin", 1, 10, EQUAL, BASINS),
    ("Two lead alike, by 2 decades", 3, 10, leading(2, 2.0), NORMAL),
    ("Four lead alike, by 2 decades", 3, 10, leading(4, 2.0), NORMAL),
    ("One option moves the gap by 2 decades", 3, 10, SLOPE, NORMAL),
    ("One leads by a decade", 3, 10, leading(1, 1.0), NORMAL),
]


def stay(fun, x0, u, v, w):
    fun(x0)


class Replanted:
    """The tables of a study, with other final values."""

    def __init__(self, results, runs):
        self.info, self.summary, self._runs = results.info, results.summary, runs

    def read(self, table, columns, cells=None, repeats=None):
        return self._runs[list(columns)]


def outcome(results, truths):
    """`truths` has each setting's mean of log10(gap)."""
    table = rpvm.stats.best_settings(results)
    overall = rpvm.stats.option_indices(results).head(3)
    truths, best = truths[table["solver"]].to_numpy(), table.iloc[0]
    is_best, kept = truths == truths.min(), table["may_be_best"].to_numpy()
    idle = overall["option"] != "u" if np.ptp(truths) else True
    return (
        kept.sum() == 1,
        kept.sum() == 1 and not (is_best[0] and is_best.sum() == 1),
        1 - kept[is_best].mean(),
        not best["gap_low"] <= 10 ** truths[0] <= best["gap_high"],
        (overall["influential"] & idle).any(),
        np.log10(best["gap"]) - truths[0],
        np.log10(best["fresh_gap"]) - truths[0],
    )


def outcomes(studies, problems, repeats, mean, law):
    lines = [LINE | {"name": f"line{i}"} for i in range(problems)]
    study = rpvm.Study(problems=lines, solvers={"method": stay, **SETTINGS}, repeats=repeats)
    with tempfile.TemporaryDirectory() as out:
        results = study.run(out, workers=0, report=False, progress=False)
        runs, cells = results.runs, results.summary.drop_duplicates("solver").set_index("solver")
        truths, rng = cells["u"].pipe(lambda u: 0 * u + mean(u)), np.random.default_rng(0)
        for _ in range(studies):
            logs = mean(runs["u"].to_numpy()) + law(rng, runs["v"].to_numpy())
            yield outcome(Replanted(results, runs.assign(fun=10**logs)), truths)


def main(studies=500):
    print_head(
        *("The truth", "Problems × repeats", "A winner is named", "Falsely"),
        *("A true best is ruled out", "The interval misses", "An idle option matters"),
        *("Error of `gap`", "Error of `fresh_gap`"),
    )
    for name, problems, repeats, *truth in CASES:
        found = np.array([*outcomes(int(studies), problems, repeats, *truth)])
        means, errors = found.mean(axis=0), found.std(axis=0, ddof=1) / len(found) ** 0.5
        print_row(
            name,
            f"{problems} × {repeats}",
            *(f"{100 * rate:.1f} %" for rate in means[:-2]),
            *(f"{means[i]:+.2f} ± {errors[i]:.2f}" for i in (-2, -1)),
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
