"""`minimize` as SciPy's users expect it."""

import multiprocessing
import random
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from threadpoolctl import threadpool_info, threadpool_limits

import rpvm
from rpvm.methods import METHODS
from rpvm.methods.stops import Stop

BOX = [(-3, 3), (-3, 3)]
LOWEST = [1, -0.5]


def vee(x):
    return abs(x[0] - 1) + 2 * abs(x[1] + 0.5)


def vee_slope(x):
    return np.sign(x - LOWEST) * [1, 2]


def run(fun=vee, **keywords):
    return rpvm.minimize(fun, **{"x0": [2, 2], "seed": 0, "max_evals": 400} | keywords)


def trace(result):
    return result.x.tolist(), result.nfev, result.history.tolist()


def test_the_shortest_call():
    result = rpvm.minimize(vee, [2, 2], seed=0)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.success and result.x == pytest.approx(LOWEST, abs=1e-8) and result.maxcv == 0
    assert result.history[0].tolist() == (1, vee([2, 2]))
    assert result.history[-1].tolist() == (result.nfev, result.fun)
    assert (np.diff(result.history.fun) <= 0).all() and (np.diff(result.history.nfev) > 0).all()


def test_a_run_without_a_seed_can_be_replayed():
    first = run(seed=None, max_evals=60)
    assert trace(run(seed=first.seed, max_evals=60)) == trace(first)


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState])
def test_a_generator_as_seed(make):
    assert trace(run(seed=make(1), max_evals=60)) == trace(run(seed=make(1), max_evals=60))


@pytest.mark.parametrize("args", [(3.0,), 3.0])
def test_args_reach_fun_and_jac(args):
    result = run(lambda x, a: abs(x[0] - a), x0=0, args=args, jac=lambda x, a: np.sign(x - a))
    assert result.x == pytest.approx([3]) and result.njev > 0


@pytest.mark.parametrize("wrap", [np.float32, np.atleast_2d, lambda value: [value], int])
def test_values_in_other_wrappings(wrap):
    assert run(lambda x: wrap(1000 * vee(x))).x == pytest.approx(LOWEST, abs=1e-2)


def test_bounds_as_an_object_or_one_pair_for_all():
    expected = trace(run(bounds=BOX))
    assert trace(run(bounds=scipy.optimize.Bounds(-3, 3))) == expected
    assert trace(run(bounds=[(-3, 3)])) == expected


@pytest.mark.parametrize("method", METHODS)
def test_vectorized_gives_the_same_run(method):
    def columns(x):
        assert x.ndim == 2 and len(x) == 2 and x.shape[1] <= 7
        return vee(x)

    common = {"method": method, "bounds": BOX, "max_evals": 150}
    assert trace(run(columns, vectorized=True, block_size=7, **common)) == trace(run(**common))


@pytest.mark.parametrize("method", ["adaptive", "paper", "nvma"])
def test_jac_and_jac_true_agree(method):
    apart = run(jac=vee_slope, method=method)
    joined = run(lambda x: (vee(x), vee_slope(x)), jac=True, method=method)
    assert trace(apart) == trace(joined) and apart.njev > 0


@pytest.mark.parametrize("method", METHODS)
def test_f_target_stops_the_run(method):
    result = run(method=method, bounds=BOX, f_target=0.5, max_evals=5000)
    assert result.success and result.status == Stop.TARGET and result.fun <= 0.5


@pytest.mark.parametrize("method", METHODS)
def test_a_callback_sees_each_iteration_and_can_stop(method):
    states = []

    def callback(intermediate_result):
        states.append(intermediate_result)
        if len(states) == 3:
            raise StopIteration

    result = run(method=method, bounds=BOX, callback=callback, max_evals=None)
    assert (result.status, result.success, result.nit) == (Stop.CALLBACK, False, 3)
    assert [state.nit for state in states] == [1, 2, 3]
    assert states[-1].fun == vee(states[-1].x) == result.fun


@pytest.mark.parametrize("callback", [lambda xk: vee(xk) < 1, lambda xk, state: state.fun < 1])
def test_the_older_callbacks_stop_with_true(callback):
    result = run(callback=callback)
    assert result.status == Stop.CALLBACK and result.fun < 1


def test_a_callback_changes_nothing():
    points = []
    assert trace(run(callback=points.append)) == trace(run()) and points
    assert trace(run(callback=lambda xk: xk.fill(9))) == trace(run())


@pytest.mark.parametrize("method", METHODS)
def test_a_callbacks_exception_arrives(method):
    def callback(xk):
        raise ValueError("NaN is mine")

    with pytest.raises(ValueError, match="NaN is mine"):
        run(method=method, bounds=BOX, callback=callback)


def test_progress_goes_to_standard_error_on_request(capsys):
    run()
    assert capsys.readouterr() == ("", "")
    run(progress=True)
    out, err = capsys.readouterr()
    assert not out and "400 evaluations" in err


def test_ctrl_c_before_any_value_is_not_swallowed():
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(interrupted)


def test_through_scipy():
    points = []
    result = scipy.optimize.minimize(
        lambda x, shift: (vee(x) + shift, vee_slope(x)),
        [2, 2],
        args=(10,),
        method=rpvm.scipy_method,
        jac=True,
        bounds=[(1.5, 3), (None, None)],
        constraints={"type": "ineq", "fun": lambda x: x[1]},
        callback=points.append,
        options={"maxfev": 600, "seed": 0},
    )
    assert result.x == pytest.approx([1.5, 0], abs=1e-6) and result.fun == pytest.approx(11.5)
    assert result.nfev <= 600 and points


def test_scipys_tol_is_not_ignored_in_silence():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="tol"):
        scipy.optimize.minimize(
            vee, [2, 2], method=rpvm.scipy_method, tol=1e-3, options={"max_evals": 5}
        )


def noisy(x):
    time.sleep(0)  # Lets another thread in between the seeding and the draw.
    return vee(x) + 1e-3 * (np.random.randn() + random.random())


def noisy_later(x):
    return noisy(x) if x[0] < 1.5 else vee(x)


class Picky(Exception):
    """Pickling cannot rebuild it."""

    def __init__(self, what, where):
        super().__init__(f"{what} at {where}")


def picky(x):
    if x[0] > 2:
        raise Picky("no", x)
    return vee(x)


@pytest.fixture(scope="module", params=["threads", "processes"])
def pool_map(request):
    threads = request.param == "threads"
    with ThreadPoolExecutor(4) if threads else multiprocessing.get_context("fork").Pool(2) as pool:
        yield pool.map


@pytest.mark.parametrize("fun", [vee, noisy, noisy_later])
def test_results_do_not_depend_on_workers(pool_map, fun):
    common = {"method": "paper", "n_sto": 30, "max_evals": 200}
    assert trace(run(fun, workers=pool_map, **common)) == trace(run(fun, **common))


def test_an_exception_in_a_worker_arrives_with_its_class(pool_map):
    with pytest.raises(Picky):
        run(picky, method="paper", descent=False, n_sto=10, workers=pool_map)


def test_the_callers_global_generators_are_left_alone():
    def draws():
        return np.random.random(), random.random()

    np.random.seed(5), random.seed(5)
    expected = draws()
    np.random.seed(5), random.seed(5)
    run(noisy, max_evals=20)
    assert draws() == expected


@pytest.mark.parametrize(("keywords", "threads"), [({}, 1), ({"blas_threads": None}, 2)])
def test_blas_threads(keywords, threads):
    def count(x):
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(2, user_api="blas"):
        assert run(count, max_evals=1, **keywords).fun == threads
        assert count(None) == 2


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"fun": 3.0}, "fun must be a function"),
        ({"x0": None}, "give x0"),
        ({"x0": [[1, 2]]}, "shape"),
        ({"x0": [1, np.nan]}, r"x0\[1\] is nan"),
        ({"bounds": [(0, 1)] * 3}, "3 pairs"),
        ({"bounds": (0, 1)}, "pair for each variable"),
        ({"method": "adaptiv"}, "Did you mean 'adaptive'"),
        ({"method": "paper", "kmax": 3}, "Did you mean 'k_max'"),
        ({"method": "paper", "k_max": -1}, "k_max = -1"),
        ({"k_max": 3}, "belongs to 'paper'"),
        ({"maxiter": 3}, "max_evals"),
        ({"options": {}}, "as keywords"),
        ({"max_evals": 0}, "max_evals = 0"),
        ({"max_evals": 2.5}, "max_evals = 2.5"),
        ({"f_target": np.nan}, "f_target = nan"),
        ({"seed": -1}, "seed must be"),
        ({"jac": [1, 2]}, "jac must be"),
        ({"jac": True}, r"\(value, gradient\)"),
        ({"jac": lambda x: [1.0]}, "gradient must be 2 real numbers"),
        ({"callback": 1}, "callback must be"),
        ({"callback": lambda: None}, r"callback takes \(\)"),
        ({"block_size": 0}, "block_size = 0"),
        ({"blas_threads": 0}, "blas_threads = 0"),
        ({"workers": lambda task, blocks: [], "method": "paper"}, "act like map"),
        ({"x0": np.zeros(10**6)}, "GiB of memory"),
    ],
)
def test_bad_input_is_named(keywords, words):
    with pytest.raises(rpvm.InputError, match=words):
        run(**keywords)
