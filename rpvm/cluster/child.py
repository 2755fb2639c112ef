"""One child process: quick to start, and a crash in a user's function does not take the driver."""

import ctypes
import os
import signal
import subprocess
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

from rpvm.cluster.executor import Context, Died, Event, Executor, Finished, Task, Yielded
from rpvm.cluster.witness import testimony, witnessed
from rpvm.errors import InputError
from rpvm.usercode.shipment import Shipment

_PR_SET_PDEATHSIG = 1
_START = "import sys; sys.path[:] = sys.argv[2:]; from rpvm.cluster.child import serve; serve()"


class _Child:
    name = "a child process"
    can_shard = blocks = False

    def __init__(self, shipment: Shipment[Any]) -> None:
        self._shipment = shipment
        self._process: subprocess.Popen[bytes] | None = None
        self._task: Task | None = None
        self._witness = ""

    def slots(self) -> int:
        return 1

    def window(self) -> int:
        return 1

    def submit(self, task: Task) -> None:
        if self._process is None:
            self._pipe, theirs = Pipe()
            with theirs:
                self._process = subprocess.Popen(
                    [sys.executable, "-c", _START, str(theirs.fileno()), *sys.path],
                    pass_fds=[theirs.fileno()],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,
                )
            self._pipe.send(self._shipment)
        self._task, self._witness = task, uuid.uuid4().hex
        self._pipe.send((task, self._witness))

    def poll(self) -> list[Event]:
        assert self._process is not None
        try:
            if not self._pipe.poll(0.2) and self._process.poll() is None:
                return []
            if not self._pipe.poll():  # Dead, while a process of its own holds the pipe open.
                raise EOFError
            value = self._pipe.recv()
        except (EOFError, ConnectionError):
            return [Died(self._task, self._end())]
        if isinstance(value, InputError):
            raise value
        return [Finished(self._task) if value is None else Yielded(self._task, value)]

    def abandon(self) -> None:
        self._end()

    def _end(self) -> str:
        if self._process is not None:
            with suppress(ProcessLookupError, PermissionError):  # With all that it has started.
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            self._pipe.close()
            self._process = None
        return testimony(self._witness)


@contextmanager
def child_process(shipment: Shipment[Any]) -> Iterator[Executor]:
    child = _Child(shipment)
    try:
        yield child
    finally:
        child.abandon()


def serve() -> None:
    """The child's side. It ends with its parent."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    pipe = Connection(int(sys.argv[1]))
    os.set_inheritable(pipe.fileno(), False)
    shipment = pipe.recv()
    while True:
        task, name = pipe.recv()
        with witnessed(name) as witness:
            try:
                for value in task.run(Context(shipment, witness)):
                    pipe.send(value)
            except InputError as error:
                pipe.send(error)
        pipe.send(None)
