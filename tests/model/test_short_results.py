"""A simulation that ends early gives fewer numbers. A longer result shows it to have failed."""

import numpy as np
import pytest
from study_support import run

import rpvm

DATA = np.linspace(0.5, 1, 10)
LEAST = ((DATA - DATA.mean()) ** 2).sum()
START = {"x0": [0.1], "bounds": [(0, 1)]}


def ends_early(x):
    return (x[0] - DATA)[: 2 if x[0] < 0.55 else 10]


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"batch": 4},
        {"batch": 4, "asynchronous": True},
        {"method": "differential_evolution"},
        {"method": "paper"},
        {"constraints": {"type": "ineq", "fun": lambda x: 0.9 - x[0]}},
        {"noisy": True},
    ],
    ids=lambda keywords: "-".join(keywords),
)
def test_a_run_begins_again_from_the_first_whole_result(keywords):
    keywords = {"loss": "l2", "on_error": "skip", "workers": map, "max_evals": 300} | keywords
    result = rpvm.minimize(ends_early, **START, seed=0, **keywords)
    assert result.fun == pytest.approx(LEAST, rel=1e-3) and len(result.parts) == 10
    assert result.nfail and result.history.fun.min() >= LEAST - 1e-9 and result.nfev <= 300


def test_it_goes_on_from_its_journal_to_the_same_end(tmp_path):
    keywords = START | {"loss": "l2", "on_error": "skip", "workers": map, "seed": 0}
    rpvm.minimize(ends_early, max_evals=12, journal=tmp_path / "j", **keywords)
    resumed = rpvm.minimize(ends_early, max_evals=60, journal=tmp_path / "j", **keywords)
    assert resumed.fun == pytest.approx(LEAST) and resumed.nfev == 60


def test_without_skipping_it_raises_and_claims_no_short_result():
    with pytest.raises(rpvm.InputError, match="2 at one point and 10 at another") as caught:
        rpvm.minimize(ends_early, **START, loss="l2", seed=0)
    assert caught.value.rpvm_result.fun >= LEAST


def test_the_same_holds_for_constraints():
    def model(x):
        return {"fun": x[0], "ineq": [1.0] if x[0] < 0.3 else [1.0, x[0] - 0.6]}

    result = rpvm.minimize(model, [0.1], bounds=[(0, 1)], on_error="skip", workers=map, seed=0)
    assert result.x == pytest.approx([0.6], abs=1e-6)


@pytest.mark.parametrize("journal", [False, True])
def test_a_study_counts_short_runs_as_failed_and_can_make_them_again(tmp_path, journal):
    problem = {"objective": ends_early, "bounds": [(0, 1)], "loss": "l2", "on_error": "skip"}
    study = {"problems": problem | {"journal": journal}, "solvers": {"max_evals": [1, 40]}}
    results = run(study, tmp_path)
    runs = results.runs
    short = runs[runs["status"] != "ok"]
    assert len(short) and short["error"].str.contains("2 at one point and 10").all()
    assert runs["fun"].min() == pytest.approx(LEAST) == results.summary["f_ref"][0]
    assert results.traces["fun"].min() == pytest.approx(LEAST)
    said = " ".join(rpvm.report.findings(results))
    assert "shorter result counts as a failure" in said and "all runs end alike" not in said
    if journal:
        rows = results.evaluations
        assert ((rows["status"] == "ok") == (rows["length"] == 10)).all()
    again = run(study, tmp_path, retry_failed=True).runs
    assert (again.loc[again["status"] == "ok", "parts"].map(len) == 10).all()
    assert again.loc[again["max_evals"] == 40, "fun"].tolist() == pytest.approx([LEAST] * 10)
