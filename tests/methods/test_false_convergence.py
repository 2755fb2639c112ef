"""Inputs on which a search can stop short. It finds the minimum, or claims no success."""

import numpy as np
import pytest

import rpvm
from rpvm.methods import METHODS
from rpvm.methods.stops import Stop

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SEEDS = range(3)


def by_value_and_by_parts(residuals, x0, **keywords):
    for seed in SEEDS:
        yield rpvm.minimize(lambda p: (residuals(p) ** 2).sum(), x0, seed=seed, **keywords)
        yield rpvm.minimize(residuals, x0, loss="l2", seed=seed, **keywords)


@pytest.mark.parametrize("start", [1e-9, 0, 1])
@pytest.mark.parametrize("upper", [1000, 1, None])
@pytest.mark.long
def test_a_tiny_variable_in_a_wide_box(start, upper):
    times = np.linspace(0, 5e-9, 20)

    def residuals(p):
        return p[0] * np.exp(-times / p[1]) - 2 * np.exp(-times / 1.5e-9)

    for result in by_value_and_by_parts(residuals, [1, start], bounds=[(0, 10), (0, upper)]):
        assert result.success and result.x == pytest.approx([2, 1.5e-9], rel=1e-6)


@pytest.mark.parametrize("bounds", [None, [(-1, 1)] * 2, [(0, 1000)] * 2])
@pytest.mark.long
def test_a_tiny_variable_that_starts_at_zero(bounds):
    def residuals(p):
        return np.array([p[0] - 0.5, np.tanh(p[1] / 1e-9 - 2)])

    for result in by_value_and_by_parts(residuals, [0, 0], bounds=bounds):
        assert result.x == pytest.approx([0.5, 2e-9], rel=1e-6)


@pytest.mark.parametrize("x0", [None, np.ones(4)])
@pytest.mark.parametrize(("lower", "sign"), [(1e-6, 1), (1e-6, -1), (0, 1)])
@pytest.mark.long
def test_rates_over_many_decades(x0, lower, sign):
    rates, times = np.array([2e-5, 0.01, 3, 300]), np.geomspace(1e-4, 1e6, 40)

    def residuals(k):
        return np.exp(-np.outer(times, sign * k)) @ [1, 2, 3, 4] - data

    data = np.exp(-np.outer(times, rates)) @ [1, 2, 3, 4]
    start, bounds = None if x0 is None else sign * x0, [sorted([sign * lower, sign * 1e3])] * 4
    results = [*by_value_and_by_parts(residuals, start, bounds=bounds)]
    right = [sign * result.x == pytest.approx(rates, rel=1e-5) for result in results]
    # About one run in 40 ends in another local minimum, and rounding decides which run.
    assert sum(right) >= len(results) - 2


@pytest.mark.parametrize("reach", [1e8, 1e30, 1e100])
@pytest.mark.parametrize("batch", [1, 16])
@pytest.mark.long
def test_a_vast_box_without_a_start(reach, batch):
    for seed in SEEDS:
        keywords = {"bounds": [(-reach, reach)] * 2, "seed": seed, "batch": batch}
        result = rpvm.minimize(lambda x: max(abs(x - 3)), **keywords)
        assert result.success and result.fun < 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_a_long_curved_valley(seed):
    """Meyer's thermistor fit (1970), with planted data."""
    heat, truth = np.arange(50, 130, 5), [0.0056, 6181, 345]
    wobble = np.sin(3 * heat)

    def model(b):
        return b[0] * np.exp(b[1] / (heat + b[2]))

    def squares(b):
        return ((model(b) - model(truth) - wobble) ** 2).sum()

    assert rpvm.minimize(squares, [2, 4e5, 2.5e4], seed=seed).fun <= squares(truth)


@pytest.mark.parametrize("method", METHODS)
def test_a_flat_function_is_no_success(method):
    def needle(x):
        return 1e25 if abs(x - 0.77).max() > 1e-9 else 0

    result = rpvm.minimize(needle, [0, 0], bounds=[(-5, 5)] * 2, method=method, seed=0)
    assert (result.status, result.success) == (Stop.FLAT, False) and "flat" in result.message


@pytest.mark.parametrize("batch", [1, 16])
def test_a_small_region_in_a_flat_function_is_looked_for(batch):
    def pit(x):
        return 1e25 if abs(x - 3).max() > 0.5 else abs(x - 3.1).sum()

    assert rpvm.minimize(pit, [0, 0], bounds=[(-5, 5)] * 2, seed=0, batch=batch).fun < 1e-9


@pytest.mark.parametrize("constant", [100, 1e6, 1e25, 1e300, np.nan])
@pytest.mark.parametrize("centre", [0.3, 0.333, 0.5], ids=["near", "very near", "on the edge"])
@pytest.mark.long
def test_accuracy_does_not_depend_on_a_constant_penalty(constant, centre):
    def fun(x):
        return constant if x.sum() > 1 else ((x - centre) ** 2).sum()

    least = 3 * max(centre - 1 / 3, 0) ** 2
    for seed in SEEDS:
        assert rpvm.minimize(fun, [-1, 0, -2], seed=seed).fun == pytest.approx(least, abs=1e-10)


@pytest.mark.parametrize("method", ["adaptive", "cma"])
@pytest.mark.parametrize(
    "fun", [lambda x: 1 / (1 + abs(x[0])), lambda x: (1 + x @ x) ** -0.25 - 7], ids=["1/x", "root"]
)
def test_a_function_that_levels_off_is_not_called_unbounded(fun, method):
    result = rpvm.minimize(fun, [1.0], method=method, seed=0)
    assert result.status in (Stop.LEVELS_OFF, Stop.CONVERGED) and "unbounded" not in result.message


@pytest.mark.parametrize("fun", [lambda x: -np.log1p(abs(x[0])), lambda x: -(abs(x[0]) ** 0.1)])
def test_a_slow_endless_fall_is(fun):
    assert rpvm.minimize(fun, [1.0], seed=0).status == Stop.UNBOUNDED


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.long
def test_on_a_curved_equality_success_means_the_minimum(method):
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1}
    options = {"paper": {"k_max": 20, "n_sto": 20}, "dual_annealing": {"maxiter": 50}}
    options |= {"differential_evolution": {"maxiter": 20}, "sigma": {"trials": 1}}
    keywords = {"bounds": [(-2, 2)] * 3, "constraints": sphere, "method": method, "seed": 0}
    result = rpvm.minimize(
        lambda x: x @ [1, 2, 2], [1, 1, 1], **keywords, **options.get(method, {})
    )
    assert result.success and result.fun == pytest.approx(-3, abs=1e-7)


OMEGA = 2 * np.pi * np.geomspace(1e4, 1e8, 25)
CIRCUITS = {
    "series": lambda r, c: np.hypot(r, 1 / (OMEGA * c + 1e-30)),
    "parallel": lambda r, c: r / np.hypot(1, OMEGA * r * c),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("loss", [None, "l2"])
@pytest.mark.parametrize("name", CIRCUITS)
def test_a_tiny_capacitance_is_found_from_zero(name, loss, seed):
    def misfits(p):
        return CIRCUITS[name](*p) / CIRCUITS[name](4700, 4e-11) - 1

    fun = misfits if loss else lambda p: misfits(p) @ misfits(p)
    result = rpvm.minimize(fun, [1000, 0], bounds=[(0, None)] * 2, loss=loss, seed=seed)
    assert result.success and result.x == pytest.approx([4700, 4e-11], rel=1e-4, abs=0)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("loss", [None, "l2"])
@pytest.mark.parametrize("height", [1e-20, 1e-44])
def test_a_tiny_peak_is_fitted_from_a_height_of_one(height, loss, seed):
    t = np.linspace(-5, 5, 41)

    def misfits(p):
        with np.errstate(all="ignore"):
            return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2)) - height * np.exp(-((t - 0.7) ** 2))

    fun = misfits if loss else lambda p: misfits(p) @ misfits(p)
    result = rpvm.minimize(fun, [1, 0, 1.5], loss=loss, seed=seed)
    assert np.abs(result.x) == pytest.approx([height, 0.7, 1], rel=1e-4, abs=0)


@pytest.mark.parametrize("seed", range(5))
def test_a_whole_number_on_a_log_scale_is_searched_in_every_decade(seed):
    def dips(p):
        deep, lesser = (np.exp(-(np.log(p["k"] / at) ** 2)) for at in (12, 3e5))
        return -2 * deep - lesser

    variables = {"k": {"bounds": [1, 1e6], "scale": "log", "integer": True}}
    assert rpvm.minimize(dips, variables=variables, seed=seed).params == {"k": 12}


@pytest.mark.parametrize("method", ["cma", "differential_evolution", "dual_annealing"])
@pytest.mark.parametrize(("length", "height"), [(1e-12, 1), (1, 1e-14)])
def test_the_peers_tolerances_follow_the_scale(method, length, height):
    def bowl(x):
        return height * ((x / length - [1, -2, 3]) ** 2).sum()

    result = rpvm.minimize(bowl, bounds=[(-5 * length, 5 * length)] * 3, method=method, seed=0)
    assert result.x / length == pytest.approx([1, -2, 3], abs=1e-3)
