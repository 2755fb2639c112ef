"""A study notices noise by itself."""

import numpy as np
import pytest
from study_support import assert_same_rows, run, stored

import rpvm
from rpvm.schedule import preflight


def model(x, sigma=1.0):
    return 60 + 10 * abs(x - 1).sum() + sigma * np.random.normal()


def study_of(fun=model, **keys):
    problem = {"name": "stock", "objective": fun, "bounds": [(-3, 3)] * 2, **keys}
    return {"problems": problem, "solvers": {"max_evals": 400}, "repeats": 6}


def test_it_is_noticed_once_and_gives_the_rows_of_noisy(tmp_path, capsys):
    noticed = run(study_of(), tmp_path / "noticed")
    assert "There is noise in stock" in capsys.readouterr().err
    assert_same_rows(noticed, run(study_of(noisy=True), tmp_path / "told"))
    assert 59.5 < noticed.summary["fun_mean"].item() < 61.5
    assert "There is noise" in " ".join(rpvm.report.findings(noticed))
    for keys in ({}, {"noisy": True}):
        run(study_of(**keys), tmp_path / "noticed")
    assert len(stored(tmp_path / "noticed")) == 6 and not capsys.readouterr().err


def test_it_can_be_turned_down(tmp_path):
    runs = run(study_of(noisy=False), tmp_path).runs
    assert runs["fun_se"].isna().all() and runs["fun"].mean() < 59.5


def test_each_value_of_a_sweep_is_judged_alone(tmp_path):
    results = run(study_of(args={"sigma": [0, 1]}), tmp_path, report=True)
    assert results.runs.groupby("sigma")["fun_se"].count().tolist() == [0, 6]


@pytest.mark.parametrize(
    ("fun", "keys", "noisy"),
    [
        (lambda x: np.random.default_rng().random(), {}, True),
        (lambda x: np.random.default_rng().random() + x[0], {"vectorized": True}, True),
        (lambda x: x[0] + np.random.randint(3), {}, True),
        (lambda x: 1 + x[0] ** 2 + 1e-15 * np.random.rand(), {}, False),
        (lambda x: 1e-17 * x.shape[1] + 0 * x[0], {"vectorized": True}, False),
    ],
    ids=["own generator", "one draw a call", "few values", "rounding", "rounding by shape"],
)
def test_what_counts_as_noise(tmp_path, fun, keys, noisy):
    assert run(study_of(fun, **keys) | {"repeats": 1}, tmp_path).info.models[0].noisy == noisy


@pytest.mark.parametrize("sigma", [0, 1])
def test_a_model_that_the_trial_leaves_is_checked_by_the_workers(tmp_path, monkeypatch, sigma):
    monkeypatch.setattr(preflight, "verdicts_of", lambda *_: [])
    runs = run(study_of(args={"sigma": sigma}) | {"repeats": 1}, tmp_path).runs
    assert runs["fun_se"].count() == sigma and len(stored(tmp_path)) == 1


@pytest.mark.parametrize("budget", [300, 1000])
@pytest.mark.parametrize("kind", ["ineq", "eq", "apart", "noisy ineq"])
@pytest.mark.long
def test_under_constraints_the_answer_is_feasible_and_near_the_minimum(kind, budget):
    def margin(x):
        return x[0] * x[1] - 1 + 0.05 * np.random.normal() * (kind == "noisy ineq")

    def cost(x):
        value = x.sum() + 0.1 * np.random.normal()
        return value if kind == "apart" else {"fun": value, kind.split()[-1]: margin(x)}

    keys = {"constraints": {"type": "ineq", "fun": margin}} if kind == "apart" else {}
    keys |= {"bounds": [(0.1, 5)] * 2, "noisy": True, "max_evals": budget}
    results = [rpvm.minimize(cost, seed=seed, **keys) for seed in range(5)]
    met = [one.x for one in results if one.status != 9 and one.nfev <= budget]
    assert len(met) >= 3 + (kind != "eq") and all(x.prod() > 0.95 for x in met)
    assert budget < 1000 or np.median([x.sum() for x in met]) < 2.1


def test_a_noisy_constraint_is_noticed(tmp_path):
    study = study_of(lambda x: {"fun": x[0], "ineq": x[0] + 0.1 * np.random.normal()})
    assert run(study | {"repeats": 1}, tmp_path).info.models[0].noisy


def test_a_sweep_shows_means_and_not_the_luckiest_runs(tmp_path):
    results = run(study_of(args={"sigma": [1, 3]}), tmp_path, report=True)
    drawn = rpvm.report.sweep(results).axes[0].lines[0].get_ydata()
    assert drawn == pytest.approx(results.summary["fun_mean"].tolist())
    assert " ± " in (tmp_path / "tables" / "sweep.md").read_text()
