"""Constraints, against published minima."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from constrained_problems import CASES, COLVILLE_A, COLVILLE_B, at_least_zero, rosenbrock, zero
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import csr_array

import rpvm
from rpvm.methods import METHODS
from rpvm.methods.stops import Stop

BOX = [(-3, 3), (-3, 3)]
DISC = at_least_zero(lambda x: 2 - x[0] ** 2 - x[1] ** 2)
CIRCLE = zero(DISC["fun"])


def tilt(x):
    """On the disc and on the circle, it is least at (-1, -1)."""
    return x[0] + x[1]


def run(constraints, fun=tilt, **keywords):
    keywords = {"x0": [2, 0.5], "seed": 0, "max_evals": 500} | keywords
    return rpvm.minimize(fun, constraints=constraints, **keywords)


def test_colville_by_its_constraints():
    case = CASES["colville"]
    result = run(case.constraints, case.fun, x0=case.x0, bounds=case.bounds, max_evals=None)
    assert result.success and result.fun == case.fun(result.x)
    assert result.fun == pytest.approx(case.f_star, abs=1e-6)
    assert result.maxcv == max(0, *(COLVILLE_B - COLVILLE_A @ result.x)) <= 1e-8
    assert result.history[-1].tolist() == (result.nfev, result.fun)
    assert (np.diff(result.history.fun) <= 0).all()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # The cubics overflow far out.
@pytest.mark.parametrize("name", CASES)
def test_published_minima(name):
    case = CASES[name]
    slack = 1e-4 * max(1, abs(case.f_star))
    limits = {"f_target": case.f_star + slack, "max_evals": 30000}
    result = run(case.constraints, case.fun, x0=case.x0, bounds=case.bounds, **limits)
    assert result.status == Stop.TARGET and result.maxcv <= 1e-8
    assert result.fun > case.f_star - slack / 100


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("constraint", [DISC, CIRCLE], ids=["disc", "circle"])
def test_every_method(method, constraint):
    result = run(constraint, method=method, bounds=BOX, f_target=-1.99, max_evals=8000)
    assert result.success and result.maxcv <= 1e-8 and -2 - 1e-7 < result.fun <= -1.99


@pytest.mark.parametrize(
    "half_plane",
    [
        {"type": "INEQ", "fun": lambda x, low: x[0] - low, "args": (1,)},
        {"type": "ineq", "fun": lambda x: x[0] - 1, "jac": lambda x: [1, 0]},
        [LinearConstraint([1, 0], 1), LinearConstraint([[0, 1]], ub=5)],
        LinearConstraint(csr_array([[1.0, 0.0]]), 1, 7),
        NonlinearConstraint(lambda x: x, [1, -np.inf], np.inf),
        Bounds([1, -9], [9, 9]),
    ],
)
def test_scipys_forms(half_plane):
    assert run(half_plane, lambda x: x @ x).x == pytest.approx([1, 0], abs=1e-4)


@pytest.mark.parametrize(("f_scale", "row_scale"), [(1e9, 1e-9), (1e-9, 1e6)])
def test_bad_scaling(f_scale, row_scale):
    result = run(zero(lambda x: row_scale * (x @ x - 2)), lambda x: f_scale * tilt(x))
    assert result.x == pytest.approx([-1, -1], abs=1e-3)


def test_a_start_where_f_is_far_steeper_than_at_the_minimum():
    circle = zero(lambda x: x @ x - 1)
    assert run(circle, rosenbrock, x0=[30, -40], f_target=0.045675, max_evals=30000).success


def test_gradients_are_used_when_the_constraints_have_them_too():
    with_jac = run(DISC | {"jac": lambda x: -2 * x}, jac=lambda x: [1, 1])
    without = run(DISC, jac=lambda x: [1, 1])
    assert with_jac.njev > 0 == without.njev
    assert [with_jac.fun, without.fun] == pytest.approx([-2, -2])


@pytest.mark.parametrize(
    "disc",
    [
        lambda x: 2 - (x**2).sum(axis=0),
        lambda x: 2 - (x**2).sum(),
        lambda x: 2 - x @ x,
        lambda x: 2 - x[0] ** 2 - (x[1] ** 2).sum(),
        lambda x: 2 - ((x - np.zeros((2, 1))) ** 2).sum(axis=0),
    ],
)
def test_beside_a_vectorized_objective_a_constraint_may_be_either(disc):
    assert run(at_least_zero(disc), vectorized=True).fun == pytest.approx(-2, abs=1e-5)


def test_a_fixed_variable():
    assert run(CIRCLE, bounds=[(-3, 3), (1, 1)]).x == pytest.approx([-1, 1])
    assert run(DISC, bounds=[(2, 2), (1, 1)]).status == Stop.INFEASIBLE


@pytest.mark.parametrize("method", ["adaptive", "cma", "differential_evolution"])
def test_an_infeasible_end_is_no_success(method):
    result = run([DISC, LinearConstraint([1, 0], 2)], method=method, bounds=BOX, f_target=9)
    assert (result.status, result.success) == (Stop.INFEASIBLE, False)
    x = result.x
    assert result.maxcv == pytest.approx(max(x @ x - 2, 2 - x[0])) and result.fun == tilt(x)


@pytest.mark.parametrize("kind", [at_least_zero, zero])
def test_unbounded_on_the_feasible_set(kind):
    result = run(kind(lambda x: x[1] - 0.3 * x[0] - 1), lambda x: x[0], max_evals=None)
    assert result.status == Stop.UNBOUNDED


def test_a_far_minimum_is_not_taken_for_none():
    result = run(at_least_zero(lambda x: x + 1e6), max_evals=None)
    assert result.success and result.fun == pytest.approx(-2e6)


def test_a_constraint_without_a_value_is_broken():
    root = at_least_zero(lambda x: np.nan if x[0] < 0 else np.sqrt(x[0]) - 1)
    assert run(root, lambda x: x @ x, x0=[-0.5, 1]).x == pytest.approx([1, 0], abs=1e-2)


@pytest.mark.parametrize("budget", [1, 2, 3, 4, 5, 7, 64, 65, 66, 67])
def test_all_evaluations_count_and_stay_in_the_box(budget):
    calls = []

    def inside(x):
        assert (abs(x) <= 2).all()
        return CIRCLE["fun"](x)

    def counted(x):
        calls.append(inside(x))
        return tilt(x)

    result = run(zero(inside), counted, bounds=[(-2, 2)], max_evals=budget)
    assert result.nfev == len(calls) <= budget and not result.success


def test_a_callback_sees_the_objectives_own_values():
    def callback(xk, state):
        assert state.fun == tilt(xk) and state.maxcv == pytest.approx(abs(2 - xk @ xk), abs=1e-12)
        return state.nit == 5

    assert run(CIRCLE, callback=callback).status == Stop.CALLBACK


def test_workers_change_nothing():
    with ThreadPoolExecutor(2) as pool:
        assert run(CIRCLE, workers=pool.map).x.tolist() == run(CIRCLE).x.tolist()


@pytest.mark.parametrize("method", ["adaptive", "dual_annealing"])
@pytest.mark.parametrize("good_calls", [0, 6, 30, 72, 80])
def test_a_constraints_own_exception_arrives(method, good_calls):
    calls = []

    def fragile(x):
        calls.append(x)
        if len(calls) > good_calls:
            raise ValueError("NaN is mine")
        return CIRCLE["fun"](x)

    with pytest.raises(ValueError, match="NaN is mine"):
        run(zero(fragile), method=method, bounds=BOX)


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (tilt, "must be a dict"),
        ({"type": "<=", "fun": tilt}, '"eq" or "ineq"'),
        ({"type": "eq", "func": tilt}, "Did you mean 'fun'"),
        ({"type": "eq"}, "fun must be a function"),
        (at_least_zero(lambda x: x[0] > 1), "True or False"),
        (at_least_zero(lambda x: [x[0] > 1]), "True or False"),
        (at_least_zero(lambda x: None), "real numbers"),
        (at_least_zero(lambda x: x[x > 1]), "as many values"),
        (zero(tilt) | {"jac": lambda x: [1, 2, 3]}, "must have shape"),
        (LinearConstraint([1, 2, 3], 0), "3 columns"),
        (NonlinearConstraint(tilt, 1, 0), "no number lies between"),
        (NonlinearConstraint(tilt, [0, 0], 1), "gives 1 values"),
        (NonlinearConstraint(tilt, 0, 1, keep_feasible=True), "keep_feasible"),
    ],
)
def test_bad_constraints_are_named(constraint, words):
    with pytest.raises(rpvm.InputError, match=words):
        run(constraint, jac=lambda x: [1, 1])
