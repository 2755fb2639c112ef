"""Users' code and data, however it is given, reaches a process that cannot see its folder."""

import functools
import os
import pickle
import random
import re
import shutil
import subprocess
import sys
from types import MappingProxyType

import numpy as np
import pytest
from scipy import special, stats
from study_support import ROOT, assert_same_rows, run, write

import rpvm
from rpvm.usercode.collector import Collector
from rpvm.usercode.digest import Digest
from rpvm.usercode.payload import Payload, pickled

AT_THE_START = {"solvers": {"max_evals": 1}, "repeats": 1}
ELSEWHERE = """
import pickle, sys
from rpvm.usercode.workspace import resolved
with pickle.load(sys.stdin.buffer).opened() as function:
    print(resolved(function)(1))
"""
LAYOUTS = {
    "siblings": ("m.py:f", {"m.py": "import s\nf = lambda x: x + s.N", "s.py": "N = 41"}),
    "a subfolder": ("src/m.py:f", {"src/m.py": "from s import f", "src/s.py": "f = lambda x: 42"}),
    "a package": (
        "pack.m:f",
        {"pack/__init__.py": "N = 41", "pack/m.py": "from . import N\ndef f(x): return x + N"},
    ),
    "a changed sys.path": (
        "m.py:f",
        {
            "m.py": "import sys\nsys.path.append(__file__[:-4] + 'lib')\nfrom s import f",
            "lib/s.py": "def f(x): return 42",
        },
    ),
    "data read at import": ("m.py:f", {"m.py": "N = int(open('n.txt').read())\nf = lambda x: N"}),
    "data beside the file": (
        "m.py:Model.f",
        {"m.py": "class Model:\n  f = lambda x: open(__file__[:-4] + 'n.txt').read()"},
    ),
}


@pytest.mark.parametrize(("name", "files"), LAYOUTS.values(), ids=LAYOUTS)
def test_named_functions_travel_with_their_files(tmp_path, name, files):
    home = tmp_path / "project"
    write(home, files | {"n.txt": "42"})
    collector = Collector(home)
    collector.data(["*.txt"])
    function, _ = collector.function(name, "the objective")
    stored = pickle.dumps(Payload(function, collector.code_files, "it"))
    shutil.rmtree(home)
    assert subprocess.check_output([sys.executable, "-c", ELSEWHERE], input=stored) == b"42\n"


def test_two_studies_may_each_have_a_model_py(tmp_path):
    study = (
        'repeats = 1\n[[problems]]\nobjective = "model.py:f"\nx0 = [0]\n[[solvers]]\nmax_evals = 1'
    )
    for value in (1, 2):
        files = {"study.toml": study, "model.py": f"def f(x): return {value}"}
        assert run(write(tmp_path / str(value), files), tmp_path / "out").runs["fun"][0] == value
    assert "model" not in sys.modules


@pytest.mark.long
def test_a_scripts_functions_resume_in_a_new_process_and_go_stale_with_a_global(tmp_path):
    script = """
        import sys, rpvm, helper
        SHIFT = float(sys.argv[1])

        class Model:
            names = {"a", "b", "c"}
            def loss(self, x):
                return helper.size(x) + SHIFT + len(self.names)

        problem = {"objective": Model().loss, "x0": [2]}
        results = rpvm.Study(problems=problem, solvers={"max_evals": 1}).run(report=False)
        print(results.runs["fun"][0], len(results.info.launches))
    """
    write(tmp_path, {"script.py": script, "helper.py": "def size(x): return abs(x[0])"})
    for shift, said in [("1", "6.0 1\n"), ("1", "6.0 1\n"), ("2", "7.0 2\n")]:
        words = [sys.executable, "script.py", shift]
        assert subprocess.check_output(words, cwd=tmp_path, text=True) == said


def notebook_function(source):
    cell = {"__name__": "__main__", "np": np, "functools": functools}
    exec(source, cell)
    return cell["f"]


@pytest.mark.parametrize(
    "source",
    [
        "def f(x): return x[0] + {}",
        "def f(x, c={}): return x[0] + c",
        "C = np.array([{}])\ndef f(x): return sum(c for c in C)",
        "def g(): return {}\ndef f(x): return g()",
        "@functools.cache\ndef g(): return {}\ndef f(x): return g()",
        "f = functools.partial(lambda x, c: c, c={})",
        "class F:\n  def __call__(self, x): return self.c\nf = F()\nf.c = {}",
    ],
)
def test_a_notebook_function_is_known_by_what_it_does(tmp_path, source):
    one, moved, two = (
        notebook_function(s) for s in (source.format(1), "\n" + source.format(1), source.format(2))
    )
    assert Digest(one).hex() == Digest(moved).hex() != Digest(two).hex()
    study = AT_THE_START | {"problems": {"objective": two, "x0": [0]}}
    assert run(study, tmp_path).runs["fun"][0] == 2


def test_a_missing_data_file_suggests_the_nearest(tmp_path, monkeypatch):
    write(tmp_path, {"readings.csv": "1"})
    monkeypatch.chdir(tmp_path)
    with pytest.raises(rpvm.InputError, match=r"Did you mean 'readings\.csv'"):
        run({"problems": {"objective": np.sum, "x0": [0], "data": "reading.csv"}}, tmp_path / "out")


def test_the_robust_fit_recovers_the_curve_that_made_its_data(tmp_path):
    study = rpvm.Study.from_file(
        ROOT / "studies/robust_fit", repeats=2, solvers={"max_evals": 10000}
    )
    for best in study.run(tmp_path, 0, report=False).summary["x_best"]:
        np.testing.assert_allclose(best, [3, 0.4, 7, 0.8, 0.5], atol=0.1)


def test_a_file_that_is_read_but_not_declared_is_named(tmp_path, capsys):
    files = {
        "study.toml": 'repeats = 1\n[[problems]]\nobjective = "m.py:f"\nx0 = [0]\ndata = "c.txt"',
        "m.py": """
            from pathlib import Path
            A = Path("a.txt").read_text()

            def f(x):
                Path("log.txt").write_text("called")
                return len(A + Path("b.txt").read_text() + Path("c.txt").read_text())
        """,
    }
    study = write(tmp_path, files | {"a.txt": "", "b.txt": "", "c.txt": ""})
    for file in tmp_path.iterdir():
        os.utime(file, (0, 0))
    run(study, tmp_path / "out")
    assert re.findall(r"reads (\S+),", capsys.readouterr().err) == ["a.txt", "b.txt"]


@pytest.mark.parametrize("pattern", [".", "*", "**/*"])
def test_results_among_the_data_make_nothing_stale(tmp_path, monkeypatch, pattern):
    write(tmp_path, {"readings/a.csv": "1"})
    monkeypatch.chdir(tmp_path)
    study = AT_THE_START | {"problems": {"objective": np.sum, "x0": [0], "data": pattern}}
    run(study, "results/mine")
    assert rpvm.Study(**study).estimate("results/mine").runs_to_do == 0
    write(tmp_path, {"readings/a.csv": "2"})
    assert rpvm.Study(**study).estimate("results/mine").stale == 1


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (np.abs, np.square),
        (np.add.reduce, np.maximum.reduce),
        (special.erf, special.expit),
        (re.compile("a"), re.compile("b")),
        (MappingProxyType({"a": 1}), MappingProxyType({"a": 2})),
        (stats.norm(0, 1), stats.norm(0, 2)),
        ([(f := lambda: 1), (g := lambda: 2), f], [f, g, g]),
    ],
)
def test_captured_objects_are_told_apart_and_keep_their_version(one, other):
    before = Digest(one).hex()
    np.random.rand()
    assert before == Digest(one).hex() != Digest(other).hex()


def test_a_captured_global_generator_is_seeded_in_every_process(tmp_path):
    draws = np.random.rand, random.random, stats.norm(0, 1).rvs
    problem = {"objective": lambda x: sum(draw() for draw in draws), "x0": [0]}
    study = AT_THE_START | {"problems": problem, "repeats": 3}
    assert_same_rows(run(study, tmp_path / "child", workers=None), run(study, tmp_path / "here"))


def own_study(folder, model, files, data="[]"):
    text = (
        f'[[problems]]\nobjective = "m.py:f"\nx0 = [0]\ndata = {data}\n[[solvers]]\nmax_evals = 1'
    )
    return write(folder, {"study/s.toml": text, "study/m.py": model} | files)


@pytest.mark.parametrize(
    ("model", "file"),
    [
        (
            "import importlib\nf = lambda x, m='a': importlib.import_module(f'ms.{m}').N",
            "study/ms/a.py",
        ),
        ("import sys\nsys.path.append('../lib')\ndef f(x):\n  import s\n  return s.N", "lib/s.py"),
    ],
)
def test_modules_that_are_imported_late_are_watched(tmp_path, monkeypatch, model, file):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for value in (1, 22):
        study = own_study(tmp_path, model, {file: f"N = {value}"})
        assert run(study, tmp_path / "out").runs["fun"][0] == value


def test_a_data_folder_is_watched_through_links_and_moves(tmp_path):
    files = {"big/a.csv": "1", "study/data/train/b.csv": "2", "study/data/test/c.csv": "3"}
    file = own_study(tmp_path, "f = lambda x: 0", files, data='"data"')
    data, study = tmp_path / "study/data", rpvm.Study.from_file(file)
    (data / "raw").symlink_to(tmp_path / "big")
    (data / "loop").symlink_to(data)
    run(file, tmp_path / "out")
    write(tmp_path, {"big/a.csv": "10"})
    assert study.estimate(tmp_path / "out").stale == 10
    write(tmp_path, {"big/a.csv": "1"})
    assert study.estimate(tmp_path / "out").stale == 0
    (data / "train/b.csv").rename(data / "test/b.csv")
    assert study.estimate(tmp_path / "out").stale == 10


def test_an_undeclared_file_is_named_again_when_it_changes(tmp_path, capsys):
    model = "import runpy\nf = lambda x: runpy.run_path('../settings.py')['N']"
    study = own_study(tmp_path, model, {"settings.py": "N = 1"})
    os.utime(tmp_path / "settings.py", (0, 0))
    run(study, tmp_path / "out")
    assert "reads ../settings.py" in capsys.readouterr().err
    run(own_study(tmp_path, model, {"settings.py": "N = 2"}), tmp_path / "out")
    assert "../settings.py has changed" in capsys.readouterr().err
    declared = own_study(tmp_path, model, {}, data='"../settings.py"')
    assert run(declared, tmp_path / "out").runs["fun"][0] == 2
    assert "settings.py" not in capsys.readouterr().err


def test_a_package_of_the_same_name_is_not_run_in_the_files_place(tmp_path):
    study = own_study(tmp_path, "f = lambda x: 1", {"study/m/__init__.py": "f = lambda x: 2"})
    with pytest.raises(rpvm.InputError, match=r"rename m\.py"):
        run(study, tmp_path / "out")


def test_data_drawn_at_import_is_the_same_in_every_launch(tmp_path):
    study = own_study(tmp_path, "import numpy as np\nY = np.random.rand()\nf = lambda x: Y", {})
    assert_same_rows(run(study, tmp_path / "one"), run(study, tmp_path / "other"))


def test_a_cache_travels_as_a_cache():
    f = notebook_function("@functools.cache\ndef f(n): return n if n < 2 else f(n - 1) + f(n - 2)")
    copy = pickle.loads(pickled(f, "f"))
    assert copy(20) == 6765
    assert copy.cache_info().misses == 21


@pytest.mark.parametrize("edited", ["m.py", "declared.txt"])
def test_an_edit_during_a_study_reaches_none_of_its_runs(tmp_path, edited):
    model = f"""
        from pathlib import Path

        def f(x):
            value = float(Path("declared.txt").read_text() + Path("other.txt").read_text())
            Path({str(tmp_path / "study" / edited)!r}).write_text("7")
            return value
    """
    files = {"study/declared.txt": "1", "study/other.txt": "2"}
    file = own_study(tmp_path, model, files, data='"declared.txt"')
    file.write_text(file.read_text().replace("x0 =", "timeout = 99\nx0 ="))  # Packs of one.
    assert run(file, tmp_path / "out").runs["fun"].tolist() == [12] * 10


def test_a_reinstalled_package_makes_its_objective_stale(tmp_path, monkeypatch):
    files = {"shipped/__init__.py": "from .inner import f", "shipped/inner.py": "f = lambda x: 1"}
    write(tmp_path / "site-packages", files)
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    study = AT_THE_START | {"problems": {"objective": "shipped:f", "x0": [0]}}
    run(study, tmp_path / "out")
    write(tmp_path / "site-packages", {"shipped/inner.py": "f = lambda x: 2"})
    assert rpvm.Study(**study).estimate(tmp_path / "out").stale == 1
