"""The rivals, the peers and users' own solvers."""

import numpy as np
import pytest
import scipy.optimize

import rpvm
from rpvm.evaluate.direct import Direct
from rpvm.goal.objective import Objective
from rpvm.methods import METHODS
from rpvm.methods.protocol import Limits
from rpvm.methods.stops import Stop
from rpvm.model.box import read_domain
from rpvm.model.seeding import Seeding
from rpvm.run.loop import Loop
from rpvm.run.spec import RunSpec

WOLFE = rpvm.problems.get("wolfe")
PEERS = ["cma", "differential_evolution", "dual_annealing"]


def on_wolfe(method, **keywords):
    keywords = {"bounds": WOLFE.box, "seed": 0} | keywords
    return rpvm.minimize(WOLFE.fun, WOLFE.x0, method=method, **keywords)


@pytest.mark.parametrize("method", ["nvma", "sigma", *PEERS])
def test_wolfes_minimum(method):
    assert on_wolfe(method, f_target=-8 + 1e-3, max_evals=20000).status == Stop.TARGET


def test_sigma_leaves_a_local_minimum_and_stops_by_itself():
    """The tilted double well of its authors, from the higher of its two minima."""
    result = rpvm.minimize(
        lambda x: x[0] ** 4 / 4 - x[0] ** 2 / 2 + x[0] / 10, [0.95], method="sigma", seed=0
    )
    assert result.status == Stop.CONVERGED and result.fun == pytest.approx(-0.352386, abs=1e-4)


@pytest.mark.parametrize(("method", "budget"), [("sigma", 3000), ("nvma", 500)])
def test_a_run_in_a_pack_is_the_run_alone(method, budget):
    chosen, objective = METHODS[method], Objective(WOLFE.fun, vectorized=True)
    loop = Loop(
        RunSpec(
            chosen, chosen.options(), *read_domain(WOLFE.x0, WOLFE.box), [3, 4, 5], Limits(budget)
        )
    )
    with Seeding() as seeding:
        loop.solve(Direct(objective, seeding))
    alone, together = on_wolfe(method, seed=4, max_evals=budget), loop.state.outcome()
    assert (together.x[1].tolist(), together.nit[1]) == (alone.x.tolist(), alone.nit)


@pytest.mark.parametrize("method", PEERS)
def test_peers_restart_until_the_budget_is_spent(method):
    short = {} if method == "cma" else {"maxiter": 5}
    once = on_wolfe(method, restarts=0, **short)
    assert on_wolfe(method, max_evals=2 * once.nfev, **short).nfev == 2 * once.nfev


def test_cma_writes_no_files_and_prints_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    on_wolfe("cma", max_evals=100)
    assert not list(tmp_path.iterdir()) and capsys.readouterr() == ("", "")


def random_search(fun, bounds, rng, batch=10):
    lower, upper = np.array(bounds).T
    while True:
        fun(rng.uniform(lower, upper, (batch, len(bounds))).T)


def test_an_own_solver_is_stopped_by_the_budget():
    result = on_wolfe(random_search, max_evals=95, batch=20)
    assert (result.nfev, result.nit, result.status) == (95, 5, Stop.BUDGET)
    assert result.fun == WOLFE.fun(result.x) < WOLFE.fun(WOLFE.x0)


def test_an_own_solver_cannot_swallow_the_end():
    def stubborn(fun, x0):
        while True:
            try:  # noqa: SIM105
                fun(x0)
            except Exception:
                pass

    assert on_wolfe(stubborn, max_evals=5).nfev == 5


def test_an_own_solver_that_uses_the_global_generator_is_seeded():
    def walk(fun, x0):
        for _ in range(20):
            fun(x0 + np.random.randn(2))

    first, again, other = (on_wolfe(walk, seed=seed) for seed in (0, 0, 1))
    assert first.fun == again.fun != other.fun and first.status == Stop.RETURNED


@pytest.mark.parametrize("solver", [scipy.optimize.direct, scipy.optimize.minimize])
def test_scipys_functions_serve_as_own_solvers(solver):
    assert on_wolfe(solver, max_evals=500).fun < -7.9


def test_an_own_solver_gets_the_gradient():
    def newton(fun, x0, jac):
        fun(x0 - jac(x0) / 2)

    result = rpvm.minimize(lambda x: x @ x, [3, 4], jac=lambda x: 2 * x, method=newton)
    assert (result.fun, result.njev) == (0, 1)


@pytest.mark.parametrize(
    ("solver", "options", "words"),
    [
        (random_search, {"batches": 3}, "Did you mean 'batch'"),
        (lambda fun, start: None, {}, "needs 'start'"),
        (lambda: None, {}, "must take the function"),
        (lambda fun: fun(np.zeros((5, 2))), {}, r"shape \(5, 2\)"),
    ],
)
def test_an_own_solvers_mistakes_are_named(solver, options, words):
    with pytest.raises(rpvm.InputError, match=words):
        on_wolfe(solver, **options)
