"""One driver to a folder. A dead driver's claim is never in the way."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import psutil

from rpvm.errors import InputError
from rpvm.files.folder import Folder

_CLAIM = ".driver.json"
_BEAT_SECONDS = 5.0


class FolderInUse(InputError):
    """Another driver is at work in the folder."""


def driver_of(folder: Folder) -> str | None:
    """Who is running a study here, if anyone."""
    claim = _read(folder)
    if not claim:
        return None
    recent = time.time() - claim["beat"] < 4 * _BEAT_SECONDS
    alive = _lives_here(claim) if claim["host"] == socket.gethostname() else recent
    return f"process {claim['pid']} on {claim['host']}" if alive else None


@contextmanager
def exclusive(folder: Folder) -> Iterator[None]:
    """`locked`, with a folder that cannot be written to as bad input."""
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(folder))
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"cannot write to {folder.location}: {cause}") from None
        yield


@contextmanager
def locked(folder: Folder) -> Iterator[None]:
    """The system's lock decides on one host. Between hosts, and without one, the claim does.

    Object stores have no lock, and a cluster's file system may have none, or one for each host.
    """
    claim = {
        "token": uuid.uuid4().hex,
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "born": psutil.Process().create_time(),
    }
    with ExitStack() as stack:
        has_lock = _take_lock(folder, stack)
        if _claim_lives(folder, has_lock):
            raise _in_use(folder)
        folder.write(_CLAIM, _renewed(claim))
        if not has_lock:
            time.sleep(0.3)  # Of two drivers that start together, the later claim stands.
            if _read(folder).get("token") != claim["token"]:
                raise _in_use(folder)
        stack.callback(folder.remove, _CLAIM)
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
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise _in_use(folder) from None
    except (ImportError, OSError):  # Windows; or ENOSYS from Lustre, ENOLCK from NFS, and others.
        return False
    stack.callback(fcntl.flock, file, fcntl.LOCK_UN)  # A fork may hold the file open too.
    return True


def _in_use(folder: Folder) -> FolderInUse:
    return FolderInUse(
        f"{folder.location} is in use by {driver_of(folder) or 'another driver'}. "
        "Wait for it, stop it, or choose another folder."
    )


def _claim_lives(folder: Folder, has_lock: bool) -> bool:
    claim = _read(folder)
    if not claim or claim["host"] == socket.gethostname():
        return bool(claim) and not has_lock and _lives_here(claim)
    if time.time() - claim["beat"] > 600:
        return False
    for _ in range(int(3 * _BEAT_SECONDS)):  # Clocks differ between hosts, so watch for a beat.
        time.sleep(1)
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
    while not done.wait(_BEAT_SECONDS):
        with suppress(OSError):  # The driver meets the same fault, and reports it.
            folder.write_once(_CLAIM, _renewed(claim))


def _renewed(claim: dict[str, Any]) -> bytes:
    return json.dumps(claim | {"beat": time.time()}).encode()


def _read(folder: Folder) -> dict[str, Any]:
    try:
        return dict(json.loads(folder.read(_CLAIM)))
    except (FileNotFoundError, ValueError):
        return {}
