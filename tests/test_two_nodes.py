"""A user's study on two real Ray nodes that share no disk, of which one is lost."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from study_support import NAMESPACES, assert_same_rows, need_namespaces, run, stored, write

import rpvm

PROJECT = {
    "study.toml": """
        repeats = 300
        [[problems]]
        objective = "model.py:loss"
        data = ["data/centre.csv"]
        x0 = [0, 0]
        args = { power = [1, 2] }
        timeout = 1000
        [[solvers]]
        method = "paper"
        descent = false
        k_max = [1, 2]
        n_sto = 2
    """,
    "model.py": """
        import numpy as np
        import pace

        def loss(x, power):
            pace.keep()
            return np.sum(np.abs(x - np.loadtxt("data/centre.csv", delimiter=",")) ** power)
    """,
    "pace.py": """
        import itertools, os, pathlib, time
        calls = itertools.count()

        def keep():
            if "SIGNS" not in os.environ:
                return
            signs, victim = pathlib.Path(os.environ["SIGNS"]), os.environ.get("VICTIM")
            if victim and next(calls) > 22:
                (signs / f"{victim}-hangs").touch()
                time.sleep(1000)
            if not (signs / "hurry").exists():
                time.sleep(0.06)
    """,
    "data/centre.csv": "0.3,-0.7\n",
    ".gitignore": "data/\n",
}


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    need_namespaces()
    folder = tmp_path_factory.mktemp("cluster")
    write(folder / "project", PROJECT)
    scenario = Path(__file__).parent / "two_nodes" / "scenario.py"
    subprocess.run([*NAMESPACES, sys.executable, scenario, folder], check=True, timeout=400)
    return folder


@pytest.mark.parametrize("node", ["killed", "silent"])
def test_a_lost_node_changes_no_row(scratch, node):
    log = (scratch / f"{node}.log").read_text()
    assert json.loads((scratch / "report.json").read_text())[node] == 0, log
    assert "A node was lost" in log
    results = rpvm.load(scratch / node)
    assert set(results.runs["host"]) == {socket.gethostname(), node}
    assert len(stored(scratch / node)) == 1200
    assert_same_rows(results, run(scratch / "project", scratch / "undisturbed"))


def test_an_autoscaler_sees_the_backlog(scratch):
    assert json.loads((scratch / "report.json").read_text())["waiting"] > 1
