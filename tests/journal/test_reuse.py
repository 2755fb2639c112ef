"""Within a results folder, a slow model without noise is called once at a point."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from study_support import assert_same_rows, calls_in, logging_to, run, write

import rpvm

FIXTURES = Path(__file__).parents[1] / "fixtures"


def bent(x):
    return abs(x[0] - 1) + 2 * abs(x[1] + x[0] ** 2)


def misfit(p):
    return np.array([p["a"] - 2, np.log(p["b"]), p["a"] * p["b"] - 1])


def study_of(fun, solvers=None, repeats=2, **keys):
    space = {} if "variables" in keys else {"x0": [2, 2], "bounds": [(-3, 3)] * 2}
    problem = {"name": "p", "objective": fun, "journal": True, "noisy": False} | space | keys
    return {"problems": problem, "solvers": solvers or {"max_evals": 60}, "repeats": repeats}


def assert_as_if_fresh(results, study, tmp_path):
    """Against a study that has no journal at all."""
    fresh = run(study | {"problems": study["problems"] | {"journal": False}}, tmp_path / "fresh")
    if "parts" in fresh.runs:
        assert np.array_equal(*(np.stack(one.runs.pop("parts")) for one in (results, fresh)))
    assert_same_rows(results, fresh)


@pytest.mark.parametrize(("noisy", "checks"), [(False, 0), (None, 1)])
@pytest.mark.parametrize("batch", [1, 6])
def test_a_sweep_makes_one_call_for_each_distinct_point(tmp_path, noisy, checks, batch):
    solver = {"restarts": [1, 2, 5], "max_evals": 300, "batch": batch}
    study = study_of(logging_to(tmp_path / "log", bent), solver, noisy=noisy)
    results, made = run(study, tmp_path / "out"), calls_in(tmp_path / "log")
    asked = results.evaluations
    assert len(made) - checks == len({*made}) == asked["x"].map(bytes).nunique() < 0.6 * len(asked)
    assert (~asked["reused"]).sum() == len({*made}) and len(asked) == results.runs["nfev"].sum()
    run(study, tmp_path / "out")
    assert not calls_in(tmp_path / "log")
    assert_as_if_fresh(results, study, tmp_path)


A, B = {"bounds": [0.1, 9], "start": 3}, {"bounds": [0.1, 9], "start": 4}


@pytest.mark.parametrize(
    ("keys", "solver"),
    [
        ({"variables": {"a": A | {"bounds": [0.1, 99]}, "b": B}}, {}),
        ({"variables": {"a": A | {"scale": "log"}, "b": B}}, {}),
        ({"loss": "l1"}, {}),
        ({"name": "another", "constraints": lambda p: 2.5 - p["a"]}, {}),
        ({}, {"method": "cma"}),
    ],
    ids=["bounds", "scale", "loss", "constraints", "solver"],
)
def test_what_is_asked_of_a_model_may_change(tmp_path, keys, solver):
    fun, usual = logging_to(tmp_path / "log", misfit), {"variables": {"a": A, "b": B}, "loss": "l2"}
    run(study_of(fun, **usual), tmp_path / "out")
    known = calls_in(tmp_path / "log")
    study = study_of(fun, solver | {"max_evals": 60}, **usual | keys)
    results, made = run(study, tmp_path / "out"), calls_in(tmp_path / "log")
    assert not {*known} & {*made} and len(made) == len({*made})
    first = results.evaluations.iloc[0]
    assert first["reused"] and first["parts"].tolist() == misfit({"a": 3, "b": 4}).tolist()
    assert_as_if_fresh(results, study, tmp_path)


def test_a_number_that_means_something_else_is_another_point(tmp_path):
    def length(p):
        return len(str(p["a"]))

    kinds = [{"values": ["x", "yy"]}, {"values": ["zzzz", "x"]}, {"values": [0.0, 1.0]}]
    for kind, lengths in zip(
        [*kinds, {"values": [0, 1, 2]}], [{1, 2}, {4, 1}, {3}, {1}], strict=True
    ):
        results = run(study_of(length, variables={"a": kind}), tmp_path)
        assert {*results.evaluations["fun"]} == lengths


def test_a_call_that_drew_serves_its_seed_alone(tmp_path):
    fun = logging_to(tmp_path / "log", lambda x: bent(x) + np.random.rand())
    study = study_of(fun, {"max_evals": [10, 20]}, repeats=3)
    results = run(study, tmp_path / "out")
    assert results.evaluations.query("evaluation == 1")["fun"].nunique() == 3
    assert len(calls_in(tmp_path / "log")) == 3 * 20 + 1
    assert_as_if_fresh(results, study, tmp_path)


def test_so_does_a_program_that_reads_its_seed(tmp_path):
    problem = {"command": ["sh", "-c", "echo $RPVM_SEED # {a}"], "variables": {"a": A}}
    study = {"problems": problem | {"noisy": False}, "solvers": {"max_evals": 1}, "repeats": 3}
    assert run(study, tmp_path).runs["fun"].nunique() == 3


def test_noise_is_remembered_for_other_bounds(tmp_path):
    def fun(x):
        return bent(x) + np.random.default_rng().normal()

    for side in (3, 4):
        results = run(study_of(fun, noisy=None, bounds=[(-side, side)] * 2), tmp_path)
        assert results.info.models[0].noisy and not results.evaluations["fun"].duplicated().any()


def test_a_run_keeps_the_folder_that_another_has_beaten(tmp_path):
    problem = {"command": ["awk", "BEGIN { print ({a} - 2)^2 }"], "variables": {"a": A}}
    study = {"problems": problem, "solvers": {"max_evals": [1, 4, 12]}, "repeats": 2}
    runs = run(study, tmp_path).runs
    for row in runs.itertuples():
        assert float((tmp_path / row.folder / "_stdout.txt").read_text()) == row.fun
    assert len([*tmp_path.glob("folders/*/*")]) == runs["folder"].nunique()


def test_a_larger_budget_copies_no_residuals_and_holds_few(tmp_path):
    """A new process, whose pool of memory has seen nothing else."""
    script = """if True:
        import gc, sys, numpy as np, pyarrow as pa, rpvm
        from rpvm.journal import parts
        from rpvm.storage.status import status_of
        parts._HELD_BYTES, times = 2**21, np.linspace(0, 1, 10_000)
        def fun(x):
            return np.sin(x[0] * times) - x[1]
        for budget in (400, 401):
            problem = {"objective": fun, "x0": [1, 1], "loss": "l2", "journal": True}
            solver = {"method": "paper", "descent": False, "max_evals": budget}
            study = rpvm.Study(problems=problem, solvers=solver, repeats=1)
            study.run(sys.argv[1], workers=0, report=False, progress=False)
            gc.collect()  # Or the last part of this launch may count towards the next one's peak.
        assert status_of(sys.argv[1]).problems["fun"].evaluations == 401
        print(pa.default_memory_pool().max_memory())
    """
    peak = int(subprocess.check_output([sys.executable, "-c", script, tmp_path]))
    data = 400 * 80_000
    assert (
        peak < data / 2 and sum(f.stat().st_size for f in tmp_path.glob("journal/*")) < 1.3 * data
    )
    last = rpvm.load(tmp_path).evaluations
    assert last["reused"].sum() == 400
    assert [parts @ parts for parts in last["parts"]] == pytest.approx(last["fun"].tolist())


@pytest.mark.parametrize("bound", ["5", "6"])
def test_the_journal_of_format_2_is_reused(tmp_path, bound):
    out = shutil.copytree(FIXTURES / "format-2", tmp_path / "out")
    had = rpvm.load(out).evaluations.query("shift == 0.5")
    text = rpvm.load(out).info.source.replace("5, 5]]", f"5, {bound}]]").replace("0, 2]", "0, 3]")
    study = write(tmp_path, {"study.toml": text, "model.py": (FIXTURES / "model.py").read_text()})
    run(study, out)
    study.write_text(text.replace("0, 3]", "0, 4]"))
    results = run(study, out)
    journal = pd.concat(map(pd.read_parquet, out.glob("journal/*.parquet")))
    made = journal[journal["model"].notna() & ~journal["reused"] & journal["fun"].notna()]
    assert len(made) and not {*made["x"].map(bytes)} & {*had["x"].map(bytes)}
    assert_same_rows(results, run(study, tmp_path / "fresh"))


@pytest.fixture
def without_ray(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)


@pytest.mark.usefixtures("without_ray")
def test_runs_that_ask_at_once_share_one_call(tmp_path):
    fun = logging_to(tmp_path / "log", lambda x: time.sleep(0.01) or bent(x))
    study = study_of(fun, {"restarts": [1, 2], "max_evals": 30}, repeats=4)
    results, made = run(study, tmp_path / "out", workers=3), calls_in(tmp_path / "log")
    assert len(made) == len({*made}) < results.runs["nfev"].sum() / 2
    assert_as_if_fresh(results, study, tmp_path)
