"""`goal` and `require`, trade-off curves, and what a study shows while it runs."""

import math
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from study_support import RPVM, calls_in, command, logging_to, run, wait_for, write

import rpvm
from rpvm.report import findings

CAN = {"r": [1, 10], "h": [1, 30]}


def can(p):
    r, h = p["r"], p["h"]
    return {"area": 2 * math.pi * r * (r + h), "volume": math.pi * r * r * h, "size": [2 * r, h]}


def least_area(volume):
    return 3 * (2 * math.pi * volume**2) ** (1 / 3)


def hill(p):
    return {"fun": p["a"], "gain": 5 - (p["a"] - 2) ** 2}


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("method", ["adaptive", "differential_evolution"])
def test_the_result_has_each_requirements_limit_value_and_margin(method):
    require = {"volume": {"min": 330}, "size": {"min": 2, "max": 10}}
    result = rpvm.minimize(
        can, variables=CAN, goal="min area", require=require, seed=0, method=method
    )
    assert result.fun == result.outputs["area"] == pytest.approx(least_area(330), rel=1e-6)
    volume, size = result.requirements.values()
    assert volume["binds"] and volume["met"] and volume["value"] == pytest.approx(330)
    side = 2 * (330 / 2 / math.pi) ** (1 / 3)
    assert (size["kind"], size["limit"], size["binds"]) == ("max", 10, False)
    assert [size["margin"], size["share"]] == pytest.approx([10 - side, 1 - side / 10], rel=1e-2)
    assert "volume ≥ 330 binds" in result.message and "fun" not in result.outputs
    assert "requirements" in repr(result)


def test_a_maximum_has_its_true_sign():
    seen = []
    keywords = {
        "variables": CAN,
        "goal": "max volume",
        "require": {"area": {"equal": 300}},
        "seed": 0,
    }
    result = rpvm.minimize(
        can, callback=lambda intermediate_result: seen.append(intermediate_result.fun), **keywords
    )
    assert least_area(result.fun) == pytest.approx(300) and min(seen) > 0
    assert (np.diff(result.history.fun) >= 0).all() and result.history.fun[-1] == result.fun
    early = rpvm.minimize(hill, variables={"a": [-9, 9]}, goal="max gain", f_target=4, seed=0)
    assert early.status == 1 and 4 <= early.fun <= 5 and early.outputs["fun"] == early.params["a"]


@pytest.mark.parametrize("keywords", [{}, {"jac": lambda x: -2 * (x - 2)}, {"vectorized": True}])
def test_a_plain_function_can_be_maximised(keywords):
    result = rpvm.minimize(lambda x: 5 - (x[0] - 2) ** 2, [0], goal="max fun", seed=0, **keywords)
    assert result.fun == pytest.approx(5) and result.x == pytest.approx([2], abs=1e-5)


def test_an_optimizer_takes_them_too():
    optimizer = rpvm.Optimizer(
        variables={"a": [0, 9]}, goal="max gain", require={"fun": {"max": 1}}, seed=0
    )
    with pytest.raises(rpvm.InputError, match="no output 'gain'"):
        optimizer.tell([{"fun": 1.0} for _ in optimizer.ask()])
    while not optimizer.done:
        optimizer.tell([*map(hill, optimizer.ask())])
    assert optimizer.result.fun == pytest.approx(4)


def test_misses_are_named_and_weighed_in_proportion_to_their_limits():
    def model(p):
        return {"fun": p["a"], "gain": 39.0, "power": 1.47e-3, "mass": 1.0}

    keywords = {"variables": {"a": [0, 1]}}
    keywords["require"] = {"gain": {"min": 40}, "power": {"max": 1e-3}, "mass": {"max": 2}}
    result = rpvm.minimize(model, max_evals=10, seed=0, **keywords)
    words = "misses power ≤ 1e-3 by 47% and gain ≥ 40 by 2.5%."
    assert not result.success and words in result.message and result.maxcv == pytest.approx(0.47)
    results = run({"problems": {"objective": model} | keywords, "solvers": {"max_evals": 9}}, "out")
    assert words in results.runs["error"][0] and words in " ".join(findings(results))


def test_a_point_without_a_value_needs_no_outputs():
    def model(p):
        return math.nan if p["a"] < 1 else hill(p)

    keywords = {"goal": "max gain", "require": {"gain": {"min": 0}}, "seed": 0}
    assert rpvm.minimize(
        model, {"a": 0.5}, variables={"a": [0, 9]}, **keywords
    ).fun == pytest.approx(5)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"goal": "area"}, '"min NAME" or "max NAME"'),
        ({}, 'without "fun"'),
        ({"goal": "min aera"}, "no output 'aera'.*\n.*'area'"),
        ({"goal": "min size"}, "must be one number"),
        ({"goal": "max fun", "loss": "l2"}, "with loss"),
        ({"goal": "min area", "require": {"volume": 3}}, "min, max or equal"),
        ({"goal": "min area", "require": {"volume": {"lower": 3}}}, "Write it as min"),
        ({"goal": "min area", "require": {"volume": {"min": 3, "max": 2}}}, "above max"),
        ({"goal": "min area", "require": {"volume": {"min": [3, 4]}}}, "A study can sweep"),
        ({"goal": "min area", "require": {"volume": {"min": math.nan}}}, "finite number"),
        ({"goal": "min area", "require": {"mass": {"max": 1}}}, "no output 'mass'"),
    ],
)
def test_what_cannot_work_names_its_cause(keywords, cause):
    with pytest.raises(rpvm.InputError, match=cause):
        rpvm.minimize(can, variables=CAN, **keywords)


def test_a_study_that_maximises_mirrors_one_that_minimises(tmp_path, capsys):
    def study(sign, goal):
        def model(x):
            return sign * (3 + np.abs(x - 1).sum())

        problem = {"name": "m", "objective": model, "bounds": [(-4, 4)] * 2, "goal": goal}
        solvers = {"method": "paper", "k_max": [1, 8], "n_sto": [1, 5]}
        keys = {"problems": problem | {"f_star": sign * 3}, "solvers": solvers, "tolerance": 0.01}
        return run(keys, goal)

    low, high = study(1, "min fun"), study(-1, "max fun")
    assert high.runs["fun"].equals(-low.runs["fun"]) and high.traces["fun"].equals(
        -low.traces["fun"]
    )
    mirrored = {"fun_best": "fun_best", "fun_mean_low": "fun_mean_high", "fun_q05": "fun_q95"}
    for ours, theirs in (mirrored | {"target": "target", "f_star": "f_star"}).items():
        assert high.summary[ours].equals(-low.summary[theirs])
    same = ["gap_mean", "fun_var", "successes", "ert"]
    pd.testing.assert_frame_equal(high.summary[same], low.summary[same])
    for question in (rpvm.stats.compare, rpvm.stats.advise):
        tables = [question(one, tolerance=0.1).select_dtypes("number") for one in (high, low)]
        pd.testing.assert_frame_equal(*tables)
    assert rpvm.stats.minimisers(high)["fun"].max() <= -3
    assert any("The highest value found is -3" in sentence for sentence in findings(high))
    assert command("report", "max fun") == command("status", "max fun") == 0
    assert "best value -3" in capsys.readouterr().out
    for table in ("minima", "summary", "points"):
        assert (pd.read_csv(f"max fun/tables/{table}.csv")["fun_mean"] < 0).all()
    axes = rpvm.report.repeats(high).axes[0]
    assert axes.get_ylim()[1] < 0


def test_another_goal_or_limit_pays_for_no_point_again(tmp_path):
    model = logging_to(tmp_path / "log", hill)
    problem = {"objective": model, "variables": {"a": {"values": [*range(-3, 6)]}}, "journal": True}
    problem["noisy"] = False

    def best(**keys):
        results = run({"problems": problem | keys, "repeats": 1}, "out")
        rows = results.evaluations
        truth = rows["output_gain"] if "gain" in keys.get("goal", "") else rows["param_a"]
        assert (rows["fun"] == truth).all()
        return results.runs[["fun", "param_a"]].values.tolist()

    assert best(goal="max gain") == [[5, 2]] and len(calls_in(tmp_path / "log")) == 9
    assert best() == [[-3, -3]] and best(require={"gain": {"min": [1, 4]}}) == [[0, 0], [1, 1]]
    assert best(goal="max gain", require={"fun": {"max": 0}}) == [[1, 0]]
    assert not calls_in(tmp_path / "log")


def test_start_from_chooses_by_the_present_goal_and_requirements():
    variables = {"a": {"values": [*range(-3, 6)]}}
    rpvm.minimize(hill, variables=variables, journal="j", seed=0)
    keywords = {"goal": "max gain", "require": {"fun": {"max": 1}}, "start_from": "j"}
    assert rpvm.minimize(hill, variables=variables, max_evals=1, **keywords).params == {"a": 1}
    with pytest.raises(rpvm.InputError, match="its goal is"):
        rpvm.minimize(hill, variables=variables, journal="j", goal="max gain")


def test_a_swept_limit_gives_the_closed_forms_curve(capsys):
    problem = {"objective": can, "variables": CAN, "goal": "min area"}
    problem["require"] = {"volume": {"min": [100, 330, 1000, 1e5]}}
    results = run({"problems": problem, "solvers": {"max_evals": 150}, "repeats": 2}, "out")
    curve = rpvm.stats.best_points(results).set_index("min_volume")
    assert curve["feasible"].tolist() == [True, True, True, False]
    assert curve["fun"].iloc[:3].tolist() == pytest.approx([*map(least_area, (100, 330, 1000))])
    assert curve["margin_volume"][1e5] == pytest.approx(3000 * math.pi - 1e5)
    line = rpvm.report.trade_off(results).axes[0].lines[0]
    assert line.get_ydata().tolist() == curve["fun"].iloc[:3].tolist()
    assert command("report", "out") == 0
    for text in (capsys.readouterr().out, Path("out/report.html").read_text()):
        assert "volume binds" in text and "misses volume ≥ 100000 by 91%" in text
    assert pd.read_csv("out/tables/requirements.csv")["binds"].tolist() == [True] * 3 + [False]


@pytest.mark.parametrize("seed", range(3))
def test_the_curve_has_the_best_point_of_any_limits_runs(seed):
    def model(p):
        a, b = p["a"], p["b"]
        return {"cost": a + 4 * math.sin(a * b) + 5, "speed": a * (1.5 + math.cos(3 * b + a))}

    variables = {name: {"values": [*range(1, 30)]} for name in "ab"}
    problem = {"objective": model, "variables": variables, "goal": "min cost", "journal": True}
    problem["require"] = {"speed": {"min": {"from": 5, "to": 70, "step": 5}}}
    keys = {"problems": problem, "solvers": {"max_evals": 12}, "repeats": 1, "seed": seed}
    results = run(keys, "out")
    tried, curve = results.evaluations, rpvm.stats.best_points(results)
    truth = [tried.loc[tried["output_speed"] >= limit, "fun"].min() for limit in curve["min_speed"]]
    np.testing.assert_array_equal(curve["fun"].where(curve["feasible"]), truth)
    assert (curve["found_for"] != curve["instance"]).any() and tried["reused"].any()
    assert not (results.summary["fun_best"] < truth).any()
    assert ((tried["maxcv"] == 0) == (tried["output_speed"] >= tried["min_speed"])).all()


def test_swept_limits_share_the_first_calls_and_a_short_list_is_warned_of(tmp_path):
    def model(p):
        return {"fun": p["a"], "stress": [1.0, 400 / p["a"]][: 1 + (p["a"] > 2)]}

    problem = {"objective": logging_to(tmp_path / "log", model), "journal": True, "noisy": False}
    problem |= {"variables": {"a": {"values": [*range(1, 9)], "start": 8}}}
    problem |= {"require": {"stress": {"max": [90, 100, 110]}}}
    results = run({"problems": problem, "repeats": 2}, "out")
    assert sorted(calls_in(tmp_path / "log")) == [*"12345678"]
    assert "stress has fewer entries" in " ".join(findings(results))


NOISY_LOG = """
    #!/bin/sh
    for i in $(seq 60); do echo "iteration $i of $1 in $PWD"; done
    case $1 in 0.[0-4]*|*e-*|0.0)
        echo "*ERROR: negative jacobian in element $$"; seq $$ 1 $(($$ + 900)); exit 201;;
    esac
    echo $1
    """.lstrip("\n")


def test_one_cause_of_failure_is_printed_once_and_is_in_the_findings(tmp_path, capsys):
    write(tmp_path, {"solve": NOISY_LOG}).chmod(0o755)
    for name, bounds in {"some": [0, 1], "all": [0.1, 0.4]}.items():
        problem = {"command": "./solve {a}", "variables": {"a": bounds}}
        results = run({"problems": problem, "solvers": {"max_evals": 8}, "repeats": 4}, name)
        said = capsys.readouterr().err
        assert said.count("negative jacobian") == 1 and said.count("\n") < 12
        assert " ".join(findings(results)).count("negative jacobian") == 1


WAITING = """
    #!/bin/sh
    echo >> CALLS; sleep 0.3
    while [ $(wc -l < CALLS) -gt 12 ] && [ ! -e CALLS.go ]; do sleep 0.1; done
    [ $(wc -l < CALLS) = 5 ] && echo "Error: no licence" && exit 3
    awk "BEGIN { print \\"power =\\", $1; print \\"gain =\\", 10 * $1 }"
    """.lstrip("\n")
WATCHED = """
    repeats = 1
    [[problems]]
    command = "./solve {a}"
    noisy = false
    read = { power = "power =", gain = "gain =" }
    goal = "min power"
    require.gain.min = 20
    variables.a = { bounds = [1, 9], start = 8 }
    [[solvers]]
    max_evals = 20
    """


@pytest.mark.long
def test_a_running_study_shows_its_best_point_its_failures_and_its_workers(tmp_path, capsys):
    files = {"solve": WAITING.replace("CALLS", str(tmp_path / "calls")), "s.toml": WATCHED}
    write(tmp_path, files).chmod(0o755)

    def status():
        return (
            command("status", "out") == 0
            and "12 evaluations" in (out := capsys.readouterr().out)
            and out
        )

    with subprocess.Popen([*RPVM, "run", "s.toml", "--out", "out", "--workers", "0"]) as driver:
        try:
            shown = wait_for(status)
            assert "1 of 1 worker busy, about" in shown and "Best so far: power" in shown
            assert "gain ≥ 20" in shown and "1  error: The program ended with exit code 3." in shown
            assert command("report", "out") == 0
            page = Path("out/report.html").read_text()
            assert "lowest power so far" in page and "no licence" in page and "<img" in page
            assert "requirements are met" in page and Path("out/figures/evaluations.png").exists()
            watcher = subprocess.Popen(
                [*RPVM, "status", "out", "--watch"], stdout=subprocess.PIPE, text=True
            )
            assert "running" in watcher.stdout.readline()
        finally:
            (tmp_path / "calls.go").touch()
        last = watcher.communicate(timeout=120)[0].rpartition("finished")[2]
    assert driver.returncode == watcher.returncode == 0
    assert "power 2," in last and "binds" in last and "busy" not in last


@pytest.mark.parametrize("seed", range(20, 40))
def test_steps_towards_a_distant_limit_grow(seed):
    """From a thin beam, steps of one length would not reach a stiff one within the budget."""

    def beam(p):
        b, h = p["width"], p["height"]
        sag = 4e9 / (210e3 * b * h) * np.hypot(1000 / h**2, 500 / b**2)
        outputs = {"mass": 7.85e-3 * b * h, "stress": 6e3 * (1000 / h + 500 / b) / (b * h)}
        return {name: float(f"{one:.6e}") for name, one in (outputs | {"sag": sag}).items()}

    variables = {"width": {"values": [20, 30, 40, 50]}, "height": [10, 100]}
    require = {"stress": {"max": 200}, "sag": {"max": 2}}
    keys = {"variables": variables, "goal": "min mass", "require": require}
    assert rpvm.minimize(beam, **keys, max_evals=60, seed=seed).maxcv < 1e-6
