"""Progress and `rpvm status` show a best value only for a single problem."""

import re
import time

import pytest
from study_support import command, run

from rpvm.cli import status
from rpvm.schedule import progress

PAPER = {"method": "paper", "k_max": [2, 4], "n_sto": 3}


@pytest.fixture
def every_line(monkeypatch):
    update = progress.Progress.update

    def at_once(self, look):
        self._next_update = 0.0
        update(self, look)

    monkeypatch.setattr(progress.Progress, "update", at_once)


def test_several_problems_are_counted(tmp_path, capsys, every_line):
    study = {"problems": ["gill", "wolfe"], "solvers": PAPER, "repeats": 2}
    run(study, tmp_path)
    run(study | {"problems": ["gill", "wolfe", "crescent", "lq"]}, tmp_path, progress=True)
    said = capsys.readouterr().err
    counts = [int(done) for done in re.findall(r"(\d) of 4 problems done", said)]
    assert counts == sorted(counts) and counts[0] >= 2 and counts[-1] == 4 and "best" not in said
    assert command("status", tmp_path) == 0
    shown = capsys.readouterr().out
    assert "4 of 4 problems done" in shown and "best value" not in shown


def test_one_problem_shows_its_best_value_with_its_true_sign(tmp_path, capsys, every_line):
    problem = {"objective": lambda x: 7 - x[0], "bounds": [[0, 1]], "goal": "max fun"}
    run({"problems": problem, "solvers": {"max_evals": 50}, "repeats": 2}, tmp_path, progress=True)
    assert re.search(r"2 of 2 runs, \d+ evaluations, best 7\b", capsys.readouterr().err)
    assert command("status", tmp_path) == 0
    assert "evaluations done, best value 7\n" in capsys.readouterr().out


def test_an_infeasible_value_is_not_the_best(tmp_path, capsys, every_line):
    problem = {"objective": lambda x: {"fun": x[0], "ineq": x[0] - 2}, "bounds": [[0, 1]]}
    run({"problems": problem, "solvers": {"max_evals": 50}, "repeats": 2}, tmp_path, progress=True)
    said = capsys.readouterr().err
    assert "2 of 2 runs" in said and "best" not in said


def test_watching_reads_the_results_only_when_there_are_more(tmp_path, monkeypatch):
    study = {"problems": "wolfe", "solvers": PAPER, "repeats": 1}
    run(study, tmp_path)
    reads, read = [], status.status_of
    monkeypatch.setattr(status, "driver_of", lambda folder: "a driver")
    monkeypatch.setattr(status, "status_of", lambda folder: reads.append(1) or read(folder))
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    views = status._views(str(tmp_path), 0)
    assert [next(views)[0].planned for _ in range(3)] == [2, 2, 2] and len(reads) == 1
    run(study | {"repeats": 2}, tmp_path)
    assert next(views)[0].counts["ok"] == 4 and len(reads) == 2
