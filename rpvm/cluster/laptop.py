"""Starting a Ray that listens on, and talks to, loopback alone.

Ray's defaults listen on all interfaces, look up a route to a public DNS server, and ask cloud
metadata addresses where they are. Every use of Ray's private API is in this file.
"""

import logging
import os
import secrets
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from rpvm.cluster.sweeper import MARK, swept

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
_LAPTOP = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Gives the node a loopback address, on Linux too.
    # Between two batches of shards, Ray would end a worker and start it again.
    "RAY_idle_worker_killing_time_threshold_ms": "600000",
    # With no dashboard nobody reads these, and they make each task dearer.
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
}
_LONGEST_TEMP_FOLDER = 20


@contextmanager
def _environment(changes: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def quiet_ray() -> Iterator[None]:
    """No usage reports, no route look-up for localhost, no copy of the folder under `uv run`."""
    from ray._private import ray_constants, services, worker

    show = worker.print_to_stdstream

    def show_news(data: dict[str, Any], *args: Any, **options: Any) -> None:
        # The driver reports a dead worker once, with its run. Ray would for each death.
        if not any("A worker died" in line for line in data.get("lines", ())):
            show(data, *args, **options)

    with (
        _environment(_QUIET),
        mock.patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
        mock.patch.object(services, "resolve_ip_for_localhost", str),
        mock.patch.object(worker, "print_to_stdstream", show_news),
    ):
        yield


@contextmanager
def laptop_ray(workers: int) -> Iterator[None]:
    """A Ray of `workers` CPUs that leaves no process and no file behind."""
    import ray
    from ray._private import node, ray_constants

    with ExitStack() as stack:
        stack.enter_context(quiet_ray())
        stack.enter_context(_environment(_LAPTOP))
        stack.enter_context(_own_token())
        # The variable is read when Ray is imported, which the caller may have done already.
        stack.enter_context(mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
        folder = _short_temp_folder()
        stack.enter_context(swept(folder))
        stack.callback(ray.shutdown)
        with (
            # Unless told not to, Ray's agents write their titles over their environment.
            _environment({MARK: folder, "SPT_NOENV": "1"}),
            # That server makes the metadata requests, even with no dashboard, and has no switch.
            mock.patch.object(node.Node, "start_api_server"),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", FutureWarning)
            ray.init(
                address="local",
                num_cpus=workers,
                include_dashboard=False,
                log_to_driver=False,
                logging_level=logging.ERROR,
                _temp_dir=folder,
            )
        yield


@contextmanager
def _own_token() -> Iterator[None]:
    """Else Ray would write a token into the home folder, or use that of the user's cluster."""
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    loader = AuthenticationTokenLoader.instance()
    try:
        with _environment({"RAY_AUTH_TOKEN": secrets.token_hex(32)}):
            loader.reset_cache()
            yield
    finally:
        loader.reset_cache()


def _short_temp_folder() -> str:
    """Ray's socket paths lie inside it, and may not pass 107 bytes."""
    usual = os.environ.get("RAY_TMPDIR", tempfile.gettempdir())
    fits = len(usual.encode()) <= _LONGEST_TEMP_FOLDER and Path(usual).is_dir()
    return tempfile.mkdtemp(prefix="rpvm-", dir=usual if fits else "/tmp")
