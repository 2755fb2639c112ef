"""The five problems of El Mouatasim, Ellaia and Souza de Cursi (2006), section 5.

All five are also in Lukšan and Vlček's collection. The paper's studies evaluate them billions of
times, so they work in place and make few temporary arrays.
"""

import math
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.problems.problem import Definition, column, fixed, inner, product

COLLECTION = "paper"


def crescent(x: Floats) -> Any:
    u, v = x
    value = v - 2.0
    value *= v
    value += u * u
    np.abs(value, out=value)
    value += v
    return value


def mifflin2(x: Floats) -> Any:
    u, v = x
    excess = u * u
    excess += v * v
    excess -= 1.0
    value = 3.75 * excess
    excess *= 0.25
    np.maximum(value, excess, out=value)  # 2r + 1.75|r|
    value -= u
    return value


def wolfe(x: Floats) -> Any:
    u, v = x
    height = np.abs(v)
    left = np.minimum(u, 0.0)
    cube = left * left
    cube *= left
    ninth = np.multiply(cube, cube, out=left)
    ninth *= cube
    value = 9.0 * u
    value += 16.0 * height
    value -= ninth
    cone = np.multiply(u, u, out=cube)
    cone *= 225.0
    cone += 400.0 * v * v
    return np.where(u > height, np.sqrt(cone, out=cone), value)


COLVILLE_A = np.array(
    [
        [-16, 2, 0, 1, 0],
        [0, -2, 0, 4, 2],
        [-3.5, 0, 2, 0, 0],
        [0, -2, 0, -4, -1],
        [0, -9, -2, 1, -2.8],
        [2, 0, -4, 0, 0],
        [-1, -1, -1, -1, -1],
        [-1, -2, -3, -2, -1],
        [1, 2, 3, 4, 5],
        [1, 1, 1, 1, 1],
    ]
)
COLVILLE_B = column([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
COLVILLE_C = np.array(
    [
        [30.0, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
)
COLVILLE_D = column([4, 8, 10, 6, 2])
COLVILLE_E = column([-15, -27, -36, -18, -12])
COLVILLE_MINIMUM = -32.34867896573


def colville1(x: Floats) -> Any:
    """The paper prints d_i x_5³, but its tables agree with the standard d_j x_j³ used here."""
    factor = x * x
    factor *= COLVILLE_D
    factor += product(COLVILLE_C, x)
    factor += COLVILLE_E
    slack = product(COLVILLE_A, x)
    slack -= COLVILLE_B
    value = slack.min(axis=0, initial=0.0)
    value *= -100.0
    value += inner(factor, x)
    return value


# Gill's second piece sums a polynomial of degree 36 over m = 1, ..., 29. Gauss's rule for that sum
# is exact with 19 nodes, which saves a third of the work. Here are |m - 15| and the weights.
_HALF_RULE = np.array(
    [
        [0.0, 2.131065915934003],
        [2.121698235510859, 2.10298336385539],
        [4.187435134060567, 2.0193458294165936],
        [6.142461248558372, 1.8819636061906742],
        [7.934484896884519, 1.6940436246378325],
        [9.515977145651192, 1.4629768864895674],
        [10.855284283155722, 1.21895307192427],
        [11.979385265209157, 1.0506141158018645],
        [12.999077274177806, 1.0035421532970894],
        [13.999992793001375, 1.0000443904197172],
    ]
)
_OFFSETS, _WEIGHTS = np.vstack([_HALF_RULE[:0:-1] * [-1, 1], _HALF_RULE]).T
_ROOTS = column(np.sqrt(_WEIGHTS))
_POWERS = np.vander((15 + _OFFSETS) / 29, 10, increasing=True)
_VALUES, _DERIVATIVES = np.sqrt(_ROOTS) * _POWERS, _ROOTS * _POWERS[:, :9] * np.arange(1, 10)


def gill(x: Floats) -> Any:
    """The paper misprints the first piece; its f(x0) agrees with the standard one used here."""
    squares = x * x
    from_one = x - 1.0
    tail = inner(from_one[1:], from_one[1:])
    first = tail + from_one[0] ** 2 + 0.001 * (squares.sum(axis=0) - 0.25) ** 2

    polynomial = product(_VALUES, x)
    polynomial *= polynomial
    residual = product(_DERIVATIVES, x[1:])
    residual -= polynomial
    residual -= _ROOTS
    valley = np.subtract(x[1:], squares[:-1], out=from_one[1:])
    second = inner(residual, residual) + squares[0] + (valley[0] - 1.0) ** 2

    third = 100.0 * inner(valley, valley) + tail
    return np.maximum(np.maximum(first, second, out=first), third, out=first)


ENTRIES = (
    fixed(
        "crescent",
        COLLECTION,
        "A nonconvex kink along a circle",
        Definition(crescent, [-1.5, 2], 0.0),
    ),
    fixed(
        "mifflin2",
        COLLECTION,
        "A convex kink along a circle",
        Definition(mifflin2, [-1, -1], -1.0),
    ),
    fixed(
        "wolfe",
        COLLECTION,
        "A kink on which steepest descent stalls",
        Definition(wolfe, [3, 2], -8.0),
    ),
    fixed(
        "colville1",
        COLLECTION,
        "A cubic with ten penalised constraints, x ≥ 0",
        Definition(colville1, [0, 0, 0, 0, 1], COLVILLE_MINIMUM, (0.0, math.inf), (0.0, 5.0)),
    ),
    fixed(
        "gill",
        COLLECTION,
        "The largest of three ill-conditioned sums of squares",
        Definition(gill, [-0.1] * 10, 9.785772080818),
    ),
)
