"""The global generators are seeded for a function that draws, and left alone for any other."""

import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from study_support import whole

import rpvm
from rpvm.model import seeding

COMMON = {"x0": [2, 2], "seed": 0, "max_evals": 80}
DRAWS = {
    "uniform": np.random.rand,
    "normal": np.random.randn,
    "a whole state": lambda: np.random.rand(312)[0],
    "python": random.random,
    "python's normal": lambda: random.gauss(0, 1),
}


def vee(x):
    return abs(x - 1).sum(axis=0)


def in_thread(function, *args, **keywords):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *args, **keywords).result()


@pytest.mark.parametrize("readable", [True, False])
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("edge", [9, 1.5], ids=["at once", "in mid-run"])
@pytest.mark.parametrize("name", DRAWS)
@pytest.mark.long
def test_draws_are_those_of_seeding_each_call(monkeypatch, name, edge, vectorized, readable):
    def noisy(x):
        return vee(x) + (1e-3 * DRAWS[name]() if np.min(x[0]) < edge else 0)

    def seeded_at_once(x):
        value = noisy(x)
        random.random(), np.random.rand()
        return value

    monkeypatch.setattr(seeding, "_layout_is_known", lambda: readable)
    keywords = COMMON | {"vectorized": vectorized}
    expected = whole(rpvm.minimize(seeded_at_once, **keywords))
    for held_over in (0, 1):
        np.random.seed(5), random.seed(5)
        [(np.random.randn(), random.gauss(0, 1)) for _ in range(held_over)]
        before = repr(np.random.get_state(legacy=False)), random.getstate()
        assert whole(rpvm.minimize(noisy, **keywords)) == expected
        assert (repr(np.random.get_state(legacy=False)), random.getstate()) == before
    np.random.seed(5), random.seed(5)
    assert whole(in_thread(rpvm.minimize, noisy, **keywords)) == expected
    assert np.random.rand() == np.random.RandomState(5).rand()


def test_this_python_and_numpy_can_be_watched_cheaply():
    assert seeding._layout_is_known()


@pytest.mark.parametrize("caller_draws", [False, True])
def test_runs_in_threads_leave_the_callers_stream_alone(caller_draws):
    together, calls = threading.Barrier(4, timeout=60), []

    def run(seed):
        met = []

        def quiet(x):
            calls.append(seed)
            if not met:
                met.append(together.wait())
            time.sleep(1e-3)
            return vee(x)

        return whole(rpvm.minimize(quiet, **COMMON | {"seed": seed}))

    np.random.seed(1)
    drawn = []
    with ThreadPoolExecutor(4) as pool:
        runs = [pool.submit(run, seed) for seed in range(4)]
        while caller_draws and not all(one.done() for one in runs):
            drawn.append(np.random.rand())
    drawn.append(np.random.rand())
    assert drawn == np.random.RandomState(1).rand(len(drawn)).tolist()
    assert len(calls) <= 4 * (80 + caller_draws)
    for seed, one in enumerate(runs):
        assert one.result() == whole(rpvm.minimize(vee, **COMMON | {"seed": seed}))


def test_a_callback_draws_from_the_callers_stream():
    drawn = []
    np.random.seed(1)
    rpvm.minimize(vee, callback=lambda xk: drawn.append(np.random.rand()), **COMMON)
    assert drawn == np.random.RandomState(1).rand(len(drawn)).tolist() != []
