"""Variables by name: true values reach the model, the result and the tables."""

import math

import numpy as np
import pandas as pd
import pytest
from study_support import assert_same_rows, run, write

import rpvm
from rpvm.methods import METHODS

VARIABLES = {
    "rate": {"bounds": [1e-6, 1e3], "scale": "log", "start": 0.1},
    "stages": {"bounds": [2, 12], "integer": True},
    "mesh": {"values": ["coarse", "fine", "finest"]},
    "size": {"values": [10, 0.5, 2]},
    "fixed": {"bounds": [7, 7]},
}


def design(p):
    assert type(p["stages"]) is int and 2 <= p["stages"] <= 12
    assert 1e-6 <= p["rate"] <= 1e3 and p["size"] in (10, 0.5, 2) and p["fixed"] == 7
    misses = abs(math.log(p["rate"] / 2e-5)), abs(p["stages"] - 5.2), abs(p["size"] - 3)
    return sum(misses) + (p["mesh"] != "fine")


def test_the_result_has_true_values_by_name():
    result = rpvm.minimize(design, variables=VARIABLES, seed=0)
    rate = pytest.approx(2e-5, rel=1e-6)
    assert result.params == {"rate": rate, "stages": 5, "mesh": "fine", "size": 2, "fixed": 7}
    assert result.x.tolist() == [rate, 5, 1, 2, 7] and result.fun == design(result.params)
    assert "stages: 5" in repr(result) and result.outputs == {}


@pytest.mark.parametrize("method", METHODS)
def test_every_way_to_run_gives_the_same_point(tmp_path, method):
    study = {"problems": {"objective": design, "variables": VARIABLES}, "repeats": 2}
    study["solvers"] = {"method": method, "max_evals": 80}
    cheap = run(study, tmp_path / "cheap")
    slow = run(study | {"problems": study["problems"] | {"journal": True}}, tmp_path / "slow")
    assert_same_rows(cheap, slow)
    row = cheap.runs.iloc[1]
    keywords = {"variables": VARIABLES, "method": method, "max_evals": 80, "seed": row["seed"]}
    optimizer = rpvm.Optimizer(**keywords)
    while not optimizer.done:
        optimizer.tell([design(p) for p in optimizer.ask()])
    stored = {name: row[f"param_{name}"] for name in VARIABLES}
    assert rpvm.minimize(design, **keywords).params == optimizer.result.params == stored
    for one in slow.evaluations.filter(regex="^param_|^fun$").to_dict("records"):
        assert one["fun"] == design({name: one[f"param_{name}"] for name in VARIABLES})
    assert slow.evaluations["param_rate"].iloc[0] == 0.1


def test_a_gradient_is_by_the_true_values():
    variables = {"k": {"bounds": [1e-9, 1], "scale": "log"}, "b": {"start": 3}}
    result = rpvm.minimize(
        lambda p: (1e6 * p["k"] - 2) ** 2 + p["b"] ** 2,
        jac=lambda p: {"b": 2 * p["b"], "k": 2e6 * (1e6 * p["k"] - 2)},
        variables=variables,
        seed=0,
    )
    assert result.params["k"] == pytest.approx(2e-6) and result.njev


def test_points_are_distinct_by_the_variables_own_scales(tmp_path):
    """At a radius of 0.01 max(1, |x|), all four of these would be one point."""

    def four_minima(p):
        return abs(abs(math.log10(p["k"]) + 5) - 1) + abs(abs(p["n"] - 500.5) - 0.5)

    variables = {
        "k": {"bounds": [1e-7, 1e-3], "scale": "log"},
        "n": {"bounds": [498, 503], "integer": True},
    }
    problem = {"objective": four_minima, "variables": variables}
    results = run({"problems": problem, "solvers": {"max_evals": 150}, "repeats": 24}, tmp_path)
    found = rpvm.stats.minimisers(results)
    ends = zip(np.log10(found["param_k"]).round(3), found["param_n"], strict=True)
    assert sorted(ends) == [(-6, 500), (-6, 501), (-4, 500), (-4, 501)]
    assert results.summary["x_best_share"][0] == found["share"][0]


def test_problems_with_other_variables_share_the_tables(tmp_path):
    one = {"name": "one", "objective": lambda p: p["a"], "variables": {"a": {"values": [1, 2]}}}
    other = {"name": "other", "objective": lambda p: 1 + len(p["a"]) + p["on"]}
    other["variables"] = {"a": {"values": ["x", "yy"]}, "on": {"values": [True, False]}}
    study = {"problems": [one, other, "wolfe"], "solvers": {"max_evals": 20}, "repeats": 1}
    results = run(study, tmp_path, report=True)
    for table in (results.runs, results.summary, pd.read_parquet(tmp_path / "runs.parquet")):
        assert table["param_a"].dropna().tolist() == ["1", "x"]
        assert table["param_on"].dropna().tolist() == [False]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("{ bounds = [-6, 3], scale = 'log' }", "not their exponents"),
        ("{ bounds = [0, 1], start = 2 }", "outside its bounds"),
        ("{ min = 0, max = 1 }", "Write it as bounds"),
        ("{ bounds = [0.2, 0.8], integer = true }", "no whole number"),
        ("{ bounds = [0, inf] }", "give it a start"),
        ("{ values = [] }", "empty"),
        ("{ values = ['a'], start = 'b' }", "not among"),
        ("['a', 'b']", "values = "),
    ],
)
def test_a_bad_variable_is_named_before_anything_runs(tmp_path, table, cause):
    text = f"[[problems]]\nobjective = 'm.py:f'\nvariables.rate = {table}"
    with pytest.raises(rpvm.InputError, match=f"line \\d.*variable 'rate'.*{cause}"):
        run(write(tmp_path, {"s.toml": text, "m.py": "f = sum"}), tmp_path / "out")
    assert not (tmp_path / "out").exists()
