"""When, where and with what a study was run."""

import importlib.metadata
import platform
import socket
import subprocess
import sys
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

from rpvm import __version__
from rpvm.study.info import Launch
from rpvm.study.plan import Plan
from rpvm.usercode.code_files import present_hash

_LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "ray", "cma")
_MOST_WATCHED, _MOST_NOTES = 100, 5


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def new_launch(plan: Plan, undeclared: list[str], written: list[str]) -> Launch:
    versions = {"rpvm": __version__, "python": platform.python_version()}
    for name in (*_LIBRARIES, *_distributions(plan)):
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return Launch(
        started=now(),
        host=socket.gethostname(),
        executor="",
        versions=versions,
        git_commit=_git_commit(plan.home),
        source=plan.source.text,
        written=written[:_MOST_WATCHED],
        undeclared={name: present_hash(plan.home / name) for name in undeclared[:_MOST_WATCHED]},
    )


def _distributions(plan: Plan) -> list[str]:
    """Of the installed packages that the study's own code imports."""
    tops = plan.packages - {*sys.stdlib_module_names, *_LIBRARIES, "rpvm"}
    tops |= {"cocoex" for one in plan.workload.instances if one.absolute}
    return _owners(frozenset(tops)) if tops else []


@cache
def _owners(tops: frozenset[str]) -> list[str]:
    """Finding them reads the records of all that is installed."""
    owners = importlib.metadata.packages_distributions()
    return sorted({name for top in tops for name in owners.get(top, ())})


def undeclared_notes(plan: Plan, read: list[str], launches: list[Launch]) -> list[str]:
    """Warnings of the files that objectives read, now or in earlier launches, outside `data`."""
    changed = {
        name
        for launch in launches
        for name, known in launch.undeclared.items()
        if not plan.payload.holds(name) and present_hash(plan.home / name) not in (known, "")
    }
    notes = [
        f"{name} has changed since stored runs read it. They are kept, and may be wrong: "
        "list the file under data to have them made again."
        for name in sorted(changed)
    ] + [
        f"An objective reads {name}, which is not listed under data. So the file does not reach "
        "other nodes, and stored runs are not made again when you edit it."
        for name in read
        if name not in changed
    ]
    return notes[:_MOST_NOTES]


def _git_commit(folder: Path) -> str | None:
    """Ends in -dirty if tracked files have changes."""
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        answer = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return answer.stdout.strip() or None
