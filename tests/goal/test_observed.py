"""Observations in their forms, and residuals in theirs."""

import sys

import numpy as np
import pandas as pd
import pytest
from fit_support import DATA, START, TIMES, TRUTH, Counted, decay, errors, fitted, slopes_of_decay
from scipy.optimize import curve_fit, minimize
from scipy.stats import laplace, norm
from study_support import write

import rpvm
from rpvm import InputError


def by_scipy(chosen=slice(None), **keywords):
    return curve_fit(lambda _, *p: decay(p)[chosen], None, DATA[chosen], START, **keywords)


@pytest.mark.parametrize(
    ("model", "observed"),
    [
        (decay, DATA),
        (decay, DATA.tolist()),
        (decay, {"flow": DATA}),
        (decay, {"flow": {"values": DATA, "against": TIMES}}),
        (decay, pd.Series(DATA, TIMES, name="flow")),
        (lambda p: {"fun": decay(p), "peak": p[0]}, {"flow": DATA}),
        (lambda p: {"flow": pd.Series(decay(p))}, pd.DataFrame({"flow": DATA})),
        (
            lambda p: pd.DataFrame({"flow": decay(p)}),
            {"flow": {"file": pd.DataFrame({"flow": DATA})}},
        ),
        (lambda p: {"a": decay(p)[:7], "b": decay(p)[7:]}, {"a": DATA[:7], "b": DATA[7:]}),
    ],
)
def test_each_form_gives_scipys_fit(model, observed):
    fit = fitted(model, observed=observed)
    assert fit.x == pytest.approx(by_scipy()[0], rel=1e-6)
    assert fit.fun == pytest.approx(((decay(fit.x) - DATA) ** 2).sum()) == fit.chi2
    assert np.concatenate([*fit.predicted.values()]) == pytest.approx(decay(fit.x))


def test_a_vectorized_model_predicts_a_column_for_each_point():
    def model(p):
        return {"y": p[0] * np.exp(-p[1] * TIMES[:, None]) + p[2]}

    fit = fitted(model, observed={"y": DATA}, vectorized=True, batch=8, uncertainty="linear")
    assert fit.cov == pytest.approx(by_scipy()[1], rel=1e-4)


def test_sigma_weighs_and_is_taken_as_it_stands():
    sigma = 0.02 + 0.01 * TIMES
    fit = fitted(observed={"y": {"values": DATA, "sigma": sigma}}, uncertainty="linear")
    x, cov = by_scipy(sigma=sigma, absolute_sigma=True)
    assert fit.x == pytest.approx(x, rel=1e-6) and fit.cov == pytest.approx(cov, rel=1e-4)
    assert fit.nll == pytest.approx(-norm.logpdf(DATA, decay(x), sigma).sum())
    assert (fit.aic, fit.bic) == pytest.approx((2 * fit.nll + 6, 2 * fit.nll + 3 * np.log(30)))


@pytest.mark.parametrize("gaps", [np.nan, None, np.ma.masked, -999])
def test_missing_observations_are_left_out_and_counted(gaps):
    present = np.arange(30) % 7 != 1
    values = [one if there else gaps for one, there in zip(DATA, present, strict=True)]
    values = np.ma.masked_array(DATA, ~present) if gaps is np.ma.masked else values

    def model(p):
        return np.where(present, decay(p), np.nan)

    fit = fitted(model, observed={"y": {"values": values, "missing": -999}})
    assert fit.x == pytest.approx(by_scipy(present)[0], rel=1e-6)
    assert (fit.missing, fit.observations, fit.dof) == (5, 25, 22)


@pytest.mark.parametrize("nothing", [np.nan, {"y": np.nan}, np.ma.masked_all(30), DATA * np.nan])
def test_nan_from_the_model_is_no_value(nothing):
    fit = fitted(lambda p: nothing if p[1] < 0.8 else decay(p), observed={"y": DATA})
    assert 0.8 <= fit.x[1] < 0.81 and not fit.nfail


@pytest.mark.parametrize(("loss", "law"), [("l2", norm), ("l1", laplace)])
@pytest.mark.parametrize("other", ["estimate", 0.25])
def test_estimated_noise_levels_give_the_most_likely_fit(loss, law, other):
    data = {"a": decay(TRUTH) + errors(1, 0.01), "b": 10 * decay(TRUTH) + errors(2, 0.3)}

    def misfit(p):
        a, b = data["a"] - decay(p), data["b"] - 10 * decay(p)
        level = law.fit(b, floc=0)[1] if other == "estimate" else other
        return -law.logpdf(a, 0, law.fit(a, floc=0)[1]).sum() - law.logpdf(b, 0, level).sum()

    observed = {
        "a": {"values": data["a"], "sigma": "estimate"},
        "b": {"values": data["b"], "sigma": other},
    }
    fit = fitted(lambda p: {"a": decay(p), "b": 10 * decay(p)}, observed=observed, loss=loss)
    assert fit.fun == pytest.approx(misfit(fit.x), abs=1e-9) == fit.history.fun[-1]
    assert fit.fun <= minimize(misfit, fit.x, method="Nelder-Mead").fun + 1e-3
    assert fit.parts[:30] == pytest.approx(decay(fit.x) - data["a"])


def test_f_target_is_a_likelihood_where_noise_levels_are_estimated():
    fit = fitted(observed={"y": {"values": DATA, "sigma": "estimate"}}, f_target=-20)
    assert fit.history.fun[-2] > -20 >= fit.fun and "f_target" in fit.message


def impedance(p):
    return p[0] / (1 + 1j * p[1] * TIMES)


IMPEDANCES = impedance([2, 0.7]) + errors(3) + 1j * errors(4)


def test_complex_series_and_residuals_are_their_two_parts(tmp_path):
    def apart(p):
        return np.r_[(z := impedance(p) - IMPEDANCES).real, z.imag]

    pd.DataFrame({"re": IMPEDANCES.real, "im": IMPEDANCES.imag}).to_csv(file := tmp_path / "z.csv")
    expected = fitted(apart, [1, 1], loss="l2", uncertainty="linear")
    for given in (IMPEDANCES, {"z": {"file": file, "column": ["re", "im"]}}):
        fit = fitted(impedance, [1, 1], observed=given, uncertainty="linear")
        assert fit.intervals == pytest.approx(expected.intervals, rel=1e-6)

    def jac(p):
        return np.c_[impedance(p) / p[0], -1j * TIMES * impedance(p) ** 2 / p[0]]

    plain = fitted(lambda p: impedance(p) - IMPEDANCES, [1, 1], loss="l2", jac=jac)
    assert plain.x == pytest.approx(expected.x, rel=1e-6) and len(plain.parts) == 60


def test_a_model_with_its_own_axis_is_interpolated():
    own = np.linspace(0, 6, 3001)
    observed = {"y": pd.Series(DATA, pd.Index(TIMES, name="t"))[::-1]}
    fit = fitted(lambda p: {"t": own, "y": p[0] * np.exp(-p[1] * own) + p[2]}, observed=observed)
    assert fit.x == pytest.approx(by_scipy()[0], rel=1e-5)
    with pytest.raises(
        InputError, match=r"predicts 'y' from 0 to 3, but it is observed from 0 to 5"
    ):
        fitted(lambda p: {"t": own / 2, "y": own}, observed=observed)


def test_a_predicted_series_is_matched_by_its_dates():
    days = pd.date_range("2026-03-01", periods=30)
    observed = {"y": pd.Series(DATA, days)[3:]}
    fit = fitted(lambda p: pd.Series(decay(p), days), observed=observed)
    assert fit.x == pytest.approx(by_scipy(slice(3, None))[0], rel=1e-6)
    with pytest.raises(InputError, match="to 2026-03-27T00:00, but it is observed from 2026-03-04"):
        fitted(lambda p: pd.Series(decay(p), days)[:-3], observed=observed)


def test_a_program_predicts_through_read(tmp_path, monkeypatch):
    script = """\
        import math, sys
        a, k = map(float, sys.argv[1:])
        rows = (f"{i / 50:.6g},{a * math.exp(-k * i / 50) + 0.3:.6g}" for i in range(260))
        open("wave.csv", "w").write("time,out\\n" + "\\n".join(rows))
    """
    write(tmp_path, {"run.py": script})
    pd.DataFrame({"time": TIMES, "volts": DATA}).to_csv(tmp_path / "measured.csv", index=False)
    monkeypatch.chdir(tmp_path)
    readings = {name: {"file": "wave.csv", "column": name} for name in ("time", "out")}
    program = rpvm.Command([sys.executable, "-S", "run.py", "{a}", "{k}"], read=readings)
    keys = {"variables": {"a": [0, 5], "k": [0, 3]}, "uncertainty": "linear", "journal": "journal"}
    series = {"file": "measured.csv", "column": "volts", "against": "time"}
    fit = fitted(program, None, observed={"out": series}, max_evals=30, **keys)
    x, cov = curve_fit(lambda t, a, k: a * np.exp(-k * t) + 0.3, TIMES, DATA)
    assert fit.x == pytest.approx(x, rel=1e-3) and fit.cov == pytest.approx(cov, rel=1e-2)
    with pytest.raises(InputError, match="unknown output 'volts'"):
        fitted(program, None, observed={"volts": series}, **keys)


def test_other_data_and_weights_reuse_the_journal(tmp_path):
    model, keys = Counted(decay), {"journal": tmp_path, "uncertainty": "linear"}
    fitted(model, observed={"y": DATA}, **keys)
    paid, model.points = {*model.points}, []
    changed = {"y": {"values": np.where(TIMES == 5, np.nan, DATA + 0.1), "sigma": 0.03}}
    again, fresh = (
        fitted(model, observed=changed, **keys),
        fitted(observed=changed, uncertainty="linear"),
    )
    assert (again.x == fresh.x).all() and (again.cov == fresh.cov).all()
    # The first call checks that the model is the same.
    assert not paid & {*model.points[1:]} and len(model.points) < fresh.nfev
    for observed in (changed, {"y": DATA}):
        model.points = []
        fitted(model, observed=observed, **keys)
        assert len(model.points) == 1
    with pytest.raises(InputError, match="another function"):
        fitted(lambda p: 2 * decay(p), observed=changed, **keys)


def test_start_from_ranks_earlier_points_by_the_new_data(tmp_path):
    table = rpvm.sample(decay, bounds=[(0, 3)] * 3, observed=DATA, count=32, seed=0)
    assert table["fun"].tolist() == pytest.approx(
        [((decay(x) - DATA) ** 2).sum() for x in table["x"]]
    )
    worst, model = table["x"][table["fun"].idxmax()], Counted(decay)
    fit = fitted(model, None, observed=decay(worst), start_from=table, max_evals=1)
    assert model.points == [tuple(worst)] and fit.fun == 0


@pytest.mark.parametrize(
    ("model", "keys", "words"),
    [
        (lambda p: decay(p)[:-1], {}, "gave 29 predictions of 'flow', which has 30"),
        (lambda p: {"flows": decay(p)}, {}, "no prediction of 'flow', but only .'flows'"),
        (lambda p: 1j * decay(p), {}, "'flow' is real, but its prediction is complex"),
        (decay, {"observed": {"a": DATA, "b": DATA}}, "must give a dict of .'a', 'b'"),
        (decay, {"observed": {"flow": DATA * np.nan}}, "no observation that is not missing"),
        (decay, {"observed": {"flow": DATA.reshape(5, 6)}}, "shape .5, 6"),
        (decay, {"observed": {"flow": ["a"]}}, "observed.flow: expected numbers"),
        (decay, {"observed": {"flow": [1, np.inf]}}, "entry 1 is infinite"),
        (decay, {"observed": {"flow": {"y": DATA}}}, "Write it as values"),
        (decay, {"observed": {"flow": DATA, "sigma": 0.1}}, "sigma belongs to a series"),
        (decay, {"observed": {"flow": {"values": DATA, "sigma": 0}}}, "sigma must be above 0"),
        (decay, {"observed": {"flow": {"values": DATA, "sigma": [1]}}}, "each of the 30"),
        (decay, {"observed": {"flow": {"values": DATA, "against": [1]}}}, "against has 1 entries"),
        (decay, {"observed": {"flow": "none.csv"}}, "none.csv does not exist"),
        (decay, {"loss": "max"}, 'loss "linf"'),
        (decay, {"goal": "max fun"}, "leave goal out"),
        (decay, {"jac": True}, "leave jac out"),
    ],
)
def test_what_does_not_fit_is_named_within_one_call(model, keys, words):
    with pytest.raises(InputError, match=words):
        fitted(model := Counted(model), **{"observed": {"flow": DATA}} | keys)
    assert len(model.points) <= 1


@pytest.mark.parametrize(
    "split",
    [
        lambda r: [r[:7], r[7:]],
        lambda r: (r[:7].tolist(), r[7], r[8:].reshape(2, -1)),
        lambda r: {"a": r[:7], "b": r[7:]},
        lambda r: {"fun": {"a": r[:7], "b": r[7:]}, "largest": r.max()},
    ],
)
def test_residuals_in_a_list_or_a_dict(split):
    fit = fitted(lambda p: split(decay(p) - DATA), loss="l2")
    assert fit.x == pytest.approx(by_scipy()[0], rel=1e-6) and len(fit.parts) == 30


@pytest.mark.parametrize("jac", [None, slopes_of_decay])
def test_masked_residuals_are_left_out(jac):
    data = np.ma.masked_invalid(np.where(present := TIMES[4] != TIMES, DATA, np.nan))
    fit = fitted(lambda p: decay(p) - data, loss="l2", jac=jac, uncertainty="linear")
    assert fit.cov == pytest.approx(by_scipy(present)[1], rel=1e-4) and fit.missing == 1


@pytest.mark.parametrize("x0", [[1, 1, 0.1], [1, 1, -0.2]])
def test_a_model_that_masks_where_it_is_undefined_has_no_value_there(x0):
    fit = fitted(lambda p: np.ma.log(decay(p)) - np.log(DATA), x0, loss="l2", restarts=5)
    expected = curve_fit(lambda _, *p: np.log(decay(p)), None, np.log(DATA), TRUTH)[0]
    assert fit.x == pytest.approx(expected, rel=1e-5) and len(fit.parts) == 30


@pytest.mark.parametrize("method", ["adaptive", "differential_evolution"])
def test_a_nan_in_the_data_ends_the_run_early_and_is_named(method):
    data = np.where(TIMES[17] == TIMES, np.nan, DATA)
    fit = rpvm.minimize(lambda p: decay(p) - data, bounds=[(0, 5)] * 3, loss="l2", method=method)
    assert fit.nfev == 25 and not fit.success
    assert "Residual 17 was NaN" in fit.message and "bounds" not in fit.message


def test_nans_that_depend_on_the_point_do_not_end_the_run():
    def residuals(p):
        with np.errstate(all="ignore"):
            return np.log(TIMES - p[0]) - np.log(TIMES + 0.02)

    fit = rpvm.minimize(residuals, [3.0], bounds=[(-0.03, 4)], loss="l2", seed=0)
    assert fit.x == pytest.approx([-0.02])
