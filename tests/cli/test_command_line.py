import subprocess
import sys

import pandas as pd
import pytest
from study_support import command, write

import rpvm


def test_a_first_study_from_init_to_the_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert command("init", "mine") == 0
    assert command("run", "mine/study.toml", "--dry-run", "--repeats", "1e3") == 0
    assert "1,000 runs" in capsys.readouterr().out
    assert command("run", "mine/study.toml", "--repeats", 3) == 0
    assert "x = 1.5" in capsys.readouterr().out
    out = tmp_path / "results" / "mine"
    assert len(pd.read_parquet(out / "runs.parquet")) == 3
    assert list(out.glob("figures/*.pdf"))
    (out / "report.html").unlink()
    (out / "summary.parquet").unlink()
    assert command("report", out) == 0
    assert "My first study" in (out / "report.html").read_text(encoding="utf-8")
    assert len(pd.read_parquet(out / "summary.parquet")) == 1

    theirs = write(out, {"figures/theirs.png": ""})
    assert command("run", "mine", "--repeats", 2, "--no-report") == 0
    assert not (out / "report.html").exists()
    assert list(out.glob("figures/*")) == [theirs]


def test_problems_lists_them_all(capsys):
    assert command("problems") == 0
    assert set(rpvm.problems.names()) <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize("name", ["budget", "options", "paper", "peers", "table4"])
def test_shipped_studies_are_found_from_anywhere(tmp_path, monkeypatch, capsys, name):
    monkeypatch.chdir(tmp_path)
    assert command("run", name, "--dry-run") == 0
    assert "Estimated time" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["run", "budgte"], "Did you mean 'budget'"),
        (["run", "table4", "--repeats", "many"], "repeats"),
        (["run", "table4", "--out", __file__], "is a file"),
        (["run", "table4", "--out", "bogus://x"], "cannot open"),
        (["status", __file__], "is a file"),
        (["run", __file__], "rpvm init"),
        (["report", "nowhere"], "no results"),
        (["status", "nowhere"], "no results"),
    ],
)
def test_bad_input_exits_with_2(tmp_path, monkeypatch, capsys, words, said):
    monkeypatch.chdir(tmp_path)
    assert command(*words) == 2
    assert said in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_names_stay_text_on_the_screen(tmp_path, capsys):
    text = 'problems = [{ name = "[red]:smile:\\u001b[2J", builtin = "wolfe" }]\nrepeats = 1'
    study = write(tmp_path, {"study.toml": text})
    assert command("run", study, "--out", tmp_path / "out", "--no-report") == 0
    printed = capsys.readouterr().out
    assert "[red]:smile:\\x1b[2J" in printed
    assert "\x1b" not in printed


@pytest.mark.parametrize(
    "use",
    ["import rpvm", "import rpvm.__main__", "import rpvm; rpvm.minimize(abs, [1], max_evals=9)"],
)
def test_the_heavy_libraries_load_only_when_needed(use):
    listing = "import atexit, sys; atexit.register(lambda: print(*sys.modules))"
    words = [sys.executable, "-c", f"{listing}; {use}", "--help"]
    loaded = set(subprocess.check_output(words, text=True).split())
    assert "rpvm" in loaded
    assert not loaded & {"ray", "pandas", "matplotlib"}


@pytest.mark.parametrize("further", ["", 'read.fun = "volume ="', "[[samples]]\ncount = 4"])
def test_a_dry_run_fails_as_a_run_does_if_the_output_cannot_be_read(tmp_path, capsys, further):
    keys = '[[problems]]\ncommand = ["sh", "-c", "echo mass = {a}; echo done"]\n'
    study = write(tmp_path, {"study.toml": f"{keys}variables.a = [0, 1]\n{further}"})
    words = "run", study, "--out", tmp_path / "out", "--workers", 0, "--no-report", "--repeats", 1
    assert command(*words, "--dry-run") == 1
    out, err = capsys.readouterr()
    assert "Estimated time" not in out and "The dry run failed" in err
    assert ("goal is a guess" in err) == ("read" not in further)
    assert command(*words) == 1


@pytest.mark.parametrize("limit", ["", "max_evals = 9"])
def test_no_time_is_promised_for_a_solver_without_a_limit(tmp_path, capsys, limit):
    keys = f'problems = ["wolfe", "crescent"]\n[[solvers]]\nmethod = "my.py:solve"\n{limit}'
    study = write(tmp_path, {"study.toml": keys, "my.py": "def solve(fun, x0):\n    fun(x0)"})
    words = "run", study, "--out", tmp_path / "out", "--workers", 0, "--no-report"
    for flags, promise in ((["--dry-run"], "Estimated time"), ([], ": about ")):
        assert command(*words, *flags) == 0
        said = "".join(capsys.readouterr())
        assert said.count("has no max_evals") == (not limit) and (promise in said) == bool(limit)
