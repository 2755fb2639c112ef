"""The error of Sobol's indices from a plain sample, and how often their intervals hold.

python benchmarks/sensitivity.py [--tuning] [--seeds 20] [accuracy] [harder] [speed]

The constants were chosen on the functions of --tuning, and the docs report on the others.
"""

import argparse
import time
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from sensitivity_functions import REPORTED, TUNING
from tables import print_head, print_row

from rpvm.sampling.unit_cube import latin_points, random_points, sobol_points
from rpvm.stats import sobol_indices
from rpvm.stats.sobol import indices_of

REFERENCE_BASE = 2**20
# The design, the points, the repeats of each, and the noise over the output's standard deviation
HARDER = {
    "256 of a Latin hypercube": (latin_points, 256, 1, 0),
    "1,000 Sobol points": (sobol_points, 1000, 1, 0),
    "64 Sobol points": (sobol_points, 64, 1, 0),
    "40 random points": (random_points, 40, 1, 0),
    "256 Sobol points, noise 0.3, no repeats": (sobol_points, 256, 1, 0.3),
    "128 Sobol points, noise 1, 4 repeats": (sobol_points, 128, 4, 1),
    "48 random points, noise 1, 8 repeats": (random_points, 48, 8, 1),
}


def by_scipy(case, base, seed):
    """Saltelli's design, of base × (n + 2) evaluations."""
    a, b = np.split(sobol_points(base, 2 * case.n, seed).T.copy(), 2)
    mixed = [case(np.vstack([a[:i], b[i], a[i + 1 :]])) for i in range(case.n)]
    values = {"f_A": case(a)[None], "f_B": case(b)[None], "f_AB": np.array(mixed)[:, None]}
    found = stats.sobol_indices(func=values, n=base)
    return found.first_order, found.total_order


def scipy_error(case, evaluations, seeds):
    """SciPy needs a power of 2, and gets the nearest. It is spared the idle input."""
    base = 2 ** round(np.log2(evaluations / (case.n + 1)))
    errors = [np.abs(by_scipy(case, base, seed)[1] - truth(case)[1]).max() for seed in range(seeds)]
    return np.median(errors), base * (case.n + 1)


@cache
def truth(case):
    first, total = case.exact or by_scipy(case, REFERENCE_BASE, 0)
    return np.clip(first, 0, total), np.asarray(total)


def study(case, seed, design, count, repeats=1, noise=0):
    u = np.repeat(design(count, case.n, seed), repeats, axis=0).T
    y = case(u)
    y = y + noise * y.std() * np.random.default_rng([seed, 1]).normal(size=len(y))
    names, unordered = list(map(str, range(case.n))), np.isin(range(case.n), case.unordered)
    (found,) = indices_of(case.values(u).T, y[:, None], names, unordered)
    if found.verdict != "ok":
        return {"error": np.inf}
    first, total = truth(case)
    acts = total > 0  # The intervals of the others begin at 0, and would flatter the coverage.
    return {
        "error": np.abs(found.total - total).max(),
        "total": ((found.total_low <= total) & (total <= found.total_high))[acts].mean(),
        "first": ((found.first_low <= first) & (first <= found.first_high))[acts].mean(),
        "width": (found.total_high - found.total_low).max(),
        "false": float(found.influential[~acts].any()),
        "found": found.influential[total > 0.02].mean(),
    }


HEAD = "Error", "Total held", "First held", "Widest", "False", "Found", "Refused"


def figures(studies):
    """A refusal counts as an infinite error. The other figures are of the claimed indices."""
    table = pd.DataFrame(studies, columns=["error", "total", "first", "width", "false", "found"])
    means, refused = table.mean(), np.isinf(table["error"]).mean()
    total, first, false, found = (f"{100 * v:.1f} %" for v in means.drop(["error", "width"]))
    error, width = f"{table['error'].median():.4f}", f"{table['width'].median():.3f}"
    return error, total, first, width, false, found, f"{100 * refused:.0f} %"


def accuracy(cases, seeds):
    print("Error: the median of the largest error in a total index. Held: by the 95 % intervals.")
    print("False: studies that call an idle input influential. Found: inputs above 0.02 called so.")
    print(f"*: no closed form, but Saltelli's design of {REFERENCE_BASE:,} × (n + 2) points.")
    for design in (sobol_points, random_points):
        print(f"\n256 {design.__name__}\n")
        peers = ["SciPy, about 256", "SciPy, about 2,560"] * (design is sobol_points)
        print_head("Function", *HEAD, *peers)
        everything, theirs = [], []
        for case in cases:
            studies = [study(case, seed, design, 256) for seed in range(seeds)]
            everything += studies
            theirs.append([scipy_error(case, count, seeds) for count in (256, 2560) if peers])
            cells = [f"{error:.3f} ({count:,})" for error, count in theirs[-1]]
            print_row(case.name + "*" * (not case.exact), *figures(studies), *cells)
        medians = np.median(theirs, axis=0)
        print_row("All", *figures(everything), *(f"{error:.3f}" for error, _ in medians))


def harder(cases, seeds):
    print()
    print_head("Sample", *HEAD)
    for name, sample in HARDER.items():
        print_row(name, *figures([study(c, seed, *sample) for c in cases for seed in range(seeds)]))


def speed(*_):
    print()
    print_head("Rows", "Variables", "Outputs", "Seconds of CPU")
    rng = np.random.default_rng(0)
    for rows, n, m in [(256, 8, 1), (1000, 30, 20), (1_000_000, 8, 3)]:
        x = rng.random((rows, n))
        table = pd.DataFrame(x).add_prefix("param_").assign(status="ok", sample="one")
        for j in range(m):
            own = rng.permuted(0.7 ** np.arange(n))
            table[f"output_{j}"] = (1 + own * np.abs(x - 0.3)).prod(axis=1) + np.sin(3 * x @ own)
        start = time.process_time()
        sobol_indices(table)
        print_row(f"{rows:,}", n, m, f"{time.process_time() - start:.1f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, harder, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](TUNING if arguments.tuning else REPORTED, arguments.seeds)
