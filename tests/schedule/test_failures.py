"""Runs that raise, crash or hang."""

import signal
import subprocess
import threading
import time

import numpy as np
import pytest
from study_support import command, gone, rows, run, stored, wait_for, write

import rpvm

STUDY = """
    repeats = {repeats}
    [[problems]]
    name = "fragile"
    objective = "model.py:loss"
    x0 = [0.0]
    {extra}
    [[solvers]]
    method = "paper"
    descent = false
    k_max = [0, 1]
    n_sto = 1
"""
MODEL = """
    import ctypes, os, signal, sys, time

    def loss(x):
        if x[0] > {edge} and not os.path.exists("mended"):
            {fault}
        return -x[0]
"""


def fragile_study(folder, fault, edge=1.0, repeats=8, extra=""):
    study, model = STUDY.format(repeats=repeats, extra=extra), MODEL.format(edge=edge, fault=fault)
    return write(folder, {"study.toml": study, "model.py": model})


@pytest.mark.parametrize(
    ("fault", "extra", "status", "said"),
    [
        ("raise KeyError(x[0])", "", "error", "KeyError"),
        ("sys.exit(3)", "", "error", "SystemExit"),
        ("ctypes.string_at(0)", "", "crashed", "Segmentation fault"),
        ("os._exit(1)", "", "crashed", "killed its worker"),
        ("time.sleep(600)", "timeout = 0.5", "timeout", "timeout of 0.5 s"),
        (
            "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM]); time.sleep(600)",
            "timeout = 0.5",
            "timeout",
            "was killed",
        ),
    ],
)
@pytest.mark.long
def test_a_failed_run_becomes_a_row_and_its_neighbours_survive(
    tmp_path, capsys, fault, extra, status, said
):
    sound = run(fragile_study(tmp_path / "sound", "pass"), tmp_path / "sound" / "out")
    doomed = rows(sound)["fun"] < -1
    assert 0 < doomed.sum() < 4
    results = run(fragile_study(tmp_path, fault, extra=extra), tmp_path / "out", workers=None)
    found = rows(results)
    assert found["status"].tolist() == np.where(doomed, status, "ok").tolist()
    assert found.loc[~doomed, "fun"].equals(rows(sound).loc[~doomed, "fun"])
    kept = found.loc[doomed]
    assert (kept["fun"] == 0).all() and (kept["x"] == np.zeros(1).tobytes()).all()
    assert (kept["nfev"] == 2 - (status == "timeout")).all()
    assert found.loc[doomed, "error"].str.contains(said).all()
    if "_exit" not in fault:
        assert found.loc[doomed, "error"].str.contains('model.py", line 6').all()
    assert capsys.readouterr().err.count("A run failed") == 1
    assert results.summary["failed"].sum() == doomed.sum()


def test_failures_are_kept_until_they_are_retried(tmp_path, capsys):
    words = "run", fragile_study(tmp_path, "1 / 0"), "--workers", 0, "--no-report"
    words += "--out", tmp_path / "out"
    assert command(*words) == 1
    failed = (stored(tmp_path / "out")["status"] == "error").sum()
    (tmp_path / "mended").touch()
    assert command(*words) == 1
    assert "--retry-failed" in capsys.readouterr().err
    assert command(*words, "--retry-failed") == 0
    assert len(stored(tmp_path / "out")) == 16 + failed


def test_a_study_in_which_everything_fails_stops_early(tmp_path, capsys):
    problem = {"objective": lambda x: 1 / int(x[0] == 1), "x0": [1]}
    results = run({"problems": problem, "repeats": 100_000}, tmp_path)
    assert 0 < len(results.runs) < 50
    assert (results.runs["status"] == "error").all()
    assert "Stopped early" in capsys.readouterr().err


def test_one_hopeless_problem_does_not_stop_the_others(tmp_path):
    problems = [{"objective": lambda x: np.nan, "x0": [1]}, "wolfe"]
    study = {"problems": problems, "solvers": {"method": "paper", "k_max": 1}, "repeats": 40}
    assert run(study, tmp_path).summary["failed"].tolist() == [40, 0]


@pytest.mark.parametrize(
    ("model", "said"),
    [
        ("def loss(x):\n    return y", "NameError"),
        ("def loss(x:\n", "SyntaxError"),
        ("import nowhere\n", "No module named 'nowhere'"),
        ("def lose(x):\n    return 0", "Did you mean 'lose'"),
        ("def loss(x, more):\n    return 0", "missing 1 required"),
        ("def loss(x):\n    return [1, 2]", "one real number"),
        ("def loss(x):\n    pass", "not None"),
    ],
)
def test_a_typo_fails_before_the_study_starts(tmp_path, capsys, model, said):
    study = fragile_study(tmp_path, "pass")
    (tmp_path / "model.py").write_text(model)
    assert command("run", study, "--out", tmp_path / "out", "--workers", 2) == 2
    assert said in capsys.readouterr().err
    assert not (tmp_path / "out" / "store").exists()


def test_a_function_that_only_claims_to_be_vectorized_fails_early(tmp_path):
    problem = {"objective": lambda x: np.sum(x**2), "x0": [1, 2], "vectorized": True}
    with pytest.raises(rpvm.InputError, match="vectorized=True"):
        run({"problems": problem}, tmp_path)


def test_an_objective_that_cannot_be_pickled_is_named(tmp_path):
    lock = threading.Lock()

    def guarded(x):
        with lock:
            return x[0]

    with pytest.raises(rpvm.InputError, match=r"guarded cannot be pickled.*lock"):
        run({"problems": {"objective": guarded, "x0": [1]}}, tmp_path, workers=2)


def swallowing(disturb):
    def loss(x):
        try:
            if x[0] != 1:
                disturb()
        except:  # noqa: E722
            return 1e9
        return abs(x[0])

    return {"objective": loss, "x0": [1]}


def test_a_bare_except_cannot_hide_a_timeout(tmp_path):
    problem = swallowing(lambda: time.sleep(600)) | {"timeout": 0.2}
    assert run({"problems": problem, "repeats": 1}, tmp_path).runs["status"].tolist() == ["timeout"]


def test_a_bare_except_cannot_hide_ctrl_c(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run({"problems": swallowing(lambda: signal.raise_signal(signal.SIGINT))}, tmp_path)
    assert not list(tmp_path.glob("store/part-*"))


def test_a_timeout_ends_the_processes_that_the_run_started(tmp_path):
    script = f"sleep 600 & echo $! > {tmp_path / 'pid'}; wait"
    problem = swallowing(lambda: subprocess.run(script, shell=True)) | {"timeout": 1}
    run({"problems": problem, "repeats": 1}, tmp_path / "out")
    pid = int((tmp_path / "pid").read_text())
    wait_for(lambda: gone(pid), 10)
