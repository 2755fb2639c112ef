"""`asynchronous`: free workers get new points at once, and the journal replays the order."""

import heapq
import multiprocessing.pool
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import rosen, rosen_der
from study_support import calls_in, logging_to, run, whole

import rpvm
from rpvm.evaluate.workers import InProcess
from rpvm.goal.objective import Objective
from rpvm.journal.parts import Parts
from rpvm.methods.stops import Stop

pytestmark = pytest.mark.filterwarnings("error:.*differs from its journal")

SHOR = rpvm.problems.get("shor")
COMMON = {"bounds": [(-3, 3)] * 2, "batch": 8, "asynchronous": True, "seed": 0}


def bent(x):
    return abs(x[0] - 1) + 2 * abs(x[1] + x[0] ** 2)


def never(x):
    raise AssertionError("the journal has this point")


def on_a_clock(optimizer, fun, seed=0, until=lambda told: False):
    """Evaluations take lognormal times. Returns each one's end, value, and how many were open."""
    random, now, running, tickets, told = np.random.default_rng(seed), 0.0, [], count(), []
    while not (optimizer.done or until(told)):
        for point in optimizer.ask():
            heapq.heappush(running, (now + random.lognormal(), next(tickets), point))
        now, _, point = heapq.heappop(running)
        told.append((now, value := fun(point), len(running) + 1))
        optimizer.tell([value], points=[point])
    return told


def journaled(folder):
    return pd.read_parquet(folder).sort_values("evaluation")


def test_workers_stay_busy_and_reach_the_target_in_half_the_time():
    """One run's time varies by a factor of two, so ten are summed."""
    asynchronous, in_rounds = np.sum([times_to_the_target(seed) for seed in range(10)], axis=0)
    assert asynchronous < in_rounds / 2


def times_to_the_target(seed):
    keywords = {"bounds": SHOR.box, "batch": 32, "seed": seed, "f_target": SHOR.f_star + 1e-3}
    optimizer = rpvm.Optimizer(asynchronous=True, **keywords)
    told = on_a_clock(optimizer, SHOR.fun)
    first = next(i for i, (_, value, _) in enumerate(told) if value <= keywords["f_target"])
    assert {busy for *_, busy in told[: first + 1]} == {32}
    assert optimizer.result.status == Stop.TARGET
    assert optimizer.result.nfev == len(told) == first + 32  # Those in flight are not lost.
    rounds = rpvm.minimize(SHOR.fun, **keywords).rounds
    return told[first][0], np.random.default_rng(seed).lognormal(size=(rounds, 32)).max(1).sum()


def test_a_point_that_never_returns_does_not_hold_up_the_descent():
    optimizer = rpvm.Optimizer(**COMMON | {"restarts": 0})
    rest = optimizer.ask()[1:]
    optimizer.tell([bent(x) for x in rest], points=rest)
    for _ in range(25):
        optimizer.tell([bent(x) for x in optimizer.ask()])
    assert optimizer.result.fun < 1e-2 * min(map(bent, rest))


def in_a_corner(x):
    return np.nan if x[0] < -2 else {"fun": x @ x, "ineq": x[0] + x[1] - 2}


KINDS = {
    "value": (bent, {}, [1, -1]),
    "jac": (lambda x: (rosen(x), rosen_der(x)), {"jac": True}, [1, 1]),
    "loss": (lambda x: [x[0] - 1, x[1] + x[0] ** 2], {"loss": "l1"}, [1, -1]),
    "constraints": (
        lambda x: x @ x,
        {"constraints": {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}},
        [1, 1],
    ),
    "the model's constraints": (in_a_corner, {}, [1, 1]),
    "integer": (lambda x: bent(x - [0.2, 0]), {"integrality": [1, 0]}, [1, -0.64]),
    "skip": (lambda x: ValueError() if x[1] > 1 else bent(x), {"on_error": "skip"}, [1, -1]),
    "noisy": (lambda x: x @ x + np.random.normal(0, 1e-4), {"noisy": True}, [0, 0]),
    "variables": (
        lambda p: abs(p["a"] - 2) + (p["b"] != "y"),
        {
            "bounds": None,
            "variables": {"a": {"bounds": [0.1, 9], "scale": "log"}, "b": {"values": [*"xyz"]}},
        },
        [2, 1],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_solved_in_any_order_and_replayed_to_the_bit(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("rpvm.journal.parts.Parts.save", _saving_at_the_end())
    fun, keywords, x = KINDS[kind]
    keywords = COMMON | keywords | {"max_evals": 500, "journal": tmp_path}
    np.random.seed(0)
    told = on_a_clock(optimizer := rpvm.Optimizer(**keywords), fun)
    result = optimizer.result
    assert result.x == pytest.approx(x, abs=0.03)
    assert len(told) == result.nfev <= 500 and max(busy for *_, busy in told[:50]) == 8
    assert journaled(tmp_path)["evaluation"].tolist() == [*range(1, result.nfev + 1)]
    again = rpvm.Optimizer(**keywords)
    assert again.done and whole(again.result) == whole(result)


def _saving_at_the_end():
    """A file for each `tell` would take most of the test's time."""
    save = Parts.save
    return lambda parts, last=False: save(parts, last) if last else None


def test_the_order_of_answers_decides_the_run():
    results = []
    for seed in (0, 0, 1):
        on_a_clock(optimizer := rpvm.Optimizer(max_evals=100, **COMMON), bent, seed)
        results.append(whole(optimizer.result))
    assert results[0] == results[1] != results[2]


def test_other_limits_go_on_from_the_journal(tmp_path):
    keywords = COMMON | {"journal": tmp_path}
    told = on_a_clock(rpvm.Optimizer(max_evals=60, **keywords), bent)
    values = [value for _, value, _ in told]
    fewer = rpvm.Optimizer(max_evals=30, **keywords)
    assert fewer.done and (fewer.result.nfev, fewer.result.fun) == (30, min(values[:30]))
    easier = rpvm.Optimizer(f_target=min(values[:20]), **keywords)
    assert easier.done and easier.result.status == Stop.TARGET and easier.result.nfev < 60
    assert len(on_a_clock(more := rpvm.Optimizer(max_evals=90, **keywords), bent)) == 30
    assert journaled(tmp_path)["fun"].tolist()[:60] == values
    assert whole(rpvm.Optimizer(max_evals=90, **keywords).result) == whole(more.result)


def test_a_new_optimizer_takes_the_points_that_the_old_one_gave_out(tmp_path):
    old = rpvm.Optimizer(journal=tmp_path, **COMMON)
    points = old.ask()
    old.tell([bent(points[5])], points=points[5:6])
    new = rpvm.Optimizer(journal=tmp_path, **COMMON)
    new.tell([bent(points[2])], points=points[2:3])
    assert new.result.nfev == 2 and len(asked := new.ask()) == 8
    assert np.array_equal(asked[:6], np.delete(points, [2, 5], axis=0))


def test_a_run_that_parts_from_its_journal_keeps_the_best_point(tmp_path, monkeypatch):
    keywords = COMMON | {"journal": tmp_path}
    on_a_clock(first := rpvm.Optimizer(max_evals=60, **keywords), bent)
    monkeypatch.setattr("rpvm.methods.adaptive.bundle.MIDDLE", 0.5)  # As another version might.
    with pytest.warns(RuntimeWarning, match="differs from its journal") as warned:
        second = rpvm.Optimizer(max_evals=64, **keywords)
    assert len(warned) == 1 and (second.result.nfev, second.result.fun) == (60, first.result.fun)
    assert len(on_a_clock(second, bent)) == 4


KILLED = """
import os, sys, threading, time
from concurrent.futures import ThreadPoolExecutor
import numpy as np
import rpvm, rpvm.journal.journal

rpvm.journal.journal.SAVE_SECONDS = 0
calls, lock, random = [], threading.Lock(), np.random.default_rng(0)

def fun(x):
    with lock, open(sys.argv[2], "a") as log:
        print(*x.tolist(), file=log, flush=True)
        calls.append(x)
        if len(calls) == 60:
            os.kill(os.getpid(), 9)
        pause = 0.005 * random.lognormal()
    time.sleep(pause)
    return abs(x[0] - 1) + 2 * abs(x[1] + x[0] ** 2)

pool = ThreadPoolExecutor(8)
rpvm.minimize(fun, bounds=[(-3, 3)] * 2, batch=8, asynchronous=True, seed=0, workers=pool.map,
              journal=sys.argv[1])
"""


def test_a_kill_costs_only_the_points_in_flight(tmp_path):
    folder, log = tmp_path / "journal", tmp_path / "log"
    assert subprocess.run([sys.executable, "-c", KILLED, folder, log]).returncode == -signal.SIGKILL
    before, had = calls_in(log), journaled(folder)
    assert len(before) == 60 and len(had) >= 60 - 8
    assert not had["call_seed"].is_monotonic_increasing  # Answers did overtake each other.
    keywords = COMMON | {"journal": folder, "max_evals": 120}
    result = rpvm.minimize(logging_to(log, bent), **keywords)
    after = calls_in(log)[1:]  # The first call checks the function.
    lost = {*before} - {" ".join(map(str, x.tolist())) for x in had["x"]}
    assert len(after) == 120 - len(had) and lost <= {*after}
    assert journaled(folder)["call_seed"].nunique() == 120
    assert whole(rpvm.minimize(logging_to(log, bent), **keywords)) == whole(result)
    assert len(calls_in(log)) == 1


@pytest.mark.parametrize("keywords", [{}, {"retries": 1}, {"max_concurrent": 3}])
def test_an_executor_gets_new_points_while_one_call_lasts(keywords):
    tickets, enough, lock, busy = count(), threading.Event(), threading.Lock(), [0]

    def fun(x):
        with lock:
            busy.append(busy[-1] + 1)
        if (ticket := next(tickets)) == 0:
            assert enough.wait(60)
        elif ticket == 99:
            enough.set()
        with lock:
            busy.append(busy[-1] - 1)
        return bent(x)

    with ThreadPoolExecutor(8) as pool:
        result = rpvm.minimize(fun, max_evals=100, workers=pool.map, **COMMON | keywords)
    assert result.nfev == next(tickets) == 100 and result.rounds == 13
    assert max(busy) <= keywords.get("max_concurrent", 8)


def test_calls_that_draw_in_threads_get_their_seeds(tmp_path):
    keywords = COMMON | {"max_evals": 40}
    rpvm.minimize(lambda x: np.random.rand(), journal=tmp_path / "one", **keywords)
    with ThreadPoolExecutor(4) as pool:
        rpvm.minimize(
            lambda x: np.random.rand(), journal=tmp_path / "many", workers=pool.map, **keywords
        )
    one, many = (journaled(tmp_path / name).sort_values("call_seed") for name in ("one", "many"))
    assert one["fun"].tolist() == many["fun"].tolist()


def test_one_worker_gives_one_result_however_it_is_called(tmp_path):
    keywords = COMMON | {"max_evals": 150}
    expected = whole(rpvm.minimize(bent, **keywords))
    for more in {"journal": tmp_path}, {"vectorized": True}, {"on_error": "skip"}:
        assert whole(rpvm.minimize(bent, **keywords | more)) == expected


def test_it_stops_by_itself_at_the_minimum():
    result = rpvm.minimize(bent, [2, 2], batch=8, asynchronous=True, seed=0)
    assert result.status == Stop.CONVERGED and result.x == pytest.approx([1, -1], abs=1e-6)


def test_no_whole_point_is_evaluated_twice():
    optimizer, seen = rpvm.Optimizer(integrality=[1, 1], **COMMON), []
    on_a_clock(optimizer, lambda x: seen.append(tuple(x)) or bent(x))
    assert len({*seen}) == len(seen) == optimizer.result.nfev <= 49
    assert optimizer.result.status == Stop.CONVERGED and optimizer.result.fun == 0


def test_a_callback_stops_it_once_the_open_points_are_in():
    seen = []
    optimizer = rpvm.Optimizer(
        callback=lambda intermediate_result: not seen.append(intermediate_result.nfev), **COMMON
    )
    on_a_clock(optimizer, bent)
    assert optimizer.result.status == Stop.CALLBACK and [optimizer.result.nfev - 7] == seen


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_after_a_stop_it_goes_on_as_if_undisturbed(tmp_path, error):
    tickets, keywords = count(), COMMON | {"max_evals": 80}

    def fun(x):
        if next(tickets) == 30:
            raise error
        return bent(x)

    try:
        assert rpvm.minimize(fun, journal=tmp_path, **keywords).status == Stop.INTERRUPTED
    except ZeroDivisionError as raised:
        assert raised.rpvm_result.nfev == 31
    assert next(tickets) == 31
    result = rpvm.minimize(bent, journal=tmp_path, **keywords)
    assert whole(result) == whole(rpvm.minimize(bent, **keywords))


def test_a_model_that_breaks_down_ends_the_run_and_can_be_mended(tmp_path):
    tickets = count()
    keywords = COMMON | {"on_error": "skip", "workers": map, "journal": tmp_path, "max_evals": 300}
    broken = rpvm.minimize(lambda x: float(bent(x)) / (next(tickets) < 40), **keywords)
    assert broken.status == Stop.FAILING and 50 < broken.nfail <= 50 + 7 + 3
    mended = rpvm.minimize(bent, **keywords)
    assert whole(mended) == whole(rpvm.minimize(bent, **keywords | {"journal": None}))


def test_max_time_ends_it_without_waiting(monkeypatch):
    optimizer = rpvm.Optimizer(max_time=1000, **COMMON)
    points = optimizer.ask()
    monkeypatch.setattr(optimizer._setup, "deadline", 0.0)
    optimizer.tell([1.0, 2.0], points=points[:2])
    assert optimizer.done and (optimizer.result.status, optimizer.result.nfev) == (Stop.TIME, 2)


def test_ask_gives_each_point_once_and_tell_refuses_others():
    optimizer = rpvm.Optimizer(**COMMON)
    points = optimizer.ask()
    assert points.shape == (8, 2) and optimizer.ask().shape == (0, 2)
    optimizer.tell([])
    for wrong in points[:1] + 1e-9, points[[0, 0]], points[0], [{"a": 1}], 3:
        with pytest.raises(rpvm.InputError, match="Nothing has changed"):
            optimizer.tell([1.0] * np.size(wrong, 0) if np.ndim(wrong) else [1.0], points=wrong)
    with pytest.raises(rpvm.InputError, match="a value for each of the 2 points"):
        optimizer.tell([1.0], points=points[:2])
    optimizer.tell([3.0, 2.0, 1.0], points=points[[7, 0, 3]].tolist())
    assert optimizer.result.nfev == len(optimizer.ask()) == 3
    assert np.array_equal(optimizer.result.x, points[3])


def test_in_rounds_the_order_of_telling_changes_nothing():
    keywords = COMMON | {"asynchronous": False, "max_evals": 100}
    optimizer = rpvm.Optimizer(**keywords)
    while not optimizer.done:
        point = optimizer.ask()[-1]
        optimizer.tell([bent(point)], points=[point])
    assert whole(optimizer.result) == whole(rpvm.minimize(bent, **keywords))


def test_what_cannot_be_asynchronous_says_so(tmp_path):
    with pytest.raises(rpvm.InputError, match="belongs to 'adaptive'"):
        rpvm.minimize(never, method="cma", **COMMON)
    with (
        multiprocessing.pool.ThreadPool(2) as pool,
        pytest.raises(rpvm.InputError, match="futures"),
    ):
        rpvm.minimize(never, workers=pool.map, **COMMON)
    with pytest.raises(rpvm.InputError, match="belongs to 'adaptive'"):
        run({"problems": "cb2", "solvers": {"method": "cma", "asynchronous": True}}, tmp_path)


def test_an_own_solver_keeps_its_option_of_that_name():
    got = []

    def solve(fun, x0, asynchronous):
        got.extend([asynchronous, fun(x0)])

    rpvm.minimize(bent, [0, 0], method=solve, asynchronous="mine")
    assert got == ["mine", 1.0]


def study_of(fun, keys=None, **solver):
    problem = {"name": "bent", "objective": fun, "bounds": COMMON["bounds"], "noisy": False}
    solver = {"batch": 8, "asynchronous": True, "max_evals": 100} | solver
    return {"problems": problem | (keys or {"journal": True}), "solvers": solver, "repeats": 2}


@pytest.fixture
def shuffled(monkeypatch):
    """The driver's own process acts as eight workers, whose tasks end in a random order."""
    random, poll = np.random.default_rng(0), InProcess.poll

    def any_task(workers):
        workers._running.rotate(int(random.integers(len(workers._running))))
        return poll(workers)

    monkeypatch.setattr(InProcess, "poll", any_task)
    monkeypatch.setattr(InProcess, "count", 8)
    monkeypatch.setattr("rpvm.evaluate.evaluator.task_size", lambda *_: 1)


@pytest.mark.parametrize("retries", [0, 1])
def test_a_cheap_model_runs_whole_with_its_answers_in_order(tmp_path, retries):
    runs = run(study_of(bent, {"journal": False, "retries": retries}), tmp_path).runs
    alone = [rpvm.minimize(bent, **COMMON | {"seed": s, "max_evals": 100}) for s in runs["seed"]]
    assert runs["fun"].tolist() == [result.fun for result in alone] and len(alone) == 2


@pytest.mark.usefixtures("shuffled")
def test_in_a_study_a_larger_budget_pays_only_for_its_further_points(tmp_path):
    fun = logging_to(tmp_path / "log", bent)
    first = run(study_of(fun, max_evals=[50, 100]), tmp_path / "out").evaluations
    assert not first.query("repeat == 0 and not reused")["call_seed"].is_monotonic_increasing
    assert len({*calls_in(tmp_path / "log")}) == (~first["reused"]).sum() <= 2 * 100
    second = run(study_of(fun, max_evals=150), tmp_path / "out")
    assert second.runs["nfev"].tolist() == [150, 150] and len(calls_in(tmp_path / "log")) <= 2 * 50


@pytest.mark.usefixtures("shuffled")
def test_an_interrupted_study_goes_on_in_its_order(tmp_path, capsys):
    log, flag = tmp_path / "log", tmp_path / "stop"

    def fun(x):
        if flag.exists() and len(log.read_text().splitlines()) == 120:
            raise KeyboardInterrupt
        return bent(x)

    flag.touch()
    with pytest.raises(KeyboardInterrupt):
        run(study_of(logging_to(log, fun)), tmp_path / "out")
    flag.unlink()
    calls_in(log)
    results = run(study_of(logging_to(log, fun)), tmp_path / "out")
    assert len(results.evaluations) == 200 and len(calls_in(log)) <= 200 - 119 + 1
    assert "parts from" not in capsys.readouterr().err


@pytest.fixture
def uneven(monkeypatch):
    """Calls report lognormal seconds, with the spread that is put into the list."""
    random, call, spread = np.random.default_rng(0), Objective.__call__, []

    def timed(objective, one):
        return call(objective, one)._replace(seconds=random.lognormal(0, spread[0]))

    monkeypatch.setattr(Objective, "__call__", timed)
    return spread


@pytest.mark.parametrize(
    ("spread", "keywords", "said"),
    [(1, {}, 1), (0.1, {}, 0), (1, {"asynchronous": True}, 0), (1, {"method": "cma"}, 0)],
)
def test_minimize_says_once_that_rounds_leave_workers_idle(capsys, uneven, spread, keywords, said):
    uneven.append(spread)
    with ThreadPoolExecutor(8) as pool:
        rpvm.minimize(
            bent, bounds=COMMON["bounds"], batch=8, max_evals=200, workers=pool.map, **keywords
        )
    assert capsys.readouterr().err.count("asynchronous=True") == said


@pytest.mark.usefixtures("shuffled")
@pytest.mark.parametrize(("repeats", "said"), [(1, 1), (4, 0)])
def test_a_study_says_so_unless_other_runs_fill_the_gaps(tmp_path, capsys, uneven, repeats, said):
    uneven.append(1)
    run(study_of(bent, asynchronous=False) | {"repeats": repeats}, tmp_path)
    assert capsys.readouterr().err.count("asynchronous = true") == said


@pytest.mark.long
def test_on_ray_its_journal_replays_it(tmp_path):
    def fun(x):
        time.sleep(0.01 * np.random.lognormal())
        return abs(x[0] - 1) + 2 * abs(x[1] + x[0] ** 2)

    keywords = COMMON | {"journal": tmp_path, "max_evals": 200, "batch": 4}
    result = rpvm.minimize(fun, workers=2, **keywords)
    assert result.nfev == 200 and not journaled(tmp_path)["call_seed"].is_monotonic_increasing
    assert whole(rpvm.minimize(bent, **keywords)) == whole(result)
