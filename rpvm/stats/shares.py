"""Which option matters: the share of the variance of the logarithmic gap that each accounts for."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rpvm.arrays import Floats, Ints
from rpvm.stats.design import Design, Names, Sweep

if TYPE_CHECKING:
    from rpvm.study.results import Results

INTERACTIONS, CHANCE = "interactions", "chance"


def variance_shares(results: Results, *, problems: Names = None) -> pd.DataFrame:
    """Split the variance of log10(gap) in each sweep among options, interactions and chance.

    Gaps within the target count as equal, and a failed run as the problem's worst. The shares of
    one `instance` and `sweep` add up to 1, or are NaN when all runs end alike. `decades` is the
    distance between an option's best and worst value. A sweep appears once each of its cells has
    two runs.
    """
    return shares_for(Design(results, problems))


def shares_for(design: Design) -> pd.DataFrame:
    records = []
    if design.sweeps:
        means, variances = _log_gaps(design)
        ready = (design.column("runs") >= 2) & np.isfinite(means)
        for name, sweep in zip(_titles(design.sweeps), design.sweeps, strict=True):
            records += _sweep_records(
                design, name, sweep, np.where(ready, means, np.nan), variances
            )
    columns = ["instance", "sweep", "source", "share", "decades"]
    return pd.DataFrame(records, columns=columns).astype({"share": float, "decades": float})


def _titles(sweeps: list[Sweep]) -> list[str]:
    titles: list[str] = []
    for sweep in sweeps:
        kind = "one at a time" if sweep.base else " × ".join(sweep.options)
        title = f"{kind} ({sweep.label})" if sweep.label else kind
        titles.append(f"{title} #{len(titles) + 1}" if title in titles else title)
    return titles


def _log_gaps(design: Design) -> tuple[Floats, Floats]:
    """The mean and the population variance of each cell's log10(gap)."""
    rows, gaps = design.gaps
    worst = design.cells.groupby("instance")["fun_worst"].transform("max") - design.cells["f_ref"]
    gaps = np.where(np.isnan(gaps), worst.to_numpy(dtype=float)[rows], gaps)
    logs = pd.Series(np.log10(np.maximum(gaps, design.target_gap[rows]))).groupby(rows)
    every = design.cells.index
    return logs.mean().reindex(every).to_numpy(), logs.var(ddof=0).reindex(every).to_numpy()


def _sweep_records(
    design: Design, name: str, sweep: Sweep, means: Floats, variances: Floats
) -> list[tuple[str, str, str, float, float]]:
    lines = {option: design.by_instance(design.line(sweep, option)) for option in sweep.options}
    codes = {option: design.codes(option) for option in sweep.options}
    records = []
    for instance, rows in design.by_instance(sweep.rows).items():
        if np.isnan(means[rows]).any():
            continue
        effects = {o: _level_means(means, codes[o], lines[o][instance]) for o in sweep.options}
        parts = {option: float(levels.var()) for option, levels in effects.items()}
        # Changes made one at a time cannot show interactions, so their effects are taken to add.
        if not sweep.base and len(parts) > 1:
            parts[INTERACTIONS] = max(float(means[rows].var()) - sum(parts.values()), 0.0)
        parts[CHANCE] = float(variances[rows].mean())
        total = sum(parts.values())
        for source, part in parts.items():
            share = part / total if total > 1e-24 else math.nan  # below this lies only rounding
            decades = float(np.ptp(effects[source])) if source in effects else math.nan
            records.append((instance, name, source, share, decades))
    return records


def _level_means(means: Floats, codes: Ints, rows: Ints) -> Floats:
    levels = np.unique(codes[rows], return_inverse=True)[1]
    return np.bincount(levels, means[rows]) / np.bincount(levels)
