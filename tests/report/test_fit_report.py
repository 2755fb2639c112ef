"""What is said and drawn of fits."""

import re

import numpy as np
import pandas as pd
import pytest
from fit_support import DATA, TIMES, decay, errors, fitted
from matplotlib.figure import Figure
from study_support import run

import rpvm
from rpvm.cli import printing
from rpvm.report import export, findings, format_table
from rpvm.report.analysis import Analysis

BOUNDS = {"a": [0, 9], "k": [0, 9], "c": [-1, 1], "spare": [0, 1]}
FLOW = {"values": DATA, "against": TIMES}
FINE = np.linspace(0, 6, 121)


def flow(p, times=TIMES):
    return p["a"] * np.exp(-p.get("k", 0) * times) + p.get("c", 0)


def problem(name, names, series=FLOW, **keys):
    variables = {one: BOUNDS[one] for one in names.split()}
    return {
        "name": name,
        "objective": flow,
        "variables": variables,
        "observed": {"q": series},
    } | keys


def study(*problems, max_evals=150):
    return {"problems": [*problems], "solvers": {"max_evals": max_evals}, "repeats": 1}


def on_a_fine_grid(p):
    return {"t": FINE, "q": p[0] * np.exp(-p[1] * FINE) + p[2]}


def models_in(axes):
    return [line for line in axes.lines if line.get_gid() == "model"]


@pytest.mark.parametrize(
    ("names", "verdict"),
    [
        (["a k", "a k c"], r"The data strongly prefer a k c to a k \(ΔAIC \d+\.\d\)\.$"),
        (
            ["a", "a k", "a k c spare", "a k c"],
            r"The data do not decide between a k c and a k c spare \(ΔAIC 2\.0\)\. "
            r"They give less support to a k and a \(ΔAIC \d+\.\d or more\)\.$",
        ),
    ],
)
def test_models_of_the_same_data_are_compared_first(tmp_path, capsys, names, verdict):
    results = run(study(*(problem(one, one) for one in names)), tmp_path, report=True)
    assert re.match(verdict, findings(results)[0])
    table, aic = pd.read_csv(tmp_path / "tables" / "models.csv"), results.fits["aic"]
    assert table["delta_aic"].tolist() == pytest.approx(sorted(aic - aic.min()))
    assert table["parameters"].tolist() == [len(one.split()) for one in table["model"]]
    printing.results(Analysis(results), None)
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text()):
        assert text.index("sum of squares") < text.index("standard error")
        assert "All intervals assume" in text and "An open side" not in text


def test_only_fits_with_the_same_data_and_errors_are_compared(tmp_path):
    others = [
        problem("other data", "a k c", FLOW | {"values": DATA + 1e-9}),
        problem("one missing", "a k c", FLOW | {"values": np.r_[np.nan, DATA[1:]]}),
        problem("sigma", "a k c", FLOW | {"sigma": 0.03}),
        problem("other sigma", "a k c", FLOW | {"sigma": 0.04}),
        problem("other loss", "a k c", loss="l1"),
    ]
    results = run(study(problem("plain", "a k c"), *others, max_evals=40), tmp_path)
    assert len(results.fits) == 6 and "ΔAIC" not in " ".join(findings(results))


def test_a_comparison_of_unfinished_searches_says_so(tmp_path):
    results = run(study(problem("A", "a k"), problem("B", "a k c"), max_evals=3), tmp_path)
    assert "the search reached no minimum for" in findings(results)[0]


def test_every_prediction_is_drawn_and_the_band_follows_the_line():
    observed = {"q": pd.Series(DATA, pd.Index(TIMES, name="t"))}
    fit = fitted(on_a_fine_grid, observed=observed, uncertainty="linear")
    (axes,) = fit.plot().axes
    (line,) = models_in(axes)
    assert line.get_xydata() == pytest.approx(np.c_[FINE, on_a_fine_grid(fit.x)["q"]])
    assert axes.get_xlim()[1] > 6 and len(fit.predicted["q"]) == len(DATA)
    band = axes.collections[0].get_paths()[0]
    assert band.contains_points(line.get_xydata()[1:100]).all() and band.vertices[:, 0].max() == 5


def test_a_study_draws_the_predictions_for_empty_rows(tmp_path):
    padded = FLOW | {"values": np.where(np.arange(30) % 3, np.nan, DATA)}
    results = run(study(problem("A", "a k c", padded)), tmp_path)
    (line,) = models_in(rpvm.report.fit(results).axes[0])
    assert line.get_xydata() == pytest.approx(np.c_[TIMES, decay(results.parameters["value"])])


def test_fits_in_one_axes_have_their_own_colours_and_names(tmp_path):
    results = run(study(problem("A", "a k c"), problem("B", "a k")), tmp_path)
    axes, legends = Figure().subplots(), []
    for keywords in ({"problems": "A"}, {"problems": "B", "label": "simple"}):
        rpvm.report.fit(results, ax=axes, **keywords)
        legends.append([one.get_text() for one in axes.get_legend().get_texts()])
    assert legends == [
        ["observed", "model", "95% band of the model"],
        ["observed", "A", "simple", "95% band of each model"],
    ]
    assert len({line.get_color() for line in models_in(axes)}) == 2


def test_the_noise_level_names_its_own_degrees_of_freedom():
    def redundant(p):
        return decay([p[0] * p[3], *p[1:3]])

    fit = fitted(redundant, [1, 1, 0, 1], observed=DATA, uncertainty="linear")
    assert fit.dof == 26 and fit.sigmas[""] == pytest.approx((fit.chi2 / 27) ** 0.5)
    assert "from 27 degrees of freedom, because 1 parameter is redundant." in str(fit)
    assert "redundant" not in str(fitted(observed=DATA, uncertainty="linear"))


def test_a_fit_is_exported_as_it_is_printed(tmp_path):
    fit = fitted(observed=DATA, uncertainty="linear")
    export(fit, tmp_path / "fit.tex")
    assert r"95\% interval (linear)" in (tmp_path / "fit.tex").read_text()
    printed = [re.split(r"\s\s+", line) for line in str(fit).splitlines()[2:6]]
    assert [line.split(",") for line in format_table(fit, "csv").splitlines()] == printed
    with pytest.raises(rpvm.InputError, match=r"give fit\.parameters"):
        format_table(fit, digits=3)


@pytest.mark.parametrize(
    ("name", "hint"),
    [("stderr", 'uncertainty="linear"'), ("fit_report", "print"), ("redchi", "fit.reduced_chi2")],
)
def test_a_missing_attribute_says_what_to_use(name, hint):
    with pytest.raises(AttributeError, match=hint):
        getattr(fitted(observed=DATA), name)


def test_the_residuals_are_where_the_hint_says():
    fit = fitted(observed={"q": {"values": DATA, "sigma": 0.5}})
    with pytest.raises(AttributeError, match=r"fit\.parts"):
        _ = fit.residual
    assert fit.parts == pytest.approx((decay(fit.x) - DATA) / 0.5)


def test_a_derived_output_is_printed_without_a_claim():
    def model(p):
        return {"q": decay(p), "lifetime": 1 / p[1]}

    fit = fitted(model, observed={"q": DATA}, uncertainty="linear")
    assert re.search(rf"lifetime +{1 / fit.x[1]:.4g} +no interval: make it a parameter", str(fit))


def test_an_end_from_another_bound_is_not_counted_and_says_what_to_do(tmp_path):
    def model(p):
        saturating = p["top"] * TIMES / (p["half"] + TIMES)
        return saturating + sum(p[name] * np.sin(k * TIMES) for k, name in enumerate("uvw", 7))

    variables = {"top": [0, 1e4], "half": [0.1, 400]} | {name: [-1, 1] for name in "uvw"}
    keys = {"objective": model, "variables": variables, "uncertainty": "profile"}
    data = 10 * TIMES / (60 + TIMES) + errors(0, 0.05)
    results = run(study(keys | {"observed": {"q": data}}, max_evals=400), tmp_path, report=True)
    assert np.isfinite(results.parameters["high"]).sum() == 4
    assert "The data limit 3 of them on both sides." in findings(results)[0]
    page = (tmp_path / "report.html").read_text()
    assert "widen the bounds of half" in page and "An open side" in page
    assert "above the usual 1.92" in page
