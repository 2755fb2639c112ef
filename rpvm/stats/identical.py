"""Cells whose repeats are all the same run, as those of a deterministic search from one start."""

import numpy as np

from rpvm.stats.design import Design

_MOST_REPEATS = 200


def identical_cells(design: Design) -> set[str]:
    """Their runs end at one point, and had the same best value after each number of evaluations."""
    cells = design.cells
    alike = (cells["runs"] > 1) & (cells["failed"] == 0) & (cells["fun_best"] == cells["fun_worst"])
    rows = np.array([row for row in np.flatnonzero(alike) if not cells["x_var"][row].any()])
    if not len(rows):
        return set()
    steps = design.read("traces", ["nfev", "fun"], rows, _MOST_REPEATS).value_counts()
    runs = design.read("runs", ["repeat"], rows, _MOST_REPEATS)["row"].value_counts()
    fewest = steps.groupby("row").min()
    return {*cells.loc[fewest.index[fewest >= runs[fewest.index]], "cell"]}
