"""Two disturbed studies on a real cluster: scenario.py SCRATCH.

This must be process 1 of new network, mount and PID namespaces. They have no route out, and all
that is started here ends with it. The study is in SCRATCH/project, which only the head can see.
"""

import json
import os
import secrets
import shlex
import subprocess
import sys
import time
from pathlib import Path

assert os.getpid() == 1, "run this in its own namespaces"
SCRATCH = Path(sys.argv[1])
PROJECT, SIGNS = SCRATCH / "project", SCRATCH / "signs"
HEAD = "10.77.0.1"
os.environ |= {
    "HOME": str(SCRATCH / "home"),
    "SIGNS": str(SIGNS),
    "RAY_TMPDIR": "/run/ray",
    "RAY_AUTH_TOKEN": secrets.token_hex(32),
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    # Sooner than usual. Ray's keep-alive stays as it is: the driver must notice by itself.
    "RAY_health_check_initial_delay_ms": "1000",
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_timeout_ms": "3000",
    "RAY_health_check_failure_threshold": "3",
}


def shell(script):
    subprocess.run(["sh", "-ec", script], check=True)


def wait_for(condition):
    deadline = time.monotonic() + 150
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)


def ray_start(address, *arguments):
    helper = Path(__file__).with_name("ray_start.py")
    common = ["--num-cpus=1", "--object-store-memory=100000000", f"--node-ip-address={address}"]
    return shlex.join([sys.executable, str(helper), address, "start", *common, *arguments])


def start_head():
    (SCRATCH / "home").mkdir()
    SIGNS.mkdir()
    (SCRATCH / "home" / "ray_bootstrap_config.yaml").write_text("{}")
    shell(f"""mount -t tmpfs none /run; mkdir /run/ray; ip link set lo up
        ip link add switch type bridge; ip addr add {HEAD}/24 dev switch; ip link set switch up
        {ray_start(HEAD, "--head", "--port=6379", "--include-dashboard=false")}""")


def start_node(name, address):
    """With its own network, processes and host name, and an empty folder in the project's place."""
    shell(f"""ip netns add {name}; ip link add {name} type veth peer name eth0 netns {name}
        ip link set {name} master switch up; ip -n {name} addr add {address}/24 dev eth0
        ip -n {name} link set eth0 up; ip -n {name} link set lo up""")
    script = f"""hostname {name}; mount -t tmpfs none {shlex.quote(str(PROJECT))}
        {ray_start(address, f"--address={HEAD}:6379")}; sleep 1000"""
    apart = ["unshare", "-m", "-p", "-u", "-f", "--mount-proc", "--kill-child"]
    words = ["ip", "netns", "exec", name, *apart, "sh", "-ec", script]
    return subprocess.Popen(words, env=os.environ | {"VICTIM": name})


def start_study(name, *flags, **environment):
    words = [sys.executable, "-m", "rpvm", "run", PROJECT, "--out", SCRATCH / name, "--no-report"]
    with (SCRATCH / f"{name}.log").open("w") as log:
        changed = os.environ | {"VICTIM": "none"} | environment
        return subprocess.Popen([*words, *flags], env=changed, stdout=log, stderr=log)


def disturb(name, driver, harm):
    """Wait until the node has delivered runs and hangs in another, then harm it."""
    wait_for(lambda: (SIGNS / f"{name}-hangs").exists() or driver.poll() is not None)
    time.sleep(1)
    harm()
    (SIGNS / "hurry").touch()
    code = driver.wait(200)
    (SIGNS / "hurry").unlink()
    return code


def waiting_tasks():
    """The demand that an autoscaler would see."""
    from ray._raylet import GcsClient
    from ray.autoscaler.v2.sdk import get_cluster_resource_state

    state = get_cluster_resource_state(GcsClient(address=f"{HEAD}:6379"))
    return sum(request.count for request in state.pending_resource_requests)


start_head()
node = start_node("killed", "10.77.0.2")
driver = start_study("killed", "--address", f"{HEAD}:6379")
report = {"killed": disturb("killed", driver, node.kill)}

# This node joins a study that is under way.
driver = start_study("silent", RAY_ADDRESS=f"{HEAD}:6379")
wait_for(lambda: list((SCRATCH / "silent").glob("store/part-*")))
wait_for(lambda: report.update(waiting=waiting_tasks()) or report["waiting"] > 1)
node = start_node("silent", "10.77.0.3")
report["silent"] = disturb("silent", driver, lambda: shell("ip link set silent nomaster"))
(SCRATCH / "report.json").write_text(json.dumps(report))
