"""`batch`: rounds that are full, and fewer of them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from study_support import assert_same_rows, run, whole

import rpvm
from rpvm.methods.stops import Stop

SHOR = rpvm.problems.get("shor")


def to_target(problem, **keywords):
    target = problem.f_star + 1e-6 * max(1, abs(problem.f_star))
    given = {"bounds": problem.box, "vectorized": True, "f_target": target, "max_evals": 10**5}
    return [rpvm.minimize(problem.fun, seed=seed, **given | keywords) for seed in range(3)]


@pytest.mark.parametrize("batch", [8, 64])
@pytest.mark.parametrize("name", ["cb3", "shor", "maxquad"])
@pytest.mark.long
def test_it_takes_fewer_rounds_than_cma_es_of_that_population(name, batch):
    ours, theirs = (
        to_target(rpvm.problems.get(name), method=m, batch=batch) for m in ("adaptive", "cma")
    )
    assert all(result.status == Stop.TARGET for result in ours)
    assert sum(r.rounds for r in ours) < 0.6 * sum(r.rounds for r in theirs)


@pytest.mark.parametrize("name", ["ackley", "rotated_rastrigin", "clustering"])
def test_it_finds_the_lowest_of_many_minima(name):
    assert all(r.status == Stop.TARGET for r in to_target(rpvm.problems.get(name), batch=32))


@pytest.mark.parametrize("batch", [2, 5, 64, 300])
def test_each_round_is_full(batch):
    optimizer, sizes = (
        rpvm.Optimizer(bounds=SHOR.box, batch=batch, max_evals=60 * batch, seed=0),
        [],
    )
    while not optimizer.done:
        sizes.append(len(points := optimizer.ask()))
        optimizer.tell(SHOR.fun(points.T))
    assert sizes == [batch] * 60 and optimizer.result.rounds == 60


@pytest.mark.parametrize("batch", [2, 7, 200])
@pytest.mark.parametrize("bounds", [None, [(-2, 2)]])
@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.long
def test_it_stops_by_itself_at_the_minimum(jac, bounds, batch):
    result = rpvm.minimize(rosen, [-1.2, 1, 0], jac=jac, bounds=bounds, batch=batch, seed=0)
    assert result.status == Stop.CONVERGED and result.x == pytest.approx(np.ones(3), abs=1e-6)


def test_the_result_depends_on_batch_and_not_on_workers():
    keywords = {"fun": SHOR.fun, "x0": SHOR.x0, "seed": 0, "max_evals": 300, "batch": 6}
    with ThreadPoolExecutor(3) as pool:
        shared = rpvm.minimize(workers=pool.map, **keywords)
    assert whole(shared) == whole(rpvm.minimize(**keywords))
    assert shared.fun != rpvm.minimize(**keywords | {"batch": 12}).fun


@pytest.mark.parametrize("method", ["cma", "differential_evolution"])
def test_a_peers_generations_fill_its_rounds(method):
    optimizer, sizes = rpvm.Optimizer(bounds=SHOR.box, method=method, batch=32, seed=0), []
    for _ in range(6):
        sizes.append(len(points := optimizer.ask()))
        optimizer.tell(SHOR.fun(points.T))
    assert sizes[1:] == [32 if method == "cma" else 64] * 5
    assert optimizer.result.rounds == 1 + sum(sizes[1:]) // 32


def test_idle_workers_are_pointed_out(capsys):
    keywords = {"fun": SHOR.fun, "x0": SHOR.x0, "seed": 0, "max_evals": 30}
    with ThreadPoolExecutor(16) as pool:
        rpvm.minimize(workers=pool.map, **keywords)
        assert capsys.readouterr().err.count("batch=16") == 1
        rpvm.minimize(workers=pool.map, batch=16, **keywords)
        rpvm.minimize(workers=pool.map, method="paper", **keywords)
        assert not capsys.readouterr().err


def test_a_study_has_the_rounds_of_minimize_in_packs_and_alone(tmp_path):
    problem = {"objective": SHOR.fun, "vectorized": True, "x0": SHOR.x0, "name": "p"}
    study = {"solvers": {"batch": [1, 16], "max_evals": 320}, "repeats": 6}
    cheap = run(study | {"problems": problem | {"journal": False}}, tmp_path / "cheap")
    assert_same_rows(
        cheap, run(study | {"problems": problem | {"journal": True}}, tmp_path / "slow")
    )
    for row in cheap.runs.itertuples():
        alone = rpvm.minimize(SHOR.fun, SHOR.x0, batch=row.batch, max_evals=320, seed=row.seed)
        assert (row.fun, row.rounds) == (alone.fun, alone.rounds)
        assert 320 / row.batch <= row.rounds < 320 / row.batch + 10


def test_an_argument_named_rounds_keeps_its_column(tmp_path):
    problem = {"objective": lambda x, rounds: x @ x, "x0": [1], "args": {"rounds": [7, 9]}}
    runs = run({"problems": problem, "solvers": {"max_evals": 5}, "repeats": 1}, tmp_path).runs
    assert runs[["rounds", "run_rounds"]].values.tolist() == [[7, 5], [9, 5]]
