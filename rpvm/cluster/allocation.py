"""What SLURM has given this job: its nodes, their resources, and its time."""

import math
import os
import re
import subprocess
import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import psutil

from rpvm.errors import InputError
from rpvm.formatting import counted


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
                'the address "slurm" works only inside a SLURM job. Submit one, for example with:'
                "\nsbatch --nodes=4 --exclusive --time=60 "
                '--wrap "exec rpvm run STUDY --address slurm"'
            )
        return cls(environment["SLURM_JOB_ID"], _counts(environment["SLURM_JOB_CPUS_PER_NODE"]))

    def share(self, environment: Mapping[str, str] = os.environ) -> Share:
        """In a step over these nodes: that of this node."""
        cpus = self.cpus[int(environment["SLURM_NODEID"])]
        listed = environment.get("SLURM_STEP_GPUS", "")
        gpus = int(environment.get("SLURM_GPUS_ON_NODE") or len(re.findall(r"[^,]+", listed)))
        units = {"NODE": 1, "CPU": cpus, "GPU": gpus}
        given = [
            n * int(environment.get(f"SLURM_MEM_PER_{unit}") or 0) for unit, n in units.items()
        ]
        in_proportion = psutil.virtual_memory().total * min(cpus / (os.cpu_count() or 1), 1)
        return Share(cpus, gpus, max(given) * 2**20 or int(in_proportion))

    def nodes_by_gpus(self) -> dict[int, str]:
        """SLURM's list of the nodes on which the job has so many GPUs. Empty if it does not say."""
        groups = defaultdict(list)
        # The answer may hold the other jobs of an array, or the other components.
        for record in asked("scontrol", "--details", "show", "job", self.job).split("\nJobId="):
            if record.removeprefix("JobId=").startswith(f"{self.job} "):
                for nodes, held in re.findall(r"^ +Nodes=(\S+) .* GRES=(.*)", record, re.M):
                    counts = re.findall(r"(?:^|[,/])gpu(?::[^:(,]+)?(?::|\(CNT:)(\d+)[()]", held)
                    groups[sum(map(int, counts))].append(nodes)
        return {gpus: ",".join(lists) for gpus, lists in groups.items()}

    def left_idle(self, environment: Mapping[str, str] = os.environ) -> str | None:
        """What to say of a heterogeneous job."""
        if (components := int(environment.get("SLURM_HET_SIZE") or 1)) == 1:
            return None
        lists = (f"SLURM_JOB_CPUS_PER_NODE_HET_GROUP_{index}" for index in range(1, components))
        cpus = sum(sum(_counts(environment.get(name, ""))) for name in lists)
        return (
            f"SLURM job {self.job} has {components} components, and rpvm uses only the first. "
            f"That leaves {counted(cpus, 'CPU')} idle: ask for all nodes in one component."
        )

    def seconds_left(self) -> float:
        """Infinite without a limit, or if that cannot be learnt."""
        said = asked("squeue", "--noheader", f"--jobs={self.job}", "--format=%i %A %L")
        # The first job of an array has the number of the whole array.
        if found := re.search(rf" {self.job} (?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)$", said, re.M):
            parts = zip(found.groups(), (86400, 3600, 60, 1), strict=True)
            return sum(int(part or 0) * unit for part, unit in parts)
        return float(os.environ.get("SLURM_JOB_END_TIME") or math.inf) - time.time()


def asked(*words: str) -> str:
    """What one of SLURM's commands prints, if anything. The user's filters could hide our job."""
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCONTROL_"))}
    try:
        done = subprocess.run(words, env=plain, capture_output=True, timeout=30)
    except (OSError, subprocess.SubprocessError):
        return ""
    return done.stdout.decode(errors="replace")


def _counts(text: str) -> list[int]:
    """From SLURM's short form, such as `72(x2),36`."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", text)
    return [int(count) for count, nodes in groups for _ in range(int(nodes or 1))]
