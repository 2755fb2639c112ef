"""Imports run one way, as docs/architecture.md says."""

import ast
import re

import numpy as np
import pytest
from study_support import ROOT

from rpvm.methods import METHODS
from rpvm.model.box import read_domain
from rpvm.run.loop import Loop
from rpvm.run.spec import RunSpec

LAYERS = [
    "keys",
    *("model", "goal", "methods", "sampling", "problems", "usercode", "files", "run", "fitting"),
    *("journal", "evaluate", "cluster", "study", "stats", "storage", "userdata", "schedule"),
    *("report", "api", "cli"),
]


def imports(tree):
    """Those inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def all_imports():
    for file in (ROOT / "rpvm").rglob("*.py"):
        place = file.relative_to(ROOT / "rpvm").with_suffix("").parts
        for name in imports(ast.parse(file.read_bytes())):
            yield place, name.split(".")


def test_every_folder_is_a_layer():
    folders = {file.parent.name for file in (ROOT / "rpvm").glob("*/__init__.py")}
    assert folders == set(LAYERS)


def test_no_layer_imports_a_later_one():
    pairs = {(place[0], name[1]) for place, name in all_imports() if name[0] == "rpvm" and name[1:]}
    pairs = {pair for pair in pairs if set(pair) <= set(LAYERS)}
    assert ("run", "methods") in pairs
    assert not {pair for pair in pairs if LAYERS.index(pair[0]) < LAYERS.index(pair[1])}


def test_no_method_imports_another():
    methods = {"adaptive", "paper", "peers", "sigma"}
    pairs = {
        (place[1], name[2])
        for place, name in all_imports()
        if place[0] == "methods" and name[:2] == ["rpvm", "methods"]
    }
    assert {pair for pair in pairs if set(pair) <= methods} == {(one, one) for one in methods}


def test_each_heavy_library_stays_in_its_layer():
    def users(library):
        return {place[0] for place, name in all_imports() if name[0] == library}

    assert users("ray") == {"cluster"}
    assert users("matplotlib") == {"report"}
    assert users("pandas") <= {"stats", "storage", "userdata", "report", "cli"}


def test_only_the_loop_writes_the_state():
    writers = set()
    for file in (ROOT / "rpvm").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            stored = isinstance(getattr(node, "ctx", None), ast.Store)
            if stored and re.search(
                r"\b_?(state|stage|pack)\.", ast.unparse(node).partition("[")[0]
            ):
                writers.add(file.relative_to(ROOT / "rpvm").as_posix())
    assert writers == {"run/batch.py", "run/loop.py"}


def test_a_method_cannot_write_what_it_sees():
    pack = Loop(
        RunSpec(METHODS["paper"], METHODS["paper"].options(), *read_domain([1], None), [0])
    ).state.pack
    arrays = [one for name in pack.__slots__ if isinstance(one := getattr(pack, name), np.ndarray)]
    assert len(arrays) > 10 and not any(array.flags.writeable for array in arrays)
    with pytest.raises(AttributeError):
        pack.noisy = True
