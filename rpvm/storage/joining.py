"""Several studies as one: what they share is one problem or setting, and the rest is told apart."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

from rpvm.fitting.fit import Fit
from rpvm.formatting import listed, number
from rpvm.storage.manifest import Manifest, StoredCell, StoredInstance, StoredSetting
from rpvm.storage.naming import instance_labels, key_names, renamed, setting_labels
from rpvm.storage.sources import Source
from rpvm.study.info import LIMITS, Block, Launch, Model, StudyInfo
from rpvm.study.sample_info import SampleInfo
from rpvm.usercode.identity import key_of


class _JoinedSamples:
    """A sample's key says all that its rows depend on, so they need no new one."""

    def __init__(self, sources: list[Source]) -> None:
        self._parts = [*{one.store.folder.location: one.store.samples for one in sources}.values()]

    def names(self) -> list[str]:
        return [f"{i}/{name}" for i, parts in enumerate(self._parts) for name in parts.names()]

    def open(self, name: str) -> tuple[Any, int] | None:
        place, _, name = name.partition("/")
        return self._parts[int(place)].open(name)


class _JoinedFits:
    """A fit's key says all that it depends on, so it needs no new one."""

    def __init__(self, sources: list[Source]) -> None:
        self._records = [one.store.fits for one in sources]

    def names(self) -> list[str]:
        return [f"{i}/{name}" for i, one in enumerate(self._records) for name in one.names()]

    def read(self, name: str) -> Fit | None:
        place, _, name = name.partition("/")
        return self._records[int(place)].read(name)


class JoinedStore:
    """The parts of all sources, read as if one study had stored them."""

    def __init__(self, sources: list[Source]) -> None:
        self._sources, self.samples = sources, _JoinedSamples(sources)
        self.fits = _JoinedFits(sources)

    def parts(self) -> list[str]:
        return [f"{i}/{name}" for i, one in enumerate(self._sources) for name in one.store.parts()]

    def read(self, part: str, columns: list[str]) -> Any:
        place, _, name = part.partition("/")
        source = self._sources[int(place)]
        rows = source.store.read(name, [*dict.fromkeys([*columns, "cell", "version", "repeat"])])
        return None if rows is None else source.moved(rows).select(columns)

    def launches(self) -> list[Launch]:
        found = {(one.started, one.host): one for s in self._sources for one in s.launches()}
        return [found[key] for key in sorted(found)]


@dataclass
class _Setting:
    stored: StoredSetting
    block: Block
    source: Source
    cells: dict[int, StoredCell] = field(default_factory=dict)
    """By joined instance."""
    seeds: dict[int, dict[int, tuple[str, int]]] = field(default_factory=dict)
    """By joined instance and study seed: the cell's own key, and its repeats."""

    def takes(self, stored: StoredSetting, cells: dict[int, StoredCell], seed: int) -> bool:
        """Whether these runs, with the same method and options, are of the same code and limits."""
        if "" not in (versions := {self.stored.version, stored.version}) and len(versions) > 1:
            return False
        return all(
            (ours.version, ours.max_evals, ours.f_target)
            == (one.version, one.max_evals, one.f_target)
            and self.seeds[place].get(seed, (one.key,))[0] == one.key
            for place, one in cells.items()
            if (ours := self.cells.get(place))
        )

    @property
    def values(self) -> dict[str, Any]:
        """Its options, and the limits that are the same on all problems."""
        given = self.stored.options | {name: self.limit(name) for name in LIMITS}
        return {name: value for name, value in given.items() if value is not None}

    def limit(self, name: str) -> Any:
        values = {getattr(cell, name) for cell in self.cells.values()}
        return values.pop() if len(values) == 1 else None


def joined_manifest(sources: list[Source]) -> Manifest:
    """It also fills in the `moves` of each source."""
    return _Join(sources).manifest()


class _Join:
    def __init__(self, sources: list[Source]) -> None:
        self._sources, infos = sources, [one.manifest.info for one in sources]
        self._arguments, self._options = key_names(
            (name for info in infos for name in info.arguments),
            (name for info in infos for name in info.options if name not in LIMITS),
        )
        self._instances: list[tuple[StoredInstance, Source]] = []
        self._same_name: dict[str, list[int]] = defaultdict(list)
        self._settings: list[_Setting] = []
        self._same_options: dict[str, list[int]] = defaultdict(list)
        self._notes: list[str] = []
        # For each source: the joined place of each instance, and of each cell's setting.
        self._instance_places = [
            [self._instance(i, s) for i in s.manifest.instances] for s in sources
        ]
        self._setting_places = [
            self._take_settings(*pair) for pair in zip(sources, self._instance_places, strict=True)
        ]

    def _instance(self, new: StoredInstance, source: Source) -> int:
        kin = self._same_name[key_of(new.problem, new.arguments)]
        for place in kin:
            old = self._instances[place][0]
            known = zip((old.identity, old.version), (new.identity, new.version), strict=True)
            same_code = all(a == b or not (a and b) for a, b in known)
            if same_code and (old.variables, old.f_star) == (new.variables, new.f_star):
                return place
        kin.append(len(self._instances))
        self._instances.append((new, source))
        return kin[-1]

    def _take_settings(self, source: Source, instances: list[int]) -> dict[int, int]:
        manifest, places = source.manifest, {}
        by_setting: dict[int, dict[int, StoredCell]] = defaultdict(dict)
        for cell in manifest.cells:
            by_setting[cell.setting][instances[cell.instance]] = cell
        for index, cells in by_setting.items():
            stored, info = manifest.settings[index], manifest.info
            given = {name: value for name, value in stored.options.items() if value is not None}
            kin = self._same_options[key_of(stored.method, given)]
            fitting = [i for i in kin if self._settings[i].takes(stored, cells, info.seed)]
            if not fitting:
                kin.append(len(self._settings))
                self._settings.append(_Setting(stored, info.blocks[stored.block], source))
            places[index] = (fitting or kin[-1:])[0]
            setting = self._settings[places[index]]
            for place, cell in cells.items():
                setting.cells.setdefault(place, cell)
                seeds = setting.seeds.setdefault(place, {})
                seeds[info.seed] = cell.key, max(seeds.get(info.seed, ("", 0))[1], info.repeats)
        return places

    def manifest(self) -> Manifest:
        instances, names = self._named_instances(), self._setting_names()
        cells = self._cells()
        blocks = self._blocks(names)
        settings = self._named_settings(names, blocks, cells)
        infos = [one.manifest.info for one in self._sources]
        if len(tolerances := dict.fromkeys(number(info.tolerance) for info in infos)) > 1:
            self._notes.append(
                f"The results have the tolerances {listed(tolerances)}. The first is used for all."
            )
        repeats = [
            sum(n for _, n in s.values()) for one in self._settings for s in one.seeds.values()
        ]
        used = {name for setting in settings for name in setting.options}
        options = dict.fromkeys([*self._options.values(), *sorted(used)])
        limits = [name for name in LIMITS if any(name in info.options for info in infos)]
        info = StudyInfo(
            title=listed(dict.fromkeys(info.title for info in infos)),
            repeats=max(repeats, default=infos[0].repeats),
            seed=infos[0].seed,
            tolerance=infos[0].tolerance,
            planned=sum(repeats),
            arguments=list(self._arguments.values()),
            options=[*options, *limits],
            blocks=blocks,
            source=infos[0].source if len({info.source for info in infos}) == 1 else None,
            notes=self._notes,
            samples=self._samples(instances),
            **self._by_label(instances),
        )
        return Manifest(info=info, instances=instances, settings=settings, cells=cells)

    def _samples(self, instances: list[StoredInstance]) -> list[SampleInfo]:
        """Of samples with the same name and key, the largest stays. Others get a longer name."""
        found: dict[tuple[str, str], dict[str, tuple[SampleInfo, Source]]] = defaultdict(dict)
        for source, places in zip(self._sources, self._instance_places, strict=True):
            pairs = zip(source.manifest.instances, places, strict=True)
            labels = {one.label: instances[place].label for one, place in pairs}
            for one in source.manifest.info.samples:
                kin = found[one.name, labels[one.instance]]
                if one.key not in kin or kin[one.key][0].planned < one.planned:
                    kin[one.key] = one, source
        return [
            one.model_copy(
                update={"name": name + f" [{source.name}]" * (len(kin) > 1), "instance": label}
            )
            for (name, label), kin in found.items()
            for one, source in kin.values()
        ]

    def _named_instances(self) -> list[StoredInstance]:
        stored = [one for one, _ in self._instances]
        twins = {place for kin in self._same_name.values() if len(kin) > 1 for place in kin}
        if twins:
            self._notes.append(
                f"The code, data or domain of {listed({stored[i].problem: 0 for i in twins})} "
                "differs between these results, so each version counts as a problem of its own."
            )
        names = [
            one.problem + f" [{source.name}]" * (place in twins)
            for place, (one, source) in enumerate(self._instances)
        ]
        labels = [
            name + one.label[len(one.problem) :] for name, one in zip(names, stored, strict=True)
        ]
        counts = Counter(labels)
        unclear = {name for name, label in zip(names, labels, strict=True) if counts[label] > 1}
        unclear |= {*names} & {*labels}
        anew = instance_labels(names, [one.arguments for one in stored], [False] * len(names))
        return [
            one.model_copy(
                update={
                    "problem": name,
                    "label": other if name in unclear else label,
                    "arguments": {self._arguments[k]: v for k, v in one.arguments.items()},
                }
            )
            for one, name, label, other in zip(stored, names, labels, anew, strict=True)
        ]

    def _setting_names(self) -> list[str]:
        """Solvers that neither options nor limits tell apart get their source's name."""
        names = [one.block.label or one.stored.method for one in self._settings]
        clashing = set()
        for kin in self._same_options.values():
            limits = {(*map(self._settings[i].limit, LIMITS),) for i in kin}
            clashing |= {names[kin[0]]} if len(limits) < len(kin) else set()
        return [
            name + f" [{one.source.name}]" * (name in clashing)
            for name, one in zip(names, self._settings, strict=True)
        ]

    def _cells(self) -> list[StoredCell]:
        """Runs with another study seed become further repeats."""
        cells: dict[tuple[int, int], StoredCell] = {}
        keys = set()
        for index, setting in enumerate(self._settings):
            for place, cell in setting.cells.items():
                key = key_of(cell.key, cell.version, index, place) if cell.key in keys else cell.key
                keys.add(key)
                changes = {"key": key, "instance": place, "setting": index}
                cells[place, index] = cell.model_copy(update=changes)
        each = zip(self._sources, self._instance_places, self._setting_places, strict=True)
        for source, instances, settings in each:
            for cell in source.manifest.cells:
                place, index = instances[cell.instance], settings[cell.setting]
                seeds = self._settings[index].seeds[place]
                earlier = list(seeds.values())[: list(seeds).index(source.manifest.info.seed)]
                source.moves[cell.key] = cells[place, index].key, sum(n for _, n in earlier)
        return [cells[place] for place in sorted(cells)]

    def _blocks(self, names: list[str]) -> list[Block]:
        """Entries become one if they differ in their problems alone, or make up a grid."""
        grids, blocks = self._whole_grids(names), dict[str, Block]()
        for source, places in zip(self._sources, self._setting_places, strict=True):
            setting_of = {cell.key: places[cell.setting] for cell in source.manifest.cells}
            for block in source.manifest.info.blocks:
                cells_of: dict[str, list[str]] = {}
                for key in block.cells:
                    if (name := names[setting_of[key]]) not in cells_of:
                        grid = grids.get(name, block.grid)
                        base = self._settings[setting_of[key]].values
                        held = {k: v for k, v in base.items() if k not in grid + block.drawn}
                        label = block.label if name == block.method else name
                        new = block.model_copy(update={"label": label, "grid": grid, "cells": []})
                        same = key_of(
                            name, sorted(grid), sorted(block.vary), held, sorted(block.drawn)
                        )
                        cells_of[name] = blocks.setdefault(same, new).cells
                    cells_of[name].append(source.moves[key][0])
        for block in blocks.values():
            block.cells = list(dict.fromkeys(block.cells))
        return [renamed(block, self._options) for block in blocks.values()]

    def _whole_grids(self, names: list[str]) -> dict[str, list[str]]:
        """By solver: the options that differ, if its settings are all their combinations."""
        grids = {}
        for name in set(names):
            own = [one for one, theirs in zip(self._settings, names, strict=True) if theirs == name]
            values = [one.values for one in own]
            sizes = {key: len({key_of(row.get(key)) for row in values}) for key in values[0]}
            plain = not any(one.block.vary or one.block.drawn for one in own)
            if math.prod(sizes.values()) == len(own) and plain:
                grids[name] = [key for key, size in sizes.items() if size > 1]
        return grids

    def _named_settings(
        self, names: list[str], blocks: list[Block], cells: list[StoredCell]
    ) -> list[StoredSetting]:
        block_of = {key: b for b, block in reversed([*enumerate(blocks)]) for key in block.cells}
        homes = {cell.setting: block_of[cell.key] for cell in cells}
        column = key_names(self._arguments.values(), ["label"])[1]["label"]
        options, values = [], []
        for name, one in zip(names, self._settings, strict=True):
            own = {self._options[key]: value for key, value in one.stored.options.items()}
            options.append(own | ({} if name == one.stored.method else {column: name}))
            values.append(options[-1] | {limit: one.limit(limit) for limit in LIMITS})
        grids = [blocks[homes[i]].grid + blocks[homes[i]].drawn for i in range(len(names))]
        return [
            one.stored.model_copy(update={"label": label, "block": homes[i], "options": options[i]})
            for i, (one, label) in enumerate(
                zip(self._settings, setting_labels(names, values, grids), strict=True)
            )
        ]

    def _by_label(self, instances: list[StoredInstance]) -> dict[str, Any]:
        """What the sources say of their instances, under the joined labels."""
        lists: dict[str, dict[str, None]] = {"best_known": {}, "absolute": {}, "as_published": {}}
        models: dict[str, Model] = {}
        seen: set[str] = set()
        for source, places in zip(self._sources, self._instance_places, strict=True):
            pairs = zip(source.manifest.instances, places, strict=True)
            joined = {one.label: instances[place] for one, place in pairs}
            for name, found in lists.items():
                found |= {
                    joined[old].label: None for old in getattr(source.manifest.info, name) or ()
                }
            for model in source.manifest.info.models:
                for new in (
                    joined[old] for old in model.instances if joined[old].label not in seen
                ):
                    empty = model.model_copy(update={"problem": new.problem, "instances": []})
                    models.setdefault(empty.model_dump_json(), empty).instances.append(new.label)
                    seen.add(new.label)
        found_all: dict[str, Any] = {name: list(found) for name, found in lists.items()}
        if all(one.manifest.info.as_published is None for one in self._sources):
            found_all["as_published"] = None
        return found_all | {"models": list(models.values())}
