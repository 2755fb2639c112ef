"""The panels and lines that the figures of convergence and of spread share."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from rpvm.arrays import Ints
from rpvm.report.plots.canvas import Canvas, NothingToDraw, line_styles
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
        self._keys = [
            (instance, facet)
            for instance in design.instances
            for facet in lines["facet"].unique()
            if ((self.lines["instance"] == instance) & (self.lines["facet"] == facet)).any()
        ]
        facets = lines["facet"].nunique()
        square = len(self._keys) == 4 and facets < 3
        self.columns = 2 if square else min(4 if facets == 2 else 3, len(self._keys))

    def canvas(self, legend: dict[str, Artist], heading: str = "") -> Canvas:
        rows = math.ceil(len(self._keys) / self.columns)
        return Canvas(rows, self.columns, legend=legend, heading=heading)

    def panels(self, canvas: Canvas) -> Iterator[tuple[Axes, pd.Series]]:
        """The axes of each panel, with its lines' labels by row."""
        groups = self.lines.groupby(["instance", "facet"], sort=False)["line"]
        for place, key in enumerate(self._keys):
            title = ", ".join(filter(None, key))
            yield canvas.panel(*divmod(place, self.columns), title), groups.get_group(key)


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
