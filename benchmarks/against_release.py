"""The speed of this checkout against that of an earlier commit, as ratios in one run.

    python benchmarks/against_release.py COMMIT [CASE ...]

Below 1, this checkout is the quicker. For a study, the two share one core at the same time, so that
the machine's drift meets both alike, and a figure is the median of five ratios of processor time.
On the simulated cluster they take turns, each with its own simulated_cluster.py. Linux only.
"""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

HERE = Path(__file__).parents[1]
TIMED = """
import os, sys, time, rpvm
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
study = {}
began = time.process_time()
study.run("out", workers=0, report=False, progress=False)
print(time.process_time() - began)
"""
TINY = {"method": "paper", "descent": False, "k_max": 1, "n_sto": 10}


def printed(tree, *words):
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, *words]
        return subprocess.check_output(words, env=environment, cwd=folder, text=True)


def timed(study):
    def seconds(tree):
        return float(printed(tree, "-c", TIMED.format(study), tree / "studies"))

    return seconds, 5, 2


def built_in(name, **keys):
    return timed(f"rpvm.Study.from_file(sys.argv[1] + '/{name}.toml', **{keys})")


def simulated(grain):
    def cores_for_each_busy_one(tree):
        text = printed(tree, tree / "benchmarks" / "simulated_cluster.py", grain, "", "300")
        return 100 / float(re.search(r"([\d.]+)% busy", text)[1])

    return cores_for_each_busy_one, 1, 1


CASES = {
    "table4": built_in("table4", repeats=20),
    "budget": built_in("budget", repeats=5),
    "peers": built_in("peers", repeats=1, solvers="adaptive"),
    "tiny": timed(f"rpvm.Study(problems='crescent', solvers={TINY}, repeats=100_000)"),
    "cluster-runs": simulated("runs"),
    "cluster-points": simulated("points"),
}

if __name__ == "__main__":
    commit, *names = sys.argv[1:]
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", commit], cwd=HERE)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        printed(release, "-m", "compileall", "-q", f"{release}/rpvm")
        for name in names or CASES:
            measure, turns, at_once = CASES[name]
            with ThreadPoolExecutor(at_once) as pool:
                pairs = np.array(
                    [[*pool.map(measure, [HERE, Path(release)])] for _ in range(turns)]
                )
            (now, then), ratios = np.median(pairs, axis=0), pairs[:, 0] / pairs[:, 1]
            print(
                f"{name}: {now:.3g} against {then:.3g}, {np.median(ratios):.2f}× "
                f"(from {ratios.min():.2f} to {ratios.max():.2f})",
                flush=True,
            )
