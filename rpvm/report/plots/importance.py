"""The shares of variance, as bars."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from rpvm.report.plots.axes import share_ticks
from rpvm.report.plots.canvas import WHOLE, Canvas, Frame, Grid, NothingToDraw
from rpvm.report.plots.setting_groups import draw_option_indices
from rpvm.report.plots.style import colour, ink_on, small, style
from rpvm.report.plots.text_fit import fit, width
from rpvm.stats.design import Design, Names
from rpvm.stats.option_effects import indices_for
from rpvm.stats.setting_groups import setting_groups_of
from rpvm.stats.shares import CHANCE, INTERACTIONS, shares_for
from rpvm.storage.results import Results

MOST_SWEEPS = 6
_OTHERS = {INTERACTIONS: "0.55", CHANCE: "0.86"}


def importance(
    results: Results,
    *,
    problems: Names = None,
    tolerance: float | None = None,
    width: float | None = None,
    ax: Axes | None = None,
    panel: int | str | None = None,
) -> Figure:
    """Draw how much each option matters, with a bar for each problem.

    Each of up to six sweeps has a panel, and the numbers are those of `rpvm.stats.variance_shares`.
    If the study has no sweep, the figure shows `rpvm.stats.option_indices` instead, with a panel
    for each problem.
    """
    design, frame = Design(results, problems, tolerance), Frame(width, ax, panel)
    if not design.layout.sweeps and (setting_groups := setting_groups_of(design)):
        return draw_option_indices(indices_for(design, setting_groups), frame)
    return draw_importance(shares_for(design), frame)


@style()
def draw_importance(shares: pd.DataFrame, frame: Frame = WHOLE) -> Figure:
    if shares["share"].isna().all():
        raise NothingToDraw("shares of variance need a finished sweep whose runs differ")
    sweeps = list(shares["sweep"].unique())[:MOST_SWEEPS]
    shares = shares[shares["sweep"].isin(sweeps)]
    instances = list(shares["instance"].unique())
    sources = list(shares["source"].unique())
    options = [source for source in sources if source not in _OTHERS]
    colours = {option: colour(place % 7) for place, option in enumerate(options)}
    colours |= {source: grey for source, grey in _OTHERS.items() if source in sources}
    columns = 2 if len(sweeps) == 4 else min(len(sweeps), 3)
    indent = min(max(map(width, instances)), 1.9)
    indent = min(indent, frame.room((0.15, 0.25, 0, 0)) / 2)
    size = {1: 4.5, 2: 3.1}.get(columns, 2.1), 0.24 * len(instances) + 0.1
    grid = Grid(frame, sweeps, columns, size, (indent + 0.15, 0.25, 0.42, 0.45), same_height=True)
    canvas = Canvas(grid, {source: Patch(color=fill) for source, fill in colours.items()})
    for place, axes in canvas.panels():
        own = shares[shares["sweep"] == sweeps[place]]
        table = own.pivot(index="instance", columns="source")["share"]
        _draw_bars(axes, pd.DataFrame(table), instances, colours, canvas.size[0])
        axes.set_yticks(range(len(instances)), [fit(name, indent + 0.01) for name in instances])
        share_ticks(axes.xaxis, 2)
        axes.set(xlim=(0, 1), ylim=(len(instances) - 0.5, -0.5), xlabel="share of variance")
        axes.tick_params(axis="y", length=0)
    return canvas.figure


def _draw_bars(
    axes: Axes, table: pd.DataFrame, instances: list[str], colours: dict[str, str], inches: float
) -> None:
    sources = [source for source in colours if source in table]
    for place, instance in enumerate(instances):
        shares = table.reindex([instance])[sources].to_numpy()[0]
        if np.isnan(shares).all():
            reason = "all runs end alike" if instance in table.index else "too few runs"
            axes.text(0.02, place, reason, va="center", size=small(), color="0.4")
            continue
        starts = np.cumsum(shares) - shares
        spans = list(zip(starts, shares, strict=True))
        fills = [colours[source] for source in sources]
        axes.broken_barh(spans, (place - 0.4, 0.8), facecolors=fills, edgecolor="white")
        for source, (start, share) in zip(sources, spans, strict=True):
            if share * inches > 0.34:
                ink = ink_on(colours[source])
                middle = start + share / 2, place
                axes.text(
                    *middle, f"{share:.0%}", ha="center", va="center", size=small(), color=ink
                )
