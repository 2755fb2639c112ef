"""What differs on Windows. `make test-windows` runs these under Wine."""

import ctypes
import os
import shutil
import subprocess
import time
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import psutil
import pytest
from study_support import ROOT, RPVM, assert_same_rows, run, wait_for, write

import rpvm

VARIABLES = {"a": {"bounds": [-5, 5], "start": 4}}


def rpvm_says(*words):
    done = subprocess.run([*RPVM, *map(str, words)], capture_output=True, input=b"")
    return done.returncode, (done.stdout + done.stderr).decode(errors="replace")


def test_it_installs_without_ray():
    assert not find_spec("ray")


@pytest.mark.parametrize(("name", "best"), [("pipeline", 112), ("kinetics", None)])
def test_an_example_on_two_workers_is_killed_and_goes_on(tmp_path, name, best):
    study = shutil.copytree(
        ROOT / "studies" / name, tmp_path / "my study", copy_function=shutil.copy
    )
    words = ["run", study, "--out", out := tmp_path / "out", "--workers", "2"]
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*RPVM, *map(str, words)], **streams) as driver:
        try:
            wait_for(lambda: [*out.glob("*/part-*")] or driver.poll() is not None, 300)
            family = psutil.Process(driver.pid).children(recursive=True)
            assert driver.poll() is None and len(family) >= 2
        finally:
            driver.kill()
    wait_for(lambda: not any(process.is_running() for process in family), 30)
    before = rpvm.load(out)
    assert len(before.runs) < before.info.planned and len(before.runs) + len(before.evaluations)
    code, said = rpvm_says(*words)
    assert code == 0 and said.count("the workers are child processes") == 1, said
    results = rpvm.load(out)
    assert results.info.launches[-1].executor == "2 child processes"
    assert "<img" in (out / "report.html").read_text(encoding="utf-8")
    assert "finished" in rpvm_says("status", out)[1]
    if best:
        assert results.summary["fun_best"].item() == pytest.approx(best, rel=1e-6)
        made = results.evaluations.query("not reused")
        assert made["x"].map(bytes).is_unique and (out / results.runs["folder"][0]).is_dir()
    else:
        assert_same_rows(results, run(study, tmp_path / "calm"))


@pytest.mark.parametrize(
    "command", [r"bin\my.bat {a}", r'python "bin\my model.py" {a}', r".\bin\model.py {a}"]
)
def test_a_program_with_backslashes_in_its_path(tmp_path, command):
    model = "import sys; print(abs(float(sys.argv[1]) - float(open('in/centre.txt').read())))"
    files = {
        "study.toml": f"""
            repeats = 1
            [[problems]]
            command = '{command}'
            data = ['in\\centre.txt', 'bin']
            variables.a = {{ values = [1, 2, 3] }}
        """,
        "bin/my.bat": r"@python bin\model.py %1",
        "in/centre.txt": "2",
    } | dict.fromkeys(["bin/model.py", "bin/my model.py"], model)
    results = run(write(tmp_path, files), tmp_path / "out")
    assert results.runs[["param_a", "fun", "nfail"]].values.tolist() == [[2, 0, 0]]


def test_a_time_limit_ends_the_program_and_what_it_has_started(tmp_path, monkeypatch):
    script = f"""
        import subprocess, sys
        child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
        open({str(tmp_path / "pid")!r}, "w").write(str(child.pid))
        child.wait()
    """
    monkeypatch.chdir(write(tmp_path, {"hang.py": script}).parent)
    keywords = {"variables": VARIABLES, "eval_timeout": 5, "max_evals": 1, "journal": "run"}
    rpvm.minimize(rpvm.Command("python hang.py {a}"), **keywords)
    assert pd.read_parquet("run")["status"].tolist() == ["timeout"]
    wait_for(lambda: not psutil.pid_exists(int(Path("pid").read_text())), 20)


@pytest.mark.parametrize("journal", [False, True])
@pytest.mark.parametrize(
    ("fault", "keys", "status"),
    [
        (lambda: os._exit(3), {}, "crashed"),
        (lambda: ctypes.CDLL("msvcrt").abort(), {}, "crashed"),
        (lambda: time.sleep(600), {"timeout": 1}, "timeout"),
        (lambda: time.sleep(600), {"max_time": 5}, "ok"),
    ],
)
def test_a_run_that_crashes_or_hangs_keeps_its_best_point(tmp_path, fault, keys, status, journal):
    problem = {"objective": lambda x: fault() if x[0] != 2 else 7.0, "x0": [2], "journal": journal}
    runs = run({"problems": problem | keys, "repeats": 1}, tmp_path, workers=2).runs
    assert runs[["status", "fun"]].values.tolist() == [[status, 7]]


def test_minimize_has_the_same_result_on_two_workers():
    keywords = {
        "fun": lambda x: abs(x - 1).sum(),
        "x0": [0, 0],
        "seed": 0,
        "batch": 4,
        "max_evals": 60,
    }
    assert rpvm.minimize(workers=2, **keywords).fun == rpvm.minimize(**keywords).fun


def test_a_folder_has_one_driver_and_is_run_again_while_its_results_are_open(tmp_path):
    def second_driver(x):
        code, said = rpvm_says("run", "table4", "--out", tmp_path)
        assert code == 2 and "in use by process" in said, said
        assert "running" in rpvm_says("status", tmp_path)[1]
        return 0.0

    problem = {"objective": second_driver, "x0": [0], "noisy": False}
    first = run({"problems": problem, "solvers": {"max_evals": 1}, "repeats": 1}, tmp_path)
    assert len(run({"problems": "wolfe", "repeats": 2}, tmp_path).runs) == 2
    assert first.runs["status"].tolist() == ["ok"]


def test_a_sample_has_the_same_rows_on_child_processes(tmp_path):
    def model(p):
        return {"sum": p["a"] + 2 * p["b"]}

    square = {"a": [0, 1], "b": [0, 1]}
    keys = {"problems": [{"objective": model, "variables": square}], "samples": [{"count": 64}]}
    results = rpvm.Study(**keys).run(tmp_path, workers=2, progress=False)
    alone = rpvm.sample(model, square, count=64, seed=0)
    assert results.samples["output_sum"].tolist() == alone["output_sum"].tolist()
    assert "b (80%) and a (20%)" in (tmp_path / "report.html").read_text(encoding="utf-8")
