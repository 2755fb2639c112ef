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
from rpvm.study.columns import is_among, told_apart
from rpvm.study.info import ARGUMENT, LIMITS, OPTION, Block, Model, StudyInfo
from rpvm.study.instances import Instance
from rpvm.study.plan import Plan
from rpvm.usercode.identity import key_of, plain, shown

_TAKEN = {
    *("cell", "problem", "method", "repeat", "seed", "status", "fun", "x", "nfev", "nit", "stop"),
    *("seconds", "host", "error", "instance", "solver", "block", "variables", "f_star", "f_ref"),
    *("target", "evals_to_target", "nfail", *STATISTICS),
}
# These came after a release, in which an argument of such a name had that column.
_LATER_COLUMNS = {"rounds", "fun_se", "maxcv", "parts", "folder"}
_LATER_OPTIONS = {"asynchronous", "label", "perturbation", "xi", "dynamics", "temperature"}


def manifest_of(plan: Plan, title: str) -> Manifest:
    workload, spec = plan.workload, plan.spec
    limits = [
        vars(workload.limits(workload.instances[c.instance], workload.settings[c.setting]))
        for c in plan.cells
    ]
    used_limits = [name for name in LIMITS if any(cell[name] is not None for cell in limits)]
    arguments, options = key_names(
        (name for instance in workload.instances for name in instance.shown),
        (name for setting in workload.settings for name in setting.shown),
    )
    blocks = [renamed(block, options) for block in plan.blocks]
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
    models: dict[tuple[Any, ...], Model] = {}
    for label, instance in labelled:
        if instance.own:
            key = instance.entry, bool(instance.noisy), instance.goal, _pool(instance)
            models[key] = models.get(key) or _model(instance)
            models[key].instances.append(label)
    return list(models.values())


def _model(instance: Instance) -> Model:
    box, x0 = instance.box, np.full(instance.n, np.nan) if instance.x0 is None else instance.x0
    observed = instance.goal.observed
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
        goal=replace(instance.goal, observed=None),
        pool=_pool(instance),
        unit=instance.goal.unit,
        predictions=observed.names_of_predictions if observed else [],
        is_fit=bool(instance.request),
    )


def _pool(instance: Instance) -> str:
    goal = instance.goal
    if not goal.requirements:
        return ""
    unlimited = replace(
        instance, own=instance.own and replace(instance.own, goal=replace(goal, requirements=()))
    )
    return key_of(unlimited.identity, instance.version)


def key_names(
    arguments: Iterable[str], options: Iterable[str]
) -> tuple[dict[str, str], dict[str, str]]:
    """The columns of the arguments, and of the options."""
    arguments = list(dict.fromkeys(arguments))
    earlier = {name.lower() for name in arguments} & _LATER_OPTIONS
    for_options = _columns([*dict.fromkeys(options)], OPTION, {*_TAKEN, *LIMITS, *earlier})
    return _columns(arguments, ARGUMENT, {*_TAKEN, *LIMITS, *for_options.values()}), for_options


def _columns(names: list[str], prefix: str, taken: set[str]) -> dict[str, str]:
    """A column for each name: the name itself, unless another column has it."""
    columns = {}
    for name in names:
        column = name
        while is_among(column, taken | (_LATER_COLUMNS - {column})) or (
            column != name and is_among(column, names)
        ):
            column = prefix + column
        columns[name] = column
    distinct = told_apart(list(columns.values()))
    return {name: distinct[column] for name, column in columns.items()}


def renamed(block: Block, columns: dict[str, str]) -> Block:
    return block.model_copy(
        update={
            "grid": [columns.get(name, name) for name in block.grid],
            "vary": [columns.get(name, name) for name in block.vary],
            "drawn": [columns.get(name, name) for name in block.drawn],
        }
    )


def _instances(plan: Plan, columns: dict[str, str]) -> list[StoredInstance]:
    instances = plan.workload.instances
    values = [plain(instance.shown) for instance in instances]
    names, whole = [one.name for one in instances], [bool(one.builtin) for one in instances]
    labels = instance_labels(names, values, whole)
    return [
        StoredInstance(
            problem=instance.name,
            label=label,
            arguments={columns[name]: value for name, value in own.items()},
            variables=instance.n,
            f_star=instance.f_star,
            model=instance.model,
            identity=instance.identity,
            version=instance.version,
            fit=instance.fit_key(plan.spec.seed),
        )
        for instance, own, label in zip(instances, values, labels, strict=True)
    ]


def instance_labels(names: list[str], values: list[dict[str, Any]], whole: list[bool]) -> list[str]:
    """A label names the arguments that vary or, if `whole`, all of them."""
    seen, short = _tally(zip(names, values, strict=True)), _short_numbers(values)
    return [
        _label(name, {k: v for k, v in own.items() if every or _varies(seen[name], k)}, short)
        for name, own, every in zip(names, values, whole, strict=True)
    ]


def _settings(plan: Plan, columns: dict[str, str]) -> list[StoredSetting]:
    settings = plan.workload.settings
    values = [plain(s.shown | {name: getattr(s, name) for name in LIMITS}) for s in settings]
    block_of = {key: b for b, block in reversed([*enumerate(plan.blocks)]) for key in block.cells}
    homes = {cell.setting: block_of[cell.key] for cell in plan.cells}
    blocks = [homes.get(index, 0) for index in range(len(settings))]
    names = [setting.label or setting.name for setting in settings]
    swept = [plan.blocks[block].grid + plan.blocks[block].drawn for block in blocks]
    labels = setting_labels(names, values, swept)
    return [
        StoredSetting(
            method=setting.name,
            label=label,
            block=block,
            options={columns[name]: own[name] for name in setting.shown},
            version=setting.version,
        )
        for setting, own, label, block in zip(settings, values, labels, blocks, strict=True)
    ]


def setting_labels(
    names: list[str], values: list[dict[str, Any]], grids: list[list[str]]
) -> list[str]:
    """A label names what its entry sweeps, and what differs from the method's usual value."""
    seen, short = _tally(zip(names, values, strict=True)), _short_numbers(values)
    labels = []
    for name, own, grid in zip(names, values, grids, strict=True):
        told = {
            key: value
            for key, value in own.items()
            if value is not None
            and (key in grid or (_varies(seen[name], key) and not _usual(seen[name], key, value)))
        }
        labels.append(_label(name, told, short))
    return labels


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
