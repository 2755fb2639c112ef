"""Fits in a study: the stage, its tables and its report."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from fit_support import DATA, TIMES, decay
from scipy.optimize import curve_fit
from study_support import RPVM, command, run, wait_for, write

import rpvm

VARIABLES = {"a": [0, 9], "k": [0, 9], "c": [-1, 1]}
MODEL = """\
    import os
    import time

    import numpy as np

    def decay(p):
        with open(os.environ["CALLS"], "a") as log:
            print(*p.values(), file=log)
        time.sleep(float(os.environ.get("PAUSE", 0)))
        return p["a"] * np.exp(-p["k"] * np.linspace(0, 5, 30)) + p["c"]
"""
STUDY = """\
    repeats = 2

    [[problems]]
    objective = "model.py:decay"
    observed.flow = {{ file = "data.csv", column = "q", against = "day"{sigma} }}
    variables = {{ a = [0, 9], k = [0, 9], c = [-1, 1] }}
    journal = true
    noisy = false
    {further}

    [[solvers]]
    max_evals = 60
"""


def named(p):
    return decay([*p.values()])


def study_of(repeats=3, solvers=None, **keys):
    problem = {"objective": named, "variables": VARIABLES, "observed": {"flow": DATA}} | keys
    return {"problems": problem, "solvers": solvers or {"max_evals": 80}, "repeats": repeats}


def said(results):
    return " ".join(rpvm.report.findings(results))


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Writes the study, and returns it with a function that takes the calls made so far."""
    monkeypatch.setenv("CALLS", str(log := tmp_path / "calls.log"))
    log.touch()

    def made(further="", sigma="", data=DATA):
        days = pd.date_range("2026-03-01", periods=30)
        pd.DataFrame({"day": days, "q": data}).to_csv(tmp_path / "data.csv", index=False)
        text = STUDY.format(further=further, sigma=sigma)
        return write(tmp_path, {"study.toml": text, "model.py": MODEL})

    def calls():
        lines = log.read_text().splitlines()
        log.write_text("")
        return lines

    return made, calls


@pytest.mark.parametrize(
    "keys", [{}, {"observed": None, "loss": "l2", "objective": lambda p: named(p) - DATA}]
)
def test_least_squares_get_linear_errors_by_default(tmp_path, keys):
    results = run(study_of(**keys), tmp_path / "with")
    x, cov = curve_fit(lambda _, *p: decay(p), None, DATA, [1, 1, 0])
    table = pd.read_parquet(tmp_path / "with" / "parameters.parquet")
    assert table["name"].tolist() == [*VARIABLES] and {*table["interval"]} == {"linear"}
    assert (
        pytest.approx(np.array([x, cov.diagonal() ** 0.5]), rel=1e-4)
        == table[["value", "stderr"]].to_numpy().T
    )
    fit = results.fits.iloc[0]
    assert np.stack(fit["cov"]) == pytest.approx(cov, rel=1e-4) and fit["dof"] == 27
    assert fit["evaluations"] <= 15 and fit["fun"] == results.runs["fun"].min()
    without = run(study_of(**keys, uncertainty="none"), tmp_path / "without")
    assert without.runs["fun"].equals(results.runs["fun"])
    assert without.parameters.empty if keys else without.parameters["stderr"].isna().all()


def test_the_default_claims_nothing_away_from_the_minimum(tmp_path):
    results = run(study_of(solvers={"max_evals": 3}), tmp_path)
    assert results.parameters["low"].isna().all() and "ended before the minimum" in said(results)
    assert run(study_of(), tmp_path).parameters["low"].notna().all()


def test_the_report_opens_with_the_fit_and_every_export_names_its_intervals(
    files, tmp_path, capsys
):
    study = files[0]('uncertainty = "profile"', data=np.where(TIMES[3] == TIMES, np.nan, DATA))
    out = tmp_path / "out"
    assert command("run", study, "--out", out, "--workers", 0) == 0
    assert "95% interval (profile)" in (printed := capsys.readouterr().out)
    assert "29 observations, with a missing one left out" in printed
    page = (out / "report.html").read_text()
    marks = [
        "95% interval (profile)",
        "The data and the model",
        ">Residuals",
        ">Correlations",
        ">Profiles",
        ">How reliable is the search?",
    ]
    assert sorted(marks, key=page.index) == marks
    for suffix in ("md", "tex"):
        assert "interval (profile)" in (out / "tables" / f"parameters.{suffix}").read_text()
        assert " to " not in (out / "tables" / f"best-points.{suffix}").read_text()
    stored, exported = rpvm.load(out).parameters, pd.read_csv(out / "tables" / "parameters.csv")
    assert exported["high"][1:].tolist() == pytest.approx(stored["high"].tolist(), rel=1e-12)
    predictions = pd.read_csv(out / "tables" / "predictions.csv")
    assert predictions["against"][3] == "2026-03-05"
    assert predictions["model"].tolist() == pytest.approx(np.delete(decay(stored["value"]), 3))
    assert (
        rpvm.report.fit(rpvm.load(out), "profiles", panel="k").axes[0].get_title("left")
        == "k: determined"
    )


def test_changes_of_data_weights_and_kind_pay_for_no_point_again(files, tmp_path):
    (made, calls), out, paid = files, tmp_path / "out", set()
    changes = [{}, {"further": 'uncertainty = "profile"'}, {"sigma": ', sigma = "estimate"'}]
    changes += [{"data": np.where(TIMES > 4, np.nan, DATA)}, {"further": 'loss = "l1"'}]
    for number, change in enumerate(changes):
        results, new = run(study := made(**change), out), calls()
        assert len({*new}) == len(new) and not paid & {*new}
        paid |= {*new}
        fresh = run(study, tmp_path / f"fresh-{number}")
        assert not number or len(calls()) > len(new)
        pd.testing.assert_frame_equal(results.parameters, fresh.parameters, check_exact=True)
        assert {*results.runs["status"], *results.evaluations["status"]} == {"ok"}
        calls()
    run(study, out)
    assert not calls() and len(rpvm.load(out, at="all").fits) == 4


def test_a_better_point_is_exported_whole_and_its_note_goes_once_runs_catch_up(tmp_path):
    keys = {"uncertainty": "linear", "objective": lambda p: {"flow": named(p), "half": p["a"] / 2}}
    results = run(study_of(solvers={"max_evals": 2}, **keys), tmp_path, report=True)
    values = pd.read_csv(tmp_path / "tables" / "parameters.csv").set_index("name")["value"]
    assert values["minimum"] == pytest.approx(
        ((decay(values[[*VARIABLES]].tolist()) - DATA) ** 2).sum()
    )
    assert values["half"] == pytest.approx(values["a"] / 2) and "better point" in said(results)
    assert "better point" not in said(run(study_of(**keys), tmp_path))


def test_further_repeats_leave_a_fit_that_they_do_not_better(tmp_path):
    first = run(study_of(2, uncertainty="profile"), tmp_path)
    again = run(study_of(4, uncertainty="profile"), tmp_path)
    assert sum(one.fits for one in again.info.launches) == 1 and again.fits["details"].equals(
        first.fits["details"]
    )


@pytest.mark.long
def test_a_bootstrap_on_ray_is_killed_and_goes_on(files, tmp_path, monkeypatch):
    (made, calls), out = files, tmp_path / "out"
    study = made('uncertainty = "bootstrap"\n    resamples = 100')
    whole, all_calls = run(study, tmp_path / "whole"), calls()
    monkeypatch.setenv("PAUSE", "0.02")
    words = ["run", study, "--out", out, "--workers", "2"]
    with subprocess.Popen([*RPVM, *map(str, words)], stderr=subprocess.DEVNULL) as driver:
        wait_for(lambda: len((tmp_path / "calls.log").read_text().splitlines()) > 350)
        driver.kill()
    assert rpvm.load(out).parameters.empty and "still to be found" in said(rpvm.load(out))
    monkeypatch.setenv("PAUSE", "0")
    pd.testing.assert_frame_equal(run(study, out).parameters, whole.parameters, check_exact=True)
    assert len(calls()) < len(all_calls) + 100


@pytest.mark.parametrize("unit", [1, 1e60])
@pytest.mark.parametrize("kind", ["likelihood", "estimate", "sigma", "none"])
def test_runs_are_judged_by_differences_in_any_unit(tmp_path, kind, unit):
    """Two runs find the fit, and two end 0.5 and 19 units of the log-likelihood below it."""
    data, seen = unit * np.tile([1.0, -1.0], 500), []
    sigma = {"estimate": "estimate", "sigma": unit}.get(kind)
    keys = {"observed": {"y": {"values": data, "sigma": sigma}}, "uncertainty": "none"}
    keys |= {"objective": lambda x: np.full(1000, unit * x[0])}
    if kind == "likelihood":
        keys = {
            "objective": lambda x: 500 * x[0] ** 2 + 1000 * np.log(10 * unit),
            "likelihood": True,
        }

    def planted(fun):
        seen.append(1)
        fun([np.sqrt([0, 0.001, 0.5, 19][len(seen) - 1] / 500)])

    study = {"problems": keys | {"x0": [3]}, "solvers": planted, "repeats": 4}
    text = said(run(study, tmp_path))
    assert "2 of 4 runs reached the" in text and ", to within 0.01 in log-likelihood." in text
    assert "3 of 4 runs are within 1 of its log-likelihood." in text and "10%" not in text


def test_another_minimum_that_fits_as_well_is_in_the_row(tmp_path):
    def squared(p):
        return decay([p["a"] ** 2, p["k"], p["c"]])

    results = run(study_of(8, objective=squared, variables=VARIABLES | {"a": [-3, 3]}), tmp_path)
    assert results.parameters["remark"].tolist() == ["another minimum fits about as well", "", ""]


def test_a_nan_in_the_data_is_named_by_each_run(tmp_path):
    data = np.where(TIMES == 0, np.nan, DATA)
    keys = {"observed": None, "loss": "l2", "objective": lambda p: named(p) - data}
    results = run(study_of(**keys), tmp_path)
    assert {*results.runs["nfev"]} == {25} and "Residual 0 was NaN" in said(results)
    assert results.parameters.empty


def test_many_fits_with_a_sample_and_hostile_names(tmp_path):
    def model(p, shift):
        return {"<b>$x^": named(p) + shift}

    keys = {"objective": model, "observed": {"<b>$x^": DATA}, "args": {"shift": [0, 0.1, 0.2, 0.3]}}
    keys |= {"variables": {"=a<i>": [0, 9], "$k_": [0, 9], "c": [0.15, 1]}}
    study = study_of(2, **keys) | {"samples": {"count": 4}}
    results = run(study, tmp_path, report=True)
    assert results.parameters["low"].isna().tolist() == [False] * 8 + [True, False, False, True]
    assert "2 of 4 fits have a remark" in said(results)
    row = results.samples.iloc[0]
    assert row["fun"] == pytest.approx(((row["output_<b>$x^"] - DATA) ** 2).sum())
    page = (tmp_path / "report.html").read_text()
    assert "<b>" not in page and "<i>" not in page and "<h2>Fits" in page
    assert "'=a<i>" in (tmp_path / "tables" / "parameters.csv").read_text()


def test_a_folder_without_its_tables_or_with_a_damaged_fit(tmp_path, capsys):
    had = run(study_of(), tmp_path).parameters
    (tmp_path / "parameters.parquet").unlink()
    assert rpvm.load(tmp_path).parameters.equals(had)
    records = tmp_path / "store" / "_fits"
    records.rename(aside := tmp_path / "aside")
    assert command("status", tmp_path) == 0 and "stopped; run it again" in capsys.readouterr().out
    aside.rename(records)
    for record in records.iterdir():
        record.write_text("{")
    assert run(study_of(), tmp_path).parameters.equals(had)
    shutil.rmtree(tmp_path / "store")
    assert rpvm.load(tmp_path).parameters.equals(had)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"further": 'sigma = "estimate"'}, "line 9.*sigma belongs to a series"),
        (
            {"sigma": ', sigma = "error"'},
            "line 5.*observed.flow: data.csv: it has no column 'error'",
        ),
        ({"further": 'uncertainty = "mcmc"'}, "line 9.*unknown uncertainty 'mcmc'"),
    ],
)
def test_a_fault_is_named_with_its_line(files, change, words):
    with pytest.raises(rpvm.InputError, match=words):
        rpvm.Study.from_file(files[0](**change))
