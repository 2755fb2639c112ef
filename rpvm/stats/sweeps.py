"""How a study's settings are laid out in grids, planes and one-at-a-time sweeps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from rpvm.arrays import Ints, Mask
from rpvm.stats.levels import codes_of, grouped
from rpvm.study.info import Block

BUDGET_OPTIONS = ("k_max", "n_sto")
_MOST_PLANES = 4


@dataclass(frozen=True)
class Sweep:
    """Cells that differ in `options` alone, on every problem: as a grid, or one at a time.

    `rows` index `Design.cells`. `base` has the level of each option of a one-at-a-time sweep.
    """

    label: str
    options: tuple[str, ...]
    rows: Ints
    base: dict[str, str] | None = None


class Layout:
    """The sweeps among some cells, given each cell's key, label and option levels."""

    def __init__(
        self, blocks: Sequence[Block], cells: pd.Series, labels: pd.Series, settings: pd.DataFrame
    ) -> None:
        self._blocks, self._cells = blocks, pd.Index(cells)
        self._labels, self._settings = labels, settings

    @cached_property
    def unvaried(self) -> Ints:
        """The rows that are not merely a one-at-a-time change of another row."""
        return np.unique(np.concatenate([self._base_rows(block) for block in self._blocks]))

    @cached_property
    def grids(self) -> list[Sweep]:
        """The grid of each [[solvers]] entry that has one."""
        found = [(self._swept(block.grid, block), block) for block in self._blocks]
        found = [(options, block) for options, block in found if options]
        rows = [self._base_rows(block) for _, block in found]
        labels = self._contexts(rows, [options for options, _ in found])
        return [
            Sweep(label, options, part)
            for label, (options, _), part in zip(labels, found, rows, strict=True)
        ]

    @cached_property
    def variations(self) -> list[Sweep]:
        """The one-at-a-time changes of each [[solvers]] entry, at each point of its grid."""
        found: list[tuple[tuple[str, ...], Ints, Ints]] = []
        for block in self._blocks:
            options, base = self._swept(block.vary, block), self._base_rows(block)
            for rows in self.split(self._rows(block), block.grid) if options else ():
                centre = np.intersect1d(rows, base)
                found += [(options, rows, centre)] if len(centre) else []
        labels = self._contexts([centre for _, _, centre in found], [()] * len(found))
        return [
            Sweep(label, options, rows, {o: self._settings[o].iloc[centre[0]] for o in options})
            for label, (options, rows, centre) in zip(labels, found, strict=True)
        ]

    def planes(self, x: str | None = None, y: str | None = None) -> list[Sweep]:
        """The grids cut into planes over the options (y, x). An axis left open is chosen."""
        found: list[tuple[tuple[str, ...], Ints]] = []
        for grid in self.grids:
            if len(grid.options) >= 2 and {x, y} <= {*grid.options, None}:
                axes = self._axes(grid, x, y)
                others = [name for name in grid.options if name not in axes]
                found += [(axes, rows) for rows in self.split(grid.rows, others)]
        labels = self._contexts([rows for _, rows in found], [axes for axes, _ in found])
        return [Sweep(label, *plane) for label, plane in zip(labels, found, strict=True)]

    @cached_property
    def sweeps(self) -> list[Sweep]:
        """Grids, their planes and one-at-a-time changes, where these are few enough to read."""
        planes = self.planes()
        whole = {grid.rows.tobytes() for grid in self.grids}
        parts = [plane for plane in planes if plane.rows.tobytes() not in whole]
        return [*self.grids, *(parts if len(parts) <= _MOST_PLANES else []), *self.variations]

    def line(self, sweep: Sweep, option: str) -> Ints:
        """The rows of a sweep that show the effect of one option."""
        keep = np.ones(len(sweep.rows), dtype=bool)
        for name, level in (sweep.base or {}).items():
            if name != option:
                keep &= (self._settings[name].iloc[sweep.rows] == level).to_numpy()
        return sweep.rows[keep]

    def without(self, sweep: Sweep, unwanted: Mask) -> tuple[Sweep, list[str]]:
        """The sweep without the `unwanted` cells, and the option values that were dropped.

        Whole values are dropped, so that a grid stays complete. An option that is left with one
        value is no longer swept.
        """
        rows, dropped = sweep.rows, []
        while unwanted[rows].any():
            marked = pd.Series(unwanted[rows])
            shares = {n: marked.groupby(self._codes(n)[rows]).mean() for n in sweep.options}
            shares = {name: share for name, share in shares.items() if len(share) > 1}
            if not shares:
                break
            name = max(shares, key=lambda name: shares[name].max())
            code = shares[name].index[int(shares[name].argmax())]
            rows = rows[self._codes(name)[rows] != code]
            dropped.append(f"{name}={self._settings[name].cat.categories[code]}")
        options = tuple(n for n in sweep.options if len(np.unique(self._codes(n)[rows])) > 1)
        return replace(sweep, options=options, rows=rows), dropped

    def split(self, rows: Ints, options: Sequence[str]) -> list[Ints]:
        """`rows` in groups that agree in `options`."""
        if not options or not len(rows):
            return [rows]
        keys = np.column_stack([self._codes(name)[rows] for name in options])
        return [part for _, part in grouped(rows, np.unique(keys, axis=0, return_inverse=True)[1])]

    def _codes(self, option: str) -> Ints:
        return codes_of(self._settings[option])

    def _listed_rows(self, block: Block) -> Ints:
        rows = self._cells.get_indexer(pd.Index(block.cells))
        return np.asarray(rows[rows >= 0], dtype=np.int64)

    def _rows(self, block: Block) -> Ints:
        return np.unique(self._listed_rows(block))

    def _base_rows(self, block: Block) -> Ints:
        """The rows without a one-at-a-time change. An entry lists these before the others."""
        rows = self._listed_rows(block)
        for name in block.vary:
            ranks = self._codes(name)[rows]
            rows = rows[ranks == ranks[:1]]
        return np.unique(rows)

    def _swept(self, options: Sequence[str], block: Block) -> tuple[str, ...]:
        rows = self._rows(block)
        return tuple(name for name in options if self._settings[name].iloc[rows].nunique() > 1)

    def _axes(self, grid: Sweep, x: str | None, y: str | None) -> tuple[str, str]:
        sizes = self._settings.iloc[grid.rows].nunique()
        paired = set(BUDGET_OPTIONS) <= set(grid.options)
        free = [name for name in grid.options if name not in (x, y)]
        free.sort(key=lambda name: name if paired and name in BUDGET_OPTIONS else "~")
        if not paired:
            free.sort(key=lambda name: -sizes[name])
        y = y or free.pop(0)
        return y, x or free.pop(0)

    def _contexts(self, groups: Sequence[Ints], moving: Sequence[Sequence[str]]) -> list[str]:
        """Name each group of rows by the fixed settings in which it differs from the others."""
        methods = [self._labels.iloc[rows[0]] for rows in groups]
        codes = {name: self._codes(name) for name in self._settings.columns}
        fixed = [
            {name: ranks[rows[0]] for name, ranks in codes.items() if name not in options}
            for rows, options in zip(groups, moving, strict=True)
        ]
        seen: dict[tuple[str, str], set[int]] = {}
        for method, held in zip(methods, fixed, strict=True):
            for name, code in held.items():
                seen.setdefault((method, name), set()).add(code)
        prefix = self._labels.nunique() > 1
        labels = []
        for method, held in zip(methods, fixed, strict=True):
            differing = [name for name in held if len(seen[method, name]) > 1]
            words = [f"{n}={self._settings[n].cat.categories[held[n]]}" for n in differing]
            labels.append(", ".join([method] * prefix + words))
        return labels
