"""[[samples]] in a study: what is evaluated, stored, kept and resumed."""

import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import psutil
import pytest
from study_support import RPVM, calls_in, command, gone, run, wait_for, write

import rpvm
from rpvm.errors import InputError

MODEL = """
    import os, time
    import numpy as np

    def model(p, load=1.0, noise=0.0, pause=0.0):
        with open(os.environ["CALLS"], "a") as log:
            print(p["a"], p["b"], load, file=log)
        time.sleep(pause)
        if p["a"] > 0.95 and not os.environ.get("MENDED"):
            raise RuntimeError("diverged")
        cost = load * (p["a"] - 0.3) ** 2 + p["b"] + (noise and noise * np.random.normal())
        return {"cost": cost, "sum": p["a"] + p["b"]}
"""
PROBLEM = """
    [[problems]]
    objective = "model.py:model"
    variables = { a = [0, 1], b = [0, 1] }
    goal = "min cost"
"""


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))
    return tmp_path / "calls"


@pytest.fixture
def study(tmp_path, log):
    def written(samples="count = 32", problem="", top="", rest=""):
        text = f"{top}\n{PROBLEM}\n{problem}\n[[samples]]\n{samples}\n{rest}"
        return write(tmp_path / "project", {"study.toml": text, "model.py": MODEL})

    return written


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def rows(results):
    return results.samples.drop(columns=["seconds", "host", "error"])


def test_a_grid_makes_25_calls_and_no_run(study, out, log):
    results = run(study('design = "grid"\ncount = 5'), out)
    table = pd.read_parquet(out / "samples.parquet")
    assert len(calls_in(log)) == len(table) == 25 and results.runs.empty
    assert table["status"].tolist() == ["ok"] * 20 + ["error"] * 5
    costs = ((table["param_a"] - 0.3) ** 2 + table["param_b"])[:20]
    assert table["fun"][:20].tolist() == table["output_cost"][:20].tolist() == costs.tolist()
    summary = pd.read_parquet(out / "sample_summary.parquet").set_index("output").loc["cost"]
    assert summary[["mean", "var", "failed"]].tolist() == pytest.approx(
        [costs.mean(), costs.var(), 5]
    )


def test_no_point_is_paid_for_twice(study, out, log):
    first = rows(run(study(), out))
    assert len(calls_in(log)) == 32
    assert rows(run(study(), out)).equals(first) and not calls_in(log)
    assert rows(run(study("count = 50"), out))[:32].equals(first) and len(calls_in(log)) == 18
    limited = run(study("count = 50", "require.sum.max = 1"), out)
    met = (limited.samples["output_sum"] <= 1).sum()
    assert limited.yields["met"].tolist() == [met, met] and not calls_in(log)
    assert rows(run(study(), out)).equals(first) and not calls_in(log)
    for count, new in [(3, 9), (5, 16)]:
        run(study(f'design = "grid"\ncount = {count}'), out)
        assert len(calls_in(log)) == new


def test_a_changed_model_is_evaluated_again(study, out, log):
    before = run(path := study(), out).samples["fun"]
    write(path.parent, {"model.py": MODEL.replace("load * (", "1 + load * (")})
    assert run(path, out).samples["fun"].dropna().tolist() == pytest.approx([*before.dropna() + 1])


def test_failed_points_are_tried_again_only_on_request(study, out, log, monkeypatch):
    failed = (run(study("count = 64"), out).samples["status"] != "ok").sum()
    monkeypatch.setenv("MENDED", "yes")
    calls_in(log)
    assert run(study("count = 64"), out).yields["failed"].item() == failed > 0
    assert run(study("count = 64"), out, retry_failed=True).yields["failed"].item() == 0
    assert len(calls_in(log)) == failed


def test_swept_arguments_share_their_points_and_swept_limits_their_calls(study, out, log):
    results = run(study("count = 16", "args.load = [1, 2]\nrequire.sum.max = [0.5, 1]"), out)
    table = results.samples.query("status == 'ok'")
    assert len(results.samples) == 64 and len(calls_in(log)) == 32
    assert (table.groupby("point")["param_a"].nunique() == 1).all()
    assert table["fun"].equals(table["load"] * (table["param_a"] - 0.3) ** 2 + table["param_b"])
    assert table["feasible"].equals(table["output_sum"] <= table["max_sum"])
    assert results.yields["instance"].nunique() == 4


@pytest.mark.parametrize(("noise", "repeats", "calls"), [(0.0, 1, 33), (0.1, 3, 96)])
def test_a_studys_repeats_are_for_a_noisy_model(study, out, log, noise, repeats, calls):
    table = run(study(problem=f"args.noise = {noise}", top="repeats = 3"), out).samples
    assert len(table) == 32 * repeats and len(calls_in(log)) == calls
    assert table["fun"].dropna().is_unique


def test_a_sample_may_hold_a_variable_or_draw_it_otherwise(study, out):
    own = 'count = 64\nvariables = { a = 0.5, b = { distribution = "beta(2, 6)" } }'
    table = run(study(own), out).samples
    assert {*table["param_a"]} == {0.5} and table["param_b"].mean() == pytest.approx(0.25, abs=0.01)


def test_a_table_is_found_beside_the_study(study, out):
    write((path := study('points = "mine.csv"')).parent, {"mine.csv": "b;a\n0,5;0,3\n1;0,3\n"})
    assert run(path, out).samples["fun"].tolist() == [0.5, 1]


def test_a_search_begins_at_the_samples_best_point_and_scatter_at_the_searchs(study, out, log):
    rest = """
        [[solvers]]
        max_evals = 100
        start_from = "explore"
        [[samples]]
        name = "yield"
        around = "best"
        scatter = { a = 0.01 }
        count = 16
    """
    path = study('name = "explore"\ncount = 32', "noisy = false", "repeats = 1", rest)
    results = run(path, out)
    explored, around = (one for _, one in results.samples.groupby("sample"))
    assert results.traces["fun"].iloc[0] == explored["fun"].min() > results.runs["fun"].item()
    assert {*around["param_b"]} == {results.runs["param_b"].item()}
    assert around["param_a"].mean() == pytest.approx(results.runs["param_a"].item(), abs=0.002)
    calls_in(log)
    assert rows(run(path, out)).equals(rows(results)) and not calls_in(log)


def test_another_study_starts_from_a_folder_of_samples(study, out, tmp_path):
    best, seen = run(study(), out).samples.nsmallest(1, "fun").iloc[0], []
    square = {"a": [0, 1], "b": [0, 1]}
    rpvm.minimize(lambda p: seen.append(p) or 0.0, variables=square, start_from=out, max_evals=3)
    assert seen[0] == {"a": best["param_a"], "b": best["param_b"]}


def test_a_program_keeps_the_folders_of_failed_points(tmp_path, out):
    script = "import sys\na = float(sys.argv[1])\nprint('drag =', a * a if a < 1 else 'overflow')"
    problem = {
        "command": [sys.executable, str(write(tmp_path, {"drag.py": script})), "{a}"],
        "read": {"drag": {"after": "drag ="}},
        "variables": {"a": [0, 1]},
    }
    table = run({"problems": [problem], "samples": [{"design": "grid", "count": 3}]}, out).samples
    assert table["output_drag"].tolist() == pytest.approx([0, 0.25, np.nan], nan_ok=True)
    assert table["folder"].notna().tolist() == [False, False, True]
    assert (out / table["folder"].iloc[-1]).is_dir()


def test_a_built_in_problem_can_be_sampled(out):
    table = run({"problems": ["kinked_rastrigin"], "samples": [{"count": 8}]}, out).samples
    assert len(table) == 8 and (table["fun"] > 0).all()


def test_a_broken_model_stops_early(study, out, log, capsys):
    path = study("count = 5000\nvariables.a.bounds = [0.96, 1]", "args.pause = 0.01")
    assert command("run", path, "--out", out, "--workers", "0") == 1
    assert len(calls_in(log)) < 150 and "Stopped early" in capsys.readouterr().err


def test_a_dry_run_and_the_status_count_points(study, out, capsys):
    run(study(), out)
    assert command("run", study("count = 50"), "--out", out, "--dry-run") == 0
    assert "18" in capsys.readouterr().out
    assert command("status", out) == 0 and "32 of 32" in capsys.readouterr().out


def test_folders_are_joined(study, tmp_path):
    one, other = (
        run(study(f'name = "{n}"\ncount = 8\nseed = {s}'), tmp_path / n) for s, n in enumerate("pq")
    )
    both = rpvm.load(tmp_path / "p", tmp_path / "q").samples
    assert both["param_a"].tolist() == [*one.samples["param_a"], *other.samples["param_a"]]


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        ("cuont = 4", "'count'"),
        ('count = 4\naround = "best"\nscatter = 0.1', r"needs \[\[solvers\]\]"),
        ('count = 4\naround = [0, 0]\nscatter.c = "1%"', "variable 'c'"),
        ('points = "none.csv"', "none.csv does not exist"),
        ("count = 4\n[[samples]]\ncount = 8", "two samples are named"),
        ('count = 4\nproblems = ["other"]', "problem 'other'"),
    ],
)
def test_bad_keys_cost_no_call(study, out, log, samples, words):
    with pytest.raises(InputError, match=f"(?s)line.*{words}"):
        run(study(samples), out)
    assert not calls_in(log)


@pytest.mark.long
@pytest.mark.parametrize("workers", ["0", "2"])
def test_a_sample_that_is_killed_and_resumed_has_the_same_rows(study, out, log, tmp_path, workers):
    path = study("count = 60\nrepeats = 2", "args = { noise = 0.1, pause = 0.04 }")
    words = [*RPVM, "run", path, "--out", out, "--workers", workers, "--no-report"]
    with subprocess.Popen(words, start_new_session=True) as process:
        wait_for(lambda: log.exists() and len(log.read_text().splitlines()) >= 60)
        children = psutil.Process(process.pid).children(recursive=True)
        os.kill(process.pid, signal.SIGKILL)
    wait_for(lambda: all(gone(child.pid) for child in children))
    before = len(calls_in(log))
    subprocess.run(words, check=True)
    assert before < 120 and len(calls_in(log)) < 120
    pd.testing.assert_frame_equal(rows(rpvm.load(out)), rows(run(path, tmp_path / "whole")))
