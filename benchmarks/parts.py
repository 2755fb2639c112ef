"""What `adaptive` gains from seeing residuals and constraints: tables of docs/comparison.md.

    python benchmarks/parts.py loss          minimax and L1 problems, against the scalar and SLSQP
    python benchmarks/parts.py nist FOLDER   NIST's regressions from their .dat files, with DFO-LS
    python benchmarks/parts.py cec           CEC 2006, which needs the package pygmo
    python benchmarks/parts.py large         the time that 10,000 residuals take

Every distinct point at which anything is asked counts once, for each solver.
"""

import sys
import time
from contextlib import suppress

import numpy as np
import parts_problems
import scipy.optimize
from tables import expected_cost, geometric_mean, print_head, print_row

import rpvm

SEEDS = range(5)


class Ended(Exception):
    pass


class Counter:
    """Remembers a function's results, and ends a solver at its goal or its budget."""

    def __init__(self, fun, is_solution, budget):
        self.fun, self.is_solution, self.budget = fun, is_solution, budget
        self.known, self.solved = {}, False

    def __call__(self, x):
        key = np.asarray(x, dtype=float).tobytes()
        if key not in self.known:
            if len(self.known) == self.budget or self.solved:
                raise Ended
            self.known[key] = self.fun(x)
            self.solved = bool(self.is_solution(x, self.known[key]))
        return self.known[key]

    def run(self, solve):
        """The points that it took, and whether the goal was reached."""
        with suppress(Ended):
            solve(self)
        return len(self.known), self.solved


def epigraph(fit, parts):
    """SLSQP on the smooth form, with exact derivatives by the added variables."""
    n, first = len(fit.x0), np.asarray(parts(fit.x0))
    signs = [1] if fit.loss == "max" else [1, -1]
    spread = np.eye(len(first)) if fit.loss == "l1" else np.ones((len(first), 1))
    heights = np.abs(first) if fit.loss == "l1" else [fit.scalar(fit.x0)]

    def rows(z):
        return np.concatenate([spread @ z[n:] - sign * np.asarray(parts(z[:n])) for sign in signs])

    cost, limits = np.r_[np.zeros(n), np.ones(len(heights))], {"ftol": 1e-14, "maxiter": 1000}
    keywords = {"constraints": {"type": "ineq", "fun": rows}, "options": limits, "method": "SLSQP"}
    scipy.optimize.minimize(cost.dot, np.r_[fit.x0, heights], jac=lambda z: cost, **keywords)


def loss(fits=None):
    print_head("Problem", "n", "With `loss`", "With one value", "SLSQP", "`loss` / one value")
    ratios = []
    for fit in fits or parts_problems.reported():
        costs, limits = [], {"f_target": fit.target, "max_evals": 2000 * len(fit.x0)}
        for fun, kind in ((fit.fun, fit.loss), (fit.scalar, None)):
            runs = [rpvm.minimize(fun, fit.x0, loss=kind, seed=seed, **limits) for seed in SEEDS]
            costs.append(expected_cost([r.nfev for r in runs], [r.status == 1 for r in runs]))
        counter = Counter(fit.fun, lambda x, _, fit=fit: fit.scalar(x) <= fit.target, 10**5)
        points, solved = counter.run(lambda parts, fit=fit: epigraph(fit, parts))
        ratios.append(costs[0] / costs[1])
        shown = *(f"{cost:,.0f}" for cost in costs), f"{points:,}" if solved else "–"
        print_row(f"{fit.name} ({fit.loss})", len(fit.x0), *shown, f"{ratios[-1]:.2f}")
    print_row("**Geometric mean**", *[""] * 4, f"{geometric_mean(ratios):.2f}")


def dfo_ls(fun, x0, **options):
    """In units of the start, as its manual asks."""
    import dfols

    dfols.solve(lambda u: fun(u * x0), np.ones(len(x0)), do_logging=False, **options)


def nist(folder):
    """Right is the certified sum of squares to six digits. Lanczos1's is below rounding."""
    rows = {}
    for fit in parts_problems.nist(folder):
        target = fit.f_star * (1 + 1e-6) + 1e-20

        def ours(fun, seed, fit=fit, **options):
            rpvm.minimize(fun, fit.x0, loss="l2", seed=seed, **options)

        solvers = [("`adaptive`", lambda fun, seed=seed: ours(fun, seed)) for seed in SEEDS]
        solvers.append(("`restarts=0`", lambda fun: ours(fun, 0, restarts=0)))
        solvers.append(
            ("`least_squares`", lambda f, x0=fit.x0: scipy.optimize.least_squares(f, x0))
        )
        solvers.append(("DFO-LS", lambda fun, x0=fit.x0: dfo_ls(fun, x0)))
        for name, solve in solvers:
            points, right = Counter(fit.fun, lambda _, r, t=target: r @ r <= t, 10**6).run(solve)
            in_all = Counter(fit.fun, lambda *_: False, 10**6).run(solve)[0]
            rows.setdefault(name, []).append((points if right else np.inf, in_all, fit.name))
    print_head("Solver", "Right fits", "Median until right", "Median until it stops", "Wrong fits")
    for name, runs in rows.items():
        points, in_all, names = map(np.array, zip(*runs, strict=True))
        medians = f"{np.median(points):,.0f}", f"{np.median(in_all):,.0f}"
        wrong = ", ".join(dict.fromkeys(names[points == np.inf]))
        print_row(name, f"{np.isfinite(points).sum()} of {len(runs)}", *medians, wrong)


def cec_run(number, seed, solver):
    """The suite lets equalities miss by 1e-4, and its best values use that: f may miss by 1e-3."""
    import pygmo

    problem = pygmo.problem(suite := pygmo.cec2006(number))
    box, equal = np.transpose(problem.get_bounds()), problem.get_nec()
    f_star, random = problem.fitness(suite.best_known())[0], np.random.default_rng([number, seed])

    def is_solution(x, v):
        met = (abs(v[1 : 1 + equal]) <= 1e-4).all() and (v[1 + equal :] <= 1e-8).all()
        return met and v[0] <= f_star + 1e-3 * max(1, abs(f_star))

    def solve(both):
        rows = [{"type": "eq", "fun": lambda x: both(x)[1 : 1 + equal]}] * bool(equal)
        rows += [{"type": "ineq", "fun": lambda x: -both(x)[1 + equal :]}] * bool(problem.get_nic())
        given = {"fun": lambda x: both(x)[0], "bounds": box, "constraints": rows}
        if solver == "adaptive":
            rpvm.minimize(x0=random.uniform(*box.T), seed=seed, max_evals=10**6, **given)
        while solver == "SLSQP":
            limits = {"ftol": 1e-10, "maxiter": 300}
            scipy.optimize.minimize(
                x0=random.uniform(*box.T), method=solver, options=limits, **given
            )

    return Counter(problem.fitness, is_solution, 2000 * len(box)).run(solve)


def cec(seeds=5):
    """Without g20, for which no feasible point is known."""
    print_head("Problem", "`adaptive`", "SLSQP with restarts", "Ratio")
    numbers, seeds = [number for number in range(1, 25) if number != 20], range(int(seeds))
    runs = np.zeros((len(numbers), 2, len(seeds), 2))
    for number, pair in zip(numbers, runs, strict=True):
        pair[:] = [[cec_run(number, s, solver) for s in seeds] for solver in ("adaptive", "SLSQP")]
        costs = [expected_cost(*own.T) for own in pair]
        solved = pair[..., 1].sum(axis=1)
        shown = [
            f"{c:,.0f} ({k:.0f})" if k else "– (0)" for c, k in zip(costs, solved, strict=True)
        ]
        print_row(f"g{number:02}", *shown, f"{costs[0] / costs[1]:.2f}" if solved.all() else "–")
    print_row(
        f"**Solved, of {runs[:, 0, :, 0].size}**", *runs[..., 1].sum(axis=(0, 2)).astype(int), ""
    )
    means = [geometric_mean([expected_cost(*own.T) for own in runs[:, i]]) for i in (0, 1)]
    for label, pair in (
        ("Geometric mean", means),
        ("Median", np.median(runs[..., 0], axis=(0, 2))),
    ):
        print_row(f"**{label}**", *(f"{v:,.0f}" for v in pair), f"{pair[0] / pair[1]:.2f}")


def large():
    print_head("Loss", "Evaluations", "Seconds", "Time for each, over the scalar's")
    random = np.random.default_rng(0)
    times, truth = np.linspace(0, 10, 10_000), np.array([2, 3, 1, 1, 6, 0.5, 1.5, 8, 0.7])

    def peaks(x):
        return sum(h * np.exp(-(((times - c) / w) ** 2)) for h, c, w in x.reshape(-1, 3))

    data = peaks(truth) + 0.05 * random.standard_t(5, len(times))
    for kind in ("l2", "l1", "linf"):
        fit, each = parts_problems.Fit("", lambda x: peaks(x) - data, kind, truth * 1.05, 0), []
        for fun, keywords in ((fit.scalar, {}), (fit.fun, {"loss": kind})):
            began = time.perf_counter()
            result = rpvm.minimize(fun, fit.x0, seed=0, restarts=0, **keywords)
            each.append((seconds := time.perf_counter() - began) / result.nfev)
            label = f"`{kind}`" if keywords else f"`{kind}` as a scalar"
            print_row(label, result.nfev, f"{seconds:.2f}", f"{each[-1] / each[0]:.1f}")


if __name__ == "__main__":
    np.seterr(all="ignore")
    {"loss": loss, "nist": nist, "cec": cec, "large": large}[sys.argv[1]](*sys.argv[2:])
