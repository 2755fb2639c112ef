"""Run each cell that the advice picks on fresh seeds, and set its success rate beside the promise.

    python benchmarks/advice_promise.py results/budget [REPEATS]

The study's problems must be built-in ones.
"""

import sys
import tempfile

import pandas as pd

import rpvm


def fresh_successes(results: rpvm.Results, cell: pd.Series, repeats: int) -> int:
    info = results.info
    study = rpvm.Study(
        problems=[{"name": cell["problem"], **cell[info.arguments].dropna()}],
        solvers=[{"method": cell["method"], **cell[info.options].dropna()}],
        repeats=repeats,
        seed=info.seed + 1,
        tolerance=info.tolerance,
        stop_at_target=True,
    )
    with tempfile.TemporaryDirectory() as folder:
        fresh = study.run(out=folder, workers=0, report=False, progress=False)
        return int(fresh.summary["successes"].iloc[0])


def main(folder: str, repeats: str = "1000") -> None:
    results = rpvm.load(folder)
    cells = results.summary.set_index("cell")
    advice = rpvm.stats.advise(results).query("verdict == 'reached'")
    successes = [fresh_successes(results, cells.loc[cell], int(repeats)) for cell in advice["cell"]]
    advice["fresh_rate"] = [count / int(repeats) for count in successes]
    columns = ["instance", "solver", "successes", "runs", "assured_rate", "fresh_rate"]
    print(rpvm.report.format_table(advice[columns].round(3)))


if __name__ == "__main__":
    main(*sys.argv[1:])
