"""Sobol's indices from any plain sample, or the reason why it gives none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.errors import InputError
from rpvm.stats.estimates import MOST_FITTED, estimate
from rpvm.stats.factorial import grid_estimate
from rpvm.stats.independence import lie_in_a_region, varies_one_at_a_time
from rpvm.stats.points import MOST_CHECKED, Points, Response

Verdict = Literal["ok", "constant", "too few", "dependent", "unexplained", "failed"]

DRAW_INDEPENDENTLY = "Draw a sample in which all vary independently."
_MEND = "Mend the model, or narrow the bounds to where it works."
_MOST_FAILED, _MOST_FAILED_IN_A_REGION = 1 / 3, 0.01
_WELL_EXPLAINED = 0.9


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
        refused = no_indices(n, "unexplained", _why_unexplained(response, explained), count)
        return replace(refused, explained=explained, noise=noise)
    rows, influential = np.zeros((6, n)), np.zeros(n, dtype=bool)
    rows[:, points.varies] = found.bounds.reshape(6, -1)
    rows[:3] = np.minimum(rows[:3], rows[3:])
    influential[points.varies] = found.influential
    a, b, c, d, e, f = rows
    note = _caveat(response, explained, on_grid)
    return Indices(a, b, c, d, e, f, influential, explained, noise, count, "ok", note)


def _refusal(points: Points, response: Response) -> tuple[Verdict, str] | None:
    count, failed = len(response.points), int(response.failed.sum())
    if response.lost_rows > _MOST_FAILED * response.rows:
        return "failed", f"{_lost(response)}. {_MEND}"
    if points.count < 2:
        return "too few", "No variable varies. Sample several points."
    if response.constant and not failed:
        return "constant", "The output has the same value at every point."
    some = points.inputs(slice(MOST_CHECKED))
    if (failed or not points.is_grid) and not varies_one_at_a_time(some):
        texts = [len(marginal.values) for marginal in points.marginals if marginal.unordered]
        if (most := max(texts, default=0)) > MOST_FITTED / 8:
            return "too few", f"A variable has {most:,} values without an order. Leave it out."
        if count < (needed := max(20, 2 * len(points.columns) + 10, 3 * most)):
            return "too few", f"There are only {count} distinct points. Sample at least {needed}."
    if cause := points.dependence:
        return "dependent", f"The variables are not independent: {cause}. {DRAW_INDEPENDENTLY}"
    several = failed > _MOST_FAILED_IN_A_REGION * points.count
    if several and lie_in_a_region(some, response.failed[:MOST_CHECKED], points.unordered):
        return "failed", f"{_lost(response)}, in a region where the output is unknown. {_MEND}"
    if response.constant:
        return "constant", "The output has the same value at every point that gave one."
    return None


def _lost(response: Response) -> str:
    return f"{response.lost_rows:,} of {response.rows:,} evaluations gave no value"


def _why_unexplained(response: Response, explained: float) -> str:
    if response.noise > 0.1:
        return (
            f"Noise makes {min(response.noise, 1):.0%} of the variance, and a fit explains only "
            f"{explained:.0%} of the rest. Sample more points, or repeat each more often."
        )
    repeat = "" if response.freedom else "repeat them if the model is noisy, "
    more = "Sample more points" if len(response.points) < MOST_FITTED else "Narrow the bounds"
    return (
        f"A fit explains only {explained:.0%} of the variance. "
        f"{more}, {repeat}or take the logarithm of an output that has a long tail."
    )


def _caveat(response: Response, explained: float, on_grid: bool) -> str:
    sentences = []
    if on_grid:
        unsure = not response.freedom and explained < 0.99
        rest = ", and any noise counts as interaction" if unsure else ""
        sentences.append(f"The indices are for the grid's values alone{rest}.")
    elif explained < _WELL_EXPLAINED:
        sentences.append(
            f"The fit explains {explained:.0%} of the variance, so the indices are rough."
        )
    if response.lost_rows:
        sentences.append(f"{_lost(response)}, and the indices assume that those were no different.")
    return " ".join(sentences)
