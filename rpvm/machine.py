"""This machine's cores, and forking on it."""

import math
import os
import sys
import threading
import warnings
from contextlib import suppress
from pathlib import Path

_fork_locks: dict[int, threading.Lock] = {}


def cores() -> int:
    """The CPUs that this process may use, within a container's quota and a SLURM job's share."""
    count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        count = min(count, math.ceil(int(quota) / int(period)))
    with suppress(KeyError, ValueError):
        count = min(count, int(os.environ["SLURM_CPUS_ON_NODE"]))
    return count


def fork_in_turn() -> int:
    """One thread at a time: some libraries' fork hooks, such as filelock's, refuse a second."""
    lock = _fork_locks.setdefault(os.getpid(), threading.Lock())  # An inherited one may be held.
    with lock, warnings.catch_warnings(action="ignore"):  # Python 3.12 warns of any other thread.
        return os.fork()
