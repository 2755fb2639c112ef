"""A Ray cluster that rpvm has not started. Only its head can see the project's folder."""

import os
import secrets
import shlex
import subprocess
import sys

from network import HEAD, PROJECT, QUIET_RAY, RPVM, SCRATCH, plug_in, shell, start_switch

os.environ |= QUIET_RAY | {
    "RAY_AUTH_MODE": "token",
    "RAY_AUTH_TOKEN": secrets.token_hex(32),
    # Sooner than usual, and than Ray's keep-alive: the driver must notice by itself.
    "RAY_health_check_initial_delay_ms": "1000",
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_timeout_ms": "3000",
    "RAY_health_check_failure_threshold": "3",
}
ADDRESS = f"{HEAD}:6379"


def ray_start(address, cpus, *arguments):
    own = [f"--num-cpus={cpus}", "--object-store-memory=100000000", f"--node-ip-address={address}"]
    return shlex.join([sys.executable, "-m", "rpvm.cluster.start", *own, *arguments])


def start_head(cpus, *arguments, address=HEAD):
    start_switch()
    shell(
        ray_start(address, cpus, "--head", "--port=6379", "--include-dashboard=false", *arguments)
    )


def start_node(name, address, cpus=1):
    """With its own network, processes and host name, and an empty folder in the project's place."""
    start = ray_start(address, cpus, f"--address={ADDRESS}")  # On a busy machine it can time out.
    script = f"""hostname {name}; mount -t tmpfs none {shlex.quote(str(PROJECT))}
        mount -t tmpfs none /run/ray
        {start} || {start}; sleep 100000"""
    apart = ["unshare", "-m", "-p", "-u", "-f", "--mount-proc", "--kill-child"]
    words = [*plug_in(name, address), *apart, "sh", "-ec", script]
    return subprocess.Popen(words, env=os.environ | {"VICTIM": name})


def start_study(name, *flags, study=PROJECT, out=None, **environment):
    words = [*RPVM, "run", study, "--out", out or SCRATCH / name, "--no-report"]
    with (SCRATCH / f"{name}.log").open("a") as log:
        changed = os.environ | {"VICTIM": "none"} | environment
        return subprocess.Popen([*words, *flags], env=changed, stdout=log, stderr=log)


def cluster_state(address=ADDRESS):
    from ray._raylet import GcsClient
    from ray.autoscaler.v2.sdk import get_cluster_resource_state

    return get_cluster_resource_state(GcsClient(address=address))
