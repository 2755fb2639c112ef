"""The panels and lines that the figures of convergence and of spread share."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rpvm.arrays import Ints
from rpvm.report.plots.canvas import Canvas, NothingToDraw, legend_keys, line_styles
from rpvm.report.selection import MOST_LINES, best_few, contenders
from rpvm.stats.design import Design, Names

_MOST_FACETS = 3


class Lineup:
    """Panels by problem and, for many solvers, by their other options. A line is a cell."""

    def __init__(self, design: Design, solvers: Names = None) -> None:
        rows = contenders(design, solvers)
        rows = rows[np.isfinite(design.column("gap_mean")[rows])]
        if not len(rows):
            raise NothingToDraw("no run has ended well yet")
        lines = pd.DataFrame({"facet": "", "line": design.describe(rows)}, index=rows)
        ordered = False
        if solvers is None and lines["line"].nunique() > MOST_LINES:
            lines, ordered = _faceted(design, rows)
        self.lines = lines.assign(instance=design.cells["instance"])
        self.styles = line_styles(list(lines["line"].unique()), ordered)
        self.rows: Ints = lines.index.to_numpy()
        self._instances = design.instances

    def panels(self, markers: bool) -> Iterator[tuple[Axes, pd.Series]]:
        """The axes of each panel of one new figure, with its lines' labels by row."""
        groups = dict(iter(self.lines.groupby(["instance", "facet"], sort=False)["line"]))
        facets = list(self.lines["facet"].unique())
        keys = [(i, facet) for i in self._instances for facet in facets if (i, facet) in groups]
        columns = {1: 3, 2: 4}.get(len(facets), 3)
        columns = 2 if len(keys) == 4 and len(facets) < 3 else min(columns, len(keys))
        hidden = {"linestyle": "none"} if markers else {"marker": ""}
        legend = legend_keys(self.styles, **hidden)
        size = (1.85, 1.6) if columns == 4 else None
        canvas = Canvas(math.ceil(len(keys) / columns), columns, size, legend=legend)
        for place, key in enumerate(keys):
            yield canvas.panel(*divmod(place, columns), ", ".join(filter(None, key))), groups[key]


def _faceted(design: Design, rows: Ints) -> tuple[pd.DataFrame, bool]:
    """One option makes the lines and the rest the facets. Also says if the lines have an order."""
    methods = design.cells["method"].iloc[rows]
    sizes = design.settings.iloc[rows].groupby(methods).nunique()
    hue = "n_sto" if "n_sto" in sizes and sizes["n_sto"].max() > 2 else str(sizes.max().idxmax())
    swept = (methods.map(sizes[hue]) > 1).to_numpy()
    main, others = rows[swept], rows[~swept]
    ranks = design.codes(hue)
    levels = np.unique(ranks[main])
    kept = levels[np.linspace(0, len(levels) - 1, min(len(levels), MOST_LINES)).round().astype(int)]
    main = main[np.isin(ranks[main], kept)]
    main = main[np.argsort(ranks[main], kind="stable")]
    facets = design.describe(main, ignore=[hue])
    lines = pd.DataFrame({"facet": facets if len(set(facets)) > 1 else ""}, index=main)
    lines["line"] = [f"{hue}={level}" for level in design.settings[hue].iloc[main]]
    rest = pd.DataFrame({"facet": "other solvers", "line": design.describe(others)}, index=others)
    lines = best_few(design, lines, "facet", _MOST_FACETS - bool(len(rest)))
    ordered = pd.api.types.is_numeric_dtype(design.cells[hue]) and rest.empty
    return pd.concat([lines, best_few(design, rest, "line", MOST_LINES)]), ordered
