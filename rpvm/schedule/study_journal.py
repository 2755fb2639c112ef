"""A study's journal, as the runs that are still to be made need it."""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache

import numpy as np

from rpvm.arrays import Mask
from rpvm.files.kept_folders import Holders, KeptFolders
from rpvm.journal.journal import Journal
from rpvm.journal.replay import Replay, Reuse
from rpvm.journal.steps import OF_A_SAMPLE, RunName, Step
from rpvm.model.call import Answer
from rpvm.storage.naming import place_of
from rpvm.storage.store import Store
from rpvm.study.plan import Plan
from rpvm.usercode.identity import key_of

Offers = dict[str, dict[bytes, Answer]]
"""By model and point: answers that have been paid for elsewhere."""


class StudyJournal:
    def __init__(
        self, plan: Plan, store: Store, journal: Journal, retried: Mask, offers: Offers
    ) -> None:
        """`retried` marks the runs, by cell and repeat, that have failed and get another try."""
        self._plan, self._store, self._retried, self._offers = plan, store, retried, offers
        self._journal, self.files = journal, journal.files
        self.family = cache(plan.family)
        seconds = {
            m: [(a.seconds,) * 2 for a in some.values() if a.reused] for m, some in offers.items()
        }
        self.timings = {
            index: np.median(known, axis=0)
            for index, one in enumerate(plan.workload.instances)
            if one.own and (known := journal.seconds.get(one.model) or seconds.get(one.model))
        }
        """The median seconds of a point and of a call, for the instances that have evaluations."""
        by_runs = {name.model for name in journal.runs if name.family != OF_A_SAMPLE}
        by_runs |= {model for model, known in seconds.items() if known}
        instances = plan.workload.instances
        self.tried = {
            i
            for i in self.timings
            if instances[i].noisy is not None or instances[i].model in by_runs
        }
        """The timed instances that need no trial. A sample's evaluations show nothing of noise."""
        self.counts: dict[tuple[str, int], int] = defaultdict(int)
        """How far the longest run of each family and repeat has come."""
        self._orders: dict[tuple[str, str, int], list[Step]] = {}
        """Their steps, by model too. An asynchronous run takes its answers in that order."""
        for name, steps in journal.runs.items():
            self._note_order(name)
            place = name.family, name.repeat
            self.counts[place] = max(self.counts[place], *(step.evaluation for step in steps))
        self._holders: Holders | None = None

    def replay(self, index: int, repeat: int, say: Callable[[str], None]) -> Replay:
        cell, retried = self._plan.cells[index], bool(self._retried[index, repeat])
        one = self._plan.workload.instances[cell.instance]
        by_seed, loss = bool(one.noisy or one.reads_seed), one.own.loss if one.own else None
        offered = {} if by_seed else self._offers.setdefault(one.model, {})
        name = RunName(cell.key, cell.version, self.family(index), one.model, repeat)
        follows = self._plan.workload.settings[cell.setting].asynchronous
        order = self._orders.get((name.family, name.model, repeat), []) if follows else []
        reuse = Reuse(one.skips, loss, one.eval_timeout, by_seed, retried, offered, order, one.goal)
        if retried and one.length:  # It was steered by results that have proved incomplete.
            self._journal.runs[name] = []
        return Replay(self._journal, name, reuse, say)

    def close(self, replay: Replay, asynchronous: bool) -> None:
        self._journal.doubt_failures(replay.name)
        if asynchronous:
            self._note_order(replay.name)
        del self._journal.runs[replay.name]

    def _note_order(self, name: RunName) -> None:
        place, steps = (name.family, name.model, name.repeat), self._journal.runs[name]
        self._orders[place] = max(steps, self._orders.get(place, []), key=len)

    def folders(self, index: int, repeat: int) -> KeptFolders | None:
        cell, store = self._plan.cells[index], self._store
        if not (place := place_of(self._plan.workload.instances[cell.instance])):
            return None
        if not self._holders:
            tables = filter(None, (store.read(part, ["folder"]) for part in store.parts()))
            stored = (name for table in tables for name in table["folder"].drop_null().to_pylist())
            self._holders = Holders(Counter(stored))
        run = f"{key_of(cell.key, cell.version)[:8]}-repeat-{repeat}-"
        return KeptFolders(store.folder, place, run, self._holders)
