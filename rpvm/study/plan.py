"""A study's cells: every instance with every setting."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rpvm.errors import InputError
from rpvm.solver.pack import check_fit
from rpvm.study.identity import key_of
from rpvm.study.info import Block
from rpvm.study.instances import Instance, ProblemEntry
from rpvm.study.settings import Setting, SolverEntry, solver_entries
from rpvm.study.source import Source
from rpvm.study.spec import StudySpec, checked
from rpvm.study.sweeps import MOST_CELLS, MOST_RUNS
from rpvm.study.work import Workload, box_for, our_numerics
from rpvm.usercode.collector import Collector
from rpvm.usercode.shipment import Shipment


@dataclass(frozen=True)
class Cell:
    """`key` says which runs these are, and `version` which code made them."""

    instance: int
    setting: int
    key: str
    version: str


@dataclass(frozen=True)
class Plan:
    spec: StudySpec
    source: Source
    home: Path
    workload: Workload
    shipment: Shipment[Workload]
    cells: list[Cell]
    blocks: list[Block]


class Outline:
    """A study whose keys are checked and whose size is allowed. It has run no code of the user."""

    def __init__(self, keys: Mapping[str, Any], source: Source, home: Path) -> None:
        self.spec = spec = checked(StudySpec, keys, source)
        self.source, self._home = source, home
        self._problems = [ProblemEntry(p, i, spec, source) for i, p in enumerate(spec.problems)]
        self._solvers = [
            e for i, s in enumerate(spec.solvers) for e in solver_entries(s, i, source)
        ]
        cells = sum(e.size for e in self._problems) * sum(e.size for e in self._solvers)
        if cells > MOST_CELLS or cells * spec.repeats > MOST_RUNS:
            raise source.fault(
                f"this study has {cells:,} cells and {cells * spec.repeats:,} runs. "
                f"The limits are {MOST_CELLS:,} cells and {MOST_RUNS:,} runs."
            )

    def plan(self) -> Plan:
        """Expand the grids, with the user's code and data as they are now."""
        spec, collector = self.spec, Collector(self._home)
        instances = self._instances(collector)
        by_entry = [list(entry.settings(collector)) for entry in self._solvers]
        settings = self._distinct([setting for found in by_entry for setting in found])
        tolerance = spec.tolerance if spec.stop_at_target else None
        workload = Workload(instances, settings, spec.seed, tolerance, our_numerics())
        cells: dict[str, Cell] = {}
        for i, instance in enumerate(instances):
            self._check_methods(instance, settings)
            for s, setting in enumerate(settings):
                key = _cell_key(workload, instance, setting)
                cells.setdefault(key, Cell(i, s, key, key_of(instance.version, setting.version)))
        blocks = [_block(*pair, workload) for pair in zip(self._solvers, by_entry, strict=True)]
        shipment = Shipment(workload, collector.bundle, "the study")
        return Plan(spec, self.source, self._home, workload, shipment, [*cells.values()], blocks)

    def _instances(self, collector: Collector) -> list[Instance]:
        found: dict[str, Instance] = {}
        for entry in self._problems:
            for instance in entry.instances(collector):
                twin = found.setdefault(key_of(instance.name, instance.arguments), instance)
                if _traits(twin) != _traits(instance):
                    raise self.source.fault(
                        f"two different problems are named {instance.name!r}. Give each its own "
                        'name; a built-in one is renamed by name = "mine", builtin = "gill".',
                        "problems",
                        instance.entry,
                    )
        return list(found.values())

    def _distinct(self, settings: list[Setting]) -> list[Setting]:
        found: dict[tuple[str, int | None], Setting] = {}
        versions: dict[str, str] = {}
        for setting in settings:
            found.setdefault((setting.family, setting.horizon), setting)
            if versions.setdefault(setting.name, setting.version) != setting.version:
                raise self.source.fault(f"two different solvers are named {setting.name!r}")
        return list(found.values())

    def _check_methods(self, instance: Instance, settings: list[Setting]) -> None:
        for setting in {setting.name: setting for setting in settings}.values():
            try:
                check_fit(setting.traits(), box_for(instance, setting))
            except InputError as error:
                message = f"{instance.name}: {error}"
                raise self.source.fault(message, "problems", instance.entry) from None


def _traits(instance: Instance) -> tuple[Any, ...]:
    return instance.identity, instance.version, instance.f_star, instance.evals_per_variable


def _cell_key(workload: Workload, instance: Instance, setting: Setting) -> str:
    limits = workload.limits(instance, setting)
    return key_of(workload.seed, instance.identity, setting.identity, vars(limits))


def _block(entry: SolverEntry, settings: list[Setting], workload: Workload) -> Block:
    keys = [_cell_key(workload, i, setting) for i in workload.instances for setting in settings]
    return Block(
        method=entry.name,
        grid=entry.grid,
        vary=list(entry.vary),
        cells=list(dict.fromkeys(keys)),
    )
