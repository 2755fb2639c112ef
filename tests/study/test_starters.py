"""Each study that `rpvm init` writes runs as it is, and finds its known answer."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from study_support import command, run, write

import rpvm
from rpvm.study.starter import KINDS, write_starter


def results_of(kind, folder):
    results = run(write_starter(folder, kind)[0], folder / "out")
    assert not results.summary["failed"].any()
    return results


def test_the_function_has_its_minimum_at_the_point_that_its_comment_names(tmp_path):
    (best,) = results_of("function", tmp_path).summary.to_dict("records")
    assert best["fun_best"] < 1e-8 and best["successes"] >= 9
    assert (best["param_x"], best["param_y"]) == pytest.approx((1.5, 1.5))


def test_the_program_finds_the_lightest_beam_with_no_python_on_the_path(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path / "nowhere"))
    assert not shutil.which("python3")
    (best,) = results_of("program", tmp_path).summary.to_dict("records")
    assert best["fun_worst"] == pytest.approx(7.85e-6 * 900 * 30 * 60, rel=1e-4)
    assert (best["param_width"], best["param_height"]) == pytest.approx((30, 60), rel=0.01)
    assert best["output_stress"] <= 200 and best["output_sag"] < 5


def test_the_fit_agrees_with_scipy_and_covers_the_truth(tmp_path):
    table, truth = results_of("fit", tmp_path).parameters, [88, 21, 18]
    minutes, measured = pd.read_csv(tmp_path / "measured.csv").to_numpy().T
    estimate, cov = optimize.curve_fit(
        lambda t, initial, room, tau: room + (initial - room) * np.exp(-t / tau),
        *(minutes, measured, truth),
    )
    assert table["value"].tolist() == pytest.approx(estimate, rel=1e-5)
    assert table["stderr"].tolist() == pytest.approx(np.sqrt(cov.diagonal()), rel=0.02)
    assert (table["low"] < truth).all() and (table["high"] > truth).all()


def test_the_sample_gives_the_sobol_indices_of_a_product(tmp_path):
    powers = [(4, 8, 12), (-1, 9, 11), (1, 15, 25), (-1, 5, 10), (0, 850, 900)]
    ratios = np.array(
        [
            stats.uniform(low, high - low).expect(lambda x, k=k: x ** (2 * k))
            / stats.uniform(low, high - low).expect(lambda x, k=k: x**k) ** 2
            for k, low, high in powers
        ]
    )
    totals = (1 - 1 / ratios) / (1 - 1 / ratios.prod())
    indices = rpvm.stats.sobol_indices(results_of("sample", tmp_path)).set_index("variable")
    names = ["diameter", "length", "pressure", "viscosity", "density"]
    assert indices.loc[names, "total"].tolist() == pytest.approx(totals, abs=0.005)
    assert not indices.loc["density", "influential"]


def test_the_comparison_runs_the_variant_beside_the_methods(tmp_path):
    by_solver = results_of("comparison", tmp_path).summary.groupby("solver")
    solved, means = by_solver["successes"].sum(), by_solver["fun_mean"].sum()
    assert {*solved.index} == {"adaptive", "differential_evolution", "paper", "my variant"}
    assert solved["adaptive"] >= 70 > solved["paper"] > 0
    assert means["my variant"] != means["paper"]


@pytest.mark.parametrize("kind", ["function", "program", "fit", "sample"])
def test_the_lines_that_are_commented_out_can_be_switched_on(tmp_path, kind):
    study = write_starter(tmp_path, kind)[0]
    write(tmp_path, {"measurements.csv": "1", "mesh.dat": "1"})
    text, count = re.subn(r"(?m)^# (?!distribution)([\w.]+ = )", r"\1", study.read_text())
    study.write_text(text.replace('uncertainty = "profile"', 'uncertainty = "bootstrap"'))
    assert count and rpvm.Study.from_file(study).estimate(tmp_path / "out").seconds > 0


@pytest.mark.parametrize("kind", KINDS)
def test_init_writes_nothing_if_any_file_exists(tmp_path, kind):
    for file in write_starter(tmp_path / "all", kind):
        mine = write(folder := tmp_path / file.name, {file.name: "mine"})
        assert command("init", folder, "--kind", kind) == 2
        assert list(folder.iterdir()) == [mine] and mine.read_text() == "mine"


@pytest.mark.parametrize("words", [["--help"], [], ["--kind", "Fit"]])
def test_init_names_the_kinds(tmp_path, capsys, words):
    assert command("init", tmp_path, *words) == 0
    assert {*KINDS} <= {*capsys.readouterr().out.split()}


def test_an_unknown_kind_writes_nothing(tmp_path, capsys):
    assert command("init", tmp_path / "new", "--kind", "compare") == 2
    assert "Did you mean 'comparison'" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
