"""Sobol's indices from any plain sample, or the reason why it gives none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.errors import InputError
from rpvm.goal.objective import blas_limited
from rpvm.stats.estimates import MOST_FITTED, estimate
from rpvm.stats.factorial import grid_estimate
from rpvm.stats.independence import lie_in_a_region
from rpvm.stats.points import MOST_CHECKED, Points, Response

Verdict = Literal["ok", "constant", "too few", "dependent", "unexplained", "failed"]

DRAW_INDEPENDENTLY = "Draw a sample in which all vary independently."
_MEND = "Mend the model, or narrow the bounds to where it works."
_MOST_FAILED, _MOST_FAILED_IN_A_REGION = 1 / 3, 0.01
_LEAST_UNUSUAL = 10


@dataclass(frozen=True)
class Indices:
    """Of one output, with 95 % intervals. They are NaN unless the verdict is "ok"."""

    first: Floats
    first_low: Floats
    first_high: Floats
    total: Floats
    total_low: Floats
    total_high: Floats
    influential: Mask  # shown to have an effect
    explained: float  # the share of the noise-free variance, by leave-one-out; NaN without a fit
    noise: float  # the share of the variance, from repeated points; NaN if there are none
    points: int  # distinct points used
    verdict: Verdict
    note: str


def no_indices(n: int, verdict: Verdict, note: str, points: int = 0) -> Indices:
    a, b, c, d, e, f = np.full((6, n), np.nan)
    return Indices(a, b, c, d, e, f, np.zeros(n, dtype=bool), np.nan, np.nan, points, verdict, note)


def indices_of(
    inputs: Floats, outputs: Floats, names: Sequence[str], unordered: Mask | None = None
) -> list[Indices]:
    """The indices of each column of `outputs`, which is not finite where a point failed.

    Rows with the same inputs are repeats. `unordered` marks inputs that are codes of texts.
    """
    inputs, outputs = np.asarray(inputs, dtype=float), np.asarray(outputs, dtype=float)
    if inputs.ndim != 2 or outputs.ndim != 2 or len(inputs) != len(outputs):
        raise InputError(
            "inputs and outputs must be tables with a row for each point, "
            f"not of shapes {inputs.shape} and {outputs.shape}"
        )
    n = inputs.shape[1]
    unordered = np.zeros(n, dtype=bool) if unordered is None else np.asarray(unordered, dtype=bool)
    if len(names) != n or unordered.shape != (n,):
        raise InputError(f"there are {n} inputs, and names and unordered need an entry for each")
    if not (finite := np.isfinite(inputs).all(axis=0)).all():
        raise InputError(f"variable {names[int(finite.argmin())]!r} has missing or infinite values")
    points = Points(inputs, names, unordered)
    with blas_limited(1):  # On matrices this small, more threads are many times slower.
        return [_analyse(points, Response(points, column)) for column in outputs.T]


def _analyse(points: Points, response: Response) -> Indices:
    n, count = len(points.varies), len(response.points)
    noise = np.nan if response.constant else min(response.noise, 1.0)
    if refusal := _refusal(points, response):
        return replace(no_indices(n, *refusal, count), noise=noise)
    on_grid = points.is_grid and count == points.count
    found = grid_estimate(points, response) if on_grid else estimate(points, response)
    count, explained = count if on_grid else min(count, MOST_FITTED), float(found.explained)
    if found.bounds is None or found.influential is None:
        refused = no_indices(n, "unexplained", found.note, count)
        return replace(refused, explained=explained, noise=noise)
    rows, influential = np.zeros((6, n)), np.zeros(n, dtype=bool)
    rows[:, points.varies] = found.bounds.reshape(6, -1)
    rows[:3] = np.minimum(rows[:3], rows[3:])
    influential[points.varies] = found.influential
    a, b, c, d, e, f = rows
    note = found.note
    if response.lost_rows:
        note = f"{note} {_lost(response)}, and the indices assume that those were no different."
    return Indices(a, b, c, d, e, f, influential, explained, noise, count, "ok", note.strip())


def _refusal(points: Points, response: Response) -> tuple[Verdict, str] | None:
    failed = int(response.failed.sum())
    if response.lost_rows > _MOST_FAILED * response.rows:
        return "failed", f"{_lost(response)}. {_MEND}"
    if points.count < 2:
        return "too few", "No variable varies. Sample several points."
    if response.constant and not failed:
        return "constant", "The output has the same value at every point."
    exact = points.is_grid and not failed
    if not exact and not points.one_at_a_time and (shortage := _shortage(points, response)):
        return "too few", shortage
    if cause := points.dependence:
        return "dependent", f"The variables are not independent: {cause}. {DRAW_INDEPENDENTLY}"
    some = points.inputs(slice(MOST_CHECKED))
    several = failed > _MOST_FAILED_IN_A_REGION * points.count
    if several and lie_in_a_region(some, response.failed[:MOST_CHECKED], points.unordered):
        return "failed", f"{_lost(response)}, in a region where the output is unknown. {_MEND}"
    if response.constant:
        return "constant", "The output has the same value at every point that gave one."
    return None


def _shortage(points: Points, response: Response) -> str:
    count = len(response.points)
    most = max((len(one.values) for one in points.marginals if one.unordered), default=0)
    if most > MOST_FITTED / 8:
        return f"A variable has {most:,} values without an order, too many to fit. Leave it out."
    if count < (needed := max(20, 2 * len(points.columns) + 10, 3 * most)):
        return f"There are only {count} distinct points. Sample at least {needed}."
    fitted = response.means[:MOST_FITTED]
    unusual = int((fitted != np.median(fitted)).sum())
    if unusual < min(_LEAST_UNUSUAL, count / 4) and not response.constant:
        return (
            f"The output has one value at all but {unusual} of {len(fitted):,} points. "
            "Narrow the bounds to where it varies."
        )
    return ""


def _lost(response: Response) -> str:
    return f"{response.lost_rows:,} of {response.rows:,} evaluations gave no value"
