"""The summary's statistics against SciPy, closed forms and simulation."""

from fractions import Fraction
from statistics import variance

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from rpvm.stats import summary
from rpvm.stats.intervals import Moments, ert_interval, wilson
from rpvm.stats.summary import summarize


def runs_of(fun, cell="a", **columns):
    fun = np.asarray(fun, dtype=float)
    defaults = {
        "status": np.where(np.isnan(fun), "error", "ok"),
        "x": [np.array([value, 1.0]) for value in fun],
        "nfev": 1000,
        "seconds": 0.5,
        "evals_to_target": np.nan,
    }
    return pd.DataFrame({"cell": cell, "fun": fun} | defaults | columns)


def cells_of(*names, f_ref=0.0):
    return pd.DataFrame({"cell": names, "f_ref": f_ref, "target": f_ref + 1e-6})


def row_of(fun, f_ref=0.0, **columns):
    return summarize(runs_of(fun, **columns), cells_of("a", f_ref=f_ref)).iloc[0]


def held(truth, interval):
    return np.mean((interval[0] <= truth) & (truth <= interval[1]))


def test_moments_and_quantiles_agree_with_scipy():
    values = np.random.default_rng(1).lognormal(size=57)
    row, described = row_of(values), stats.describe(values)
    assert row.fun_mean == pytest.approx(described.mean, rel=1e-14)
    assert row.fun_var == pytest.approx(described.variance, rel=1e-13)
    assert row.fun_skew == pytest.approx(described.skewness)
    assert (row.fun_best, row.fun_worst) == described.minmax
    quantiles = [row.fun_q05, row.fun_q25, row.fun_median, row.fun_q75, row.fun_q95]
    assert quantiles == pytest.approx(stats.scoreatpercentile(values, [5, 25, 50, 75, 95]))
    assert row.x_mean == pytest.approx([described.mean, 1])
    assert row.x_var == pytest.approx([described.variance, 0])
    assert list(row.x_best) == [values.min(), 1]


def test_values_that_differ_in_their_last_bits_have_their_exact_variance():
    values = -8 + np.random.default_rng(2).integers(4, size=100) * np.spacing(4.0)
    exact = [Fraction(value) for value in values]
    row = row_of(values, f_ref=-8.0)
    assert row.fun_var == pytest.approx(float(variance(exact)), rel=1e-12, abs=0)
    assert row.gap_mean == pytest.approx(float(sum(exact) / 100 + 8), rel=1e-12, abs=0)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_intervals_scale_with_the_values(scale):
    values = np.random.default_rng(3).exponential(size=20)
    plain, scaled = row_of(values), row_of(scale * values)
    assert scaled.fun_mean_high / scale == pytest.approx(plain.fun_mean_high)
    assert scaled.fun_var_high / scale**2 == pytest.approx(plain.fun_var_high)


def test_a_symmetric_sample_has_students_interval():
    values = stats.norm.ppf(np.arange(1, 21) / 21) + 5
    row = row_of(values)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert (row.fun_mean_low, row.fun_mean_high) == pytest.approx(tuple(expected))


def test_a_skewed_sample_has_halls_end_on_its_long_side():
    values = np.random.default_rng(4).exponential(size=30)
    row, n = row_of(values), len(values)
    skew, t = stats.skew(values) / np.sqrt(n), stats.t.ppf(0.025, n - 1)
    hall = np.polynomial.Polynomial([skew / 6 - t, 1, skew / 3, skew**2 / 27])
    root = optimize.brentq(hall, -99, 0)
    assert row.fun_mean_high == pytest.approx(values.mean() - root * stats.sem(values))
    assert row.fun_mean_low == pytest.approx(values.mean() + t * stats.sem(values))


def test_light_tails_have_the_chi_squared_interval():
    values = np.linspace(0, 1, 200)
    row = row_of(values)
    expected = 199 * values.var(ddof=1) / stats.chi2.ppf([0.975, 0.025], 199)
    assert [row.fun_var_low, row.fun_var_high] == pytest.approx(expected)


@pytest.mark.parametrize(("successes", "runs"), [(0, 1), (1, 1), (0, 10), (3, 10), (100, 100)])
def test_wilsons_interval_agrees_with_scipy(successes, runs):
    expected = stats.binomtest(successes, runs).proportion_ci(method="wilson")
    assert tuple(map(float, wilson(successes, runs))) == pytest.approx(tuple(expected))


def test_ert_charges_a_success_until_the_target_and_a_miss_in_full():
    row = row_of([0, 0, 1, np.nan], evals_to_target=[100, 300, np.nan, np.nan])
    assert (row.runs, row.failed, row.successes, row.success_rate) == (4, 1, 2, 0.5)
    assert row.ert == (100 + 300 + 1000 + 1000) / 2
    assert row.fun_mean == pytest.approx(1 / 3)


@pytest.mark.parametrize("runs", [200, 5000])
def test_the_interval_for_ert_agrees_with_scipys_bootstrap(runs):
    rng = np.random.default_rng(5)
    succeeded = rng.random(runs) < 0.6
    costs = np.where(succeeded, rng.integers(100, 900, runs), 2000.0)
    low, high = stats.bootstrap(
        (costs, succeeded),
        lambda cost, hit, axis: cost.sum(axis) / hit.sum(axis),
        paired=True,
        method="percentile",
        n_resamples=1999,
        rng=rng,
    ).confidence_interval
    ours = np.ravel(ert_interval(costs[None], succeeded[None]))
    assert ours == pytest.approx([low, high], abs=0.1 * (high - low))


@pytest.mark.parametrize("law", [stats.norm(), stats.expon()])
def test_the_intervals_for_e_and_v_cover(law):
    moments = Moments(np.sort(law.rvs((2000, 100), random_state=6), axis=1))
    assert 0.93 < held(law.mean(), moments.mean_interval()) < 0.97
    assert 0.90 < held(law.var(), moments.variance_interval()) < 0.98


@pytest.mark.parametrize(("rate", "runs"), [(0.2, 100), (0.9, 100), (0.9, 10)])
def test_the_interval_for_ert_covers(rate, runs):
    rng = np.random.default_rng(7)
    succeeded = rng.random((2000, runs)) < rate
    costs = np.where(succeeded, rng.integers(500, 1501, succeeded.shape), 4000.0)
    assert held(1000 + 4000 * (1 - rate) / rate, ert_interval(costs, succeeded)) > 0.92


def test_one_run_has_no_variance_and_no_interval():
    row = row_of([0.0])
    assert row.fun_mean == 0
    assert row[["fun_var", "fun_mean_low", "fun_var_high", "ert_high"]].isna().all()
    assert np.isnan(row.x_var).all()


def test_equal_runs_have_a_variance_of_exactly_zero():
    row = row_of([0.1] * 7)
    assert row.fun_var == row.fun_var_high == 0
    assert row.fun_mean == row.fun_mean_low == row.fun_mean_high == 0.1


def test_without_a_success_ert_has_only_a_lower_bound():
    row = row_of([1.0] * 10)
    assert row.ert == row.ert_high == np.inf
    assert row.ert_low == pytest.approx(1000 / row.success_high)


def test_cells_with_no_run_or_only_failures_keep_their_rows():
    table = summarize(runs_of([np.nan, np.nan], cell="b"), cells_of("a", "b"))
    assert table[["runs", "failed"]].to_numpy().tolist() == [[0, 0], [2, 2]]
    assert table["fun_mean"].isna().all()
    assert table["success_rate"].fillna(-1).tolist() == [-1, 0]


def test_a_cell_has_the_same_bits_in_any_company():
    rng = np.random.default_rng(8)
    parts = [runs_of(rng.exponential(1e-6, 33), cell=name) for name in "abc"]
    together = summarize(pd.concat(parts), cells_of(*"abc")).iloc[1]
    alone = summarize(parts[1], cells_of("b")).iloc[0]
    for name in summary.COLUMNS:
        assert np.array_equal(together[name], alone[name]), name


def test_points_summarised_in_pieces_have_the_same_moments(monkeypatch):
    monkeypatch.setattr(summary, "_BLOCK", 20)
    values = np.random.default_rng(9).normal(size=95)
    row = row_of(values)
    assert (row.x_mean[0], row.x_var[0]) == pytest.approx((values.mean(), values.var(ddof=1)))
