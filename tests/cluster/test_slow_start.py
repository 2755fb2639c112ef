"""A Ray whose processes start slowly, as they do from a shared disk."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
from study_support import wait_for

import rpvm
from rpvm.cluster.local_ray import local_ray

SLOW_AGENT = """
import pathlib, sys, time
sign = pathlib.Path(__file__).with_name("slept")
if any(word.endswith("dashboard/agent.py") for word in sys.orig_argv[:4]) and not sign.exists():
    sign.touch()
    time.sleep({})
"""


def delay_the_next_agent(seconds, folder, monkeypatch):
    (folder / "sitecustomize.py").write_text(SLOW_AGENT.format(seconds))
    monkeypatch.setenv("PYTHONPATH", str(folder))
    return folder / "slept"


@pytest.mark.parametrize(
    ("cause", "starts", "raised", "said"),
    [
        ("The current node timed out during startup.", 3, rpvm.InputError, "each of 3 starts"),
        ("No space left on device", 1, OSError, "No space"),
    ],
)
def test_only_a_start_that_timed_out_is_made_again(cause, starts, raised, said):
    with (
        mock.patch("ray.init", side_effect=OSError(cause)) as init,
        pytest.raises(raised, match=said),
        local_ray(1),
    ):
        pass
    folders = {Path(call.kwargs["_temp_dir"]) for call in init.call_args_list}
    assert len(folders) == starts and not any(map(Path.exists, folders))


@pytest.mark.slow
def test_ray_starts_though_its_first_agent_is_too_late(tmp_path, monkeypatch):
    import ray

    slept = delay_the_next_agent(100, tmp_path, monkeypatch)
    with local_ray(1):
        assert ray.get(ray.remote(lambda: 7).remote()) == 7 and slept.exists()


@pytest.mark.slow
def test_a_node_that_is_stopped_while_it_starts_leaves_nothing(tmp_path, monkeypatch):
    job = {"JOB_ID": "7", "JOB_CPUS_PER_NODE": "1", "NODEID": "0", "MEM_PER_NODE": "1000"}
    with local_ray(1) as head:
        slept = delay_the_next_agent(100, tmp_path, monkeypatch)
        words = [sys.executable, "-m", "rpvm.cluster.slurm", head, "1"]
        changes = {f"SLURM_{name}": value for name, value in job.items()} | {"RAY_TMPDIR": "/tmp"}
        before = set(Path("/tmp").glob("rpvm-*/session_latest"))
        with subprocess.Popen(words, stdin=subprocess.PIPE, env=os.environ | changes) as node:
            wait_for(slept.exists)
            (own,) = set(Path("/tmp").glob("rpvm-*/session_latest")) - before
            node.communicate(b".", timeout=15)  # Then the driver would kill the step.
    assert node.returncode == 0 and not own.parent.exists()
