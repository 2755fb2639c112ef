"""Runs that begin at the best points of earlier results."""

import shutil

import numpy as np
import pandas as pd
import pytest
from study_support import assert_same_rows, calls_in, command, logging_to, run, stored, write

import rpvm


def valley(p):
    """Its minimum is 0, at a = 3 and rate = 0.01."""
    return (p["a"] - 3) ** 2 + 4 * (np.log10(p["rate"]) + 2 + (p["a"] - 3) / 2) ** 2


def variables(top):
    return {"a": {"bounds": [-9, top]}, "rate": {"bounds": [1e-6, 1e3], "scale": "log"}}


def study_of(fun, top, repeats=3, journal=True, **solver):
    problem = {"name": "p", "objective": fun, "variables": variables(top), "journal": journal}
    return {"problems": problem, "solvers": {"max_evals": 80} | solver, "repeats": repeats}


def starts(results):
    return results.evaluations.query("evaluation == 1")


@pytest.mark.parametrize("source", ["earlier", "another folder"])
def test_after_a_bound_is_widened_no_known_point_is_called(tmp_path, source):
    fun, out = logging_to(tmp_path / "log", valley), tmp_path / "out"
    before = run(study_of(fun, 2.5), out if source == "earlier" else tmp_path / "old").evaluations
    known = calls_in(tmp_path / "log")
    study = study_of(fun, 9, start_from=source if source == "earlier" else tmp_path / "old")
    study["problems"]["noisy"] = False
    results = run(study, out)
    assert not {*known} & {*calls_in(tmp_path / "log")}
    first = starts(results)
    assert first["fun"].iloc[0] == before["fun"].min() and first["fun"].is_monotonic_increasing
    assert first["reused"].all() and first["x"].map(bytes).nunique() == 3
    assert (results.runs["fun"] < 1e-9).all() and "start_from" in results.summary
    assert any("earlier results" in text for text in rpvm.report.findings(results))

    shutil.rmtree(tmp_path / "old", ignore_errors=True)
    rows = len(stored(out))
    assert_same_rows(run(study, out), results)
    assert not calls_in(tmp_path / "log") and len(stored(out)) == rows
    assert len(run(study | {"repeats": 4}, out).runs) == 4 and len(stored(out)) == rows + 1


def test_after_an_edit_the_points_are_only_starts(tmp_path):
    before = run(study_of(valley, 2.5), tmp_path).evaluations
    results = run(study_of(lambda p: valley(p) + 7, 2.5, start_from="earlier"), tmp_path)
    assert starts(results)["fun"].iloc[0] == before["fun"].min() + 7
    assert results.evaluations["fun"].min() > 7


def test_a_cheap_model_starts_at_the_ends_of_its_runs(tmp_path):
    ends = run(study_of(valley, 9, journal=False, max_evals=5), tmp_path).runs["fun"]
    again = run(study_of(valley, 9, journal=False, max_evals=1, start_from="earlier"), tmp_path)
    assert again.runs["fun"].tolist() == sorted(ends)


def test_it_waits_for_the_other_solvers_of_its_study(tmp_path, capsys):
    text = """
        repeats = 2
        problems = ["wolfe", "crescent"]
        [[solvers]]
        start_from = "earlier"
        max_evals = 1
        [[solvers]]
        method = "cma"
        max_evals = 40
    """
    words = "run", write(tmp_path, {"study.toml": text}), "--out", tmp_path / "out"
    assert command(*words, "--dry-run") == 0 and not (tmp_path / "out").exists()
    assert command(*words, "--no-report") == command(*words, "--no-report") == 0
    best = rpvm.load(tmp_path / "out").runs.groupby(["method", "problem"])["fun"].min()
    assert best["adaptive"].equals(best["cma"]) and len(stored(tmp_path / "out")) == 8


def test_with_nothing_earlier_it_says_so_and_begins_as_usual(tmp_path, capsys):
    results = run(study_of(valley, 9, start_from="earlier"), tmp_path / "out")
    assert "start_from has no point" in capsys.readouterr().err
    assert results.runs["fun"].equals(run(study_of(valley, 9), tmp_path / "usual").runs["fun"])
    run(study_of(valley, 9, start_from="earlier"), tmp_path / "out")
    assert len(stored(tmp_path / "out")) == 3


def test_feasible_points_inside_the_bounds_come_first_and_near_ones_count_once(tmp_path):
    points = [(20, 1), (-5, 1), (1, 1), (1.001, 1), (2, 1), (3, 1)]
    table = pd.DataFrame(points, columns=["a", "rate"]).assign(fun=[0, 1, 2, 3, 4, np.nan])
    table.to_csv(tmp_path / "mine.csv", index=False)
    study = study_of(valley, 9, 5, max_evals=1, start_from=tmp_path / "mine.csv")
    study["problems"]["constraints"] = lambda p: p["a"]
    assert starts(run(study, tmp_path / "out"))["param_a"].tolist() == [1, 2, -5, 9, 1]


def grid(x):
    return abs(x - [3, 4]).sum()


WHOLE = {"bounds": [(0, 6)] * 2, "integrality": True, "seed": 0, "max_evals": 30}


@pytest.mark.parametrize("kind", ["journal", "table", "results", "folder"])
@pytest.mark.parametrize("shift", [0, 1])
def test_minimize_trusts_the_values_if_the_start_agrees(tmp_path, kind, shift):
    if kind in ("journal", "table"):
        rpvm.minimize(grid, journal=tmp_path / "old", **WHOLE)
        table = pd.read_parquet(tmp_path / "old")
    else:
        problem = {"objective": grid, "bounds": WHOLE["bounds"], "integrality": True}
        study = {"problems": problem | {"journal": True}, "solvers": {"max_evals": 30}}
        table = run(study | {"repeats": 1}, tmp_path / "old").evaluations
    source = {"table": lambda _: table, "results": rpvm.load}.get(kind, str)(tmp_path / "old")
    fun = logging_to(tmp_path / "log", lambda x: grid(x) + shift)
    result, made = rpvm.minimize(fun, start_from=source, **WHOLE), calls_in(tmp_path / "log")
    assert made[0] == "3.0 4.0" and result.history[0].tolist() == (1, shift) and result.fun == shift
    again = {*made} & {f"{a} {b}" for a, b in table["x"]}
    assert (len(again) > 1 and len(made) == result.nfev) if shift else len(again) == 1
    assert rpvm.Optimizer(start_from=source, **WHOLE).ask().tolist() == [[3, 4]]


def test_names_find_their_columns_and_a_new_variable_has_its_start(tmp_path):
    kinds = {"kind": {"values": ["x", "yy"]}, "a": {"bounds": [0, 9]}}

    def fun(p):
        return abs(p["a"] - 3) - len(p["kind"])

    old = rpvm.minimize(fun, variables=kinds, journal=tmp_path, seed=0, max_evals=60)
    new = {"b": {"start": 5}, "a": kinds["a"], "kind": {"values": ["yy", "z", "x"]}}
    result = rpvm.minimize(fun, variables=new, start_from=tmp_path, max_evals=1)
    assert result.params == old.params | {"b": 5}


def test_an_own_solver_can_have_what_is_known_or_the_keyword_itself(tmp_path):
    table, got = pd.DataFrame({"x": [[0, 0], [3, 3]], "fun": [7, 1]}), []
    rpvm.minimize(grid, start_from=table, method=lambda fun, known: got.append(known))
    assert [side.tolist() for side in got.pop()] == [[[3, 3], [0, 0]], [1, 7]]

    def solve(fun, x0, start_from):
        fun(x0 + start_from)

    assert rpvm.minimize(grid, [0, 0], method=solve, start_from=3).fun == 1
    study = {"problems": {"objective": grid, "x0": [0, 0]}, "repeats": 1}
    assert (
        run(study | {"solvers": {"method": solve, "start_from": 3}}, tmp_path).runs["fun"][0] == 1
    )


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("nowhere", "does not exist"),
        (3, "a table, a folder or Results"),
        (pd.DataFrame({"y": [1]}), "needs a column x"),
        (pd.DataFrame({"x": [[1, 2, 3]]}), "3 variables, and not 2"),
        (pd.DataFrame({"x": [[1, 2]], "fun": ["low"]}), "cannot be read"),
    ],
)
def test_a_bad_source_is_named(tmp_path, source, said):
    with pytest.raises(rpvm.InputError, match=said):
        rpvm.minimize(grid, [0, 0], start_from=source)
    with pytest.raises(rpvm.InputError, match=said):
        run({"problems": "wolfe", "solvers": {"start_from": source}}, tmp_path)


@pytest.mark.parametrize(
    "content",
    [
        b"a, kind , fun\n1.5, None , 7\n  \n0.1, None, 3\n",
        b"a,kind,fun\n1.5,some,7\n0.1,NONE,3\n",
        b"A;Kind;FUN\r\n1,5;None;7\r\n0,1;None;3\r\n",
        b"Trials of May\n\nA (mm),kind,fun\n1.5,None,#N/A\n0.1,None,3\n",
        b"param_a,param_kind,fun,parts\n1.5,None,7,[7.]\n0.1,None,3,[3.]\n",
        "a\tkind\tfun\n1.5\tNone\t7\n0.1\tNone\t3\n".encode("utf-16"),
        "a,kind,fun,Größe\n1.5,None,7,\n0.1,None,3,\n".encode("cp1252"),
    ],
)
def test_a_table_as_people_save_it(tmp_path, content):
    (tmp_path / "mine.csv").write_bytes(content)
    variables = {"a": {"bounds": [0, 5]}, "kind": {"values": ["None", "some", "all"]}}
    keywords = {"variables": variables, "start_from": tmp_path / "mine.csv", "max_evals": 1}
    assert rpvm.minimize(lambda p: p["a"], **keywords).params == {"a": 0.1, "kind": "None"}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a,fun\n1,2\n2,low\n", "line 3 of mine.csv, fun: 'low' is no number"),
        ("a;fun\n1,250;3\n", "line 2 of mine.csv, a: '1,250' may have a decimal mark"),
        ("b,fun\n1,2\n", "mine.csv: it needs a heading with a column for a variable: 'a'"),
    ],
)
def test_what_is_in_doubt_in_a_table_is_refused(tmp_path, content, words):
    (tmp_path / "mine.csv").write_text(content)
    with pytest.raises(rpvm.InputError, match=words):
        rpvm.minimize(lambda p: p["a"], variables={"a": [0, 5]}, start_from=tmp_path / "mine.csv")
