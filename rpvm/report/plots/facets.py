"""The panels and lines that the figures of convergence and of spread share."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rpvm.arrays import Ints
from rpvm.report.plots.canvas import Canvas, Frame, Grid, NothingToDraw
from rpvm.report.plots.style import line_styles
from rpvm.stats.design import Design, Names
from rpvm.stats.selection import MOST_LINES, best_few, best_of_each_method, contenders, with_leaders
from rpvm.stats.setting_groups import setting_groups_of

_MOST_FACETS = 3


class Facets:
    """Panels by problem and, for one method with many settings, by option. A line is a cell."""

    def __init__(self, design: Design, solvers: Names, frame: Frame) -> None:
        rows = contenders(design, solvers)
        if solvers is None:
            rows = with_leaders(design, rows, setting_groups_of(design))
        rows = rows[np.isfinite(design.column("gap_mean")[rows])]
        if not len(rows):
            raise NothingToDraw("no run has ended well yet")
        lines = pd.DataFrame({"facet": "", "line": design.describe(rows)}, index=rows)
        ordered = False
        if solvers is None and design.labels.iloc[rows].nunique() > 1:
            lines = best_of_each_method(design, lines)
        elif solvers is None and lines["line"].nunique() > MOST_LINES:
            lines, ordered = _faceted(design, rows)
        self.lines = lines.assign(instance=design.cells["instance"])
        self.styles = line_styles(list(lines["line"].unique()), ordered)
        self.rows: Ints = lines.index.to_numpy()
        keys = [
            (instance, facet)
            for instance in design.instances
            for facet in lines["facet"].unique()
            if ((self.lines["instance"] == instance) & (self.lines["facet"] == facet)).any()
        ]
        facets = lines["facet"].nunique()
        columns = 2 if len(keys) == 4 and facets < 3 else 4 if facets == 2 else 3
        self._keys = keys
        self.grid = Grid(frame, [", ".join(filter(None, key)) for key in keys], columns)

    def panels(self, canvas: Canvas) -> Iterator[tuple[Axes, pd.Series]]:
        """The axes of each panel, with its lines' labels by row."""
        groups = self.lines.groupby(["instance", "facet"], sort=False)["line"]
        for place, axes in canvas.panels():
            yield axes, groups.get_group(self._keys[place])


def _faceted(design: Design, rows: Ints) -> tuple[pd.DataFrame, bool]:
    """One option makes the lines and the rest the facets. Also says if the lines have an order."""
    sizes = design.settings.iloc[rows].nunique()
    hue = "n_sto" if sizes.get("n_sto", 0) > 2 else str(sizes.idxmax())
    ranks = design.codes(hue)
    levels = np.unique(ranks[rows])
    kept = levels[np.linspace(0, len(levels) - 1, min(len(levels), MOST_LINES)).round().astype(int)]
    rows = rows[np.isin(ranks[rows], kept)]
    rows = rows[np.argsort(ranks[rows], kind="stable")]
    facets = design.describe(rows, ignore=[hue])
    lines = pd.DataFrame({"facet": facets if len(set(facets)) > 1 else ""}, index=rows)
    lines["line"] = [f"{hue}={level}" for level in design.settings[hue].iloc[rows]]
    return best_few(design, lines, "facet", _MOST_FACETS), design.is_numeric(hue)
