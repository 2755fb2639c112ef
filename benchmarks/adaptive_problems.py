"""Problems for judging changes to the adaptive method.

The originals are for reporting. Choose constants on their disguised copies, and on the further
problems, which are of kinds that users bring.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import linprog, nnls
from scipy.stats import ortho_group

from rpvm import problems
from rpvm.problems.problem import Definition, Formula, column, product

MANY_MINIMA = [
    *[("point_spreading", {"points": points}) for points in (5, 7, 10, 12)],
    *[
        (name, {"n": n})
        for name in ("nesterov", "kinked_rastrigin", "rotated_rastrigin", "ackley")
        for n in (5, 10)
    ],
    ("clustering", {}),
]


def kinked_originals():
    wanted = ("paper", "luksan_vlcek")
    return [problems.get(e.name) for e in problems.catalogue() if e.collection in wanted]


def many_minima_originals():
    return [problems.get(name, **sizes) for name, sizes in MANY_MINIMA]


def disguised(problem, seed=0):
    """The problem with its variables shifted and rescaled, and rotated unless it has bounds."""
    random, n = np.random.default_rng([seed, problem.n]), problem.n
    lower, upper = np.array(problem.box).T
    scale, shift = 10 ** random.uniform(-3, 3, n), random.uniform(-2, 2, n) * (upper - lower)
    if problem.bounds:
        turn = np.eye(n)[random.permutation(n)]
    else:
        turn = ortho_group.rvs(n, random_state=random)
        # A wider box, off centre, which still holds the rotated minimum.
        lower, upper = lower * random.uniform(1.3, 2, n), upper * random.uniform(1.3, 2, n)

    def columns(y):
        return problem.fun(product(turn, y / column(scale) - column(shift)))

    box = list(zip((lower + shift) * scale, (upper + shift) * scale, strict=True))
    x0 = (turn.T @ problem.x0 + shift) * scale
    bounds = box if problem.bounds else None
    return replace(problem, fun=Formula(columns, n), x0=x0, box=box, bounds=bounds)


def _problem(name, n, columns, f_star, box, needs_box=False):
    x0 = np.random.default_rng(n).uniform(*box, n)
    definition = Definition(columns, x0, f_star, box if needs_box else None, box)
    return definition.problem(name, {"n": n})


def _linear_fit(name, n, worst_case):
    random, m = np.random.default_rng(n), 5 * n
    if worst_case:
        times = np.linspace(-1, 1, m)
        a, b = np.vander(times, n), np.abs(times - 0.2) / 4
    else:
        a = random.normal(size=(m, n)) + random.normal(size=(m, 1))
        b = a @ random.normal(size=n) + random.standard_t(2, m)
    slack = np.ones((m, 1)) if worst_case else np.eye(m)
    cost = np.r_[np.zeros(n), np.ones(slack.shape[1])]
    exact = linprog(cost, np.block([[a, -slack], [-a, -slack]]), np.r_[b, -b], bounds=(None, None))
    total = np.max if worst_case else np.sum
    return _problem(
        name, n, lambda x: total(np.abs(product(a, x) - column(b)), axis=0), exact.fun, (-10, 10)
    )


def _nonnegative_fit(n):
    random = np.random.default_rng(n)
    a, b = random.normal(size=(2 * n, n)), random.normal(size=2 * n)

    def columns(x):
        return ((product(a, x) - column(b)) ** 2).sum(axis=0)

    return _problem("nonnegative_fit", n, columns, nnls(a, b)[1] ** 2, (0, 5), needs_box=True)


def _peaks(x):
    times = column(np.linspace(0, 10, 40))
    return sum(
        height / 3 * np.exp(-(((times - centre) / (0.2 + width / 5)) ** 2))
        for height, centre, width in x.reshape(-1, 3, x.shape[-1])
    )


def _waves(x):
    times = column(np.linspace(0, 4, 40))
    return sum(a / 5 * np.sin(2 * w * times + p) for a, w, p in x.reshape(-1, 3, x.shape[-1]))


def _planted_fit(name, model, truth):
    data = model(column(truth))
    return _problem(
        name, len(truth), lambda x: np.abs(model(x) - data).sum(axis=0), 0.0, (0, 10), True
    )


def _spring(x):
    """The tension spring design, with its constraints as an exact penalty."""
    wire, coil, turns = 0.05 + 1.95 * x[0], 0.25 + 1.05 * x[1], 2 + 13 * x[2]
    stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    misses = [
        1 - coil**3 * turns / (71785 * wire**4),
        stress + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]
    return 100 * (turns + 2) * coil * wire**2 + 100 * np.maximum(misses, 0).sum(axis=0)


def _vessel(x):
    """The pressure vessel design, with any thickness allowed and an exact penalty."""
    shell, head, radius, length = 6 * x[0], 6 * x[1], 10 + 190 * x[2], 10 + 190 * x[3]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    welding = shell**2 * (3.1661 * length + 19.84 * radius)
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    misses = [0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1296000]
    return material + welding + 1e5 * np.maximum(misses, 0).sum(axis=0)


def _on_a_sphere(x):
    return x.sum(axis=0) + 20 * np.abs((x * x).sum(axis=0) - 1)


def _lennard_jones(x):
    atoms = x.reshape(-1, 3, x.shape[-1])
    i, j = np.triu_indices(len(atoms), 1)
    inverse = 1 / (((atoms[i] - atoms[j]) ** 2).sum(axis=1) + 1e-12) ** 3
    return 4 * (inverse * (inverse - 1)).sum(axis=0)


def _turned(name, n, formula, reach):
    random = np.random.default_rng(n)
    turn, shift = ortho_group.rvs(n, random_state=random), random.uniform(-0.6, 0.6, (n, 1)) * reach
    return _problem(name, n, lambda x: formula(product(turn, x - shift)), 0.0, (-reach, reach))


def _griewank(z):
    waves = np.cos(z / np.sqrt(column(range(1, len(z) + 1))))
    return 1 + (z * z).sum(axis=0) / 4000 - waves.prod(axis=0)


def _stretched_rastrigin(z):
    z = z * column(np.geomspace(1, 4, len(z)))
    return (z * z + 10 - 10 * np.cos(2 * np.pi * z)).sum(axis=0)


def _schaffer(z):
    radius = np.hypot(z[:-1], z[1:])
    return (np.sqrt(radius) * (1 + np.sin(50 * radius**0.2) ** 2)).mean(axis=0) ** 2


def _ellipsoid(z):
    return ((z * column(np.geomspace(1, 1e3, len(z)))) ** 2).sum(axis=0)


def _schwefel(x):
    return (418.9828872724338 - x * np.sin(np.sqrt(np.abs(x)))).sum(axis=0)


def further_kinked():
    return [
        _linear_fit("l1_fit", 8, worst_case=False),
        _linear_fit("l1_fit", 25, worst_case=False),
        _linear_fit("minimax_fit", 8, worst_case=True),
        _nonnegative_fit(20),
        _problem("spring", 3, _spring, 1.2665232788, (0, 1), needs_box=True),
        _problem("vessel", 4, _vessel, 5885.3327736, (0, 1), needs_box=True),
        _problem("on_a_sphere", 8, _on_a_sphere, -(8**0.5), (-5, 5)),
        _turned("ellipsoid", 10, _ellipsoid, 5),
        _turned("staircase", 5, lambda z: np.floor(4 * np.abs(z)).sum(axis=0), 5),
        _turned("cusps", 5, lambda z: np.sqrt(np.abs(z)).sum(axis=0) ** 2, 5),
        *[problems.get(name, n=20) for name in ("chained_lq", "chained_mifflin2", "brown2")],
        problems.get("chained_crescent_2", n=10),
    ]


def further_many_minima():
    return [
        _planted_fit("peak_fit", _peaks, [6, 2, 1, 3, 5.5, 4, 8, 7, 0.5]),
        _planted_fit("wave_fit", _waves, [6, 2.3, 1, 3, 7.5, 4]),
        _problem("lennard_jones", 21, _lennard_jones, -16.505384168, (-2, 2)),
        _problem("schwefel", 5, _schwefel, 0.0, (-500, 500), needs_box=True),
        _turned("griewank", 10, _griewank, 600),
        _turned("stretched_rastrigin", 5, _stretched_rastrigin, 5),
        _turned("schaffer", 5, _schaffer, 5),
        problems.get("clustering", centres=10),
        problems.get("point_spreading", points=8),
    ]
