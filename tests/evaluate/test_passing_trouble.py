"""Models, data and stores that are out of order for a while."""

import copy
import itertools
import json
import pickle
import shutil
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from study_support import assert_same_rows, calls_in, command, logging_to, run, whole, write

import rpvm
from rpvm.evaluate import evaluator
from rpvm.files import folder, lock
from rpvm.journal.steps import Step, kept_steps
from rpvm.methods.stops import Stop

COMMON = {"x0": [2, 2], "bounds": [(-3, 3)] * 2, "seed": 5, "max_evals": 40}


def bent(x):
    return abs(x[0] - 1) + 2 * abs(x[1] + x[0] ** 2)


def study_of(fun, solver=None, repeats=1, **keys):
    problem = {"name": "p", "objective": fun, "x0": [2, 2], "journal": True, "noisy": False} | keys
    return {"problems": problem, "solvers": {"max_evals": 40} | (solver or {}), "repeats": repeats}


def breaking(folder, good):
    def fun(x):
        if (
            len((folder / "log").read_text().splitlines()) > good
            and not (folder / "mended").exists()
        ):
            raise OSError("no licence")
        return bent(x)

    return logging_to(folder / "log", fun)


@pytest.mark.parametrize(
    ("good", "solver"), [(5, {}), (33, {}), (5, {"method": "paper"}), (1, {"method": "paper"})]
)
@pytest.mark.long
def test_a_run_whose_model_breaks_is_not_ok_and_a_retry_mends_it(tmp_path, good, solver):
    study = study_of(breaking(tmp_path, good), solver, on_error="skip")
    (row,) = run(study, tmp_path / "out").runs.itertuples()
    assert (row.status, row.stop, row.nfev) == ("error", "failing", 40)
    assert "no licence" in row.error and calls_in(tmp_path / "log")
    (tmp_path / "mended").touch()
    again = run(study, tmp_path / "out", retry_failed=True)
    calls = len(calls_in(tmp_path / "log"))
    if good > 1:
        assert calls <= row.nfail <= 40 - good
    else:  # The journal gave most of the broken run's values, so the retry has new points to call.
        assert max(calls, row.nfail) <= 40 - good
    assert_same_rows(again, run(study, tmp_path / "fresh"))


def returning(fun, x0, rng):
    """A solver that goes back to its start, where the journal has a value, at every third point."""
    for step in itertools.count():
        fun(x0 + rng.normal(size=2) * bool(step % 3))


@pytest.mark.parametrize("max_evals", [39, 40, 41, 200])
def test_values_from_the_journal_do_not_hide_that_a_model_has_broken(tmp_path, max_evals):
    """The second setting pays for nothing: it gets all its failures from the first."""
    solver = {"method": returning, "max_evals": [max_evals - 3, max_evals]}
    study = study_of(breaking(tmp_path, 5), solver, on_error="skip")
    assert run(study, tmp_path / "out").runs["stop"].tolist() == ["failing"] * 2
    (tmp_path / "mended").touch()
    again = run(study, tmp_path / "out", retry_failed=True)
    assert not again.runs["nfail"].any()
    assert_same_rows(again, run(study, tmp_path / "fresh"))


def test_nor_do_those_of_start_from(tmp_path):
    keywords = {"method": returning, "on_error": "skip", "workers": map, "seed": 1, "max_evals": 40}
    keywords["start_from"] = pd.DataFrame({"x": [[2.0, 2.0]], "fun": [bent([2, 2])]})
    broken = rpvm.minimize(breaking(tmp_path, 5), journal=tmp_path / "run", **keywords)
    assert broken.status == Stop.FAILING
    mended = rpvm.minimize(bent, journal=tmp_path / "run", **keywords)
    assert whole(mended) == whole(rpvm.minimize(bent, **keywords))


@pytest.mark.parametrize(("max_evals", "looks"), [(45, 0), (50, 0), (55, 1)])
def test_old_failures_cost_a_look_only_if_the_run_ends_on_them(tmp_path, max_evals, looks):
    """Evaluations 51 to 55 are four failures, and the start between them."""
    fun = logging_to(tmp_path / "log", lambda x: bent(x) if x[0] < 2.1 else 1 / 0)
    run(study_of(fun, {"method": returning, "max_evals": 60}, on_error="skip"), tmp_path / "out")
    calls_in(tmp_path / "log")
    shorter = study_of(fun, {"method": returning, "max_evals": max_evals}, on_error="skip")
    (row,) = run(shorter, tmp_path / "out").runs.itertuples()
    assert row.nfail > 10 and row.stop == "budget"
    assert len(calls_in(tmp_path / "log")) == looks


def test_failures_that_arrived_after_the_last_value_are_tried_again():
    """On several workers, points 3 and 4 may come back before the model breaks for point 2."""
    arrived = [(1, False), (3, False), (4, False), (2, True), (5, True)]
    steps = [Step(n, row, failed, not failed, 1, False) for row, (n, failed) in enumerate(arrived)]
    assert [*kept_steps(steps, skips=True)] == [1, 2, 3, 4, 5]
    assert [*kept_steps(steps, skips=True, retried=True)] == [1, 3, 4]


def test_its_failures_serve_no_other_run(tmp_path):
    fun = breaking(tmp_path, 5)
    run(study_of(fun, on_error="skip"), tmp_path / "out")
    (tmp_path / "mended").touch()
    longer = run(study_of(fun, {"max_evals": 45}, on_error="skip"), tmp_path / "out")
    assert longer.runs[["status", "nfail"]].values.tolist() == [["ok", 0]]


def test_so_it_is_in_minimize(tmp_path):
    keywords = COMMON | {"on_error": "skip", "workers": map, "journal": tmp_path / "run"}
    result = rpvm.minimize(breaking(tmp_path, 5), **keywords)
    assert (result.status, result.success, result.nfev) == (Stop.FAILING, False, 40)
    assert whole(rpvm.minimize(bent, **keywords)) == whole(rpvm.minimize(bent, **COMMON))


def test_a_run_that_ends_where_its_model_is_undefined_stays_ok(tmp_path):
    keywords = COMMON | {
        "method": "paper",
        "descent": False,
        "on_error": "skip",
        "journal": tmp_path,
    }
    steps = 0
    while not (optimizer := rpvm.Optimizer(**keywords)).done:
        optimizer.tell([1.0 if (x == 2).all() else OSError() for x in optimizer.ask()])
        assert (steps := steps + 1) < 50
    assert (optimizer.result.status, optimizer.result.nfail) == (Stop.BUDGET, 39)


def flaky(folder, failures):
    """It fails so often at its third point."""

    def fun(x):
        points = (folder / "log").read_text().splitlines()
        if points[-1] in [*dict.fromkeys(points)][2:3] and points.count(points[-1]) <= failures:
            raise OSError("no licence")
        return bent(x)

    return logging_to(folder / "log", fun)


def test_retries_pause_ever_longer_and_change_no_result(tmp_path, monkeypatch):
    monkeypatch.setattr(evaluator, "_FIRST_PAUSE", 0.05)
    times, fun = [], flaky(tmp_path, 3)
    result = rpvm.minimize(lambda x: times.append(time.monotonic()) or fun(x), retries=3, **COMMON)
    assert whole(result) == whole(rpvm.minimize(bent, **COMMON))
    assert len(times) == 43 and (np.sort(np.diff(times))[-3:] >= [0.05, 0.1, 0.2]).all()
    calls_in(tmp_path / "log")
    with pytest.raises(OSError, match="no licence"):
        rpvm.minimize(fun, retries=2, **COMMON)


@pytest.mark.parametrize("keys", [{}, {"journal": False}, {"journal": False, "on_error": "skip"}])
def test_a_study_has_retries_too(tmp_path, keys):
    results = run(study_of(flaky(tmp_path, 1), retries=1, **keys), tmp_path / "out")
    assert_same_rows(results, run(study_of(bent, **keys), tmp_path / "calm"))


def licensed(folder):
    def fun(x, weight=1):
        (seat := folder / "seats" / f"{x.tolist()}{weight}").mkdir(parents=True)
        time.sleep(0.03)
        with (folder / "log").open("a") as log:
            print(len([*seat.parent.iterdir()]), file=log)
        seat.rmdir()
        return weight * bent(x)

    return fun


def test_max_concurrent_holds_over_all_runs(tmp_path, monkeypatch):
    monkeypatch.setattr("ray.__version__", "0.0")
    keys = {"args": {"weight": [1, 2]}, "max_concurrent": 2, "journal": None}
    study = study_of(licensed(tmp_path), {"method": "cma", "max_evals": 20}, 3, **keys)
    assert run(study, tmp_path / "out", workers=4).runs["nfev"].tolist() == [20] * 6
    assert max(calls_in(tmp_path / "log")) == "2"
    with ThreadPoolExecutor(6) as pool:
        rpvm.minimize(
            licensed(tmp_path), method="cma", workers=pool.map, max_concurrent=3, **COMMON
        )
    assert max(calls_in(tmp_path / "log")) == "3"
    with pytest.raises(rpvm.InputError, match="needs a journal"):
        rpvm.Study(**study_of(bent, max_concurrent=2, journal=False))


def giving(limit=1.0, weight=1, stamp=float, order=1):
    def fun(x):
        parts = [x[0] - 1, x[1] + x[0] ** 2][::order]
        return {"fun": parts, "ineq": [1e9, limit - x[0]], "mass": weight * x[1], "at": stamp()}

    return fun


@pytest.mark.parametrize(
    ("change", "said"),
    [({"limit": -170}, "ineq was"), ({"weight": 2}, "'mass' was"), ({"order": -1}, "a part was")],
)
def test_a_journal_is_refused_if_anything_that_the_model_gives_has_changed(tmp_path, change, said):
    keywords = COMMON | {"loss": "l2", "journal": tmp_path}
    rpvm.minimize(giving(), **keywords)
    with pytest.raises(rpvm.InputError, match=f"another function.*{said}"):
        rpvm.minimize(giving(**change), **keywords)


@pytest.mark.filterwarnings("error")
def test_an_output_that_is_a_time_is_no_change(tmp_path):
    keywords = COMMON | {"fun": giving(stamp=time.perf_counter), "loss": "l2", "journal": tmp_path}
    assert rpvm.minimize(**keywords).fun == rpvm.minimize(**keywords).fun


EDITED = {
    "study.toml": """
        repeats = 1
        [[problems]]
        objective = "model.py:loss"
        data = ["centre.txt"]
        x0 = [0]
        KEYS
        [[solvers]]
        max_evals = 12
    """,
    "model.py": """
        import os, pathlib

        def loss(x):
            home = pathlib.Path(os.environ["PROJECT"])
            editing = x[0] and (home / "edit").exists()
            if editing:
                (home / "edit").unlink()
                (home / "centre.txt").write_text("9")
            value = abs(x[0] - float(pathlib.Path("centre.txt").read_text()))
            if editing and "AT_ONCE" in os.environ:
                (home / "centre.txt").write_text("1")
            return value
    """,
    "centre.txt": "1",
    "edit": "",
}


@pytest.mark.parametrize("back", ["AT_ONCE", "LATER"])
@pytest.mark.parametrize("keys", ["journal = true", "", 'journal = true\non_error = "skip"'])
@pytest.mark.long
def test_an_answer_from_edited_data_is_dropped(tmp_path, monkeypatch, keys, back):
    monkeypatch.setenv("PROJECT", str(tmp_path / "p"))
    monkeypatch.setenv(back, "1")
    study = write(tmp_path / "p", {k: v.replace("KEYS", keys) for k, v in EDITED.items()})
    results = run(study, tmp_path / "out")
    assert not (tmp_path / "p" / "edit").exists()
    (tmp_path / "p" / "centre.txt").write_text("1")
    assert results.evaluations["fun"].tolist() == [abs(x[0] - 1) for x in results.evaluations["x"]]
    assert_same_rows(results, run(study, tmp_path / "fresh"))


def test_data_that_no_copy_can_replace_stops_the_study(tmp_path):
    (centre := tmp_path / "centre.txt").write_text("1")

    def fun(x):
        if x[0] != 2:
            centre.write_text("9")
        return float(centre.read_text())

    with pytest.raises(rpvm.InputError, match="has changed since the study began"):
        run(study_of(fun, data=[centre]), tmp_path / "out")
    assert rpvm.load(tmp_path / "out").evaluations["fun"].tolist() == [1]


def test_a_store_that_empties_what_it_opens_loses_nothing_to_a_kill(tmp_path, monkeypatch):
    """After each upload has been opened, the folder is copied: that is what a kill would leave."""
    out, upload, written, copies = tmp_path / "out", folder.Folder._upload, [], []

    def emptying(self, path, data):
        file = out / path.removeprefix(f"{out}/")
        is_a_table = file.parent == out and file.suffix == ".parquet"  # Made from the store.
        assert is_a_table or not file.exists(), f"{file} is written in place"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(b"")
        if "journal/" in path or "study.json" in path:
            copies.append(shutil.copytree(out, tmp_path / str(len(copies))))
        upload(self, path, data)
        written.append(file.name)

    with monkeypatch.context() as patch:
        patch.setattr(folder, "_OBJECT_STORES", ("local",))
        patch.setattr(folder.Folder, "_upload", emptying)
        patch.setattr("rpvm.journal.parts._MERGE_AT", 3)
        patch.setattr(evaluator, "task_size", lambda *_: 1)
        patch.setattr("rpvm.schedule.driver._SAVE_ROWS", -1)
        for budget in (8, 12):
            run(study_of(bent, {"max_evals": budget}), out)
    assert "study.json.1" in written and len(copies) > 10
    saved = 0
    for left in copies[1:]:
        whole_parts = [f for f in left.glob("journal/*") if f.stat().st_size]
        rows = pd.concat([pd.DataFrame({"x": []}), *map(pd.read_parquet, whole_parts)])
        assert saved <= (saved := rows["x"].map(bytes).nunique())
        assert command("status", left) == 0
    assert_same_rows(run(study_of(bent, {"max_evals": 12}), copies[-1]), rpvm.load(out))


def test_a_kill_between_a_merge_and_its_clearing_doubles_no_row(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(folder.Folder, "remove", lambda *_: None)
        patch.setattr("rpvm.schedule.driver._SAVE_ROWS", -1)
        results = run(study_of(bent), tmp_path)
    assert len(pd.read_parquet(tmp_path / "journal")) > len(results.evaluations) == 40
    run(study_of(bent), tmp_path)
    assert len(pd.read_parquet(tmp_path / "journal")) == 40


def test_a_damaged_part_is_named_and_moved_out_of_the_way(tmp_path, capsys):
    run(study_of(bent), tmp_path)
    (part,) = tmp_path.glob("journal/*")
    part.write_bytes(part.read_bytes()[:-9])
    with pytest.warns(UserWarning, match=f"{part.name} is damaged"):
        assert rpvm.load(tmp_path).evaluations.empty
    assert command("status", tmp_path) == 0 and f"{part.name} is damaged" in capsys.readouterr().out
    assert len(run(study_of(bent, {"max_evals": 50}), tmp_path).evaluations) == 50
    assert part.name in capsys.readouterr().err and len([*tmp_path.glob("damaged/*")]) == 1
    assert all(len(pd.read_parquet(file)) for file in tmp_path.rglob("*.parquet"))


def test_of_two_optimizers_on_a_journal_the_later_teller_is_refused(tmp_path):
    one, other = (rpvm.Optimizer(journal=tmp_path, **COMMON) for _ in range(2))
    values = [bent(x) for x in other.ask()]
    one.tell(map(bent, one.ask()))
    with pytest.raises(rpvm.InputError, match="out of date"):
        other.tell(values)
    one.tell(map(bent, one.ask()))
    assert pd.read_parquet(tmp_path)["evaluation"].is_unique
    for duplicate in (pickle.dumps, copy.deepcopy):
        with pytest.raises(rpvm.InputError, match="journal=FOLDER"):
            duplicate(one)


def test_a_new_optimizer_for_each_tell_leaves_few_parts(tmp_path):
    keywords, most = COMMON | {"max_evals": 70}, 0
    while not (optimizer := rpvm.Optimizer(journal=tmp_path, **keywords)).done:
        optimizer.tell(map(bent, optimizer.ask()))
        most = max(most, len([*tmp_path.glob("part-*")]))
    assert most == 15 and len([*tmp_path.glob("part-*")]) == 1
    assert whole(optimizer.result) == whole(rpvm.minimize(bent, **keywords))
    assert pd.read_parquet(tmp_path)["evaluation"].tolist() == [*range(1, 71)]


@pytest.mark.parametrize(("host", "skew"), [(socket.gethostname(), 0), ("far", -200), ("far", 200)])
def test_a_driver_in_another_container_or_on_another_host_is_running(
    tmp_path, monkeypatch, capsys, host, skew
):
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.4)
    run(study_of(bent), tmp_path)
    claim = {"token": "t", "host": host, "place": ["another", ""], "pid": 2**22 + 1, "born": 0}
    done = threading.Event()

    def beat():
        text = json.dumps(claim | {"beat": time.time() + skew})
        folder.Folder(tmp_path).write_anew(".driver.json", text.encode())
        return not done.wait(0.05)

    beat()
    (heart := threading.Thread(target=lambda: all(iter(beat, False)))).start()
    assert command("status", tmp_path) == 0
    done.set()
    heart.join()
    assert "running (process" in capsys.readouterr().out
    time.sleep(1.6 * (not skew))
    assert command("status", tmp_path) == 0 and "finished" in capsys.readouterr().out
