"""Study files as people type them: the clean file's study, or a message that names the cause."""

import codecs

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from study_support import run, write

import rpvm
from rpvm.study.study_file import read_study
from rpvm.study.sweeps import swept_values

CLEAN = """# Größe, à la carte
repeats = 2

[[problems]]
name = "mifflin2"

[[problems]]
name = "fit"
objective = "new/model.py:loss"
data = ["new/table.csv"]
x0 = [1, 2]
bounds = [[0, inf], [-inf, inf]]

[[solvers]]
method = "paper"
k_max = [1, 2]
n_sto = [10, 100, 1000]
descent = false
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds the clean file's results. A variant is the same study if it has nothing to do."""
    folder = tmp_path_factory.mktemp("typed")
    files = {"clean.toml": CLEAN, "new/model.py": "loss = lambda x: x @ x", "new/table.csv": ""}
    run(write(folder, files), folder / "out")
    return folder


def estimate(folder, content):
    (folder / "typed.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return rpvm.Study.from_file(folder / "typed.toml").estimate(folder / "out")


def changed(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


SAME = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "legacy comment": CLEAN.encode("cp1252"),
    "CRLF": changed("\n", "\r\n"),
    "Windows paths": changed("new/", ".\\new\\"),
    "escaped Windows paths": changed("new/", "new\\\\"),
    "literal Windows path": changed('"new/table.csv"', "'new\\table.csv'"),
    "one data file": changed('["new/table.csv"]', '"new/table.csv"'),
    "the paper's spelling": changed('"mifflin2"', '"Mifflin 2"'),
    "a capital": changed('"paper"', '"Paper"'),
    "counts": changed("[10, 100, 1000]", '[10.0, "100", 1e3]'),
    "a count as text": changed("repeats = 2", 'repeats = "2"'),
    "bounds as text": changed("[0, inf], [-inf, inf]", '[0, "inf"], ["-inf", "inf"]'),
    "a repeated value": changed("[1, 2]\nn_sto", "[1, 2, 2.0, 1]\nn_sto"),
    "linear range": changed("[1, 2]\nn_sto", "{ from = 1, to = 2, step = 1 }\nn_sto"),
    "log range": changed("[10, 100, 1000]", '{ from = 10, to = 1e3, count = 3, scale = "log" }'),
    "single brackets": changed("[[solvers]]", "[solvers]"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_variant_is_the_same_study(folder, content):
    found = estimate(folder, content)
    assert (found.runs, found.runs_to_do) == (24, 0)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (changed("repeats", "repeets"), r"line 2.*Did you mean 'repeats'"),
        (changed("n_sto", "nsto"), r"line 17, \[\[solvers\]\] entry 1.*Did you mean 'n_sto'"),
        (changed("bounds", "bound"), r"line 12, \[\[problems\]\] entry 2.*Did you mean 'bounds'"),
        (changed("mifflin2", "miflin2"), r"line 5.*Did you mean 'mifflin2'"),
        (changed('"paper"', '"papre"'), r"line 15.*Did you mean 'paper'"),
        (CLEAN + "repeats = 5", "belongs at the top"),
        (changed('"fit"', '"fût"').encode("cp1252"), r"line 8(?s:.*)UTF-8"),
        (changed('"paper"', "“paper”"), "straight quotes"),
        (changed('"paper"', "paper"), "in quotes"),
        (changed("false", "False"), "lower case"),
        (CLEAN + "a = 0,01", "decimal point"),
        (changed("[10, 100, 1000]", "[10, 1,000]"), "line 17"),
        (changed("[10, 100, 1000]", "[2.5]"), r"line 17.*n_sto = 2\.5"),
        (changed("[10, 100, 1000]", '"1,000"'), "line 17.*n_sto"),
        (changed("[10, 100, 1000]", "[]"), "empty list"),
        (changed("[10, 100, 1000]", "{ from = 1, to = 9 }"), "count or step"),
        (changed("[10, 100, 1000]", "{ from = 1, to = 1e15, step = 1 }"), "may have 100,000"),
        (changed("repeats = 2", "repeats = 1e9"), "limits are"),
        (changed("[10, 100, 1000]", "[10, 1.000]"), "no separator"),
        (changed("[10, 100, 1000]", "{ start = 1, stop = 9 }"), "write a range as"),
        (changed("x0 =", 'args = { data = "a\\new.csv" }\nx0 ='), "single quotes"),
        (changed("x0 =", "args = { a = { From = 1, to = 3 } }\nx0 ="), "Did you mean 'from'"),
        (changed("x0 =", "memory = 8\nx0 ="), "give a unit"),
        (changed("x0 =", "max_evals = 8\nx0 ="), "belongs under"),
        (changed("model.py", "model"), "file.py:function"),
        (changed("repeats = 2", "repeats = 0"), "repeats = 0"),
        (changed("repeats = 2", "repeats = true"), "should be a number"),
        (changed("[0, inf]", "[5, 0]"), "reversed"),
        (changed("x0 = [1, 2]", "x0 = [1, 2, 3]"), "3 variables"),
        (changed(":loss", ""), "file.py:function"),
        (changed('"fit"', '"mifflin2"'), "two different problems"),
        (CLEAN + "#" * 2**20, "larger than"),
        ("", "problems is missing"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_a_fault_is_named(folder, content, said):
    with pytest.raises(rpvm.InputError, match=said):
        estimate(folder, content)


def test_a_huge_grid_is_refused_before_it_is_expanded():
    axis = {"from": 1, "to": 9000, "step": 1}
    solver = {"method": "paper", "k_max": axis, "n_sto": axis, "a": axis, "sigma": axis}
    with pytest.raises(rpvm.InputError, match="6,561,000,000,000,000 cells"):
        rpvm.Study(problems="gill", solvers=solver)


def test_ranges_give_the_numbers_that_one_would_type():
    assert swept_values("a", {"from": 0.1, "to": 0.4, "step": 0.1}) == [0.1, 0.2, 0.3, 0.4]
    assert swept_values("a", {"from": 1e-3, "to": 1, "step": 10, "scale": "log"}) == [
        1e-3,
        0.01,
        0.1,
        1,
    ]
    assert swept_values("a", {"from": 1, "to": -1, "count": 3}) == [1, 0, -1]


VALUES = [
    "nan",
    "-1",
    "0",
    '""',
    "[]",
    "[[]]",
    "{}",
    "{a = 1}",
    "true",
    "1979-05-27",
    '"x"',
    "1e400",
    "[1, 'a']",
    '"\\u0000"',
]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.sampled_from([i for i, line in enumerate(CLEAN.splitlines()) if "=" in line]),
    st.sampled_from(VALUES),
)
def test_no_value_ends_in_a_traceback(folder, line, value):
    lines = CLEAN.splitlines()
    lines[line] = f"{lines[line].partition('=')[0]}= {value}"
    (folder / "any.toml").write_text("\n".join(lines), encoding="utf-8")
    try:
        study = rpvm.Study.from_file(folder / "any.toml")
        assert study.run(folder / "any", 0, report=False, progress=False).info.planned > 0
    except rpvm.InputError as error:
        assert "any.toml" in str(error)


@pytest.mark.parametrize(
    "args", ['args = { data = "a\\tb" }', 'args.data = "a\\tb"', '[problems.args]\ndata = "a\\tb"']
)
def test_an_argument_is_not_taken_for_a_path(tmp_path, args):
    keys, _ = read_study(
        write(tmp_path, {"s.toml": f'[[problems]]\n{args}\n[[problems]]\ndata = "a\\tb"'})
    )
    assert keys["problems"] == [{"args": {"data": "a\tb"}}, {"data": "a/tb"}]
