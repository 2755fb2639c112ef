"""Functions on the unit cube for sensitivity.py. The last input of each has no effect."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    n: int
    model: Callable  # of true values, a row for each input
    values: Callable = lambda u: u  # from the unit cube to true values
    exact: tuple | None = None  # first-order and total indices, where a closed form gives them
    unordered: tuple = ()

    def __call__(self, u):
        return self.model(self.values(u))


def box(*bounds):
    low, high = np.array([*bounds, (0, 1)], dtype=float).T[:, :, None]
    return lambda u: low + (high - low) * u


def of_product(ratios):
    """The indices of a product whose factors have these variances over their squared means."""
    ratios = np.append(ratios, 0)
    whole = np.prod(1 + ratios)
    return ratios / (whole - 1), ratios / (1 + ratios) * whole / (whole - 1)


def of_sum(variances):
    return (np.append(variances, 0) / np.sum(variances),) * 2


def ishigami(x):
    return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2


def ishigami_indices():
    one, two, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    return tuple(np.array([[one, two, 0, 0], [one + both, two, both, 0]]) / (one + two + both))


def borehole(x):
    rw, r, tu, hu, tl, hl, length, kw, _ = x
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def sobol_g(name, a):
    a = np.array(a, dtype=float)[:, None]

    def model(x):
        return ((np.abs(4 * x[:-1] - 2) + a) / (1 + a)).prod(axis=0)

    return Case(name, len(a) + 1, model, exact=of_product(1 / 3 / (1 + a) ** 2))


def piston(x):
    mass, area, volume, k, pressure, outside, inside, _ = x
    force = pressure * area + 19.62 * mass - k * volume / area
    gas = pressure * volume * outside / inside
    filled = area / (2 * k) * (np.sqrt(force**2 + 4 * k * gas) - force)
    return 2 * np.pi * np.sqrt(mass / (k + area**2 * gas / filled**2))


def largest_indices(n):
    """Of the largest of n uniform inputs. Given m of them, its mean is (k + Mᵏ⁺¹) / (k + 1)."""

    def explained(m):
        power = n - m + 1
        return (m / (m + 2 * power) - (m / (m + power)) ** 2) / power**2

    first, total = explained(1) / explained(n), 1 - explained(n - 1) / explained(n)
    return np.append([first] * n, 0), np.append([total] * n, 0)


def robot_arm(x):
    angles = np.cumsum(x[:3], axis=0)
    return np.hypot((x[3:6] * np.cos(angles)).sum(axis=0), (x[3:6] * np.sin(angles)).sum(axis=0))


def wing_weight(x):
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint, _ = x
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loads = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loads + area * paint


def largest_residual(x):
    """Of a decay with an offset, against 1 / (1 + t)."""
    fits = (x[0] * np.exp(-x[1] * t) + x[2] + x[3] * t - 1 / (1 + t) for t in np.linspace(0, 3, 7))
    return np.max([np.abs(residual) for residual in fits], axis=0)


def clustering(x):
    """The distances of five towns from the nearer of two depots."""
    towns = [(0.1, 0.2), (0.2, 0.7), (0.5, 0.4), (0.8, 0.9), (0.9, 0.3)]
    return sum(np.hypot(x[0:4:2] - a, x[1:4:2] - b).min(axis=0) for a, b in towns)


def listed_values(u):
    return np.array([np.floor(3 * u[0]), np.floor(8 * u[1]), u[2], u[3], np.floor(4 * u[4])])


SIGMAS, SLOPES = np.array([0.5, 0.3, 0.2, 0.1]), 0.8 ** np.arange(19)
REPORTED = [
    Case("Ishigami", 4, ishigami, box(*[(-np.pi, np.pi)] * 3), ishigami_indices()),
    Case(
        "Borehole",
        9,
        borehole,
        box(
            *[(0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110), (63.1, 116)],
            *[(700, 820), (1120, 1680), (9855, 12_045)],
        ),
    ),
    Case(
        "Piston",
        8,
        piston,
        box(
            *[(30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (90_000, 110_000)],
            *[(290, 296), (340, 360)],
        ),
    ),
    Case(
        "Product of 4 log-normals",
        5,
        lambda x: (x[:4] ** SIGMAS[:, None]).prod(axis=0),
        lambda u: np.exp(ndtri(u)),
        of_product(np.expm1(SIGMAS**2)),
    ),
    Case(
        "Wing weight",
        11,
        wing_weight,
        box(
            *[(150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18)],
            *[(2.5, 6), (1700, 2500), (0.025, 0.08)],
        ),
    ),
    sobol_g("Sobol's g, 8 (kinks)", [0, 1, 4.5, 9, 99, 99, 99, 99]),
    sobol_g("Sobol's g, 6 (kinks)", [0, 0.5, 1, 2, 4, 8]),
    Case("Largest of 4 (kinks)", 5, lambda x: x[:4].max(axis=0), exact=largest_indices(4)),
    Case(
        "Sum of 19 absolute normals (kinks)",
        20,
        lambda x: SLOPES @ np.abs(x[:19]),
        ndtri,
        of_sum(SLOPES**2),
    ),
    Case(
        "Crescent (kinks)",
        3,
        lambda x: x[1] + np.abs(x[0] ** 2 + (x[1] - 1) ** 2 - 1),
        box((-1.5, 1.5), (-0.5, 2.5)),
    ),
    Case(
        "Minimax fit (kinks)", 5, largest_residual, box((0, 1.5), (0, 3), (-0.3, 0.7), (-0.1, 0.1))
    ),
    Case("Two depots (kinks)", 5, clustering),
]
TUNING = [
    Case(
        "Friedman",
        8,
        lambda x: 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4],
    ),
    Case("Robot arm", 7, robot_arm, box(*[(0, 3)] * 3, *[(0, 1)] * 3)),
    Case("Corner peak", 6, lambda x: (1 + np.array([1, 0.7, 0.5, 0.3, 0.1]) @ x[:5]) ** -6.0),
    Case("Cusp", 6, lambda x: np.exp(-np.array([5, 4, 3, 2, 1]) @ np.abs(x[:5] - 0.35))),
    Case("Wave", 5, lambda x: np.cos(1 + np.array([6, 4, 2, 1]) @ x[:4])),
    Case("Ridge", 6, lambda x: np.abs(x[0] + 0.8 * x[1] - 0.6 * x[2] - 0.6) + 0.2 * x[3]),
    Case("Hinges of normals", 6, lambda x: np.maximum(x[0] + x[1] / 2, 0) * (2 + x[2]), ndtri),
    Case("Step", 5, lambda x: (x[0] + x[1] / 2 > 0.8) + x[2] + x[3] ** 2 / 2),
    Case("Pure product", 5, lambda x: x[0] * x[1] * x[2] + x[3] / 4, lambda u: 2 * u - 1),
    Case("Rates", 5, lambda x: x[0] / (x[0] + x[1]) * x[2] ** 0.2, lambda u: 1e-3 * 1e4**u),
    Case("Long tails", 4, lambda x: x[0] + x[1] * x[2] ** 0.5, lambda u: np.exp(0.7 * ndtri(u))),
    Case("Exponentials", 5, lambda x: np.minimum(x[0], 2 * x[1]) + x[2] / 2, lambda u: -np.log(u)),
    Case(
        "Listed",
        5,
        lambda x: np.where(x[0] == 1, 2 * x[2], x[3]) + np.abs(x[1] - 2) / 4,
        listed_values,
        unordered=(0, 4),
    ),
    Case("Chain of 30", 30, lambda x: 0.8 ** np.arange(24) @ (x[:24] * (x[1:25] + x[:24] - 1))),
    Case("Weakest of 12", 15, lambda x: (x[:12] + np.arange(12)[:, None] / 12).min(axis=0)),
]
