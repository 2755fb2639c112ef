"""The built-in problems against the values that their authors publish."""

import pickle

import numpy as np
import pytest
from scipy.cluster.vq import kmeans2

import rpvm
from rpvm import problems
from rpvm.errors import InputError

COLVILLE_X = [0.3, 0.333468, 0.4, 0.428310, 0.223965]
GILL_X = [-0.602215, 0.490698, 0.309557, 0.141623, 0.054204]
GILL_X += [0.028647, 0.019714, 0.013681, 0.008729, 0.004466]
SHELL_X = [*COLVILLE_X, 0, 0, 5.174044, 0, 3.061108, 11.839549, 0, 0, 0.103897, 0]
EL_ATTAR_X = [2.240744, 1.857688, 6.770049, -1.644898, 0.165892, 0.742285]

# Lukšan and Vlček: n, f(x0), f* and x*.
FIXED = {
    "rosenbrock": (2, 24.2, 0, [1, 1]),
    "crescent": (2, 4.25, 0, [0, 0]),
    "cb2": (2, 5.41, 1.9522245, [1.139038, 0.899560]),
    "cb3": (2, 20, 2, [1, 1]),
    "dem": (2, 6, -3, [0, -3]),
    "ql": (2, 56, 7.2, [1.2, 2.4]),
    "lq": (2, 1, -1.4142136, [0.707107, 0.707107]),
    "mifflin1": (2, -0.8, -1, [1, 0]),
    "mifflin2": (2, 4.75, -1, [1, 0]),
    "wolfe": (2, 60.20797289, -8, [-1, 0]),
    "rosen_suzuki": (4, 0, -44, [0, 1, 2, -1]),
    "shor": (5, 80, 22.600162, [1.124351, 0.979462, 1.477708, 0.920233, 1.124292]),
    "colville1": (5, 20, -32.348679, COLVILLE_X),
    "hs78": (5, 72.75, -2.9197004, [-1.717144, 1.595710, 1.827246, -0.763643, -0.763643]),
    "el_attar": (6, 24.25441596, 0.5598131, EL_ATTAR_X),
    "maxquad": (10, 5337.066429, -0.8414083, None),
    "gill": (10, 189.0225176, 9.7857721, GILL_X),
    "steiner2": (12, 25.73270345, 16.703838, None),
    "maxq": (20, 400, 0, [0] * 20),
    "maxl": (20, 20, 0, [0] * 20),
    "goffin": (50, 1225, 0, [3.7] * 50),
    "mxhilb": (50, 4.499205338, 0, [0] * 50),
    "l1hilb": (50, 68.81721793, 0, [0] * 50),
    "shell_dual": (15, 2400.010526, 32.348679, SHELL_X),
}


def scalable(n):
    """Haarala, Miettinen and Mäkelä: f(x0), f*, and the value of every variable at x*."""
    return {
        "generalized_maxq": (n * n, 0, 0),
        "generalized_mxhilb": (sum(1 / j for j in range(1, n + 1)), 0, 0),
        "chained_lq": (n - 1, -(n - 1) * 2**0.5, 0.5**0.5),
        "chained_cb3_1": (20 * (n - 1), 2 * (n - 1), 1),
        "chained_cb3_2": (20 * (n - 1), 2 * (n - 1), 1),
        "active_faces": (np.log(n + 1), 0, 0),
        "brown2": (2 * (n - 1), 0, 0),
        "chained_crescent_1": (6 * n - 7.75, 0, 0),
        "chained_crescent_2": (6 * n - 7.75, 0, 0),
    }


def random_points(problem, count):
    lower, upper = np.array(problem.box).T
    return np.random.default_rng(0).uniform(lower, upper, (count, problem.n)).T


def test_the_catalogue_holds_each_collection_whole():
    def members(*collections):
        return {entry.name for entry in problems.catalogue() if entry.collection in collections}

    assert members("paper") == {"crescent", "mifflin2", "wolfe", "colville1", "gill"}
    assert members("paper", "luksan_vlcek") == set(FIXED)
    assert members("large_scale") == {*scalable(2), "chained_mifflin2"}
    assert len(set(problems.names())) == len(problems.catalogue()) == 40


@pytest.mark.parametrize("name", FIXED)
def test_published_values(name):
    n, at_start, f_star, x_star = FIXED[name]
    problem = problems.get(name)
    assert problem.n == n
    assert problem.fun(problem.x0) == pytest.approx(at_start, rel=1e-9)
    assert problem.f_star == pytest.approx(f_star, rel=1e-7)
    if x_star is None:
        found = rpvm.minimize(problem.fun, problem.x0, vectorized=True, seed=0, max_evals=4000)
        assert found.fun == pytest.approx(f_star, rel=1e-7)
        return
    # x* has six decimals, and a penalty multiplies their error.
    assert problem.fun(x_star) == pytest.approx(f_star, rel=5e-4 if name == "shell_dual" else 5e-5)
    assert all(low <= x <= high for x, (low, high) in zip(x_star, problem.box, strict=True))


@pytest.mark.parametrize("n", [2, 10, 1000])
@pytest.mark.parametrize("name", scalable(2))
def test_published_values_at_any_size(name, n):
    at_start, f_star, x_star = scalable(n)[name]
    problem = problems.get(name, n=n)
    assert problem.fun(problem.x0) == pytest.approx(at_start)
    assert problem.f_star == pytest.approx(f_star)
    assert problem.fun(np.full(n, x_star)) == pytest.approx(f_star)


@pytest.mark.parametrize(
    ("n", "f_star", "error"),
    [(2, -1, 1e-12), (10, -6.5146142107, 1e-9), (50, -34.795, 5e-4), (1000, -706.55, 5e-3)],
)
def test_chained_mifflin2(n, f_star, error):
    problem = problems.get("chained_mifflin2", n=n)
    assert problem.fun(problem.x0) == pytest.approx(4.75 * (n - 1))
    assert problem.f_star == pytest.approx(f_star, abs=error)


@pytest.mark.parametrize(
    ("points", "spacing"),
    [(5, 0.707106781), (7, 0.535898385), (10, 0.421279544), (12, 0.388730126)],
)
def test_point_spreading_has_packomanias_records(points, spacing):
    assert problems.get("point_spreading", points=points).f_star == pytest.approx(-spacing, 1e-8)


def test_point_spreading_of_a_grid():
    grid = np.array([(u, v) for u in (0, 0.5, 1) for v in (0, 0.5, 1)]).ravel()
    problem = problems.get("point_spreading", points=9)
    assert problem.fun(grid) == problem.f_star == -0.5
    assert problems.get("point_spreading", points=100).f_star is None


def test_nesterov():
    problem = problems.get("nesterov", n=3)
    assert problem.fun([1, 1, 1]) == problem.f_star == 0
    assert problem.fun([-1, 0, 2]) == 0.5 + 1 + 3


@pytest.mark.parametrize("name", ["kinked_rastrigin", "rotated_rastrigin", "ackley"])
def test_a_funnel_ends_at_0_away_from_the_centre_and_the_start(name):
    problem = problems.get(name, n=2)
    found = rpvm.minimize(
        problem.fun, bounds=problem.bounds, vectorized=True, seed=0, f_target=1e-9, max_evals=20_000
    )
    assert 0 == problem.f_star <= found.fun <= 1e-9
    reach = problem.box[0][1]
    assert min(abs(found.x).min(), abs(found.x - problem.x0).min()) > 0.19 * reach


def test_k_means_reaches_the_best_known_clustering_and_no_better():
    problem, data = problems.get("clustering", centres=5), problems.many_minima.cluster_data()
    ends = [kmeans2(data, 5, iter=30, minit="++", rng=seed)[0] for seed in range(40)]
    assert problem.best_known
    assert min(problem.fun(end.ravel()) for end in ends) == pytest.approx(problem.f_star, 1e-12)


@pytest.mark.parametrize("name", problems.names())
def test_a_point_has_the_same_bits_in_any_batch(name):
    problem = problems.get(name)
    points = random_points(problem, 67)
    untouched, values = points.copy(), problem.fun(points)
    assert values.shape == (67,)
    assert (values >= problem.f_star).all()
    assert [problem.fun(x) for x in points.T] == values.tolist()
    for part in (slice(1), slice(2), slice(3, 20), slice(None, None, -3)):
        assert np.array_equal(problem.fun(points[:, part]), values[part])
    assert np.array_equal(problem.fun(np.ascontiguousarray(points)), values)
    assert np.array_equal(pickle.loads(pickle.dumps(problem.fun))(points), values)
    assert np.array_equal(points, untouched)


@pytest.mark.parametrize("name", problems.names())
def test_the_start_lies_in_the_box_and_the_box_in_the_bounds(name):
    problem = problems.get(name)
    lower, upper = np.array(problem.box).T
    assert np.isfinite(problem.box).all()
    assert ((lower <= problem.x0) & (problem.x0 <= upper)).all()
    if problem.bounds:
        least, most = np.array(problem.bounds).T
        assert ((least <= lower) & (upper <= most)).all()


def test_sizes():
    assert problems.get("chained_lq").sizes == {"n": 50}
    assert problems.get("point_spreading", points=4.0).n == 8
    assert problems.get("Chained LQ", n=np.int64(3)).name == "chained_lq"


def test_a_problem_shares_nothing_that_can_be_changed():
    problems.get("maxq").x0[:] = 0
    assert problems.get("maxq").x0[0] == 1


@pytest.mark.parametrize(
    ("name", "sizes", "message"),
    [
        ("cresent", {}, "crescent"),
        ("gill", {"n": 3}, "one size"),
        ("point_spreading", {"point": 3}, "points"),
        *[("chained_lq", {"n": n}, "whole number") for n in (1, 2.5, True, "5", np.nan, 10**9)],
    ],
)
def test_a_bad_request_says_what_is_wrong(name, sizes, message):
    with pytest.raises(InputError, match=message):
        problems.get(name, **sizes)


@pytest.mark.parametrize("shape", [(3,), (5, 2), (2, 2, 2)])
def test_a_point_of_the_wrong_shape_is_refused(shape):
    with pytest.raises(InputError, match="shape"):
        problems.get("crescent").fun(np.zeros(shape))
