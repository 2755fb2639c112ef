"""Trying again while a store is out of reach, so that the rows in hand are not lost."""

import errno
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic, sleep
from typing import TypeVar

T = TypeVar("T")

PATIENCE_SECONDS = 600.0
_LONGEST_PAUSE = 5.0
_OF_DISKS = errno.ENOSPC, errno.EDQUOT, errno.ESTALE, errno.EIO
_HELD_BY_A_READER = 5, 32  # Windows' codes for a file that another process has open.
_BUSY = re.compile(r"status 5\d\d|SLOW_DOWN|SERVICE_UNAVAILABLE|INTERNAL_FAILURE|UNAVAILABLE")
_LASTING = re.compile(r"ACCESS_DENIED|NO_SUCH_BUCKET|INVALID_ACCESS_KEY|SIGNATURE|PERMISSION")


class Patience:
    """Retries a file operation. After giving up once, it retries none until one has worked."""

    def __init__(self, location: str, remote: bool) -> None:
        self._location, self._remote = location, remote
        self._has_worked = self._run_out = self._for_disks = False

    @contextmanager
    def also_for_disks(self) -> Iterator[None]:
        """While workers are busy, a full disk is worth waiting for too."""
        self._for_disks = True
        try:
            yield
        finally:
            self._for_disks = False

    def __call__(self, action: Callable[[], T]) -> T:
        began, pause, run_out = monotonic(), 0.0, self._run_out
        while True:
            try:
                result = action()
            except OSError as error:
                if (
                    getattr(error, "winerror", None) in _HELD_BY_A_READER
                    and monotonic() < began + 2
                ):
                    sleep(0.02)
                    continue
                if run_out or not self._may_pass(error) or monotonic() - began > PATIENCE_SECONDS:
                    raise
                if not self._run_out:
                    self._say(error)
                self._run_out, pause = True, min(2 * pause + 0.2, _LONGEST_PAUSE)
                sleep(pause)
            else:
                self._has_worked, self._run_out = True, False
                return result

    def _may_pass(self, error: OSError) -> bool:
        if not self._remote:
            return self._for_disks and error.errno in _OF_DISKS
        if isinstance(error, FileNotFoundError | PermissionError) or _LASTING.search(str(error)):
            return False
        return self._has_worked or bool(_BUSY.search(str(error)))  # Else the address may be wrong.

    def _say(self, error: OSError) -> None:
        minutes = f"{PATIENCE_SECONDS / 60:.0f} minutes"
        print(f"{self._location}: {error.strerror or error}", file=sys.stderr)
        print(f"Trying again for {minutes}, with all results kept.", file=sys.stderr, flush=True)
