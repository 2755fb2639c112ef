import math

import numpy as np
import pytest
from study_support import run

import rpvm
from rpvm.methods.paper import metrics


def solve(name, **options):
    problem = rpvm.problems.get(name)
    settings = {"bounds": problem.bounds, "vectorized": True, "seed": 1, "a": 0.01} | options
    result = rpvm.minimize(problem.fun, problem.x0, method="paper", **settings)
    return result.fun - problem.f_star


def recorded(fun, **options):
    """All the points that a run evaluates, in order."""
    points = []
    rpvm.minimize(lambda x: points.append(x) or fun(x), method="paper", seed=0, **options)
    return np.array(points)


def test_table4_reaches_the_known_minima(tmp_path):
    results = rpvm.Study.from_file("table4", repeats=6).run(tmp_path, 0, report=False)
    gaps = results.summary.set_index("problem")["gap_mean"]
    limits = {"crescent": 1e-9, "mifflin2": 1e-9, "wolfe": 1e-9, "colville1": 1e-4, "gill": 1e-2}
    assert all(-1e-10 < gaps[name] < limit for name, limit in limits.items()), gaps


def test_the_descent_alone_solves_the_problems_in_two_variables(tmp_path):
    study = {
        "problems": ["crescent", "mifflin2", "wolfe"],
        "solvers": {"method": "paper", "n_sto": 0},
        "repeats": 100,
    }
    assert (run(study, tmp_path).summary["gap_mean"].abs() < 1e-9).all()


@pytest.mark.parametrize("direction", ["normalized", "plain"])
@pytest.mark.parametrize("step", ["optimal", "wolfe"])
@pytest.mark.parametrize("metric", ["uryasev", "shor", "bfgs", "dfp"])
def test_variable_metrics_pass_the_kink_that_stops_steepest_descent(metric, step, direction):
    assert solve("wolfe", n_sto=0, k_max=150, metric=metric, step=step, direction=direction) < 1e-6


def test_identity_metric_and_fixed_step_is_plain_gradient_descent():
    options = {"metric": "identity", "step": "fixed", "direction": "plain", "omega": 0.1}
    slope = np.array([1.0, -2.0])
    result = rpvm.minimize(
        lambda x: slope @ x,
        [0, 0],
        method="paper",
        jac=lambda x: slope,
        n_sto=0,
        k_max=1,
        **options,
    )
    steps = -result.x / slope / 0.1
    assert steps[0] == pytest.approx(steps[1])
    assert 1 <= steps[0] < 2  # The gradient is taken a little past the step, and that point counts.


@pytest.mark.parametrize("update", [metrics.bfgs, metrics.dfp])
def test_factored_updates_equal_the_textbook_formulas(update):
    random = np.random.default_rng(0)
    for n in (2, 3, 7):
        factor, root = random.normal(size=(2, n, n))
        old, step = random.normal(size=(2, n))
        s = factor @ step
        y = root @ root.T @ s
        terms = update((factor.T @ old)[None], (factor.T @ (old + y))[None], step[None])
        new = metrics.updated(factor[None], terms)[0]
        h, mix = factor @ factor.T, np.eye(n) - np.outer(s, y) / (s @ y)
        kept = (
            mix @ h @ mix.T if update is metrics.bfgs else h - np.outer(h @ y, h @ y) / (y @ h @ y)
        )
        np.testing.assert_allclose(new @ new.T, kept + np.outer(s, s) / (s @ y), atol=1e-9)


def test_a_given_gradient_is_used():
    def fun(x):
        return abs(x[0] - 1) + 10 * abs(x[1] + x[0])

    def jac(x):
        return np.sign(x[0] - 1) * np.array([1, 0]) + 10 * np.sign(x[1] + x[0])

    result = rpvm.minimize(fun, [3, 3], method="paper", jac=jac, n_sto=0, k_max=300, seed=0)
    assert result.fun < 1e-9
    assert result.njev > 0


def test_differences_stand_in_for_a_gradient_that_is_nan():
    options = {"method": "nvma", "jac": lambda x: x * np.nan, "seed": 0}
    assert rpvm.minimize(lambda x: abs(x - 1).sum(), [3, 4], **options).fun < 1e-9


def egg_crate(x):
    return (x * x + 10 * (1 - np.cos(2 * np.pi * x))).sum(axis=0)


def egg_crate_gradient(x):
    return 2 * x + 20 * np.pi * np.sin(2 * np.pi * x)


# With the offset, differences as narrow as those at the last minimum are lost in rounding.
@pytest.mark.parametrize(("offset", "jac"), [(0, None), (1e9, None), (0, egg_crate_gradient)])
def test_the_step_from_a_perturbed_point_goes_downhill(offset, jac):
    n_sto, ladder = 30, 12  # No other batch has either size.
    batches, slopes = [], []

    def fun(x):
        batches.append(x.reshape(3, -1).T.copy())
        return offset + egg_crate(x)

    # The descent has converged by k = 30, and does not rest yet.
    options = {"n_sto": lambda k: n_sto * (k >= 30), "k_max": 36, "omega_max": 0.5, "jac": jac}
    for seed in range(8):
        batches.clear()
        rpvm.minimize(fun, [3.2, -5.1, 4.3], method="paper", vectorized=True, seed=seed, **options)
        lowest, winner = np.inf, None
        for points in batches:
            if winner is not None and len(points) == ladder:
                slopes.append(egg_crate_gradient(winner) @ (points[0] - winner))
                winner = None
            values = offset + egg_crate(points.T)
            if len(points) == n_sto and values.min() < lowest:
                winner = points[values.argmin()]
            lowest = min(lowest, values.min())
    assert len(slopes) >= 10
    assert max(slopes) < 0


def test_a_perturbed_point_wakes_a_resting_descent():
    def fun(x):
        return min(x @ x, (x - 2) @ (x - 2) - 1)

    options = {"k_max": 202, "n_sto": lambda k: 500 * (k == 200), "a": 10, "omega_max": 1.5}
    result = rpvm.minimize(fun, [0, 0], method="paper", seed=0, **options)
    assert result.nfev < 3000  # 200 iterations without a rest would take 7,800.
    np.testing.assert_allclose(result.x, [2, 2], atol=0.01)


def test_perturbations_have_the_spread_of_equation_33():
    options = {"descent": False, "k_max": 3, "n_sto": 3000, "a": 0.5, "d": 3, "sigma": 2}
    points = recorded(lambda x: float(x @ x > 0), x0=[0, 0], **options)
    for k, drawn in enumerate(points[1:].reshape(3, -1)):
        assert drawn.std() == pytest.approx(2 * math.sqrt(0.5 / math.log(k + 3)), rel=0.03)
        assert abs(drawn.mean()) < 0.06


def test_n_sto_may_depend_on_k():
    points = recorded(np.sum, x0=[0], descent=False, k_max=4, n_sto=lambda k: 10 * k)
    assert len(points) == 1 + 0 + 10 + 20 + 30


def test_the_first_step_is_no_longer_than_omega_max():
    points = recorded(np.sum, x0=[0, 0], k_max=1, n_sto=0, omega_max=0.5)
    line = points[:-3]  # The last three are the next gradient's.
    assert np.linalg.norm(line, axis=1).max() == pytest.approx(0.5, rel=1e-4)


def test_a_one_sided_bound_holds_at_every_point():
    options = {"bounds": [(1, None), (None, 2)], "k_max": 60, "n_sto": 5}
    points = recorded(lambda x: abs(x[0]) + abs(x[1] - 5), x0=[4, -4], **options)
    assert points[:, 0].min() == 1
    assert points[:, 1].max() == 2
    assert [1, 2] in points.tolist()


def test_selection_is_elitist():
    problem = rpvm.problems.get("crescent")
    options = {"x0": problem.x0, "k_max": 10, "n_sto": 20}
    points = recorded(problem.fun, **options)
    result = rpvm.minimize(lambda x: problem.fun(x), method="paper", seed=0, **options)
    assert result.fun == problem.fun(points.T).min()
    assert result.nfev == len(points)


def test_without_the_descent_only_perturbations_move():
    problem = rpvm.problems.get("mifflin2")
    assert solve("mifflin2", descent=False, n_sto=0) == problem.fun(problem.x0) - problem.f_star
    assert 1e-9 < solve("mifflin2", descent=False) < 1e-3


@pytest.mark.parametrize("scale", [1e-300, 1e250])
def test_the_descent_moves_whatever_the_scale_of_f(scale):
    def fun(x):
        return scale * (abs(x[0] - 1) + 2 * abs(x[1] + 0.5))

    result = rpvm.minimize(fun, [2, 2], method="paper", n_sto=0, k_max=100, seed=0)
    np.testing.assert_allclose(result.x, [1, -0.5], atol=1e-6)


def test_uryasevs_and_shors_updates_against_their_formulas():
    rng = np.random.default_rng(0)
    factor, old, new = rng.normal(size=(4, 4)), *rng.normal(size=(2, 4))
    p, q = factor.T @ old, factor.T @ new
    a, b, r = (v / np.linalg.norm(v) for v in (p, q, q - p))
    expected = {
        0.1: factor @ (np.eye(4) + 0.1 * (np.outer(a, b) + np.outer(b, a))),
        4.0: factor @ (np.eye(4) + (1 / 4 - 1) * np.outer(r, r)),
    }
    for update, size in ((metrics.uryasev, 0.1), (metrics.shor, 4.0)):
        terms = update(p[None], q[None], size)
        np.testing.assert_allclose(metrics.updated(factor[None], terms)[0], expected[size])
        np.testing.assert_allclose(metrics.carried(q[None], terms)[0], expected[size].T @ new)
    jump = new - old  # Shor's shrinks the jump of the gradient fourfold.
    assert np.linalg.norm(expected[4.0].T @ jump) == pytest.approx(np.linalg.norm(q - p) / 4)
