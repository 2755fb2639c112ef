"""A million points of a vectorized function, with the report: python benchmarks/million_points.py

It runs the command line, and watches the memory of all its processes together. The time is also
given as a ratio to that of evaluating the function at as many points, in one call of NumPy.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import rpvm

COUNT = 1_000_000
MODEL = """
import numpy as np


def borehole(p):
    log = np.log(p["r"] / p["rw"])
    resistance = 2 * p["L"] * p["Tu"] / (p["rw"] ** 2 * p["Kw"]) + log * (1 + p["Tu"] / p["Tl"])
    flow = 2 * np.pi * p["Tu"] * (p["Hu"] - p["Hl"]) / resistance
    return {"flow": flow, "speed": flow / (np.pi * p["rw"] ** 2), "head": p["Hu"] - p["Hl"]}
"""
BOUNDS = {
    "rw": [0.05, 0.15],
    "r": [100, 50_000],
    "Tu": [63_070, 115_600],
    "Hu": [990, 1110],
    "Tl": [63.1, 116],
    "Hl": [700, 820],
    "L": [1120, 1680],
    "Kw": [9855, 12_045],
}
STUDY = """
[[problems]]
objective = "model.py:borehole"
vectorized = true
require = {{ flow = {{ min = 50 }}, speed = {{ max = 3000 }} }}
{variables}

[[samples]]
count = {count}
"""


def memory_of(process):
    """Shared pages count once."""
    total = 0
    for one in [process, *process.children(recursive=True)]:
        with suppress(psutil.Error):
            total += one.memory_full_info().pss
    return total


def watched(words):
    began, peak = time.monotonic(), 0
    with psutil.Popen(words, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, memory_of(process))
            time.sleep(0.2)
    assert process.returncode == 0
    return time.monotonic() - began, peak


def bare_seconds():
    names = {}
    exec(MODEL, names)
    rng = np.random.default_rng(0)
    points = {name: rng.uniform(*ends, COUNT) for name, ends in BOUNDS.items()}
    began = time.monotonic()
    names["borehole"](points)
    return time.monotonic() - began


def main():
    with tempfile.TemporaryDirectory() as folder:
        variables = "\n".join(f"variables.{name} = {ends}" for name, ends in BOUNDS.items())
        Path(folder, "model.py").write_text(MODEL)
        Path(folder, "study.toml").write_text(STUDY.format(variables=variables, count=COUNT))
        bare = bare_seconds()
        for name, flags in {"by default": [], "--workers 0": ["--workers", "0"]}.items():
            out = Path(folder, name.strip("-"))
            words = [sys.executable, "-m", "rpvm", "run", folder, "--out", out, *flags]
            seconds, peak = watched(words)
            assert rpvm.load(out).yields["points"].eq(COUNT).all()
            print(f"{name}: {seconds:.1f} s ({seconds / bare:.0f} × bare), {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
