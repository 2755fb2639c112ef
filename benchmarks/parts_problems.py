"""Problems that show their parts: residuals, pieces and constraints. Each function takes one point.

`tuning` is for choosing constants, and `reported` for the tables of docs/comparison.md.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from scipy.optimize import linprog

from rpvm import problems
from rpvm.problems import luksan_vlcek


@dataclass
class Fit:
    name: str
    fun: object
    loss: str
    x0: object
    f_star: float
    data: object = 0.0
    """What `fun` subtracts from its model's predictions."""

    @property
    def target(self):
        return self.f_star + 1e-6 * max(1, abs(self.f_star))

    def scalar(self, x):
        parts = np.asarray(self.fun(x), dtype=float)
        if self.loss in ("l2", "l1"):
            return (np.abs(parts) ** (2 if self.loss == "l2" else 1)).sum()
        return (np.abs(parts) if self.loss == "linf" else parts).max()


def _like(name, loss, fun):
    problem = problems.get(name)
    fit = Fit(name, fun, loss, problem.x0, problem.f_star)
    assert np.isclose(fit.scalar(fit.x0 + 0.1), problem.fun(fit.x0 + 0.1)), name
    return fit


def linear(loss, n, m, seed=0):
    random = np.random.default_rng([n, seed])
    a = random.normal(size=(m, n)) + random.normal(size=(m, 1))
    b = a @ random.normal(size=n) + random.standard_t(2, m)
    if loss == "l1":  # By the dual, which has n rows.
        f_star = -linprog(b, A_eq=a.T, b_eq=np.zeros(n), bounds=(-1, 1)).fun
    else:
        rows = np.block([[a, -np.ones((m, 1))], [-a, -np.ones((m, 1))]])
        f_star = linprog(np.r_[np.zeros(n), 1], rows, np.r_[b, -b], bounds=(None, None)).fun
    return Fit(f"linear {loss}, {m} × {n}", lambda x: a @ x - b, loss, np.zeros(n), f_star)


def _planted(name, loss, model, truth, x0):
    data = model(np.array(truth, dtype=float))
    return Fit(name, lambda x: model(x) - data, loss, np.array(x0, dtype=float), 0.0)


def _rosen_suzuki(x):
    p, q, r, s = x
    rows = [
        0,
        x @ x + p - q + r - s - 8,
        x**2 @ [1, 2, 1, 2] - p - s - 10,
        x**2 @ [1, 1, 1, 0] + 2 * p - q - s - 5,
    ]
    return x**2 @ [1, 1, 2, 1] - x @ [5, 5, 21, -7] + 10 * np.array(rows)


def _gill(x):
    times = np.arange(1, 30) / 29
    powers = np.vander(times, 10, increasing=True)
    watson = powers[:, :9] @ (np.arange(1, 10) * x[1:]) - (powers @ x) ** 2 - 1
    return [
        ((x - 1) ** 2).sum() + 0.001 * (x @ x - 0.25) ** 2,
        watson @ watson + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2,
        (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[1:]) ** 2).sum(),
    ]


def _wong(x):
    a, b, c, d, e, f, g = x
    cost = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2
    rows = [
        0,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]
    return cost + g**4 - 4 * f * g - 10 * f - 8 * g + 10 * np.array(rows)


def _bard(x):
    u = np.arange(1, 16)
    data = [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.1, 4.39]
    return data - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def _brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def _rational(x):
    t = np.linspace(-1, 1, 21)
    return (x[0] + x[1] * t) / (1 + x[2] * t + x[3] * t**2 + x[4] * t**3) - exp(t)


def _peaks(x):
    t = np.linspace(0, 10, 60)
    return sum(h * exp(-(((t - c) / w) ** 2)) for h, c, w in x.reshape(-1, 3))


def _decays(x):
    return x[::2] @ exp(-np.outer(x[1::2], np.linspace(0, 5, 40)))


def _crescent(x):
    ring = x[0] ** 2 + (x[1] - 1) ** 2 - 1
    return [x[1] + ring, x[1] - ring]


def _valley(x):
    return np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]]


def tuning():
    """Minimax problems of Lukšan and Vlček's second chapter, and some fits."""
    return [
        Fit("wong", _wong, "max", np.array([1.0, 2, 0, 4, 0, 1, 1]), 680.63006),
        Fit("bard", _bard, "linf", np.ones(3), 0.050816327),
        Fit("bard l1", _bard, "l1", np.ones(3), 0.12433832),
        Fit("brown_dennis", _brown_dennis, "linf", np.array([25.0, 5, -5, -1]), 115.70644),
        Fit("rational", _rational, "linf", np.array([0.5, 0, 0, 0, 0]), 0.00012237125),
        Fit("valley l1", _valley, "l1", np.array([-1.2, 1]), 0),
        Fit("valley linf", _valley, "linf", np.full(6, -0.5), 0),
        _planted("decays", "l1", _decays, [2, 0.5, 1, 3], [1, 1, 1, 2]),
        _like(
            "cb2",
            "max",
            lambda x: [x[0] ** 2 + x[1] ** 4, ((2 - x) ** 2).sum(), 2 * exp(x[1] - x[0])],
        ),
        _like("lq", "max", lambda x: -x.sum() + np.array([0, x @ x - 1])),
        _like("mifflin1", "max", lambda x: -x[0] + np.array([0, 20 * (x @ x - 1)])),
        _like("maxq", "max", lambda x: x**2),
        linear("l1", 8, 200),
        linear("linf", 6, 60),
    ]


def tuning_squares():
    """From Moré, Garbow and Hillstrom (1981)."""
    i, t = np.arange(1, 11), np.arange(1, 14) / 10

    def biggs(x):
        return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4])

    def singular(x):
        a, b, c, d = x
        return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]

    cases = [
        ("valley", _valley, [-1.2, 1], 0),
        ("bard", _bard, [1, 1, 1], 8.214877e-3),
        ("brown_dennis", _brown_dennis, [25, 5, -5, -1], 85822.2016),
        ("jennrich", lambda x: 2 + 2 * i - exp(i * x[0]) - exp(i * x[1]), [0.3, 0.4], 124.362182),
        ("brown", lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], 0),
        ("powell", lambda x: [1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001], [0, 1], 0),
        ("beale", lambda x: [1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** i[:3]), [1, 1], 0),
        ("singular", singular, [3, -1, 0, 1], 0),
    ]
    return [
        Fit(name, fun, "l2", np.array(x0, dtype=float), low) for name, fun, x0, low in cases
    ] + [
        _planted("biggs", "l2", biggs, [1, 10, 1, 5, 4, 3], [1, 2, 1, 1, 1.5, 1]),
        _planted("peaks", "l2", _peaks, [2, 3, 1, 1, 6, 0.5], [1, 2.5, 2, 1, 6.5, 1]),
        _planted("decays", "l2", _decays, [200, 0.5, 10, 3], [1, 1, 1, 2]),
    ]


def reported():
    lv = luksan_vlcek
    times, response = lv._TIMES[:, 0], lv._RESPONSE[:, 0]

    def el_attar(x):
        wave = x[0] * exp(-x[1] * times) * cos(x[2] * times + x[3])
        return wave + x[4] * exp(-x[5] * times) - response

    def shor(x):
        return lv._SHOR_WEIGHTS[:, 0] * ((x - lv._SHOR_CENTRES[:, :, 0]) ** 2).sum(axis=1)

    return [
        _like(
            "cb3",
            "max",
            lambda x: [x[0] ** 4 + x[1] ** 2, ((2 - x) ** 2).sum(), 2 * exp(x[1] - x[0])],
        ),
        _like("crescent", "max", _crescent),
        _like("rosen_suzuki", "max", _rosen_suzuki),
        _like("shor", "max", shor),
        _like("maxquad", "max", lambda x: [x @ (a @ x - b[:, 0]) for a, b in lv._QUADRATICS]),
        _like("gill", "max", _gill),
        _like("goffin", "max", lambda x: 50 * x - x.sum()),
        _like("el_attar", "l1", el_attar),
        _planted("peaks", "l1", _peaks, [2, 3, 1, 1, 6, 0.5], [1.5, 2.8, 1.2, 1.3, 6.1, 0.6]),
        _planted("decays", "linf", _decays, [1, 0.3, 2, 1.5, 3, 5], [2, 0.5, 2, 2, 2, 4]),
        linear("l1", 15, 75),
    ]


def _ratio(b, x, top):
    return np.polyval(b[top::-1], x) / np.polyval(np.r_[b[:top:-1], 1], x)


def _enso(b, x):
    waves = zip((12, b[3], b[6]), b[[1, 4, 7]], b[[2, 5, 8]], strict=True)
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in waves)


NIST_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": lambda b, x: (
        b[0] * exp(-b[1] * x) + sum(h * exp(-(((x - c) / w) ** 2)) for h, c, w in (b[2:5], b[5:]))
    ),
    "Hahn1": lambda b, x: _ratio(b, x, 3),
    "Kirby2": lambda b, x: _ratio(b, x, 2),
    "Lanczos": lambda b, x: b[::2] @ exp(-np.outer(b[1::2], x)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": lambda b, x: _ratio(b, x, 3),
}


def nist(folder):
    """NIST's Statistical Reference Datasets for nonlinear regression, each from its two starts."""
    for file in sorted(Path(folder).glob("*.dat")):
        text, model = file.read_text(), NIST_MODELS.get(file.stem) or NIST_MODELS[file.stem[:-1]]
        starts = np.array(re.findall(r"b\d+ =\s+(\S+)\s+(\S+)\s+\S+\s+\S+", text), dtype=float).T
        y, *columns = np.loadtxt(text.splitlines()[60:]).T
        y = np.log(y) if file.stem == "Nelson" else y
        least = float(re.search(r"Residual Sum of Squares:\s+(\S+)", text)[1])

        def residuals(b, model=model, columns=columns, y=y):
            return model(b, *columns) - y

        for number, start in enumerate(starts, 1):
            yield Fit(f"{file.stem} {number}", residuals, "l2", start, least, y)
