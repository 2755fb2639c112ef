"""Results from several folders, and from before and after an edit."""

import shutil
import time
from datetime import UTC, datetime, timedelta

import pytest
from planted import LINE, on_grid, study
from study_support import ROOT, assert_same_rows, command, run, write

import rpvm
from rpvm import stats
from rpvm.report import findings

PAPER = {"method": "paper", "k_max": [2, 5], "n_sto": [3, 9]}
WHOLE = {"problems": ["crescent", "wolfe"], "solvers": [PAPER, "sigma"], "repeats": 3}
WHOLE["evals_per_variable"] = 100


@pytest.mark.parametrize(
    "parts",
    [
        [{"problems": "crescent"}, {"problems": "wolfe"}],
        [{"solvers": PAPER}, {"solvers": "sigma"}],
        [{"solvers": PAPER | {"n_sto": [3]}}, {"solvers": [PAPER | {"n_sto": [9]}, "sigma"]}],
        [{"repeats": 2}, {}, {"problems": "wolfe"}],
    ],
)
def test_the_parts_of_a_study_join_to_the_whole(tmp_path, parts):
    whole = run(WHOLE, tmp_path / "whole")
    joined = rpvm.load(
        [run(WHOLE | one, tmp_path / str(i)).location for i, one in enumerate(parts)]
    )
    assert_same_rows(joined, whole)
    assert {*joined.summary["solver"]} == {*whole.summary["solver"]}
    assert joined.info.planned == whole.info.planned
    assert stats.variance_shares(joined).equals(stats.variance_shares(whole))


def test_another_seed_gives_further_repeats(tmp_path):
    parts = [study(tmp_path / str(seed), {"noise": 1}, seed=seed, repeats=3) for seed in (0, 1)]
    joined = rpvm.load(tmp_path / "0", tmp_path / "1")
    assert joined.runs["repeat"].tolist() == list(range(6))
    assert joined.runs["fun"].tolist() == [fun for part in parts for fun in part.runs["fun"]]


def test_settings_that_were_alone_get_names_and_share_the_best_value(tmp_path):
    for level in (-1, 2):
        study(tmp_path / str(level), {"level": level}, problems=[LINE | {"f_star": None}])
    summary = rpvm.load([tmp_path / "-1", tmp_path / "2"]).summary
    assert summary["solver"].tolist() == ["jump (level=-1)", "jump (level=2)"]
    assert summary["f_ref"].tolist() == [0.1, 0.1] and summary["success_rate"].tolist() == [1, 0]


def test_different_problems_of_one_name_stay_apart(tmp_path):
    for name, scale in (("a", 1.0), ("b", 2.0)):
        study(tmp_path / name, {}, problems=[LINE | {"objective": lambda x, s=scale: s * x[0]}])
    joined = rpvm.load([tmp_path / "a", tmp_path / "b"])
    values = joined.summary.set_index("instance")["fun_mean"].to_dict()
    assert values == {"line [a]": 1, "line [b]": 2}
    assert "each version counts as a problem of its own" in " ".join(findings(joined))


def test_joined_results_have_each_evaluation_once(tmp_path):
    def slow(x):
        time.sleep(0.03)
        return abs(x[0])

    keys = {"problems": {"objective": slow, "bounds": [(-1, 1)], "noisy": False}, "repeats": 1}
    parts = [
        run(keys | {"solvers": {"max_evals": 5}, "seed": seed}, tmp_path / str(seed))
        for seed in (0, 1)
    ]
    shutil.copytree(tmp_path / "0", tmp_path / "copy")
    evaluations = rpvm.load(sorted(tmp_path.iterdir())).evaluations
    assert evaluations["repeat"].tolist() == [0] * 5 + [1] * 5
    assert evaluations["fun"].tolist() == [fun for part in parts for fun in part.evaluations["fun"]]


def test_results_of_every_format_join(tmp_path):
    folders = sorted(file.parent for file in (ROOT / "tests" / "fixtures").rglob("study.json"))
    new = study(tmp_path, {"method": on_grid, "k_max": 1, "n_sto": 1})
    assert len(folders) >= 2
    for folder in folders:
        joined = rpvm.load([folder, tmp_path])
        values = [*rpvm.load(folder).runs["fun"].dropna(), *new.runs["fun"]]
        assert sorted(joined.runs["fun"].dropna()) == sorted(values) and findings(joined)


@pytest.fixture
def edited(tmp_path):
    """A solver that ends at 1 and, after an edit, at 0.01. Also gives a time between the two."""
    files = {
        "study.toml": """
            repeats = 8
            problems = [{ objective = "model.py:height", x0 = [9.0], f_star = 0 }]
            solvers = [{ method = "mine.py:go" }, { method = "mine2.py:other" }]
        """,
        "model.py": "def height(x):\n    return x[0]",
        "mine.py": "def go(fun):\n    fun([1.0])",
        "mine2.py": "def other(fun):\n    fun([5.0])",
    }
    run(file := write(tmp_path, files), tmp_path / "out")
    between = datetime.now(UTC)
    time.sleep(0.01)
    write(tmp_path, {"mine.py": "def go(fun):\n    fun([0.01])"})
    run(file, tmp_path / "out")
    return tmp_path / "out", between


def test_a_study_opens_as_it_was_at_a_date(edited):
    folder, between = edited
    assert rpvm.load(folder, at=between).summary["fun_mean"].tolist() == [1, 5]
    for late in (None, "now", between.date() + timedelta(2), "2999-01-01 10:00"):
        assert rpvm.load(folder, at=late).summary["fun_mean"].tolist() == [0.01, 5]
    assert len(rpvm.load(folder, at=between).info.launches) == 1


def test_runs_from_before_and_after_an_edit_are_compared(edited, tmp_path, capsys):
    folder, between = edited
    both = rpvm.load(folder, at=[between, "now"])
    names = both.summary.set_index("fun_mean")["solver"]
    assert len(names) == 3 and names[5] == "mine2.py:other"
    for value in (1, 0.01):
        date = names[value].removeprefix("mine.py:go [").removesuffix("]")
        assert rpvm.load(folder, at=date).summary["fun_mean"][0] == value
    assert both.runs.groupby("label")["fun"].max().tolist() == [1, 0.01]
    assert command("report", folder, "--at", "all", "--out", tmp_path / "both") == 0
    assert f"{names[0.01]} is better than {names[1]}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--at", "yesterday"], "a date, such as"),
        (["--at", "2001-01-01"], "had no runs by 2001-01-01"),
        (["--at", "all"], "name it with --out"),
        (["--at", "all", "--out", "{folder}"], "holds a study with its own report"),
        (["--out", "{folder}/../mine"], "its figures would be overwritten"),
        (["{folder}/../mine", "--out", "{folder}/../new"], "holds no results"),
        (["--problems", "heigth"], "Did you mean 'height'"),
        (["--tolerance", "-1"], "from 0 up"),
    ],
)
def test_bad_input_is_named(edited, tmp_path, capsys, words, message):
    write(tmp_path, {"mine/figures/mine.png": ""})
    assert command("report", edited[0], *(word.format(folder=edited[0]) for word in words)) == 2
    assert message in capsys.readouterr().err
