"""A user's study on two real Ray nodes that share no disk, of which one is lost."""

import json

import pytest
from study_support import assert_same_rows, on_hosts, run, stored

import rpvm

pytestmark = pytest.mark.hosts
PROJECT = {
    "study.toml": """
        repeats = 300
        [[problems]]
        objective = "model.py:loss"
        data = ["data/centre.csv"]
        x0 = [0, 0]
        args = { power = [1, 2] }
        timeout = 1000
        journal = false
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
    "slow.toml": """
        repeats = 4
        [[problems]]
        command = "./simulate deck.in"
        templates = { "deck.in" = "deck.template" }
        data = ["data"]
        variables = { a = { bounds = [-2, 2] }, b = { bounds = [-2, 2] } }
        [[solvers]]
        max_evals = 15
    """,
    "simulate": """#!/bin/sh
        if [ "$SIGNS" ]; then hostname >> "$SIGNS/calls"; sleep 0.3; fi
        paste -d, "$1" data/centre.csv | awk -F, '{ print ($1 - $3) ^ 2 + ($2 - $4) ^ 2 }'
    """,
    "deck.template": "{a},{b}\n",
    "data/centre.csv": "0.3,-0.7\n",
    ".gitignore": "data/\n",
}


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    on_hosts("two_nodes.py", folder := tmp_path_factory.mktemp("cluster"), PROJECT)
    return folder


@pytest.mark.parametrize("node", ["killed", "silent"])
def test_a_lost_node_changes_no_row(scratch, node):
    log = (scratch / f"{node}.log").read_text()
    assert json.loads((scratch / "report.json").read_text())[node] == 0, log
    assert "A node was lost" in log
    results = rpvm.load(scratch / node)
    assert set(results.runs["host"]) == {"head", node}
    assert len(stored(scratch / node)) == 1200
    assert_same_rows(results, run(scratch / "project", scratch / "undisturbed"))


def test_a_slow_program_loses_only_the_evaluations_in_flight(scratch):
    log = (scratch / "slow.log").read_text()
    assert json.loads((scratch / "report.json").read_text())["slow"] == 0, log
    results = rpvm.load(scratch / "slow")
    assert set(results.evaluations["host"]) == {"head", "slow"}
    calls = (scratch / "signs" / "calls").read_text().split()
    # Two calls are the trial. The lost worker had one in hand, and may have begun its next.
    points = {*map(bytes, results.evaluations["x"])}
    assert len(results.evaluations) == 60 and 1 <= len(calls) - len(points) <= 4
    assert set(results.evaluations["status"]) == {"ok"}
    assert all((scratch / "slow" / name / "deck.in").exists() for name in results.runs["folder"])
    assert_same_rows(results, run(scratch / "project" / "slow.toml", scratch / "slow-undisturbed"))


def test_an_autoscaler_sees_the_backlog(scratch):
    assert json.loads((scratch / "report.json").read_text())["waiting"] > 1
