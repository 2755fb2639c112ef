"""From [[samples]] entries to the points of each instance, and the key of their rows."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rpvm.arrays import Floats
from rpvm.errors import InputError, unknown
from rpvm.model.space import about
from rpvm.sampling.designs import DRAWN, MOST_POINTS, TABLE, check_size, points_of
from rpvm.sampling.marginals import Marginal, marginals_of
from rpvm.sampling.scatter import centre_of, scattered
from rpvm.schedule.attempt import Attempt
from rpvm.storage.naming import manifest_of
from rpvm.study.instances import Instance
from rpvm.study.plan import Plan
from rpvm.study.sample_info import Axis, SampleInfo
from rpvm.study.samples import is_around_best
from rpvm.study.spec import SampleSpec
from rpvm.usercode.identity import key_of
from rpvm.userdata.points_table import points_in, read_points

_PROBES = (np.arange(32) + 0.5) / 32


class Centre(NamedTuple):
    x: list[float]
    outputs: dict[str, Any] | None


@dataclass(eq=False)
class _Points:
    """Those of one entry, which the instances of a problem share. They are drawn when needed."""

    spec: SampleSpec
    marginals: list[Marginal]
    seed: int
    table: Any = None

    @cached_property
    def x(self) -> Floats:
        if self.spec.kind == TABLE:
            return points_in(self.table, self.marginals)
        return points_of(self.spec, self.marginals, self.seed)

    @cached_property
    def count(self) -> int:
        count = self.spec.count
        return count if self.spec.kind in DRAWN and isinstance(count, int) else len(self.x)

    @cached_property
    def key(self) -> str:
        """The same for designs of which one begins with the other."""
        if self.spec.kind not in DRAWN:
            return hashlib.sha256(self.x.tobytes()).hexdigest()
        check_size(self.count, len(self.marginals))
        odd = self.count // (self.count & -self.count) if self.spec.kind == "lhs" else 0
        return key_of(self.spec.kind, odd, [*map(_described, self.marginals)])

    @cached_property
    def axes(self) -> list[Axis]:
        scatter = self.spec.scatter is not None
        axes = [
            Axis(
                name=one.variable.name,
                text=one.text,
                varied=not one.held,
                log=one.log,
                percent_of_zero=one.percent_of_zero,
            )
            for one in self.marginals
        ]
        for axis, numbers in zip(axes, self.x.T if self.spec.kind == TABLE else (), strict=False):
            axis.text, axis.varied = "as in the table", bool(np.ptp(numbers))
        return [axis.model_copy(update={"scatters": scatter and axis.varied}) for axis in axes]


def _described(one: Marginal) -> list[Any]:
    """To twelve digits, which do not depend on the processor."""
    with about(one.variable.name):
        values = [] if one.held else [f"{value:.12g}" for value in one.at(_PROBES).tolist()]
    choices = None if one.choices is None else hashlib.sha256(one.choices.tobytes()).hexdigest()
    return [one.lower, one.upper, values, choices, one.variable.formats]


class Sample(NamedTuple):
    instance: int
    info: SampleInfo
    points: _Points


class SamplePlanner:
    """It checks every entry at once, and keeps `attempt.samples` up to date.

    A sample around the best point keeps its last centre until the runs are done.
    """

    def __init__(self, plan: Plan, attempt: Attempt) -> None:
        self._plan, self._attempt, self._points = plan, attempt, dict[Any, _Points]()
        self._samples: dict[tuple[str, int], Sample] = {}
        self.awaits_best = any(map(is_around_best, plan.samples.values()))
        if not plan.samples:
            return
        self._labels = [one.label for one in manifest_of(plan, "").instances]
        attempt.progress.labels, stored = self._labels, attempt.store.manifest()
        before = {(s.name, s.instance): s for s in (stored.info.samples if stored else ())}
        self._checked = {one.key for one in before.values() if one.noise_checked}
        self._check_order()
        for name, spec in plan.samples.items():
            for index in self._instances_of(name):
                old = before.get((name, self._labels[index])) if is_around_best(spec) else None
                fits = old and old.centre and len(old.centre) == plan.workload.instances[index].n
                centre = Centre(old.centre or [], old.at_centre) if old and fits else None
                self._samples[name, index] = self._sample(name, index, centre)
        attempt.samples = [one.info for one in self._samples.values()]

    def first(self) -> list[Sample]:
        return [one for one in self._samples.values() if not is_around_best(one.points.spec)]

    def recorded(self) -> list[Sample]:
        return [one for one in self._samples.values() if is_around_best(one.points.spec)]

    def around(self, best: dict[str, Centre]) -> list[Sample]:
        """`best` has the centre for each instance's label, where it has one."""
        for name, index in [(one.info.name, one.instance) for one in self.recorded()]:
            label = self._labels[index]
            self._samples[name, index] = sample = self._sample(name, index, best.get(label))
            if label not in best:
                sample.info.count = 0
                self._attempt.progress.note(f"{label} has no feasible point to scatter around.")
        self._attempt.samples = [one.info for one in self._samples.values()]
        return self.recorded()

    def _check_order(self) -> None:
        samples = self._plan.samples
        later = [name for name, spec in samples.items() if is_around_best(spec)]
        if len(later) == len(samples) and not self._plan.workload.settings:
            with self._placed(later[0], "around"):
                raise InputError('around = "best" needs [[solvers]] or a sample to find that point')
        for source in (one.start_from for one in self._plan.workload.settings):
            if isinstance(source, str) and source.strip() in later:
                cause = (
                    f"the sample {source!r} lies around the best point, so it comes after the runs"
                )
                raise self._plan.source.fault(cause, "start_from")

    def _instances_of(self, name: str) -> list[int]:
        wanted, instances = self._plan.samples[name].problems, self._plan.workload.instances
        for problem in {*(wanted or ())} - (known := {one.name for one in instances}):
            with self._placed(name, "problems"):
                raise InputError(unknown("problem", problem, known))
        return [i for i, one in enumerate(instances) if wanted is None or one.name in wanted]

    def _sample(self, name: str, index: int, best: Centre | None) -> Sample:
        spec, study, instance = self._plan.samples[name], self._plan.spec, self._instance(index)
        asked = study.repeats if instance.noisy and "repeats" in study.model_fields_set else 1
        with self._placed(name, context=instance.name):
            points, centre = self._points_for(name, instance, best)
            model = _model_key(instance), instance.name, instance.version, instance.safeguards
            observed = instance.goal.observed
            loss = observed.key if observed else instance.own and instance.own.loss
            key = key_of(model, loss, points.key, points.seed)
            if (rows := points.count * (repeats := spec.repeats or asked)) > MOST_POINTS:
                raise InputError(f"this makes {rows:,} rows, and a sample may have {MOST_POINTS:,}")
        waits = is_around_best(spec) and not best
        info = SampleInfo(
            name=name,
            design=spec.kind,
            instance=self._labels[index],
            key="" if waits else key,
            count=points.count,
            repeats=repeats,
            axes=points.axes,
            centre=None if centre is None or waits else centre.tolist(),
            at_centre=best.outputs if best else None,
            noise_checked=key in self._checked,
        )
        return Sample(index, info, points)

    def _instance(self, index: int) -> Instance:
        return self._plan.workload.instances[index]

    def _points_for(
        self, name: str, instance: Instance, best: Centre | None
    ) -> tuple[_Points, Floats | None]:
        spec, drawing = self._plan.samples[name], self._plan.drawing(instance)
        marginals = marginals_of(instance.x0, instance.finite_box, drawing, spec.variables)
        centre = None
        if is_around_best(spec):  # Until that is known, any point serves to check the keys.
            centre = np.array(best.x if best else [_any_value(one) for one in marginals])
            for place, one in enumerate(marginals):
                centre[place] = one.lower if one.held else centre[place]
        elif spec.around is not None:
            centre = centre_of(marginals, spec.around)
        shared = name, instance.entry, instance.n, None if centre is None else centre.tobytes()
        if shared not in self._points:
            marginals = marginals if centre is None else scattered(marginals, centre, spec.scatter)
            seed = self._plan.spec.seed if spec.seed is None else spec.seed
            table = read_points(spec.points, self._plan.home) if spec.kind == TABLE else None
            self._points[shared] = _Points(spec, marginals, seed, table)
        return self._points[shared], centre

    @contextmanager
    def _placed(self, name: str, *key: str, context: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            where = f"for {context}, " * bool(context and len(self._plan.spec.problems) > 1)
            index = [*self._plan.samples].index(name)
            raise self._plan.source.fault(f"{where}{error}", "samples", index, *key) from None


def _any_value(one: Marginal) -> float:
    return one.upper if np.isfinite(one.upper) else one.centre


def _model_key(instance: Instance) -> str:
    """Without noise, so that rows stay when noise is noticed."""
    members = instance.box.variables.members if instance.box.variables else ()
    return instance.model_with(members, bool(instance.own and instance.own.loss), False)
