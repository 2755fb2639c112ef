"""The tables of docs/paper.md, from the results of `rpvm run paper` and `rpvm run budget`.

python benchmarks/paper_conclusions.py results/paper results/budget
"""

import sys

import numpy as np
import pandas as pd

import rpvm
from rpvm.report.published import beside_published
from rpvm.stats.design import Design


def agreement(paper: rpvm.Results) -> pd.DataFrame:
    """Where each distinct setting's value in Tables 1 and 2 lies, against the range of our runs."""
    found = beside_published(Design(paper)).query("table <= 2")
    found = found.drop_duplicates(["problem", "descent", "published", "cell"])
    printed, slack = found["published"].astype(float), found["half_digit"]
    sides = [printed + slack < found["fun_best"], printed - slack > found["fun_worst"]]
    place = np.select(sides, ["published lower", "published higher"], "within our runs")
    return pd.crosstab([found["descent"], place], found["problem"], rownames=["descent", "place"])


def effects(paper: rpvm.Results) -> pd.DataFrame:
    """Decades of gap between an option's best and worst value, averaged over the problems."""
    shares = rpvm.stats.variance_shares(paper).dropna(subset="decades")
    return shares.pivot_table("decades", "sweep", "source", sort=False).round(1)


def b_step_tests(paper: rpvm.Results) -> pd.DataFrame:
    """Case 2 against itself with a smaller b_step."""
    case_2 = "method == 'paper' and descent and k_max == 500 and n_sto == 500"
    cells = paper.summary.query(f"{case_2} and a == 1 and omega_max == 100")
    tests = rpvm.stats.compare(paper, solvers=cells["solver"].unique())
    return tests[["instance", "first", "second", "wins", "losses", "p_holm"]]


def explained(budget: rpvm.Results) -> pd.DataFrame:
    """R² of a straight line through the cells' log median gap, which is floored at the target."""
    cells = budget.summary.query("n_sto > 0")
    gap = np.log(np.maximum(cells["fun_median"], cells["target"]) - cells["f_ref"])
    logs = np.log(cells[["k_max", "n_sto"]].astype(float))
    logs["k_max × n_sto"] = logs.sum(axis=1)
    groups = logs.groupby([cells["descent"], cells["instance"]], sort=False)
    return (groups.apply(lambda part: part.corrwith(gap)) ** 2).round(2)


def main(paper_folder: str, budget_folder: str) -> None:
    paper, budget = rpvm.load(paper_folder), rpvm.load(budget_folder)
    for table in (agreement(paper), effects(paper), b_step_tests(paper), explained(budget)):
        print(rpvm.report.format_table(table))


if __name__ == "__main__":
    main(*sys.argv[1:])
