"""What a program is given: formats in its templates, its data, and variables on a grid."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from study_support import run, write

import rpvm
from rpvm.model.decks import filled, formats_in
from rpvm.model.variables import Variable
from rpvm.usercode.code_files import moved
from rpvm.usercode.collector import Collector


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("template", "value", "text"),
    [
        ("* {s}\n{s:10.6f}|", 0.25, "* 0.25\n  0.250000|"),
        (
            "{s:.9e} {s:+.1E} {s: .2f} {s:<6}|{s:6}",
            0.5,
            "5.000000000e-01 +5.0E-01  0.50 0.5   |   0.5",
        ),
        ("{s:03d} {s:.1f} {s:4}", 7, "007 7.0    7"),
        ("{s:6}|{s:>6s}", "fine", "fine  |  fine"),
        ("{s:5}", True, " true"),
        ("{s: 1} {s*2} ${s:-3} {t:.2f}", 0.5, "{s: 1} {s*2} ${s:-3} {t:.2f}"),
    ],
)
def test_formats_are_pythons(template, value, text):
    assert filled(template, {"s": value}) == text


@pytest.mark.parametrize(
    ("line", "mended"),
    [
        ("R2 a b {L2*0.1}", ["{{L2}*0.1}"]),
        ("R2 a b { 1 / sqrt(L2) }", ["{ 1 / sqrt({L2}) }"]),
        ("R2 a b {{L2:.6f}*0.1} {L22*2} {rterm} ${L2-1}", []),
        (".param L2={L2}\nR2 a b {L2*0.1}", []),
        ("BEGIN { print L2*2 }", []),
    ],
)
def test_a_formula_that_is_not_filled_in_gets_a_warning(line, mended, recwarn):
    formats_in([f"L2 a b {{L2}}u\n{line}"], {"L2": [0.5]})
    assert [str(one.message).partition(", write ")[2] for one in recwarn] == mended


@settings(max_examples=200, derandomize=True)
@given(st.floats(allow_nan=False, allow_infinity=False) | st.sampled_from([1e-5, -3e-7, 1e22]))
def test_yaml_reads_each_number_as_itself(number):
    deck = filled("a: {a}\nb: {b}", {"a": number, "b": [number, "1e-05"]})
    assert yaml.safe_load(deck) == {"a": number, "b": [number, "1e-05"]}


def test_a_rounded_value_is_recorded_as_the_program_got_it_and_paid_for_once(tmp_path):
    script = f'echo $0 >> {tmp_path}/got; awk "BEGIN {{ print ($0 - 0.3337) ^ 2 }}" # {{s}}'
    model = rpvm.Command(["sh", "-c", script, "{s:.2f}"])
    variables = {"s": {"bounds": [0.0149, 0.996], "start": 0.7777}}
    result = rpvm.minimize(model, variables=variables, max_evals=40, seed=0, journal="j")
    got = [*map(float, (tmp_path / "got").read_text().split())]
    assert result.params == {"s": 0.33} and result.x == [0.33] and got[0] == 0.78
    assert len(got) == len({*got}) == result.nfev and 0.0149 <= min(got) <= max(got) <= 0.996
    assert "# 0.33" in Path(result.folder, "_command.txt").read_text()
    again = rpvm.minimize(model, variables=variables, max_evals=40, seed=0, journal="j")
    assert again.nfev == result.nfev and len((tmp_path / "got").read_text().split()) == len(got) + 1


def test_a_study_records_rounded_values_lists_and_arguments():
    problem = {
        "command": ["awk", "BEGIN { print {s:.1e} * ({r:.1f} + {k:.2f}) }"],
        "variables": {
            "s": {"bounds": [1.234e-5, 1], "scale": "log", "start": 1.24e-5},
            "r": {"values": [0.26, 0.31, 2]},
        },
        "args": {"k": 0.126},
    }
    results = run({"problems": problem, "solvers": {"max_evals": 40}, "repeats": 1}, "out")
    assert results.runs[["param_s", "param_r", "k"]].values.tolist() == [[1.3e-5, 0.3, 0.13]]
    assert all(s == float(f"{s:.1e}") for s in results.evaluations["param_s"])


@settings(max_examples=200, derandomize=True)
@given(st.floats(-1e4, 1e4), st.floats(1, 1e4), st.sampled_from([".0f", ".2f", ".5e", ".6g"]))
def test_bounds_move_inward_by_less_than_a_step(lower, width, form):
    one = Variable("s", lower, lower + width, np.nan).with_formats([form])
    step = {".0f": 1, ".2f": 0.01}.get(form, 0.1)
    assert lower <= one.lower <= lower + step and 0 <= lower + width - one.upper <= step
    assert [float(format(side, form)) for side in (one.lower, one.upper)] == [one.lower, one.upper]


def test_a_value_that_overflows_its_field_is_a_failure():
    model = rpvm.Command(["awk", "BEGIN { print -{s:4.1f} }"])
    variables = {"s": {"bounds": [0, 150], "start": 120}}
    result = rpvm.minimize(model, variables=variables, max_evals=1, journal="j")
    assert result.nfail == 1 and "{s:4.1f} has no room for 120.0" in result.message


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        *((place, "has no format") for place in ("{s:F10.6}", "{s:%10.6f}", "{s:10.6lf}", "{s!r}")),
        ("{s:d}", "give integer = true"),
        ("{s:.0f}", "can write no value"),
    ],
)
def test_a_format_that_cannot_work_is_refused(place, cause):
    with pytest.raises(rpvm.InputError, match=cause):
        rpvm.minimize(rpvm.Command(["echo", "{s}", place]), variables={"s": [0.2, 0.4]})


def test_empty_folders_are_copied_to_each_call_and_each_node(tmp_path):
    write(tmp_path, {"case/mesh": ""})
    for name in ("case/logs/old", "empty"):
        (tmp_path / name).mkdir(parents=True)
    words = ["sh", "-c", "touch case/logs/old/a empty/b && echo {s}"]
    problem = {"command": words, "data": ["case", "empty"], "variables": {"s": [0, 1]}}
    runs = run({"problems": problem, "solvers": {"max_evals": 3}, "repeats": 1}, "out").runs
    assert runs[["status", "nfail"]].values.tolist() == [["ok", 0]]
    (collector := Collector(tmp_path)).data(["empty"])
    (tmp_path / "empty").rmdir()
    assert moved(tmp_path / "empty", collector.code_files.prefix()).is_dir()


@pytest.mark.parametrize("bounds", [(None, None), (0.5, 9.5), (1, None), (None, 7.5), (0, 9)])
def test_a_whole_number_by_name_is_whole_under_any_bounds(bounds):
    keywords = {"variables": ["n"], "integrality": [True], "bounds": [bounds], "seed": 0}
    result = rpvm.minimize(lambda p: abs(p["n"] - 3.4), [5], max_evals=60, **keywords)
    assert result.params == {"n": 3} and type(result.params["n"]) is int


@pytest.mark.parametrize(
    ("keys", "best"),
    [
        ({"bounds": [100, 1000], "step": 10}, 330),
        ({"bounds": [105, 1000], "step": 10, "start": 995}, 335),
        ({"bounds": [300, 400], "step": 0.1}, 333.3),
        ({"bounds": [1, 1000], "step": 2, "scale": "log"}, 256),
        ({"values": {"from": 0, "to": 1000, "step": 25}}, 325),
        ({"values": range(50_000)}, 333),
        ({"values": np.arange(50_000) / 8}, 333.375),
    ],
)
def test_steps_and_long_lists(keys, best):
    result = rpvm.minimize(
        lambda p: abs(p["v"] - 333.33), variables={"v": keys}, max_evals=200, seed=0
    )
    assert result.params["v"] == best and type(result.params["v"]) is type(best)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"values": range(10**12)}, "more than 1,000,000 values"),
        ({"values": range(10**30)}, "more than 1,000,000 values"),
        ({"values": {"from": 0, "to": 1, "step": 1e-12}}, "more than 1,000,000 values"),
        ({"bounds": [0, None], "step": 1}, "finite bounds"),
        ({"bounds": [0, 9], "step": 0}, "above 0"),
        ({"bounds": [0, 9], "step": 2, "start": 3}, "not among its values"),
        ({"bounds": [0, 9], "step": 0.5, "integer": True}, "whole numbers"),
        ({"values": [1, 2], "step": 1}, "not both"),
    ],
)
def test_steps_and_lists_that_cannot_work_are_refused(keys, cause):
    with pytest.raises(rpvm.InputError, match=cause):
        rpvm.minimize(lambda p: 0, variables={"v": keys})
