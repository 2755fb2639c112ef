"""An unknown key gets a short message that says what to write, and what it says works."""

import inspect
import re
import tomllib

import numpy as np
import pytest
from study_support import ROOT, run, write

import rpvm
from rpvm.keys import tables
from rpvm.keys.other_words import HINTS
from rpvm.keys.tables import (
    CALL,
    PROBLEM,
    READING,
    REQUIREMENT,
    SAMPLE,
    SERIES,
    SOLVER,
    TOP,
    VARIABLE,
)
from rpvm.methods import METHODS
from rpvm.study.spec import ProblemSpec, SampleSpec, StudySpec

FILES = {
    "model.py": """
        def f(p, scale=1):
            x = p["x"] if isinstance(p, dict) else p[0]
            return {"fun": scale * x, "stress": x, "y": [x, x, x]}

        def with_slope(p):
            return p["x"], [1.0]

        def predicted(p):
            return {"y": [p["x"]] * 3}
    """,
    "simulate.py": """
        for file in (None, open("result.txt", "w")):
            print("cost = 1", "1 2", "end of table", "3", sep=chr(10), file=file)
    """,
    "deck.template": "{x}",
    "measured.csv": "time,y\n0,2.1\n1,1.2\n2,0.5",
    "points.csv": "x\n1\n2",
}
MODEL = {"objective": "model.py:f", "variables": {"x": {"bounds": [0, 9]}}}
PROGRAM = {"command": "python3 -S simulate.py {x}", "variables": MODEL["variables"]}
FIT = MODEL | {"objective": "model.py:predicted", "uncertainty": "none"}
UNNAMED = {"objective": "model.py:f", "bounds": [[0, 9]] * 2}
BASES = {
    **dict.fromkeys(["command", "templates", "output"], PROGRAM),
    **dict.fromkeys(["bounds", "x0"], UNNAMED),
    "observed": FIT,
    "jac": MODEL | {"objective": "model.py:with_slope"},
    "n": {"name": "ackley"},
}
NAMES = {table: name for name, table in vars(tables).items() if isinstance(table, tables.Table)}


def study_with(table, keys, fitting=True):
    """A small study with these keys in that table. If `fitting`, its model and method take them."""
    (key,) = keys
    study = {"problems": MODEL, "solvers": {"max_evals": 4}, "repeats": 1}
    bounds = {} if key == "values" else {"bounds": [1, 9]}
    series = {} if key == "values" else {"file": "measured.csv"}
    of_paper = fitting and key in ("k_max", "xi", "perturbation")
    reading = {"after": "cost ="} if key != "pattern" else {}
    changes = {
        TOP: keys,
        PROBLEM: {"problems": (BASES.get(key, MODEL) if fitting else MODEL) | keys},
        SOLVER: {"solvers": study["solvers"] | ({"method": "paper"} if of_paper else {}) | keys},
        SAMPLE: {"samples": ({} if key == "points" else {"count": 2}) | keys},
        VARIABLE: {"problems": MODEL | {"variables": {"x": bounds | keys}}},
        REQUIREMENT: {
            "problems": MODEL | {"require": {"stress": keys}},
            "solvers": {"max_evals": 40},
        },
        SERIES: {"problems": FIT | {"observed": {"y": series | keys}}},
        READING: {"problems": PROGRAM | {"read": {"fun": reading | keys}}},
    }
    return study | changes[table]


def constant(x):
    return np.repeat(x[0], 3)


def refusal(table, key, folder):
    with pytest.raises(rpvm.InputError) as caught:
        if table is CALL:
            rpvm.minimize(abs, [1], **{key: 1})
        rpvm.Study(**study_with(table, {key: 1}, fitting=False)).estimate(folder / "out")
    return str(caught.value)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    write(tmp_path, FILES)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "hint", [h for h in HINTS if h.example], ids=lambda h: f"{NAMES[h.table]} {h.example}"
)
def test_what_a_hint_says_to_write_runs(folder, hint):
    keys = tomllib.loads(hint.example)
    if hint.table is not CALL:
        assert (run(study_with(hint.table, keys), "out").runs["status"] == "ok").all()
    keywords = {*inspect.signature(rpvm.minimize).parameters, "batch", "restarts"}
    if hint.table.parent or hint.key not in keywords - {"workers", "args", "jac", "variables"}:
        assert hint.table is not CALL or hint.key in keywords
        return
    outputs = {"observed": lambda x: {"y": constant(x)}}
    fun = outputs.get(hint.key, lambda x: {"fun": x[0], "stress": x[0]})
    assert rpvm.minimize(fun, **{"x0": [1, 1], "max_evals": 4} | keys).fun < np.inf


@pytest.mark.parametrize("hint", HINTS, ids=lambda h: f"{NAMES[h.table]} {h.example or h.note}")
def test_each_word_of_a_hint_is_recognised(folder, hint):
    for word in {*hint.words.split(), *hint.local_words.split()} - {*hint.table.keys, "workers"}:
        if hint.key == "n":
            with pytest.raises(rpvm.InputError, match="Write it as n = "):
                rpvm.Study(problems={"name": "ackley", word: 2})
        elif hint.key in ("k_max", "xi", "perturbation", "label"):
            with pytest.raises(rpvm.InputError, match=f"Write it as {hint.key}"):
                rpvm.Study(problems="wolfe", solvers={"method": "paper", word: 1})
        elif hint.table is CALL and hint.key == "batch":
            with pytest.raises(rpvm.InputError, match="Write it as batch=4"):
                rpvm.Optimizer([1], **{word: 2})
        else:
            said = refusal(hint.table, word, folder)
            assert (f"Write it as {hint.key}" if hint.key else hint.note) in said, word


@pytest.mark.parametrize(
    ("table", "key", "said"),
    [
        (TOP, "maximize", r'goal = "max fun", which belongs under \[\[problems'),
        (TOP, "n_jobs", "--workers 4"),
        (TOP, "problem", "Did you mean 'problems'"),
        (TOP, "bounds", r"bounds belongs under \[\[problems"),
        (PROBLEM, "Max_Iter", r"max_evals = 1000 .*, which belongs under \[\[solvers"),
        (PROBLEM, "max_eval", r"max_evals belongs under \[\[solvers"),
        (PROBLEM, "yerr", r"observed\.NAME = { sigma = "),
        (PROBLEM, "constr", "Did you mean 'constraints'.*study-file.md"),
        (PROBLEM, "xyzzy", r"'xyzzy'\. All keys are listed in docs/reference/study-file.md\.$"),
        (SOLVER, "popsize", "batch = 8.*the option of 'cma' and 'differential_evolution'"),
        (SOLVER, "xyzzy", "docs/reference/methods.md"),
        (TOP, "target", "tolerance = "),
        (TOP, "max_evals", r"evals_per_variable = .*max_evals under \[\[solvers"),
        (PROBLEM, "n", "comes from its bounds, x0 or variables"),
        (VARIABLE, "value", r"start = 1 \(with your own value"),
        (SERIES, "weights", "sigma is 1/weights"),
        (SOLVER, "k_max", "It belongs to 'paper' and 'nvma'"),
        (SOLVER, "timeout", r"timeout belongs under \[\[problems"),
        (SAMPLE, "n_trials", "Write it as count = 256"),
        (VARIABLE, "goal", r"goal belongs under \[\[problems"),
        (VARIABLE, "xyzzy", "The keys here are bounds, start"),
        (REQUIREMENT, "mx", "Did you mean 'max'"),
        (SERIES, "loss", r"loss belongs under \[\[problems"),
        (READING, "afetr", "Did you mean 'after'"),
        (CALL, "maximize", "goal='max fun'"),
        (CALL, "timeout", "max_time=3600"),
        (
            CALL,
            "sigma",
            r"observed={'NAME': {'sigma': \.\.\.}}.*If you meant the option of 'paper'",
        ),
        (CALL, "repeats", "is a key of rpvm.Study"),
        (CALL, "xyzzy", r"help\(rpvm.minimize\)"),
    ],
    ids=lambda one: NAMES.get(one, one),
)
def test_the_message_fits_the_table(folder, table, key, said):
    assert re.search(said, message := refusal(table, key, folder)) and len(message) < 300


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"method": "paper", "maxiter": 9}, "Write it as k_max=100"),
        ({"method": "paper", "xi": "my.sawtooth"}, "'log', .*a number or a function.*file.py:func"),
        ({"method": "paper", "n_sto": "my.count"}, "a number or a function"),
        ({"loss": "poisson"}, "likelihood=True"),
        ({"method": "leastsq"}, "leave method out and give restarts=0"),
        ({"method": "L-BFGS-B"}, "leave method out and give restarts=0"),
        ({"x0": [(0, 5), (0, 5)]}, "give them as bounds="),
        ({"observed": {"values": [1, 2, 3], "sigma": [1, 1, 2]}}, "series needs the name"),
        ({"observed": {"values": [1, 2, 3], "sigma": 0.1}}, "series needs a name"),
    ],
)
def test_a_value_as_other_tools_take_it_gets_advice(keys, said):
    with pytest.raises(rpvm.InputError, match=said):
        rpvm.minimize(constant, **{"x0": [1]} | keys)


@pytest.mark.parametrize("method", ["paper", lambda fun, x0: fun(x0)])
def test_a_name_beside_a_method_is_a_label(folder, method):
    with pytest.raises(rpvm.InputError, match=r"""'name'\. Write it as label = "mine"\.$"""):
        run({"problems": "wolfe", "solvers": {"method": method, "name": "mine"}}, "out")


@pytest.mark.parametrize("kind", [TypeError, rpvm.InputError])
def test_sample_refuses_a_keyword_with_advice(kind):
    with pytest.raises(kind, match="Write it as count=256"):
        rpvm.sample(abs, bounds=[(0, 1)], n_samples=4)


def test_the_advice_on_maxima_weights_and_fixed_variables_is_true():
    variables = {"a": [0, 9], "b": [2, 2]}
    top = rpvm.minimize(lambda p: p["a"] * p["b"], variables=variables, goal="max fun", seed=0)
    assert (top.fun, top.params) == (18, {"a": 9, "b": 2})
    observed = {"y": {"values": [0, 0, 3], "sigma": [1, 1, 0.5]}}
    assert rpvm.minimize(constant, [0], observed=observed, seed=0).x == pytest.approx(3 * 4 / 6)


def test_a_users_solver_gets_any_option_that_it_takes(folder):
    def solve(fun, x0, **options):
        got.append(options)
        fun(x0)

    got, options = [], {"maxiter": 3, "popsize": 4, "maximize": True, "n_jobs": 2}
    rpvm.minimize(abs, [1], method=solve, **options)
    run({"problems": "wolfe", "solvers": {"method": solve} | options, "repeats": 1}, "out")
    assert len(got) > 1 and all(one == options for one in got)


def test_an_unknown_name_lists_only_a_few():
    with pytest.raises(rpvm.InputError, match=r"and \d+ more\.\n`rpvm problems` lists"):
        rpvm.Study(problems="zzz")


def test_the_tables_have_the_keys_that_are_read_and_the_manual_names_them_all():
    for table, spec in {TOP: StudySpec, PROBLEM: ProblemSpec, SAMPLE: SampleSpec}.items():
        assert {*table.keys} == {*spec.model_fields}
    page = (ROOT / "docs/reference/study-file.md").read_text(encoding="utf-8")
    keys = {key for table in NAMES for key in table.keys}
    keys |= {key for method in METHODS.values() for key in method.options.model_fields}
    assert not keys - {*re.findall(r"`(\w+)`", page)}
