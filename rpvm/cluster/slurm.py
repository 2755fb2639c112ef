"""A Ray over a SLURM job: a head without CPUs in the driver, and steps with all the nodes.

Run as a module, this is one of those nodes. It ends when its input does.
"""

import _thread
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

from rpvm.cluster import amd_gpus, mpi
from rpvm.cluster.allocation import Allocation
from rpvm.cluster.environment import changed_environment
from rpvm.cluster.local_ray import joined_node, own_head
from rpvm.cluster.steps import Step, own_address, step_environment, steps_over
from rpvm.errors import InputError
from rpvm.evaluate.interrupts import open_to_signals
from rpvm.formatting import counted

_ALL_NODES_SECONDS, _ANY_NODE_SECONDS, _END_SECONDS = 90.0, 600.0, 15.0
_LEAST_MARGIN, _MOST_MARGIN = 15.0, 120.0
# SLURM holds a job to its memory. Ray would end our workers for what other jobs on the node use.
_IN_A_JOB = {"RAY_memory_monitor_refresh_ms": "0"}


@contextmanager
def ray_over(allocation: Allocation, say: Callable[[str], Any]) -> Iterator[str]:
    """Yields a description."""
    if note := allocation.left_idle():
        say(note)
    with ExitStack() as stack:
        stack.enter_context(_stopped_in_time(allocation))
        steps, address = _tried(allocation, say)
        head = stack.enter_context(own_head(address, _IN_A_JOB))
        running: list[subprocess.Popen[bytes]] = []
        stack.callback(_end, running)
        running.extend(_started(step, head) for step in steps)
        nodes = _joined(len(allocation.cpus), running)
        totals = {name: sum(node.get(name, 0) for node in nodes) for name in ("CPU", "GPU")}
        amounts = " and ".join(counted(total, name) for name, total in totals.items() if total)
        yield f"SLURM job {allocation.job}, with {amounts} on {counted(len(nodes), 'node')}"


def _tried(allocation: Allocation, say: Callable[[str], Any]) -> tuple[list[Step], str]:
    """Steps that SLURM accepts, and the address for the head."""
    steps, plain = steps_over(allocation), [Step(allocation.cpus)]
    try:
        return steps, own_address(steps)
    except InputError as error:
        if steps == plain:
            raise
        address = own_address(plain)
        say(f"Some of the job's GPUs may stay idle. When rpvm asks for all of them, {error}")
        return plain, address


def _started(step: Step, head: str) -> subprocess.Popen[bytes]:
    words = step.words(sys.executable, "-P", "-m", __name__, head, *map(str, step.cpus))
    # In a session of its own, since srun takes Ctrl-C for a question.
    return subprocess.Popen(
        words, env=step_environment(), stdin=subprocess.PIPE, start_new_session=True
    )


def _joined(wanted: int, steps: list[subprocess.Popen[bytes]]) -> list[dict[str, float]]:
    """Wait for the nodes. Those that are late join the study under way."""
    import ray

    began = time.monotonic()
    while True:
        nodes = [node["Resources"] for node in open_to_signals(ray.nodes) if node["Alive"]]
        nodes, waited = [node for node in nodes if node.get("CPU")], time.monotonic() - began
        if len(nodes) == wanted or (nodes and waited > _ALL_NODES_SECONDS):
            return nodes
        if all(step.poll() is not None for step in steps) or waited > _ANY_NODE_SECONDS:
            raise InputError(
                f"Ray did not start on the job's nodes. Each must have {sys.executable} with rpvm, "
                "and reach this node over the network. What they printed is above."
            )
        time.sleep(0.2)


def _end(steps: list[subprocess.Popen[bytes]]) -> None:
    for step in steps:
        try:
            step.communicate(b".", timeout=_END_SECONDS)
        except subprocess.TimeoutExpired:
            step.terminate()


@contextmanager
def _stopped_in_time(allocation: Allocation) -> Iterator[None]:
    """Stop as on Ctrl-C, ahead of the limit: at the limit, SLURM may allow no time to store."""
    done, late = threading.Event(), threading.Event()

    def watch(left: float) -> None:
        margin = min(max(left / 50, _LEAST_MARGIN), _MOST_MARGIN, left / 2)
        while left > margin + 1:
            if done.wait(min(left - margin, 3600)):
                return
            left = allocation.seconds_left()  # The limit may have been moved.
        late.set()
        _thread.interrupt_main(signal.SIGINT)

    threading.Thread(target=watch, args=[allocation.seconds_left()], daemon=True).start()
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if late.is_set():
            interrupt.add_note(f"SLURM job {allocation.job} is near its time limit.")
        raise
    finally:
        done.set()


def _be_node(head: str, cpus: list[int]) -> None:
    """`cpus` is for each node of this step."""
    host, _, port = head.rpartition(":")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as probe:  # It sends nothing.
        probe.connect((host.strip("[]"), int(port)))
        address = probe.getsockname()[0]
    share = replace(Allocation.of_this_job(), cpus=cpus).share()
    for_workers = {**mpi.as_batch_script(1), **amd_gpus.for_ray()}
    with suppress(KeyboardInterrupt), changed_environment(for_workers):
        _interrupt_at_the_end()
        with joined_node(head, address, *share):
            threading.Event().wait()


def _interrupt_at_the_end() -> None:
    """On input or SIGTERM, also while the node starts. Only once, so that it can clear up."""
    main_thread = threading.get_ident()

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise KeyboardInterrupt

    def await_input() -> None:
        os.read(0, 1)
        signal.pthread_kill(main_thread, signal.SIGTERM)

    signal.signal(signal.SIGTERM, interrupt)
    threading.Thread(target=await_input, daemon=True).start()


if __name__ == "__main__":
    _be_node(sys.argv[1], [*map(int, sys.argv[2:])])
