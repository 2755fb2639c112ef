"""From the keys of a study to its plan. The size is checked before any user's code is run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rpvm.errors import InputError
from rpvm.goal.targets import LIKELIHOOD_TOLERANCE
from rpvm.run.spec import check_method
from rpvm.study.instances import Instance
from rpvm.study.plan import Plan, Workload, box_for, our_versions
from rpvm.study.problem_entry import ProblemEntry, ReadObserved
from rpvm.study.samples import read_samples
from rpvm.study.settings import Setting
from rpvm.study.solver_entry import solver_entries
from rpvm.study.source import StudyText
from rpvm.study.spec import StudySpec, checked
from rpvm.study.sweeps import MOST_CELLS, MOST_RUNS
from rpvm.usercode.collector import Collector
from rpvm.usercode.identity import key_of


class Outline:
    """A study whose keys are checked and whose size is allowed. It has run no user's code."""

    def __init__(
        self, keys: Mapping[str, Any], source: StudyText, home: Path, read: ReadObserved
    ) -> None:
        self.spec = spec = checked(StudySpec, keys, source)
        self.source, self._home = source, home
        self.problems = [
            ProblemEntry(p, i, spec, source, read) for i, p in enumerate(spec.problems)
        ]
        if "tolerance" not in keys and all(entry.is_likelihood for entry in self.problems):
            spec.tolerance = LIKELIHOOD_TOLERANCE
        self.doubts = [doubt for entry in self.problems for doubt in entry.doubts]
        self.solvers = [
            e for i, s in enumerate(spec.solvers) for e in solver_entries(s, i, source, spec.seed)
        ]
        self.samples = read_samples(spec.samples, source)
        if not (self.solvers or self.samples):
            raise source.fault("solvers is an empty list, so there is nothing to run", "solvers")
        self._count_cells()

    def _count_cells(self) -> None:
        spec, source = self.spec, self.source
        self.sizes = sum(e.size for e in self.problems), sum(e.size for e in self.solvers)
        runs = self.sizes[0] * self.sizes[1] * spec.repeats
        cells = self.sizes[0] * (self.sizes[1] + len(self.samples))
        if cells > MOST_CELLS or runs > MOST_RUNS:
            raise source.fault(
                f"this study has {cells:,} cells and {runs:,} runs. "
                f"The limits are {MOST_CELLS:,} cells and {MOST_RUNS:,} runs."
            )

    def plan(self, stays_here: bool = False) -> Plan:
        """Expand the grids, with the user's code and data as they are now."""
        spec, collector = self.spec, Collector(self._home, stays_here)
        instances = self._instances(collector)
        seen: dict[str, tuple[str, str]] = {}
        by_entry = [list(entry.settings(collector, seen)) for entry in self.solvers]
        self._count_cells()  # What `count` means to a user's solver shows once that is loaded.
        settings = _distinct([setting for found in by_entry for setting in found])
        for instance in instances:
            self._check_methods(instance, settings)
        workload = Workload(
            instances, settings, spec.seed, spec.tolerance, spec.stop_at_target, our_versions()
        )
        return Plan(self, workload, by_entry, collector)

    def _instances(self, collector: Collector) -> list[Instance]:
        found: dict[str, Instance] = {}
        for entry in self.problems:
            for instance in entry.instances(collector):
                twin = found.setdefault(key_of(instance.name, instance.shown), instance)
                if _traits(twin) != _traits(instance):
                    raise self.source.fault(
                        f"two different problems are named {instance.name!r}. Give each its own "
                        'name. To rename a built-in one, write name = "mine" and builtin = "gill".',
                        "problems",
                        instance.entry,
                    )
        return list(found.values())

    def _check_methods(self, instance: Instance, settings: list[Setting]) -> None:
        for setting in {setting.name: setting for setting in settings}.values():
            try:
                check_method(setting.traits(), box_for(instance, setting))
            except InputError as error:
                message = f"{instance.name}: {error}"
                raise self.source.fault(message, "problems", instance.entry) from None


def _distinct(settings: list[Setting]) -> list[Setting]:
    found: dict[tuple[str, int | None], Setting] = {}
    for setting in settings:
        found.setdefault((setting.without_horizon, setting.horizon), setting)
    return list(found.values())


def _traits(instance: Instance) -> tuple[Any, ...]:
    limits = instance.evals_per_variable, instance.safeguards, instance.request
    return instance.identity, instance.version, instance.f_star, limits
