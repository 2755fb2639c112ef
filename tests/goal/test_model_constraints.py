"""Constraints and outputs that come with the value, and constraints in a study."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy.optimize import LinearConstraint
from study_support import assert_same_rows, command, run, write

import rpvm
from rpvm.methods import METHODS
from rpvm.storage.status import status_of

BOX = {"x0": [2, 2], "bounds": [(-3, 3)] * 2}


def on_disc(x):
    """The minimum is -√2. Lower values are infeasible."""
    return {"fun": x[0] + x[1], "ineq": 1 - x[0] ** 2 - x[1] ** 2, "radius": np.hypot(*x)}


@pytest.mark.parametrize("method", ["adaptive", "cma", "differential_evolution"])
def test_one_call_serves_value_constraints_and_outputs(method):
    calls = []
    result = rpvm.minimize(lambda x: calls.append(x) or on_disc(x), method=method, seed=0, **BOX)
    assert result.success and result.fun == pytest.approx(-(2**0.5), abs=1e-7)
    assert len(calls) == result.nfev and result.outputs == {"radius": np.hypot(*result.x)}


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.long
def test_a_study_has_the_rows_of_minimize_at_either_grain(tmp_path, apart, vectorized):
    keys = BOX | {"vectorized": vectorized}
    fun = (lambda x: x[0] + x[1]) if apart else on_disc
    if apart:
        keys["constraints"] = {"type": "ineq", "fun": lambda x: on_disc(x)["ineq"]}
    solvers = [
        {"method": list(METHODS), "max_evals": 90},
        {"method": "paper", "k_max": [1, 3], "n_sto": 9},
    ]
    study = {"problems": {"objective": fun, **keys}, "solvers": solvers, "repeats": 3}
    cheap = run(study, tmp_path / "cheap")
    study["problems"]["journal"] = True
    assert_same_rows(cheap, run(study, tmp_path / "slow"))
    for row in cheap.runs.query("repeat == 2").fillna({"max_evals": 0}).itertuples():
        limits = {"max_evals": 90} if row.max_evals == 90 else solvers[1] | {"k_max": row.k_max}
        alone = rpvm.minimize(fun, seed=row.seed, **{"method": row.method} | keys | limits)
        assert (*alone.x, alone.maxcv, alone.nfev) == (*row.x, row.maxcv, row.nfev)
    assert cheap.runs["fun"].min() > -(2**0.5) - 1e-7


def test_an_infeasible_run_is_no_success_and_no_best_value(tmp_path, capsys):
    files = {
        "s.toml": """
            repeats = 20
            [[problems]]
            objective = "m.py:f"
            constraints = ["m.py:enough", { type = "eq", fun = "m.py:level" }]
            args = { need = [1, 5] }
            bounds = [[0, 2], [0, 2]]
            f_star = 2
            [[solvers]]
            max_evals = 40
            """,
        "m.py": """
            def f(x, need): return x[0] + x[1]
            def enough(x, need): return x[0] - need
            def level(x): return x[0] - x[1]
            """,
    }
    assert command("run", write(tmp_path, files), "--out", tmp_path / "out", "--workers", 0) == 1
    results = rpvm.load(tmp_path / "out")
    assert results.summary[["runs", "successes"]].values.tolist() == [[20, 20], [20, 0]]
    missed = results.runs.query("need == 5")
    assert set(missed["status"]) == {"infeasible"} and missed["fun"].isna().all()
    assert missed["maxcv"].min() == pytest.approx(3) and missed["x"].notna().all()
    assert "20 of 40 runs found no feasible point" in capsys.readouterr().out
    assert not results.traces["cell"].isin(missed["cell"]).any()


def test_an_edited_constraint_makes_runs_stale(tmp_path):
    def lowest(bound):
        above = LinearConstraint([[1, 0]], bound, np.inf)
        problem = {"objective": sum, "constraints": above, **BOX}
        study = {"problems": problem, "solvers": {"max_evals": 30}, "repeats": 1}
        return run(study, tmp_path).runs["fun"].item()

    assert [lowest(1), lowest(2)] == pytest.approx([-2, -1])


def test_a_constraint_that_raises_is_refused_or_ends_its_run(tmp_path):
    problem = {"objective": sum, "journal": True, **BOX}
    study = {"problems": problem, "solvers": {"max_evals": 30}, "repeats": 2}
    problem["constraints"] = lambda x: x[5]
    with pytest.raises(rpvm.InputError, match=r"(?s)a constraint of 'sum' fails.*IndexError"):
        run(study, tmp_path)
    problem["constraints"] = lambda x: 1 / int(x[0] > 0)
    runs = run(study, tmp_path).runs
    assert runs["error"].str.contains("ZeroDivisionError").all() and (runs["fun"] <= 4).all()


def test_status_shows_no_infeasible_value_of_an_unfinished_run(tmp_path):
    def interrupted(x):
        if (tmp_path / "calls").stat().st_size > 30:
            raise KeyboardInterrupt
        with (tmp_path / "calls").open("a") as log:
            log.write(".")
        return on_disc(x)

    (tmp_path / "calls").touch()
    with pytest.raises(KeyboardInterrupt):
        problem = {"objective": interrupted, "journal": True, **BOX, "x0": [-2, -2]}
        run({"problems": problem}, tmp_path / "out")
    evaluations = rpvm.load(tmp_path / "out").evaluations
    assert evaluations[["fun", "maxcv"]].values[0].tolist() == [-4, 7]
    assert status_of(tmp_path / "out").problems["interrupted"].best > -1.4143


def test_outputs_become_typed_columns(tmp_path):
    def model(x):
        more = {"count": np.int32(3), "ok": np.True_, "kind": "=a", "peak": {"at": x[0]}}
        return {"fun": abs(x - 1).sum(), "curve": x * 2, **more}

    study = {"problems": {"objective": model, **BOX}, "solvers": {"max_evals": 50}, "repeats": 9}
    runs = run(study, tmp_path, report=True).runs
    schema = pq.read_schema(tmp_path / "runs.parquet")
    kinds = {f.name[7:]: str(f.type)[:4] for f in schema if f.name.startswith("output_")}
    assert kinds == {
        "curve": "list",
        "count": "int6",
        "ok": "bool",
        "kind": "stri",
        "peak.at": "doub",
    }
    assert np.stack(runs["output_curve"]).tolist() == (2 * np.stack(runs["x"])).tolist()


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda x: {"cost": 1.0}, 'without "fun"'),
        (lambda x: {"fun": 1.0, "constraints": [1]}, '"ineq", which is met'),
        (lambda x: {"fun": 1.0, "ineq": x[0] > 0}, "True or False"),
        (lambda x: {"fun": x[0], "ineq": [1.0] * (1 + (x[0] < 2))}, "as many at each point"),
    ],
)
def test_a_dict_that_cannot_be_meant_is_refused(model, cause):
    with pytest.raises(rpvm.InputError, match=cause):
        rpvm.minimize(model, seed=0, **BOX)
