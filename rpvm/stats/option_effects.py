"""Which option matters among settings that form no grid: Sobol indices of the logarithmic gap."""

import numpy as np
import pandas as pd

from rpvm.arrays import Floats
from rpvm.stats.design import Design, Names, Tables
from rpvm.stats.setting_groups import (
    Crossing,
    SettingGroup,
    crossing_of,
    is_ordered,
    setting_groups_of,
)
from rpvm.stats.sobol import Indices, indices_of

ALL_PROBLEMS = "all problems"
_MOST_ROWS = 100_000
_BY_OPTION = ["first", "first_low", "first_high", "total", "total_low", "total_high", "influential"]
_BY_PROBLEM = ["explained", "noise", "verdict", "note"]


def option_indices(
    results: Tables, *, problems: Names = None, tolerance: float | None = None
) -> pd.DataFrame:
    """Compute Sobol indices that show how much each option affects log10(gap).

    The indices are for settings that were drawn with `count`, or for nine or more settings that
    were written one by one. For a grid the table is empty, and `variance_shares` answers the same
    question.

    `first` is the share of the variance between settings that an option causes alone, and `total`
    includes its interactions. Both have 95% confidence intervals, and `influential` says whether an
    effect is shown. Unless `verdict` is "ok", the indices are NaN and `note` says why.

    The rows whose `instance` is "all problems" describe the mean of log10(gap) over the problems.
    All gaps within the target count as equal, and a failed run counts as the problem's worst run.
    """
    design = Design(results, problems, tolerance)
    return indices_for(design, setting_groups_of(design))


def indices_for(
    design: Design, setting_groups: list[SettingGroup], most: int | None = None
) -> pd.DataFrame:
    """The indices for all problems together, and for each of the first `most` problems."""
    records = [
        (
            *(group.label, instance, option),
            *(getattr(found, name)[place] for name in _BY_OPTION),
            *(getattr(found, name) for name in _BY_PROBLEM),
        )
        for group in setting_groups
        for instance, found in _by_problem(design, group, most)
        for place, option in enumerate(group.options)
    ]
    return pd.DataFrame(
        records, columns=["solver", "instance", "option", *_BY_OPTION, *_BY_PROBLEM]
    )


def log_gaps_by_problem(
    design: Design, crossing: Crossing, most: int | None = None
) -> tuple[list[str], Floats]:
    """By (setting, problem, repeat), with the problems' names. The mean of several comes first."""
    logs = crossing.of(design.log_gaps)
    if len(crossing.instances) < 2:
        return crossing.instances, logs
    together = logs.mean(axis=1, keepdims=True)
    return [ALL_PROBLEMS, *crossing.instances[:most]], np.hstack([together, logs[:, :most]])


def _by_problem(design: Design, group: SettingGroup, most: int | None) -> list[tuple[str, Indices]]:
    if not (crossing := crossing_of(design, group.rows)).instances:
        return []
    names, logs = log_gaps_by_problem(design, crossing, most)
    logs = logs[..., : max(_MOST_ROWS // len(logs), 2)]
    # A repeat's seed moves all settings alike. That is no noise in their differences.
    logs = (logs - logs.mean(axis=0)).round(12)
    rows = crossing.rows[:, 0]
    ordered = np.array([is_ordered(design, option, rows) for option in group.options])
    columns = [
        (design.numbers(option) if is_number else design.codes(option))[rows]
        for option, is_number in zip(group.options, ordered, strict=True)
    ]
    inputs = np.repeat(np.array(columns, dtype=float).T, logs.shape[2], axis=0)
    outputs = logs.transpose(0, 2, 1).reshape(len(inputs), -1)
    return list(zip(names, indices_of(inputs, outputs, group.options, ~ordered), strict=True))
