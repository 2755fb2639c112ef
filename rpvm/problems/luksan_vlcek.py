"""Nonsmooth problems from the collection of Lukšan and Vlček (2000).

With the five in `paper.py` these are 24 of its 25 problems. TR48 is left out.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.problems import large_scale, paper
from rpvm.problems.problem import Columns, Definition, Entry, column, fixed, inner, product

COLLECTION = "luksan_vlcek"


def rosenbrock(x: Floats) -> Any:
    u, v = x
    return 100 * (v - u**2) ** 2 + (1 - u) ** 2


def cb2(x: Floats) -> Any:
    u, v = x
    return np.max([u**2 + (v**2) ** 2, (2 - u) ** 2 + (2 - v) ** 2, 2 * np.exp(v - u)], axis=0)


def dem(x: Floats) -> Any:
    u, v = x
    return np.maximum(5 * np.abs(u) + v, u**2 + v**2 + 4 * v)


def ql(x: Floats) -> Any:
    u, v = x
    return u**2 + v**2 + 10 * np.maximum(np.maximum(4 - 4 * u - v, 6 - u - 2 * v), 0)


def mifflin1(x: Floats) -> Any:
    u, v = x
    return -u + 20 * np.maximum(u**2 + v**2 - 1, 0)


def rosen_suzuki(x: Floats) -> Any:
    p, q, r, s = x
    pp, qq, rr, ss = x * x
    constraints = [
        pp + qq + rr + ss + p - q + r - s - 8,
        pp + 2 * qq + rr + 2 * ss - p - s - 10,
        pp + qq + rr + 2 * p - q - s - 5,
    ]
    cost = pp + qq + 2 * rr + ss - 5 * p - 5 * q - 21 * r + 7 * s
    return cost + 10 * np.max(constraints, axis=0, initial=0.0)


_SHOR_WEIGHTS = column([1, 5, 10, 2, 4, 3, 1.7, 2.5, 6, 3.5])
_SHOR_DIGITS = "00000 21113 12112 14122 32101 02101 11111 10121 00210 11200"
_SHOR_CENTRES = np.array([column([int(d) for d in word]) for word in _SHOR_DIGITS.split()])


def shor(x: Floats) -> Any:
    return (_SHOR_WEIGHTS * ((x - _SHOR_CENTRES) ** 2).sum(axis=1)).max(axis=0)


def hs78(x: Floats) -> Any:
    a, b, c, d, e = x
    misses = np.abs(inner(x, x) - 10) + np.abs(b * c - 5 * d * e) + np.abs(a**2 * a + b**2 * b + 1)
    return a * b * c * d * e + 10 * misses


_TIMES = column(np.arange(51) / 10)
_RESPONSE = (
    np.exp(-_TIMES) / 2
    - np.exp(-2 * _TIMES)
    + np.exp(-3 * _TIMES) / 2
    + 1.5 * np.exp(-1.5 * _TIMES) * np.sin(7 * _TIMES)
    + np.exp(-2.5 * _TIMES) * np.sin(5 * _TIMES)
)


def el_attar(x: Floats) -> Any:
    wave = x[0] * np.exp(-x[1] * _TIMES) * np.cos(x[2] * _TIMES + x[3])
    return np.abs(wave + x[4] * np.exp(-x[5] * _TIMES) - _RESPONSE).sum(axis=0)


def _quadratic(k: int) -> tuple[Floats, Floats]:
    i = column(range(1, 11))
    upper = np.triu(np.exp(i / i.T) * np.cos(i * i.T) * math.sin(k), 1)
    matrix = upper + upper.T
    matrix += np.diag(abs(math.sin(k)) * i[:, 0] / 10 + np.abs(matrix).sum(axis=1))
    return matrix, np.exp(i / k) * np.sin(i * k)


_QUADRATICS = [_quadratic(k) for k in range(1, 6)]


def maxquad(x: Floats) -> Any:
    return np.max([inner(x, product(a, x) - b) for a, b in _QUADRATICS], axis=0)


_SITES = np.array([[0, 2, 3, 4, 5, 6, 5.5], [2, 3, -1, -0.5, 2, 2, -1]])[:, :, None]
_SITE_WEIGHTS = column([2, 1, 1, 5, 1, 1])
_LINK_WEIGHTS = column([1, 1, 2, 3, 2])


def steiner2(x: Floats) -> Any:
    z = x.reshape(2, 6, -1)
    ends = np.hypot(*z[:, 0]) + np.hypot(*(z[:, 5] - _SITES[:, 6]))
    to_sites = _SITE_WEIGHTS * np.hypot(*(z - _SITES[:, :6]))
    links = _LINK_WEIGHTS * np.hypot(*np.diff(z, axis=1))
    return ends + to_sites.sum(axis=0) + links.sum(axis=0)


def _steiner_start() -> Floats:
    z = np.zeros((2, 7))
    for j in range(6):
        z[:, j + 1] = (z[:, j] + _SITES[:, j, 0] + _SITES[:, j + 1, 0]) / 3
    return z[:, 1:].ravel()


def maxl(x: Floats) -> Any:
    return np.abs(x).max(axis=0)


def goffin(x: Floats) -> Any:
    return (x.max(axis=0) - x).sum(axis=0)


def l1hilb(hilbert: Floats, x: Floats) -> Any:
    return np.abs(product(hilbert, x)).sum(axis=0)


def shell_dual(x: Floats) -> Any:
    y, z = x[:5], x[5:]
    cy, dyy = product(paper.COLVILLE_C, y), paper.COLVILLE_D * y * y
    cost = 2 * np.abs(inner(dyy, y)) + inner(cy, y) - (paper.COLVILLE_B * z).sum(axis=0)
    excess = product(paper.COLVILLE_A.T, z) - 2 * cy - 3 * dyy - paper.COLVILLE_E
    return cost + 100 * (np.maximum(excess, 0).sum(axis=0) + np.maximum(-x, 0).sum(axis=0))


def _entry(name: str, description: str, columns: Columns, x0: Any, f_star: float) -> Entry:
    return fixed(name, COLLECTION, description, Definition(columns, x0, f_star))


_HILBERT = large_scale.hilbert(50)
_RAMP = large_scale.ramp(20)

ENTRIES = (
    _entry("rosenbrock", "A smooth, curved valley", rosenbrock, [-1.2, 1], 0.0),
    _entry("cb2", "The largest of three convex pieces", cb2, [1, -0.1], 1.9522245),
    _entry(
        "cb3", "Three convex pieces that meet in a point", large_scale.chained_cb3_1, [2, 2], 2.0
    ),
    _entry("dem", "The largest of two planes and a bowl", dem, [1, 1], -3.0),
    _entry("ql", "A bowl with two penalised linear constraints", ql, [-1, 5], 7.2),
    _entry(
        "lq", "A plane, penalised outside a disc", large_scale.chained_lq, [-0.5] * 2, -(2**0.5)
    ),
    _entry("mifflin1", "A plane, steeply penalised outside a disc", mifflin1, [0.8, 0.6], -1.0),
    _entry("rosen_suzuki", "A bowl with three penalised constraints", rosen_suzuki, [0] * 4, -44.0),
    _entry("shor", "The largest of ten weighted squared distances", shor, [0] * 4 + [1], 22.600162),
    fixed(
        "hs78",
        COLLECTION,
        "A product with three penalised equations, in [-3, 3]",
        Definition(hs78, [-2, 1.5, 2, -1, -1], -2.9197004, bounds=(-3.0, 3.0)),
    ),
    _entry("el_attar", "An L1 fit of a damped wave", el_attar, [2, 2, 7, 0, -2, 1], 0.5598131),
    _entry("maxquad", "The largest of five convex quadratics", maxquad, [1] * 10, -0.8414083),
    _entry(
        "steiner2", "The cheapest network through six sites", steiner2, _steiner_start(), 16.703838
    ),
    _entry("maxq", "The largest square", large_scale.maxq, _RAMP, 0.0),
    _entry("maxl", "The largest absolute value", maxl, _RAMP, 0.0),
    _entry("goffin", "The largest entry less the mean", goffin, np.arange(50) - 24.5, 0.0),
    _entry(
        "mxhilb",
        "The maximum norm of a Hilbert system",
        partial(large_scale.mxhilb, _HILBERT),
        [1] * 50,
        0.0,
    ),
    _entry("l1hilb", "The L1 norm of a Hilbert system", partial(l1hilb, _HILBERT), [1] * 50, 0.0),
    _entry(
        "shell_dual",
        "The penalised dual of Colville 1",
        shell_dual,
        [1e-4] * 11 + [60] + [1e-4] * 3,
        -paper.COLVILLE_MINIMUM,
    ),
)
