"""Choosing a Ray: the caller's own, a cluster's address, a SLURM job's, or a local one."""

import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from urllib.parse import urlsplit

from rpvm.cluster.allocation import Allocation
from rpvm.cluster.local_ray import local_ray, quiet_ray
from rpvm.cluster.slurm import ray_over
from rpvm.errors import InputError
from rpvm.formatting import counted
from rpvm.machine import cores

SLURM = "slurm"


def callers_ray() -> bool:
    """Whether the caller has started Ray. It does not load Ray to find out."""
    return bool((ray := sys.modules.get("ray")) and ray.is_initialized())


def chosen_address(workers: int | None, address: str | None) -> str | None:
    """A count of workers means a local Ray, whatever RAY_ADDRESS says."""
    if workers is not None and address:
        raise InputError("give workers or address, not both")
    if workers is None:
        address = address or os.environ.get("RAY_ADDRESS")
    if address and address.strip().lower() == SLURM:
        Allocation.of_this_job()  # Outside a job, this says what to do.
        return SLURM
    return None if address in ("", "local") else address


@contextmanager
def connected(workers: int | None, address: str | None, say: Callable[[str], Any]) -> Iterator[str]:
    """Yields a description. The caller's Ray is used as it is, and left running."""
    if callers_ray():
        yield "the caller's Ray"
        return
    with ExitStack() as stack:
        with _sigterm_handler_kept():
            if address == SLURM:
                name = stack.enter_context(ray_over(Allocation.of_this_job(), say))
            elif address:
                stack.enter_context(_joined(address))
                name = f"Ray at {address}"
            else:
                workers = workers or cores()
                stack.enter_context(local_ray(workers))
                name = f"a local Ray with {counted(workers, 'worker')}"
        yield name


@contextmanager
def _sigterm_handler_kept() -> Iterator[None]:
    """ray.init installs its own."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


@contextmanager
def _joined(address: str) -> Iterator[None]:
    _check_reachable(address)
    import ray

    with quiet_ray():
        try:
            ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
        except (ConnectionError, RuntimeError, ValueError) as error:
            raise InputError(
                f"cannot join the Ray at {address}: {error}\n"
                "rpvm must run on a node of the cluster, with the cluster's token."
            ) from None
        try:
            yield
        finally:
            ray.shutdown()


def _check_reachable(address: str) -> None:
    """Ray itself keeps trying a wrong address for minutes."""
    if address == "auto":
        return
    if "://" in address:
        raise InputError(
            f"address {address!r} is for Ray's client or its job server. Run rpvm on a node of the "
            'cluster (with `ray exec` or `ray job submit`), and give "auto" or HOST:PORT.'
        )
    try:
        place = urlsplit(f"//{address}")
        if not (place.hostname and place.port):
            raise ValueError('it should be "auto", "slurm" or HOST:PORT')
        socket.create_connection((place.hostname, place.port), timeout=5).close()
    except (OSError, ValueError) as error:
        raise InputError(f"no Ray answers at {address!r}: {error}") from None
