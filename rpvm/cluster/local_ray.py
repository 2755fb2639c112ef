"""Starting a Ray of our own, which talks to loopback or to its own nodes alone.

Ray's defaults listen on all interfaces, look up a route to a public DNS server, and ask cloud
metadata addresses where they are. Every use of Ray's private API is in this file.
"""

import logging
import os
import secrets
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar
from unittest import mock

from rpvm.cluster import amd_gpus
from rpvm.cluster.environment import changed_environment
from rpvm.cluster.ray_cleanup import MARK, swept
from rpvm.errors import InputError
from rpvm.evaluate.interrupts import open_to_signals

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
KNOWN_VERSIONS = ("2.58", "2.59", "2.60", "2.61")
"""Those whose start-up has been read for what it contacts."""

# A process that is given no address then takes loopback, on Linux too.
_NO_LOOK_UP = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
_OUR_OWN = {
    **_NO_LOOK_UP,
    "RAY_AUTH_MODE": "token",
    # Between two batches of points, Ray would end a worker and start it again.
    "RAY_idle_worker_killing_time_threshold_ms": "600000",
    # With no dashboard nobody reads these, and they make each task dearer.
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
}
# Without these, Ray can wait minutes for the tasks of a node that has vanished.
_KEEP_ALIVE = {f"RAY_grpc_client_keepalive_{name}_ms": "30000" for name in ("time", "timeout")}
_LONGEST_TEMP_FOLDER = 20
_LEAST_STORE, _MOST_STORE = 80 * 2**20, 4 * 2**30
_STARTS = 3
P = ParamSpec("P")
T = TypeVar("T")


@contextmanager
def quiet_ray() -> Iterator[None]:
    """No usage reports, no look-up of a route, no copy of the folder under `uv run`."""
    from ray._private import ray_constants, services, worker

    show = worker.print_to_stdstream

    def show_news(data: dict[str, Any], *args: Any, **options: Any) -> None:
        # The driver reports a dead worker once, with its run. Ray would for each death.
        if not any("A worker died" in line for line in data.get("lines", ())):
            show(data, *args, **options)

    with (
        changed_environment(_QUIET),
        _replaced(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
        _replaced(services, "resolve_ip_for_localhost", str),
        # Its variable is read when Ray is imported, which the caller may have done already.
        _replaced(ray_constants, "ENABLE_RAY_CLUSTER", False),
        _replaced(worker, "print_to_stdstream", show_news),
    ):
        yield


def _replaced(owner: Any, name: str, new: Any) -> Any:
    if not hasattr(owner, name):
        raise _refusal(f"it has no {name}")
    return mock.patch.object(owner, name, new)


def _refusal(cause: str) -> InputError:
    return InputError(
        f"rpvm cannot keep this Ray from contacting outside addresses, since {cause}. "
        f"Install a Ray from {KNOWN_VERSIONS[0]} to {KNOWN_VERSIONS[-1]}, or give workers=0."
    )


@contextmanager
def _confined(environment: dict[str, str]) -> Iterator[str]:
    """Yields a folder for a node. It goes at the end, and so do the processes of `_starting`."""
    _check_version()
    from ray._raylet import Config  # type: ignore[attr-defined]

    folder = _short_temp_folder()
    try:
        with swept(folder), quiet_ray(), changed_environment(_OUR_OWN | environment):
            Config.initialize("")  # Ray has read its variables when it was imported.
            yield folder
    finally:
        Config.initialize("")


def is_known(version: str) -> bool:
    return ".".join(version.split(".")[:2]) in KNOWN_VERSIONS


def _check_version() -> None:
    import ray

    if not is_known(ray.__version__):
        raise _refusal(f"its version {ray.__version__} is unknown")


@contextmanager
def _starting(folder: str) -> Iterator[None]:
    from ray._private import node, services

    with (
        # Unless told not to, Ray's agents write their titles over their environment.
        changed_environment({MARK: folder, "SPT_NOENV": "1"}),
        # That server makes the metadata requests, even with no dashboard, and has no switch.
        _replaced(node.Node, "start_api_server", lambda *_, **__: None),
        _replaced(services, "get_node", partial(open_to_signals, services.get_node)),
        warnings.catch_warnings(action="ignore", category=FutureWarning),
    ):
        yield


def _again_if_slow(
    start: Callable[P, AbstractContextManager[T]],
) -> Callable[P, AbstractContextManager[T]]:
    """Ray gives its agents a fixed 15 s. On a shared disk, their first imports can take longer."""

    @contextmanager
    @wraps(start)
    def started(*args: P.args, **options: P.kwargs) -> Iterator[T]:
        for _ in range(_STARTS):
            with ExitStack() as stack:
                try:
                    node = stack.enter_context(start(*args, **options))
                except Exception as error:
                    if "timed out during startup" not in str(error):
                        raise
                else:
                    yield node
                    return
        raise InputError(
            f"Ray timed out at each of {_STARTS} starts. This machine may be overloaded, or "
            "Python may import slowly from its disk. Install rpvm on a local disk, or give "
            "workers=0."
        )

    return started


@_again_if_slow
@contextmanager
def _head(environment: dict[str, str], **resources: Any) -> Iterator[str]:
    import ray

    with _confined(environment) as folder, _own_token(), ExitStack() as stack:
        stack.callback(ray.shutdown)
        with _starting(folder):
            ray.init(
                address="local",
                include_dashboard=False,
                log_to_driver=False,
                logging_level=logging.ERROR,
                _temp_dir=folder,
                **resources,
            )
        yield ray.get_runtime_context().gcs_address


def local_ray(workers: int, **resources: Any) -> AbstractContextManager[str]:
    """A Ray of `workers` CPUs on loopback, which leaves no process and no file behind."""
    return _head({}, num_cpus=workers, **resources)


def own_head(address: str, environment: dict[str, str]) -> AbstractContextManager[str]:
    """A head that takes no tasks. Yields its HOST:PORT, while the environment has its token."""
    nothing = {"num_cpus": 0, "num_gpus": 0, "_memory": 0, "object_store_memory": 8 * _LEAST_STORE}
    return _head(_KEEP_ALIVE | environment, _node_ip_address=address, **nothing)


@_again_if_slow
@contextmanager
def joined_node(head: str, address: str, cpus: int, gpus: int, memory: int) -> Iterator[None]:
    """A further node, with the head's environment. Every port is left to the system to pick."""
    from ray._private import node, parameter

    with _confined({}) as folder:
        settings = parameter.RayParams(
            gcs_address=head,
            node_ip_address=address,
            num_cpus=cpus,
            num_gpus=gpus,
            memory=memory,
            object_store_memory=min(max(memory // 10, _LEAST_STORE), _MOST_STORE),
            temp_dir=folder,
            dashboard_agent_listen_port=0,
        )
        with _starting(folder):
            started = node.Node(settings, head=False, shutdown_at_exit=False)
        try:
            yield
        finally:
            started.kill_all_processes(check_alive=False, allow_graceful=True)


def start_by_command_line(address: str, arguments: list[str]) -> None:
    """Ray's own `ray start`, which leaves its processes running."""
    import resource

    os.environ.update(_QUIET | _NO_LOOK_UP | _KEEP_ALIVE | amd_gpus.for_ray())
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 2**16), most))
    _check_version()
    from ray._private import node, ray_constants, services
    from ray.scripts.scripts import start

    with ExitStack() as stack:
        stack.enter_context(_replaced(ray_constants, "ENABLE_RAY_CLUSTER", True))
        stack.enter_context(_replaced(services, "get_node_ip_address", lambda *_, **__: address))
        # With the file that `ray up` writes, the dashboard's server makes no metadata requests.
        if not Path("~/ray_bootstrap_config.yaml").expanduser().exists():
            stack.enter_context(_replaced(node.Node, "start_api_server", lambda *_, **__: None))
        start(arguments)


def held_gpus() -> list[int]:
    """In a task: the places of its GPUs among the node's. Ray's public call gives their names."""
    from ray._private.worker import global_worker

    held = global_worker.core_worker.resource_ids()  # type: ignore[attr-defined]
    return sorted(place for place, _ in held.get("GPU", ()))


@contextmanager
def _own_token() -> Iterator[None]:
    """Else Ray would write a token into the home folder, or use that of the user's cluster."""
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    loader = AuthenticationTokenLoader.instance()
    try:
        with changed_environment({"RAY_AUTH_TOKEN": secrets.token_hex(32)}):
            loader.reset_cache()
            yield
    finally:
        loader.reset_cache()


def _short_temp_folder() -> str:
    """Ray's socket paths lie inside it, and may not pass 107 bytes."""
    usual = os.environ.get("RAY_TMPDIR", tempfile.gettempdir())
    fits = len(usual.encode()) <= _LONGEST_TEMP_FOLDER and Path(usual).is_dir()
    return tempfile.mkdtemp(prefix="rpvm-", dir=usual if fits else "/tmp")
