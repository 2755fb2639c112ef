"""Evaluations that raise, crash or hang, in `minimize`."""

import ctypes
import math
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest
from study_support import gone, wait_for, whole

import rpvm
from rpvm.api import placement
from rpvm.goal.objective import Objective
from rpvm.methods import METHODS
from rpvm.methods.stops import Stop
from rpvm.usercode.payload import Payload

COMMON = {"x0": [2, 2], "bounds": [(-3, 3)] * 2, "seed": 5, "max_evals": 200}
DISC = {"type": "ineq", "fun": lambda x: 4 - x[0] ** 2 - x[1] ** 2}


def vee(x):
    return abs(x[0] - 1) + 2 * abs(x[1] + 0.5)


def in_a_hole(x):
    return np.sin(1e3 * x[0]) > 0.95


def with_holes(fault):
    def fun(x):
        if np.any(in_a_hole(x)):
            print("last words", file=sys.stderr)
            fault()
        return vee(x)

    return fun


def as_nan(**keywords):
    """The run of a function that gives NaN in its holes, with each of those counted."""
    holes = []

    def fun(x):
        holes.append(in_a_hole(x))
        return np.nan if holes[-1] else vee(x)

    return whole(rpvm.minimize(fun, **COMMON | keywords)) | {"nfail": sum(holes)}


def hang_in_c():
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM, signal.SIGINT])
    ctypes.PyDLL(None).sleep(600)  # It holds the interpreter, too.


FAULTS = {
    "raises": (lambda: 1 / 0, "error", "ZeroDivisionError", None),
    "exits": (lambda: os._exit(3), "crashed", "exit code 3", 3),
    "segfaults": (lambda: ctypes.string_at(0), "crashed", "Segmentation fault", -11),
    "is killed": (lambda: os.kill(os.getpid(), 9), "crashed", "out of memory", -9),
    "hangs": (hang_in_c, "timeout", "in hang_in_c", -15),
}


@pytest.mark.parametrize("constraints", [(), DISC], ids=["free", "constrained"])
@pytest.mark.parametrize("method", METHODS)
def test_a_skipped_point_is_one_without_a_value(method, constraints):
    keywords = {"method": method, "constraints": constraints, "x0": [1.9, 2]}
    result = rpvm.minimize(with_holes(lambda: 1 / 0), on_error="skip", **COMMON | keywords)
    assert whole(result) == as_nan(**keywords)


@pytest.mark.parametrize("name", FAULTS)
def test_each_kind_of_failure_is_skipped_and_journaled(tmp_path, capsys, name):
    fault, status, said, code = FAULTS[name]
    keywords = {"on_error": "skip", "eval_timeout": 0.5 if name == "hangs" else None}
    short = {"max_evals": 50, "method": "cma"}
    result = rpvm.minimize(with_holes(fault), journal=tmp_path, **COMMON | keywords | short)
    assert whole(result) == as_nan(**short)
    failed = pd.read_parquet(tmp_path).query("status != 'ok'")
    assert len(failed) == result.nfail > 0 and failed["fun"].isna().all()
    assert set(failed["status"]) == {status} and failed["error"].str.contains(said).all()
    assert set(failed["stderr"]) == {"last words\n"}
    assert set(failed["exit_code"].fillna(0)) == {code or 0}
    assert capsys.readouterr().err == "last words\n" * result.nfail


@pytest.mark.parametrize(("name", "kind"), [("segfaults", RuntimeError), ("hangs", TimeoutError)])
def test_unskipped_it_raises_with_the_result_so_far(name, kind):
    with pytest.raises(kind, match="last words") as caught:
        rpvm.minimize(with_holes(FAULTS[name][0]), eval_timeout=0.5, method="cma", **COMMON)
    kept = caught.value.rpvm_result
    assert kept.fun == vee(kept.x) and (kept.nfail, kept.success) == (1, False)


def test_a_failing_program_leaves_its_exit_code_and_stderr(tmp_path):
    def fun(x):
        subprocess.run("echo no licence >&2; exit 4", shell=True, check=True, capture_output=True)

    with pytest.raises(subprocess.CalledProcessError):
        rpvm.minimize(fun, journal=tmp_path, **COMMON)
    row = pd.read_parquet(tmp_path).iloc[0]
    assert (row["exit_code"], row["stderr"]) == (4, "no licence\n")


def test_one_bad_point_does_not_cost_its_block():
    keywords = {"method": "paper", "n_sto": 40}
    fun = with_holes(lambda: 1 / 0)
    result = rpvm.minimize(fun, vectorized=True, on_error="skip", **COMMON | keywords)
    assert whole(result) == as_nan(**keywords)


def test_a_pool_of_threads_gets_a_process_for_each():
    keywords, children = {"method": "cma", "max_evals": 40}, psutil.Process().children()
    with ThreadPoolExecutor(3) as pool:
        fun = with_holes(os.abort)
        result = rpvm.minimize(fun, workers=pool.map, on_error="skip", **COMMON | keywords)
    assert whole(result) == as_nan(**keywords) and result.nfail
    assert psutil.Process().children() == children


def test_threads_fork_one_at_a_time(monkeypatch):
    fork, forking, seen = os.fork, [], []

    def slow_fork():
        forking.append(True)
        time.sleep(0.1)
        seen.append(len(forking))
        pid = fork()
        forking.pop()
        return pid

    monkeypatch.setattr(os, "fork", slow_fork)
    keywords = COMMON | {"method": "cma", "max_evals": 20}
    with ThreadPoolExecutor(3) as pool:
        rpvm.minimize(lambda x: x @ x, workers=pool.map, on_error="skip", **keywords)
    assert len(seen) > 1 and max(seen) == 1


@pytest.mark.parametrize("picklable", [True, False])
def test_beside_a_library_that_cannot_be_forked(monkeypatch, picklable):
    monkeypatch.setattr(placement, "_UNFORKABLE", {"numpy"})
    held = None if picklable else threading.Lock()

    def was_forked(x):
        return float("_pytest.main" in sys.modules) + 0 * bool(held)

    assert rpvm.minimize(was_forked, [0], on_error="skip", max_evals=1).fun == (not picklable)


def test_an_exception_from_the_child_has_its_class_and_fields():
    class Refused(Exception):
        def __init__(self, code, reason):
            super().__init__(f"{code} {reason}")
            self.code = code

    def fun(x):
        raise Refused(7, "too far")

    with pytest.raises(Refused, match="7 too far") as caught:
        rpvm.minimize(fun, eval_timeout=60, **COMMON)
    assert caught.value.code == 7 and "in fun" in str(caught.value.__cause__)


@pytest.mark.parametrize("ending", [hang_in_c, os.abort])
def test_the_processes_that_a_failed_call_started_are_ended(tmp_path, ending):
    def fun(x):
        script = f"setsid sleep 600 & echo $! > {tmp_path / 'pid'}"  # An orphan, in a new session.
        subprocess.run(script, shell=True)
        ending()

    def look(xk):
        assert gone(int((tmp_path / "pid").read_text()))
        return True

    keywords = {"on_error": "skip", "eval_timeout": 1, "callback": look, "method": "nvma"}
    assert rpvm.minimize(fun, **COMMON | keywords).status == Stop.CALLBACK


def test_they_end_when_the_caller_is_killed_too(tmp_path):
    script = """if True:
        import os, subprocess, time, rpvm
        def fun(x):
            child = subprocess.Popen(["sleep", "600"], start_new_session=True)
            print(os.getppid(), os.getpid(), child.pid, flush=True)
            time.sleep(600)
        rpvm.minimize(fun, [0], on_error="skip")
    """
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as caller:
        pids = [int(word) for word in caller.stdout.readline().split()]
        caller.kill()
    assert len(pids) == 3
    wait_for(lambda: all(map(gone, pids)), 20)


@pytest.mark.parametrize("method", ["adaptive", "paper", "dual_annealing"])
def test_max_time_keeps_the_best_point_and_a_journal_goes_on(tmp_path, method):
    calls = iter(range(20))

    def fun(x):
        return hang_in_c() if next(calls, None) is None else vee(x)

    keywords = COMMON | {"method": method, "journal": tmp_path}
    result = rpvm.minimize(fun, max_time=2, **keywords)
    assert (result.status, result.success, result.nfev, result.nfail) == (Stop.TIME, False, 20, 0)
    assert result.fun == pd.read_parquet(tmp_path)["fun"].min() == result.history.fun[-1]
    expected = rpvm.minimize(vee, method=method, **COMMON)
    assert whole(rpvm.minimize(vee, **keywords)) == whole(expected)


def test_in_this_process_max_time_holds_between_calls(monkeypatch):
    calls = []
    monkeypatch.setattr(time, "time", lambda: 1000.0 * len(calls))
    result = rpvm.minimize(
        lambda x: calls.append(x) or vee(x), max_time=2500, workers=map, **COMMON
    )
    assert (result.status, result.nfev) == (Stop.TIME, 3)


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"nvma"}))
@pytest.mark.parametrize("good", [0, 400])
def test_a_model_that_is_broken_stops_the_run_and_is_no_success(method, good):
    calls = iter(range(good))

    def fun(x):
        if next(calls, None) is None:
            raise OSError("no licence")
        return vee(x)

    keywords = {"method": method, "max_evals": None, "on_error": "skip", "workers": map}
    result = rpvm.minimize(fun, **COMMON | keywords | ({"n_sto": 9} if method == "paper" else {}))
    assert (result.status, result.success) == (Stop.FAILING, False)
    assert "no licence" in result.message and 50 <= result.nfail == result.nfev - good < 100


def test_a_wide_region_of_failures_is_no_broken_model():
    def fun(x):
        return float(vee(x)) / int(np.abs(x - [1, -0.5]).max() < 2)

    keywords = {"x0": [0, 0], "bounds": [(-3, 300)] * 2, "max_evals": None}
    result = rpvm.minimize(fun, on_error="skip", workers=map, **COMMON | keywords)
    assert result.success and result.fun < 1e-9 and result.nfail > 500


def test_the_note_on_an_overflow_at_a_far_probe():
    times = np.linspace(0, 10, 30).tolist()

    def misfit(p):
        def curve(top, rate, middle):
            return np.array([top / (1 + math.exp(-rate * (t - middle))) for t in times])

        return ((curve(*p) - curve(3, 1.2, 4)) ** 2).sum()

    with pytest.raises(OverflowError) as caught:
        rpvm.minimize(misfit, [2.5, 1, 3.5], seed=0)
    (note,), kept = caught.value.__notes__, caught.value.rpvm_result
    assert kept.x == pytest.approx([3, 1.2, 4]) and kept.history[-1].tolist() == (
        kept.nfev,
        kept.fun,
    )
    assert all(
        part in note for part in (repr(kept.fun), str(kept.x.tolist()), "bounds", "on_error")
    )
    with pytest.raises(OverflowError):
        misfit(eval(note.partition("x = ")[2].partition(".\n")[0]))
    assert rpvm.minimize(misfit, [2.5, 1, 3.5], seed=0, on_error="skip").success


def test_an_optimizer_can_be_told_exceptions():
    strict = rpvm.Optimizer(**COMMON)
    strict.ask()
    with pytest.raises(KeyError, match="Nothing has changed"):
        strict.tell([KeyError()])
    optimizer = rpvm.Optimizer(on_error="skip", **COMMON)
    while not optimizer.done:
        optimizer.tell([KeyError() if in_a_hole(x) else vee(x) for x in optimizer.ask()])
    assert whole(optimizer.result) == as_nan()


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"on_error": "ignore"}, "'raise' or 'skip'"),
        ({"eval_timeout": 0}, "eval_timeout = 0"),
        ({"max_time": "soon"}, "max_time = 'soon'"),
        ({"eval_timeout": 1, "workers": map}, "needs a process"),
    ],
)
def test_bad_keywords_are_named(keywords, said):
    with pytest.raises(rpvm.InputError, match=said):
        rpvm.minimize(vee, **COMMON | keywords)


def test_a_pool_that_has_started_is_not_forked_in_silence():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(vee, [0, 0]).result()
        assert isinstance(placement._source(Objective(vee)), Payload)
        with pytest.warns(RuntimeWarning, match="workers=map"), pytest.raises(TimeoutError):
            rpvm.minimize(lambda x: pool.submit(vee, x).result(), eval_timeout=0.2, **COMMON)


def test_a_program_that_times_out_leaves_its_last_words(tmp_path):
    def fun(x):
        raise subprocess.TimeoutExpired("simulate", 1, stderr=b"diverged")

    rpvm.minimize(fun, [0], on_error="skip", workers=map, max_evals=1, journal=tmp_path)
    assert pd.read_parquet(tmp_path)["stderr"].tolist() == ["diverged"]
