"""The length in which each variable is measured."""

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.solver.adaptive.run import Asking, Run

_LOOSE = 1e4
_MOST_DECADES = 15


def first_guess(run: Run, x: Floats) -> tuple[Floats, Mask]:
    """The box's widths, and the variables for which the box is too loose to tell."""
    width = run.box.upper - run.box.lower
    loose = width > _LOOSE * np.maximum(np.abs(x), 1.0)
    return np.where(loose, np.where(x == 0, 1.0, np.abs(x)) * 5, width), loose


def measured_units(run: Run, x: Floats, f: float) -> Asking[Floats]:
    """The first guess, corrected by powers of ten until all variables change f about as much."""
    guess, loose = first_guess(run, x)
    if not loose.any():
        return guess
    units = guess.copy()
    changes = yield from _changes(run, x, f, units, np.ones(run.n, dtype=bool))
    for _ in range(_MOST_DECADES):
        if _felt(changes).any():
            break
        units[loose] *= np.where(changes[loose] == 0, 10.0, 0.1)
        changes[loose] = yield from _changes(run, x, f, units, loose)
    else:
        return guess
    usual = np.exp(np.median(np.log(changes[_felt(changes)])))
    growing, shrinking = loose & (changes < usual / 30), loose & (changes > usual * 30)
    for _ in range(_MOST_DECADES):
        moving = growing | shrinking
        if not moving.any():
            break
        units[moving] *= np.where(growing[moving], 10.0, 0.1)
        changes[moving] = yield from _changes(run, x, f, units, moving)
        growing &= changes < usual / 10
        shrinking &= changes > usual * 10
    # A variable that never came into line has a jump or no effect, which tells nothing.
    return np.where(growing | shrinking, guess, units)


def _felt(changes: Floats) -> Mask:
    return (changes > 0) & (changes < np.inf)


def _changes(run: Run, x: Floats, f: float, units: Floats, chosen: Mask) -> Asking[Floats]:
    """How much f changes when each chosen variable moves by a tenth of its unit, either way."""
    steps = np.diag(0.1 * units)[chosen]
    values = yield from run.values(x + np.concatenate([steps, -steps]))
    up, down = np.abs(values - f).reshape(2, -1)
    larger = np.maximum(up, down)
    # One side without a value may be the edge of f's domain, and no sign of too long a step.
    return np.where(larger < np.inf, larger, np.minimum(up, down))
