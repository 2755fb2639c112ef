"""Grids, seeds and tables."""

import dataclasses

import duckdb
import numpy as np
import pandas as pd
import pytest
from study_support import assert_same_rows, rows, run, write

import rpvm

GRID = {
    "problems": ["crescent", "colville1", {"name": "chained_lq", "n": [3, 9]}],
    "solvers": [
        {"method": "paper", "k_max": [0, 3, 12], "n_sto": [0, 70], "a": 0.01},
        {"method": "adaptive", "max_evals": [40, 300]},
    ],
    "repeats": 5,
    "seed": 3,
}


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    return run(GRID, tmp_path_factory.mktemp("grid"))


def test_there_is_a_row_for_each_run_with_typed_options(grid):
    runs = grid.runs
    assert len(runs) == 4 * 8 * 5
    assert not runs.duplicated(["cell", "repeat"]).any()
    assert (runs["status"] == "ok").all()
    assert pd.api.types.is_integer_dtype(runs["k_max"])
    assert pd.api.types.is_float_dtype(runs["a"])
    assert pd.api.types.is_bool_dtype(runs["descent"])
    assert runs.loc[runs["method"] == "adaptive", "k_max"].isna().all()
    assert (runs["nfev"] <= runs["max_evals"].fillna(10**9)).all()


def test_the_summary_agrees_with_duckdb(grid):
    query = f"""SELECT cell, avg(fun) AS e, var_samp(fun) AS v, avg(x[1]) AS x, var_samp(x[2]) AS y
                FROM '{grid.location}/runs.parquet' GROUP BY cell"""
    both = grid.summary.merge(duckdb.sql(query).df(), on="cell")
    assert len(both) == 32
    np.testing.assert_allclose(both["fun_mean"], both["e"], rtol=1e-12)
    np.testing.assert_allclose(both["fun_var"], both["v"], rtol=1e-6, atol=1e-24)
    np.testing.assert_allclose(both["x_mean"].str[0], both["x"], atol=1e-12)
    np.testing.assert_allclose(both["x_var"].str[1], both["y"], atol=1e-12)


def test_traces_fall_and_end_at_the_result(grid):
    by_run = grid.traces.groupby(["cell", "repeat"])
    assert (by_run["fun"].diff().dropna() <= 0).all()
    assert (by_run["nfev"].diff().dropna() > 0).all()
    runs = grid.runs.set_index(["cell", "repeat"]).sort_index()
    pd.testing.assert_frame_equal(by_run[["fun", "nfev"]].last(), runs[["fun", "nfev"]])


def test_minimize_replays_each_row_from_its_seed(grid):
    for row in grid.runs.query("repeat == 4").to_dict("records"):
        sizes = {"n": row["n"]} if row["problem"] == "chained_lq" else {}
        problem = rpvm.problems.get(row["problem"], **sizes)
        names = ["k_max", "n_sto", "a"] if row["method"] == "paper" else ["max_evals"]
        options = {name: row[name] for name in ["method", "seed", *names]}
        result = rpvm.minimize(problem.fun, problem.x0, bounds=problem.bounds, **options)
        assert (result.fun, result.nfev, result.nit) == (row["fun"], row["nfev"], row["nit"])
        assert result.x.tobytes() == row["x"].tobytes()


def test_a_cell_alone_gives_the_rows_that_it_has_in_a_grid(grid, tmp_path):
    solver = {"method": "paper", "k_max": 3, "n_sto": 70, "a": 0.01}
    alone = rows(
        run(
            GRID | {"problems": rpvm.problems.get("colville1"), "solvers": solver, "repeats": 2},
            tmp_path,
        )
    )
    inside = rows(grid).merge(alone[["cell", "repeat"]])
    assert len(inside) == 2
    for column in ("seed", "fun", "x", "nfev", "nit", "stop"):
        assert inside[column].tolist() == alone[column].tolist()


def test_cells_share_seeds_and_problems_do_not(grid, tmp_path):
    assert (grid.runs.groupby(["problem", "repeat"])["seed"].nunique() == 1).all()
    assert grid.runs["seed"].nunique() == 3 * 5
    other = run(GRID | {"problems": "crescent", "seed": 4}, tmp_path)
    assert not set(other.runs["seed"]) & set(grid.runs["seed"])


def test_the_largest_k_max_serves_the_smaller_ones(tmp_path):
    calls = []
    problem = {"objective": lambda x: calls.append(1) or abs(x[0]), "x0": [1]}
    solver = {"method": "paper", "k_max": [5, 10, 20], "n_sto": 10, "descent": False}
    run({"problems": problem, "solvers": solver, "repeats": 2}, tmp_path)
    assert 2 * 201 <= len(calls) <= 2 * 201 + 2  # Two more for the trial.


def test_vary_changes_one_option_at_a_time(tmp_path):
    solver = {"method": "paper", "k_max": 2, "vary": {"b_step": [0.01, 0.1], "a": [0.5]}}
    summary = run({"problems": "wolfe", "solvers": solver, "repeats": 1}, tmp_path).summary
    assert summary[["b_step", "a"]].to_numpy().tolist() == [[0.1, 1], [0.01, 1], [0.1, 0.5]]


def test_random_starts_differ_by_repeat_and_lie_in_the_box(tmp_path):
    study = {"problems": "wolfe", "solvers": {"method": "paper", "k_max": 0}, "random_start": True}
    starts = np.stack(run(study, tmp_path).runs["x"])
    assert len(np.unique(starts)) == 20
    assert np.abs(starts).max() <= 5


def test_stop_at_target_ends_runs_there(tmp_path):
    study = {"problems": "cb3", "stop_at_target": True, "evals_per_variable": 2000, "repeats": 3}
    runs = run(study, tmp_path).runs
    assert (runs["stop"] == "target").all()
    assert (runs["max_evals"] == 4000).all()
    assert (runs["evals_to_target"] <= runs["nfev"]).all()


def test_an_argument_cannot_take_the_name_of_a_column(tmp_path):
    problem = {"objective": lambda x, seed, a: abs(x[0]) + seed + a, "x0": [0]}
    problem["args"] = {"seed": [1, 2], "a": 10}
    solver = {"method": "paper", "k_max": 0}
    runs = run({"problems": problem, "solvers": solver, "repeats": 1}, tmp_path).runs
    assert runs[["arg_seed", "arg_a", "a", "fun"]].to_numpy().tolist() == [
        [1, 10, 1, 11],
        [2, 10, 1, 12],
    ]


def test_a_solver_of_ones_own_is_counted_by_the_gate(tmp_path):
    files = {
        "study.toml": """
            problems = ["crescent"]
            repeats = 2
            [[solvers]]
            method = "mine.py:solve"
            tries = [5, 50]
            max_evals = 20
        """,
        "mine.py": """
            def solve(fun, x0, rng, tries):
                for _ in range(tries):
                    fun(x0 + rng.normal(size=len(x0)))
        """,
    }
    runs = run(write(tmp_path, files), tmp_path / "out").runs
    assert runs[["tries", "nfev"]].to_numpy().tolist() == [[5, 5], [5, 5], [50, 20], [50, 20]]


def test_a_misspelt_option_of_ones_own_solver_is_refused_early(tmp_path):
    def solve(fun, x0, tries=3):
        fun(x0)

    with pytest.raises(rpvm.InputError, match="Did you mean 'tries'"):
        run({"problems": "wolfe", "solvers": {"method": solve, "trys": 5}}, tmp_path)


def test_a_changed_problem_is_not_run_as_the_built_in_one():
    changed = dataclasses.replace(rpvm.problems.get("chained_lq", n=3), x0=np.ones(3))
    with pytest.raises(rpvm.InputError, match="differs from the built-in"):
        rpvm.Study(problems=changed)


def test_results_open_after_a_move_and_without_their_tables(tmp_path):
    first = run(GRID | {"problems": "crescent"}, tmp_path / "here")
    (tmp_path / "here").rename(tmp_path / "there")
    assert_same_rows(first, rpvm.load(tmp_path / "there"))
    (tmp_path / "there" / "runs.parquet").unlink()
    assert_same_rows(first, rpvm.load(tmp_path / "there"))
    assert not (tmp_path / "there" / "runs.parquet").exists()


def test_the_estimate_counts_runs_and_evaluations_and_writes_nothing(tmp_path):
    solver = {"method": "paper", "k_max": [5, 10], "n_sto": 20, "descent": False}
    study = rpvm.Study(problems=["wolfe", "gill"], solvers=solver, repeats=3)
    estimate = study.estimate(tmp_path / "out")
    assert (estimate.cells, estimate.runs, estimate.runs_to_do) == (4, 12, 12)
    assert not (tmp_path / "out").exists()
    runs = study.run(tmp_path / "out", 0, report=False).runs
    assert estimate.evaluations == runs.query("k_max == 10")["nfev"].sum()
    assert study.estimate(tmp_path / "out").runs_to_do == 0


@pytest.mark.parametrize("name", ["report.html", "figures/mine.png", "study.json"])
def test_a_strangers_files_are_not_overwritten(tmp_path, name):
    theirs = write(tmp_path, {name: "mine"})
    with pytest.raises(rpvm.InputError, match="would be overwritten"):
        run(GRID, tmp_path)
    assert theirs.read_text() == "mine"
