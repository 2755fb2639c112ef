"""One row of statistics for each cell. Cells of one size are computed together, as a matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rpvm.arrays import Floats, Ints, Mask
from rpvm.model.variables import Variable
from rpvm.stats.intervals import RESAMPLES, Moments, ert_interval, wilson
from rpvm.study.info import StudyInfo

# Two points are one minimiser when no coordinate differs by more than this times max(floor, |x_i|).
SAME_POINT = 0.01
_EXACTLY = -1.0

_BLOCK = 500_000  # numbers worked on at a time
_QUANTILES = {
    "fun_best": 0.0,
    "fun_q05": 0.05,
    "fun_q25": 0.25,
    "fun_median": 0.5,
    "fun_q75": 0.75,
    "fun_q95": 0.95,
    "fun_worst": 1.0,
}
_COUNTS = ("runs", "failed", "successes")
_POINTS = ("x_mean", "x_var", "x_best")
COLUMNS = (
    *("runs", "failed", "fun_mean", "fun_mean_low", "fun_mean_high", "gap_mean"),
    *("fun_var", "fun_var_low", "fun_var_high", "fun_skew", *_QUANTILES, *_POINTS, "x_best_share"),
    *("nfev_mean", "seconds_mean", "successes", "success_rate", "success_low", "success_high"),
    *("ert", "ert_low", "ert_high"),
)

Columns = dict[str, NDArray[Any]]


def summarize(runs: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """The statistics of each row of `cells` (`cell`, `f_ref`, `target`), in that order.

    `runs` has `cell`, `status`, `fun`, `x`, `nfev`, `seconds` and `evals_to_target`. Values and
    points are described over the runs that ended well; success rates and ERT count all runs,
    and a failed one as a success if it has `evals_to_target`.
    """
    owner = owners(runs["cell"], cells["cell"])
    ok = (runs["status"] == "ok").to_numpy(dtype=bool)
    table: Columns = {name: np.full(len(cells), np.nan) for name in COLUMNS}
    table |= {name: np.zeros(len(cells), dtype=np.int64) for name in _COUNTS}
    table |= {name: np.full(len(cells), None, dtype=object) for name in _POINTS}
    with np.errstate(all="ignore"):
        _add_successes(table, runs, owner, ok, _floats(cells["target"]))
        floors = cells.reindex(columns=["floors"])["floors"].to_numpy()
        _add_values(table, runs, np.where(ok, owner, -1), _floats(cells["f_ref"]), floors)
    return pd.DataFrame({"cell": cells["cell"].array, **table})


def arrival_counts(ended_well: Mask, nfail: Ints, noisy: Mask) -> Mask:
    """A run may fail after it has reached the target, as when its solver ends by raising.

    That is a success, unless the model has failed in it, or the value may be a lucky draw.
    """
    return np.asarray(ended_well | ((nfail == 0) & ~noisy))


def successes(runs: pd.DataFrame, targets: Floats) -> Columns:
    """The columns that depend on the target, for runs whose `row` is their cell's place."""
    names = "runs", "failed", "successes", "ert", "ert_low", "ert_high"
    table = {name: np.full(len(targets), 0 if name in _COUNTS else np.nan) for name in names}
    with np.errstate(all="ignore"):
        _add_successes(
            table, runs, runs["row"].to_numpy(), (runs["status"] == "ok").to_numpy(), targets
        )
    return table


def owners(cell_of_run: pd.Series, cells: pd.Series) -> Ints:
    """For each run, the position of its cell in `cells`, or -1."""
    named = cell_of_run.astype("category").cat
    places = pd.Index(cells.astype(str)).get_indexer(named.categories)
    return np.append(places, -1).astype(np.int64)[named.codes.to_numpy()]


def near(points: Floats, centre: Floats, radius: float = SAME_POINT, floors: Any = 1.0) -> Mask:
    """Which coordinates of `points` are those of the minimiser at `centre`."""
    reach = np.where(floors == _EXACTLY, 0.0, radius * np.maximum(floors, np.abs(centre)))
    with np.errstate(invalid="ignore"):  # A listed value may be infinite.
        return np.asarray((points == centre) | (np.abs(points - centre) <= reach))


def floors_by_instance(info: StudyInfo) -> dict[str, Floats]:
    """Each variable's floor: the least size to which `near` relates a difference, usually 1.

    Integers must agree exactly, and variables on a log scale are compared by their ratio.
    """
    found: dict[str, Floats] = {}
    for model in info.models:
        floors = [_floor(one, SAME_POINT if model.named else 1.0) for one in model.variables]
        found |= dict.fromkeys(model.instances, np.array(floors))
    return found


def _floor(variable: Variable, share: float) -> float:
    """The floor is NaN if neither bounds nor a start give the variable's size."""
    if variable.whole or variable.log:
        return _EXACTLY if variable.whole else 0.0
    width = variable.upper - variable.lower
    return float(
        np.minimum(1.0, share * (width if width < np.inf else abs(variable.start) or np.nan))
    )


def with_size_of(point: Floats, floors: Any) -> Floats:
    """The floors, in which the best point's size stands for those that are unknown."""
    return np.where(np.isnan(floors), min(1.0, np.abs(point).max() or 1.0), floors)


def _floats(column: pd.Series) -> Floats:
    return column.to_numpy(dtype=float, na_value=np.nan)


def _equal_cells(owner: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Blocks of cells with equally many runs: their positions, and a row of run numbers each."""
    order = np.argsort(owner, kind="stable")[np.count_nonzero(owner < 0) :]
    sizes = np.bincount(owner[order])
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        step = max(_BLOCK // max(size, RESAMPLES), 1)
        for first in range(0, len(alike), step):
            block = alike[first : first + step]
            yield block, order[starts[block, None] + np.arange(size)]


def _add_successes(
    table: Columns, runs: pd.DataFrame, owner: Ints, ok: Mask, targets: Floats
) -> None:
    fun, nfev, to_target = (_floats(runs[name]) for name in ("fun", "nfev", "evals_to_target"))
    for block, rows in _equal_cells(owner):
        ended_there = fun[rows] <= targets[block, None]
        succeeded = np.where(ok[rows], ended_there, ~np.isnan(to_target[rows]))
        costs = np.where(succeeded & ~np.isnan(to_target[rows]), to_target[rows], nfev[rows])
        costs = np.rint(np.nan_to_num(costs))
        successes = succeeded.sum(axis=1)
        table["runs"][block] = rows.shape[1]
        table["failed"][block] = (~ok[rows]).sum(axis=1)
        table["successes"][block] = successes
        table["ert"][block] = np.where(successes > 0, costs.sum(axis=1) / successes, np.inf)
        table["ert_low"][block], table["ert_high"][block] = ert_interval(costs, succeeded)
    table["success_rate"] = table["successes"] / table["runs"]
    table["success_low"], table["success_high"] = wilson(table["successes"], table["runs"])


def _add_values(
    table: Columns, runs: pd.DataFrame, owner: Ints, references: Floats, floors: NDArray[Any]
) -> None:
    fun, nfev, seconds = (_floats(runs[name]) for name in ("fun", "nfev", "seconds"))
    points = runs["x"].to_numpy()
    for block, rows in _equal_cells(owner):
        values = fun[rows]
        best = points[rows[np.arange(len(block)), values.argmin(axis=1)]]
        table["x_best"][block] = best
        _add_points(table, block, rows, points, best, floors[block])
        values.sort(axis=1)
        moments = Moments(values)
        table["fun_mean"][block], table["fun_var"][block] = moments.mean, moments.variance
        table["fun_skew"][block] = moments.skewness
        table["gap_mean"][block] = (moments.middle - references[block]) + moments.offset
        table["fun_mean_low"][block], table["fun_mean_high"][block] = moments.mean_interval()
        table["fun_var_low"][block], table["fun_var_high"][block] = moments.variance_interval()
        quantiles = np.quantile(values, list(_QUANTILES.values()), axis=1)
        for name, quantile in zip(_QUANTILES, quantiles, strict=True):
            table[name][block] = quantile
        table["nfev_mean"][block] = nfev[rows].mean(axis=1)
        table["seconds_mean"][block] = seconds[rows].mean(axis=1)


def _add_points(
    table: Columns,
    block: Ints,
    rows: Ints,
    points: NDArray[Any],
    best: NDArray[Any],
    floors: NDArray[Any],
) -> None:
    variables = np.array([len(point) for point in best])
    for n in np.unique(variables):
        alike = np.flatnonzero(variables == n)
        step = max(_BLOCK // (n * rows.shape[1]), 1)
        for first in range(0, len(alike), step):
            part = alike[first : first + step]
            centre = np.concatenate(best[part].tolist()).reshape(len(part), n, 1)
            pairs = zip(best[part], floors[part], strict=True)
            own = np.array([with_size_of(x, f) if np.ndim(f) else np.ones(n) for x, f in pairs])[
                ..., None
            ]
            means, variances, shares = _describe_points(points, rows[part], centre, own)
            table["x_best_share"][block[part]] = shares
            for cell, mean, variance in zip(block[part], means, variances, strict=True):
                table["x_mean"][cell], table["x_var"][cell] = mean, variance


def _describe_points(
    points: NDArray[Any], rows: Ints, centre: Floats, floors: Floats
) -> tuple[Floats, Floats, Floats]:
    """The mean, the variance and the share near `centre` (cells, n, 1) of each cell's points."""
    cells, count = rows.shape
    n = centre.shape[1]
    step = max(_BLOCK // n, 1)
    offset, squares, close = np.zeros((cells, n)), np.zeros((cells, n)), np.zeros(cells)
    for seen in range(0, count, step):
        flat = np.concatenate(points[rows[:, seen : seen + step].ravel()].tolist())
        piece = np.ascontiguousarray(flat.reshape(cells, -1, n).transpose(0, 2, 1))
        size = piece.shape[2]
        close += near(piece, centre, floors=floors).all(axis=1).sum(axis=1)
        shifted = piece - centre
        mean = shifted.mean(axis=2)
        # The pooled update of Chan, Golub and LeVeque.
        squares += np.square(shifted - mean[..., None]).sum(axis=2)
        squares += np.square(mean - offset) * (seen * size / (seen + size))
        offset += (mean - offset) * (size / (seen + size))
    return centre[..., 0] + offset, squares / (count - 1), close / count
