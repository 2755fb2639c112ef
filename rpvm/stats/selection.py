"""Which cells stand side by side, when a study has more than a figure or a sentence can hold."""

import numpy as np
import pandas as pd

from rpvm.arrays import Ints
from rpvm.stats.design import Design, Names
from rpvm.stats.ranking import ranking_for
from rpvm.stats.setting_groups import SettingGroup, drawn_setting_groups

MOST_LINES = 8
_FEW_LINES = 3


def contenders(design: Design, solvers: Names = None) -> Ints:
    """The rows of `solvers`, or else those worth a line of their own."""
    if solvers is not None:
        return np.flatnonzero(design.of_solvers(solvers))
    few = design.cells["solver"].nunique() <= MOST_LINES
    rows = np.arange(len(design.cells)) if few else design.layout.unvaried
    rows = rows[design.column("runs")[rows] > 0]
    if "k_max" not in design.settings:
        return rows
    # A run with a smaller k_max is the beginning of the longer one.
    keys = pd.concat(
        [design.cells["instance"], design.labels.rename("method"), design.settings], axis=1
    ).iloc[rows]
    others = [name for name in keys.columns if name != "k_max"]
    longest = keys.sort_values("k_max").drop_duplicates(others, keep="last")
    return np.sort(longest.index.to_numpy())


def with_leaders(design: Design, rows: Ints, setting_groups: list[SettingGroup]) -> Ints:
    """`rows`, in which each group has its best setting alone, or a few if there is no other."""
    for group in setting_groups:
        if len(ranking := ranking_for(design, group.rows)):
            others = np.setdiff1d(rows, group.rows)
            best = ranking["solver"].head(1 if len(others) else _FEW_LINES)
            rows = np.union1d(others, np.flatnonzero(design.cells["solver"].isin(best)))
    return rows


def rivals(design: Design, solvers: Names = None) -> pd.DataFrame:
    """The cells to compare, with a `line` label, on the problems that all of them have run."""
    rows = contenders(design, solvers)
    if solvers is None:
        rows = with_leaders(design, rows, drawn_setting_groups(design))
    rows = rows[design.column("runs")[rows] > 0]
    lines = design.cells.iloc[rows].assign(line=design.describe(rows))
    if solvers is None:
        lines = best_of_each_method(design, lines)
    return lines[lines.groupby("instance")["line"].transform("size") == lines["line"].nunique()]


def best_of_each_method(design: Design, lines: pd.DataFrame) -> pd.DataFrame:
    """Where `line` has too many values, keep equally many of each method."""
    if lines["line"].nunique() <= MOST_LINES:
        return lines
    methods = lines.groupby(design.labels.loc[lines.index], sort=False)
    each = max(MOST_LINES // methods.ngroups, 1)
    return pd.concat([best_few(design, part, "line", each) for _, part in methods])


def best_few(design: Design, lines: pd.DataFrame, column: str, most: int) -> pd.DataFrame:
    """Keep the `most` values of `column` whose cells rank highest on their problems."""
    places = design.ranked().groupby("instance").cumcount()
    places = places.reindex(lines.index, fill_value=len(design.cells))
    return lines[lines[column].isin(places.groupby(lines[column]).mean().nsmallest(most).index)]
