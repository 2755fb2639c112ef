"""The workers of a study or a run: Ray or, where that cannot be had, child processes."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rpvm.cluster import amd_gpus
from rpvm.cluster.connection import callers_ray
from rpvm.cluster.environment import changed_environment
from rpvm.cluster.local_ray import is_known
from rpvm.errors import InputError
from rpvm.evaluate.children import Children
from rpvm.evaluate.workers import Workers
from rpvm.machine import cores
from rpvm.usercode.payload import Payload


@contextmanager
def many_workers(
    payload: Payload[Any], count: int | None, address: str | None, say: Callable[[str], Any]
) -> Iterator[Workers]:
    with changed_environment(amd_gpus.for_ray()):
        obstacle = None if callers_ray() else _obstacle(own=not address)
        if not obstacle:
            from rpvm.cluster.ray_workers import on_ray

            with on_ray(payload, count, address, say) as workers:
                yield workers
            return
    if address:
        raise InputError(f"{obstacle}, so rpvm cannot use the address {address!r}")
    say(f"{obstacle}, so the workers are child processes on this machine.")
    children = Children(payload, count or cores())
    try:
        yield children
    finally:
        children.abandon()


def _obstacle(own: bool) -> str | None:
    """`own` says whether rpvm would start that Ray itself."""
    if sys.platform == "win32":
        return "rpvm does not start Ray on Windows"
    try:
        import ray
    except ImportError:
        return "Ray is not installed"
    known = is_known(ray.__version__) or not own
    return None if known else f"rpvm does not support Ray {ray.__version__}"
