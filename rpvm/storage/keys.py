"""The key columns of the tables: a row for each cell, with a type for each argument and option."""

from typing import Any

import numpy as np
import pandas as pd

from rpvm.goal.targets import NOISE_MARGIN
from rpvm.storage.index import Index
from rpvm.storage.manifest import Manifest
from rpvm.study.info import LIMITS, StudyInfo
from rpvm.usercode.identity import shown


def key_columns(manifest: Manifest) -> pd.DataFrame:
    info, cells = manifest.info, manifest.cells
    instances = [manifest.instances[cell.instance] for cell in cells]
    settings = [manifest.settings[cell.setting] for cell in cells]
    columns: dict[str, Any] = {"cell": [cell.key for cell in cells]}
    columns["problem"] = [instance.problem for instance in instances]
    for name in info.arguments:
        columns[name] = typed_keys([instance.arguments.get(name) for instance in instances])
    columns["method"] = [setting.method for setting in settings]
    for name in info.options:
        if name in LIMITS:
            columns[name] = typed_keys([getattr(cell, name) for cell in cells])
        else:
            columns[name] = typed_keys([setting.options.get(name) for setting in settings])
    return pd.DataFrame(columns)


def varying_keys(info: StudyInfo) -> list[str]:
    """The key columns of the long tables, which leave out the options that are not swept."""
    swept = {name for block in info.blocks for name in [*block.grid, *block.vary, *block.drawn]}
    if any(block.label for block in info.blocks):
        swept.add(info.label_column)
    options = [name for name in info.options if name in swept]
    return ["cell", "problem", *info.arguments, "method", *options]


def typed_keys(values: list[Any]) -> Any:
    """Whole numbers and flags keep their type where some cells lack them. A mixture is text."""
    kinds = {type(value) for value in values} - {type(None)}
    gaps = None in values
    if kinds == {bool}:
        return pd.Series(values, dtype="boolean" if gaps else bool)
    if kinds == {int} and all(abs(value or 0) < 2**63 for value in values):
        return pd.Series(values, dtype="Int64" if gaps else np.int64)
    if kinds <= {int, float}:
        return pd.Series(values, dtype=float)
    return [None if value is None else shown(value) for value in values]


def context_columns(index: Index) -> tuple[pd.DataFrame, StudyInfo]:
    """Labels, and the value that counts as the minimum: f*, or else the best one found.

    The study's description comes back with what the runs show of each model's scale and noise.
    """
    manifest = index.manifest
    instances = [manifest.instances[cell.instance] for cell in manifest.cells]
    settings = [manifest.settings[cell.setting] for cell in manifest.cells]
    labels = pd.Series([instance.label for instance in instances])
    f_star = pd.Series([instance.f_star for instance in instances], dtype=float)
    found = pd.Series(index.best).replace(np.inf, np.nan)
    f_ref = f_star.fillna(found.groupby(labels).transform("min"))
    starts = np.array([instance.start_value for instance in instances], dtype=float)
    gaps = (np.fmax(index.highest_start, starts) - f_ref).groupby(labels).max()
    models = [name for name, one in manifest.info.models_by_instance().items() if not one.unit]
    gaps = gaps[gaps.between(0, 1) & gaps.index.isin(models)]
    # No tolerance is finer than the noise. The lowest of several means is itself a lucky one.
    errors = pd.DataFrame(index.fun_se).median(axis=1).astype(float) * (
        NOISE_MARGIN + f_star.isna()
    )
    noise = errors.groupby(labels).min().dropna()
    learnt = {"start_gaps": gaps.to_dict(), "noise_margins": noise.to_dict()}
    info = manifest.info.model_copy(update=learnt)
    margin = info.target_gaps(labels.tolist(), np.asarray(f_ref, dtype=float))
    return pd.DataFrame(
        {
            "instance": [instance.label for instance in instances],
            "solver": [setting.label for setting in settings],
            "block": [setting.block for setting in settings],
            "variables": [instance.variables for instance in instances],
            "f_star": f_star,
            "f_ref": f_ref,
            "target": f_ref + margin,
        }
    ), info
