"""The variables by which a model's MPI finds the CPUs that Ray holds for it, and no others."""

import os
import re

from rpvm.cluster.environment import Changes

# With these, MPI_Init takes its process for a rank that srun has started.
_OF_A_STEP = re.compile(
    r"SLURM_(STEP_?ID|STEP_\w+|SRUN_COMM_\w+|LAUNCH_NODE_IPADDR|PTY_\w+|PMIX_\w+)"
    r"|PMIX?_(RANK|SIZE|FD|JOBID|NAMESPACE|SERVER_\w+)"
)
_COUNTS = "NTASKS", "NPROCS", "TASKS_PER_NODE", "CPUS_ON_NODE"
_PLACES = "PROCID", "LOCALID", "NODEID", "GTIDS"
_OTHER_SHAPES = "NTASKS_PER_NODE", "CPUS_PER_TASK", "DISTRIBUTION"
# MPICH's mpirun would go through srun, and leave it the choice of the node.
_NO_SRUN = {"HYDRA_BOOTSTRAP": "fork", "HYDRA_LAUNCHER": None, "HYDRA_LAUNCHER_EXTRA_ARGS": None}
# Each mpirun would bind its ranks to the same first cores. For Open MPI 4 and 5, and for Intel's.
_UNBOUND = (
    {"OMPI_MCA_hwloc_base_binding_policy": "none", "PRTE_MCA_hwloc_default_binding_policy": "none"},
    {"I_MPI_PIN": "off"},
)
_MACHINES_CPUS = os.cpu_count() or 1


def as_batch_script(cpus: int) -> Changes:
    """On a node of a SLURM job: no step, and `cpus` tasks on this node alone.

    mpirun takes its hosts from SLURM_NODELIST. srun reads the SLURM_JOB_ variables instead. They
    stay, so that it can still reach the whole job.
    """
    if not (node := os.environ.get("SLURMD_NODENAME")):
        return {}
    return {
        **dict.fromkeys(filter(_OF_A_STEP.fullmatch, os.environ)),
        **{f"SLURM_{name}": None for name in _OTHER_SHAPES},
        **{f"SLURM_{name}": str(cpus) for name in _COUNTS},
        **{f"SLURM_{name}": "0" for name in _PLACES},
        "SLURM_NODELIST": node,
        **_NO_SRUN,
    }


def for_a_task(cpus: int) -> Changes:
    """With one CPU, the default, a task sees what its Ray node does. That may be a whole job."""
    changes = dict(as_batch_script(cpus)) if cpus > 1 else {}
    for settings in _UNBOUND if cpus < _MACHINES_CPUS else ():
        if not any(name in os.environ for name in settings):
            changes |= settings
    return changes
