"""The journal of `minimize` and `Optimizer`: whose it is, and whether it fits the function."""

import json
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rpvm.errors import InputError
from rpvm.files.folder import Folder
from rpvm.files.lock import exclusive
from rpvm.journal.journal import Journal
from rpvm.journal.parts import describe_run, described_run
from rpvm.journal.replay import Entry, Replay, any_value, reusable
from rpvm.model.call import Answer, Call
from rpvm.usercode.identity import key_of, plain

_ROUNDING, _NOISE_FACTOR, _TRIES = 1e-9, 100.0, 3


class RunJournal:
    """Opening it refuses a journal of another run, and writes nothing."""

    def __init__(self, location: Any, setting: dict[str, Any], seed: int | None) -> None:
        if not isinstance(location, str | os.PathLike) or not os.fspath(location):
            raise InputError(f"journal must be a folder's path or URI, not {location!r:.80}")
        self.folder, self._setting = Folder(location), plain(setting)
        self._about = about = described_run(self.folder)
        self.seed: int | None = about["seed"] if about else seed
        given = self._setting | ({} if seed is None else {"seed": seed})
        for name, value in given.items() if about else ():
            if about and key_of(value) != key_of(about.get(name)):
                raise self._refusal(
                    f"another run: its {name} is {json.dumps(about.get(name)):.200}, "
                    f"not {json.dumps(value):.200}"
                )

    def start(self, seed: int, skips: bool, make: Callable[[Call], Answer] | None = None) -> Replay:
        """`make` calls the function, to check it."""
        if not self._about:
            describe_run(self.folder, self._setting | {"seed": seed})
        self._journal = journal = Journal(self.folder, in_study=False)
        self._entries = reusable(journal.runs[()][()], skips)
        journal.files.tidy(self._warn)
        mended = False
        if make and any_value(self._entries):
            self._check_function(make)
        elif make and self._entries:
            mended = bool(np.isfinite(make(self._call_of(self._entries[0])[0]).values).any())
        return journal.replay((), skips, self._warn, anew=mended)

    @contextmanager
    def held(self, seed: int, skips: bool, make: Callable[[Call], Answer]) -> Iterator[Replay]:
        """For this process alone, and saved at the end."""
        with exclusive(self.folder):
            try:
                yield self.start(seed, skips, make)
            finally:
                self.save()

    def _check_function(self, make: Callable[[Call], Answer]) -> None:
        """Evaluate a journaled point again. A model may be mended, but must be the same.

        The point is a higher one. At the start and near the minimum, changes often cancel.
        """
        valued = {entry.fun: entry for entry in self._entries if np.isfinite(entry.fun)}
        entry, fresh = valued[sorted(valued)[3 * len(valued) // 4]], []
        call, place = self._call_of(entry)
        for _ in range(_TRIES):
            answer = make(call)
            if answer.failure and answer.failure.kind == "cut off":
                return
            fresh += [] if answer.failure else [float(answer.values[place])]
            if fresh and abs(fresh[-1] - entry.fun) <= _ROUNDING * abs(entry.fun):
                return
            if len(fresh) == 2:
                break
        if len(fresh) == 2 and abs(fresh[0] - entry.fun) < _NOISE_FACTOR * abs(fresh[0] - fresh[1]):
            self._warn("fun is noisy, so it cannot be told whether it is still the same function.")
            return
        had = f"at x = {entry.x.tolist()} it has {entry.fun!r}"
        if fresh or not answer.failure:
            raise self._refusal(f"another function: {had}, and fun gives {fresh[-1]!r}")
        raise InputError(
            f"fun fails where it once worked. The journal {self.folder.location} is left as it is: "
            f"{had}. Mend fun, and call again to go on.\n{answer.failure.report}"
        )

    def _call_of(self, entry: Entry) -> tuple[Call, int]:
        """The call in which it was evaluated, and its place there."""
        block = [other for other in self._entries if other.call_seed == entry.call_seed]
        before, points = block[0].evaluation - 1, np.array([member.x for member in block])
        place = [member.evaluation for member in block].index(entry.evaluation)
        return Call(points, entry.call_seed, False, before), place

    def save(self) -> None:
        self._journal.files.save()

    def _warn(self, text: str) -> None:
        warnings.warn(f"journal {self.folder.location}: {text}", RuntimeWarning, stacklevel=2)

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"the journal {self.folder.location} is of {cause}. It is left as it is: give another "
            "folder, or remove this one to start again."
        )
