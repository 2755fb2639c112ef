"""The manifest of a plan: a column for each argument and option, and labels for people."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from rpvm.formatting import file_stems, shortest_distinct
from rpvm.model.space import numbered
from rpvm.stats.summary import COLUMNS as STATISTICS
from rpvm.storage.manifest import Manifest, StoredCell, StoredInstance, StoredSetting
from rpvm.study.info import Block, Model, StudyInfo
from rpvm.study.instances import Instance
from rpvm.study.plan import Plan
from rpvm.usercode.identity import plain, shown

_LIMITS = ("max_evals", "f_target")
_TAKEN = {
    *("cell", "problem", "method", "repeat", "seed", "status", "fun", "x", "nfev", "nit", "stop"),
    *("seconds", "host", "error", "instance", "solver", "block", "variables", "f_star", "f_ref"),
    *("target", "evals_to_target", "nfail", *STATISTICS),
}


def manifest_of(plan: Plan, title: str) -> Manifest:
    workload, spec = plan.workload, plan.spec
    limits = [
        vars(workload.limits(workload.instances[c.instance], workload.settings[c.setting]))
        for c in plan.cells
    ]
    used_limits = [name for name in _LIMITS if any(cell[name] is not None for cell in limits)]
    options = _columns((s.shown for s in workload.settings), "option_", _TAKEN)
    taken = {*_TAKEN, *_LIMITS, *options.values()}
    arguments = _columns((i.arguments for i in workload.instances), "arg_", taken)
    blocks = [_renamed(block, options) for block in plan.blocks]
    instances = _instances(plan, arguments)
    labelled = [
        (stored.label, one) for stored, one in zip(instances, workload.instances, strict=True)
    ]
    info = StudyInfo(
        title=title,
        repeats=spec.repeats,
        seed=spec.seed,
        tolerance=spec.tolerance,
        planned=len(plan.cells) * spec.repeats,
        arguments=list(arguments.values()),
        options=[*options.values(), *used_limits],
        blocks=blocks,
        best_known=[label for label, one in labelled if one.best_known],
        as_published=[label for label, one in labelled if one.as_published],
        absolute=[label for label, one in labelled if one.absolute],
        source=plan.source.text,
        models=_models(labelled),
    )
    cells = [StoredCell(**vars(c), **limit) for c, limit in zip(plan.cells, limits, strict=True)]
    noisy = [instance.noise_keys[0] for instance in workload.instances if instance.noisy]
    settings = _settings(plan, options)
    return Manifest(info=info, instances=instances, settings=settings, cells=cells, noisy=noisy)


def place_of(instance: Instance) -> str | None:
    """Where a program's folders are kept. An edited program's failures get a new place."""
    if not (instance.own and instance.own.is_program):
        return None
    return f"folders/{file_stems([instance.name])[0]}-{instance.version[:6]}"


def _models(labelled: list[tuple[str, Instance]]) -> list[Model]:
    models: dict[tuple[int, bool], Model] = {}
    for label, instance in labelled:
        if instance.own:
            key = instance.entry, bool(instance.noisy)
            models[key] = models.get(key) or _model(instance)
            models[key].instances.append(label)
    return list(models.values())


def _model(instance: Instance) -> Model:
    box, x0 = instance.box, np.full(instance.n, np.nan) if instance.x0 is None else instance.x0
    members = (box.variables or numbered(box, x0)).members
    pairs = zip(members, np.isnan(x0), strict=True)
    return Model(
        problem=instance.name,
        instances=[],
        variables=[
            replace(one, start=np.nan if drawn else one.start, values=tuple(plain(one.values)))
            for one, drawn in pairs
        ],
        named=bool(box.variables),
        loss=instance.own.loss if instance.own else None,
        noisy=bool(instance.noisy),
        has_constraints=bool(instance.constraints),
        constraint_tol=instance.constraint_tol,
        kept_folders=place_of(instance),
    )


def _columns(rows: Iterable[dict[str, Any]], prefix: str, taken: set[str]) -> dict[str, str]:
    """A column for each name: the name itself, unless another column has it."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    columns = {}
    for name in names:
        column = name
        while column in taken or (column != name and column in names):
            column = prefix + column
        columns[name] = column
    return columns


def _renamed(block: Block, columns: dict[str, str]) -> Block:
    return block.model_copy(
        update={
            "grid": [columns.get(name, name) for name in block.grid],
            "vary": [columns.get(name, name) for name in block.vary],
        }
    )


def _instances(plan: Plan, columns: dict[str, str]) -> list[StoredInstance]:
    instances = plan.workload.instances
    values = [plain(instance.arguments) for instance in instances]
    seen = _tally(zip((instance.name for instance in instances), values, strict=True))
    short = _short_numbers(values)
    return [
        StoredInstance(
            problem=instance.name,
            label=_label(
                instance.name,
                {
                    k: v
                    for k, v in own.items()
                    if instance.builtin or _varies(seen[instance.name], k)
                },
                short,
            ),
            arguments={columns[name]: value for name, value in own.items()},
            variables=instance.n,
            f_star=instance.f_star,
            model=instance.model,
        )
        for instance, own in zip(instances, values, strict=True)
    ]


def _settings(plan: Plan, columns: dict[str, str]) -> list[StoredSetting]:
    """A label names what its entry sweeps, and what differs from the method's usual value."""
    settings = plan.workload.settings
    values = [plain(s.shown | {name: getattr(s, name) for name in _LIMITS}) for s in settings]
    seen = _tally(zip((setting.name for setting in settings), values, strict=True))
    block_of = {key: b for b, block in reversed([*enumerate(plan.blocks)]) for key in block.cells}
    blocks = {cell.setting: block_of[cell.key] for cell in plan.cells}
    stored, short = [], _short_numbers(values)
    for index, (setting, own) in enumerate(zip(settings, values, strict=True)):
        block, counts = blocks.get(index, 0), seen[setting.name]
        told = {
            name: value
            for name, value in own.items()
            if value is not None
            and (name in plan.blocks[block].grid or _varies(counts, name))
            and (name in plan.blocks[block].grid or not _usual(counts, name, value))
        }
        options = {columns[name]: own[name] for name in setting.shown}
        label = _label(setting.name, told, short)
        stored.append(StoredSetting(method=setting.name, label=label, block=block, options=options))
    return stored


Tally = dict[str, Counter[str]]
_ALL = ""


def _tally(rows: Iterable[tuple[str, dict[str, Any]]]) -> dict[str, Tally]:
    """For each owner and each of its keys, how often each value occurs."""
    seen: dict[str, Tally] = defaultdict(lambda: defaultdict(Counter))
    for owner, values in rows:
        seen[owner][_ALL][_ALL] += 1
        for name, value in values.items():
            seen[owner][name][shown(value)] += 1
    return seen


def _varies(counts: Tally, name: str) -> bool:
    return len(counts[name]) > 1 or counts[name].total() < counts[_ALL].total()


def _usual(counts: Tally, name: str, value: Any) -> bool:
    return 2 * counts[name][shown(value)] > counts[_ALL][_ALL]


def _short_numbers(rows: list[dict[str, Any]]) -> dict[tuple[str, float], str]:
    """For the long numbers that a range makes, the fewest digits that tell them apart."""
    numbers: dict[str, set[float]] = defaultdict(set)
    for name, value in (pair for row in rows for pair in row.items()):
        if type(value) in (int, float) and abs(value) < 1e300:
            numbers[name].add(value)
    return {
        (name, value): text
        for name, values in numbers.items()
        for value, text in zip(values, shortest_distinct([*values]), strict=True)
        if float(f"{value:.6g}") != value != round(value)
    }


def _label(name: str, values: dict[str, Any], short: dict[tuple[str, float], str]) -> str:
    details = ", ".join(
        f"{key}={(type(value) is float and short.get((key, value))) or shown(value)}"
        for key, value in values.items()
    )
    return f"{name} ({details})" if details else name
