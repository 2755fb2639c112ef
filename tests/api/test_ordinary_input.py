"""Models and calls as people write them for other tools."""

import sys
import threading

import numpy as np
import pytest
import scipy.optimize
from study_support import run, stored, write

import rpvm

STUDY = """
    repeats = 4
    [[problems]]
    objective = "model.py:f"
    bounds = [[-2, 2], [-2, 2]]
    {}
    [[solvers]]
    max_evals = 60
    """
BY_PYTHON = """
    import numpy as np

    def f(x):
        np.savetxt("input.dat", x)
        with open("log.txt", "a") as log:
            log.write(".")
        return abs(np.loadtxt("input.dat") - float(open("aim.txt").read())).sum()
    """
BY_ANOTHER_PROGRAM = """
    import os

    def f(x):
        return os.system("echo 1 > input.dat") + abs(x).sum()
    """


def kinked(x):
    return abs(x - 1).sum()


@pytest.mark.long
def test_with_scratch_each_evaluation_has_its_own_files(tmp_path, capsys):
    keys = STUDY.format('scratch = true\n    data = ["aim.txt"]')
    study = write(tmp_path, {"s.toml": keys, "model.py": BY_PYTHON, "aim.txt": "1"})
    runs = run(study, tmp_path / "out", workers=2).runs
    assert runs["fun"].tolist() == [kinked(x) for x in runs["x"]]
    assert not (tmp_path / "input.dat").exists() and "writes" not in capsys.readouterr().err


@pytest.mark.parametrize("model", [BY_PYTHON, BY_ANOTHER_PROGRAM])
def test_without_it_a_warning_names_the_file(tmp_path, capsys, model):
    study = write(tmp_path, {"s.toml": STUDY.format(""), "model.py": model, "aim.txt": "1"})
    results = run(study, tmp_path / "out", workers=None)
    for text in (capsys.readouterr().err, rpvm.report.findings(results)[0]):
        assert "An objective writes input.dat. " in text and "scratch = true" in text


def test_a_file_that_scratch_lacks_is_explained(tmp_path):
    files = {"s.toml": STUDY.format("scratch = true"), "model.py": BY_PYTHON, "aim.txt": "1"}
    with pytest.raises(rpvm.InputError, match=r"(?s)aim\.txt.*listed under data"):
        run(write(tmp_path, files), tmp_path / "out")


@pytest.mark.parametrize("workers", [0, None])
def test_a_file_may_parse_arguments_and_change_folder_on_import(tmp_path, monkeypatch, workers):
    model = """
        import argparse, os

        parser = argparse.ArgumentParser()
        parser.add_argument("--power", default=1)
        POWER = parser.parse_args().power
        os.chdir("inputs")

        def f(x):
            return abs(x - float(open("aim.txt").read())).sum() ** POWER
        """
    files = {"s.toml": STUDY.format('data = "inputs"'), "model.py": model, "inputs/aim.txt": "1"}
    monkeypatch.setattr(sys, "argv", ["rpvm", "run", "--unknown"])
    monkeypatch.chdir(tmp_path)
    runs = run(write(tmp_path, files), "out", workers).runs
    assert runs["fun"].tolist() == [kinked(x) for x in runs["x"]]
    assert sys.argv[1] == "run" and tmp_path.cwd() == tmp_path


class Tensor:
    def __init__(self, value):
        self.value = value

    def __float__(self):
        return float(self.value)

    def __array__(self, *_, **__):
        raise RuntimeError("Can't call numpy() on Tensor that requires grad.")


def test_a_value_that_float_reads_will_do():
    assert rpvm.minimize(lambda x: Tensor(kinked(x)), [0, 0], seed=0).fun < 1e-9
    assert rpvm.minimize(lambda x: [*map(Tensor, x - 1)], [0, 0], loss="l1", seed=0).fun < 1e-9


def test_lowers_and_uppers_are_told_how_they_were_read(tmp_path, capsys):
    keys, text = {"x0": [1, 1], "bounds": ([0, 0], [4, 10])}, r"0 ≤ x\[0\] ≤ 0 and 4 ≤ x\[1\] ≤ 10"
    with pytest.warns(scipy.optimize.OptimizeWarning, match=text):
        rpvm.minimize(kinked, max_evals=5, **keys)
    run({"problems": {"objective": kinked, **keys}, "solvers": {"max_evals": 5}}, tmp_path)
    assert "write [[0, 4], [0, 10]]" in capsys.readouterr().err


def test_curve_fits_bounds_are_noticed_without_a_start(recwarn):
    for pairs in ([[0.1, 0.2], [10, 15]], ((0.1, 0.2), (10, 15)), ([0, 5], [1, 9])):
        rpvm.minimize(kinked, bounds=pairs, max_evals=5)
    assert not recwarn.list
    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"write \[\[0.1, 10\], \[0.2, 15"):
        rpvm.minimize(kinked, bounds=([0.1, 0.2], [10, 15]), max_evals=5)


def test_maxiter_through_scipy():
    def solve(most):
        options = {"maxiter": most, "seed": 0}
        return scipy.optimize.minimize(kinked, [5, 7], method=rpvm.scipy_method, options=options)

    assert solve(10**6).success and solve(10**6).fun < 1e-9
    assert (solve(2).nit, solve(2).success) == (2, False)


def test_basinhopping_returns_its_best():
    values = []

    def rugged(x):
        values.append(x[0] ** 2 + 10 * (1 - np.cos(2 * np.pi * x[0])))
        return values[-1]

    inner = {"method": rpvm.scipy_method, "options": {"max_evals": 8, "seed": 0}}
    result = scipy.optimize.basinhopping(
        rugged, [4.2], 30, stepsize=1, minimizer_kwargs=inner, seed=0
    )
    assert result.fun == min(values) < min(values[:8]) and "outputs" in repr(result)


@pytest.mark.parametrize("above", [lambda x, a, b: x - [a, b], lambda x, both: x - both])
def test_an_array_as_a_constraints_args(above):
    constraint = {"type": "ineq", "fun": above, "args": np.array([2.0, 3.0])}
    assert rpvm.minimize(kinked, [5, 5], constraints=constraint, seed=0).fun == pytest.approx(3)


def test_the_callback_of_differential_evolution():
    seen = []
    rpvm.minimize(kinked, [5, 5], callback=lambda x, convergence: seen.append(convergence) or True)
    assert seen == [0.0]


@pytest.mark.parametrize("keys", [{}, {"on_error": "skip"}])
def test_what_cannot_be_pickled_runs_here_and_is_not_cached(tmp_path, capsys, keys):
    lock = threading.Lock()

    def locked(x):
        with lock:
            return kinked(x)

    study = {"problems": {"objective": locked, "x0": [0, 0], **keys}, "repeats": 1}
    study["solvers"] = {"max_evals": 200}
    for _ in range(2):
        assert run(study, tmp_path).runs["fun"].item() < 1e-6
    assert len(stored(tmp_path)) == 2 and "made anew each time" in capsys.readouterr().err
    with pytest.raises(rpvm.InputError, match="workers=0"):
        run(study, tmp_path, workers=2)
