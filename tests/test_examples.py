"""The examples under studies/ find their known answers."""

import pytest
from study_support import ROOT

import rpvm


def example(name, folder, repeats):
    study = rpvm.Study.from_file(ROOT / "studies" / name, repeats=repeats)
    results = study.run(folder, workers=0, progress=False)
    assert not results.summary["failed"].any()
    return results, results.summary.iloc[0]


def test_kinetics_recovers_the_rates_that_made_its_data(tmp_path):
    _, best = example("kinetics", tmp_path, 2)
    rates = best[["param_absorption", "param_conversion", "param_clearance"]].tolist()
    assert rates == pytest.approx([20, 0.3, 0.002], rel=0.01) and best["successes"] == 2


@pytest.mark.long
def test_vessel_finds_the_published_design(tmp_path):
    _, best = example("vessel", tmp_path, 2)
    assert best["fun_worst"] == pytest.approx(6059.714, abs=1e-3)
    assert (best["param_shell"], best["param_head"]) == (13, 7)
    assert best["output_cubic_feet"] == pytest.approx(750)


@pytest.mark.long
def test_pipeline_finds_its_closed_form_though_its_program_fails(tmp_path):
    results, best = example("pipeline", tmp_path, 1)
    assert best["fun_best"] == pytest.approx(112, rel=1e-6) and results.runs["nfail"].item() > 0
    found = best[["param_diameter", "param_insulation", "param_material"]].tolist()
    assert found == [pytest.approx(0.3, rel=1e-3), pytest.approx(0.05, rel=1e-2), "plastic"]


@pytest.mark.long
def test_bakery_reports_its_true_cost_and_no_lucky_draw(tmp_path):
    results, summary = example("bakery", tmp_path, 5)
    runs = results.runs
    loaves, cakes = runs["param_loaves"], runs["param_cakes"]
    truth = (loaves**2 + 3 * (100 - loaves) ** 2) / 200 + (2 * cakes**2 + (60 - cakes) ** 2) / 120
    assert (truth < 57.5 + 0.6).all() and (abs(runs["fun"] - truth) < 3 * runs["fun_se"]).all()
    assert summary["fun_mean_low"] < 57.6 < summary["fun_mean_high"]
