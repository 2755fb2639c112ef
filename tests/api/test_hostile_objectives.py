"""Objectives as people write them: every method gives the right answer or a clear error."""

import numpy as np
import pytest

import rpvm
from rpvm.methods import METHODS
from rpvm.methods.stops import Stop

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-3, 3), (-3, 3)]
LOWEST = [1, -0.5]
OPTIONS = {"paper": {"n_sto": 10, "k_max": 40}, "nvma": {"k_max": 60}}
BOXLESS = [name for name, method in METHODS.items() if not method.needs_box]
GLOBAL = [name for name in METHODS if name != "nvma"]
every_method = pytest.mark.parametrize("method", METHODS)


def vee(x):
    return abs(float(x[0]) - 1) + 2 * abs(float(x[1]) + 0.5)


def run(method, fun=vee, **keywords):
    """Also checks what must hold for any run: the count, the bounds and the reported value."""
    keywords = {"x0": [2, 2], "bounds": BOX, "seed": 0, "max_evals": 700} | keywords
    # Open sides become NaN, with which every comparison is false.
    lower, upper = np.array(keywords["bounds"] or [(None, None)], dtype=float).T
    seen = []

    def watched(x):
        assert x.dtype == float and np.isfinite(x).all()
        assert not ((x < lower) | (x > upper)).any()
        seen.append((tuple(x), fun(x)))
        return seen[-1][1]

    result = rpvm.minimize(watched, method=method, **OPTIONS.get(method, {}), **keywords)
    assert result.nfev == len(seen) <= (keywords["max_evals"] or np.inf)
    if not np.isnan(result.fun):
        assert result.fun == np.nanmin([value for _, value in seen])
        assert (tuple(result.x), result.fun) in seen
    return result


def assert_found(result, x=LOWEST):
    assert result.x == pytest.approx(x, abs=0.2)


@pytest.mark.parametrize("method", GLOBAL)
@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_no_value_at_and_around_x0(method, hole):
    assert_found(run(method, lambda x: hole if x[1] > 1.5 else vee(x), max_evals=1200))


def test_a_descent_alone_says_that_x0_has_no_value():
    result = run("nvma", lambda x: np.nan if x[1] > 1.5 else vee(x))
    assert not result.success and "x0" in result.message


@every_method
def test_no_value_on_part_of_the_box(method):
    assert_found(run(method, lambda x: np.nan if x[0] < 0.5 or x[1] < -1 else vee(x)))


@every_method
@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_no_value_anywhere(method, hole):
    result = run(method, lambda x: hole, max_evals=200)
    assert result.status == Stop.NO_VALUE and not result.success and np.isnan(result.fun)


@every_method
def test_overwriting_x_changes_nothing(method):
    def vandal(x):
        value = vee(x)
        x[:] = 99
        return value

    x0 = np.array([2.0, 2.0])
    spoilt, clean = (run(method, fun, x0=x0, max_evals=150) for fun in (vandal, vee))
    assert spoilt.x.tolist() == clean.x.tolist() and x0.tolist() == [2, 2]


@every_method
@pytest.mark.parametrize("x0", [(3, 3), np.array([30, -30]), None], ids=str)
def test_minimum_on_a_bound_from_any_start(method, x0):
    assert_found(run(method, x0=x0, bounds=[(1.5, 3), (-3, 3)]), [1.5, -0.5])


@every_method
def test_equal_bounds_fix_a_variable(method):
    assert_found(run(method, bounds=[(2, 2), (-3, 3)], max_evals=500), [2, -0.5])
    result = run(method, bounds=[(2, 2), (0, 0)])
    assert (result.fun, result.nfev, result.success) == (2, 1, True)


@pytest.mark.parametrize("method", BOXLESS)
def test_one_sided_bounds_from_a_start_on_them(method):
    assert_found(run(method, x0=[0, 1], bounds=[(0, None), (-np.inf, 1)]))


@pytest.mark.parametrize("method", sorted(METHODS.keys() - set(BOXLESS)))
@pytest.mark.parametrize("side", [(0, None), (-1e308, 1e308)])
def test_methods_that_need_a_box_say_so(method, side):
    with pytest.raises(rpvm.InputError, match="finite bounds"):
        run(method, bounds=[side, side])


@every_method
def test_reversed_bounds(method):
    with pytest.raises(rpvm.InputError, match="variable 1 are reversed"):
        run(method, bounds=[(-3, 3), (3, -3)])


@every_method
@pytest.mark.parametrize("value", [None, [1.0, 2.0], "1", 1j], ids=repr)
def test_a_value_that_turns_bad_in_mid_run(method, value):
    values = iter([5.0] * 7 + [value] * 1000)
    with pytest.raises(rpvm.InputError, match="one real number"):
        run(method, lambda x: next(values))


# Dual annealing asks for one point at a time, for which the sum is right.
@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"dual_annealing"}))
def test_a_vectorized_function_that_sums_over_the_batch(method):
    with pytest.raises(rpvm.InputError, match="vectorized=True"):
        rpvm.minimize(
            lambda x: abs(x).sum(), [2, 2], method=method, bounds=BOX, vectorized=True, seed=0
        )


@pytest.mark.parametrize("method", GLOBAL)
def test_flat_steps(method):
    assert run(method, lambda x: np.floor(vee(x)), max_evals=1200).fun == 0


@every_method
def test_a_constant_ends_by_itself(method):
    assert run(method, lambda x: 1.0, max_evals=None).status == Stop.FLAT


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"sigma"}))
def test_noise(method):
    assert_found(run(method, lambda x: vee(x) + 1e-4 * np.random.randn()))


def test_noise_slows_sigma_but_does_not_stop_it():
    result = run("sigma", lambda x: vee(x) + 1e-3 * np.random.randn(), max_evals=2000)
    assert result.fun < vee([2, 2])


@pytest.mark.parametrize("method", BOXLESS)
def test_unbounded_below(method):
    result = run(method, lambda x: float(x[0]) + abs(float(x[1])), bounds=None, max_evals=None)
    assert not result.success and "unbounded" in result.message


@pytest.mark.parametrize("method", ["adaptive", "cma"])
def test_a_far_minimum_is_not_taken_for_none(method):
    result = run(method, lambda x: abs(x[0] - 1e7), x0=[0], bounds=None, max_evals=None)
    assert result.success and result.x == pytest.approx([1e7])


@every_method
def test_minus_infinity(method):
    assert run(method, lambda x: -np.inf if x[0] < 1.5 else vee(x)).status == Stop.UNBOUNDED


@every_method
def test_seed_zero_is_a_seed(method):
    first, again, other = (run(method, seed=seed, max_evals=150) for seed in (0, 0, 1))
    assert first.history.tolist() == again.history.tolist() != other.history.tolist()


@every_method
@pytest.mark.parametrize("budget", [1, 2, 5, 33])
def test_a_budget_smaller_than_a_batch(method, budget):
    result = run(method, max_evals=budget)
    assert (result.nfev, result.status) == (budget, Stop.BUDGET)


@every_method
@pytest.mark.parametrize("kind", [ValueError, TypeError, StopIteration, SystemExit])
@pytest.mark.parametrize("good_calls", [0, 40])
def test_the_objectives_own_exception_arrives(method, kind, good_calls):
    error, calls = kind("NaN is mine"), []

    def fragile(x):
        calls.append(x)
        if len(calls) > good_calls:
            raise error
        return vee(x)

    with pytest.raises(kind) as caught:
        run(method, fragile)
    assert caught.value is error and len(calls) == good_calls + 1


@every_method
def test_ctrl_c_keeps_the_best_point(method):
    values = []

    def slow(x):
        if len(values) == 45:
            raise KeyboardInterrupt
        values.append(vee(x))
        return values[-1]

    result = run(method, slow)
    assert (result.status, result.success, result.fun) == (Stop.INTERRUPTED, False, min(values))


@every_method
def test_an_unknown_option_suggests_the_nearest(method):
    with pytest.raises(rpvm.InputError, match="Did you mean 'max_evals'"):
        run(method, max_eval=10)
