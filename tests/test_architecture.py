"""Imports run one way, as docs/architecture.md says."""

import ast

from study_support import ROOT

LAYERS = [
    "solver",
    "problems",
    "usercode",
    "cluster",
    "api",
    "stats",
    "study",
    "report",
    "workflow",
    "cli",
]


def imports_at_run_time(node):
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports_at_run_time(child)


def all_imports():
    for file in (ROOT / "rpvm").rglob("*.py"):
        layer = file.relative_to(ROOT / "rpvm").with_suffix("").parts[0]
        for name in imports_at_run_time(ast.parse(file.read_bytes())):
            yield layer, name.split(".")


def test_no_layer_imports_a_later_one():
    pairs = {(layer, name[1]) for layer, name in all_imports() if name[0] == "rpvm" and name[1:]}
    pairs = {pair for pair in pairs if set(pair) <= set(LAYERS)}
    assert ("study", "solver") in pairs
    assert not {pair for pair in pairs if LAYERS.index(pair[0]) < LAYERS.index(pair[1])}


def test_each_heavy_library_stays_in_its_layer():
    def users(library):
        return {layer for layer, name in all_imports() if name[0] == library}

    assert users("ray") == {"cluster"}
    assert users("matplotlib") == users("seaborn") == {"report"}
    assert users("pandas") <= {"stats", "study", "report"}
