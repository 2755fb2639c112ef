"""What SLURM has given this job: its nodes, their resources, and its time."""

import math
import os
import re
import subprocess
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

import psutil

from rpvm.errors import InputError

_SHAPE_OF_TASKS = re.compile(
    r"(SLURM|SRUN)_(NTASKS.*|NPROCS|TASKS_PER_NODE|\w+_PER_TASK|CPU_BIND.*|DISTRIBUTION|EXCLUSIVE"
    r"|EXACT|HINT|EXPORT_ENV|LABELIO|STDINMODE)"
)


class Share(NamedTuple):
    """The job's part of one node. Memory is in bytes."""

    cpus: int
    gpus: int
    memory: int


@dataclass(frozen=True)
class Allocation:
    job: str
    cpus: list[int]
    """On each node."""

    @classmethod
    def of_this_job(cls, environment: Mapping[str, str] = os.environ) -> Self:
        if not {"SLURM_JOB_ID", "SLURM_JOB_CPUS_PER_NODE"} <= environment.keys():
            raise InputError(
                'the address "slurm" uses the job that rpvm runs in, and this is none. Submit one:'
                "\nsbatch --nodes=4 --exclusive --time=60 "
                '--wrap "exec rpvm run STUDY --address slurm"'
            )
        groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment["SLURM_JOB_CPUS_PER_NODE"])
        cpus = [int(count) for count, nodes in groups for _ in range(int(nodes or 1))]
        return cls(environment["SLURM_JOB_ID"], cpus)

    def share(self, environment: Mapping[str, str] = os.environ) -> Share:
        """In a step of `on_each_node`: that of this node."""
        cpus = self.cpus[int(environment["SLURM_NODEID"])]
        listed = environment.get("SLURM_STEP_GPUS", "")
        gpus = int(environment.get("SLURM_GPUS_ON_NODE") or len(re.findall(r"[^,]+", listed)))
        units = {"NODE": 1, "CPU": cpus, "GPU": gpus}
        given = [
            n * int(environment.get(f"SLURM_MEM_PER_{unit}") or 0) for unit, n in units.items()
        ]
        in_proportion = psutil.virtual_memory().total * min(cpus / (os.cpu_count() or 1), 1)
        return Share(cpus, gpus, max(given) * 2**20 or int(in_proportion))

    def on_each_node(self, *command: str) -> tuple[list[str], dict[str, str]]:
        """The words and the environment of a step with all that the job has, in one task a node.

        The step goes on if a node fails.
        """
        count = len(self.cpus)
        shape = f"--nodes={count}", f"--ntasks={count}", "--ntasks-per-node=1", "--cpu-bind=none"
        sharing = "--whole", "--overlap", "--export=ALL", "--mpi=none"
        failures = "--no-kill", "--kill-on-bad-exit=0", "--wait=0"
        kept = {k: v for k, v in os.environ.items() if not _SHAPE_OF_TASKS.fullmatch(k)}
        return ["srun", *shape, *sharing, *failures, *command], kept

    def own_address(self) -> str:
        """The one at which the nodes see this machine. Its name may stand for another, or none."""
        words, environment = self.on_each_node("printenv", "SLURM_LAUNCH_NODE_IPADDR")
        try:
            step = subprocess.run(
                words, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
            )
        except OSError as error:
            raise InputError(f"cannot run srun: {error.strerror}") from None
        if not (addresses := step.stdout.split()):
            raise InputError(f"srun cannot start a step in job {self.job}:\n{step.stderr.strip()}")
        return min(addresses, key=lambda one: (one.startswith("127.") or one == "::1", one))

    def seconds_left(self) -> float:
        """Infinite without a limit, or if that cannot be learnt."""
        with suppress(OSError, subprocess.SubprocessError):
            words = ["squeue", "--noheader", f"--jobs={self.job}", "--format=%i %A %L"]
            said = subprocess.run(words, capture_output=True, text=True, timeout=30).stdout
            # The first job of an array has the number of the whole array.
            if found := re.search(rf" {self.job} (?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)$", said, re.M):
                parts = zip(found.groups(), (86400, 3600, 60, 1), strict=True)
                return sum(int(part or 0) * unit for part, unit in parts)
        return float(os.environ.get("SLURM_JOB_END_TIME") or math.inf) - time.time()
