"""When, where and with what a study was run."""

import importlib.metadata
import platform
import socket
import subprocess
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from rpvm import __version__
from rpvm.study.info import Launch
from rpvm.study.plan import Plan

_LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "ray", "cma")


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def new_launch(plan: Plan) -> Launch:
    versions = {"rpvm": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return Launch(
        started=now(),
        host=socket.gethostname(),
        executor="",
        versions=versions,
        git_commit=_git_commit(plan.home),
        source=plan.source.text,
    )


def _git_commit(folder: Path) -> str | None:
    """Ends in -dirty if tracked files have changes."""
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        answer = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return answer.stdout.strip() or None
