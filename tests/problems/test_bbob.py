"""Our ERT and ECDF against those that follow from the logs of COCO's own observer."""

import json
import os
import subprocess
import sys
from contextlib import chdir

import cocoex
import numpy as np
import pytest
from study_support import ROOT, command, run

import rpvm

FUNCTIONS, DIMENSIONS, INSTANCES = [1, 3, 8], [2, 3], [1, 2, 3]
METHODS = ["adaptive", "differential_evolution"]
GAPS = 10 ** np.linspace(2, -8, 51)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    problem = {"name": "bbob", "function": FUNCTIONS, "instance": INSTANCES, "n": DIMENSIONS}
    keys = {"random_start": True, "evals_per_variable": 150, "tolerance": 1e-8, "repeats": 1}
    return run({"problems": problem, "solvers": METHODS, **keys}, tmp_path_factory.mktemp("out"))


@pytest.fixture(scope="module")
def logs(results, tmp_path_factory):
    """By method, function and n: for each instance, the logged evaluations and best gaps."""
    found, seed = {}, results.runs["seed"][0]
    sizes = f"dimensions:2,3 function_indices:1,3,8 instance_indices:1-{len(INSTANCES)}"
    with chdir(folder := tmp_path_factory.mktemp("coco")):
        for method in METHODS:
            observer = cocoex.Observer("bbob", f"result_folder: {method}")
            for problem in cocoex.Suite("bbob", "", sizes):
                problem.observe_with(observer)
                limits = {
                    "bounds": [(-5, 5)] * problem.dimension,
                    "max_evals": 150 * problem.dimension,
                }
                rpvm.minimize(problem, method=method, seed=seed, **limits)
                problem.free()
            for function in FUNCTIONS:
                for n in DIMENSIONS:
                    (log,) = folder.glob(f"exdata/{method}/*/*_f{function}_DIM{n}.dat")
                    blocks = [block.splitlines()[1:] for block in log.read_text().split("%")[1:]]
                    found[method, function, n] = [
                        np.loadtxt(b, usecols=(0, 2), ndmin=2) for b in blocks
                    ]
    return found


def arrival(log, gap):
    return min(log[log[:, 1] <= gap, 0], default=np.inf)


@pytest.mark.parametrize("gap", [1e-8, 1e-3, 1.0])
def test_ert_pools_the_instances(results, logs, gap):
    table = rpvm.stats.ert(results, tolerance=gap).set_index(["solver", "function", "n"])
    assert len(table) == len(logs) and np.isfinite(table["ert"]).sum() > 0
    for (method, function, n), each in logs.items():
        times = np.array([arrival(log, gap) for log in each])
        solved = np.isfinite(times).sum()
        expected = np.minimum(times, 150 * n).sum() / solved if solved else np.inf
        assert table.loc[(method, f"bbob f{function}", n), "ert"] == expected


def test_the_ecdf_counts_every_target_of_every_run(results, logs):
    lines = rpvm.stats.ecdf(results).groupby(["solver", "n"])
    assert len(lines) == 4
    for (method, n), line in lines:
        each = [log for function in FUNCTIONS for log in logs[method, function, n]]
        times = np.array([arrival(log, gap) for log in each for gap in GAPS])
        assert line["share"].tolist() == pytest.approx(
            [(times <= at).mean() for at in line["evaluations"]]
        )
        assert set(times[np.isfinite(times)]) <= set(line["evaluations"])


def test_the_report_has_both_figures(results, capsys):
    assert command("report", results.location) == 0
    assert "bbob f8" in capsys.readouterr().out
    assert {"ecdf.pdf", "ert-by-dimension.pdf"} <= set(results.folder.names("figures"))
    line = rpvm.report.ert_by_dimension(results).axes[0].lines[0]
    ert = rpvm.stats.ert(results).query("function == 'bbob f1' and solver == 'adaptive'")
    assert line.get_ydata().tolist() == (ert["ert"] / ert["n"]).tolist()


def test_the_shipped_study_is_short():
    assert len((ROOT / "studies" / "bbob.toml").read_text().splitlines()) < 20
    assert "360 problems × 3 settings" in repr(rpvm.Study.from_file("bbob"))


def test_instances_are_pooled_for_tests(results):
    compared = rpvm.stats.compare_solvers(results)
    assert compared["problems"].tolist() == [6, 6]
    assert rpvm.stats.compare(results)[["wins", "losses"]].sum(axis=1).max() == len(INSTANCES)


_READ_WITH_COCOPP = """
import json, sys, urllib.request

def offline(*_, **__):
    raise urllib.error.URLError("offline")

urllib.request.urlretrieve = urllib.request.urlopen = offline  # Importing cocopp fetches a list.
import cocopp

gaps, found = json.loads(sys.argv[1]), []
for folder in sys.argv[2:]:
    for one in cocopp.pproc.DataSetList(folder):
        found.append([f"bbob f{one.funcId}", one.dim, one.algId, list(one.detERT(gaps))])
print(json.dumps(found))
"""


def test_cocopp_reads_our_ert_from_the_export(results, tmp_path):
    assert command("export", results.location, "--out", tmp_path / "coco") == 0
    gaps, folders = GAPS[::5].tolist(), sorted((tmp_path / "coco").iterdir())
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path))
    words = [sys.executable, "-c", _READ_WITH_COCOPP, json.dumps(gaps), *folders]
    answer = subprocess.run(words, env=os.environ | homes, capture_output=True, text=True)
    assert answer.returncode == 0, answer.stderr
    theirs = {tuple(row[:3]): row[3] for row in json.loads(answer.stdout.splitlines()[-1])}
    assert len(theirs) == 12
    for place, gap in enumerate(gaps):
        ours = rpvm.stats.ert(results, tolerance=gap).set_index(["function", "n", "solver"])["ert"]
        assert {key: erts[place] for key, erts in theirs.items()} == pytest.approx(ours.to_dict())


def test_an_export_needs_bbob_and_an_empty_folder(results, tmp_path):
    other = run({"problems": "wolfe", "solvers": {"max_evals": 9}, "repeats": 1}, tmp_path)
    with pytest.raises(rpvm.InputError, match="there are none"):
        rpvm.report.export_coco(other, tmp_path / "new")
    with pytest.raises(rpvm.InputError, match="not an empty folder"):
        rpvm.report.export_coco(results, tmp_path)
