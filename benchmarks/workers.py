"""What more workers give, Ray's start aside.

    python benchmarks/workers.py [two | wide | slow | mixed]

two       The study table4 on two workers against one, the best of four times for each.
wide      One run whose objective sleeps 20 ms, with n_sto = 400, on eight workers against none.
slow      How busy eight runs of `adaptive` on a model of 0.3 s keep eight workers.
mixed     How busy long and short runs keep eight workers.
"""

import sys
import tempfile
import time
from contextlib import contextmanager

import psutil

import rpvm
from rpvm.cluster.local_ray import local_ray


def timed(study, workers=None):
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        psutil.cpu_times_percent()
        runs = study.run(folder, workers, report=False, progress=False).runs
        seconds = time.perf_counter() - began
    if seconds > 5 and (stolen := getattr(psutil.cpu_times_percent(), "steal", 0)) > 2:
        print(f"(other virtual machines took {stolen:.0f} % of the processors: measure again)")
    return seconds, runs


def sleeper(pause, n_sto, k_max, repeats):
    def loss(x, pause):
        time.sleep(pause)
        return abs(x - 1).sum()

    problem = {"objective": loss, "x0": [0, 0], "args": {"pause": pause}}
    solver = {"method": "paper", "n_sto": n_sto, "k_max": k_max}
    return rpvm.Study(problems=problem, solvers=solver, repeats=repeats)


@contextmanager
def started(workers):
    """A Ray whose workers have been started, and have loaded the package."""
    with local_ray(workers):
        timed(sleeper(0.02, 100, 1, repeats=workers))
        timed(sleeper(0.02, 100, 1, repeats=1))
        yield


def two():
    seconds = {}
    for workers in (1, 2):
        with started(workers):
            seconds[workers] = min(timed(rpvm.Study.from_file("table4"))[0] for _ in range(4))
    print(f"one worker {seconds[1]:.1f} s, two {seconds[2]:.1f} s: {seconds[1] / seconds[2]:.2f}×")


def wide():
    study = sleeper(0.02, n_sto=400, k_max=10, repeats=1)
    alone, expected = timed(study, workers=0)
    with started(8):
        shared, runs = timed(study)
    assert runs["fun"].equals(expected["fun"])
    print(f"no workers {alone:.1f} s, eight {shared:.1f} s: {alone / shared:.2f}×")


def slow():
    def loss(x):
        time.sleep(0.3)
        return abs(x - 1).sum()

    problem = {"objective": loss, "x0": [0, 0]}
    study = rpvm.Study(problems=problem, solvers={"max_evals": 150}, repeats=8)
    with started(8):
        seconds, runs = timed(study)
    busy = 0.3 * runs["nfev"].sum() / (8 * seconds)
    print(f"{runs['nfev'].sum():,} evaluations in {seconds:.1f} s: {busy:.1%} busy")


def mixed():
    """The longest runs take a hundred times as long as the shortest."""
    with started(8):
        seconds, runs = timed(sleeper([0.0005, 0.005, 0.05], n_sto=[10, 100], k_max=1, repeats=24))
    busy = runs["seconds"].sum() / (8 * seconds)
    shortest, longest = runs["seconds"].min(), runs["seconds"].max()
    print(f"runs of {shortest:.2f} to {longest:.1f} s, {seconds:.1f} s in all: {busy:.1%} busy")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["two", "wide", "slow", "mixed"]:
        {"two": two, "wide": wide, "slow": slow, "mixed": mixed}[name]()
