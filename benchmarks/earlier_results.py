"""What `start_from = "earlier"` saves on the example studies, after a bound is widened.

    python benchmarks/earlier_results.py [EXAMPLE ...]

For each real variable in turn, the upper bound is first set below the minimum, which then lies a
tenth of the range beyond it. The example is run, and the bound is put back. The figures are the
evaluations that a run then needs to come within the tolerance of the minimum, from the earlier
results and in a fresh folder. A run that does not get there counts with its whole budget.
"""

import math
import shutil
import sys
import tempfile
import tomllib
from contextlib import chdir
from copy import deepcopy
from pathlib import Path

import numpy as np

import rpvm

STUDIES = Path(__file__).parents[1] / "studies"
BUDGETS = {"starter": 1000, "kinetics": 200, "pipeline": 300, "robust_fit": 2000, "vessel": 3500}
REPEATS, TOLERANCE, BEYOND = 5, 1e-4, 0.1


def problem_of(example):
    problem = tomllib.loads(Path(STUDIES, example, "study.toml").read_text())["problems"][0]
    if example == "starter":
        problem |= {"x0": [-3.0, 4.0], "args": {"ripple": [3.0]}}
    problem["args"] = {name: values[-1] for name, values in problem.get("args", {}).items()}
    if "command" in problem:
        problem["command"] = problem["command"].replace("python3", f"{sys.executable} -S")
    problem.pop("resamples", None)
    return problem | {"uncertainty": "none", "journal": True, "noisy": False, "vectorized": False}


def run(problem, folder, **solver):
    study = rpvm.Study(problems=problem, solvers=solver, repeats=REPEATS)
    return study.run(folder, workers=0, report=False, progress=False)


def narrowed(problem, best):
    """The problem with each real variable's bound in turn."""
    for place, at in enumerate(best):
        narrow = deepcopy(problem)
        variables = [*narrow.get("variables", {}).values()]
        variable = variables[place] if variables else {"bounds": narrow["bounds"][place]}
        if "values" in variable or variable.get("integer"):
            continue
        there, back = (math.log, math.exp) if "scale" in variable else (float, float)
        lower = there(variable["bounds"][0])
        variable["bounds"][1] = upper = back(lower + (there(at) - lower) / (1 + BEYOND))
        if "x0" in narrow:
            narrow["x0"][place] = min(narrow["x0"][place], upper)
        yield narrow


def compare(example):
    problem, budget = problem_of(example), BUDGETS[example]
    runs = run(problem, "reference", max_evals=3 * budget).runs
    best = runs.loc[runs["fun"].idxmin()]
    goal = {"max_evals": budget, "f_target": best["fun"] + TOLERANCE * max(1, abs(best["fun"]))}
    fresh, warm = run(problem, "fresh", **goal).runs["nfev"], []
    for number, narrow in enumerate(narrowed(problem, best["x"])):
        known = {*map(tuple, run(narrow, f"{number}", max_evals=budget).evaluations["x"])}
        results = run(problem, f"{number}", start_from="earlier", **goal)
        called = results.evaluations.query("not reused")["x"]
        assert known.isdisjoint(map(tuple, called)), "a known point was called again"
        warm.append(results.runs["nfev"].to_numpy())
    each = ", ".join(f"{np.median(counts):.0f}" for counts in warm)
    print(
        f"{example}: median {np.median(warm):.0f} ({each}) against {fresh.median():.0f}, "
        f"{np.median(warm) / fresh.median():.2f}×. Mean {np.mean(warm) / fresh.mean():.2f}×. "
        f"The first repeat {np.mean(warm, axis=0)[0] / fresh.mean():.2f}×.",
        flush=True,
    )


if __name__ == "__main__":
    for example in sys.argv[1:] or BUDGETS:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            shutil.copytree(STUDIES / example, folder, dirs_exist_ok=True)
            compare(example)
