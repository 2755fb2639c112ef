"""The calibration of Böhm et al. (2014) from the PEtab benchmark collection, from random starts.

    python benchmarks/boehm.py FOLDER [SOLVER ...]
    python benchmarks/boehm.py FOLDER profiles   a study with `observed`, and its intervals

FOLDER has the collection's files for this problem. It needs the packages libroadrunner and DFO-LS.
The sum of squares of the residuals is the negative log-likelihood plus a constant. All nine
parameters, the three noise levels among them, lie in [1e-5, 1e5] and are searched in logarithms.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import roadrunner
import scipy.optimize
from parts import Counter
from tables import print_head, print_row

import rpvm

BEST, BUDGET, SEEDS = 138.222, 4000, range(12)
RATES = ["Epo_degradation_BaF3", "k_exp_hetero", "k_exp_homo", "k_imp_hetero", "k_imp_homo"]
RATES += ["k_phos"]
SPECIES = ["STAT5A", "STAT5B", "pApB", "pApA", "pBpB"]
BOX = np.tile([-5.0, 5.0], (9, 1))
FLOOR = np.log(1e-5) - 1
"""Below every log σ, so that their differences have a root."""


class Calibration:
    def __init__(self, folder):
        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        self.model = roadrunner.RoadRunner(str(next(Path(folder).glob("model_*.xml"))))
        self.model.timeCourseSelections = [f"[{name}]" for name in SPECIES]
        table = pd.read_csv(next(Path(folder).glob("measurementData_*.tsv")), sep="\t")
        table = table.pivot(index="time", columns="observableId", values="measurement")
        self.table, self.times, self.data = table, table.index.tolist(), table.to_numpy()
        self.offset = self.data.size * (FLOOR + np.log(2 * np.pi) / 2)

    def shares(self, rates):
        """A column for each observable."""
        self.model.reset()
        for name, value in zip(RATES, rates, strict=True):
            self.model[name] = value
        try:
            a, b, ab, aa, bb = np.array(self.model.simulate(times=self.times)).T
        except RuntimeError:
            return np.full(self.data.shape, np.nan)
        share = 0.107
        active_a, active_b = ab + 2 * aa * share, ab + 2 * bb * (1 - share)
        all_a, all_b = active_a + a * share, active_b + b * (1 - share)
        return 100 * np.c_[active_a / all_a, active_b / all_b, all_a / (all_a + all_b)]

    def residuals(self, exponents):
        values = 10 ** np.asarray(exponents)
        misfits = (self.shares(values[:6]) - self.data) / values[6:] / np.sqrt(2)
        return np.r_[misfits.ravel(), np.sqrt(len(self.times) * (np.log(values[6:]) - FLOOR))]

    def likelihood(self, residuals):
        return residuals @ residuals + self.offset


def adaptive(residuals, random, seed):
    rpvm.minimize(residuals, bounds=BOX, loss="l2", seed=seed, max_evals=10 * BUDGET)


def _restarted(local):
    def solve(residuals, random, seed):
        while True:
            if np.isfinite(residuals(x0 := random.uniform(*BOX.T))).all():
                local(lambda x: np.nan_to_num(residuals(x), nan=1e10), x0)

    return solve


def _dfo_ls(residuals, x0):
    import dfols

    dfols.solve(residuals, x0, bounds=tuple(BOX.T), scaling_within_bounds=True, do_logging=False)


def _l_bfgs_b(residuals, x0):
    given = {"method": "L-BFGS-B", "bounds": BOX, "options": {"eps": 1e-4}}
    scipy.optimize.minimize(lambda x: (residuals(x) ** 2).sum(), x0, **given)


def _least_squares(residuals, x0):
    scipy.optimize.least_squares(residuals, x0, bounds=BOX.T, diff_step=1e-3)


SOLVERS = {
    "adaptive": adaptive,
    "DFO-LS": _restarted(_dfo_ls),
    "L-BFGS-B": _restarted(_l_bfgs_b),
    "least_squares": _restarted(_least_squares),
}


def attempt(fit, solver, seed):
    counter = Counter(fit.residuals, lambda _, r: fit.likelihood(r) <= BEST + 0.1, BUDGET)
    return counter.run(lambda fun: SOLVERS[solver](fun, np.random.default_rng(seed), seed))


def profiles(folder, _):
    fit = Calibration(folder)

    def model(rates):
        return dict(zip(fit.table, fit.shares(rates.values()).T, strict=True))

    problem = {
        "objective": model,
        "variables": {name: {"bounds": [1e-5, 1e5], "scale": "log"} for name in RATES},
        "observed": {name: {"values": fit.table[name], "sigma": "estimate"} for name in fit.table},
        "uncertainty": "profile",
    }
    with tempfile.TemporaryDirectory() as out:
        study = rpvm.Study(problems=problem, solvers={"max_evals": BUDGET})
        results = study.run(out, workers=0, report=False)
        print(results.parameters.iloc[:, 2:].to_string(), *rpvm.report.findings(results), sep="\n")
        print(f"The intervals took {results.fits['evaluations'].item():,} evaluations.")


def main(folder, *solvers):
    fit = Calibration(folder)
    print_head("Solver", f"Within 0.1 of {BEST}", "Median evaluations of those")
    for solver in solvers or SOLVERS:
        spent = [count for count, solved in (attempt(fit, solver, s) for s in SEEDS) if solved]
        print_row(solver, f"{len(spent)} of {len(SEEDS)}", f"{np.median(spent):,.0f}")


if __name__ == "__main__":
    np.seterr(all="ignore")
    warnings.simplefilter("ignore")
    (profiles if sys.argv[2:] == ["profiles"] else main)(*sys.argv[1:])
