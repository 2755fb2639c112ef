"""The Jacobian of the residuals, by differences that suit the model's digits.

Each difference has an estimate of its error. A direction counts as flat if its change does not
stand out of that. Weak directions are measured again along themselves, since what is left of them
after strong columns have cancelled is mostly error.
"""

from typing import NamedTuple

import numpy as np

from rpvm.arrays import Floats
from rpvm.fitting.noise import Noise
from rpvm.fitting.problem import FitProblem, Point, Together, Work
from rpvm.fitting.shape import Shape

_FLAT, _WEAK = 8.0, 2000.0
"""A direction's change, in multiples of its error."""
_BOUNDLESS = 0.5
"""With an error of this share of its size, a variable is not determined."""
_MOST_TRIES, _MOST_DECADES = 7, 0.5
# Where the two points lie, and the weights of a first and a second difference that begin at 0.
_CENTRAL = (-1, 1), (0.0, -0.5, 0.5), (-2.0, 1.0, 1.0)
_ONE_SIDED = (1, 2), (-1.5, 2.0, -0.5), (1.0, -2.0, 1.0)


class _Difference(NamedTuple):
    move: Floats
    change: Floats
    error: float
    bend: float
    """The second difference over the first."""
    clarity: float
    """The change that no stronger direction accounts for, over its error."""
    blocked: bool = False


class _Known(NamedTuple):
    """What the first differences tell of a weak direction."""

    bends: Floats | None = None
    """How much each variable's slope changes with a move of 1."""
    stronger: Floats | None = None
    """The changes of the stronger directions, as columns of length 1."""

    def length(self, change: Floats) -> float:
        if self.stronger is not None:
            change = change - self.stronger @ (change @ self.stronger)
        return float(np.linalg.norm(change))


def measure_jacobian(problem: FitProblem, centre: Point, noise: Noise) -> Work[Shape]:
    sizes, weights = problem.sizes(centre.at), problem.weights(centre)
    steps = np.diag(sizes * np.clip(noise.share ** (1 / 3), 1e-6, 0.03))
    firsts = yield Together(_along(problem, centre, step, noise, _Known()) for step in steps)
    held, lengths = np.array([one is None for one in firsts], dtype=bool), sizes.copy()
    found: list[_Difference] = [one for one in firsts if one]
    for place, one in zip(np.flatnonzero(~held).tolist(), found, strict=True):
        step = abs(one.move[place])
        lengths[place] = step / max(one.bend, 1e-3 if step < 1e-2 * sizes[place] else 0.1)
    blocked, bends = any(one.blocked for one in found), 1 / np.minimum(lengths, 2 * sizes)
    moves, changes, strengths = _decomposed(found, len(sizes), len(weights))
    if len(found) > 1 and (weak := np.flatnonzero(strengths < _WEAK).tolist()):
        each = zip(moves.T, changes.T, strengths, strict=True)
        found = [_Difference(move, change, 1.0, 0.0, clarity) for move, change, clarity in each]
        units = changes[:, strengths > _FLAT] / strengths[strengths > _FLAT]
        seconds = yield Together(
            _along(
                problem, centre, 3 * noise.size * moves[:, k], noise, _Known(bends, units[:, :k])
            )
            for k in weak
        )
        for k, one in zip(weak, seconds, strict=True):
            found[k] = one if one and one.clarity > found[k].clarity else found[k]
        moves, changes, strengths = _decomposed(found, len(sizes), len(weights))
    clear, scaled = strengths > _FLAT, moves / lengths[:, None]
    axes, leverages = moves[:, clear] / strengths[clear], changes[:, clear] / strengths[clear]
    reach = np.linalg.norm(scaled, axis=0)
    slopes = (changes * clear / reach) @ np.linalg.pinv(scaled / reach) / lengths / weights[:, None]
    hessian, flat = np.zeros((len(sizes), len(sizes))), moves[:, ~clear]
    # Along a flat direction, the standard error is known to be at least its move over _FLAT.
    short = (_FLAT * _BOUNDLESS * sizes > np.abs(flat).T).all(axis=1)
    blurred = noise.few_digits and bool(short.any())
    return Shape(
        axes, flat, slopes, hessian, lengths, noise.size, leverages, held, blocked, blurred
    )


def _decomposed(found: list[_Difference], n: int, m: int) -> tuple[Floats, Floats, Floats]:
    """Moves whose changes are at right angles and have an error of 1, and those changes' sizes."""
    moves = np.reshape([one.move / one.error for one in found], (len(found), n)).T
    changes = np.reshape([one.change / one.error for one in found], (len(found), m)).T
    padded = np.vstack([changes, np.zeros((max(len(found) - m, 0), len(found)))])
    _, strengths, turn = np.linalg.svd(padded, full_matrices=False)
    return moves @ turn.T, changes @ turn.T, strengths


def _along(
    problem: FitProblem, centre: Point, step: Floats, noise: Noise, known: _Known
) -> Work[_Difference | None]:
    """The clearest of a few differences. Each sets the next step's length."""
    wanted, weights = np.clip(noise.share ** (-2 / 3) / 10, 1e3, 1e8), problem.weights(centre)
    best, sides, last = None, [0, 1, -1], 0.0
    for _ in range(_MOST_TRIES):
        step, side = _inside_box(problem, centre.at, step, sides)
        if (length := float(np.abs(step).max())) == last:
            break
        offsets, first, second = _ONE_SIDED if side else _CENTRAL
        pair = yield from problem.evaluate([centre.at + k * (side or 1) * step for k in offsets])
        if not all(point.valued for point in pair):
            if best:
                break
            only = [k for k, point in zip(offsets, pair, strict=True) if point.valued and not side]
            sides, step = (only, step) if only else (sides, step / 30)
            continue
        table, last = np.array([p.numbers - centre.numbers for p in (centre, *pair)]), length
        move = np.array(first) @ [point.at - centre.at for point in (centre, *pair)]
        change = weights * (first @ table)
        size, rounding = known.length(change), noise.size * (3 if side else 1)
        curve = max(known.length(weights * (second @ table)) - 4 * noise.size, 0.0)
        bend = curve / max(size, rounding)
        reach = np.inf if known.bends is None else float(np.abs(step) @ known.bends)
        cut = curve * min(bend, 1.0, reach)
        blocked = bool(best.blocked) if best else not all(point.feasible for point in pair)
        found = _Difference(move, change, rounding + cut, bend, size / (rounding + cut), blocked)
        if move.any() and (not best or found.clarity > best.clarity):
            best = found
        # The error of the slope is rounding / h + cut h², for a step h times as long.
        factor = (rounding / 2 / cut) ** (1 / 3) if cut else 3 * wanted / max(found.clarity, 1)
        if found.clarity >= wanted or 1 / 3 < factor < 3:
            break
        step = step * np.clip(factor, 1e-2, 1e2)
    return best


def _inside_box(
    problem: FitProblem, at: Floats, step: Floats, sides: list[int]
) -> tuple[Floats, int]:
    """Shortened to stay in the box, with the side on which it is taken: 0 for both."""
    decades = np.abs(step[problem.in_logarithms]).max(initial=0.0)
    step = step * (_MOST_DECADES / decades if decades > _MOST_DECADES else 1.0)
    ahead, behind = (problem.room_for(at, sign * step) for sign in (1, -1))
    shares = {0: min(ahead, behind, 1.0), 1: min(ahead / 2, 1.0), -1: min(behind / 2, 1.0)}
    side = max(sides, key=lambda side: shares[side] * (1 if side else 3))
    return step * shares[side], side
