"""How often the report's claims are false, on real studies whose truth is planted.

    python benchmarks/report_claims.py [STUDIES]

Each row makes so many studies, 200 by default, with other seeds. The objective is x[0], and the
solver jumps to a drawn value.
"""

import sys
import tempfile

import numpy as np
from tables import print_head, print_row

import rpvm
from rpvm.stats.intervals import may_be_trusted

LINE = {"objective": lambda x: x[0], "x0": [1e9, 0], "f_star": 0, "noisy": False}


def jump(fun, rng, copy=0, other=0, level=0.0, effect=0.0, decades=1.0, chance=None):
    """Settings with another `copy` or `other` draw other numbers."""
    rng = rng.spawn(10 * other + copy + 1)[-1]
    gap = 10 ** (level + effect * (copy + other) + decades * rng.normal())
    for _ in range(rng.integers(9)):
        fun([1e9, 0])
    fun([gap if chance is None else float(rng.random() >= chance), 0])


def says(words):
    return lambda results: words in " ".join(rpvm.report.findings(results))


def names_a_winner(on):
    return lambda results: (rpvm.stats.compare(results, on=on)["better"] != "").any()


def misses(name, truth, unmarked=False):
    def check(results):
        cell = results.summary.iloc[0]
        shown = not unmarked or may_be_trusted(cell["runs"], cell["fun_skew"])
        return shown and not cell[f"{name}_low"] <= truth <= cell[f"{name}_high"]

    return check


def log_normal(decades, repeats):
    spread = np.exp((np.log(10) * decades) ** 2)
    truths = {"E": ("fun_mean", spread**0.5), "V": ("fun_var", spread * (spread - 1))}
    claims = {f"An unmarked interval for {k} holds": misses(*v, True) for k, v in truths.items()}
    share = "" if decades == 1 else f"{decades:g} of "
    return f"Gaps spread by {share}a decade", repeats, {"decades": decades}, claims


def not_shown(results):
    return not says("no option is shown")(results)


def stock(x):
    return 5 + abs(x).sum() + np.random.normal()


SETTINGS, GRID = {"copy": [0, 1, 2, 3]}, {"copy": [0, 1, 2], "other": [0, 1, 2]}
CASES = [
    (
        "Four equal settings",
        10,
        SETTINGS,
        {"One is better": names_a_winner("value"), "An option has 10 %": not_shown},
    ),
    (
        "Four equal settings that all arrive",
        30,
        SETTINGS | {"chance": 1},
        {"One is sooner": names_a_winner("evaluations")},
    ),
    ("A grid without effects", 3, GRID, {"An option has 10 %": not_shown}),
    ("Two equal effects", 5, GRID | {"effect": 1}, {"One matters most": says("matters most")}),
    (
        "Four settings that succeed in 89 %",
        100,
        SETTINGS | {"chance": 0.89},
        {"One is shown to reach 90 %": says("shown to reach")},
    ),
    (
        "One setting that succeeds in 91 %",
        30,
        {"chance": 0.91},
        {
            "None reaches 90 %": says("does not reach the target"),
            "The interval for the rate holds": misses("success", 0.91),
        },
    ),
    log_normal(0.05, 30),
    log_normal(0.4, 30),
    log_normal(1, 100),
    (
        "A noisy model with its true f*",
        10,
        None,
        {
            "Runs went below f*": says("below the stated"),
            "No run reached the target": says("no run reached"),
        },
    ),
]


def main(studies=200):
    print_head("The truth", "Repeats", "The claim", "Made, and false")
    for truth, repeats, options, claims in CASES:
        keys = {"problems": LINE, "solvers": {"method": jump, **(options or {})}}
        if options is None:
            problem = {"objective": stock, "x0": [0], "bounds": [(0, 0)], "f_star": 5}
            keys = {"problems": problem | {"noisy": True}, "solvers": {"max_evals": 100}}
        wrong = []
        for seed in range(int(studies)):
            with tempfile.TemporaryDirectory() as out:
                study = rpvm.Study(repeats=repeats, seed=seed, **keys)
                results = study.run(out, workers=0, report=False, progress=False)
                wrong.append([claim(results) for claim in claims.values()])
        for claim, rate in zip(claims, np.mean(wrong, axis=0), strict=True):
            print_row(truth, repeats, claim, f"{100 * rate:.1f} %")


if __name__ == "__main__":
    main(*sys.argv[1:])
