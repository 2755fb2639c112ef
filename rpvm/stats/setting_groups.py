"""Many settings of one method that form no grid: drawn by `count`, or written one by one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rpvm.arrays import Floats, Ints
from rpvm.stats.design import Design

_FEWEST_WRITTEN = 9  # Fewer are compared side by side.


@dataclass(frozen=True)
class SettingGroup:
    """`rows` index `Design.cells`, and differ in `options`. `size` counts their settings."""

    label: str
    options: tuple[str, ...]
    rows: Ints
    size: int
    drawn: bool


def setting_groups_of(design: Design) -> list[SettingGroup]:
    cells, blocks = design.cells, design.info.blocks
    groups = [
        (block.label or block.method, np.flatnonzero(cells["cell"].isin(block.cells)), True)
        for block in blocks
        if block.drawn
    ]
    single = np.array([not (block.grid or block.vary or block.drawn) for block in blocks])
    written = cells.loc[single[cells["block"].to_numpy()], "method"]
    for method, own in written.groupby(written, sort=False):
        groups += [(*group, False) for group in _of_one_solver(design, str(method), own.index)]
    found: dict[str, SettingGroup] = {}
    for name, rows, drawn in groups:
        options, size = _varying(design, rows), cells["solver"].iloc[rows].nunique()
        if options and (drawn or size >= _FEWEST_WRITTEN):
            label = f"{name} #{len(found) + 1}" if name in found else name
            found[label] = SettingGroup(label, options, rows, size, drawn)
    return list(found.values())


def drawn_setting_groups(design: Design) -> list[SettingGroup]:
    if not any(block.drawn for block in design.info.blocks):
        return []
    return [group for group in setting_groups_of(design) if group.drawn]


def _of_one_solver(design: Design, method: str, index: pd.Index) -> list[tuple[str, Ints]]:
    """A method's settings as one group, or as a group for each label.

    Labels separate them only if two settings have equal options, and so must differ in their code.
    """
    rows, labels = index.to_numpy(), design.labels[index]
    alike = design.layout.split(rows, _varying(design, rows))
    if labels.nunique() > 1 and len(alike) == design.cells["solver"].iloc[rows].nunique():
        return [(method, rows)]
    return [(str(label), own.index.to_numpy()) for label, own in labels.groupby(labels, sort=False)]


def _varying(design: Design, rows: Ints) -> tuple[str, ...]:
    sizes = design.settings.iloc[rows].nunique()
    return tuple(str(name) for name in sizes.index[sizes > 1] if name != design.info.label_column)


def is_ordered(design: Design, option: str, rows: Ints) -> bool:
    """Whether all of its values there are numbers."""
    is_flag = design.cells[option].iloc[rows].astype(str).isin(["True", "False"]).any()
    return bool(not is_flag and np.isfinite(design.numbers(option)[rows]).all())


@dataclass(frozen=True)
class Crossing:
    """The problems and the repeats that all of some settings have run.

    `rows` is by (setting, instance). Without such runs, it has no instances.
    """

    rows: Ints
    instances: list[str]
    repeats: Ints

    def of(self, by_repeat: Floats) -> Floats:
        """From (row, repeat) to (setting, instance, repeat)."""
        return by_repeat[:, self.repeats][self.rows]


def crossing_of(design: Design, rows: Ints) -> Crossing:
    """A problem on which no run has ended well is left out: it has no gaps."""
    cells = design.cells.iloc[rows]
    settings = pd.factorize(cells["solver"])[0]
    places, instances = pd.factorize(cells["instance"])
    table = np.full((settings.max() + 1, len(instances)), -1)
    table[settings, places] = rows
    lacking = np.isnan(design.log_gaps)[table] | (table < 0)[..., None]
    done = np.asarray(~lacking.any(axis=0))
    kept = np.asarray(done.any(axis=1))
    repeats = np.flatnonzero(done[kept].all(axis=0))
    kept &= bool(len(repeats))
    return Crossing(table[:, kept], list(instances[kept]), repeats)
