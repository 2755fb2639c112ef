"""The srun steps that put one task on each node of a job, with all that the job has there."""

import ipaddress
import os
import re
import subprocess
from contextlib import suppress
from typing import NamedTuple

from rpvm.cluster.allocation import Allocation, asked
from rpvm.cluster.amd_gpus import HIP, ROCR
from rpvm.errors import InputError

_SHAPE_OF_TASKS = re.compile(
    r"(SLURM|SRUN)_(NTASKS.*|NPROCS|TASKS_PER_NODE|\w+_PER_TASK|CPU_BIND.*|DISTRIBUTION|EXCLUSIVE"
    r"|EXACT|HINT|EXPORT_ENV|LABELIO|STD(IN|OUT)MODE"
    r"|GPUS|GPUS_PER_\w+|CPUS_PER_GPU|GRES|GPU_BIND|TRES_BIND)"
)
_MARK = "rpvm-address"


class Step(NamedTuple):
    """It goes on if a node fails."""

    cpus: list[int]
    """On each of its nodes."""
    flags: tuple[str, ...] = ()

    def words(self, *command: str) -> list[str]:
        count = len(self.cpus)
        shape = f"--nodes={count}", f"--ntasks={count}", "--ntasks-per-node=1", "--cpu-bind=none"
        sharing = "--whole", "--overlap", "--export=ALL", "--mpi=none"
        failures = "--no-kill", "--kill-on-bad-exit=0", "--wait=0"
        return ["srun", *shape, *sharing, *failures, *self.flags, *command]


def step_environment() -> dict[str, str]:
    kept = {k: v for k, v in os.environ.items() if not _SHAPE_OF_TASKS.fullmatch(k)}
    if ROCR in kept:
        kept.pop(HIP, None)  # It counts this node's GPUs.
    return kept


def steps_over(allocation: Allocation) -> list[Step]:
    """One for each number of GPUs on a node: a step gets them all only if it names that number."""
    groups = allocation.nodes_by_gpus()
    if not any(groups):
        return [Step(allocation.cpus)]
    flags = {gpus: f"--gres=gpu:{gpus}" if gpus else "--gres=none" for gpus in groups}
    if len(groups) == 1:
        return [Step(allocation.cpus, (*flags.values(),))]
    names, steps = _names(os.environ["SLURM_JOB_NODELIST"]), []
    for gpus, nodes in groups.items():
        own = set(_names(nodes))
        cpus = [count for name, count in zip(names, allocation.cpus, strict=False) if name in own]
        # With --nodelist, SLURM looks for that many GPUs on the other nodes too.
        others = ",".join(theirs for theirs in groups.values() if theirs != nodes)
        steps.append(Step(cpus, (flags[gpus], f"--exclude={others}")))
    return steps


def _names(nodes: str) -> list[str]:
    return asked("scontrol", "show", "hostnames", nodes).split()


def own_address(steps: list[Step]) -> str:
    """The one at which the nodes see this machine. Its name may stand for another, or none."""
    addresses = [address for step in steps for address in _seen_from(step)]
    return min(addresses, key=lambda one: (ipaddress.ip_address(one).is_loopback, one))


def _seen_from(step: Step) -> list[str]:
    # The mark tells it from what a site's prolog prints, which may hold addresses too.
    words = step.words("sh", "-c", f'echo "{_MARK} $SLURM_LAUNCH_NODE_IPADDR"')
    try:
        done = subprocess.run(
            words,
            env=step_environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise InputError(f"cannot run srun: {error.strerror}") from None
    addresses = []
    for word in re.findall(rf"{_MARK} (\S+)", done.stdout):
        with suppress(ValueError):
            addresses.append(str(ipaddress.ip_address(word)))
    if not addresses:
        said = done.stderr.strip() or "It gave no address for this machine."
        raise InputError(f"srun cannot start a step in job {os.environ['SLURM_JOB_ID']}:\n{said}")
    return addresses
