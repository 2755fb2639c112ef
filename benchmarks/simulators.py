"""Fits, designs and kinked scalars whose outputs can be spoilt, as a simulator's are.

Each has a model that gives raw outputs, and a way from those to what a solver is told. So a rounded
output less its limit, or less a measurement, no longer shows its few digits.
"""

import runpy
import zlib
from dataclasses import dataclass
from pathlib import Path

import adaptive_problems
import numpy as np
import parts_problems
from numpy import exp, pi, sqrt
from scipy.optimize import NonlinearConstraint, least_squares

import rpvm


def printed(numbers, digits):
    return np.array([float(f"{number:.{digits - 1}e}") for number in np.ravel(numbers)])


def _with_error(model, x):
    """An integrator's error: the same at one point, and unrelated at the next."""
    outputs = np.ravel(model(x))
    random = np.random.default_rng(zlib.crc32(x.tobytes()))
    return outputs * (1 + 1e-6 * random.uniform(-1, 1, len(outputs)))


SPOILERS = {
    "all digits": lambda model, x: np.ravel(model(x)),
    "6 digits": lambda model, x: printed(model(x), 6),
    "4 digits": lambda model, x: printed(model(x), 4),
    "inputs of 6 digits": lambda model, x: np.ravel(model(printed(x, 6))),
    "single precision": lambda model, x: np.float32(np.ravel(model(np.float32(x)))).astype(float),
    "errors of 1e-6": _with_error,
}


@dataclass
class Task:
    """For a design, the outputs are the cost and then quantities that must not exceed `data`."""

    name: str
    kind: str
    model: object
    data: object
    target: float
    x0: object = None
    box: object = None

    def told(self, outputs):
        if self.kind == "design":
            return {"fun": outputs[0], "ineq": self.data - outputs[1:]}
        return outputs - self.data if self.kind == "fit" else outputs[0]

    def is_solved(self, x, outputs):
        """By the true value. A design must meet its limits as the simulator reports them."""
        true = np.ravel(self.model(x))
        if self.kind == "fit":
            return ((true - self.data) ** 2).sum() <= self.target
        met = self.kind == "scalar" or (outputs[1:] <= self.data + 1e-8).all()
        return met and true[0] <= self.target

    def start(self, seed):
        if self.x0 is not None:
            return np.array(self.x0, dtype=float)
        return np.random.default_rng([seed, len(self.box)]).uniform(*np.transpose(self.box))


def _spring(x):
    wire, coil, turns = x
    stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    stiffness, surge = 71785 * wire**4 / (coil**3 * turns), coil**2 * turns / wire
    weight = (turns + 2) * coil * wire**2
    return [weight, stiffness, stress + 1 / (5108 * wire**2), surge, wire + coil]


def _vessel(x):
    shell, head, radius, length = x
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    welding = shell**2 * (3.1661 * length + 19.84 * radius)
    volume = pi * radius**2 * (length + 4 / 3 * radius)
    return [material + welding, 0.0193 * radius / shell, 0.00954 * radius / head, -volume]


def _welded_beam(x):
    weld, length, height, width = x
    half = (weld + height) / 2
    arm, moment = sqrt(length**2 / 4 + half**2), 2 * sqrt(2) * weld * length
    direct = 6000 / (sqrt(2) * weld * length)
    twist = 6000 * (14 + length / 2) * arm / (moment * (length**2 / 12 + half**2))
    shear = sqrt(direct**2 + direct * twist * length / arm + twist**2)
    buckling = 4.013 * 30e6 * height * width**3 / 6 / 196 * (1 - height / 28 * sqrt(30 / 48))
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    bending, sag = 504_000 / (width * height**2), 2.1952 / (height**3 * width)
    return [cost, shear, bending, weld / width, sag, -buckling]


def _speed_reducer(x):
    b, m, z, p, q, d, e = x
    weight = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934) - 1.508 * b * (d**2 + e**2)
    weight += 7.4777 * (d**3 + e**3) + 0.7854 * (p * d**2 + q * e**2)
    teeth = [27 / (b * m**2 * z), 397.5 / (b * m**2 * z**2), m * z / 40, 5 * m / b, b / m / 12]
    shafts = [1.93 * p**3 / (m * z * d**4), 1.93 * q**3 / (m * z * e**4)]
    shafts += [sqrt((745 * p / (m * z)) ** 2 + 16.9e6) / (110 * d**3), (1.5 * d + 1.9) / p]
    shafts += [sqrt((745 * q / (m * z)) ** 2 + 157.5e6) / (85 * e**3), (1.1 * e + 1.9) / q]
    return [weight, *teeth, *shafts]


def _truss(x):
    a, b = x
    both = sqrt(2) * a**2 + 2 * a * b
    stresses = [2 * (sqrt(2) * a + b) / both, 2 * b / both, 2 / (a + sqrt(2) * b)]
    return [100 * (2 * sqrt(2) * a + b), *stresses]


def _cantilever(x):
    return [0.0624 * x.sum(), (1 / x**3) @ [61, 37, 19, 7, 1]]


def reported_designs():
    """Six designs of the engineering literature, to 0.1 % of their published least costs."""
    shafts = [(7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
    weld = [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)]
    cases = [
        (_spring, [1, 1, 140.45, 1.5], 0.012665233, [(0.05, 2), (0.25, 1.3), (2, 15)]),
        (_vessel, [1, 1, -1296000], 5885.3328, [(0.1, 6)] * 2 + [(10, 200)] * 2),
        (_welded_beam, [13600, 30000, 1, 0.25, -6000], 1.724852, weld),
        (_speed_reducer, [1] * 11, 2994.4711, [(2.6, 3.6), (0.7, 0.8), (17, 28), *shafts]),
        (_truss, [2, 2, 2], 263.89584, [(0.01, 1)] * 2),
        (_cantilever, [1], 1.339956, [(1, 20)] * 5),
    ]
    return [
        Task(model.__name__[1:], "design", model, np.array(limits), 1.001 * least, box=box)
        for model, limits, least, box in cases
    ]


def tuning_designs():
    """Problems of Hock and Schittkowski. Each row is an output with a limit of 10."""
    cases = runpy.run_path(str(Path(__file__).parents[1] / "tests/support/constrained_problems.py"))
    for name in ("colville", "hs10", "hs15", "hs19", "hs29", "hs100", "hs106"):
        case = cases["CASES"][name]

        def model(x, case=case, rows=case.constraints):
            if isinstance(rows, dict):
                slack = rows["fun"](x)
            else:
                values = rows.fun(x) if isinstance(rows, NonlinearConstraint) else rows.A @ x
                slack = np.minimum(values - rows.lb, rows.ub - values)
            return np.r_[case.fun(x), 10 - np.ravel(slack)]

        target = case.f_star + 1e-3 * abs(case.f_star)
        yield Task(name, "design", model, np.array(10.0), target, case.x0, case.bounds)


def reported_fits(folder):
    """NIST's, to 1 %. The data of Lanczos's three have more digits than a rounded model."""
    for fit in parts_problems.nist(folder):
        if not fit.name.startswith("Lanczos"):

            def predictions(b, fit=fit):
                return fit.fun(b) + fit.data

            yield Task(fit.name, "fit", predictions, fit.data, 1.01 * fit.f_star, fit.x0)


def tuning_fits():
    """Planted parameters and 1 % of noise, from a near start and a far one."""
    t, random = np.linspace(0.1, 5, 30), np.random.default_rng(0)
    cases = {
        "decays": (lambda p: p[0] * exp(-p[1] * t) + p[2] * exp(-p[3] * t), [200, 0.5, 100, 3]),
        "enzyme": (lambda p: p[0] * t / (p[1] + t + t**2 / p[2]), [3e-4, 0.7, 9]),
        "hill": (lambda p: p[0] + p[1] / (1 + (p[2] / t) ** p[3]), [5, 80, 1.7, 3]),
        "wave": (lambda p: p[0] * exp(-p[1] * t) * np.cos(p[2] * t) + p[3], [4, 0.4, 1.5, 20]),
        "peak": (lambda p: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3] * t, [9e3, 2, 0.7, 300]),
        "arrhenius": (lambda p: p[0] * exp(-p[1] / (300 + 10 * t)), [4e5, 3e3]),
        "power": (lambda p: p[0] * (t + p[1]) ** p[2], [3, 2, 1.4]),
        "ratio": (lambda p: np.polyval(p[:3], t) / np.polyval([*p[3:], 1], t), [2, 1, 5, 0.6, 0.2]),
        "gompertz": (lambda p: p[0] * exp(-p[1] * exp(-p[2] * t)), [700, 6, 1.1]),
    }
    for name, (model, truth) in cases.items():
        clean = model(np.array(truth, dtype=float))
        data = clean + 0.01 * clean.std() * random.standard_normal(len(t))
        best = least_squares(lambda p, m=model, d=data: m(p) - d, truth, x_scale="jac")
        for spread in (0.2, 0.8):
            x0 = truth * exp(spread * random.standard_normal(len(truth)))
            yield Task(f"{name} {spread}", "fit", model, data, 2.02 * best.cost, x0)


def scalars(name):
    """Kinked problems to 0.1 % of max(1, |f*|), or their disguised relatives for tuning."""
    names = ["cb2", "mifflin2", "rosen_suzuki", "shor", "colville1", "el_attar", "maxquad"]
    problems = [*map(rpvm.problems.get, [*names, "steiner2"])]
    if name == "tuning":
        others = map(rpvm.problems.get, ["cb3", "dem", "ql", "wolfe", "lq"])
        further = adaptive_problems.further_kinked()
        problems = [*map(adaptive_problems.disguised, others), *(further[i] for i in (0, 2, 5, 6))]
    for one in problems:
        target = one.f_star + 1e-3 * max(1, abs(one.f_star))
        yield Task(one.name, "scalar", one.fun, None, target, box=one.box)
