"""SLURM jobs of many shapes: a study of MPI models and GPUs, a job of two components, and steps."""

import os
import shlex
import sys

from network import PROJECT, RPVM, SCRATCH, report, said, shell, wait_for
from slurm_rig import exit_code, start_slurm

GPU_SHAPES = [
    "--gpus=4",
    "--ntasks-per-node=2 --gpus-per-task=1",
    "--exclusive",
    "--gres=gpu:x100:1",
    "--gpus=3 --cpus-per-gpu=2",
    "--ntasks=3 --gpus-per-task=1",
]


def submit(name, shape, *words):
    wrapped = shlex.quote(f"exec {shlex.join(map(str, words))}")
    return said(f"sbatch --parsable --output={SCRATCH}/{name}.log {shape} --wrap {wrapped}")


def study(name, shape):
    where = "--out", SCRATCH / name, "--address", "slurm", "--no-report"
    return submit(name, shape, *RPVM, "run", PROJECT / f"{name}.toml", *where)


os.environ.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1")
os.environ["PATH"] += f":{PROJECT}"
paths = [str(PROJECT / "site"), *filter(None, [os.environ.get("PYTHONPATH")])]
os.environ["PYTHONPATH"] = ":".join(paths)
start_slurm()
shell(f"cd {PROJECT}; mpicc ranks.c -o ranks")
jobs = {
    # Its nodes differ in GPUs, so it has two steps.
    "models": study("models", "--nodes=2 --ntasks-per-node=1 -c2 --gpus=3 --mem=2000"),
    "components": study("components", "--ntasks=1 --mem=1500 : --ntasks=3 --mem=100"),
}
for index, shape in enumerate(GPU_SHAPES):
    submit(f"shape-{index}", f"--nodes=2 --mem=500 {shape}", sys.executable, PROJECT / "shares.py")
wait_for(lambda: not said("squeue --noheader"))
logs = {shape: (SCRATCH / f"shape-{i}.log").read_text() for i, shape in enumerate(GPU_SHAPES)}
report(exit_codes={name: exit_code(job) for name, job in jobs.items()}, shapes=logs)
