"""The adaptive method, against minima that are published, planted or found by other solvers."""

import numpy as np
import pytest
from scipy.optimize import linprog, nnls, rosen, rosen_der

import rpvm
from rpvm import problems
from rpvm.evaluate.direct import Direct
from rpvm.goal.objective import Objective
from rpvm.methods.adaptive import ADAPTIVE
from rpvm.methods.adaptive.mirror import Mirror
from rpvm.methods.protocol import Limits
from rpvm.methods.stops import Stop
from rpvm.model.box import Box, read_domain
from rpvm.model.seeding import Seeding
from rpvm.problems.problem import Formula
from rpvm.run.loop import Loop
from rpvm.run.spec import RunSpec

CENTRE = np.array([[0.4], [0.7], [1.3]])
ORIGIN = np.zeros(3)


def cone(x):
    return np.abs(x - CENTRE).sum(axis=0)


def bowl(x):
    return ((x - CENTRE) ** 2).sum(axis=0)


def solve(columns, x0=ORIGIN, seed=0, **settings):
    """As a `Formula`, a function of columns is called without the cost of reseeding."""
    n = len(settings["bounds"] if x0 is None else x0)
    return rpvm.minimize(Formula(columns, n), x0, vectorized=True, seed=seed, **settings)


def solve_pack(problem, x0, bounds, seeds, limits):
    objective = Objective(problem.fun, vectorized=True)
    loop = Loop(
        RunSpec(ADAPTIVE, ADAPTIVE.options(), *read_domain(x0, bounds), list(seeds), limits)
    )
    with Seeding() as seeding:
        loop.solve(Direct(objective, seeding))
    return loop.state.outcome()


def target(problem):
    return problem.f_star + 1e-6 * max(1, abs(problem.f_star))


@pytest.mark.parametrize(
    ("name", "sizes", "budget"),
    [
        ("dem", {}, 300),
        ("rosenbrock", {}, 400),
        ("shor", {}, 600),
        ("colville1", {}, 1000),
        ("maxquad", {}, 3000),
        ("steiner2", {}, 2000),
        ("maxl", {}, 8000),
        ("gill", {}, 15_000),
        ("l1hilb", {}, 20_000),
        ("generalized_maxq", {"n": 100}, 80_000),
    ],
)
def test_kinked_problems_from_the_published_start(name, sizes, budget):
    problem = problems.get(name, **sizes)
    limits = Limits(budget, target(problem))
    outcome = solve_pack(problem, problem.x0, problem.bounds, range(3), limits)
    assert (outcome.stop == Stop.TARGET).all()


@pytest.mark.parametrize(
    ("name", "budget"),
    [
        ("ackley", 3000),
        ("rotated_rastrigin", 10_000),
        ("nesterov", 10_000),
        ("clustering", 5000),
        ("el_attar", 6000),
    ],
)
def test_most_runs_find_the_lowest_of_many_minima(name, budget):
    problem = problems.get(name)
    outcome = solve_pack(problem, None, problem.box, range(6), Limits(budget, target(problem)))
    assert (outcome.stop == Stop.TARGET).sum() >= 4


@pytest.mark.parametrize("name", ["crescent", "mifflin2", "wolfe", "colville1", "gill"])
def test_it_stops_by_itself_at_the_papers_minima(name):
    problem = problems.get(name)
    outcome = solve_pack(problem, problem.x0, problem.bounds, range(2), Limits())
    assert (outcome.stop == Stop.CONVERGED).all()
    assert outcome.fun == pytest.approx(problem.f_star, abs=1e-9)


@pytest.mark.parametrize("total", [np.sum, np.max])
def test_a_fit_agrees_with_linear_programming(total):
    times = np.linspace(-1, 1, 30)
    a, b = np.vander(times, 6), np.abs(times - 0.2)
    slack = np.eye(30) if total is np.sum else np.ones((30, 1))
    cost = np.r_[np.zeros(6), np.ones(slack.shape[1])]
    exact = linprog(cost, np.block([[a, -slack], [-a, -slack]]), np.r_[b, -b], bounds=(None, None))
    result = rpvm.minimize(lambda x: total(np.abs(a @ x - b)), np.zeros(6), seed=0, max_evals=2500)
    assert result.fun == pytest.approx(exact.fun, abs=1e-9)


@pytest.mark.parametrize("with_gradient", [False, True])
@pytest.mark.parametrize("upper", [5, None])
def test_a_minimum_on_bounds_from_a_start_on_them(upper, with_gradient):
    random = np.random.default_rng(0)
    a, b = random.normal(size=(16, 8)), random.normal(size=16)
    result = rpvm.minimize(
        lambda x: ((a @ x - b) ** 2).sum(),
        np.zeros(8),
        jac=(lambda x: 2 * (a @ x - b) @ a) if with_gradient else None,
        bounds=[(0, upper)] * 8,
        seed=0,
        max_evals=150 if with_gradient else 800,
    )
    assert result.x == pytest.approx(nnls(a, b)[0], abs=1e-6)


def test_a_gradient_spares_the_differences():
    settings = {"x0": np.zeros(10), "seed": 0, "f_target": 1e-10}
    without, given = (rpvm.minimize(rosen, jac=jac, **settings) for jac in (None, rosen_der))
    assert given.status == without.status == Stop.TARGET
    assert given.nfev < without.nfev / 3


def test_subgradients_solve_a_large_fit():
    random = np.random.default_rng(0)
    a, truth = random.normal(size=(600, 200)), random.normal(size=200)

    def loss(x):
        residual = a @ (x - truth)
        return np.abs(residual).sum(), np.sign(residual) @ a

    result = rpvm.minimize(loss, np.zeros(200), jac=True, seed=0, f_target=1e-6, max_evals=2000)
    assert result.x == pytest.approx(truth, abs=1e-7)


def test_in_a_box_scaling_by_powers_of_two_changes_no_bit():
    problem, scale = problems.get("rotated_rastrigin", n=3), 2.0 ** np.array([[-40], [0], [30]])
    plain = solve(problem.fun, None, bounds=problem.box, max_evals=3000)
    scaled = solve(
        lambda y: 2.0**-200 * problem.fun(y / scale),
        None,
        bounds=problem.box * scale,
        max_evals=3000,
    )
    assert np.array_equal(scaled.x, plain.x * scale[:, 0])
    assert np.array_equal(scaled.history.nfev, plain.history.nfev)


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (1e-200, 0), (1e200, 0), (1, 1e6)])
@pytest.mark.parametrize(
    ("scale", "shift"),
    [
        (1e-9, 0),
        (1, 1e5),
        (np.geomspace(1e-6, 1e6, 5)[:, None], 0),
        (np.geomspace(1e-6, 1e6, 5)[:, None], -np.eye(5)[:, 4:]),
    ],
)
def test_without_a_box_scales_and_shifts_cost_little(scale, shift, factor, offset):
    shor = problems.get("shor")
    result = solve(
        lambda y: factor * shor.fun(y / scale - shift) + offset,
        ((shor.x0[:, None] + shift) * scale)[:, 0],
        f_target=factor * target(shor) + offset,
        max_evals=700,
    )
    assert result.status == Stop.TARGET


@pytest.mark.parametrize(
    ("x0", "bounds"),
    [([1e-17, 1, 1e-300], None), (None, [(-1e12, 1e12)] * 3), (ORIGIN, [(-1e308, 1e308)] * 3)],
)
def test_a_start_or_a_box_that_says_nothing_of_the_scale(x0, bounds):
    assert solve(cone, x0, bounds=bounds, f_target=1e-9, max_evals=3000).status == Stop.TARGET


@pytest.mark.parametrize(
    ("columns", "f_star"),
    [
        (lambda x: np.where(x.sum(axis=0) > 0.9, np.nan, bowl(x)), 0.75),
        (lambda x: np.where(x[0] < 0.2, np.nan, cone(x)), 0),
        (lambda x: np.minimum(bowl(x), 1), 0),
        (lambda x: np.floor(30 * np.abs(x - CENTRE)).sum(axis=0), 0),
        (lambda x: np.expm1(50 * cone(x)), 0),
    ],
    ids=["at the edge of its domain", "no value at x0", "plateau", "stairs", "cliff"],
)
def test_where_differences_fail(columns, f_star):
    assert solve(columns, f_target=f_star + 1e-8).status == Stop.TARGET


@pytest.mark.parametrize("noise", [1e-6, 1e-2])
def test_noise_limits_the_accuracy_but_the_run_ends(noise):
    random = np.random.default_rng(0)
    result = solve(lambda x: bowl(x) + noise * random.normal(size=x.shape[1]))
    assert result.status == Stop.CONVERGED
    assert result.nfev < 50_000
    assert bowl(result.x[:, None]) < 3 * noise


def test_one_variable():
    result = solve(lambda x: np.abs(x[0] - 3) + np.abs(np.sin(5 * (x[0] - 3))), [0])
    assert result.success
    assert result.x == pytest.approx([3], abs=1e-11)


@pytest.mark.parametrize(
    "columns",
    [lambda x: x[0] + 0, lambda x: -bowl(x), lambda x: 100 * np.abs(x[0] - x[1]) - x[0]],
)
def test_an_unbounded_function_is_found_out_soon(columns):
    result = solve(columns)
    assert result.status == Stop.UNBOUNDED
    assert result.nfev < 3000


def test_a_budget_only_cuts_the_run_short():
    def visits(max_evals):
        seen = []
        result = rpvm.minimize(
            lambda x: seen.append(x[0]) or abs(x[0] - 1), [0], seed=1, max_evals=max_evals
        )
        return seen, result.status

    (short, cut), (own, stopped), (long, spent) = map(visits, (77, None, 4000))
    assert (len(short), len(long)) == (77, 4000)
    assert short == own[:77]
    assert own == long[: len(own)]
    assert (cut, stopped, spent) == (Stop.BUDGET, Stop.CONVERGED, Stop.CONVERGED)


@pytest.mark.parametrize("name", ["colville1", "point_spreading", "el_attar"])
def test_a_run_has_the_same_bits_alone_and_in_a_pack(name):
    problem = problems.get(name)
    pack = solve_pack(problem, problem.x0, problem.bounds, range(3), Limits(4000))
    alone = rpvm.minimize(
        lambda x: problem.fun(x), problem.x0, bounds=problem.bounds, seed=1, max_evals=4000
    )
    assert (alone.fun, alone.nit) == (pack.fun[1], pack.nit[1])
    assert np.array_equal(alone.x, pack.x[1])


def test_most_points_come_in_batches():
    problem, sizes = problems.get("chained_lq", n=20), []

    def counted(x):
        sizes.append(x.shape[1])
        return problem.fun(x)

    result = rpvm.minimize(counted, problem.x0, vectorized=True, seed=0, max_evals=5000)
    assert sum(size for size in sizes if size >= 20) > 0.85 * result.nfev


def test_the_mirror_covers_the_box_smoothly():
    box = Box(np.array([0, -np.inf, 2.0]), np.array([1, 3, np.inf]))
    mirror, random = Mirror(box, np.full(3, 100.0)), np.random.default_rng(0)
    points = random.normal(0, 3, (500, 3))
    images = mirror.image(points)
    assert images == pytest.approx(box.clip(images), abs=1e-14)
    assert mirror.image(mirror.source(box.clip(images))) == pytest.approx(images, abs=1e-12)
    differences = (mirror.image(points + 1e-7) - mirror.image(points - 1e-7)) / 2e-7
    assert mirror.slope(points) == pytest.approx(differences, abs=1e-4)
