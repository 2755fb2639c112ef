"""The examples under studies/ find their known answers."""

import subprocess

import numpy as np
import pytest
from study_support import ROOT, need

import rpvm

QUANTITIES = "power", "gain", "swing", "bandwidth"


def example(name, folder, repeats):
    study = rpvm.Study.from_file(ROOT / "studies" / name, repeats=repeats)
    results = study.run(folder, workers=0, progress=False)
    assert not results.summary["failed"].any()
    return results, results.summary.iloc[0]


def test_kinetics_recovers_the_rates_that_made_its_data(tmp_path):
    results, best = example("kinetics", tmp_path, 2)
    table, truth = results.parameters, [20, 0.3, 0.002]
    assert (table["low"] < truth).all() and (table["high"] > truth).all()
    assert (table["stderr"] / truth < 0.2).all()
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


@pytest.mark.long
def test_bracket_finds_its_closed_form_with_calculix(tmp_path):
    need("ccx")
    results, best = example("bracket", tmp_path, 1)
    forces, lengths = np.array([4 / 3, 5 / 3]), np.array([1, 1.25])
    areas = 1000 * forces * (forces @ lengths) / (210e9 * 1e-3)
    assert best["fun_best"] == pytest.approx(7850 * areas @ lengths, rel=1e-5)
    assert best[["param_strut", "param_tie"]].tolist() == pytest.approx(areas, rel=1e-2)
    rows = results.evaluations  # CalculiX has read each area as it is recorded.
    masses = 7850 * rows[["param_strut", "param_tie"]].to_numpy() @ lengths
    assert rows["fun"].to_numpy() == pytest.approx(masses, rel=1e-6)


@pytest.mark.long
def test_amplifier_gives_a_curve_of_designs_that_ngspice_confirms(tmp_path):
    need("ngspice")
    results, _ = example("amplifier", tmp_path / "out", 1)
    curve = rpvm.stats.best_points(results)
    assert curve["feasible"].all() and curve["fun"].is_monotonic_increasing
    assert curve["fun"].iloc[-1] > 3 * curve["fun"].iloc[0] and results.evaluations["reused"].any()
    template = (ROOT / "studies/amplifier/amplifier.template").read_text()
    for design in curve.to_dict("records"):
        values = {name.removeprefix("param_"): value for name, value in design.items()}
        (tmp_path / "a.cir").write_text(template.format(**values))
        log = subprocess.run(["ngspice", "-b", tmp_path / "a.cir"], capture_output=True, text=True)
        lines = [line.split() for line in log.stdout.split("\n")]
        corners = {n: [float(w[2]) for w in lines if w[:2] == [n, "="]] for n in QUANTITIES}
        assert max(corners["power"]) == design["fun"] and min(corners["gain"]) >= 20
        assert min(corners["swing"]) >= 1 and min(corners["bandwidth"]) >= design["min_bandwidth"]
    explored = results.samples.query("sample == 'explore' and feasible")
    assert (curve["fun"] < curve["instance"].map(explored.groupby("instance")["fun"].min())).all()
    yields = results.yields.query("sample == 'yield'")
    yields = yields.pivot(index="instance", columns="requirement", values="share")
    on_the_limit = curve.loc[curve["margin_swing"] < 1e-3, "instance"]
    assert yields["all"].count() == 5 and len(on_the_limit) >= 2
    assert (yields.loc[on_the_limit, "swing"] < 0.7).all()
