"""The time and the peak memory of `rpvm report`, from the store to tables, figures and page.

python benchmarks/report_time.py results/budget
python benchmarks/report_time.py results/million --make-million   # first makes a million runs
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

import rpvm


def make_million(folder: Path) -> None:
    """1,000 cells of 1,000 repeats. One run serves all 50 values of k_max, which keeps it quick."""
    grid = {"method": "paper", "descent": False, "k_max": list(range(1, 51)), "n_sto": [1, 2, 5, 9]}
    problems = ["crescent", "mifflin2", "wolfe", "colville1", "gill"]
    study = rpvm.Study(problems=problems, solvers=[grid], repeats=1000, tolerance=0.01)
    study.run(out=folder, workers=0, report=False)


def measure(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(folder / "store", Path(scratch, "store"))
        shutil.copy(folder / "study.json", scratch)
        start, peak = time.perf_counter(), 0
        command = [sys.executable, "-m", "rpvm", "report", scratch]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        seconds, size = time.perf_counter() - start, Path(scratch, "report.html").stat().st_size
        print(rpvm.load(scratch))
    print(f"{seconds:.1f} s, peak memory {peak / 1e6:.0f} MB, report.html {size / 1e6:.1f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--make-million", action="store_true")
    arguments = parser.parse_args()
    if arguments.make_million:
        make_million(arguments.folder)
    measure(arguments.folder)
