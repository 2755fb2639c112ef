"""Asynchronous runs against rounds, where evaluations take lognormal times with sigma = 1.

    python benchmarks/uneven_times.py reported   64 workers on a simulated clock
    python benchmarks/uneven_times.py tuning     the problems on which constants are chosen
    python benchmarks/uneven_times.py ray        wall time against that clock, on a real Ray

Runs start at random in the box. Their time ends when a worker has a value within 1e-6 max(1, |f*|)
of f*, or at a limit. The unit of time is the median evaluation's.
"""

import heapq
import sys
import tempfile
import time
import zlib
from itertools import count
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
from rounds import problem_sets
from tables import expected_cost, geometric_mean, print_head, print_row

import rpvm
from rpvm.cluster.local_ray import local_ray

WORKERS = 64
SEEDS = range(3)


class Run(NamedTuple):
    time: float
    worked: float
    """By all workers, until then."""
    evaluations: int
    solved: bool


def duration(x):
    """A point always takes the same time, and its neighbours take unrelated ones."""
    return float(np.exp(NormalDist().inv_cdf((zlib.crc32(x.tobytes()) + 0.5) / 2**32)))


def simulated(problem, seed, asynchronous, workers=WORKERS, most=None, duration=duration):
    """To the target, or until `most` evaluations are done."""
    target = problem.f_star + 1e-6 * max(1, abs(problem.f_star))
    optimizer = rpvm.Optimizer(
        bounds=problem.box, batch=workers, asynchronous=asynchronous, seed=seed, max_evals=most
    )
    now, worked, running, tickets = 0.0, 0.0, [], count()
    while not optimizer.done:
        points = optimizer.ask()
        for x, value in zip(points, problem.fun(points.T) if len(points) else (), strict=True):
            worked += (seconds := duration(x))
            heapq.heappush(running, (now + seconds, next(tickets), x, value))
        done = [heapq.heappop(running) for _ in range(1 if asynchronous else len(running))]
        for place, (now, _, _, value) in enumerate(done, 1):
            if value <= target:
                late = [end - now for end, *_ in running + done[place:]]
                return Run(now, worked - sum(late), next(tickets) - len(late), True)
        optimizer.tell([value for *_, value in done], points=[x for _, _, x, _ in done])
    return Run(now, worked, next(tickets), False)
