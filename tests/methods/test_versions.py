"""Numbers change only with a stated version. To record a new one, run this file as a script.

Long runs magnify rounding, so their bits are compared only on a machine that rounds like the one
that recorded them. Everywhere, the first numbers are compared to nine digits.
"""

import hashlib
import importlib.metadata
import json
import math
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest

import rpvm
from rpvm.methods import METHODS
from rpvm.methods.paper import descent
from rpvm.methods.peers.own import own_method
from rpvm.study.seeds import run_seeds

RECORD = Path(__file__).parents[1] / "fixtures" / "versions.json"
BOX = [(-4, 5)] * 3
DESCENTS = [{"metric": "shor", "step": "wolfe"}, {"metric": "bfgs"}, {"metric": "dfp"}]
DESCENTS += [{"metric": "identity", "step": "fixed", "direction": "plain"}]
OPTIONS = {"paper": [{"n_sto": 9}, {"descent": False}], "nvma": [{}, *DESCENTS]}


def rugged(x):
    z = x - 0.7
    return np.abs(z).sum() + 3 * np.abs(z - np.round(z)).sum() + abs(z[0] - z[1] * z[1])


SETUPS = [
    {"fun": rugged, "bounds": BOX, "max_evals": 3000},
    {"fun": rugged, "x0": [2.1, -3, 40], "max_evals": 1000},
    {"fun": rugged, "bounds": BOX, "jac": lambda x: np.sign(x - 0.7), "max_evals": 200},
    {
        "fun": lambda x: np.nan if x[0] > 3 else rugged(x) + 1e-3 * np.random.rand(),
        "bounds": BOX,
        "max_evals": 600,
    },
]


def residuals(x):
    return np.r_[x - 0.7, np.sin(3 * x), x[0] * x[1] - 1]


def residual_slopes(x):
    return np.vstack([np.eye(3), np.diag(3 * np.cos(3 * x)), [x[1], x[0], 0]])


def noisy(x):
    return rugged(x) + 0.1 * np.random.randn()


def constrained(x):
    return {"fun": rugged(x), "ineq": x[0] + x[1] - 2, "eq": x[2] - x[0] ** 2}


def named(p):
    return rugged(np.array([np.log10(p["rate"]), p["count"] / 3, len(p["kind"])]))


BALL = {"type": "ineq", "fun": lambda x: 1 - x @ x}
SKIP = {"on_error": "skip", "workers": map}
WHOLE = {"integrality": [True, False, True]}
VARIABLES = {
    "rate": {"bounds": [1e-4, 1e3], "scale": "log"},
    "count": {"bounds": [-9, 20], "integer": True},
    "kind": {"values": ["a", "bb", "ccc"]},
}
# What sets each path through the methods and the loop apart from a run of `rugged` in the box.
PATHS = {
    "batch": [
        {"batch": 8},
        {"batch": 40},
        {"batch": 8, "jac": lambda x: np.sign(x - 0.7)},
        {"batch": 8, "fun": residuals, "loss": "l1"},
        {"batch": 8, "constraints": BALL},
        {"batch": 8, "fun": noisy, "noisy": True},
        {"batch": 8, **WHOLE},
    ],
    "loss": [
        *({"fun": residuals, "loss": loss} for loss in ("l2", "l1", "linf", "max")),
        {"fun": residuals, "loss": "l2", "jac": residual_slopes},
        {"fun": residuals, "loss": "linf", "constraints": BALL},
    ],
    "constraints": [
        {"constraints": BALL},
        {"constraints": BALL | {"jac": lambda x: -2 * x}, "jac": lambda x: np.sign(x - 0.7)},
        {"constraints": {"type": "ineq", "fun": lambda x: -1 - x @ x}},
        {"fun": constrained},
    ],
    "noise": [
        {"fun": noisy, "noisy": True},
        {"fun": noisy, "noisy": True, "constraints": BALL},
        {"fun": lambda x: constrained(x) | {"fun": noisy(x)}, "noisy": True},
        {"fun": noisy, "noisy": True, **WHOLE},
    ],
    "whole": [
        WHOLE,
        {"integrality": True, "max_evals": 60},
        {"constraints": BALL, **WHOLE},
        {"fun": residuals, "loss": "l2", **WHOLE},
        {"fun": named, "bounds": None, "variables": VARIABLES},
    ],
    "ends": [
        {"f_target": 1.0},
        {"fun": lambda x: 1.0},
        {"fun": lambda x: rugged(x) if x[0] < 3 else 1 / 0, **SKIP},
        {"fun": lambda x: rugged(np.log10(x)), "bounds": [(1e-6, 1e6)] * 3},
        {"bounds": [(-4, 5), (1, 1), (-4, 5)]},
        {"fun": lambda x: 1 / (1 + x @ x), "bounds": None, "x0": [1, 2, 3]},
    ],
}


def walk(fun, x0, rng):
    while True:
        fun(x0 + rng.normal(size=len(x0)) + np.random.rand(len(x0)))


def setups_of(name, path):
    if not path:
        return [setup | options for options in OPTIONS.get(name, [{}]) for setup in SETUPS]
    usual = {"fun": rugged, "bounds": BOX, "max_evals": 1200 if name == "adaptive" else 250}
    return [usual | OPTIONS.get(name, [{}])[0] | setup for setup in PATHS[path]]


def method_numbers(name, path):
    """Every point that the method asks for, and what each run ends with."""
    numbers, seed = [], int(run_seeds(0, "rugged", np.arange(2))[1])

    def watched(fun, x):
        numbers.extend([x["rate"], x["count"], len(x["kind"])] if isinstance(x, dict) else x)
        return fun(x)

    for setup in setups_of(name, path):
        if setup.get("bounds") or "variables" in setup or not described(name).needs_box:
            keywords = setup | {"fun": partial(watched, setup["fun"]), "seed": seed}
            result = rpvm.minimize(method=walk if name == "own" else name, **keywords)
            numbers += [result.nit, result.status]
            if path:
                numbers += [result.fun, *result.x, result.maxcv, result.nfail, result.rounds]
                numbers += [result.get("fun_se", 0), *result.history.nfev, *result.history.fun]
    return np.nan_to_num(numbers, nan=-1.0)


def problem_numbers(name):
    problem = rpvm.problems.get(name)
    lower, upper = np.array(problem.box).T
    points = np.random.Generator(np.random.SFC64(0)).uniform(lower, upper, (200, problem.n))
    values = problem.fun(points.T)
    facts = problem.x0.sum(), lower.sum(), upper.sum(), problem.f_star or 0, bool(problem.bounds)
    return [*facts, problem.fun(problem.x0), np.log1p(abs(values)).sum(), *values, *problem.x0]


def described(name):
    return own_method(name, walk) if name == "own" else METHODS[name]


def bits(numbers):
    return hashlib.sha256(np.array(numbers, dtype=float).tobytes()).hexdigest()[:16]


@cache
def rounding():
    """Tells machines and libraries apart that round differently."""
    a = np.random.default_rng(0).normal(size=(40, 40))
    results = [a @ a, np.einsum("ij,jk", a, a), np.linalg.eigvalsh(a + a.T), a.sum(axis=0)]
    results += [np.exp(a), np.expm1(a), np.log(abs(a)), np.sin(a), abs(a) ** a]
    results += [[math.exp(v) * math.log(abs(v)) * abs(v) ** v for v in a.ravel()]]
    return f"{bits(np.concatenate([np.ravel(result) for result in results]))} {np.__version__}"


def present(subject):
    kind, name, *path = subject.split()
    if kind == "problem":
        version, library, numbers = rpvm.problems.version_of(name), None, problem_numbers(name)
    else:
        method, numbers = described(name), method_numbers(name, "".join(path))
        version, library = method.version, method.library
    return {
        "version": version,
        "library": library and importlib.metadata.version(library),
        "rounding": rounding(),
        "bits": bits(numbers),
        "first": float(np.sum(numbers[: 7 if kind == "problem" else 60])),
    }


SUBJECTS = [f"method {name}" for name in [*METHODS, "own"]]
SUBJECTS += [
    f"method {name} {path}"
    for name in [*METHODS, "own"]
    for path in PATHS
    if path != "batch" or "batch" in described(name).options.model_fields
]
SUBJECTS += [f"problem {name}" for name in rpvm.problems.names()]


def check(subject):
    recorded, now = json.loads(RECORD.read_text()).get(subject, {}), present(subject)
    assert recorded.get("version") == now["version"], (
        "record it: python tests/methods/test_versions.py"
    )
    if recorded["library"] != now["library"]:
        pytest.skip("another release of the peer's library makes runs stale by itself")
    advice = f"the numbers of the {subject} have changed: raise its version"
    assert now["first"] == pytest.approx(recorded["first"], rel=1e-9), advice
    assert now["bits"] == recorded["bits"] or now["rounding"] != recorded["rounding"], advice


@pytest.mark.parametrize("subject", SUBJECTS)
def test_numbers_are_those_of_the_stated_version(subject):
    check(subject)


def test_a_changed_constant_is_noticed(monkeypatch):
    monkeypatch.setattr(descent, "_STENCIL", 1e-2)
    with pytest.raises(AssertionError, match="raise its version"):
        check("method nvma")


@pytest.mark.parametrize(
    ("constant", "value", "subject"),
    [
        ("methods.adaptive.chain.MOST_BUNDLED", 0, "adaptive batch"),
        ("methods.adaptive.search.PARTLY_FRESH", 0.1, "adaptive loss"),
        ("methods.adaptive.cloud.WHOLE_DEVIATION", 0.1, "adaptive whole"),
        ("methods.adaptive.noisy.GROWTH", 1.1, "adaptive noise"),
        ("run.fresh_mean._SHARE", 0.1, "paper noise"),
        ("run.constrained.weights._FIRST", 3.0, "cma constraints"),
    ],
)
@pytest.mark.long
def test_so_is_one_on_each_path(monkeypatch, constant, value, subject):
    usual = present(f"method {subject}")
    monkeypatch.setattr(f"rpvm.{constant}", value)
    assert present(f"method {subject}")["bits"] != usual["bits"]


if __name__ == "__main__":
    record = json.loads(RECORD.read_text())
    for subject in SUBJECTS:
        now = present(subject)
        if now["version"] > record.get(subject, {}).get("version", 0):
            record[subject] = now
    lines = [f" {json.dumps(subject)}: {json.dumps(record[subject])}" for subject in SUBJECTS]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
