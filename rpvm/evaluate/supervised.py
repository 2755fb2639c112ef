"""A process for a user's code, which can be ended with all that it has started.

Between us and that worker stands a supervisor. It forks a new worker in milliseconds, reads its
exit code, and ends its descendants, also when we ourselves are killed.
"""

import ctypes
import faulthandler
import os
import select
import signal
import socket
import subprocess
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, NoReturn

import psutil

from rpvm.machine import fork_in_turn
from rpvm.usercode.code_files import scratch_folder

Work = Callable[[Connection], None]

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_LOOK_SECONDS, _DUMP_SECONDS = 0.05, 0.5
KEPT_BYTES = 2**13
_START = """
import sys
sys.path[:] = sys.argv[2:]
from rpvm.evaluate.supervised import supervise_sent_work
supervise_sent_work(int(sys.argv[1]))
"""


class Ended(NamedTuple):
    exit_code: int | None
    """The negative of a signal's number, if one ended it."""
    stderr: str
    frames: str
    """faulthandler's dump, if a signal ended it."""


class Supervised:
    """Runs `work(pipe)` in a worker. A forked supervisor inherits it; a new one gets it pickled."""

    def __init__(self, work: Work, fork: bool, quiet: bool) -> None:
        self._work, self._fork, self._quiet = work, fork, quiet
        self._supervisor: psutil.Process | subprocess.Popen[bytes] | None = None
        self.running = False
        self._said = b""

    def send(self, message: Any) -> None:
        """Starts a worker if none is running."""
        if not self.running:
            self._start_worker()
        self._said = b""
        with suppress(ConnectionError):  # `receive` reports its death.
            self._pipe.send(message)

    def receive(self, seconds: float | None) -> Any:
        """The worker's next message, `Ended` if it has died, or None once the time is up."""
        deadline = None if seconds is None else time.monotonic() + seconds
        while True:
            left = 60 if deadline is None else min(max(deadline - time.monotonic(), 0), 60)
            ready = {number for number, _ in self._poll.poll(1000 * left)}
            if self._stderr in ready:
                self._read_stderr()
            if self._pipe.fileno() in ready:
                with suppress(EOFError, OSError):
                    return self._pipe.recv()
            if ready - {self._stderr}:
                return self.end_worker()
            if not left:
                return None

    @property
    def stderr(self) -> str:
        """The end of what the worker has written there since it was last sent a message."""
        return self._said.decode(errors="replace")

    def end_worker(self) -> Ended:
        code = b""
        with suppress(OSError):
            self._control.send(b"e")
        with suppress(OSError):
            code = self._control.recv(16)
        self._read_stderr()
        frames = _drained(self._frames).decode(errors="replace")
        self._close_worker()
        if not code:
            self.close()
        return Ended(int(code) if code else None, self.stderr, frames)

    def close(self) -> None:
        if self._supervisor:
            with suppress(OSError):
                self._control.shutdown(socket.SHUT_RDWR)  # A fork of ours may hold it open.
            self._control.close()
            self._supervisor.wait()
            self._supervisor = None
        self._close_worker()

    def _close_worker(self) -> None:
        if self.running:
            self.running = False
            self._pipe.close()
            for file in (self._stderr, self._frames, *self._their_ends):
                os.close(file)

    def _read_stderr(self) -> None:
        data = _drained(self._stderr)
        self._said = (self._said + data)[-KEPT_BYTES:]
        if data and not self._quiet:
            sys.stderr.write(data.decode(errors="replace"))

    def _start_worker(self) -> None:
        if not self._supervisor:
            self._start_supervisor()
        ours, theirs = socket.socketpair()
        self._pipe = Connection(ours.detach())
        # We hold the writing ends too, so that a reading end is ready only when there is text.
        (self._stderr, stderr), (self._frames, frames) = os.pipe(), os.pipe()
        self._their_ends = stderr, frames
        os.set_blocking(self._stderr, False)
        os.set_blocking(self._frames, False)
        with theirs, suppress(ConnectionError):
            socket.send_fds(self._control, [b"s"], [theirs.fileno(), stderr, frames])
        self._poll = select.poll()
        for source in (self._pipe, self._stderr, self._control):
            self._poll.register(source, select.POLLIN)
        self.running = True

    def _start_supervisor(self) -> None:
        self._control, theirs = socket.socketpair()
        with theirs:
            if self._fork:
                flush_output()
                if not (pid := fork_in_turn()):
                    os.setsid()
                    _exit_after(lambda: _supervise(theirs, self._work))
                self._supervisor = psutil.Process(pid)
                return
            self._supervisor = subprocess.Popen(
                [sys.executable, "-c", _START, str(theirs.fileno()), *sys.path],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL if self._quiet else None,
                start_new_session=True,
            )
        with Connection(os.dup(self._control.fileno())) as pipe:
            pipe.send(self._work)


def _drained(file: int) -> bytes:
    try:
        return os.read(file, 2**20)
    except BlockingIOError:
        return b""


def supervise_sent_work(descriptor: int) -> None:
    with Connection(os.dup(descriptor)) as pipe:
        work = pipe.recv()
    # What every worker would otherwise do anew. And only this process lives to clear the folder.
    import_module("rpvm.study.plan")
    scratch_folder()
    _supervise(socket.socket(fileno=descriptor), work)


def _supervise(control: socket.socket, work: Work) -> None:
    parent = os.getppid()
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)  # Orphans come to us, even from a session of their own.
    signal.set_wakeup_fd(-1)
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for number in (signal.SIGINT, signal.SIGTERM):  # It ends when its parent does, and not before.
        signal.signal(number, lambda *_: None)
    poll = select.poll()
    poll.register(control, select.POLLIN)
    worker, code = 0, None
    with suppress(ConnectionError):
        while os.getppid() == parent:
            word, files = b"", list[int]()
            if poll.poll(1000 * _LOOK_SECONDS):
                word, files, _, _ = socket.recv_fds(control, 1, 3)
                if not word:
                    break
            if files:
                if not (worker := fork_in_turn()):
                    _exit_after(lambda: _be_worker(control, work, *files))  # noqa: B023
                for file in files:
                    os.close(file)
            elif worker and (code := _exit_code(worker, end=word == b"e")) is not None:
                _kill_descendants(worker)
                control.send(b"%d" % code)
                worker = 0
    _kill_descendants(worker)


def _be_worker(control: socket.socket, work: Work, pipe: int, stderr: int, frames: int) -> None:
    control.close()
    os.setpgid(0, 0)
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    os.set_inheritable(pipe, False)
    os.set_inheritable(frames, False)
    os.dup2(stderr, 2)
    os.close(stderr)
    sys.stderr = open(2, "w", buffering=1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    faulthandler.enable(frames, all_threads=False)
    faulthandler.register(signal.SIGTERM, frames, all_threads=False, chain=True)
    with suppress(EOFError, ConnectionError):
        work(Connection(pipe))


def _exit_code(worker: int, end: bool) -> int | None:
    """None while the worker lives."""
    deadline = time.monotonic() + _DUMP_SECONDS
    if end:
        os.kill(worker, signal.SIGTERM)
    while True:
        pid, status = os.waitpid(-1, os.WNOHANG)  # Orphans are reaped on the way.
        if pid == worker:
            return os.waitstatus_to_exitcode(status)
        if not (pid or end):
            return None
        if end and time.monotonic() > deadline:
            os.kill(worker, signal.SIGKILL)
        time.sleep(0.001)


def _kill_descendants(worker: int) -> None:
    if worker:
        with suppress(OSError):
            os.killpg(worker, signal.SIGKILL)
    with suppress(ChildProcessError):
        for _ in range(1000):  # A process may start another before it ends.
            if not os.waitpid(-1, os.WNOHANG)[0]:
                for process in psutil.Process().children(recursive=True):
                    with suppress(psutil.Error):
                        process.kill()
                time.sleep(0.002)


def _exit_after(action: Callable[[], Any]) -> NoReturn:
    """A fork must never return into its parent's code."""
    try:
        action()
        os._exit(0)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, value)
