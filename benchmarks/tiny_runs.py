"""The cost of the study layer itself, on runs of eleven evaluations.

    python benchmarks/tiny_runs.py [tune | million]

tune     100,000 runs against trials of Ray Tune with actor reuse, on one Ray. Needs ray[tune].
million  `rpvm run` with 100,000 and 1,000,000 runs: Ray's start, tables and report included.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import rpvm
from rpvm.cluster.local_ray import local_ray

SOLVER = {"method": "paper", "descent": False, "k_max": 1, "n_sto": 10}
STUDY = """problems = ["crescent"]
solvers = [{ method = "paper", descent = false, k_max = 1, n_sto = 10 }]
"""


def seconds_each(repeats):
    study = rpvm.Study(problems="crescent", solvers=SOLVER, repeats=repeats)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        study.run(folder, report=False, progress=False)
        return (time.perf_counter() - began) / repeats


def tune(trials=300):
    with local_ray(2), tempfile.TemporaryDirectory() as folder:
        from ray import tune

        def trial(config):
            problem = rpvm.problems.get("crescent")
            result = rpvm.minimize(problem.fun, problem.x0, seed=config["seed"], **SOLVER)
            return {"fun": result.fun}

        def tune_seconds(count):
            began = time.perf_counter()
            found = tune.Tuner(
                trial,
                param_space={"seed": tune.grid_search(list(range(count)))},
                tune_config=tune.TuneConfig(reuse_actors=True),
                run_config=tune.RunConfig(storage_path=folder, verbose=0),
            ).fit()
            assert not found.errors
            return time.perf_counter() - began

        ours = seconds_each(100_000)
        # The difference spares Tune the start of its actors.
        theirs = (tune_seconds(trials + 10) - tune_seconds(10)) / trials
    print(f"a run {1e3 * ours:.3f} ms, a trial of Tune {1e3 * theirs:.0f} ms: {theirs / ours:.0f}×")


def million():
    for repeats in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "tiny.toml").write_text(STUDY)
            words = ["-m", "rpvm", "run", "tiny.toml", "--workers", "2", "--repeats", str(repeats)]
            began, peak = time.perf_counter(), 0
            driver = psutil.Popen([sys.executable, *words], cwd=folder, stdout=subprocess.DEVNULL)
            while driver.poll() is None:
                peak = max(peak, driver.memory_info().rss)
                time.sleep(0.02)
            seconds = time.perf_counter() - began
            assert driver.returncode == 0
            parts = len(list(Path(folder).glob("results/tiny/store/part-*")))
        print(
            f"{repeats:,} runs: {seconds:.1f} s, {1e3 * seconds / repeats:.3f} ms each, "
            f"driver {peak / 2**20:.0f} MiB, {parts} parts"
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["tune", "million"]:
        {"tune": tune, "million": million}[name]()
