"""The distinct points at which runs ended. A mean of x across two of them is no minimiser."""

import math
from numbers import Real

import numpy as np
import pandas as pd

from rpvm.arrays import Floats, Ints
from rpvm.errors import InputError
from rpvm.stats.design import Design, Names, Tables
from rpvm.stats.summary import SAME_POINT, floors_by_instance, near, with_size_of
from rpvm.study.columns import told_apart
from rpvm.study.info import PARAM

# The first repeats of a cell fix every frequency to within a point.
MOST_RUNS = 10_000


def minimisers(
    results: Tables,
    *,
    radius: float = SAME_POINT,
    solvers: Names = None,
    problems: Names = None,
    tolerance: float | None = None,
) -> pd.DataFrame:
    """List the distinct points at which runs ended, with the lowest value first.

    The runs are those of each problem's best cell, or those of `solvers`. `share` is the share of
    the runs without a failure that ended at the point.

    The best run that is not yet in a group starts a new group at its point x. Each remaining run
    joins the group if it is within `radius` × max(s, |x_i|) of x in every coordinate i. The scale s
    is at most 1. It is smaller for a variable with narrow bounds, and 0 for a variable on a log
    scale. Integer variables must be equal.
    """
    if not (isinstance(radius, Real) and 0 <= radius < math.inf):
        raise InputError(f"radius must be a finite number from 0 up, not {radius!r}")
    return minimisers_for(Design(results, problems, tolerance), radius, solvers)


def minimisers_for(
    design: Design, radius: float = SAME_POINT, solvers: Names = None
) -> pd.DataFrame:
    if solvers is None:
        rows = design.leaders().index.to_numpy()
    else:
        rows = np.flatnonzero(design.of_solvers(solvers))
    runs = design.read("runs", ["fun", "x"], rows, MOST_RUNS).dropna(subset="fun")
    keys = design.cells[["instance", "solver", "cell"]].to_numpy()
    records, floors = [], floors_by_instance(design.info)
    for _, ends in runs.sort_values("fun", kind="stable").groupby("row"):
        points, values = np.stack(ends["x"].tolist()), ends["fun"].to_numpy()
        key, sign = keys[row := ends["row"].iloc[0]], design.signs[row]
        for founder, count in _gather(
            points, radius, with_size_of(points[0], floors.get(key[0], 1.0))
        ):
            found = sign * values[founder], points[founder], count, count / len(points)
            records.append((*key, *found))
    table = pd.DataFrame(
        records, columns=["instance", "solver", "cell", "fun", "x", "runs", "share"]
    )
    models = {k: model for k, model in design.info.models_by_instance().items() if model.named}
    pairs = zip(table["instance"], table["x"], strict=True)
    params = pd.DataFrame([models[k].space.params(x) if k in models else {} for k, x in pairs])
    columns = told_apart([PARAM + name for name in params.columns])
    return table.join(params.set_axis(list(columns.values()), axis=1))


def _gather(points: Floats, radius: float, floors: Floats | float) -> list[tuple[int, int]]:
    """Each group's first point and size. Sorting one coordinate saves most comparisons."""
    finite = np.nan_to_num(points, posinf=0.0, neginf=0.0)  # A listed value may be infinite.
    lead = finite[:, finite.std(axis=0).argmax()]
    order: Ints = np.argsort(lead)
    reach = 2 * radius * np.maximum(1.0, np.abs(lead))
    starts = np.searchsorted(lead[order], lead - reach, side="left")
    stops = np.searchsorted(lead[order], lead + reach, side="right")
    free = np.ones(len(points), dtype=bool)
    groups = []
    for founder in range(len(points)):
        if free[founder]:
            around = order[starts[founder] : stops[founder]]
            around = around[free[around]]
            members = around[near(points[around], points[founder], radius, floors).all(axis=1)]
            free[members] = False
            groups.append((founder, len(members)))
    return groups
