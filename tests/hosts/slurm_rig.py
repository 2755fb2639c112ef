"""A real SLURM, whose two nodes have eight CPUs and two GPUs each, and greet every task."""

import os
import re
import secrets
import subprocess
from pathlib import Path

from network import SCRATCH, plug_in, said, shell, start_switch, traced, wait_for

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
    "TaskProlog": STATE / "prolog",
    "GresTypes": "gpu",
    "NodeName": "left,right CPUs=8 RealMemory=9000 Gres=gpu:x100:2",
    "PartitionName": "all Nodes=ALL Default=YES",
}
PROLOG = "#!/bin/sh\necho print Welcome to rack 1 of 10.0.0.5\n"


def start_slurm():
    start_switch(NODES)
    STATE.mkdir()
    os.environ["SLURM_CONF"] = str(STATE / "slurm.conf")
    (STATE / "slurm.conf").write_text("".join(f"{k}={v}\n" for k, v in SETTINGS.items()))
    # With no flags, SLURM names the GPUs in the variables of all makers.
    (STATE / "gres.conf").write_text(f"Name=gpu Type=x100 File={STATE}/gpu[0-1]\n")
    (STATE / "prolog").write_text(PROLOG)
    (STATE / "prolog").chmod(0o755)
    (STATE / "key").write_text(secrets.token_hex(64))
    files = " ".join(f"--{name}-file={STATE}/{name}" for name in ("key", "log", "pid", "seed"))
    shell(f"""mknod {STATE}/gpu0 c 1 3; mknod {STATE}/gpu1 c 1 5
        mkdir /run/munge; chmod 600 {STATE}/key; munged --force {files}; slurmctld""")
    for name, address in NODES.items():
        (STATE / name).mkdir()
        daemon = ["unshare", "-u", "sh", "-c", f"hostname {name}; exec slurmd -D 2>/dev/null"]
        subprocess.Popen([*plug_in(name, address), *traced(name), *daemon])
    wait_for(lambda: said("sinfo --noheader --states=idle --format=%D") == "2")


def exit_code(job):
    return int(re.search(r" ExitCode=(\d+)", said(f"scontrol show job {job}"))[1])
