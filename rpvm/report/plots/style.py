"""How figures look: as the caller's rcParams say, and our way where those are the defaults."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.artist import Artist
from matplotlib.colors import to_rgb
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D

from rpvm.report.plots.text_fit import FONT_SIZE, font_families

# Okabe and Ito's colours, which readers with any common colour blindness tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#333333", "#999999")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)))
_MARKERS = "osD^v<>P"
SMALL = 8 / FONT_SIZE
"""The size of tick labels and notes, as a share of the text's."""
_OURS: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=_COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "axes.titley": 1.0,
    "axes.formatter.useoffset": False,
    "grid.color": "0.9",
    "legend.frameon": False,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,  # Journals refuse the Type 3 fonts that matplotlib embeds by default.
}
# Users' names are no TeX, and the panels are placed already.
_FIXED: dict[Any, Any] = {
    "text.usetex": False,
    "text.parse_math": True,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}


@contextmanager
def style() -> Iterator[None]:
    ours: dict[Any, Any] = _OURS | {"xtick.labelsize": small(), "ytick.labelsize": small()}
    ours = {k: v for k, v in ours.items() if mpl.rcParams[k] == mpl.rcParamsDefault[k]}
    ours["font.family"] = font_families()
    with mpl.rc_context(ours | _FIXED):
        yield


@contextmanager
def report_style() -> Iterator[None]:
    """A report is the same whoever writes it."""
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams["font.size"] = FONT_SIZE
        with style():
            yield


def small() -> float:
    """In points."""
    return float(mpl.rcParams["font.size"]) * SMALL


def text_scale() -> float:
    """How much larger the text is than that for which lengths are given."""
    shares: dict[Any, float] = {"xtick.labelsize": SMALL, "ytick.labelsize": SMALL}
    shares |= dict.fromkeys(("font.size", "axes.labelsize", "axes.titlesize", "legend.fontsize"), 1)
    sizes = (FontProperties(size=mpl.rcParams[key]).get_size() / shares[key] for key in shares)
    return max(sizes) / FONT_SIZE


def colour(place: int) -> Any:
    colours = mpl.rcParams["axes.prop_cycle"].by_key().get("color", _COLOURS)
    return colours[place % len(colours)]


def shades(count: int) -> Any:
    """From the colour map, light to dark."""
    found = mpl.colormaps[mpl.rcParams["image.cmap"]](np.linspace(0, 1, count))
    return found if _lightness(found[0]) > _lightness(found[-1]) else found[::-1]


def line_styles(labels: Sequence[str], ordered: bool = False) -> dict[str, dict[str, Any]]:
    """A colour, dash and marker for each label. Ordered labels get shades of one scale."""
    scale = shades(101)[np.linspace(15, 100, len(labels)).astype(int)]
    return {
        label: {
            "color": scale[i] if ordered else colour(i),
            "linestyle": _DASHES[(i + i // len(_COLOURS)) % len(_DASHES)],
            "marker": _MARKERS[(i + i // len(_COLOURS)) % len(_MARKERS)],
        }
        for i, label in enumerate(labels)
    }


def legend_keys(styles: Mapping[str, dict[str, Any]], **changes: Any) -> dict[str, Artist]:
    return {label: Line2D([], [], **(look | changes)) for label, look in styles.items()}


def ink_on(fill: Any) -> str:
    return "black" if _lightness(fill) > 0.5 else "white"


def _lightness(fill: Any) -> float:
    return float(np.dot(to_rgb(fill), [0.3, 0.59, 0.11]))
