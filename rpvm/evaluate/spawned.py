"""A process for a user's code on Windows, which has neither forks nor signals.

A job object does the supervisor's work: all the processes in it end when its owner does.
"""

import ctypes
import faulthandler
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from multiprocessing import connection
from typing import Any

import psutil

from rpvm.errors import InputError
from rpvm.evaluate.supervised import KEPT_BYTES, Ended, Supervised, Work

_START = """
import sys
sys.path[:] = sys.argv[3:]
from rpvm.evaluate.spawned import serve
serve(int(sys.argv[1]), int(sys.argv[2]))
"""
_EXTENDED_LIMITS, _KILL_ON_CLOSE, _NO_DIALOGS = 9, 0x2000, 0x8003


def child_process(work: Work, fork: bool, quiet: bool) -> "Supervised | Spawned":
    if hasattr(os, "fork"):
        return Supervised(work, fork, quiet)
    if fork:
        raise InputError(
            "on Windows, a model that runs in a child process must be one that can be pickled"
        )
    return Spawned(work, quiet)


class Spawned:
    """It has the methods of `Supervised`."""

    def __init__(self, work: Work, quiet: bool) -> None:
        self._work, self._quiet, self.running, self._said = work, quiet, False, b""
        self._pipe: Any
        self._process: Any
        self._job: Any
        self._stderr: Any
        self._frames: Any

    def send(self, message: Any) -> None:
        if not self.running:
            self._start()
        self._said = b""
        with suppress(OSError):
            self._pipe.send(message)

    def receive(self, seconds: float | None) -> Any:
        try:
            ready = self._pipe.poll(None if seconds is None else min(seconds, 2e6))
            message = self._pipe.recv() if ready else None
        except (EOFError, OSError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(5)
            return self.end_worker()
        self._read_stderr()
        return message

    @property
    def stderr(self) -> str:
        return self._said.decode(errors="replace")

    def end_worker(self) -> Ended:
        code = self._process.poll()
        with suppress(psutil.Error):
            for process in (
                psutil.Process(self._process.pid).children(recursive=True) if code is None else ()
            ):
                with suppress(psutil.Error):
                    process.kill()
        self._process.kill()
        self._process.wait()
        _kernel().CloseHandle(self._job)
        self._read_stderr()
        self._frames.seek(0)
        frames, self.running = self._frames.read().decode(errors="replace"), False
        for file in (self._pipe, self._frames, self._stderr):
            file.close()
        return Ended(code, self.stderr, frames.replace("\r\n", "\n"))

    def close(self) -> None:
        if self.running:
            self.end_worker()

    def _read_stderr(self) -> None:
        if os.fstat(self._stderr.fileno()).st_size:
            self._stderr.seek(0)
            data = self._stderr.read().replace(b"\r\n", b"\n")
            self._stderr.seek(0)
            self._stderr.truncate()
            self._said = (self._said + data)[-KEPT_BYTES:]
            if not self._quiet:
                sys.stderr.write(data.decode(errors="replace"))

    def _start(self) -> None:
        if sys.platform != "win32":
            raise OSError("only Windows has job objects")
        import msvcrt

        self._pipe, theirs = connection.Pipe()
        self._stderr, self._frames = (tempfile.TemporaryFile(buffering=0) for _ in range(2))  # noqa: SIM115
        handles = [theirs.fileno(), msvcrt.get_osfhandle(self._frames.fileno())]
        for handle in handles:
            os.set_handle_inheritable(handle, True)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _START, *map(str, handles), *sys.path],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL if self._quiet else None,
                stderr=self._stderr,
                startupinfo=subprocess.STARTUPINFO(lpAttributeList={"handle_list": handles}),
                creationflags=subprocess.CREATE_NEW_PROCESS_GROUP,  # Ctrl-C is for the driver.
            )
        self._job, self.running = _job_around(int(self._process._handle)), True
        self._pipe.send(self._work)


def serve(handle: int, frames: int) -> None:
    if sys.platform != "win32":
        raise OSError("only Windows has job objects")
    import msvcrt

    _kernel().SetErrorMode(_NO_DIALOGS)  # A crash must not wait for a click.
    _job_around(-1)  # Of this process, so that its programs end with it.
    for one in (handle, frames):
        os.set_handle_inheritable(one, False)
    faulthandler.enable(msvcrt.open_osfhandle(frames, 0), all_threads=False)
    with suppress(EOFError, ConnectionError):
        pipe = connection.PipeConnection(handle)
        pipe.recv()(pipe)


def _kernel() -> Any:
    kernel = vars(ctypes)["WinDLL"]("kernel32")
    kernel.CreateJobObjectW.restype = ctypes.c_void_p
    return kernel


def _job_around(process: int) -> ctypes.c_void_p:
    kernel, limits = _kernel(), (ctypes.c_uint32 * 36)()
    limits[4] = _KILL_ON_CLOSE  # LimitFlags of JOBOBJECT_EXTENDED_LIMIT_INFORMATION, at 64 bits.
    job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
    kernel.SetInformationJobObject(job, _EXTENDED_LIMITS, limits, ctypes.sizeof(limits))
    kernel.AssignProcessToJobObject(job, ctypes.c_void_p(process))
    return job
