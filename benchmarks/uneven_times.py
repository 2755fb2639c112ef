"""Asynchronous runs against rounds, where evaluations take lognormal times with sigma = 1.

    python benchmarks/uneven_times.py reported          64 workers on a simulated clock
    python benchmarks/uneven_times.py tuning            the problems on which constants are chosen
    python benchmarks/uneven_times.py reported smooth   neighbouring points take the same time
    python benchmarks/uneven_times.py ray               wall time against that clock, on a real Ray

Runs start at random in the box. Their time ends when a worker has a value within 1e-6 max(1, |f*|)
of f*, or at a limit. The unit of time is the median evaluation's.
"""

import hashlib
import heapq
import math
import sys
import time
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from rounds import problem_sets
from tables import expected_cost, geometric_mean, print_head, print_row

import rpvm
from rpvm.cluster.local_ray import local_ray
from rpvm.evaluate.evaluator import Terms
from rpvm.evaluate.open_run import OpenRun
from rpvm.methods.adaptive import ADAPTIVE
from rpvm.methods.protocol import Limits
from rpvm.model.call import Answer
from rpvm.model.space import read_space
from rpvm.run.loop import Loop
from rpvm.run.spec import RunSpec

WORKERS = 64
SEEDS = range(3)
LIMITS = {False: 12_000, True: 2_000}
"""Of time, for rounds and for asynchronous runs. Each allows about as many evaluations."""


class Run(NamedTuple):
    time: float
    worked: float
    """By all workers, until then."""
    solved: bool


def unrelated(x):
    """A point always takes the same time, which says nothing of its neighbours'."""
    share = (int.from_bytes(hashlib.md5(x.tobytes()).digest()[:6]) + 0.5) / 2**48
    return math.exp(NormalDist().inv_cdf(share))


def smooth(x):
    """The times are the same in cells of width 0.01, so a search near its end sees even ones."""
    return unrelated(np.floor(100 * x + math.pi))


def simulated(problem, seed, asynchronous, duration, workers=WORKERS, max_evals=None):
    """The product's own loop, with a list of the calls under way in place of workers."""
    target = -math.inf if max_evals else problem.f_star + 1e-6 * max(1, abs(problem.f_star))
    options = ADAPTIVE.options(batch=workers, asynchronous=asynchronous)
    box, limits = read_space(None, problem.box, None, None)[1], Limits(max_evals or 10**9)
    loop = Loop(RunSpec(ADAPTIVE, options, None, box, [seed], limits))
    run, running = OpenRun(loop, Terms(), 1, lambda: math.inf), []
    now, worked, value = 0.0, 0.0, math.inf
    run.advance()
    while run.opened and now < LIMITS[asynchronous] and not value <= target:
        calls, run.opened.unsent = run.opened.unsent, []
        values = problem.fun(np.vstack([call.points for call in calls]).T) if calls else ()
        for call, value in zip(calls, values, strict=True):
            worked += (seconds := duration(call.points[0]))
            heapq.heappush(running, (now + seconds, call.before, call, value))
        now, _, call, value = heapq.heappop(running)
        run.opened.take(call, Answer(np.array([value])))
        run.advance()
    return Run(now, worked - sum(end - now for end, *_ in running), bool(value <= target))


def table(name, times="unrelated"):
    duration = {"unrelated": unrelated, "smooth": smooth}[times]
    print_head("Problem", "n", "Rounds", "Busy", "Asynchronous", "Busy", "Ratio")
    groups = [[_row(one, duration) for one in problems] for problems in problem_sets(name)]
    every = groups[0] + groups[1]
    both = [row for row in every if row[-1]]
    labels = "Kinks", "Many minima", "All", "Those that both solve"
    for label, rows in zip(labels, (*groups, every, both), strict=True):
        *busy, ratio, _ = zip(*rows, strict=True)
        shares = [f"{100 * np.mean(each):.0f} %" for each in busy]
        print_row(f"**{label}**", "", "", shares[0], "", shares[1], f"{geometric_mean(ratio):.2f}")


def _row(problem, duration):
    """Where no asynchronous run succeeds, its shorter limit must not pass for a gain."""
    costs, busy, solved, shown = [], [], [], []
    for asynchronous in (False, True):
        runs = [simulated(problem, seed, asynchronous, duration) for seed in SEEDS]
        times, worked, successes = zip(*runs, strict=True)
        costs.append(expected_cost(times, successes))
        busy.append(sum(worked) / sum(times) / WORKERS)
        solved.append(count := sum(successes))
        cost = f"{costs[-1]:,.0f}" + f" ({count})" * (count < len(SEEDS)) if count else "–"
        shown += [cost, f"{100 * busy[-1]:.0f} %"]
    ratio = max(costs[1] / costs[0], 0.0 if solved[1] else 1.0)
    print_row(f"`{problem.name}`", problem.n, *shown, f"{ratio:.2f}")
    return *busy, ratio, all(solved)


def on_ray(unit=0.25, workers=16):
    shor = rpvm.problems.get("shor")

    def sleeping(x):
        time.sleep(unit * unrelated(x))
        return shor.fun(x)

    keywords = {"bounds": shor.box, "batch": workers, "seed": 0, "workers": "ray"}
    print_head("Run", "Evaluations", "Simulated, s", "On Ray, s", "Ratio")
    with local_ray(workers):
        rpvm.minimize(sleeping, max_evals=8 * workers, **keywords)  # Starts the workers.
        for asynchronous, count in (False, 20 * workers), (True, 80 * workers):
            due = unit * simulated(shor, 0, asynchronous, unrelated, workers, count).time
            began = time.perf_counter()
            rpvm.minimize(sleeping, max_evals=count, asynchronous=asynchronous, **keywords)
            seconds, label = time.perf_counter() - began, ("Rounds", "Asynchronous")[asynchronous]
            print_row(label, count, f"{due:.1f}", f"{seconds:.1f}", f"{seconds / due:.2f}")


if __name__ == "__main__":
    on_ray() if sys.argv[1] == "ray" else table(*sys.argv[1:])
