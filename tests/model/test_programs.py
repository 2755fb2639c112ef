"""A program as the model."""

import math
from pathlib import Path

import numpy as np
import pytest
from study_support import assert_same_rows, gone, run, stored, wait_for, write

import rpvm
from rpvm.model.program_output import read_result

A = {"a": {"bounds": [0, 1], "start": 0.1 + 0.2}}
SIMULATOR = """
    #!/bin/sh
    echo "reading $(cat mesh.dat)"
    a=$(sed 's/a=//' deck.in)
    awk "BEGIN { if ($a > 0.8) exit 3; printf \\"%.17g\\\\n\\", ($a - 0.5) ^ 2 }" || {
        echo "no mesh" >&2
        exit 3
    }
    """.lstrip("\n")
STUDY = """
    repeats = 2
    [[problems]]
    command = "./simulate"
    templates = { "deck.in" = "deck.template" }
    data = ["mesh.dat"]
    variables.a = { bounds = [0, 1], start = 0.9 }
    [[solvers]]
    max_evals = 40
    """


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def study(tmp_path):
    files = {"s.toml": STUDY, "simulate": SIMULATOR, "deck.template": "a={a}", "mesh.dat": "m"}
    file = write(tmp_path, files)
    (tmp_path / "simulate").chmod(0o755)
    return file


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        (b"step 1: 7\nstep 2: 8\n 1.5D-03 \n\n", [1.5e-3]),
        (b"\xef\xbb\xbf2.5\r\n", [2.5]),
        ("log\r\n-4e2\r\n".encode("utf-16"), [-400]),
        (b"Gr\xf6\xdfe\n0.1234-101", [0.1234e-101]),
        (b"1, 2;3\t-Infinity", [1, 2, 3, -math.inf]),
        (b"-nan(ind)", [math.nan]),
        (b"[INFO] done\n[1.0D+00, NaN]", [1, math.nan]),
    ],
)
def test_results_as_simulators_write_them(text, numbers):
    np.testing.assert_array_equal(read_result(text, False, False), numbers)


@pytest.mark.parametrize(
    "text",
    [
        b"",
        b"1.5\ndone",
        b"1.5D-",
        b"1.5e",
        b'{"fun": 1.5',
        b'{\n"ineq": [\n1.5',
        b"***",
        b"1\0\0\0",
    ],
)
def test_a_missing_or_cut_off_result_is_no_number(text):
    with pytest.raises(ValueError, match=r"empty|must end|cut off"):
        read_result(text, False, False)


@pytest.mark.parametrize("whole_file", [False, True])
def test_a_vector_is_never_shortened_by_a_line_that_cannot_be_read(whole_file):
    assert read_result(b"residuals\n0.5\n-1\n2\n", True, whole_file) == [0.5, -1, 2]
    with pytest.raises(ValueError, match="between its numbers"):
        read_result(b"residuals\n0.5\n******\n2\n", True, whole_file)


def test_values_keep_their_digits_and_stay_one_word_and_templates_their_bytes(tmp_path):
    template = b"\xef\xbb\xbf* Gr\xf6\xdfe {b} ${a} {}\r\nA={a} {{a}}\r\n"
    (tmp_path / "t").write_bytes(template)
    odd = "two words; $(touch no) {a} '\""
    model = rpvm.Command(["sh", "-c", 'printf %s "$1" > got; echo 1', "sh", "{s}"], {"in": "t"})
    result = rpvm.minimize(model, variables=A | {"s": {"values": [odd]}}, max_evals=1, journal="j")
    assert Path(result.folder, "got").read_text() == odd
    filled = template.replace(b"A={a} {{a}}", b"A=0.30000000000000004 {0.30000000000000004}")
    assert Path(result.folder, "in").read_bytes() == filled


def test_a_stale_output_is_a_failure(tmp_path):
    write(tmp_path, {"out.txt": "-5"})
    model = rpvm.Command("true {a}", output="out.txt", data="*.txt")
    result = rpvm.minimize(model, variables=A, max_evals=3, journal="j")
    assert result.nfail == 3 and np.isnan(result.fun) and "was not written" in result.message


def test_json_gives_constraints_and_outputs(tmp_path):
    script = """printf '{\\n"fun": %s,\\n"ineq": [%s],\\n"mesh": "fine"}' $1 $1 > r.json"""
    model = rpvm.Command(["sh", "-c", script, "sh", "{a}"], output="r.json")
    result = rpvm.minimize(model, variables={"a": [-1, 1]}, max_evals=20, seed=0, journal="j")
    assert result.fun == pytest.approx(0, abs=1e-8) and result.outputs == {"mesh": "fine"}


def test_a_program_that_hangs_is_ended_with_its_children(tmp_path):
    model = rpvm.Command(["sh", "-c", f"sleep 99 & echo $! > {tmp_path}/pid; wait", "{a}"])
    result = rpvm.minimize(model, variables=A, max_evals=1, eval_timeout=2, journal="j")
    assert result.nfail == len(result.failed_folders) == 1
    wait_for(lambda: gone(int((tmp_path / "pid").read_text())))


@pytest.mark.long
def test_a_study_skips_failures_and_keeps_their_folders_and_the_best(study, tmp_path):
    results = run(study, "out", report=True)
    assert_same_rows(results, run(study, "on-ray", workers=2))
    assert results.runs["param_a"].tolist() == pytest.approx([0.5] * 2, abs=1e-3)
    failed = results.evaluations.query("status != 'ok'")
    assert set(failed["exit_code"]) == {3} and failed["stderr"].str.contains("no mesh").all()
    kept = list((tmp_path / "out" / "folders").glob("*/*"))
    assert len(kept) == 2 + min(len(failed), 5)
    for row in results.runs.itertuples():
        assert Path("out", row.folder, "deck.in").read_text() == f"a={row.param_a!r}"
    page = Path("out/report.html").read_text()
    assert "no mesh" in page and all(str(one) in page for one in kept if "failed-" in one.name)


@pytest.mark.parametrize("name", ["simulate", "deck.template", "mesh.dat"])
def test_an_edit_makes_the_runs_stale(study, tmp_path, name):
    study.write_text(STUDY.replace("max_evals = 40", "max_evals = 3"))
    run(study, "out")
    run(study, "out")
    assert len(stored("out")) == 2
    (tmp_path / name).write_text((tmp_path / name).read_text() + "\n")
    run(study, "out")
    assert len(stored("out")) == 4


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("./simulate", "./simulat", "simulate"),
        ("./simulate", "simulate", r"write \./simulate"),
        ("./simulate", "./simulate > log", "without a shell"),
        ("./simulate", "sh nothing.sh", "script"),
        ("./simulate", "echo 1 2", "give loss"),
        ("variables.a", "variables.b", "'b' is used nowhere"),
        ("deck.template", "nothing", "template"),
        ('"deck.in"', '"../deck.in"', "inside the evaluation's own folder"),
        ("data =", "objective = 'm.py:f'\ndata =", "not both"),
    ],
)
def test_what_cannot_work_is_refused_before_the_study_starts(study, old, new, cause):
    study.write_text(study.read_text().replace(old, new))
    with pytest.raises(rpvm.InputError, match=cause):
        run(study, "out")
    assert not Path("out/store").exists()


def test_a_command_from_python_takes_swept_arguments():
    model = rpvm.Command(["awk", "BEGIN { print ({a} - {aim}) ^ 2 }"])
    problem = {"objective": model, "variables": A, "args": {"aim": [0.25, 0.75]}}
    runs = run({"problems": problem, "solvers": {"max_evals": 30}, "repeats": 1}, "out").runs
    assert runs["param_a"].tolist() == pytest.approx([0.25, 0.75], abs=1e-3)
