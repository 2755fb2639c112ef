"""The default method on constrained problems with published minima, each run to its own stop.

python benchmarks/constraints.py
"""

import runpy
from pathlib import Path

import numpy as np

import rpvm

CASES = runpy.run_path(str(Path(__file__).parents[1] / "tests/support/constrained_problems.py"))[
    "CASES"
]


def measure(name, seeds):
    case = CASES[name]
    given = {"bounds": case.bounds, "constraints": case.constraints}
    with np.errstate(all="ignore"):  # The cubics overflow far out.
        results = [rpvm.minimize(case.fun, case.x0, seed=seed, **given) for seed in range(seeds)]
    print(
        f"{name}: {sum(result.success for result in results)} of {seeds} succeed,",
        f"gap ≤ {max(abs(result.fun - case.f_star) for result in results):.0e},",
        f"maxcv ≤ {max(result.maxcv for result in results):.0e},",
        f"median nfev {np.median([result.nfev for result in results]):,.0f}",
        flush=True,
    )


if __name__ == "__main__":
    for name in CASES:
        measure(name, 15 if name == "colville" else 3)
