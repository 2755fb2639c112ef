"""`noisy=True`: an answer picked by means, and a value that can be trusted."""

import numpy as np
import pytest
from study_support import assert_same_rows, run, whole

import rpvm
from rpvm.methods import METHODS
from rpvm.methods.stops import Stop

BOX = [(-3, 3)] * 2


def cone(x):
    return 60 + abs(x - 1).sum(axis=0)


def noisy_cone(x):
    return cone(x) + np.random.normal(size=np.shape(x[0]))


def test_the_interval_holds_the_true_value():
    keywords = {"bounds": BOX, "noisy": True, "max_evals": 400, "vectorized": True}
    results = [rpvm.minimize(noisy_cone, seed=seed, **keywords) for seed in range(100)]
    errors = np.array([(r.fun - cone(r.x)) / r.fun_se for r in results])
    assert np.mean(abs(errors) <= 2) >= 0.88 and abs(errors.mean()) < 0.35 and errors.std() > 0.8
    assert np.median([cone(r.x) for r in results]) < 60.5
    assert all(r.nfev <= 400 and r.history[-1].fun == r.history.fun.min() == r.fun for r in results)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_gets_a_fresh_mean(method):
    calls = []

    def fun(x):
        calls.append((x, noisy_cone(x)))
        return calls[-1][1]

    result = rpvm.minimize(fun, bounds=BOX, method=method, noisy=True, max_evals=800, seed=0)
    points, values = map(np.array, zip(*calls[-40:], strict=True))
    assert (points == result.x).all() and len(calls) == result.nfev <= 800
    assert (result.fun, result.fun_se) == pytest.approx(
        (values.mean(), values.std(ddof=1) / 40**0.5)
    )


@pytest.mark.parametrize("batch", [1, 32])
@pytest.mark.parametrize("size", [0, 1e-6, 1])
def test_without_a_budget_it_ends_well_within_the_noise(size, batch):
    def fun(x):
        return ((x - 1) ** 2).sum() + size * np.random.normal()

    result = rpvm.minimize(fun, [0, 3, 0], noisy=True, batch=batch, seed=0)
    assert result.success and ((result.x - 1) ** 2).sum() <= 0.1 * size + 1e-18


@pytest.mark.parametrize("budget", [1, 2, 3, 5, 9, 40, 81])
def test_any_budget_holds(budget):
    result = rpvm.minimize(noisy_cone, [0, 0], noisy=True, max_evals=budget, seed=0)
    assert result.nfev <= budget and not result.success
    assert np.isfinite(result.fun_se) == (budget > 2)


def test_a_lucky_draw_does_not_reach_the_target():
    keywords = {"fun": noisy_cone, "bounds": BOX, "max_evals": 1000, "noisy": True, "seed": 0}
    assert rpvm.minimize(f_target=59, **keywords).status != Stop.TARGET
    assert rpvm.minimize(f_target=61, **keywords).status == Stop.TARGET


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_the_answer_meets_the_constraints(kind):
    disc = {"type": kind, "fun": lambda x: 0.5 - x @ x}
    result = rpvm.minimize(noisy_cone, [0, 2], constraints=disc, noisy=True, max_evals=2000, seed=0)
    assert result.maxcv <= 1e-8 and 0.5 - result.x @ result.x >= -1e-8 and cone(result.x) < 61.4


def test_an_integer_point_is_evaluated_again_and_again():
    result = rpvm.minimize(
        noisy_cone, bounds=BOX, integrality=True, noisy=True, max_evals=900, seed=0
    )
    assert result.x.tolist() == [1, 1] and result.fun_se > 0


@pytest.mark.parametrize(
    "keywords", [{}, {"batch": 16}, {"loss": "l1"}, {"x0": [0, 0], "bounds": None}]
)
def test_noise_that_was_not_declared_is_named(keywords):
    keywords = {"bounds": BOX, "max_evals": 600, "seed": 0} | keywords
    assert "noisy=True" in rpvm.minimize(noisy_cone, **keywords).message
    for steady in (cone, lambda x: np.floor(9 * cone(x)), lambda x: np.sin(1e15 * x[0])):
        assert "nois" not in rpvm.minimize(steady, **keywords).message


def test_a_run_that_is_stopped_says_that_it_has_no_mean():
    keywords = {"bounds": BOX, "noisy": True, "seed": 0, "callback": lambda x: True}
    result = rpvm.minimize(noisy_cone, **keywords)
    assert np.isnan(result.fun_se) and "luckiest" in result.message


def test_a_journal_and_a_study_give_the_same_run(tmp_path):
    problem = {"objective": noisy_cone, "bounds": BOX, "noisy": True}
    row = run({"problems": problem, "solvers": {"max_evals": 300}}, tmp_path / "out").runs.iloc[0]
    keywords = {"bounds": BOX, "noisy": True, "max_evals": 300, "seed": int(row["seed"])}
    first, again = (rpvm.minimize(noisy_cone, journal=tmp_path / "j", **keywords) for _ in "12")
    assert whole(first) == whole(again) and (row["fun"], row["fun_se"]) == (first.fun, first.fun_se)


def test_each_horizon_of_a_study_gets_its_mean(tmp_path):
    problem = {"objective": noisy_cone, "bounds": BOX, "noisy": True}
    study = {"solvers": {"method": "paper", "k_max": [1, 3], "n_sto": 5}, "repeats": 2}
    cheap, slow = (
        run(study | {"problems": problem | {"journal": kept}}, tmp_path / str(kept))
        for kept in (False, True)
    )
    assert cheap.runs["fun_se"].notna().all()
    assert_same_rows(cheap, slow)
