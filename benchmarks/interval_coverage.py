"""How often the summary's 95 % intervals hold the true value, in simulation.

python benchmarks/interval_coverage.py [SAMPLES]
"""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from rpvm.report import format_table
from rpvm.stats.intervals import Moments, ert_interval, wilson

REPEATS = (5, 10, 30, 100, 1000)
MINIMA = {
    "normal": stats.norm(),
    "exponential": stats.expon(),
    "log-normal, σ = 1": stats.lognorm(1),
    "log-normal, σ = 2": stats.lognorm(2),
    "two basins, 30 % in the worse": stats.bernoulli(0.3),
    "two basins, 2 % in the worse": stats.bernoulli(0.02),
}
RATES = (0.02, 0.1, 0.5, 0.9, 0.99)
BUDGET = 10_000
COST_OF_SUCCESS = stats.randint(500, 3500)


def coverages(repeats: int, samples: int) -> Iterator[tuple[str, str, float]]:
    rng = np.random.default_rng(repeats)
    shape = samples, repeats
    for name, law in MINIMA.items():
        moments = Moments(np.sort(law.rvs(shape, random_state=rng).astype(float), axis=1))
        yield "E", name, held(law.mean(), *moments.mean_interval())
        yield "V", name, held(law.var(), *moments.variance_interval())
    for rate in RATES:
        succeeded = rng.random(shape) < rate
        costs = np.where(succeeded, COST_OF_SUCCESS.rvs(shape, random_state=rng), BUDGET)
        ert = COST_OF_SUCCESS.mean() + BUDGET * (1 - rate) / rate
        case = f"success rate {100 * rate:g} %"
        yield "success", case, held(rate, *wilson(succeeded.sum(axis=1), repeats))
        yield "ERT", case, held(ert, *ert_interval(costs.astype(float), succeeded))


def held(truth: float, low: np.ndarray, high: np.ndarray) -> float:
    return float(np.mean((low <= truth) & (truth <= high)))


def main(samples: int = 4000) -> None:
    rows: dict[tuple[str, str], dict[str, int]] = {}
    for repeats in REPEATS:
        for interval, case, share in coverages(repeats, samples):
            rows.setdefault((interval, case), {})[f"{repeats} repeats"] = round(100 * share)
    table = pd.DataFrame(rows).T.rename_axis(["interval", "runs"])
    print(format_table(table.loc[["E", "V", "success", "ERT"]]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
