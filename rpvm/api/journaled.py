"""The journal of `minimize` and `Optimizer`: whose it is, and whether it fits the function."""

import json
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rpvm.api.same_function import compare
from rpvm.errors import InputError
from rpvm.files.folder import Folder
from rpvm.files.formats import FORMAT, check_format
from rpvm.files.lock import exclusive
from rpvm.goal.goal import with_any_value
from rpvm.journal.entry import Entry, answer_of
from rpvm.journal.journal import Journal
from rpvm.journal.replay import Lookup, Replay, Reuse, SampleLookup
from rpvm.journal.steps import APART, RunName, Step, kept_steps
from rpvm.model.call import Answer, Call
from rpvm.usercode.identity import key_of, plain

_ABOUT = "_run.json"


class RunJournal:
    """Making one refuses the journal of another run, and writes nothing.

    `notes` are stored with the setting, and may differ the next time. With any, evaluations are
    found by their points too. A run whose notes have changed is served in that way alone.
    """

    def __init__(
        self,
        location: Any,
        setting: dict[str, Any],
        seed: int | None,
        notes: dict[str, Any] | None = None,
        of_sample: bool = False,
    ) -> None:
        if not isinstance(location, str | os.PathLike) or not os.fspath(location):
            raise InputError(f"journal must be a folder's path or URI, not {location!r:.80}")
        self.folder, self._setting = Folder(location), plain(setting)
        self._notes, self._of_sample = notes or {}, of_sample
        self._about = about = described_run(self.folder)
        self.seed: int | None = about["seed"] if about else seed
        given = self._setting | ({} if seed is None else {"seed": seed})
        for name, value in given.items() if about else ():
            if about and key_of(value) != key_of(about.get(name)):
                raise self._refusal(
                    f"another run: its {name} is {json.dumps(about.get(name)):.200}, "
                    f"not {json.dumps(value):.200}"
                )

    def open(self, seed: int, reuse: Reuse, make: Callable[[Call], Answer] | None = None) -> Replay:
        """Call this while the folder is locked. `make` calls the function, to check it."""
        self._journal = journal = Journal(self.folder, False, by_point=bool(self._notes))
        if not self._about:
            about = {"rpvm_format": FORMAT} | self._setting | {"seed": seed} | plain(self._notes)
            self.folder.write(_ABOUT, json.dumps(about).encode())
        steps = [*kept_steps(journal.runs[RunName()], reuse.skips).values()]
        if make and (valued := [step for step in steps if step.valued]):
            self._check_function(make, valued, reuse)
        elif make and steps:
            reuse = reuse._replace(
                retried=bool(np.isfinite(make(self._call_of(steps[0])[0]).values).any())
            )
        journal.files.tidy(self._warn)
        if self._of_sample:
            return SampleLookup(journal, RunName(), reuse)
        if self._about and any(self._about.get(key) != one for key, one in self._notes.items()):
            return self.lookup(reuse)
        return Replay(journal, RunName(), reuse, self._warn)

    def lookup(self, reuse: Reuse) -> Lookup:
        """For evaluations that are not steps of the run. The journal must be open."""
        return Lookup(self._journal, APART, reuse)

    @contextmanager
    def held(self, seed: int, reuse: Reuse, make: Callable[[Call], Answer]) -> Iterator[Replay]:
        """Lock the folder, open the journal, and save it at the end."""
        with exclusive(self.folder):
            replay = self.open(seed, reuse, make)
            try:
                yield replay
            finally:
                self._journal.files.save(last=True)

    @contextmanager
    def borrowed(self, ended: Callable[[], bool]) -> Iterator[None]:
        """For one step of an `Optimizer`, which does not hold the folder in between."""
        with exclusive(self.folder):
            if self._journal.files.has_changed():
                raise InputError(
                    f"another Optimizer or minimize has gone on with the journal "
                    f"{self.folder.location}, so this one is out of date. Nothing has changed: "
                    "make a new Optimizer, and ask it."
                )
            try:
                yield
            finally:
                self._journal.files.save(last=ended())

    def _check_function(
        self, make: Callable[[Call], Answer], valued: list[Step], reuse: Reuse
    ) -> None:
        """Evaluate a journaled point again. A model may be mended, but must be the same.

        A point with a fairly high value is chosen, because a change of the model often does not
        show at the start or near the minimum.
        """
        files = self._journal.files
        steps = {files.entry(step.row).fun: step for step in valued[:: 1 + len(valued) // 200]}
        call, entries = self._call_of(steps[sorted(steps)[3 * len(steps) // 4]])
        old = answer_of(entries)
        if reuse.goal.observed or self._of_sample:  # Its values may be those of other data.
            old = with_any_value(reuse.goal.chosen(old))
        change, doubt, failure = compare(make, call, old)
        where = f"at x = {call.points[0].tolist()}" + " or in its block" * (len(entries) > 1)
        if change:
            raise self._refusal(f"another function: {where}, {change}")
        if failure:
            raise InputError(
                f"fun fails where it once worked, {where}. The journal {self.folder.location} is "
                f"left as it is. Mend fun, and call again to go on.\n{failure.report}"
            )
        if doubt:
            self._warn(doubt)

    def _call_of(self, step: Step) -> tuple[Call, list[Entry]]:
        """The call in which it was evaluated."""
        files, size = self._journal.files, step.call_size
        own = files.entry(step.row)
        near = map(
            files.entry, range(max(step.row - size + 1, 0), min(step.row + size, len(files)))
        )
        block = [
            one for one in near if (one.call_seed, one.finished) == (own.call_seed, own.finished)
        ]
        points, before = np.array([one.x for one in block]), block[0].evaluation - 1
        return Call(points, own.call_seed, own.gradient is not None, before), block

    def _warn(self, text: str) -> None:
        warnings.warn(f"journal {self.folder.location}: {text}", RuntimeWarning, stacklevel=2)

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"the journal {self.folder.location} belongs to {cause}. It is left unchanged. Give "
            "another folder, or remove this one to start again."
        )


def described_run(folder: Folder) -> dict[str, Any] | None:
    """The setting and seed of the run whose journal this is. None if the folder is free."""
    if not folder.exists(_ABOUT) or not (text := folder.read(_ABOUT)):  # A kill may leave it empty.
        if not folder.is_empty(but=_ABOUT):
            raise InputError(
                f"{folder.location} is no journal, and is not empty. Give journal a new folder."
            )
        return None
    try:
        about = dict(json.loads(text))
        version = int(about.pop("rpvm_format"))
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{_ABOUT} in the journal {folder.location} is damaged") from None
    check_format(version, folder.location)
    return about
