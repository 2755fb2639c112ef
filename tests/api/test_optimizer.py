"""Ask and tell gives the run of `minimize`, and a wrong use loses nothing."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from study_support import wait_for, whole

import rpvm
from rpvm.methods import METHODS
from rpvm.methods.stops import Stop

COMMON = {"x0": [2, 2, 1], "bounds": [(-3, 3), (-3, 3), (1, 1)], "seed": 5, "max_evals": 300}
DISC = {"type": "ineq", "fun": lambda x: 1 - x[0] ** 2 - x[1] ** 2}


def bent(x):
    return abs(x[0] - 1) + 2 * abs(x[1] + x[0] ** 2) if x[1] < 2.5 else np.nan


def walk(fun, x0):
    while True:
        fun(x0 + np.random.randn(len(x0)))


def finish(optimizer, fun=bent):
    while not optimizer.done:
        optimizer.tell([fun(x) for x in optimizer.ask()])
    return optimizer.result


@pytest.mark.parametrize("constraints", [(), DISC], ids=["free", "constrained"])
@pytest.mark.parametrize("method", [*METHODS, walk, scipy.optimize.direct])
def test_it_gives_the_bits_of_minimize(method, constraints):
    keywords = COMMON | {"method": method, "constraints": constraints}
    assert whole(finish(rpvm.Optimizer(**keywords))) == whole(rpvm.minimize(bent, **keywords))


@pytest.mark.parametrize("method", ["adaptive", "nvma"])
def test_gradients_are_told_as_pairs(method):
    def both(x):
        return abs(x - 0.5).sum(), np.sign(x - 0.5)

    keywords = COMMON | {"method": method, "jac": True}
    result = finish(rpvm.Optimizer(**keywords), both)
    assert whole(result) == whole(rpvm.minimize(both, **keywords)) and result.njev


@pytest.mark.parametrize("method", METHODS)
def test_wrong_uses_lose_nothing(method):
    optimizer = rpvm.Optimizer(method=method, **COMMON)
    while not optimizer.done:
        with pytest.raises(rpvm.InputError, match=r"call ask\(\)"):
            optimizer.tell([0.0])
        values = [bent(x) for x in optimizer.ask()]
        optimizer.ask()[:] = 99
        with pytest.raises(rpvm.InputError, match=f"each of the {len(values)} points"):
            optimizer.tell([*values, 0.0])
        with pytest.raises(rpvm.InputError, match="one real number"):
            optimizer.tell([*values[:-1], "low"])
        assert optimizer.result.status in (Stop.RUNNING, Stop.NO_VALUE)
        assert not optimizer.result.success
        optimizer.tell(np.array(values))
    for wrong in (optimizer.ask, lambda: optimizer.tell([0.0])):
        with pytest.raises(rpvm.InputError, match="has ended"):
            wrong()
    assert whole(optimizer.result) == whole(rpvm.minimize(bent, method=method, **COMMON))


def test_runs_can_be_interleaved_and_told_from_any_thread():
    methods = ["dual_annealing", "differential_evolution", "cma", walk]
    optimizers = [rpvm.Optimizer(method=method, **COMMON) for method in methods]
    np.random.seed(1)
    with ThreadPoolExecutor(2) as pool:
        while running := [optimizer for optimizer in optimizers if not optimizer.done]:
            for optimizer in running:
                pool.submit(optimizer.tell, map(bent, optimizer.ask())).result()
    assert np.random.rand() == np.random.RandomState(1).rand()
    for method, optimizer in zip(methods, optimizers, strict=True):
        assert whole(optimizer.result) == whole(rpvm.minimize(bent, method=method, **COMMON))


def test_an_abandoned_run_leaves_no_thread():
    before = set(threading.enumerate())
    optimizer = rpvm.Optimizer(method="dual_annealing", **COMMON)
    optimizer.tell(map(bent, optimizer.ask()))
    (thread,) = set(threading.enumerate()) - before
    del optimizer
    gc.collect()
    wait_for(lambda: not thread.is_alive(), 10)


def test_an_own_solver_may_call_from_its_own_threads():
    def fan(fun, x0):
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(fun, x0 + np.arange(9)[:, None] / -4))

    assert finish(rpvm.Optimizer(method=fan, **COMMON)).nfev == 9
    assert rpvm.minimize(bent, method=fan, **COMMON).nfev == 9


def test_a_bare_nan_stands_for_a_pair_and_a_mapping_is_refused():
    optimizer = rpvm.Optimizer([1.0], jac=True, seed=0)
    optimizer.ask()
    with pytest.raises(rpvm.InputError, match="list of values"):
        optimizer.tell({0: 1.0})
    optimizer.tell([np.nan])
    assert optimizer.result.nfev == 1


def test_a_gradient_that_raises_is_skipped_as_in_minimize():
    def jac(x):
        if x[0] < 0:
            raise ValueError
        return [1.0]

    keywords = {"jac": jac, "seed": 0, "max_evals": 200, "on_error": "skip"}
    optimizer = rpvm.Optimizer([1.0], **keywords)
    while not optimizer.done:
        optimizer.tell(np.abs(optimizer.ask()[:, 0]))
    expected = rpvm.minimize(lambda x: abs(x[0]), [1.0], workers=map, **keywords)
    assert optimizer.result.nfail == expected.nfail > 0
