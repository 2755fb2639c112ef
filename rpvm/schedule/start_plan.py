"""Choosing the starts of `start_from`. They are recorded, and are part of their runs' key."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from rpvm.errors import InputError
from rpvm.files.folder import Folder
from rpvm.journal.journal import Journal
from rpvm.model.failure import describe
from rpvm.run.starts import Earlier, Starts, best_starts
from rpvm.schedule.attempt import Attempt
from rpvm.storage.older_models import older_models
from rpvm.storage.results import Results, results_in
from rpvm.storage.sample_tables import SampledPoints
from rpvm.storage.store import Store
from rpvm.study.instances import Instance
from rpvm.study.plan import Plan
from rpvm.study.settings import Setting
from rpvm.usercode.identity import key_of
from rpvm.userdata import earlier

_LEAST_STARTS = 100
"""So many are recorded, so that more repeats can be added later."""


class StartPlanner:
    def __init__(self, plan: Plan, attempt: Attempt) -> None:
        self._plan, self._attempt, self._store = plan, attempt, attempt.store
        self._progress, self._offers = attempt.progress, attempt.offers
        self._staged = [one for one in plan.workload.settings if one.start_from is not None]
        self._sources: dict[str, Any] = {}
        self._journals: dict[str, Journal] = {}
        self._labels: dict[str, str] = {}

    def first(self) -> Plan | None:
        """The study without the runs that start from this folder, while those are not planned."""
        settings, instances = self._plan.workload.settings, self._plan.workload.instances
        later = [setting for setting in self._staged if self._is_own_folder(setting.start_from)]
        if all(self._recorded(instance, setting) for instance in instances for setting in later):
            return None
        others = [s for s in settings if s.start_from is None or self._is_sample(s.start_from)]
        return (
            StartPlanner(self._plan.only(others), self._attempt).planned(True) if others else None
        )

    def as_recorded(self) -> Plan:
        """With the starts that were last chosen, for a description of the study before its runs."""
        starts = {
            (instance.identity, setting.search): recorded
            for setting in self._staged
            for instance in self._plan.workload.instances
            if (recorded := self._recorded(instance, setting))
        }
        return self._plan.with_starts(starts) if starts else self._plan

    def planned(self, record: bool) -> Plan:
        starts = {}
        for instance in self._plan.workload.instances if self._staged else ():
            chosen: dict[str, Starts] = {}
            for setting in self._staged:
                recorded, source = self._recorded(instance, setting), key_of(setting.start_from)
                if recorded and self._is_own_folder(setting.start_from):
                    own = recorded
                elif source in chosen:
                    own = chosen[source]
                else:
                    own = chosen[source] = self._chosen(instance, setting.start_from, recorded)
                if record and own != recorded:
                    text = json.dumps(asdict(own))
                    self._store.folder.write_anew(_record(instance, setting), text.encode())
                starts[instance.identity, setting.search] = own
        return self._plan.with_starts(starts) if starts else self._plan

    def _is_sample(self, source: Any) -> bool:
        return isinstance(source, str) and source.strip() in self._plan.samples

    def _is_own_folder(self, source: Any) -> bool:
        if not isinstance(source, str) or self._is_sample(source):
            return False
        local = self._store.folder.local
        same = local and (self._plan.home / source).resolve() == local.resolve()
        return (
            bool(same)
            or source.strip().lower() == "earlier"
            or source == self._store.folder.location
        )

    def _recorded(self, instance: Instance, setting: Setting) -> Starts | None:
        found = self._store.folder.read_latest(_record(instance, setting))
        return Starts(**found) if found else None

    def _chosen(self, instance: Instance, source: Any, recorded: Starts | None) -> Starts:
        try:
            points = (
                self._sampled(instance, source.strip())
                if self._is_sample(source)
                else self._points(instance, self._opened(source))
            )
        except InputError as error:
            if recorded:  # The source may have gone since.
                return recorded
            raise self._plan.source.fault(f"{instance.name}: {error}", "start_from") from None
        count = max(_LEAST_STARTS, self._plan.spec.repeats)
        try:
            with self._plan.payload.opened():
                starts = best_starts(points, instance.x0, instance.box, instance.rules(), count)
        except Exception as error:
            raise InputError(
                f"a constraint of {instance.name!r} fails at an earlier point:\n{describe(error)}"
            ) from None
        if not starts.points:
            self._progress.note_once(
                f"start_from has no point for {instance.name}, so its runs begin as usual."
            )
        return starts

    def _sampled(self, instance: Instance, name: str) -> Earlier:
        if "sampled" not in self._sources:
            manifest = self._attempt.manifest(self._plan)
            pairs = zip(self._plan.workload.instances, manifest.instances, strict=True)
            self._labels = {one.identity: stored.label for one, stored in pairs}
            self._sources["sampled"] = SampledPoints(self._store.samples, manifest)
        points: Earlier = self._sources["sampled"].best(name, self._labels[instance.identity])
        return points._replace(holds=points.holds & (not instance.noisy))

    def _opened(self, source: Any) -> Any:
        if (key := key_of(source)) not in self._sources:
            if not self._is_own_folder(source):
                self._sources[key] = earlier.opened(source, self._plan.home)
            elif self._store.manifest():
                self._sources[key] = results_in(self._store.folder)
        return self._sources.get(key)

    def _points(self, instance: Instance, source: Any) -> Earlier:
        variables, loss = instance.box.variables, instance.own.loss if instance.own else None
        if source is None:
            return earlier.in_entries([], instance.n, loss, instance.goal)
        if isinstance(source, Folder):
            source = earlier.journal_table(source)[0]
        if not isinstance(source, Results):
            return earlier.in_table(source, variables, instance.n, loss, instance.goal)
        store = Store(source.folder)
        stored = store.manifest()
        if source.location not in self._journals:
            self._journals[source.location] = Journal(
                store.folder, True, older_models(self._plan, store, stored)
            )
        entries = (
            [] if instance.noisy else self._journals[source.location].values_of(instance.model)
        )
        if source.location != self._store.folder.location:
            entries = list(entries)
            self._offers.setdefault(instance.model, {}).update(earlier.answers_in(entries))
        found = [earlier.in_entries(entries, instance.n, loss, instance.goal)]
        same = (
            [one.label for one in stored.instances if one.model == instance.model] if stored else []
        )
        # The values of another model do not compare with this one's.
        for label in same[:1] or (
            [] if len(found[0].x) else earlier.nearest_labels(source, instance)
        ):
            rows = earlier.rows_of(source, label, with_evaluations=not len(found[0].x))
            found.append(earlier.in_table(rows, variables, instance.n, loss, instance.goal))
        return Earlier(*map(np.concatenate, zip(*found, strict=True)))


def _record(instance: Instance, setting: Setting) -> str:
    return f"store/_starts/{key_of(instance.identity, instance.version, setting.search)}.json"
