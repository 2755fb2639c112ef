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

import filelock
import psutil

from rpvm.errors import InputError
from rpvm.study.folder import Folder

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
def locked(folder: Folder) -> Iterator[None]:
    """On disk the system's lock decides. An object store has none, so there the claim does."""
    claim = {
        "token": uuid.uuid4().hex,
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "born": psutil.Process().create_time(),
    }
    with ExitStack() as stack:
        if folder.local:
            folder.local.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(filelock.FileLock(folder.local / ".lock", timeout=0))
            except filelock.Timeout:
                raise _in_use(folder) from None
        elif _claim_lives(folder):
            raise _in_use(folder)
        _write(folder, claim)
        if not folder.local:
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


def _in_use(folder: Folder) -> FolderInUse:
    return FolderInUse(
        f"{folder.location} is in use by {driver_of(folder) or 'another driver'}. "
        "Wait for it, stop it, or choose another folder with --out."
    )


def _claim_lives(folder: Folder) -> bool:
    claim = _read(folder)
    if not claim or claim["host"] == socket.gethostname():
        return bool(claim) and _lives_here(claim)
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
            _write(folder, claim)


def _write(folder: Folder, claim: dict[str, Any]) -> None:
    folder.write(_CLAIM, json.dumps(claim | {"beat": time.time()}).encode())


def _read(folder: Folder) -> dict[str, Any]:
    try:
        return dict(json.loads(folder.read(_CLAIM)))
    except (FileNotFoundError, ValueError):
        return {}
