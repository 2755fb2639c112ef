"""One child process: quick to start, and a crash in a user's function does not take the driver."""

import uuid
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

from rpvm.errors import InputError
from rpvm.evaluate.crashes import crash_log, last_entry
from rpvm.evaluate.supervised import Ended, Supervised
from rpvm.evaluate.workers import Context, Died, Event, Finished, Task, Workers, Yielded
from rpvm.usercode.payload import Payload


class Children(Workers):
    name = "a child process"

    def __init__(self, payload: Payload[Any]) -> None:
        self._process = Supervised(partial(_serve, payload), fork=not payload.portable, quiet=True)
        self._task: Task | None = None
        self._log_name = ""

    def submit(self, task: Task) -> None:
        self._task, self._log_name = task, uuid.uuid4().hex
        self._process.send((task, self._log_name))

    def poll(self) -> list[Event]:
        value = self._process.receive(0.2)
        if isinstance(value, InputError):
            raise value
        if isinstance(value, Ended):
            return [Died(self._task, last_entry(self._log_name))]
        if value is None:
            return []
        return [Finished(self._task) if value is Finished else Yielded(self._task, value)]

    def abandon(self) -> None:
        self._process.close()
        last_entry(self._log_name)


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
