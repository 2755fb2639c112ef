"""The report about a user's model, on studies whose ends are planted."""

import numpy as np
import pytest
from study_support import run

import rpvm

VARIABLES = {"a": [0, 10], "b": [0, 10], "k": {"bounds": [1e-6, 1], "scale": "log"}}
TIMES = np.linspace(0, 1, 9)


def product(p):
    """It sees a and b through their product alone."""
    return (
        p["a"] * p["b"] * np.exp(-1e4 * p["k"] * TIMES)
        - 3 * np.exp(-2 * TIMES)
        + np.cos(9 * TIMES) / 9
    )


def fit(folder, repeats=6, max_evals=300, variables=VARIABLES, **options):
    problem = {"objective": product, "variables": variables, "loss": "l2"}
    study = {"problems": problem, "solvers": {"max_evals": max_evals}, "repeats": repeats}
    return run(study, folder, **options)


def said(results):
    return " ".join(rpvm.report.findings(results))


def test_the_first_screen_has_the_best_point_its_trust_and_a_figure(tmp_path):
    problem = {"objective": lambda p: (product(p) ** 2).sum(), "variables": VARIABLES}
    study = {"problems": problem, "solvers": {"max_evals": 1000}, "repeats": 6}
    results = run(study, tmp_path, report=True)
    top = (tmp_path / "report.html").read_text().partition("<section")[0]
    assert f"<td>{results.summary['param_a'].item():.10g}</td>" in top and "<img" in top
    assert top.count("<td>runs differ by up to") == 2 and top.count(">runs agree<") == 1
    assert "differ in a (by up to" in said(results) and "budget" not in said(results)


def test_the_figure_shows_sorted_values_and_the_best_points_residuals(tmp_path):
    results = fit(tmp_path, max_evals=6)
    values, residuals, variables = rpvm.report.repeats(results).axes
    assert values.collections[0].get_offsets()[:, 1].tolist() == sorted(results.runs["fun"])
    best = {name: results.summary[f"param_{name}"].item() for name in VARIABLES}
    assert residuals.lines[-1].get_ydata().tolist() == product(best).tolist()
    assert [label.get_text() for label in variables.get_yticklabels()] == ["a", "b", "k"]
    assert "6 of 6 runs ended for lack of budget" in said(results)
    assert "Raise max_evals" in said(results)


def test_agreement_at_looser_tolerances(tmp_path):
    def jump(fun, rng):
        fun([rng.uniform(100, 101.9)])

    problem = {"objective": lambda x: x[0], "x0": [200]}
    results = run({"problems": problem, "solvers": jump, "repeats": 5}, tmp_path)
    within = (results.runs["fun"] <= 1.01 * results.runs["fun"].min()).sum()
    assert "unconfirmed" not in said(results)
    assert f"within {1 if within == 5 else 2}%" in said(results)


def test_a_bound_and_a_shared_start_are_told(tmp_path):
    variables = {"a": {"start": 1}, "b": [2, 2], "k": {"bounds": [0, 1e-4], "start": 5e-5}}
    text = said(fit(tmp_path, variables=variables))
    assert "lies on the upper bound of k." in text and "same start in a and k" in text


def test_a_single_run_gets_its_course_and_claims_no_agreement(tmp_path):
    results = fit(tmp_path, repeats=1, report=True)
    course = rpvm.report.repeats(results).axes[0].lines[0]
    assert course.get_ydata().tolist() == results.traces["fun"].tolist()
    assert "unconfirmed. Raise repeats." in said(results)
    assert "runs agree" not in (tmp_path / "report.html").read_text()


def swept(folder, **args):
    def ridge(p, lam, aim=1.0):
        return {"fun": (p["w"] - aim) ** 2 + lam * p["w"] ** 2, "size": abs(p["w"]), "tag": "$"}

    problem = {"objective": ridge, "variables": {"w": [-5, 5]}, "args": args}
    return run(
        {"problems": problem, "solvers": {"max_evals": 40}, "repeats": 1}, folder, report=True
    )


def test_a_sweep_is_drawn_against_its_argument_with_short_labels(tmp_path):
    results = swept(tmp_path, lam={"from": 1e-3, "to": 10, "count": 7, "scale": "log"})
    assert results.summary["instance"][1] == "ridge (lam=0.00464)"
    panels = {axes.get_title("left"): axes for axes in rpvm.report.sweep(results).axes}
    assert list(panels) == ["minimum", "w", "size", "tag"] and panels["w"].get_xscale() == "log"
    lam, w = panels["w"].lines[0].get_data()
    assert w == pytest.approx(1 / (1 + lam), rel=1e-5)
    assert panels["minimum"].lines[0].get_ydata() == pytest.approx(lam / (1 + lam))
    assert (tmp_path / "figures" / "sweep-ridge.pdf").exists()


def test_two_arguments_give_heat_maps(tmp_path):
    figure = rpvm.report.sweep(swept(tmp_path, lam=[3, 1], aim=[1, 2, 4]))
    drawn = next(axes for axes in figure.axes if axes.get_title("left") == "w").collections[0]
    np.testing.assert_allclose(drawn.get_array(), [[0.5, 1, 2], [0.25, 0.5, 1]], rtol=1e-5)


def test_a_notebook_shows_figures_and_results(tmp_path):
    results = fit(tmp_path, repeats=2, max_evals=9, variables=VARIABLES | {"<i>": [0, 1]})
    assert rpvm.report.convergence(results)._repr_png_().startswith(b"\x89PNG")
    assert "param_&lt;i&gt;" in results._repr_html_()
    assert "2 problems × 1 setting × 10 repeats" in repr(rpvm.Study(problems=["gill", "wolfe"]))
