"""`integrality`: the function sees whole numbers only, and no point twice."""

import itertools

import numpy as np
import pytest
from study_support import run, whole

import rpvm
from rpvm.methods import METHODS
from rpvm.methods.stops import Stop


def mixed(x):
    return abs(x[0] - 2.4) + (x[1] + 7.6) ** 2 + abs(x[2] - x[0] / 3)


MIXED = {"bounds": [(-0.5, 5.9), (-20, 20), (0, 1)], "integrality": [True, True, False]}


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("options", [*({"method": name} for name in METHODS), {"batch": 8}])
def test_only_allowed_points_and_each_once(options, constrained):
    seen = []

    def checked(x):
        assert x[0] in range(6) and x[1] in range(-20, 21)
        return 4 - x[0] - x[2]

    rows = {"type": "ineq", "fun": checked} if constrained else ()
    keywords = MIXED | options | {"max_evals": 400, "seed": 0, "constraints": rows}
    result = rpvm.minimize(lambda x: seen.append(tuple(x)) or mixed(x), [0.3, 0.7, 0.5], **keywords)
    assert [checked(x) for x in seen] and len(set(seen)) == len(seen) == result.nfev
    assert tuple(result.x) in seen and result.fun == mixed(result.x)


@pytest.mark.parametrize("batch", [1, 16])
@pytest.mark.parametrize("bounds", [MIXED["bounds"], None])
def test_it_stops_by_itself_at_the_minimum(bounds, batch):
    keywords = MIXED | {"bounds": bounds, "batch": batch}
    result = rpvm.minimize(mixed, [0, 0, 0], seed=0, **keywords)
    assert result.success and result.x == pytest.approx([2, -8, 2 / 3], abs=1e-9)


@pytest.mark.parametrize("method", ["adaptive", "cma", "differential_evolution"])
@pytest.mark.parametrize("seed", range(3))
def test_a_small_grid_ends_the_run_before_its_budget(method, seed):
    table = np.random.default_rng(seed).normal(size=(3, 4, 2))
    keywords = {"bounds": [(0, 2), (0, 3), (0, 1)], "method": method, "max_evals": 10**6}
    result = rpvm.minimize(lambda x: table[*x.astype(int)], integrality=1, seed=seed, **keywords)
    assert result.nfev <= 24 and result.success and result.fun == table.min()


def test_a_knapsack_against_all_its_choices():
    worth, weight = np.random.default_rng(0).uniform(1, 9, (2, 10))
    choices = np.array([*itertools.product([0, 1], repeat=10)])
    best = (choices @ worth)[choices @ weight <= 20].max()
    fits = {"type": "ineq", "fun": lambda x: 20 - x @ weight}
    keywords = {"bounds": [(0, 1)] * 10, "constraints": fits, "integrality": True, "max_evals": 400}
    assert rpvm.minimize(lambda x: -x @ worth, seed=0, **keywords).fun == pytest.approx(-best)


def test_a_far_whole_number_without_bounds():
    result = rpvm.minimize(lambda x: abs(x[0] - 1234567.2), [0], integrality=[1], seed=0)
    assert result.x.tolist() == [1234567]


def test_the_pressure_vessel_with_stepped_thicknesses():
    def cost(x):
        shell, head, radius, length = x / [16, 16, 1, 1]
        material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        return material + shell**2 * (3.1661 * length + 19.84 * radius)

    def margins(x):
        volume = np.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2])
        return [x[0] / 16 - 0.0193 * x[2], x[1] / 16 - 0.00954 * x[2], volume - 1296000]

    keywords = {"bounds": [(1, 99)] * 2 + [(10, 200)] * 2, "integrality": [1, 1, 0, 0]}
    keywords |= {"constraints": {"type": "ineq", "fun": margins}, "max_evals": 3500}
    results = [rpvm.minimize(cost, f_target=6059.7144, seed=seed, **keywords) for seed in range(10)]
    assert sum(result.status == Stop.TARGET for result in results) >= 9
    assert min(result.fun for result in results) > 6059.7143


def test_a_journal_and_a_study_give_the_same_run(tmp_path):
    study = {"problems": {"objective": mixed, **MIXED}, "solvers": {"max_evals": 150}}
    row = run(study, tmp_path / "out").runs.iloc[3]
    keywords = MIXED | {"fun": mixed, "seed": int(row["seed"])}
    rpvm.minimize(journal=tmp_path / "j", max_evals=40, **keywords)
    resumed = rpvm.minimize(journal=tmp_path / "j", max_evals=150, **keywords)
    assert whole(resumed) == whole(rpvm.minimize(max_evals=150, **keywords))
    assert resumed.x.tolist() == row["x"].tolist()


def test_bounds_that_hold_one_whole_number_fix_it():
    keywords = {"bounds": [(1.2, 2.7), (-9, 0), (0, 1)], "integrality": [1, 0, 0], "seed": 0}
    assert rpvm.minimize(mixed, **keywords).x == pytest.approx([2, -7.6, 2 / 3], abs=1e-6)


@pytest.mark.parametrize(
    ("integrality", "words"),
    [
        ([1, 0], "each of the 3"),
        ("yes", "true or false"),
        ([0, 2, 0], "true or false"),
        (1, "no whole"),
    ],
)
def test_bad_integrality_is_named(integrality, words):
    with pytest.raises(rpvm.InputError, match=words):
        rpvm.minimize(mixed, bounds=[(0, 1), (0, 1), (0.2, 0.8)], integrality=integrality)


def test_a_vast_range_is_not_taken_for_an_open_one():
    keywords = {"bounds": [(0, 2**60)], "integrality": True, "max_evals": 600, "seed": 1}
    assert rpvm.minimize(lambda x: abs(x[0] - 37), **keywords).x.tolist() == [37]
