"""A study's cells: every instance with every setting."""

import socket
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING

from rpvm import __version__, problems
from rpvm.errors import InputError
from rpvm.goal.objective import Objective
from rpvm.methods import METHODS
from rpvm.methods.protocol import Limits
from rpvm.model.box import Box
from rpvm.run.starts import Starts
from rpvm.sampling.marginals import SamplingKeys
from rpvm.study.info import Block
from rpvm.study.instances import Instance
from rpvm.study.settings import Setting
from rpvm.study.solver_entry import SolverEntry
from rpvm.study.spec import SampleSpec
from rpvm.usercode.collector import Collector
from rpvm.usercode.identity import key_of
from rpvm.usercode.payload import Payload

if TYPE_CHECKING:
    from rpvm.study.outline import Outline


@dataclass(frozen=True)
class Workload:
    """All that the tasks of a study share. It is the content of the study's payload."""

    instances: list[Instance]
    settings: list[Setting]
    seed: int
    tolerance: float
    stop_at_target: bool
    versions: str
    """A hash of the versions in the driver's rpvm, which each worker must match."""
    starts: Mapping[tuple[str, str], Starts] = field(default_factory=dict)

    def starts_of(self, instance: Instance, setting: Setting) -> Starts | None:
        return self.starts.get((instance.identity, setting.search))

    def stage(self, instance: Instance, setting: Setting) -> list[str]:
        """For a key: what the runs were planned from, if anything."""
        return [starts.key] if (starts := self.starts_of(instance, setting)) else []

    def check_versions(self) -> None:
        if self.versions != our_versions():
            raise InputError(
                f"{socket.gethostname()} has another version of rpvm than the driver. "
                "Install the same package on each node."
            )

    def objective(self, instance: int) -> Objective:
        self.check_versions()
        return self.instances[instance].objective()

    def limits(self, instance: Instance, setting: Setting) -> Limits:
        max_evals, f_target = setting.max_evals, setting.f_target
        if max_evals is None and instance.evals_per_variable:
            max_evals = instance.evals_per_variable * instance.n
        if f_target is None and self.stop_at_target and instance.f_star is not None:
            f_target = instance.goal.sign * (instance.f_star + self.tolerance * instance.size)
        return Limits(max_evals, f_target)


@cache
def our_versions() -> str:
    return key_of(__version__, {name: m.version for name, m in METHODS.items()}, problems.VERSIONS)


def box_for(instance: Instance, setting: Setting) -> Box:
    return instance.finite_box if setting.traits().needs_box else instance.box


@dataclass(frozen=True)
class Cell:
    """`key` says which runs these are, and `version` which code made them."""

    instance: int
    setting: int
    key: str
    version: str


class Plan:
    def __init__(
        self,
        outline: "Outline",
        workload: Workload,
        by_entry: list[list[Setting]],
        collector: Collector,
    ) -> None:
        """`by_entry` holds the settings of each of the outline's solver entries."""
        self._outline, self._by_entry, self._collector = outline, by_entry, collector
        self.spec, self.source, self.home = outline.spec, outline.source, collector.code_files.home
        self.workload, self.packages = workload, collector.packages()
        self.notes = [*outline.doubts, *collector.unpicklable]
        self.payload = Payload(
            workload, collector.code_files, "the study", not collector.unpicklable
        )
        cells: dict[str, Cell] = {}
        for i, instance in enumerate(workload.instances):
            for s, setting in enumerate(workload.settings):
                key = _cell_key(workload, instance, setting)
                version = key_of(instance.version, setting.version, *instance.safeguards)
                cells.setdefault(key, Cell(i, s, key, version))
        self.cells = [*cells.values()]
        pairs = zip(outline.solvers, by_entry, strict=True)
        self.blocks = [_block(entry, settings, workload) for entry, settings in pairs]

    @property
    def samples(self) -> dict[str, SampleSpec]:
        return self._outline.samples

    def drawing(self, instance: Instance) -> SamplingKeys:
        return self._outline.problems[instance.entry].drawing

    def family(self, index: int) -> str:
        """A key for the cells that differ only in their limits, whose runs start identically."""
        workload, cell = self.workload, self.cells[index]
        instance, setting = workload.instances[cell.instance], workload.settings[cell.setting]
        code = instance.version, setting.search, setting.version
        return key_of(workload.seed, instance.identity, *code, *workload.stage(instance, setting))

    def with_starts(self, starts: Mapping[tuple[str, str], Starts]) -> "Plan":
        workload = replace(self.workload, starts=starts)
        return Plan(self._outline, workload, self._by_entry, self._collector)

    def only(self, settings: list[Setting]) -> "Plan":
        kept = {setting.search for setting in settings}
        by_entry = [[one for one in entry if one.search in kept] for entry in self._by_entry]
        return Plan(
            self._outline, replace(self.workload, settings=settings), by_entry, self._collector
        )

    def with_noise(self, keys: set[str]) -> "Plan":
        """The plan in which the undecided instances with these `noise_keys` are noisy."""
        if not keys:
            return self
        instances = [
            replace(one, noisy=True) if one.noisy is None and keys & {*one.noise_keys} else one
            for one in self.workload.instances
        ]
        return self.with_instances(instances)

    def with_instances(self, instances: list[Instance]) -> "Plan":
        workload = replace(self.workload, instances=instances)
        return Plan(self._outline, workload, self._by_entry, self._collector)


def _cell_key(workload: Workload, instance: Instance, setting: Setting) -> str:
    limits = workload.limits(instance, setting)
    return key_of(
        workload.seed,
        instance.identity,
        setting.identity,
        vars(limits),
        *workload.stage(instance, setting),
    )


def _block(entry: SolverEntry, settings: list[Setting], workload: Workload) -> Block:
    keys = [_cell_key(workload, i, setting) for i in workload.instances for setting in settings]
    return Block(
        method=entry.name,
        label=entry.label,
        grid=entry.grid,
        vary=list(entry.vary),
        drawn=entry.drawn,
        cells=list(dict.fromkeys(keys)),
    )
