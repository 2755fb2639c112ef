"""Two SLURM jobs run side by side, are cut short, and are resubmitted."""

import shlex
import threading
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
from network import PROJECT, RPVM, SCRATCH, SIGNS, living, report, said, shell, wait_for
from slurm_rig import NODES, exit_code, start_slurm

SHAPES = {
    "cancelled": "--nodes=2 --ntasks=3 --mem-per-cpu=1000",
    "timed-out": "--nodes=2 --ntasks-per-node=1 --cpus-per-task=1 --mem=1500 --gres=gpu:1",
}
# A user's settings, under which squeue shows neither job.
FILTERS = "SQUEUE_PARTITION=other SQUEUE_STATES=PENDING"


def submit(name, flags=""):
    study = [*RPVM, "run", str(PROJECT), "--out", str(SCRATCH / name), "--address", "slurm"]
    wrapped = shlex.quote(f"{FILTERS} exec {shlex.join(study)} --no-report")
    output = f"--output={SCRATCH}/{name}.log --open-mode=append"
    return said(f"sbatch --parsable -J {name} {output} {SHAPES[name]} {flags} --wrap {wrapped}")


def journaled(name, column):
    """While a job runs, the folder may be missing or empty, and a file may go as it is read."""
    with suppress(OSError, ValueError, KeyError):
        return list(pd.read_parquet(SCRATCH / name / "journal")[column])
    return []


def give_time_to_begin(job):
    """On a busy machine, Ray's start can take all of the job's minute."""
    while not journaled("timed-out", "x") and (left := said(f"squeue -hj {job} -o %L")):
        if "0:00" < left < "0:25":
            shell(f"scontrol update JobId={job} TimeLimit=+1")
        time.sleep(1)


def left_behind():
    wait_for(lambda: not said("squeue --noheader"))
    with suppress(AssertionError):
        wait_for(lambda: living().keys() <= daemons.keys(), 10)
    files = [file.name for file in Path("/run/ray").iterdir()]
    return [words for pid, words in living().items() if pid not in daemons] + files


start_slurm()
daemons = living()
job, other = submit("cancelled"), submit("timed-out", "--time=1")
threading.Thread(target=give_time_to_begin, args=[other], daemon=True).start()
wait_for(lambda: {*journaled("cancelled", "host")} == {*NODES} or job not in said("squeue -ho %A"))
shell(f"scancel {job}")
wait_for(lambda: job not in said("squeue -ho %A"))
left = [words for words in living().values() if f"{SCRATCH}/cancelled --address" in words]
left += left_behind()
kept = {name: [x.tobytes().hex() for x in journaled(name, "x")] for name in SHAPES}

(SIGNS / "hurry").touch()
jobs = {"cancelled": [job, submit("cancelled")], "timed-out": [other, submit("timed-out")]}
left += left_behind()
report(left=left, kept=kept, exit_codes={name: [*map(exit_code, jobs[name])] for name in jobs})
