"""Constrained problems with published minima, most from Hock and Schittkowski (1981)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

INF = np.inf


@dataclass
class Case:
    fun: object
    x0: list
    constraints: object
    f_star: float
    bounds: list | None = None


def at_least_zero(fun):
    return {"type": "ineq", "fun": fun}


def zero(fun):
    return {"type": "eq", "fun": fun}


COLVILLE_A = np.array(
    [
        [-16, 2, 0, 1, 0], [0, -2, 0, 4, 2], [-3.5, 0, 2, 0, 0], [0, -2, 0, -4, -1],
        [0, -9, -2, 1, -2.8], [2, 0, -4, 0, 0], [-1, -1, -1, -1, -1], [-1, -2, -3, -2, -1],
        [1, 2, 3, 4, 5], [1, 1, 1, 1, 1],
    ]
)  # fmt: skip
COLVILLE_B = np.array([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
COLVILLE_C = np.array(
    [
        [30, -20, -10, 32, -10], [-20, 39, -6, -31, 32], [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20], [-10, 32, -10, -20, 30],
    ]
)  # fmt: skip


def colville(x):
    return x**3 @ [4, 8, 10, 6, 2] + x @ COLVILLE_C @ x - x @ [15, 27, 36, 18, 12]


def hs100(x):
    a, b, c, d, e, f, g = x
    squares = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2
    return squares + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def hs100_rows(x):
    a, b, c, d, e, f, g = x
    return [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    ]


def hs106_rows(x):
    a, b, c, d, e, f, g, h = x
    return [
        1 - 0.0025 * (d + f),
        1 - 0.0025 * (e + g - d),
        1 - 0.01 * (h - e),
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]


def hs78_rows(x):
    return [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


COLVILLE_ROWS = LinearConstraint(COLVILLE_A, COLVILLE_B, INF)
CASES = {
    "colville": Case(colville, [0, 0, 0, 0, 1], COLVILLE_ROWS, -32.34867896573, [(0, None)] * 5),
    # Without bounds, the cubic outruns every weight.
    "colville_unboxed": Case(
        colville, [0, 0, 0, 0, 1], [COLVILLE_ROWS, at_least_zero(lambda x: x)], -32.34867896573
    ),
    "hs6": Case(lambda x: (1 - x[0]) ** 2, [-1.2, 1], zero(lambda x: 10 * (x[1] - x[0] ** 2)), 0),
    "hs7": Case(
        lambda x: np.log(1 + x[0] ** 2) - x[1],
        [2, 2],
        zero(lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4),
        -np.sqrt(3),
    ),
    "hs10": Case(
        lambda x: x[0] - x[1],
        [-10, 10],
        at_least_zero(lambda x: 1 - 3 * x[0] ** 2 + 2 * x[0] * x[1] - x[1] ** 2),
        -1,
    ),
    "hs15": Case(
        rosenbrock,
        [-2, 1],
        at_least_zero(lambda x: [x[0] * x[1] - 1, x[0] + x[1] ** 2]),
        306.5,
        [(None, 0.5), (None, None)],
    ),
    "hs19": Case(
        lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3,
        [20.1, 5.84],
        NonlinearConstraint(
            lambda x: (x[0] - np.array([5, 6])) ** 2 + (x[1] - 5) ** 2, [100, -INF], [INF, 82.81]
        ),
        -6961.81387558,
        [(13, 100), (0, 100)],
    ),
    "hs26": Case(
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4,
        [-2.6, 2, 2],
        zero(lambda x: (1 + x[1] ** 2) * x[0] + x[2] ** 4 - 3),
        0,
    ),
    "hs29": Case(
        lambda x: -x.prod(), [1, 1, 1], at_least_zero(lambda x: 48 - x**2 @ [1, 2, 4]), -(512**0.5)
    ),
    "hs39": Case(
        lambda x: -x[0],
        [2, 2, 2, 2],
        zero(lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2]),
        -1,
    ),
    "hs40": Case(
        lambda x: -x.prod(),
        [0.8] * 4,
        zero(lambda x: [x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]]),
        -0.25,
    ),
    "hs71": Case(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        [NonlinearConstraint(np.prod, 25, INF), NonlinearConstraint(lambda x: x @ x, 40, 40)],
        17.0140172892,
        [(1, 5)] * 4,
    ),
    "hs78": Case(np.prod, [-2, 1.5, 2, -1, -1], zero(hs78_rows), -2.91970041),
    "hs100": Case(hs100, [1, 2, 0, 4, 0, 1, 1], at_least_zero(hs100_rows), 680.630057374),
    # Its rows differ by nine orders of magnitude.
    "hs106": Case(
        lambda x: x[:3].sum(),
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        at_least_zero(hs106_rows),
        7049.24802053,
        [(100, 1e4), (1e3, 1e4), (1e3, 1e4), *[(10, 1e3)] * 5],
    ),
    # The least largest share of a total is the equal one.
    "kinked": Case(
        lambda x: (x * [1, 2, 4]).max(), [3, 0, 0], LinearConstraint(np.ones(3), 7, 7), 4
    ),
    "repeated_rows": Case(
        lambda x: x @ x, [3, 0], LinearConstraint([[1, 1], [2, 2], [3, 3]], [2, 4, 6], [2, 4, 6]), 2
    ),
}
