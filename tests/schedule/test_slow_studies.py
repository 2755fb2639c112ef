"""Studies of slow models: points as tasks, the journal, and evaluations that fail."""

import ctypes
import itertools
import os
import re
import time

import numpy as np
import pandas as pd
import pytest
from study_support import assert_same_rows, command, rows, run, write

import rpvm
from rpvm.methods import METHODS
from rpvm.schedule import progress

BOX = {"x0": [2, 2], "bounds": [(-3, 3)] * 2, "name": "p"}


def bent(x):
    return abs(x[0] - 1) + 2 * abs(x[1] + x[0] ** 2)


def noisy(x):
    return bent(x) + 1e-3 * np.random.rand(*np.shape(x[0]))


def walk(fun, x0):
    while True:
        fun(x0 + np.random.randn(2))


def study_of(fun, solvers=None, repeats=2, **keys):
    problem = {"objective": fun, **BOX, **keys}
    return {"problems": problem, "solvers": solvers or {"max_evals": 40}, "repeats": repeats}


def logged(folder, fun=bent):
    """Logs each call, and is interrupted once the log is as long as the file `most` says."""

    def logging(x):
        with (folder / "calls").open("ab") as log:
            if (folder / "most").exists() and log.tell() == int((folder / "most").read_text()):
                raise KeyboardInterrupt
            log.write(b".")
        return fun(x)

    return logging


def calls(folder):
    count = (folder / "calls").stat().st_size
    (folder / "calls").unlink()
    return count


def points_in(evaluations):
    return evaluations["x"].map(bytes).nunique()


@pytest.mark.parametrize(
    ("fun", "keys"),
    [
        (noisy, {"noisy": False}),
        (noisy, {"noisy": False, "vectorized": True, "block_size": 7}),
        (bent, {"jac": np.sign, "x0": None}),
    ],
    ids=["noisy", "vectorized", "gradient"],
)
def test_either_grain_gives_the_rows_of_minimize(tmp_path, fun, keys):
    solvers = [
        {"method": [*METHODS, walk], "max_evals": [45, 120]},
        {"method": "paper", "k_max": [0, 1, 3], "n_sto": 9},
    ]
    slow = run(study_of(fun, solvers, journal=True, **keys), tmp_path / "slow")
    assert_same_rows(slow, run(study_of(fun, solvers, **keys), tmp_path / "cheap"))
    assert not (tmp_path / "cheap" / "journal").exists()
    for row in slow.runs.query("max_evals == 120 and repeat == 1").itertuples():
        keywords = {"x0": BOX["x0"], "bounds": BOX["bounds"], "seed": row.seed, "max_evals": 120}
        method = walk if row.method == "walk" else row.method
        alone = rpvm.minimize(fun, method=method, **keywords | keys)
        assert (alone.fun, *alone.x, alone.nit) == (row.fun, *row.x, row.nit)
    each = slow.evaluations.groupby(["cell", "repeat"])["fun"].agg(["size", "min"])
    runs = slow.runs.set_index(["cell", "repeat"]).loc[each.index]
    assert len(each) == len(slow.runs)
    assert each["size"].equals(runs["nfev"]) and each["min"].equals(runs["fun"])


def test_a_model_that_takes_long_is_journaled_unasked(tmp_path):
    results = run(study_of(lambda x: time.sleep(0.02) or bent(x), {"max_evals": 5}), tmp_path)
    table = results.evaluations
    assert table["evaluation"].tolist() == [1, 2, 3, 4, 5] * 2
    assert table["fun"].tolist() == [bent(x) for x in table["x"]]
    assert (table["seconds"] >= 0.02).all() and set(table["problem"]) == {"p"}
    assert results.runs["seconds"].tolist() == pytest.approx(
        table.groupby("repeat")["seconds"].sum()
    )
    assert len(results.read("evaluations", ["fun"], repeats=1)) == 5
    assert len(pd.read_parquet(tmp_path / "journal")) == 10


def test_a_cheap_study_has_an_empty_table_of_evaluations(tmp_path):
    table = run({"problems": "wolfe", "solvers": {"max_evals": 9}}, tmp_path).evaluations
    assert table.empty and {"cell", "repeat", "x", "fun", "status"} <= set(table)


def test_a_model_that_is_quick_only_at_its_start_is_found_out(tmp_path):
    def fun(x):
        time.sleep(0 if (x == 2).all() else 0.1)
        return bent(x)

    results = run(study_of(fun, {"max_evals": 20}, repeats=1), tmp_path / "slow")
    assert len(results.evaluations) == 20
    assert_same_rows(results, run(study_of(bent, {"max_evals": 20}, repeats=1), tmp_path / "cheap"))


def test_so_is_one_that_is_slow_only_at_its_first_call(tmp_path):
    def fun(x):
        if not (tmp_path / "compiled").exists():
            (tmp_path / "compiled").touch()
            time.sleep(0.2)
        return bent(x)

    solver = {"max_evals": 3000}
    results = run(study_of(fun, solver), tmp_path / "slow")
    assert 0 < len(results.evaluations) < 3000
    assert_same_rows(results, run(study_of(bent, solver), tmp_path / "cheap"))


def test_an_interrupted_study_shows_its_state_and_repeats_nothing(tmp_path, capsys):
    study, out = study_of(logged(tmp_path), journal=True), tmp_path / "out"
    (tmp_path / "most").write_text("57")
    with pytest.raises(KeyboardInterrupt):
        run(study, out)
    done = rpvm.load(out).evaluations
    assert 50 <= points_in(done) <= calls(tmp_path) - 1  # The check for noise takes one.
    assert command("status", out) == 0
    said = f"{len(done)} evaluations done, best value {done['fun'].min():.8g}"
    assert said in capsys.readouterr().out
    (tmp_path / "most").unlink()
    assert rpvm.Study(**study).estimate(out).evaluations == 80 - len(done)
    resumed = run(study, out)
    assert calls(tmp_path) == points_in(resumed.evaluations) - points_in(done)
    assert len(resumed.evaluations) == 80
    assert_same_rows(resumed, run(study_of(bent), tmp_path / "calm"))


def test_a_larger_budget_reuses_the_smaller_ones_evaluations(tmp_path):
    def study(budgets):
        return study_of(logged(tmp_path), {"max_evals": budgets}, journal=True)

    before = points_in(run(study([10, 30]), tmp_path / "out").evaluations)
    assert calls(tmp_path) == before + 1 <= 2 * 30
    results = run(study([10, 30, 20, 50]), tmp_path / "out")
    assert calls(tmp_path) == points_in(results.evaluations) - before <= 2 * 20
    assert (~results.evaluations["reused"]).sum() == points_in(results.evaluations)
    assert_same_rows(results, run(study_of(bent, {"max_evals": [10, 30, 20, 50]}), tmp_path / "b"))


def test_an_edit_keeps_the_old_evaluations_from_the_new_runs(tmp_path):
    for shift in (0, 1):
        study = study_of(lambda x, shift=shift: bent(x) + shift, journal=True)
        table = run(study, tmp_path).evaluations
        assert table["fun"].tolist() == [bent(x) + shift for x in table["x"]]
    assert len(table) == 80 and len(pd.read_parquet(tmp_path / "journal")) == 160


def fragile(x):
    luck = np.random.rand()
    if luck < 0.05:
        raise ArithmeticError("diverged")
    if luck < 0.07:
        ctypes.PyDLL(None).sleep(600)
    if luck < 0.09:
        os._exit(7)
    return bent(x)


@pytest.mark.long
def test_skipped_failures_give_the_same_rows_at_either_grain(tmp_path, capsys):
    keys = {"on_error": "skip", "eval_timeout": 0.5}
    solver = {"max_evals": 120}
    slow = run(study_of(fragile, solver, journal=True, **keys), tmp_path / "slow")
    assert capsys.readouterr().err.count("An evaluation failed, and is skipped") == 3
    assert_same_rows(slow, run(study_of(fragile, solver, **keys), tmp_path / "cheap", workers=None))
    failed = slow.evaluations.query("status != 'ok'")
    assert set(failed["status"]) == {"error", "timeout", "crashed"}
    assert set(failed.query("status == 'crashed'")["exit_code"]) == {7}
    assert failed.groupby("repeat").size().tolist() == slow.runs["nfail"].tolist()
    assert (slow.runs["status"] == "ok").all() and (slow.runs["fun"] < bent([2, 2]) / 20).all()


@pytest.mark.parametrize("journal", [False, True])
@pytest.mark.parametrize(
    ("fault", "keys", "status"),
    [
        (lambda: 1 / 0, {}, "error"),
        (os.abort, {}, "crashed"),
        (lambda: time.sleep(600), {"timeout": 1}, "timeout"),
        (lambda: ctypes.PyDLL(None).sleep(600), {"eval_timeout": 0.5}, "timeout"),
        (lambda: ctypes.PyDLL(None).sleep(600), {"max_time": 1}, "ok"),
    ],
)
@pytest.mark.long
def test_whatever_ends_a_run_its_best_point_is_kept(tmp_path, fault, keys, status, journal):
    def fun(x):
        return fault() if bent(x) < 0.5 else bent(x)

    study = study_of(fun, {"max_evals": 999}, repeats=1, journal=journal, **keys)
    results = run(study, tmp_path, workers=None)
    (row,), seen = results.runs.itertuples(), []
    rpvm.minimize(
        lambda x: seen.append(bent(x)) or seen[-1], [2, 2], bounds=BOX["bounds"], seed=row.seed
    )
    good = list(itertools.takewhile(lambda value: value >= 0.5, seen))
    counted = not {"timeout", "max_time"} & set(keys)
    assert (row.status, row.fun, bent(row.x)) == (status, min(good), min(good))
    assert (row.nfev, row.nfail) == (len(good) + counted, counted)
    assert row.stop == ("time" if status == "ok" else "failed")
    assert results.traces[["nfev", "fun"]].iloc[-1].tolist() == [row.nfev, row.fun]
    assert np.isnan(results.summary["fun_mean"][0]) == (status != "ok")


def test_a_failed_run_is_no_success_but_costs_its_evaluations(tmp_path):
    def fun(x):
        return float(bent(x)) / int(np.random.rand() > 0.003)

    results = run(study_of(fun, {"max_evals": 300}, repeats=12, f_star=0), tmp_path)
    runs, cell = results.runs, results.summary.iloc[0]
    won = runs.query("status == 'ok' and fun <= 1e-6")
    assert (
        len(runs.query("status == 'error' and fun <= 1e-6")) and cell["successes"] == len(won) > 0
    )
    lost = runs.drop(won.index)
    assert cell["ert"] == (won["evals_to_target"].sum() + lost["nfev"].sum()) / len(won)
    assert lost["evals_to_target"].isna().all()
    assert rpvm.stats.minimisers(results)["runs"].sum() == (runs["status"] == "ok").sum()


def test_adding_skip_goes_on_from_the_failed_runs(tmp_path):
    fun = logged(tmp_path, lambda x: float(bent(x)) / int(np.random.rand() > 0.05))
    first = run(study_of(fun, {"max_evals": 90}, journal=True), tmp_path / "out").runs
    journaled = len(rpvm.load(tmp_path / "out").evaluations)
    assert (
        (first["status"] == "error").all() and calls(tmp_path) and journaled >= first["nfev"].sum()
    )
    study = study_of(fun, {"max_evals": 90}, journal=True, on_error="skip")
    second = run(study, tmp_path / "out")
    assert calls(tmp_path) == 180 - journaled
    assert rows(second).equals(rows(run(study, tmp_path / "fresh")))


@pytest.mark.parametrize("journal", [False, True])
@pytest.mark.long
def test_a_model_that_always_fails_stops_early_and_says_why(tmp_path, capsys, journal):
    study = study_of(lambda x: 1 / 0, {"max_evals": 9999}, 99, on_error="skip", journal=journal)
    runs = run(study, tmp_path).runs
    assert len(runs) < 40 and set(runs["nfev"]) == set(runs["nfail"]) == {50}
    assert runs["error"].str.contains("ZeroDivisionError(?s:.*)nearly all").all()
    assert set(runs["stop"]) == {"failing"} and "Stopped early" in capsys.readouterr().err


@pytest.mark.parametrize(("journal", "pause", "budget"), [(True, 0.02, 100), (False, 0.002, 1500)])
def test_progress_follows_the_evaluations(tmp_path, capsys, monkeypatch, journal, pause, budget):
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0.2)
    monkeypatch.setattr(progress, "duration", lambda seconds: f"{seconds:.3f} s")
    study = study_of(
        lambda x: time.sleep(pause) or bent(x), {"max_evals": budget}, 1, journal=journal
    )
    run(study, tmp_path, progress=True)
    line = r"0 of 1 runs, ([\d,]+) evaluations, best (\S+), about (\S+) s left"
    found = re.findall(line, capsys.readouterr().err)
    done, best, left = np.array([[a.replace(",", ""), b, c] for a, b, c in found], dtype=float).T
    assert len(done) >= 2 and (np.diff(done) > 0).all() and (np.diff(best) <= 0).all()
    assert (left >= pause * (budget - done) - 1e-3).all() and left[-1] < left[0]


@pytest.mark.parametrize("keys", [{}, {"block_size": 7}])
def test_runs_that_share_calls_give_the_same_rows(tmp_path, keys):
    def fun(x):
        with (tmp_path / "widths").open("a") as log:
            print(x.shape[1], file=log)
        if (np.abs(x[0] - 1.9) < 0.002).any():
            raise ValueError("too far")
        value = bent(x)
        x[:] = 0
        return value

    study = study_of(fun, {"method": "paper", "k_max": 9, "n_sto": 60}, 30, vectorized=True, **keys)
    apart = run(study, tmp_path / "apart")
    (tmp_path / "widths").unlink()
    study["problems"]["share_calls"] = True
    shared = run(study, tmp_path / "shared")
    assert set(shared.runs["status"]) == {"ok", "error"}
    assert rows(shared).drop(columns="error").equals(rows(apart).drop(columns="error"))
    widest = np.loadtxt(tmp_path / "widths").max()
    assert widest == 7 if keys else widest > 60


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ('on_error = "ignore"', "'raise' or 'skip'"),
        ("eval_timeout = -1", "eval_timeout = -1"),
        ("share_calls = true", "needs vectorized"),
        ("[[solvers]]\nmax_time = 5", "max_time belongs under"),
    ],
)
def test_bad_keys_are_named(tmp_path, line, said):
    text = f'[[problems]]\nobjective = "model.py:loss"\nx0 = [1]\n{line}'
    with pytest.raises(rpvm.InputError, match=said):
        rpvm.Study.from_file(write(tmp_path, {"study.toml": text}))


def test_a_retry_makes_a_run_without_a_value_again(tmp_path):
    def licensed(x):
        return bent(x) if (tmp_path / "licence").exists() else 1 / 0

    study = study_of(licensed, {"max_evals": 10}, 1, journal=True, on_error="skip")
    assert run(study, tmp_path / "out").runs["status"].tolist() == ["error"]
    (tmp_path / "licence").touch()
    again = run(study, tmp_path / "out", retry_failed=True)
    assert again.runs[["status", "nfail"]].values.tolist() == [["ok", 0]]


def test_a_retry_gets_its_time_anew(tmp_path):
    def slow(x):
        time.sleep(0.1)
        return bent(x)

    study = study_of(slow, {"max_evals": 1000}, 1, journal=True, timeout=1)
    first = run(study, tmp_path).runs
    assert first["status"].tolist() == ["timeout"]
    assert run(study, tmp_path, retry_failed=True).runs["nfev"][0] > first["nfev"][0] + 1


def test_a_solvers_own_time_counts_for_a_slow_model(tmp_path):
    def pondering(fun, x0):
        for step in range(40):
            time.sleep(0.1)
            fun(x0 - step / 100)

    runs = run(study_of(bent, {"method": pondering}, 1, journal=True, max_time=1), tmp_path).runs
    assert runs["stop"].tolist() == ["time"]
