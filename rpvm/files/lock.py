"""One driver to a folder. A dead driver's claim is never in the way."""

import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from copy import copy
from pathlib import Path
from typing import Any

import psutil

from rpvm.errors import InputError
from rpvm.files.folder import Folder
from rpvm.files.patience import Patience

_CLAIM = ".driver.json"
_BEAT_SECONDS, _MOST_CLOCKS_DIFFER = 5.0, 900.0


class FolderInUse(InputError):
    """Another driver is at work in the folder."""


def driver_of(folder: Folder) -> str | None:
    """Who is running a study here, if anyone."""
    if not (claim := _read(folder)):
        return None
    if _made_here(claim):
        alive = _lives_here(claim)
    else:
        recent = abs(time.time() - claim["beat"]) < 4 * _BEAT_SECONDS
        alive = recent or _beats(folder, claim, 1.5)
    return _holder(claim) if alive else None


@contextmanager
def exclusive(folder: Folder) -> Iterator[None]:
    """On one host a file lock decides. Between hosts, or with no lock, a claim file decides.

    Object stores have no lock, and a cluster's file system may have none, or one for each host.
    """
    claim = {
        "token": uuid.uuid4().hex,
        "host": socket.gethostname(),
        "place": _place(),
        "pid": os.getpid(),
        "born": psutil.Process().create_time(),
    }
    with ExitStack() as stack:
        try:
            has_lock = _take_lock(folder, stack)
            if (other := _read(folder)) and _stands(folder, other, has_lock):
                raise _in_use(folder)
            folder.write_anew(_CLAIM, _renewed(claim))
        except OSError as error:
            raise InputError(
                f"cannot write to {folder.location}: {error.strerror or error}"
            ) from None
        if not has_lock:
            time.sleep(0.3)  # Of two drivers that start together, the later claim stands.
            if _read(folder).get("token") != claim["token"]:
                raise _in_use(folder)
        stack.callback(folder.remove_record, _CLAIM)
        done = threading.Event()
        heart = threading.Thread(target=_beat, args=(folder, claim, done), daemon=True)
        heart.start()
        stack.callback(heart.join)
        stack.callback(done.set)
        yield


def _take_lock(folder: Folder, stack: ExitStack) -> bool:
    if not folder.local:
        return False
    folder.local.mkdir(parents=True, exist_ok=True)
    file = stack.enter_context((folder.local / ".lock").open("a"))
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            stack.callback(fcntl.flock, file, fcntl.LOCK_UN)  # A fork may hold the file open too.
    except (BlockingIOError, PermissionError):
        raise _in_use(folder) from None
    except OSError:  # ENOSYS from Lustre, ENOLCK from NFS, and others.
        return False
    return True


def _holder(claim: dict[str, Any]) -> str:
    return f"process {claim['pid']} on {claim['host']}" if claim else "another driver"


def _in_use(folder: Folder) -> FolderInUse:
    return FolderInUse(
        f"{folder.location} is in use by {_holder(_read(folder))}. "
        "Wait for it, stop it, or choose another folder."
    )


def _place() -> list[str]:
    """The running system, and its set of processes. Containers may share a host's name."""
    with suppress(OSError):
        system = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return [system, str(Path("/proc/self/ns/pid").readlink())]
    return [socket.gethostname(), ""]


def _made_here(claim: dict[str, Any]) -> bool:
    return bool(claim["host"] == socket.gethostname() and claim.get("place", _place()) == _place())


def _stands(folder: Folder, claim: dict[str, Any], has_lock: bool) -> bool:
    if _made_here(claim):
        return not has_lock and _lives_here(claim)
    shares_the_lock = has_lock and claim.get("place", [None])[0] == _place()[0]
    return not shares_the_lock and _beats(folder, claim, 3)


def _beats(folder: Folder, claim: dict[str, Any], beats: float) -> bool:
    """Clocks differ between hosts, so watch for a beat."""
    may_live = time.time() - claim["beat"] < _MOST_CLOCKS_DIFFER
    for _ in range(round(4 * beats) * may_live):
        time.sleep(_BEAT_SECONDS / 4)
        if (now := _read(folder)) != claim:
            return bool(now)
    return False


def _lives_here(claim: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(claim["pid"])
        same = abs(process.create_time() - claim["born"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def _beat(folder: Folder, claim: dict[str, Any], done: threading.Event) -> None:
    folder = copy(folder)
    folder.patience = Patience(folder.location, remote=False)  # A late beat is of no use.
    while not done.wait(_BEAT_SECONDS):
        with suppress(OSError):  # The driver meets the same fault, and reports it.
            folder.write_anew(_CLAIM, _renewed(claim))


def _renewed(claim: dict[str, Any]) -> bytes:
    return json.dumps(claim | {"beat": time.time()}).encode()


def _read(folder: Folder) -> dict[str, Any]:
    return dict(folder.read_latest(_CLAIM) or {})
