"""Variables by name: true values reach the model, the result and the tables."""

import math

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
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
        ("{ values = [1, nan] }", "must not include NaN"),
        ("{ values = [true, 1] }", "True and 1 count as equal"),
        ("{ values = [9007199254740992, 9007199254740993] }", "count as equal"),
        ("{ values = ['a'], start = 'b' }", "not among"),
        ("['a', 'b']", "values = "),
    ],
)
def test_a_bad_variable_is_named_before_anything_runs(tmp_path, table, cause):
    text = f"[[problems]]\nobjective = 'm.py:f'\nvariables.rate = {table}"
    with pytest.raises(rpvm.InputError, match=f"line \\d.*variable 'rate'.*{cause}"):
        run(write(tmp_path, {"s.toml": text, "m.py": "f = sum"}), tmp_path / "out")
    assert not (tmp_path / "out").exists()


INF = math.inf
CHOICES = [
    [1, 2, INF],
    [-INF, INF],
    [INF, 0.5, -INF],
    [(16, 8), (8, 4)],
    [[16, 8], [8, 4]],
    [(), (8,), (8, 4)],
    [(1.5, "a"), (1, "b")],
    [False, True],
    [1, 2, None],
    [1, "auto", 2.5, INF, "on", None],
    [2, True],
]


def prefers(choice):
    return lambda p: (p["x"] - 1) ** 2 + (repr(p["c"]) != repr(choice))


def with_choices(values, **more):
    return {"x": [0, 3], "c": {"values": values, **more}}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", CHOICES, ids=repr)
def test_any_choice_reaches_the_model_and_the_result_as_it_is(values):
    variables = with_choices(values, start=values[0])
    result = rpvm.minimize(prefers(values[-1]), variables=variables, max_evals=200, seed=0)
    assert repr(result.params["c"]) == repr(values[-1]) and result.fun < 1e-8


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("design", ["sobol", "grid", "one_at_a_time"])
@pytest.mark.parametrize("values", CHOICES, ids=repr)
def test_a_sample_gives_the_model_each_choice(values, design, vectorized):
    def model(p):
        got.extend(p["c"].tolist() if vectorized else [p["c"]])
        return p["x"]

    def spelt(choices):  # An array has no tuples, and one type for all numbers.
        return {repr(one).strip("([]),").removesuffix(".0") for one in choices}

    got, keywords = [], {"design": design, "count": 32, "vectorized": vectorized}
    table = rpvm.sample(model, with_choices(values), seed=0, **keywords)
    assert spelt(got) == spelt(values)
    assert table.groupby("param_c", dropna=False).ngroups == len(values)
    if None not in values:
        again = rpvm.sample(model, with_choices(values), points=table, vectorized=vectorized)
        assert again["param_c"].equals(table["param_c"])


def test_a_start_may_be_an_array_or_a_list_for_a_tuple():
    for values in ([np.array([1, 2]), np.array([3, 4])], [(1, 2), (3, 4)]):
        result = rpvm.minimize(
            lambda p: 0, variables=with_choices(values, start=[3, 4]), max_evals=1
        )
        assert result.params["c"] is values[1]


@pytest.mark.filterwarnings("error")
def test_an_infinite_choice_does_not_scatter():
    keywords = {"around": {"x": 1, "c": INF}, "scatter": "5%", "count": 8}
    table = rpvm.sample(lambda p: p["x"], with_choices([1, INF]), **keywords)
    assert (table["param_c"] == INF).all() and table["param_x"].nunique() == 8


@pytest.mark.parametrize(
    ("values", "stored", "sampled"),
    [
        ([(16, 8), (8, 4)], [8, 4], "[8, 4]"),
        ([[16], [8, 4]], [8, 4], "[8, 4]"),
        ([(1, 2), (0.5, 4)], [0.5, 4.0], "[0.5, 4]"),
        ([1, INF], INF, INF),
        ([False, True], True, True),
        ([None, 2], 2, 2),
        ([1, "auto"], "auto", "auto"),
    ],
    ids=repr,
)
def test_a_choice_keeps_its_type_in_the_tables(tmp_path, values, stored, sampled):
    problem = {"objective": prefers(values[-1]), "variables": with_choices(values), "journal": True}
    keys = {"solvers": {"max_evals": 60}, "samples": {"count": 8}, "repeats": 2}
    results = run({"problems": problem, **keys}, tmp_path)
    for name in ("runs", "summary"):
        column = pq.read_table(tmp_path / f"{name}.parquet")["param_c"]
        assert repr(column.to_pylist()[0]) == repr(stored)
    assert results.samples.groupby("param_c")["fun"].min().idxmin() == sampled


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "values", [[1, 2, INF], [-INF, INF], [1, None], [(16, 8), (8, 4)]], ids=repr
)
def test_the_findings_take_any_choice(tmp_path, values):
    problem = {"objective": prefers(values[-1]), "variables": with_choices(values)}
    keys = {"solvers": {"max_evals": 200}, "samples": {"count": 64}, "repeats": 3}
    results = run({"problems": problem, **keys}, tmp_path)
    assert rpvm.report.findings(results)
    assert rpvm.stats.minimisers(results)["runs"].tolist() == [3]
    if None not in values:
        assert rpvm.stats.sobol_indices(results)["influential"].all()
