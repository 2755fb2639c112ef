"""Variants of the paper's method, labels, and what a user's solver is charged for."""

import math
from functools import partial

import numpy as np
import pytest
from planted import jump, study
from scipy import stats
from study_support import assert_same_rows, run, stored, write

import rpvm

SMALL = {"method": "paper", "k_max": 4, "n_sto": 6}


def steps(k_max=1, n_sto=2000, **options):
    """On a level function no point wins, so each trial is the start plus ξ Z."""
    points = []
    keys = {"method": "paper", "descent": False, "seed": 0, "k_max": k_max, "n_sto": n_sto}
    rpvm.minimize(lambda x: points.append(x[0]) or 1.0, [0.0], **keys, **options)
    return np.array(points[1:])


def cauchy(rng, shape):
    return rng.standard_cauchy(shape)


@pytest.mark.parametrize(
    ("name", "law"),
    [("gaussian", stats.norm()), ("Cauchy", stats.cauchy()), ("uniform", stats.uniform(-1, 2))],
)
def test_each_law_is_the_one_it_is_named_for(name, law):
    assert stats.kstest(steps(perturbation=name, xi=3.0) / 3, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("xi", "truth"),
    [
        ("log", lambda k: math.sqrt(4 / math.log(k + 2))),
        ("sqrt", lambda k: math.sqrt(4 / (k + 2))),
        ("inverse", lambda k: 2 / (k + 2)),
        (0.5, lambda k: 0.5),
        (lambda k: 0.9**k, lambda k: 0.9**k),
    ],
)
def test_each_schedule_scales_the_steps(xi, truth):
    found = steps(5, 1, a=4, xi=xi, perturbation=lambda rng, shape: np.ones(shape))
    assert found == pytest.approx([truth(k) for k in range(5)])


def test_n_sto_may_grow():
    assert len(steps(4, lambda k: 2**k)) == 15


@pytest.mark.parametrize("temperature", [0.5, 3.0])
def test_metropolis_takes_a_rise_with_boltzmanns_probability(temperature):
    """Each trial lies 1 to the right of the present point, and 1 higher."""
    points = []
    result = rpvm.minimize(
        lambda x: points.append(x[0]) or x[0],
        [0.0],
        **{"method": "paper", "descent": False, "k_max": 1500, "n_sto": 1, "xi": 1.0, "seed": 1},
        perturbation=lambda rng, shape: np.ones(shape),
        dynamics="metropolis",
        temperature=temperature,
    )
    assert stats.binomtest(int(points[-1]) - 1, 1499, math.exp(-1 / temperature)).pvalue > 1e-3
    assert (result.x[0], result.fun) == (0, 0)


@pytest.mark.parametrize(
    "variant",
    [{"perturbation": cauchy}, {"dynamics": "metropolis"}, {"xi": lambda k: 1 / (1 + k)}],
)
def test_a_run_in_a_pack_is_the_run_alone(tmp_path, variant):
    sizes = []

    def fun(x):
        sizes.append(x.shape[1])
        return abs(x - 1).sum(axis=0)

    problem = {"objective": fun, "x0": [3.0, -2.0], "vectorized": True, "noisy": False}
    runs = run({"problems": problem, "solvers": SMALL | variant, "repeats": 40}, tmp_path).runs
    for seed, value in runs[["seed", "fun"]].head(3).itertuples(index=False):
        alone = rpvm.minimize(fun, [3.0, -2.0], vectorized=True, seed=seed, **SMALL | variant)
        assert alone.fun == value


FILES = {
    "study.toml": """
        problems = ["crescent"]
        repeats = 3
        [[solvers]]
        method = "paper"
        k_max = 4
        perturbation = ["cauchy", "laws.py:heavy"]
        xi = ["log", "schedules.py:cooling"]
        n_sto = "schedules.py:growing"
    """,
    "laws.py": "def heavy(rng, shape):\n    return rng.standard_cauchy(shape)\n",
    "schedules.py": "def cooling(k):\n    return 0.5**k\ndef growing(k):\n    return 2 + k\n",
}


def test_a_study_file_sweeps_functions_and_an_edit_makes_only_their_runs_stale(tmp_path):
    file = write(tmp_path, FILES)
    runs = run(file, tmp_path / "out").runs
    by_law = runs.pivot(index=["xi", "repeat"], columns="perturbation", values="fun")
    assert by_law.shape == (6, 2) and by_law.iloc[:, 0].equals(by_law.iloc[:, 1])
    write(tmp_path, {"laws.py": FILES["laws.py"].replace("return", "return 2 *")})
    assert rpvm.Study.from_file(file).estimate(tmp_path / "out").stale == 6
    run(file, tmp_path / "out")
    assert len(stored(tmp_path / "out")) == 18


@pytest.mark.long
def test_functions_reach_the_workers(tmp_path):
    file = write(tmp_path, FILES)
    assert_same_rows(run(file, tmp_path / "here"), run(file, tmp_path / "ray", workers=2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"perturbation": "cauchi"}, "cauchy"),
        ({"perturbation": lambda rng: 0}, "rng, shape"),
        ({"perturbation": lambda rng, shape: rng.normal(size=3)}, "shape"),
        ({"perturbation": lambda rng, shape: np.random.normal(size=shape)}, "from rng"),
        ({"xi": lambda k: -1.0}, r"xi\(0\) gave -1"),
        ({"dynamics": "hot"}, "metropolis"),
    ],
)
def test_a_bad_variant_is_named(options, message):
    with pytest.raises(rpvm.InputError, match=message):
        steps(**options)


def test_labels_tell_two_partials_of_one_function_apart(tmp_path):
    low, high = ({"method": partial(jump, level=n), "label": f"at {n}"} for n in (-3, 0))
    results = study(tmp_path, low, high, repeats=2)
    assert results.summary["solver"].tolist() == ["at -3", "at 0"]
    assert results.runs.groupby("label")["fun"].max().to_dict() == {"at -3": 1e-3, "at 0": 1}
    renamed = study(tmp_path, low | {"label": "mine"}, high, repeats=2)
    assert renamed.summary["solver"][0] == "mine" and len(stored(tmp_path)) == 4


def test_a_solver_is_charged_and_credited_for_its_own_points_alone(tmp_path):
    def far(fun):
        fun([5.0, 5.0])

    result = rpvm.minimize(lambda x: x @ x, [1.0, 1.0], method=far)
    assert (result.x.tolist(), result.fun, result.nfev) == ([5, 5], 50, 1)
    runs = run({"problems": "crescent", "solvers": {"method": far}, "repeats": 1}, tmp_path).runs
    assert (runs["x"][0].tolist(), runs["nfev"][0]) == ([5, 5], 1)


def test_provenance_names_the_packages_that_a_solver_imports(tmp_path):
    import jinja2
    import threadpoolctl

    files = {
        "study.toml": 'problems = ["crescent"]\nrepeats = 1\nsolvers = [{method = "mine.py:go"}]',
        "mine.py": "import helper\ndef go(fun, x0):\n    import threadpoolctl\n    fun(x0)\n",
        "helper.py": "from jinja2 import Template",
    }
    versions = run(write(tmp_path, files), tmp_path / "file").info.launches[0].versions
    versions = {name.lower(): version for name, version in versions.items()}
    assert versions["threadpoolctl"] == threadpoolctl.__version__
    assert versions["jinja2"] == jinja2.__version__

    def go(fun, x0):
        fun(x0 + len(threadpoolctl.__version__))

    results = study(tmp_path / "function", {"method": go}, repeats=1)
    assert results.info.launches[0].versions["threadpoolctl"] == threadpoolctl.__version__
