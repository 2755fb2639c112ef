"""Each problem's k_max × n_sto grid as text, for a terminal."""

from itertools import accumulate

import pandas as pd

from rpvm.formatting import MISSING, number, percent
from rpvm.stats.design import Design
from rpvm.stats.sweeps import Sweep

GRID_KEY = "Columns are n_sto. The gap is from E to the minimum. * marks the best setting."
_MOST_PROBLEMS, _MOST_COLUMNS = 12, 12


def budget_grids(design: Design) -> dict[str, dict[str, pd.DataFrame]]:
    """By problem and title: the gaps, and the rates of the planes that have a success.

    Empty unless the planes hold every cell, and fit side by side.
    """
    planes = design.layout.planes(x="n_sto", y="k_max")
    columns = sum(design.settings["n_sto"].iloc[plane.rows].nunique() for plane in planes)
    whole = len({row for plane in planes for row in plane.rows.tolist()}) == len(design.cells)
    if not whole or columns > _MOST_COLUMNS or len(design.instances) > _MOST_PROBLEMS:
        return {}
    cells, grids = design.cells, {}
    gaps = cells["gap_mean"].map(lambda gap: number(gap, 1))
    gaps[design.leaders().index] += "*"
    rates, successes = cells["success_rate"].map(percent), design.column("successes")
    for instance, rows in design.by_instance().items():
        own = [
            Sweep(p.label, p.options, design.by_instance(p.rows).get(instance, rows[:0]))
            for p in planes
        ]
        solved = [plane for plane in own if successes[plane.rows].any()]
        rate = "success" if cells["f_star"].iloc[rows].notna().all() else "agreement"
        tables = [("gap", gaps, [plane for plane in own if len(plane.rows)]), (rate, rates, solved)]
        grids[instance] = dict(_grid(design, *table) for table in tables if table[2])
    return grids


def _grid(
    design: Design, name: str, texts: pd.Series, planes: list[Sweep]
) -> tuple[str, pd.DataFrame]:
    levels = design.settings[["k_max", "n_sto"]].assign(text=texts)
    parts = [
        levels.loc[plane.rows]
        .pivot(index="k_max", columns="n_sto", values="text")
        .dropna(axis=1, how="all")
        for plane in planes
    ]
    grid = pd.concat(parts, axis=1).dropna(how="all").fillna(MISSING)
    for end in reversed(list(accumulate(len(part.columns) for part in parts[:-1]))):
        grid.insert(end, "│", "│", allow_duplicates=True)
    title = ": ".join(filter(None, [name, " │ ".join(plane.label for plane in planes)]))
    return title, grid.rename_axis("k_max").reset_index(allow_duplicates=True)
