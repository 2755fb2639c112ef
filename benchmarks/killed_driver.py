"""Kill a study's driver with SIGKILL at random moments, and resume it each time. Linux only.

    python benchmarks/killed_driver.py [KILLS]

It fails unless the rows equal those of an undisturbed run, and no process outlives a driver.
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
MODEL = """
import os, time

def loss(x):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return abs(x - 1).sum()
"""
STUDY = """
repeats = {repeats}
[[problems]]
objective = "model.py:loss"
x0 = [0, 0]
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


def kill_once(study, out, chance, while_storing):
    """Half of the kills come at any time from the start, and half while rows are being stored."""
    parts = set(out.glob("store/part-*"))
    words = [sys.executable, "-m", "rpvm", "run", study, "--out", out, "--workers", "2"]
    with subprocess.Popen(words, env=os.environ | {"PAUSE": "0.02"}) as driver:
        while while_storing and set(out.glob("store/part-*")) <= parts and driver.poll() is None:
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


def main(kills):
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1)
    chance = random.Random(0)
    with tempfile.TemporaryDirectory() as name:
        os.environ["TMPDIR"] = os.environ["RAY_TMPDIR"] = name
        study, out = Path(name, "study.toml"), Path(name, "out")
        study.write_text(STUDY.format(repeats=50 * kills))
        Path(name, "model.py").write_text(MODEL)
        for kill in range(kills):
            seconds = kill_once(study, out, chance, while_storing=kill % 2 == 0)
            print(f"kill {kill + 1}: {rpvm.load(out)}, no process after {seconds:.1f} s")
        resumed = rpvm.Study.from_file(study).run(out, 0, report=False)
        calm = rpvm.Study.from_file(study).run(Path(name, "calm"), 0, report=False)
        pd.testing.assert_frame_equal(comparable(resumed), comparable(calm), check_exact=True)
        print(f"All {len(calm.runs):,} rows equal those of an undisturbed run.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
