"""A real SLURM with two nodes. Two jobs run side by side, are cut short, and are resubmitted."""

import os
import re
import secrets
import shlex
import subprocess
from contextlib import suppress
from pathlib import Path

import pandas as pd
from network import (
    PROJECT,
    RPVM,
    SCRATCH,
    SIGNS,
    living,
    plug_in,
    report,
    said,
    shell,
    start_switch,
    traced,
    wait_for,
)

NODES = {"left": "10.77.0.2", "right": "10.77.0.3"}
STATE = Path("/run/slurm")
SETTINGS = {
    "ClusterName": "rpvm",
    "SlurmctldHost": "head",
    "SlurmUser": "root",
    "StateSaveLocation": STATE,
    "SlurmctldPidFile": STATE / "head.pid",
    "SlurmctldLogFile": SCRATCH / "slurmctld.log",
    "SlurmdSpoolDir": STATE / "%n",
    "SlurmdPidFile": STATE / "%n.pid",
    "SlurmdLogFile": SCRATCH / "slurmd-%n.log",
    "SlurmdParameters": "config_overrides",
    "ProctrackType": "proctrack/linuxproc",
    "SelectType": "select/cons_tres",
    "SelectTypeParameters": "CR_CPU_Memory",
    "SchedulerParameters": "batch_sched_delay=0",
    "GresTypes": "gpu",
    "NodeName": "left,right CPUs=8 RealMemory=9000 Gres=gpu:2",
    "PartitionName": "all Nodes=ALL Default=YES",
}
SHAPES = {
    "cancelled": "--nodes=2 --ntasks=3 --mem-per-cpu=1000",
    "timed-out": "--nodes=2 --ntasks-per-node=1 --cpus-per-task=1 --mem=1500 --gres=gpu:1",
}


def start_slurm():
    start_switch(NODES)
    STATE.mkdir()
    os.environ["SLURM_CONF"] = str(STATE / "slurm.conf")
    (STATE / "slurm.conf").write_text("".join(f"{k}={v}\n" for k, v in SETTINGS.items()))
    (STATE / "gres.conf").write_text(f"Name=gpu File={STATE}/gpu[0-1] Flags=nvidia_gpu_env\n")
    (STATE / "key").write_text(secrets.token_hex(64))
    files = " ".join(f"--{name}-file={STATE}/{name}" for name in ("key", "log", "pid", "seed"))
    shell(f"""mknod {STATE}/gpu0 c 1 3; mknod {STATE}/gpu1 c 1 5
        mkdir /run/munge; chmod 600 {STATE}/key; munged --force {files}; slurmctld""")
    for name, address in NODES.items():
        (STATE / name).mkdir()
        daemon = ["unshare", "-u", "sh", "-c", f"hostname {name}; exec slurmd -D 2>/dev/null"]
        subprocess.Popen([*plug_in(name, address), *traced(name), *daemon])
    wait_for(lambda: said("sinfo --noheader --states=idle --format=%D") == "2")


def submit(name, flags=""):
    study = [*RPVM, "run", str(PROJECT), "--out", str(SCRATCH / name), "--address", "slurm"]
    wrapped = shlex.quote(f"exec {shlex.join(study)} --no-report")
    output = f"--output={SCRATCH}/{name}.log --open-mode=append"
    return said(f"sbatch --parsable -J {name} {output} {SHAPES[name]} {flags} --wrap {wrapped}")


def journaled(name, column):
    """While a job runs, the folder may be missing or empty, and a file may go as it is read."""
    with suppress(OSError, ValueError, KeyError):
        return list(pd.read_parquet(SCRATCH / name / "journal")[column])
    return []


def exit_code(job):
    return int(re.search(r" ExitCode=(\d+)", said(f"scontrol show job {job}"))[1])


def left_behind():
    wait_for(lambda: not said("squeue --noheader"))
    with suppress(AssertionError):
        wait_for(lambda: living().keys() <= daemons.keys(), 10)
    files = [file.name for file in Path("/run/ray").iterdir()]
    return [words for pid, words in living().items() if pid not in daemons] + files


start_slurm()
daemons = living()
job, other = submit("cancelled"), submit("timed-out", "--time=1")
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
