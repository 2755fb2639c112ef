"""Errors and intervals, against closed forms and SciPy, and what is withheld."""

import pickle
import re
import sys
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from fit_support import (
    DATA,
    START,
    TIMES,
    TRUTH,
    Counted,
    decay,
    errors,
    fitted,
    rounded,
    slopes_of_decay,
)
from scipy import stats
from scipy.optimize import brentq, curve_fit, least_squares

import rpvm
from rpvm import InputError
from rpvm.model.variables import Variable

KINDS = ["linear", "profile", "bootstrap"]
FEW = {"bootstrap": {"resamples": 60}, "linear": {}, "profile": {}}
POWERS = np.vander(TIMES + 10, 4)


def with_errors(kind, model=decay, x0=START, **keywords):
    return fitted(model, x0, **{"observed": DATA, "uncertainty": kind} | FEW[kind] | keywords)


def said(fit):
    return " ".join([*fit.notes, *fit.parameters["remark"]])


def assert_same_ends(fit, ends, share):
    assert fit.intervals - fit.x[:, None] == pytest.approx(ends - fit.x[:, None], rel=share)


@pytest.mark.parametrize("kind", ["linear", "profile"])
@pytest.mark.parametrize(("digits", "share"), [(17, 1e-3), (6, 0.02)])
def test_an_ill_conditioned_polynomial_has_its_closed_form(kind, digits, share):
    data = POWERS @ [0.01, -0.3, 2, 5] + errors(size=0.1)
    x, squares = np.linalg.lstsq(POWERS, data)[:2]
    deviations = np.sqrt(squares / 26 * (np.linalg.pinv(POWERS) ** 2).sum(axis=1))
    fit = with_errors(kind, rounded(lambda p: POWERS @ p, digits), 1.001 * x, observed=data)
    assert fit.stderr == pytest.approx(deviations, rel=share) and fit.dof == 26
    assert_same_ends(
        fit, fit.x[:, None] + np.outer(deviations, stats.t.ppf([0.025, 0.975], 26)), share
    )
    assert fit.sigmas[""] == pytest.approx(np.sqrt(squares[0] / 26), rel=share)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("digits", "share"), [(17, 1e-6), (6, 3e-3), (4, 0.05)])
def test_errors_hold_in_any_unit_and_with_few_digits(scale, digits, share):
    units = np.array([scale, 1 / scale, scale])
    model = rounded(lambda p: scale * decay(p / units), digits)
    fit = with_errors("linear", model, TRUTH * units, observed=scale * DATA)
    slopes = slopes_of_decay(fit.x / units)
    expected = np.linalg.inv(slopes.T @ slopes) * fit.fun / scale**2 / 27
    sizes = np.sqrt(expected.diagonal())
    assert (
        np.abs(fit.cov / np.outer(units, units) - expected) < share * np.outer(sizes, sizes)
    ).all()


def test_a_parameter_whose_estimate_is_zero_has_its_error():
    even, times = np.r_[errors()[:15], errors()[14::-1]], TIMES - 2.5
    fit = with_errors(
        "linear", rounded(lambda p: p[0] + p[1] * times), [1, 1e-13], observed=5 + even, max_evals=1
    )
    assert fit.stderr[1] == pytest.approx(stats.linregress(times, even).stderr, rel=0.01)


@pytest.mark.parametrize("digits", [17, 6])
@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("middle", [100, 15_500, 9.19e9])
def test_a_narrow_peak_far_from_zero(middle, kind, digits):
    def peak(p, offset=0.0):
        return p[0] / (1 + ((TIMES - 2.5 + (offset - p[1])) / p[2]) ** 2)

    data = peak([1, 0, 1]) + errors(size=0.01)
    x, cov = curve_fit(lambda _, *p: peak(p), None, data, [1, 0.1, 1])
    model = rounded(lambda p: peak(p, middle), digits)
    fit = with_errors(kind, model, x + middle * np.eye(3)[1], observed=data, max_evals=1)
    assert fit.stderr == pytest.approx(cov.diagonal() ** 0.5, rel=0.01)
    assert np.ptp(fit.intervals, axis=1) == pytest.approx(4.1 * fit.stderr, rel=0.02)


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("share", [1e-3, 1e-2, 0.03, 0.1, 0.5])
def test_a_rough_model_gets_the_right_intervals_or_none(kind, share):
    def rough(p):
        return decay(p) + errors(zlib.crc32(p.tobytes()), 0.03 * share)

    fit, smooth = with_errors(kind, rough, TRUTH), with_errors(kind)
    if share > 0.01 and "too few good digits" in said(fit):
        assert fit.verdicts == ["no interval"] * 3
    else:
        assert np.ptp(fit.intervals, axis=1) == pytest.approx(
            np.ptp(smooth.intervals, axis=1), rel=0.2
        )


@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.parametrize("kind", KINDS[1:])
def test_an_end_that_comes_from_anothers_bound_is_no_limit_of_the_data(kind, seed):
    def saturating(p):
        return p[0] * TIMES / (p[1] + TIMES)

    data = saturating([10, 60]) + errors(seed, 0.05)
    fit = with_errors(kind, saturating, [5, 30], observed=data, bounds=[(0, 1e4), (0, 400)])
    assert fit.verdicts[0] == "open above" and np.isnan(fit.stderr).all()
    assert fit.parameters["remark"][0] == "its upper end comes from the bound of x[1]"


@pytest.mark.parametrize("seed", [0, 1, 2, 4])
def test_a_bound_at_which_a_parameter_no_longer_matters_ends_no_other_profile(seed):
    def model(p):
        slight = np.exp(-3 * TIMES) / p["fast"] + p["leak"] * TIMES
        return decay([p["height"], p["rate"], p["level"]]) + slight

    data = decay(TRUTH) + errors(seed)
    starts = zip(["height", "rate", "level"], fitted(observed=data).x, strict=True)
    variables = {name: {"bounds": [-1, 9], "start": start} for name, start in starts}
    variables["leak"] = {"bounds": [1e-5, 1], "scale": "log", "start": 1e-5}
    variables["fast"] = {"bounds": [1, 1e5], "scale": "log", "start": 3e3}
    fit = with_errors("profile", model, None, variables=variables, observed=data, max_evals=1)
    assert fit.verdicts == ["determined"] * 3 + ["open below", "open above"]


@pytest.mark.parametrize(
    ("bounds", "power", "bend", "likelihood"),
    [
        ([1e-3, 100], 1, 30, False),
        ([1e-6, 100], 1, 1, False),
        ([1e-14, 100], 1, 0, False),
        ([0.01, 1e9], -1, 0, False),
        ([1e-9, 100], 1, 0, True),
    ],
)
def test_a_rate_that_is_switched_off_comes_back_along_a_profile(bounds, power, bend, likelihood):
    """From p = 0.5 on, k cancels the second residual, and χ² is p² - 0.2 above its least."""

    @rounded
    def model(v):
        off = v["a"] - v["p"] ** 2
        parts = np.array([v["p"], 2 * v["p"] - 1 - v["k"] ** power, 0.3 * off, 2 + bend * off**2])
        return parts @ parts / 2 if likelihood else parts

    variables = {"p": [-5, 5], "a": [-20, 20], "k": {"bounds": bounds, "scale": "log"}}
    observed = {"y": {"values": np.zeros(4), "sigma": 1}}
    given = {"likelihood": True} if likelihood else {"observed": observed}
    fit = rpvm.minimize(model, variables=variables, uncertainty="profile", seed=0, **given)
    assert fit.intervals[0, 1] == pytest.approx(np.sqrt(stats.chi2.ppf(0.95, 1) + 0.2), rel=0.01)


def test_a_linear_interval_is_cut_at_a_bound_and_claims_no_more():
    fit = with_errors("linear", bounds=[(0, 9), (0, 9), (0.28, 0.32)])
    assert fit.intervals[2].tolist() == [0.28, 0.32] and fit.verdicts == [""] * 3
    assert fit.stderr == pytest.approx(with_errors("linear").stderr, rel=1e-4)
    assert "cut at its lower bound; cut at its upper bound" in said(fit)


def test_resamples_keep_to_a_constraint_and_say_so():
    fit = with_errors("bootstrap", constraints={"type": "ineq", "fun": lambda p: 0.31 - p[2]})
    assert (
        fit.intervals[2, 1] == pytest.approx(0.31) and said(fit).count("cut by a constraint") == 3
    )


def test_a_log_scale_gives_errors_in_true_units_and_intervals_in_ratios():
    variables = {name: {"bounds": [1e-3, 1e3], "scale": "log", "start": 1} for name in "abc"}
    fit = with_errors("linear", lambda p: decay([*p.values()]), None, variables=variables)
    assert fit.cov == pytest.approx(with_errors("linear").cov, rel=1e-4)
    assert fit.intervals.prod(axis=1) == pytest.approx(fit.x**2)


def test_profiles_are_those_of_the_f_test():
    data = decay(TRUTH) + errors(size=0.3)
    fit = with_errors("profile", observed=data)
    limit = fit.fun * (1 + stats.f.ppf(0.95, 1, 27) / 27)

    def excess(value, place):
        start = np.delete(fit.x, place)
        found = least_squares(lambda z: decay(np.insert(z, place, value)) - data, start)
        return 2 * found.cost - limit

    ends = [
        [brentq(excess, x, x + 1.2 * (end - x), (place,)) for end in fit.intervals[place]]
        for place, x in enumerate(fit.x)
    ]
    assert_same_ends(fit, np.array(ends), 0.005)
    assert fit.verdicts == ["determined"] * 3 and fit.nfev_uncertainty < 150


@pytest.mark.parametrize("digits", [17, 6])
@pytest.mark.parametrize("goal", ["min fun", "max fun"])
def test_a_likelihood_has_its_closed_forms(digits, goal):
    """Of a normal sample's mean and deviation."""
    sample, sign = 5 + errors(size=2)[:12], 1 if goal == "min fun" else -1
    model = rounded(lambda p: -sign * stats.norm.logpdf(sample, *p).sum(), digits)
    keys = {"bounds": [(0, 20), (0.1, 20)], "likelihood": True, "goal": goal, "observed": None}
    linear, profile = (with_errors(kind, model, [4, 1], **keys) for kind in KINDS[:2])
    assert linear.stderr == pytest.approx(sample.std() / np.sqrt([12, 24]), rel=0.02)
    rise = stats.chi2.ppf(0.95, 1) / 2
    ratios = [
        brentq(lambda r: 12 * (np.log(r) + (r**-2 - 1) / 2) - rise, 1, end) for end in (0.1, 9)
    ]
    reach = sample.std() * np.sqrt(np.expm1(rise / 6))
    assert_same_ends(
        profile,
        np.array([sample.mean() + np.array([-reach, reach]), sample.std() * np.array(ratios)]),
        0.02,
    )


def test_a_likelihood_with_a_kink_gets_a_profile_and_no_formula():
    sample = errors(size=1)[:11]

    def misfit(p):
        return np.abs(sample - p[0]).sum() + (p[1] - p[0]) ** 2 / 2

    keys = {"likelihood": True, "observed": None, "restarts": 2}
    linear, profile = (with_errors(kind, misfit, [1, 1], **keys) for kind in KINDS[:2])
    assert np.isnan(linear.intervals).all() and "kink" in said(linear)
    ends = [
        brentq(lambda a: misfit([a, a]) - profile.fun - 1.9207, profile.x[0], end)
        for end in (-9, 9)
    ]
    assert profile.intervals[0] == pytest.approx(ends, abs=0.02)


def test_a_profile_that_finds_a_better_minimum_takes_it():
    def misfit(p):
        return min((p[0] - 1) ** 2, 9 * (p[0] - 2.5) ** 2 - 3) + (p[1] - p[0]) ** 2

    fit = with_errors("profile", misfit, [1, 1], likelihood=True, observed=None, max_evals=1)
    assert fit.x == pytest.approx([2.5, 2.5], abs=0.01) and fit.fun == misfit(fit.x)
    assert re.search(
        r"The profile of x.+ a better point than the search: -3 in place of 0", said(fit)
    )
    assert fit.intervals[0] == pytest.approx(
        2.5 + np.sqrt(1.9207 / 9) * np.array([-1, 1]), abs=0.02
    )


@pytest.mark.parametrize("digits", [17, 6])
@pytest.mark.parametrize("kind", KINDS)
def test_parameters_that_the_data_cannot_tell_apart(kind, digits):
    model = rounded(lambda p: decay([p[0] + p[3], p[1], p[2]]), digits)
    fit, plain = with_errors(kind, model, [1, 1, 0, 1, 1]), with_errors(kind)
    assert [fit.verdicts[i] for i in (0, 3, 4)] == ["not determined"] * 3
    assert np.isnan(fit.stderr[[0, 3, 4]]).all() and not np.isfinite(fit.intervals[[0, 3, 4]]).any()
    assert fit.parameters["trades_off"].tolist() == ["x[3]", "", "", "x[0]", ""]
    assert fit.intervals[1:3] == pytest.approx(plain.intervals[1:], abs=0.003)


def test_a_rate_too_fast_for_the_data_is_open_above():
    variables = {"level": [0, 9], "rate": {"bounds": [1e-2, 1e4], "scale": "log", "start": 1}}
    keys = {"variables": variables, "observed": {"y": {"values": 2 + errors(), "sigma": 0.03}}}

    def model(p):
        return p["level"] * -np.expm1(-p["rate"] * (TIMES + 0.2))

    linear, profile = (with_errors(kind, model, None, **keys) for kind in KINDS[:2])
    assert profile.verdicts == ["determined", "open above"] and np.isnan(profile.stderr[1])
    assert 10 < profile.intervals[1, 0] < 30 and profile.intervals[1, 1] == np.inf
    assert " or more" in str(profile) and np.isnan(linear.intervals[1]).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_parameter_at_its_bound(kind):
    fit = with_errors(kind, bounds=[(0, 9), (0, 9), (0.32, 9)])
    assert fit.x[2] == 0.32 and np.isnan(fit.stderr[2]) and np.isfinite(fit.intervals[:2]).all()
    assert fit.parameters["remark"].tolist() == ["", "", "at its lower bound"]
    assert fit.verdicts[2] == ("open below" if kind == "profile" else "no interval")
    assert np.isfinite(fit.intervals[2]).tolist() == [False, kind == "profile"]


@pytest.mark.parametrize(
    ("variable", "number", "side"),
    [
        (Variable("k", 1e-5, 1e5, 1, log=True), 1.00005e-5, "lower"),
        (Variable("k", 1e-5, 1e5, 1), 1.00005e-5, "lower"),
        (Variable("k", 1e-5, 1e5, 1, log=True), 99_995, "upper"),
        (Variable("k", 1e-5, 1e5, 1, log=True), 1.1e-5, ""),
        (Variable("k", 0, np.inf, 1, log=True), 1e-30, ""),
        (Variable("k", 0, np.inf, 1), 1e-12, "lower"),
        (Variable("k", 0, 1e6, 1), 0.5, ""),
        (Variable("k", 1000, 1001, 1), 1000.5, ""),
        (Variable("k", -np.inf, np.inf, 1), 0, ""),
        (Variable("k", 1, 9, 1, integer=True), 9, "upper"),
        (Variable("k", 1, 9, 1, integer=True), 8, ""),
        (Variable("k", 0, 2, 1, values=(10, 22, 47)), 47, "upper"),
        (Variable("k", 0, 2, 1, values=(10, 22, 47)), 22, ""),
        (Variable("k", 0, 1, 1, values=("steel", "oak")), 1, ""),
    ],
)
def test_what_counts_as_at_a_bound(variable, number, side):
    assert variable.bound_at(number) == side


def test_whole_numbers_are_held_and_fixed_ones_are_not_counted():
    variables = {
        "a": [0, 9],
        "k": [0, 9],
        "c": [0.3, 0.3],
        "n": {"bounds": [0, 3], "integer": True},
    }

    def model(p):
        return p["a"] * np.exp(-p["k"] * TIMES ** p["n"]) + p["c"]

    fit = with_errors("profile", model, {"a": 1, "k": 1, "n": 1}, variables=variables)
    assert fit.verdicts == ["determined", "determined", "fixed", "held"] and fit.dof == 27
    assert np.isnan(fit.intervals[2:]).all() and said(fit).count("with n held") == 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("model", "keys"),
    [
        (decay, {"constraints": {"type": "ineq", "fun": lambda p: 2.2 - p[0] - p[2]}}),
        (lambda p: {"y": decay(p), "eq": p[0] - 2}, {}),
        (lambda p: {"y": decay(p), "first": p[0] + p[2]}, {"require": {"first": {"max": 2.2}}}),
    ],
)
def test_an_active_constraint_withholds_all(kind, model, keys):
    fit = with_errors(kind, model, **keys)
    assert np.isnan(fit.intervals).all() and "a constraint is active" in said(fit)


def test_a_profile_keeps_to_a_constraint_that_it_meets():
    free = with_errors("profile")
    most = free.x[0] + free.x[2] + 0.005
    fit = with_errors("profile", constraints={"type": "ineq", "fun": lambda p: most - p[0] - p[2]})

    def excess(a):
        found = least_squares(
            lambda z: decay([a, *z]) - DATA, [0.7, 0.2], bounds=(0, [9, most - a])
        )
        return 2 * found.cost - free.fun * (1 + stats.f.ppf(0.95, 1, 27) / 27)

    assert fit.intervals[0] == pytest.approx(
        [free.intervals[0, 0], brentq(excess, free.x[0], 2.1)], abs=5e-4
    )


@pytest.mark.parametrize(
    ("kind", "keys", "words"),
    [
        (
            "linear",
            {"observed": np.where(np.arange(30) % 10, np.nan, DATA)},
            "3 observations for 3",
        ),
        ("bootstrap", {"observed": np.where(np.arange(30) % 4, np.nan, DATA)}, "too few to draw"),
        ("linear", {"observed": decay(START)}, "exactly"),
        ("profile", {"noisy": True, "max_evals": 60}, "the model is noisy"),
    ],
)
def test_what_cannot_have_an_interval_costs_no_evaluation(kind, keys, words):
    fit = with_errors(kind, **keys)
    assert np.isnan(fit.intervals).all() and words in said(fit) and not fit.nfev_uncertainty


def test_a_parameter_that_rests_on_one_observation_gets_no_bootstrap():
    fit = with_errors("bootstrap", lambda p: decay(p) + p[3] * (TIMES == 5), [*START, 1], loss="l1")
    assert fit.verdicts == ["determined"] * 3 + ["no interval"]


@pytest.mark.parametrize(
    ("observed", "words"),
    [
        (DATA + 0.1 * np.sin(3 * TIMES), "too narrow: correlated residuals"),
        ({"y": {"values": DATA, "sigma": 0.01}}, "too narrow: residuals exceed sigma"),
        ({"y": {"values": DATA, "sigma": 0.3}}, "too wide: sigma exceeds the residuals"),
        (np.where(np.arange(30) % 6, np.nan, DATA), "few observations"),
        ({"y": DATA, "z": decay(TRUTH) + errors(1, 0.3)}, "doubtful: the series differ in noise"),
    ],
)
def test_a_doubt_stands_in_every_row(observed, words):
    fit = with_errors("linear", lambda p: dict.fromkeys("yz", decay(p)), observed=observed)
    assert all(words in remark for remark in fit.parameters["remark"])
    assert str(fit).count(words) == 3 and fit.notes


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "loss", "freedom"),
    [
        ("linear", "l2", 1000),
        ("profile", "l2", 1000),
        ("bootstrap", "l2", 3),
        ("bootstrap", "l1", 2),
    ],
)
def test_intervals_hold_the_truth_about_as_often_as_they_say(kind, loss, freedom):
    """Of 120 intervals. Half as wide, they would hold it in 67 %."""
    hits, widths = [], []
    for seed in range(40):
        data = decay(TRUTH) + 0.03 * stats.t.rvs(freedom, size=30, random_state=seed)
        fit = with_errors(kind, x0=TRUTH, observed=data, loss=loss, seed=seed)
        hits += [(fit.intervals[:, 0] <= TRUTH) & (fit.intervals[:, 1] >= TRUTH)]
        widths += [np.ptp(fit.intervals, axis=1) / 4 / np.abs(fit.x - TRUTH)]
    # The median error is 0.67 standard errors.
    assert np.mean(hits) > 0.86 and 1.0 < np.median(widths) < 2.6 and not fit.nfail


def test_the_bootstrap_of_a_mean_and_of_a_median_are_scipys():
    sample = np.random.default_rng(0).normal(size=400)
    for loss, statistic in (("l2", np.mean), ("l1", np.median)):
        fit = with_errors(
            "bootstrap",
            lambda p: np.full(400, p[0]),
            [1],
            observed=sample,
            loss=loss,
            resamples=300,
        )
        expected = stats.bootstrap([sample], statistic, method="basic", random_state=0)
        assert fit.stderr == pytest.approx(expected.standard_error, rel=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_no_point_is_paid_for_twice_and_workers_change_nothing(kind, tmp_path):
    model = Counted(decay)
    fit = with_errors(kind, model, journal=tmp_path)
    further = model.points[-fit.nfev_uncertainty :]
    assert len(model.points) == fit.nfev and len(
        {*further} - {*model.points[: -len(further)]}
    ) == len(further)
    with ThreadPoolExecutor(4) as pool:
        others = [with_errors(kind, model, journal=tmp_path), with_errors(kind, workers=pool.map)]
    assert len(model.points) == fit.nfev + 1  # That one checks the model.
    optimizer = rpvm.Optimizer(
        START, observed=DATA, uncertainty=kind, seed=0, restarts=0, **FEW[kind]
    )
    while not optimizer.done:
        optimizer.tell([decay(x) for x in optimizer.ask()])
    for other in (*others, optimizer.result, pickle.loads(pickle.dumps(fit))):
        assert (other.intervals == fit.intervals).all() and str(other) == str(fit)


def test_profiles_and_resamples_go_side_by_side():
    def spread(function, points):
        sizes.append(len(points := list(points)))
        return map(function, points)

    for kind, least in (("profile", 12), ("bootstrap", 50)):
        sizes = []
        with_errors(kind, workers=spread)
        assert max(sizes) >= least


def test_after_ctrl_c_the_fit_stands_and_its_journal_goes_on(tmp_path):
    whole, model = with_errors("profile"), Counted(decay)

    def interrupted(p):
        if len(model.points) == whole.nfev - 20:
            raise KeyboardInterrupt
        return model(p)

    cut = with_errors("profile", interrupted, journal=tmp_path)
    assert not cut.success and np.isnan(cut.intervals).all() and "interrupted" in said(cut)
    assert cut.x == pytest.approx(whole.x)
    assert (with_errors("profile", model, journal=tmp_path).intervals == whole.intervals).all()
    assert len(model.points) == whole.nfev + 1


def test_max_time_ends_the_intervals_too():
    def slow(p):
        time.sleep(0.01)
        return decay(p)

    fit = with_errors(
        "bootstrap", slow, TRUTH, resamples=5000, max_evals=5, max_time=1, workers=map
    )
    assert "max_time" in said(fit) and np.isnan(fit.stderr).all() and not fit.success


def test_a_model_that_fails_inside_an_interval_leaves_that_side_open():
    def fragile(p):
        if p[1] > 0.73:
            raise RuntimeError("too stiff")
        return decay(p)

    fit = with_errors("profile", fragile, [2, 0.7, 0.3], on_error="skip", workers=map)
    assert fit.verdicts[1] == "open above" and "no feasible value beyond 0.73" in said(fit)
    assert "too stiff" in said(fit)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"uncertainty": "profiles"}, "Did you mean 'profile'"),
        ({"uncertainty": "linear"}, "likelihood = true"),
        ({"uncertainty": "linear", "loss": "l1"}, 'Give uncertainty = "bootstrap"'),
        ({"uncertainty": "bootstrap", "likelihood": True}, "draws from residuals"),
        ({"uncertainty": "bootstrap", "loss": "l2", "resamples": 9}, "at least 40"),
        ({"uncertainty": "profile", "loss": "l2", "resamples": 99}, "resamples goes with"),
    ],
)
def test_what_cannot_be_asked_is_refused_before_any_call(keys, words):
    with pytest.raises(InputError, match=words):
        fitted(model := Counted(decay), **keys)
    assert not model.points


def test_an_own_solver_still_gets_its_options_of_these_names():
    def solver(fun, x0, bounds, rng, uncertainty=0, observed=0, resamples=0, likelihood=0):
        fun([uncertainty + observed + resamples + likelihood])

    given = dict.fromkeys(["uncertainty", "observed", "resamples", "likelihood"], 0.25)
    assert rpvm.minimize(lambda x: abs(x[0] - 1), [0], method=solver, **given).fun == 0


def test_a_result_prints_its_table_and_draws_its_figures():
    fit = with_errors("profile", observed={"flow": {"values": DATA, "against": TIMES}})
    assert "x[1]       0.715     0.016           0.682 to 0.749          determined" in str(fit)
    model, dots = fit.plot().axes[0].lines
    assert model.get_ydata() == pytest.approx(decay(fit.x)) and (dots.get_ydata() == DATA).all()
    band = fit.plot().axes[0].collections[0].get_paths()[0].vertices
    first = slopes_of_decay(fit.x)[0]
    half = stats.t.ppf(0.975, 27) * np.sqrt(first @ fit.cov @ first)
    assert np.ptp(band[band[:, 0] == 0, 1]) == pytest.approx(2 * half, rel=1e-4)
    assert (
        len(fit.plot("profiles").axes) == 3 and fit.plot("correlations") and fit.plot("residuals")
    )
    with pytest.raises(InputError, match="no profiles"):
        with_errors("linear").plot("profiles")


def test_the_models_line_stops_only_where_the_predictions_pause():
    def drawn(model, observed):
        fit = fitted(model, observed={"q": observed})
        return [len(line.get_xdata()) for line in fit.plot().axes[0].lines]

    kept = np.abs(TIMES - 2.5) >= 1
    apart = {"values": DATA[kept], "against": TIMES[kept]}
    assert drawn(lambda p: decay(p)[kept], apart) == [9, 9, 18]
    assert drawn(decay, np.where(kept, DATA, np.nan)) == [30, 18]


@pytest.mark.parametrize("journal", [None, "journal"])
def test_a_programs_kept_folder_is_that_of_the_reported_point(tmp_path, monkeypatch, journal):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (tmp_path / "run.py").write_text(
        "import math, sys\n"
        f"open({str(tmp_path / 'calls')!r}, 'a').write(sys.argv[1] + '\\n')\n"
        "print(*(math.exp(-float(sys.argv[1]) * t) for t in range(4)))\n"
    )
    program = rpvm.Command([sys.executable, "-S", "run.py", "{rate}"])
    keys = {"variables": {"rate": {"bounds": [0, 3], "start": 1.0}}, "journal": journal}
    keys |= {"observed": [1.0, 0.52, 0.24, 0.13], "uncertainty": "linear", "max_evals": 1}
    fit = fitted(program, None, **keys)
    assert fit.x[0] == pytest.approx(0.68, abs=0.01)
    assert (Path(fit.folder) / "_command.txt").read_text().split()[-1] == str(fit.x[0])
    assert f"files are in {fit.folder}." in fit.message
    assert {*Path(fit.folder).parent.glob("fit-*")} == {Path(fit.folder)}
    calls = (tmp_path / "calls").read_text().split()
    assert calls.count(str(fit.x[0])) == 1
    if journal:
        assert fitted(program, None, **keys).folder == fit.folder
        # The one further call checks that the program is the same.
        assert len((tmp_path / "calls").read_text().split()) == len(calls) + 1
