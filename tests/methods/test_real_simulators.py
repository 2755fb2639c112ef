"""The adaptive method on what simulators give: few digits, few evaluations, and many minima."""

import re
import zlib

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import rpvm

TIMES = np.linspace(0.1, 5, 30)


def printed(numbers):
    return np.array([float(f"{number:.5e}") for number in np.ravel(numbers)])


def with_error(model, x):
    random = np.random.default_rng(zlib.crc32(x.tobytes()))
    return (outputs := np.ravel(model(x))) * (1 + 1e-6 * random.uniform(-1, 1, len(outputs)))


SPOILERS = {
    "outputs": lambda model, x: printed(model(x)),
    "inputs": lambda model, x: np.ravel(model(printed(x))),
    "single precision": lambda model, x: np.float32(np.ravel(model(np.float32(x)))).astype(float),
    "an integrator": with_error,
}
spoilt = pytest.mark.parametrize("spoil", SPOILERS.values(), ids=SPOILERS)


def decays(p):
    return p[0] * np.exp(-p[1] * TIMES) + p[2] * np.exp(-p[3] * TIMES)


@spoilt
@pytest.mark.parametrize("x0", [[100, 1, 300, 7], [205, 0.51, 98, 3.1]], ids=["cold", "warm"])
def test_a_fit_with_six_digits_takes_a_few_jacobians(spoil, x0):
    data = decays([200, 0.5, 100, 3]) + np.random.default_rng(0).normal(0, 0.5, len(TIMES))
    least = 2 * least_squares(lambda p: decays(p) - data, x0).cost
    result = rpvm.minimize(lambda p: spoil(decays, p) - data, x0, loss="l2", max_evals=70, seed=0)
    assert ((decays(result.x) - data) ** 2).sum() < 1.01 * least


@spoilt
@pytest.mark.parametrize("x0", [[15] * 5, [6.2, 5.4, 4.6, 3.6, 2.2]], ids=["cold", "warm"])
def test_a_design_with_six_digits_reaches_its_closed_form(spoil, x0):
    loads = np.array([61, 37, 19, 7, 1])

    def cantilever(x):
        weight, sag = spoil(lambda x: [x.sum(), loads @ (1 / x**3)], x)
        return {"fun": weight, "ineq": 1 - sag}

    result = rpvm.minimize(cantilever, x0, bounds=[(1, 20)] * 5, max_evals=150, seed=0)
    assert result.maxcv < 1e-7
    assert result.fun == pytest.approx((loads**0.25).sum() ** (4 / 3), rel=1e-3)


@spoilt
@pytest.mark.parametrize("batch", [1, 8])
def test_a_kinked_scalar_with_six_digits_is_solved(spoil, batch):
    shor = rpvm.problems.get("shor")
    keywords = {"bounds": shor.box, "max_evals": 1000, "batch": batch, "seed": 0}
    result = rpvm.minimize(lambda x: spoil(shor.fun, x)[0], **keywords)
    assert shor.fun(result.x) < 1.001 * shor.f_star


def bowl(x):
    return ((x - np.linspace(-3, 2, len(x))) ** 2).sum() + 0.3 * x[0] * x[1]


def lowest_of_bowl(n):
    hessian = 2 * np.eye(n)
    hessian[0, 1] = hessian[1, 0] = 0.3
    return bowl(np.linalg.solve(hessian, 2 * np.linspace(-3, 2, n)))


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_function_is_nearly_solved_by_the_first_points(seed):
    result = rpvm.minimize(bowl, bounds=[(-5, 5)] * 10, max_evals=100, seed=seed)
    assert result.fun - lowest_of_bowl(10) < 1e-2


def test_the_points_of_start_from_go_into_the_first_model(tmp_path):
    points = np.random.default_rng(0).uniform(-5, 5, (40, 6))
    table = pd.DataFrame(points, columns=[*"abcdef"]).assign(fun=[*map(bowl, points)])
    table.to_csv(tmp_path / "earlier.csv", index=False)
    variables = {name: {"bounds": [-5, 5]} for name in "abcdef"}

    def gap(start_from):
        keywords = {"variables": variables, "start_from": start_from, "max_evals": 8, "seed": 0}
        result = rpvm.minimize(lambda p: bowl(np.array([*p.values()])), **keywords)
        return result.fun - lowest_of_bowl(6)

    table.nsmallest(1, "fun").to_csv(tmp_path / "best.csv", index=False)
    assert gap(tmp_path / "earlier.csv") < gap(tmp_path / "best.csv") / 10


def counts(result):
    found = re.search(r"(\d+) of (\d+) independent starts ended at this value", result.message)
    return int(found[1]), int(found[2])


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_with_one_minimum_stops_once_its_starts_agree(seed):
    data = 3 * TIMES / (0.7 + TIMES) + np.random.default_rng(0).normal(0, 0.05, len(TIMES))
    keywords = {"bounds": [(0.1, 10)] * 2, "loss": "l2", "seed": seed}
    result = rpvm.minimize(lambda p: p[0] * TIMES / (p[1] + TIMES) - data, **keywords)
    assert result.success and result.nfev < 500 and counts(result) == (6, 6)
    assert "may exist" not in result.message


def test_starts_that_end_elsewhere_are_counted_and_put_off_the_stop():
    def wave(p):
        return np.sin(p[0] * TIMES) - np.sin(11.3 * TIMES)

    result = rpvm.minimize(wave, bounds=[(0, 18)], loss="l2", seed=0)
    agreeing, starts = counts(result)
    assert result.x == pytest.approx([11.3]) and starts > 2 * agreeing and result.nfev > 500


def test_the_message_says_when_the_evidence_is_thin():
    result = rpvm.minimize(bowl, [1, 1], restarts=0, seed=0)
    assert result.message.endswith("No second start has checked this minimum.")
    rugged = rpvm.problems.get("rotated_rastrigin", n=10)
    result = rpvm.minimize(rugged.fun, bounds=rugged.box, vectorized=True, restarts=12, seed=0)
    assert counts(result)[0] < 3 and result.message.endswith("A lower minimum may exist.")


def test_a_piece_that_is_level_at_the_start_is_not_taken_for_few_digits():
    def pieces(x):  # CB3, whose minimum is 2.
        return [x[0] ** 4 + x[1] ** 2, ((2 - x) ** 2).sum(), 2 * np.exp(x[1] - x[0])]

    for seed in range(3):
        result = rpvm.minimize(pieces, [2, 2], loss="max", restarts=0, seed=seed)
        assert result.fun == pytest.approx(2, abs=1e-12)
