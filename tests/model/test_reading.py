"""`read`, and the result at the end of a program's output."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from study_support import run, write

import rpvm
from rpvm.model import program_output
from rpvm.model.failure import ProgramError
from rpvm.model.program_output import read_result
from rpvm.model.space import read_space
from rpvm.usercode.command import prepared

A = {"a": {"bounds": [0, 1], "start": 0.5}}
CORNERS = "loop_gain = 1\ngain     =  3.1e+01 at= 4\ngain= 29.5dB\ngain_db = 2\ngain = 30\n"
BLOCKS = """
 displacements (vx,vy,vz) for set TIP and time  0.1000000E+01

         3 -4.6E-04 -1.4E-03
         4  2.0E-04  1.0E-03

 forces (fx,fy,fz) for set TIP and time  0.1000000E+01

         3  5.0E+00  7.0E+00
"""
PAGES = """Index   frequency       vdb(c)
------------------------------------
0\t1.0e+02\t3.0e+01\t
\f
Index   frequency       vdb(c)
------------------------------------
1\t2.0e+02\t2.9e+01\t
Total analysis time (seconds) = 0.001
"""


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def outcome(printed, keys, files={}, **more):  # noqa: B006
    """What is read as `y`, or else the failure's text."""
    folder = Path("call")
    folder.mkdir()
    for name, text in ({"printed": printed} | files).items():
        Path(f"{name}.given").write_bytes(text if isinstance(text, bytes) else text.encode())
    copies = "".join(f"cp ../{name}.given {name}; " for name in files)
    script = f"{copies}cat ../printed.given; exit {more.pop('code', 0)}"
    model = rpvm.Command(["sh", "-c", script, "{a}"], read=keys and {"y": keys}, **more)
    variables = read_space(None, None, None, A)[1].variables
    program = prepared(model, Path.cwd(), variables, {}, False, ["y"]).program
    try:
        found = program.run({"a": 0.5}, str(folder), 0)
    except ProgramError as error:
        return str(error)
    return found["y"] if keys else found


@pytest.mark.parametrize(
    ("text", "keys", "number"),
    [
        (CORNERS, "gain =", 30),
        (CORNERS, "gain", 30),
        (CORNERS, {"after": "gain =", "take": "first"}, 31),
        (CORNERS, {"after": "gain =", "take": "min", "count": 3}, 29.5),
        (CORNERS, {"after": "gain =", "take": "max"}, 31),
        (CORNERS, {"after": "gain =", "take": "all"}, [31, 29.5, 30]),
        (CORNERS, {"pattern": r"at=\s*(\S+)"}, 4),
        ("gain = 1\ngain = nan\n", {"after": "gain", "take": "min"}, math.nan),
        ("Total mass (kg) ....... : 6.21-103\n", "Total mass", 6.21e-103),
        ("\x1b[1mE\x1b[0m =\t−1.5D+02 Hartree\r\n".encode("utf-16"), "E =", -150),
        ('{"v(out)": 2.5, "n": 1}', "v(out)", 2.5),
        ("energy:\n\n   1.5\n", "energy:", 1.5),
        ("Leistung = 1,5 W", {"after": "Leistung", "decimal": ","}, 1.5),
        (BLOCKS, {"after": "displacements", "column": 3}, [-1.4e-3, 1e-3]),
        (BLOCKS, {"after": "displacements", "column": 3, "take": "max_abs"}, 1.4e-3),
        (BLOCKS, {"after": "forces", "column": 2}, 5),
        (BLOCKS * 2, {"after": "forces", "column": 2}, [5, 5]),
        ("t,out,i\nabout 0,1.5,7\n1,2.5,8\n", {"column": 2}, [1.5, 2.5]),
        ('"r"\n"1.5"\n"2"\n', {"take": "all"}, [1.5, 2]),
        ("load 2 = 40\nload 2.5 = 70\n", "load 2", 40),
        ("stress = 1 20 3\nstress = 4 MPa 5", {"after": "stress", "take": "all"}, [1, 20, 3, 4]),
        ("t v\n0 1\n1 2\n\n4 nodes\n", {"column": "t"}, [0, 1]),
        ("case,s\n,MPa\ncold,2\nhot,3\n", {"column": "s"}, [2, 3]),
        ("Results\nnode u\n\n1 0.5\n", {"after": "Results", "column": 2}, 0.5),
        (PAGES, {"column": "vdb(c)"}, [30, 29]),
        ('title\n"t";"out"\ns;V\n0;1.5\n\n1;2.5\nTotal;4\n', {"column": "out"}, [1.5, 2.5]),
        ("t;Out (V)\n0;1,5\n1;2\n", {"column": "out", "decimal": ","}, [1.5, 2]),
        ("# t out\n0 1.5\n# half\n1 2.5\n", {"column": "out"}, [1.5, 2.5]),
        ("| corner | out |\n|---|---|\n| ss | 1 |\n| ff | 2 |\n", {"column": "out"}, [1, 2]),
        ("Run 3\nss 1.5\nff 2.5\n", {"column": 2, "after": "Run"}, [1.5, 2.5]),
    ],
)
def test_numbers_are_read_where_they_stand(text, keys, number):
    np.testing.assert_array_equal(outcome(text, keys), number)


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("gain = 3\ngain = failed at step 7\n", "gain =", "failed at step 7"),
        ("gain = ******\n5\n", "gain =", r"\*\*\*"),
        ("gain =\n3 warnings\n", "gain =", "no plain number"),
        ("gain margin = 12", "gain", "gain margin"),
        ("loop_gain = 12", "gain =", "lacks the text"),
        *((f"gain = {odd}\n", "gain =", "no plain number") for odd in ("1.5k", "10meg", "1.5e")),
        *(
            (f"gain = {odd}\n", "gain =", "no plain number")
            for odd in ("1,5", "1.234,5", "1 234.5")
        ),
        *((f"gain = {odd}\n", "gain =", "no plain number") for odd in ("1/2", "0:30", "100-200")),
        ("gain = 1.5", {"after": "gain", "decimal": ","}, "no plain number"),
        (CORNERS, {"after": "gain =", "take": "min", "count": 4}, "3 numbers, and count is 4"),
        ("f = 1.5e-3", {"pattern": r"f = ([\d.]+)"}, "no plain number"),
        ("f = -1.5", {"pattern": r"f = .*?([\d.]+)"}, "no plain number"),
        *((f"t,out\n0,{gap}\n1,2\n", {"column": "out"}, "in place of") for gap in ("", "n/a", "x")),
        ("out\n******\n2\n", {"column": "out"}, "in place of"),
        ("t out\n0 1\n1\n", {"column": "t"}, "row of 1 columns"),
        ("t,out\n0,1,5\n", {"column": "out"}, "decimal comma"),
        ("t out\n0 1\nwarning: step too long\n1 2\n", {"column": "out"}, "between its rows"),
        ("1,5\n2,25\n", {"column": 1}, "one number or two"),
        ("1.5\n(2.5)\n", {"take": "all"}, "minus sign"),
        *(
            ("case,s\n" + "\n".join(rows), {"column": "s"}, "in place of")
            for odd in ("hot,", "hot,no solution")
            for rows in ([odd, "cold,2"], ["cold,2", odd], ["cold,2", odd, "nom,3"])
        ),
        ("case s\nhot failed\ncold 2\n", {"column": "s"}, "in place of"),
        ("case s\ncold 2\nhot failed\n", {"column": "s"}, "in place of"),
        ("case s\ncold 2\nhot\nnom 3\n", {"column": "s"}, "between its rows"),
        ("case s\ncold 2\nTotal 3\nhot 20\n", {"column": "s"}, "between its rows"),
        ("t v\n0 1\n4 nodes\n", {"column": "t"}, "words in a row"),
        ("stress\n\nsag\n\n1 0.5\n", {"after": "stress", "column": 2}, "lacks the column"),
        ("s = 1 **** 3", {"after": "s", "take": "max"}, "lacks a number"),
        ("s = 1.2 x 10^-3", "s", "no plain number"),
        (BLOCKS, {"column": 2}, "second table"),
        (BLOCKS, {"after": "forces", "column": 4}, "row of 3 columns"),
        ("", {"file": "none.csv", "column": 1}, "none.csv was not written"),
    ],
)
def test_what_is_in_doubt_is_a_failure(text, keys, cause):
    assert re.search(cause, outcome(text, keys))


def test_the_worst_of_several_files_and_each_must_have_the_label():
    files = {"c10.log": "gain = 3", "c2.log": "gain = 5\ngain = 4"}
    assert outcome("", {"file": "c*.log", "after": "gain", "take": "all"}, files) == [5, 4, 3]
    Path("call").rename("first")
    failure = outcome("", {"file": "c*.log", "after": "gain"}, files | {"c3.log": "no solution"})
    assert "c3.log lacks the text 'gain'" in failure and "| no solution" in failure
    assert "write" not in failure


@pytest.mark.parametrize(
    ("text", "code", "expected"),
    [
        ("y = 2\nJob  finished", 1, 2),
        ("y = 2\nSubJob finished", 0, "The program did not write 'Job finished'."),
        ("y = 2\n", 0, "The program did not write 'Job finished'."),
        (" *ERROR in x\ny = 2\nJob finished", 0, "The program wrote its failure_text: *ERROR in x"),
    ],
)
def test_texts_stand_in_for_an_exit_code(text, code, expected):
    signs = {"success_text": "Job finished", "failure_text": ["*ERROR"]}
    assert outcome(text, "y =", code=code, **signs) == expected


@pytest.mark.parametrize(
    ("text", "keys", "files", "line"),
    [
        ("Version: 2\npower =  1.5\ndone", None, {}, 'read.power = "power ="'),
        ("done", None, {"w.csv": "t,out\n0,1\n"}, 'read.out = { file = "w.csv", column = "out" }'),
        ("nodes: 3\nmass (kg) at 1\n\n 0.5\ndone", None, {}, 'goal = "min mass"'),
        (BLOCKS, {"after": "force", "column": 2}, {}, 'read.y = { after = "forces", column = 2 }'),
        ("mass at time 1.0\n\n 0.5\n", "mass", {}, 'read.y = { after = "mass", column = 1 }'),
        ("ac1.ac1.ripple = 0.9", "ripple =", {}, 'read.y = "ac1.ac1.ripple ="'),
        ("ac1.ac1.atten = 31.5", "attenuation =", {}, 'read.y = "ac1.ac1.atten ="'),
        ("Power = 1.5", "powr =", {}, 'read.y = "Power ="'),
        ("Total energy is 3.5", "Total energy", {}, 'read.y = "Total energy is"'),
        ("done", "mass", {"a.dat": "mass: 3"}, 'read.y = { file = "a.dat", after = "mass" }'),
    ],
)
def test_a_failure_gives_the_line_that_would_fit(text, keys, files, line):
    assert f"\n  {line}\n" in outcome(text, keys, files) + "\n"


@pytest.mark.parametrize("printed", ["ac1.gain =", "loop_gain ="])
def test_a_label_within_a_longer_word_is_explained(printed):
    assert f"whole words, so 'gain =' does not match {printed!r}." in outcome(
        f"{printed} 3", "gain ="
    )


def test_all_labels_that_fail_are_mended_together():
    log = "ac1.ripple = 0.5\\npower = 2.5\\ntran1.overshoot = {a}"
    read = {name: f"{name} =" for name in ("ripple", "power", "overshoot")}
    model = rpvm.Command(["printf", log], read=read)
    result = rpvm.minimize(model, variables=A, goal="min power", journal="j", seed=0)
    lines = '  read.ripple = "ac1.ripple ="\n  read.overshoot = "tran1.overshoot ="'
    assert f"To mend this, write:\n{lines}" in result.message


def test_output_that_cannot_be_read_is_told_once_and_costs_few_evaluations(tmp_path, capsys):
    words = [
        "sh",
        "-c",
        f"echo {{a}} >> {tmp_path}/calls; sleep 0.3; echo 'power = {{a}}'; echo done",
    ]
    result = rpvm.minimize(rpvm.Command(words), variables=A, journal="j", seed=0)
    assert result.nfev == 3 and 'read.power = "power ="' in result.message
    assert capsys.readouterr().err.count("read.power") == 1
    (tmp_path / "calls").unlink()
    results = run({"problems": {"command": words, "variables": A}, "repeats": 50}, "out")
    assert capsys.readouterr().err.count("read.power") == 1 and results.summary["failed"].item()
    assert len((tmp_path / "calls").read_text().split()) <= 5


def test_a_start_at_which_the_simulation_fails_does_not_end_the_run():
    script = 'BEGIN { if ({a} > 0.3) print "gain2 = 3\\nfailed"; else print "gain =", {a} }'
    model = rpvm.Command(["awk", script], read={"gain": "gain ="})
    result = rpvm.minimize(model, variables=A, goal="min gain", max_evals=40, seed=0, journal="j")
    assert result.nfail and result.fun < 0.01


def test_a_column_gives_residuals_and_a_result_that_came_with_the_data_is_no_result(tmp_path):
    write(tmp_path, {"r.csv": "t,r\n0,0\n1,0\n"})
    script = (
        'BEGIN { if ({a} < 0.9) printf "t,r\\n0,%.9g\\n1,%.9g\\n", {a} - 0.2, {a} - 0.4 > "r.csv" }'
    )
    model = rpvm.Command(
        ["awk", script], data="r.csv", read={"fun": {"file": "r.csv", "column": "r"}}
    )
    variables = {"a": {"bounds": [0, 1], "start": 0.95}}
    result = rpvm.minimize(model, variables=variables, loss="l2", max_evals=30, seed=0, journal="j")
    assert result.nfail and result.params["a"] == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"read": {"y": {"label": "y"}}}, "Write it as after"),
        ({"read": {"y": {"after": "y", "take": "worst"}}}, "unknown take"),
        ({"read": {"y": {"column": 0}}}, "from 1 on"),
        ({"read": {"y": {"pattern": "(a)(b)"}}}, "one group"),
        ({"read": {"y": {"pattern": "("}}}, "cannot be read"),
        ({"read": {"y": {"file": "../y"}}}, "inside the evaluation's own folder"),
        ({"read": {"y": "y ="}}, 'goal = "min y"'),
        ({"read": {"gain": "g"}, "goal": "max gian"}, "Did you mean 'gain'"),
        ({"read": "y ="}, "must name each output"),
        ({"success_text": 3}, "must be a text"),
    ],
)
def test_keys_that_cannot_work_are_refused_at_once(keys, cause):
    with pytest.raises(rpvm.InputError, match=cause):
        run({"problems": {"command": "echo {a}", "variables": A, **keys}}, "out")


@pytest.mark.parametrize("whole_file", [False, True])
@pytest.mark.parametrize("first", ["******", "n/a", '""', "#DIV/0!", "1.5E", "0.5******"])
def test_a_missing_first_residual_is_no_heading(first, whole_file):
    with pytest.raises(ValueError, match="in place of a number"):
        read_result(f"{first}\n1.5\n2.5\n".encode(), True, whole_file)
    assert read_result(f"r at 3\n{'*' * 60}\n1.5\n2.5\n".encode(), True, whole_file) == [1.5, 2.5]


def test_an_empty_first_cell_is_no_heading():
    with pytest.raises(ValueError, match="in place of a number"):
        read_result(b",0.5\n1.5,2.5\n", True, True)


@pytest.mark.parametrize("whole_file", [False, True])
@pytest.mark.parametrize("text", [b"1,5\n-2,25\n", b"1,5\n2\n", b"3\n1,5E-03\n", b"0,5"])
def test_a_decimal_comma_is_refused_or_declared(text, whole_file):
    with pytest.raises(ValueError, match="one number or two"):
        read_result(text, True, whole_file)
    truth = [float(word) for word in text.replace(b",", b".").split()]
    assert read_result(text, True, whole_file, ",") == truth


@pytest.mark.parametrize("word", ["6.21-103", "0.48-107", "-1.5+100", "6.-103"])
def test_an_exponent_without_its_letter(word):
    assert read_result(word.encode(), False, False) == [float(f"{word[:-4]}e{word[-4:]}")]


@pytest.mark.parametrize("line", ["[3] rank started", "[3 of 64", "[3,", '{"rank": 3} started'])
def test_brackets_in_a_log_do_not_have_it_read_again_and_again(line, monkeypatch):
    searched, scan = [], program_output._end_of_json

    def counting(text, place):
        end, closed = scan(text, place)
        searched.append(end - place)
        return end, closed

    monkeypatch.setattr(program_output, "_end_of_json", counting)
    text = f"{line}\n" * 64 + "step 1 residual 0.5\n" * 150_000 + "2.5\n"
    assert read_result(text.encode(), False, False) == [2.5]
    assert 0 < sum(searched) <= 65 * (len(line) + 1)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=4), st.sampled_from([None, 1]))
def test_json_is_read_whole_and_never_in_part(numbers, indent):
    given = {"fun": numbers, "note": 'a ] "b'}
    text = json.dumps(given, indent=indent)
    assert read_result(f"[0] log\n{text}\n".encode(), True, False) == given
    for end in range(1, len(text)):
        with pytest.raises(ValueError, match=r"cut off|must end"):
            read_result(text[:end].encode(), True, False)
