"""Evaluations to a loose target when a model has few good digits: tables of docs/comparison.md.

    python benchmarks/few_digits.py reported FOLDER   with NIST's .dat files, and the package DFO-LS
    python benchmarks/few_digits.py tuning            the problems on which constants are chosen

Add `adaptive` to leave out the peers. A warm start is the first point of a run with all digits that
lies within 3 % of the target, or for a fit within twice the sum of squares.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import parts
import scipy.optimize
import simulators
from simulators import SPOILERS
from tables import expected_cost, geometric_mean, print_head, print_row

import rpvm

SEEDS = range(5)
WIDE = 1e-3
"""The peers' relative step for differences, which their manuals advise for six digits."""


def adaptive(task, told, x0, seed):
    loss = "l2" if task.kind == "fit" else None
    rpvm.minimize(told, x0, bounds=task.box, loss=loss, seed=seed, max_evals=10**6)


def dfo_ls(task, told, x0, seed):
    np.random.seed(seed)
    parts.dfo_ls(told, x0, maxfun=10**6, user_params={"restarts.use_restarts": True})


def least_squares(task, told, x0, seed):
    scipy.optimize.least_squares(told, x0, diff_step=WIDE, x_scale="jac")


def _in_the_unit_box(task, told, x0, seed, method, options):
    """With restarts at random points."""
    (lower, upper), random = np.transpose(task.box), np.random.default_rng(seed)
    u = (x0 - lower) / (upper - lower)

    def at(u):
        return told(lower + np.clip(u, 0, 1) * (upper - lower))

    given = {"fun": at, "bounds": [(0, 1)] * len(u), "method": method, "options": options}
    if task.kind == "design":
        size = abs(at(u)["fun"])
        rows = {"type": "ineq", "fun": lambda u: at(u)["ineq"] / np.abs(task.data)}
        given |= {"fun": lambda u: at(u)["fun"] / size, "constraints": rows}
    while True:
        scipy.optimize.minimize(x0=u, **given)
        u = random.random(len(u))


def slsqp(*arguments):
    _in_the_unit_box(*arguments, "SLSQP", {"eps": WIDE, "ftol": 1e-8})


def cobyqa(*arguments):
    _in_the_unit_box(*arguments, "COBYQA", {"initial_tr_radius": 0.2})


def cma(task, told, x0, seed):
    rpvm.minimize(told, x0, bounds=task.box, method="cma", seed=seed, max_evals=10**6)


PEERS = {"fit": [dfo_ls, least_squares], "design": [slsqp, cobyqa], "scalar": [cma]}


def attempt(task, solver, spoil, seed):
    x0 = task.start(seed)
    counter = parts.Counter(lambda x: spoil(task.model, np.array(x)), task.is_solved, 300 * len(x0))

    def solve(outputs):
        try:
            solver(task, lambda x: task.told(outputs(x)), x0, seed)
        except (ValueError, np.linalg.LinAlgError):
            if solver is adaptive:
                raise

    spent, solved = counter.run(solve)
    return spent, solved, np.frombuffer([*counter.known][-1])


def warm(task):
    margin = 1.0 if task.kind == "fit" else 0.03
    loose = replace(task, target=task.target + margin * abs(task.target))
    spent, _, x = attempt(loose, cma if task.kind == "scalar" else PEERS[task.kind][0], exact, 0)
    return None if spent == 1 or task.is_solved(x, exact(task.model, x)) else replace(task, x0=x)


exact = SPOILERS["all digits"]


def costs(tasks, solver, spoil):
    """Each task's expected evaluations, and the runs solved."""
    seeds = SEEDS if solver is adaptive or tasks[0].kind != "fit" else [0]
    runs = np.array([[attempt(t, solver, spoil, seed)[:2] for seed in seeds] for t in tasks])
    return [expected_cost(*own.T) for own in runs], runs[..., 1].mean()


def print_solver(label, tasks, solver, spoilers):
    found = [costs(tasks, solver, SPOILERS[name]) for name in spoilers]
    means = [geometric_mean(each) for each, _ in found]
    shown = [f"{means[0]:.1f}", *(f"{mean / means[0]:.2f}" for mean in means[1:])]
    shares = [f" ({share:.0%})" * bool(share < 1) for _, share in found]
    blanks = [""] * (len(SPOILERS) - len(shown))
    print_row(label, solver.__name__, *map(str.__add__, shown, shares), *blanks)


def main(name, *rest):
    reported = name == "reported"
    groups = {
        "Fits": simulators.reported_fits(rest[0]) if reported else simulators.tuning_fits(),
        "Designs": simulators.reported_designs() if reported else simulators.tuning_designs(),
        "Kinked scalars": simulators.scalars(name),
    }
    print_head("Problems", "Solver", *SPOILERS)
    for label, some in groups.items():
        tasks = list(some)
        print_solver(label, tasks, adaptive, SPOILERS)
        if reported:
            print_solver(f"{label}, warm", [*filter(None, map(warm, tasks))], adaptive, SPOILERS)
        for peer in PEERS[tasks[0].kind] if reported and "adaptive" not in rest else ():
            print_solver(label, tasks, peer, [*SPOILERS][:3])


if __name__ == "__main__":
    np.seterr(all="ignore")
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
