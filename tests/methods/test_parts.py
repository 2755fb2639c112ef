"""`loss` and constraints, seen part by part: against linear programs, SciPy and planted minima."""

import numpy as np
import pandas as pd
import pytest
from constrained_problems import CASES
from scipy.optimize import least_squares, linprog, lsq_linear
from study_support import assert_same_rows, run, whole

import rpvm
from rpvm.methods import METHODS
from rpvm.methods.adaptive import hops, parts_descent, search
from rpvm.methods.stops import Stop

TIMES = np.linspace(0, 5, 40)
TRUTH, START = np.array([2, 0.5, 1, 3]), [1, 1, 1, 2]
SCALARS = {
    "l2": lambda r: (r * r).sum(),
    "l1": lambda r: abs(r).sum(),
    "linf": lambda r: abs(r).max(),
    "max": lambda r: r.max(),
}


def decays(p):
    return p[0] * np.exp(-np.multiply.outer(TIMES, p[1])) + p[2] * np.exp(
        -np.multiply.outer(TIMES, p[3])
    )


def misfit(p):
    return (decays(p).T - decays(TRUTH)).T


def misfit_slopes(p):
    slow, fast = np.exp(-p[1] * TIMES), np.exp(-p[3] * TIMES)
    return np.c_[slow, -p[0] * TIMES * slow, fast, -p[2] * TIMES * fast]


def linear(seed, m, n):
    random = np.random.default_rng(seed)
    a = random.normal(size=(m, n)) * 10 ** random.uniform(-2, 2, n)
    return a, a @ random.normal(size=n) + random.standard_t(2, m)


@pytest.mark.parametrize("bounds", [(None, None), (-0.3, 0.5)])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("loss", ["l2", "l1", "linf"])
def test_a_linear_fit_takes_a_few_jacobians(loss, seed, bounds):
    (a, b), m, n = linear(seed, 150, 6), 150, 6
    if loss == "l2":
        least = 2 * lsq_linear(a, b, bounds if bounds[0] else (-np.inf, np.inf), "bvls").cost
    else:
        slack = np.eye(m) if loss == "l1" else np.ones((m, 1))
        cost, sides = np.r_[np.zeros(n), np.ones(slack.shape[1])], [(0, None)] * slack.shape[1]
        rows = np.block([[a, -slack], [-a, -slack]])
        least = linprog(cost, rows, np.r_[b, -b], bounds=[bounds] * n + sides).fun
    keywords = {"loss": loss, "bounds": [bounds], "restarts": 0, "seed": 0}
    result = rpvm.minimize(lambda x: a @ x - b, np.zeros(n), **keywords)
    assert result.success and result.fun == pytest.approx(least, rel=1e-8)
    assert result.fun == SCALARS[loss](a @ result.x - b) and result.nfev < 12 * n


def test_ten_thousand_residuals():
    a, b = linear(0, 10_000, 8)
    least = -linprog(b, A_eq=a.T, b_eq=np.zeros(8), bounds=(-1, 1)).fun
    result = rpvm.minimize(lambda x: a @ x - b, np.zeros(8), loss="l1", restarts=0, seed=0)
    assert result.fun == pytest.approx(least, rel=1e-8) and result.nfev < 100


def test_a_fit_costs_about_what_scipys_does():
    calls, data = [], decays(TRUTH) + 0.01 * np.sin(37 * TIMES)
    theirs = least_squares(lambda p: calls.append(p) or decays(p) - data, START)
    ours = rpvm.minimize(lambda p: decays(p) - data, START, loss="l2", restarts=0, seed=0)
    assert ours.fun <= 2 * theirs.cost * (1 + 1e-9) and ours.nfev < 1.5 * len(calls)


@pytest.mark.parametrize("batch", [1, 3, 16])
@pytest.mark.parametrize("loss", ["l2", "l1", "linf"])
def test_a_jacobian_spares_the_differences(loss, batch):
    keywords = {"loss": loss, "f_target": 1e-12, "seed": 0, "batch": batch}
    without = rpvm.minimize(misfit, START, **keywords)
    given = rpvm.minimize(misfit, START, jac=misfit_slopes, **keywords)
    paired = rpvm.minimize(lambda p: (misfit(p), misfit_slopes(p)), START, jac=True, **keywords)
    assert without.status == given.status == Stop.TARGET and whole(paired) == whole(given)
    assert given.njev > 0 and (batch > 1 or given.nfev < without.nfev / 2)
    assert batch < 16 or without.rounds < 25


@pytest.mark.parametrize("loss", SCALARS)
@pytest.mark.parametrize("method", [name for name in METHODS if name != "adaptive"])
def test_other_methods_get_the_scalar(method, loss):
    keywords = {"x0": START, "bounds": [(0, 5)], "method": method, "seed": 0, "max_evals": 120}
    scalar = rpvm.minimize(lambda p: SCALARS[loss](misfit(p)), **keywords)
    result = rpvm.minimize(misfit, loss=loss, **keywords)
    assert result.pop("parts").tolist() == misfit(result.x).tolist()
    assert whole(result) == whole(scalar)


def test_they_get_its_gradient_too():
    keywords = {"x0": START, "method": "nvma", "k_max": 5, "seed": 0}
    by_hand = {
        "fun": lambda p: misfit(p) @ misfit(p),
        "jac": lambda p: 2 * misfit(p) @ misfit_slopes(p),
    }
    result = rpvm.minimize(misfit, jac=misfit_slopes, loss="l2", **keywords)
    assert result.x == pytest.approx(rpvm.minimize(**by_hand, **keywords).x, rel=1e-6)


def test_vectorized_and_told_residuals_give_the_same_run():
    keywords = {"x0": START, "loss": "l1", "seed": 0, "max_evals": 400}
    optimizer = rpvm.Optimizer(**keywords)
    while not optimizer.done:
        optimizer.tell([misfit(x) for x in optimizer.ask()])
    expected = whole(rpvm.minimize(misfit, **keywords))
    assert whole(optimizer.result) == expected
    assert whole(rpvm.minimize(misfit, vectorized=True, **keywords)) == expected


@pytest.mark.parametrize("jac", [None, misfit_slopes])
def test_a_journal_keeps_the_parts(tmp_path, jac):
    calls, keywords = [], {"x0": START, "loss": "l1", "seed": 0, "jac": jac}
    rpvm.minimize(misfit, max_evals=30, journal=tmp_path, **keywords)
    rest = rpvm.minimize(
        lambda p: calls.append(p) or misfit(p), max_evals=90, journal=tmp_path, **keywords
    )
    assert (
        whole(rest) == whole(rpvm.minimize(misfit, max_evals=90, **keywords)) and len(calls) == 61
    )
    assert pd.read_parquet(tmp_path)["parts"][0].tolist() == misfit(np.array(START)).tolist()
    with pytest.raises(rpvm.InputError, match="its loss is"):
        rpvm.minimize(misfit, journal=tmp_path, **keywords | {"loss": "l2"})


def test_a_study_compares_methods_on_a_loss_at_either_grain(tmp_path):
    problem = {"objective": misfit, "x0": START, "bounds": [(0, 5)], "loss": "Linf"}
    solvers = [
        {"method": ["adaptive", "cma", "paper"], "max_evals": 150},
        {"batch": 8, "max_evals": 200},
    ]
    cheap, slow = (
        run(
            {"problems": problem | {"journal": kept}, "solvers": solvers, "repeats": 3},
            tmp_path / str(kept),
        )
        for kept in (False, True)
    )
    assert_same_rows(cheap, slow)
    worst = cheap.runs.groupby("method", observed=True)["fun"].max()
    assert worst["adaptive"] < 1e-9 < worst["cma"]


@pytest.mark.parametrize("loss", ["l2", "l1", "max"])
def test_parts_with_kinks_of_their_own_do_no_worse_than_the_scalar(loss):
    a, c = np.random.default_rng(0).normal(size=(2, 20, 5))

    def parts(x):
        return abs(a @ (x - 1)) + abs(c @ (x - 1)) + 1

    def spent(fun, kind):
        keywords = {"loss": kind, "f_target": SCALARS[loss](parts(np.ones(5))) + 1e-6}
        results = [rpvm.minimize(fun, np.zeros(5), seed=seed, **keywords) for seed in range(4)]
        assert all(result.status == Stop.TARGET for result in results)
        return sum(result.nfev for result in results)

    assert spent(parts, loss) < 1.2 * spent(lambda x: SCALARS[loss](parts(x)), None)


@pytest.mark.parametrize("spoil", [lambda r: r.round(6), lambda r: (r + 1).astype("f4") - 1.0])
def test_residuals_with_few_digits(spoil):
    result = rpvm.minimize(
        lambda p: spoil(misfit(p)), 1.4 * TRUTH, loss="l2", f_target=1e-9, seed=0
    )
    assert result.status == Stop.TARGET and result.nfev < 300


@pytest.mark.parametrize("nothing", [np.nan, np.full(40, np.nan), np.r_[np.inf, np.zeros(39)]])
def test_points_without_a_value(nothing):
    def holed(p):
        return nothing if p[1] > 0.9 or np.sin(1e5 * p.sum()) > 0.95 else misfit(p)

    assert rpvm.minimize(holed, START, loss="l2", f_target=1e-16, seed=0).status == Stop.TARGET


def test_a_loss_under_constraints():
    a, b = linear(1, 30, 3)
    cost, rows = np.r_[0, 0, 0, np.ones(30)], np.block([[a, -np.eye(30)], [-a, -np.eye(30)]])
    least = linprog(cost, rows, np.r_[b, -b], [1 - cost], [1], bounds=(None, None)).fun
    keywords = {"loss": "l1", "constraints": {"type": "eq", "fun": lambda x: x.sum() - 1}}
    result = rpvm.minimize(lambda x: a @ x - b, np.zeros(3), restarts=0, seed=0, **keywords)
    assert result.success and result.fun == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("batch", [1, 12])
@pytest.mark.parametrize("name", CASES)
def test_one_descent_reaches_a_published_minimum(name, batch):
    case = CASES[name]
    given = {"bounds": case.bounds, "constraints": case.constraints, "batch": batch}
    with np.errstate(all="ignore"):
        result = rpvm.minimize(case.fun, case.x0, restarts=0, seed=0, **given)
    assert result.success and result.fun == pytest.approx(case.f_star, rel=1e-6, abs=1e-6)
    assert result.rounds < 800


def clearance(x):
    """A chain of five springs must not resonate near a whole frequency. This has many kinks."""
    k = 1 + 0.6 * x
    stiffness = np.diag(k + np.r_[k[1:], 0]) - np.diag(k[1:], 1) - np.diag(k[1:], -1)
    frequencies = np.sqrt(np.linalg.eigvalsh(stiffness))
    return [abs(frequencies[:, None] - [1, 2, 3, 4, 5]).min() - 0.27, frequencies[0] - 0.55]


@pytest.mark.parametrize("whole_numbers", [0, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_small_feasible_set_is_found_among_local_minima_of_the_violation(seed, whole_numbers):
    given = {"bounds": [(0, 15)] * 5, "integrality": np.arange(5) < whole_numbers, "seed": seed}
    row = {"type": "ineq", "fun": clearance}
    result = rpvm.minimize(np.sum, constraints=row, f_target=75, max_evals=1500, **given)
    assert result.success and result.maxcv < 1e-6


@pytest.mark.parametrize("x0", [[0.3, 0.3, 0.3], [0.9, 0.9, 0.9]], ids=["infeasible", "feasible"])
def test_an_infeasible_point_is_not_polished(x0):
    trap, points = np.array([0.2, 0.3, 0.25]), []

    def model(x):
        points.append(x.copy())
        return {"fun": x.sum(), "ineq": -min(1 + 9 * abs(x - trap).sum(), 90 * (0.8 - x.min()))}

    rpvm.minimize(model, x0, bounds=[(0, 1)] * 3, max_evals=800, seed=0)
    assert (abs(points - trap).max(axis=1) < 1e-4).sum() < 300


def test_lower_points_that_are_infeasible_do_not_make_it_scan_again(monkeypatch):
    scans, scan = [], search.scan
    monkeypatch.setattr(search, "scan", lambda *a, **k: scans.append(1) or scan(*a, **k))
    row = {"type": "ineq", "fun": lambda x: x[0] - 1 if x[0] > 0.1 else -1e-3}
    keywords = {"bounds": [(0, 10)], "constraints": row, "max_evals": 3000, "seed": 0}
    assert rpvm.minimize(lambda x: x[0], [2], **keywords).fun == pytest.approx(1)
    assert 0 < len(scans) < 5


@pytest.mark.long
def test_a_smooth_problem_is_not_left_to_a_descent_by_value():
    """Haverly's pooling problem has degenerate vertices, where steps get tiny."""

    def balances(x):
        pooled, sulphur = x[2] + x[3], 0.03 * x[0] + 0.01 * x[1]
        return [x[0] + x[1] - pooled, sulphur - x[8] * pooled, *(x[2:4] + x[5:7] - x[[4, 7]])]

    def purities(x):
        return [0.025, 0.015] * x[[4, 7]] - x[8] * x[2:4] - 0.02 * x[5:7]

    costs, most = np.array([6, 16, 0, 0, -9, 10, 10, -15]), [300, 300, 100, 200, 100, 300, 100, 200]
    keywords = {"bounds": [*((0, flow) for flow in most), (0.01, 0.03)], "max_evals": 3000}
    keywords["constraints"] = [{"type": "eq", "fun": balances}, {"type": "ineq", "fun": purities}]
    keywords |= {"fun": lambda x: costs @ x[:8], "f_target": -399.99}
    results = [rpvm.minimize(seed=seed, **keywords) for seed in range(300)]
    assert sum(result.fun == pytest.approx(-400, abs=0.01) for result in results) >= 298


def test_a_descent_with_tiny_steps_has_not_run_off_from_where_it_began(monkeypatch):
    def tiny(view, reach, hop=hops.hop):
        return hop(view, reach)[0], 1e-7 * reach

    monkeypatch.setattr(hops, "hop", tiny)
    monkeypatch.setattr(parts_descent, "ENDLESS", 1e5)
    case = CASES["hs39"]
    given = {"constraints": case.constraints, "max_evals": 3000, "seed": 0}
    with np.errstate(all="ignore"):
        result = rpvm.minimize(case.fun, case.x0, **given)
    assert result.nfev == 3000
    assert result.fun == pytest.approx(case.f_star)


def test_constraints_are_asked_only_where_the_function_is():
    own, theirs = set(), set()
    disc = {"type": "ineq", "fun": lambda x: theirs.add(x.tobytes()) or 2 - x @ x}
    rpvm.minimize(lambda x: own.add(x.tobytes()) or x.sum(), [2, 1], constraints=disc, seed=0)
    assert theirs == own


@pytest.mark.parametrize(
    ("fun", "keywords", "words"),
    [
        (misfit, {}, "give loss"),
        (misfit, {"loss": "huber"}, "'l2', 'l1', 'linf' or 'max'"),
        (lambda p: [], {"loss": "l2"}, "some numbers"),
        (lambda p: p[p >= 1] if p[0] == 1 else p[:2], {"loss": "l2"}, "always give as many"),
        (misfit, {"loss": "l2", "jac": lambda p: np.ones(4)}, r"shape \(40, 4\)"),
        (lambda p: misfit(p).T, {"loss": "l2", "vectorized": True}, r"shape \(m, 1\)"),
    ],
)
def test_bad_parts_are_named(fun, keywords, words):
    with pytest.raises(rpvm.InputError, match=words):
        rpvm.minimize(fun, START, seed=0, **keywords)


@pytest.mark.parametrize("merged", [0, 1], ids=["heights", "rates"])
def test_variables_that_make_up_for_each_other_stay_near_their_start(merged):
    """Only rounding tells them apart, and following it would lead to 1e9 and -1e9."""

    def residuals(p, data):
        height, rate = p[:2] + np.eye(2)[merged] * p[2] / (1 + 2 * merged)
        return height * np.exp(-rate * TIMES) + p[3] - data

    farthest = []
    for seed in range(15):
        random = np.random.default_rng(seed)
        data = 2 * np.exp(-0.7 * TIMES) + random.normal(0.3, 0.03, len(TIMES))
        start = random.uniform(0.5, 1.5, 4)
        fit = rpvm.minimize(residuals, start, args=(data,), loss="l2", restarts=0, seed=0)
        assert fit.fun == pytest.approx(2 * least_squares(residuals, start, args=(data,)).cost)
        farthest.append(np.abs(fit.x).max())
    assert np.median(farthest) < 300


def test_a_polynomial_whose_powers_are_nearly_alike_is_still_fitted():
    at = np.linspace(10, 15, 60)
    data = np.sin(1.6 * at) + np.random.default_rng(0).normal(0, 1e-3, 60)
    least = ((np.polynomial.Chebyshev.fit(at, data, 6)(at) - data) ** 2).sum()
    fit = rpvm.minimize(
        lambda p: np.polyval(p, at) - data, np.ones(7), loss="l2", max_evals=3000, seed=0
    )
    assert fit.fun == pytest.approx(least, rel=1e-2)
