"""A process that outlives the driver just long enough to clear its local Ray away.

Ray's shutdown leaves a busy worker running, and after SIGKILL its agents stay for minutes.
"""

import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

MARK = "RPVM_RAY_FOLDER"
"""The variable that a local Ray's processes inherit, and by which they are known."""


@contextmanager
def swept(folder: str) -> Iterator[None]:
    """When the block ends, or this process does, the folder and its marked processes go."""
    words = [sys.executable, "-P", __file__, folder]
    with subprocess.Popen(words, stdin=subprocess.PIPE, start_new_session=True) as sweeper:
        try:
            yield
        finally:
            sweeper.communicate(b".")  # Not an end of file: a fork may hold the pipe open too.


def _marked(folder: str) -> list[psutil.Process]:
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if process.environ().get(MARK) == folder:
                found.append(process)
    return found


def _sweep(folder: str) -> None:
    for _ in range(50):  # A process may start another before it ends.
        if not (processes := _marked(folder)):
            break
        for process in processes:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(processes, timeout=0.1)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # SLURM sends it to every process of a job.
    sys.stdin.buffer.read(1)
    _sweep(sys.argv[1])
