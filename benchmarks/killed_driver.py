"""Kill a study's driver with SIGKILL at random moments, and resume it each time. Linux only.

    python benchmarks/killed_driver.py [KILLS] [slow | cheap]

It fails unless the rows equal those of an undisturbed run, and no process outlives a driver. With
the slow model, a kill may repeat only the evaluations in flight and one second's worth.
"""

import ctypes
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import psutil

import rpvm

PR_SET_CHILD_SUBREAPER = 36
WORKERS = 2
MODEL = """
import os, time

def loss(x):
    if "PAUSE" in os.environ:
        with open("calls", "ab") as log:
            log.write(b".")
        time.sleep(float(os.environ["PAUSE"]))
    return abs(x - 1).sum()
"""
PROBLEM = '[[problems]]\nobjective = "model.py:loss"\nbounds = [[-2, 2], [-2, 2]]'
SLOW = "repeats = 4\n{problem}\n[[solvers]]\nmax_evals = {size}"
CHEAP = """
repeats = {size}
{problem}
journal = false
[[solvers]]
method = "paper"
descent = false
k_max = [1, 3]
n_sto = [2, 5]
"""


def survivors(patience=20):
    """Orphans come to this process, so whatever a driver has left is among its children."""
    deadline = time.monotonic() + patience
    while True:
        psutil.wait_procs(psutil.Process().children(), timeout=0.1)
        left = psutil.Process().children(recursive=True)
        if not left or time.monotonic() > deadline:
            return left


def saved(out):
    return {(part, part.stat().st_size) for part in out.glob("journal/part-*")} | set(
        out.glob("store/part-*")
    )


def kill_once(study, out, pause, chance, while_storing):
    """A quarter of the kills come at any time from the start, and the rest while work is stored."""
    parts = saved(out)
    words = [sys.executable, "-m", "rpvm", "run", study, "--out", out, "--workers", str(WORKERS)]
    with subprocess.Popen(words, env=os.environ | {"PAUSE": str(pause)}) as driver:
        while while_storing and saved(out) <= parts and driver.poll() is None:
            time.sleep(0.02)
        time.sleep(chance.uniform(0, 3 if while_storing else 8))
        assert driver.poll() is None, "the driver ended before it was killed"
        driver.kill()
    began = time.monotonic()
    left = survivors()
    names = [" ".join(process.cmdline())[:80] for process in left]
    for process in left:
        process.kill()
    assert not left, f"these outlived their driver: {names}"
    return time.monotonic() - began


def comparable(results):
    return results.runs.drop(columns=["seconds", "host"]).assign(x=results.runs["x"].map(tuple))


def main(kills, slow):
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1)
    chance = random.Random(0)
    with tempfile.TemporaryDirectory() as name:
        os.environ["TMPDIR"] = os.environ["RAY_TMPDIR"] = name
        study, out = Path(name, "study.toml"), Path(name, "out")
        pause, text, size = (0.3, SLOW, 10 * kills) if slow else (0.02, CHEAP, 50 * kills)
        study.write_text(text.format(problem=PROBLEM, size=size))
        (calls := Path(name, "calls")).touch()
        lost = 0
        Path(name, "model.py").write_text(MODEL)
        for kill in range(kills):
            seconds = kill_once(study, out, pause, chance, while_storing=kill % 4 != 1)
            results = rpvm.load(out)
            print(f"kill {kill + 1}: {results}, no process after {seconds:.1f} s")
            if slow:
                kept = len({*map(bytes, results.evaluations["x"])})
                before, lost = lost, calls.stat().st_size - kept - 1  # One is the trial.
                print(f"  {kept} evaluations kept, {lost - before} to repeat")
                assert lost - before <= WORKERS * (1 + 1 / pause)
        resumed = rpvm.Study.from_file(study).run(out, 0, report=False)
        calm = rpvm.Study.from_file(study).run(Path(name, "calm"), 0, report=False)
        pd.testing.assert_frame_equal(comparable(resumed), comparable(calm), check_exact=True)
        print(f"All {len(calm.runs):,} rows equal those of an undisturbed run.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20, slow="cheap" not in sys.argv)
