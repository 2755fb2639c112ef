"""The errors and intervals of fits, against certified values, simulations and lmfit.

python benchmarks/uncertainty.py nist FOLDER    NIST's standard deviations, from its .dat files
python benchmarks/uncertainty.py lmfit FOLDER   profiles of those fits beside lmfit's
python benchmarks/uncertainty.py coverage [CASE ...]   how often an interval holds the truth
"""

import re
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import parts_problems
from tables import print_head, print_row

import rpvm

DATA_SETS = 200
TRUTH, TIMES = np.array([2.0, 0.7, 0.3]), np.linspace(0, 5, 40)


def with_digits(digits, numbers):
    return np.array([float(f"{one:.{digits}g}") for one in numbers])


def certified_fits(folder):
    """Each from NIST's second start, with its certified values and standard deviations."""
    for fit in [*parts_problems.nist(folder)][1::2]:
        text = Path(folder, f"{(name := fit.name[:-2])}.dat").read_text()
        values = re.findall(r"b\d+ =\s+\S+\s+\S+\s+(\S+)\s+(\S+)", text)
        yield name, fit, *np.array(values, dtype=float).T


def fitted(fit, digits, uncertainty):
    def model(b):
        return with_digits(digits, fit.fun(b) + fit.data)

    given = {"observed": fit.data, "uncertainty": uncertainty, "seed": 0, "restarts": 0}
    return rpvm.minimize(model, fit.x0, **given)


def nist(folder):
    print_head("Fit", "Largest error", "Evaluations", "With six digits", "Evaluations", "Remarks")
    for name, fit, _, deviations in certified_fits(folder):
        results = [fitted(fit, digits, "linear") for digits in (17, 6)]
        pairs = [(np.abs(one.stderr / deviations - 1).max(), one) for one in results]
        cells = (text for error, one in pairs for text in (f"{error:.0e}", one.nfev_uncertainty))
        print_row(name, *cells, "; ".join(sorted({*results[1].parameters["remark"]} - {""})))


def by_lmfit(fit, x):
    """From the same minimum, with its defaults and the one level of 95 %."""
    import lmfit

    calls, parameters = [], lmfit.create_params(**{f"b{i}": one for i, one in enumerate(x)})

    def residuals(given):
        calls.append(1)
        return fit.fun(np.array([one.value for one in given.values()]))

    minimizer = lmfit.Minimizer(residuals, parameters)
    found = lmfit.conf_interval(minimizer, minimizer.minimize(), sigmas=[0.95])
    return np.array([[one[0][1], one[-1][1]] for one in found.values()]), len(calls)


def beside_lmfit(folder):
    print_head("Fit", "Largest difference", "Evaluations", "lmfit's", "Verdicts")
    for name, fit, _, _ in certified_fits(folder):
        ours = fitted(fit, 17, "profile")
        try:
            ends, calls = by_lmfit(fit, ours.x)
        except Exception as error:
            print_row(name, f"lmfit: {error!r:.60}", ours.nfev_uncertainty, "", "")
            continue
        apart = np.abs((ours.intervals - ends) / (ends - ours.x[:, None])).max()
        verdicts = ", ".join(sorted({*ours.verdicts}))
        print_row(name, f"{apart:.2%}", ours.nfev_uncertainty, calls, verdicts)


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES) + p[2]


def one_series(errors, digits=17, **keywords):
    def case(random):
        observed = decay(TRUTH) + 0.05 * errors(random)
        return lambda p: with_digits(digits, decay(p)), {"observed": observed, **keywords}

    return case


def two_series(uncertainty):
    """A short series of the rate alone, with a tenth of the other's noise."""

    def model(p):
        return {"long": decay(p), "short": np.exp(-p[1] * TIMES[:24:3])}

    def case(random):
        levels = {"long": 0.1, "short": 0.01}
        data = {k: v + levels[k] * random.normal(size=len(v)) for k, v in model(TRUTH).items()}
        observed = {name: {"values": one, "sigma": "estimate"} for name, one in data.items()}
        return model, {"observed": observed, "uncertainty": uncertainty}

    return case


def counts(uncertainty):
    """Poisson's likelihood, to six digits."""

    def case(random):
        seen = random.poisson(30 * decay(TRUTH))

        def misfit(p):
            return float(f"{(30 * decay(p) - seen * np.log(30 * decay(p))).sum() + 1500:.6g}")

        return misfit, {"likelihood": True, "uncertainty": uncertainty}

    return case


def normal(random):
    return random.normal(size=len(TIMES))


def student(freedom):
    return lambda random: random.standard_t(freedom, len(TIMES))


def growing(random):
    return normal(random) * decay(TRUTH)


def uniform(random):
    return random.uniform(-1, 1, len(TIMES))


resampled = partial(one_series, uncertainty="bootstrap")
CASES = {
    "linear": one_series(normal, uncertainty="linear"),
    "linear, six digits": one_series(normal, 6, uncertainty="linear"),
    "linear, two estimated sigmas": two_series("linear"),
    "linear, counts": counts("linear"),
    "profile": one_series(normal, uncertainty="profile"),
    "profile, six digits": one_series(normal, 6, uncertainty="profile"),
    "profile, two estimated sigmas": two_series("profile"),
    "profile, counts": counts("profile"),
    "bootstrap l2": resampled(normal),
    "bootstrap l2, t with 3 degrees": resampled(student(3)),
    "bootstrap l2, errors in proportion": resampled(growing),
    "bootstrap l1": resampled(normal, loss="l1"),
    "bootstrap l1, t with 2 degrees, six digits": resampled(student(2), 6, loss="l1"),
    "bootstrap l1, Cauchy": resampled(student(1), loss="l1"),
    "bootstrap linf, uniform": resampled(uniform, loss="linf"),
    "bootstrap linf, normal": resampled(normal, loss="linf"),
}


def covers(name, seed):
    """An interval that is withheld counts as a miss."""
    model, given = CASES[name](np.random.default_rng(seed))
    fit = rpvm.minimize(model, [1, 1, 0.5], bounds=[(1e-3, 20)], seed=seed, restarts=0, **given)
    low, high = fit.intervals.T
    return [*((low <= TRUTH) & (high >= TRUTH)), bool(fit.notes), fit.nfev_uncertainty]


def coverage(*chosen):
    print_head("Case", "Coverage of each parameter", "Fits with a note", "Median evaluations")
    with ProcessPoolExecutor() as pool:
        for name in (name for name in CASES if name.startswith(chosen or "")):
            rows = np.array([*pool.map(partial(covers, name), range(DATA_SETS))])
            *shares, noted, _ = (f"{100 * share:.1f} %" for share in rows.mean(axis=0))
            print_row(name, ", ".join(shares), noted, f"{np.median(rows[:, -1]):,.0f}")


if __name__ == "__main__":
    np.seterr(all="ignore")
    warnings.simplefilter("ignore")
    {"nist": nist, "lmfit": beside_lmfit, "coverage": coverage}[sys.argv[1]](*sys.argv[2:])
