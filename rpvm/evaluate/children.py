"""Child processes as workers: quick to start, and a crash in one does not take the driver."""

import time
import uuid
from collections import deque
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

from rpvm.errors import InputError
from rpvm.evaluate.crashes import crash_log, last_entry
from rpvm.evaluate.spawned import child_process
from rpvm.evaluate.supervised import Ended
from rpvm.evaluate.workers import Context, Died, Event, Finished, Needs, Task, Workers, Yielded
from rpvm.usercode.payload import Payload

_WAIT_SECONDS = 0.2


class Children(Workers):
    def __init__(self, payload: Payload[Any], count: int = 1) -> None:
        self.count = count
        self.name = f"{count} child processes" if count > 1 else "a child process"
        self._idle: list[Any] = []
        self._busy: dict[Any, tuple[Task, str]] = {}
        self._backlog: deque[Task] = deque()
        self.load(payload)

    def load(self, payload: Payload[Any]) -> None:
        self.abandon()
        work = partial(_serve, payload)
        self._start = partial(child_process, work, fork=not payload.portable, quiet=True)

    def slots(self, needs: Needs) -> int:
        """It cannot hand out GPUs, so tasks that need one take turns."""
        return 1 if needs.gpus else max(int(self.count // needs.cpus), 1)

    def submit(self, task: Task) -> None:
        self._backlog.append(task)
        self._hand_out()

    def poll(self) -> list[Event]:
        began, alone = time.monotonic(), len(self._busy) == 1
        while True:
            news = [self._news(process, _WAIT_SECONDS * alone) for process in list(self._busy)]
            if any(news) or (waited := time.monotonic() - began) > _WAIT_SECONDS:
                self._hand_out()
                return [event for event in news if event]
            time.sleep(min(2e-4 + waited / 20, 0.005))

    def abandon(self) -> None:
        for process in [*self._idle, *self._busy]:
            process.close()
        for _, log_name in self._busy.values():
            last_entry(log_name)
        self._idle, self._busy, self._backlog = [], {}, deque()

    def _hand_out(self) -> None:
        while self._backlog and len(self._busy) < self.count:
            process = self._idle.pop() if self._idle else self._start()
            self._busy[process] = self._backlog.popleft(), uuid.uuid4().hex
            process.send(self._busy[process])

    def _news(self, process: Any, seconds: float) -> Event | None:
        (task, log_name), value = self._busy[process], process.receive(seconds)
        if isinstance(value, InputError):
            raise value
        if not (value is Finished or isinstance(value, Ended)):
            return None if value is None else Yielded(task, value)
        del self._busy[process]
        self._idle.append(process)
        return Finished(task) if value is Finished else Died(task, last_entry(log_name))


def _serve(payload: Payload[Any], pipe: Connection) -> None:
    while True:
        task, name = pipe.recv()
        with crash_log(name) as log:
            try:
                for value in task.run(Context(payload, log)):
                    pipe.send(value)
            except InputError as error:
                pipe.send(error)
        pipe.send(Finished)
