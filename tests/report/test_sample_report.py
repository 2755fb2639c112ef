"""What the report of a sample says and draws."""

import html
import re

import numpy as np
import pytest
from study_support import run

import rpvm
from rpvm.report.plots.indices import draw_indices
from rpvm.report.plots.sample_grids import draw_grid
from rpvm.report.plots.samples import draw_distributions, draw_effects
from rpvm.report.samples.analysis import samples_of
from rpvm.report.samples.tables import indices_of

CUBE = {"a": [0, 1], "b": [0, 1], "<i>$c$": [0, 1]}


def plate(p):
    return {"sum": p["a"] + 2 * p["b"], "long": 1e4 ** p["a"] * (p["b"] > 0.1), "fixed": 7}


def sampled(folder, model=plate, variables=CUBE, require=None, **sample):
    problem = {"objective": model, "variables": variables, "require": require or {}}
    return run({"problems": [problem], "samples": [{"count": 128} | sample]}, folder)


def told(results):
    return " ".join(rpvm.report.findings(results))


def group_of(results):
    return next(iter(samples_of(results).by_name.values()))[0]


def test_the_page_speaks_of_the_model_alone(tmp_path):
    results = sampled(tmp_path, require={"sum": {"max": 1.5}})
    rpvm.report.write_report(results)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    text = html.unescape(re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", page))
    assert not re.findall(r"(?i)\b(?:gaps?|targets?|solvers?|runs?|ERT)\b|f\*", text)
    assert "<i>$c$" in text and "<i>$c$" not in page
    share = f"requirements is {(results.samples['output_sum'] <= 1.5).mean():.0%}"
    for words in ("on b (80%) and a (20%)", "fixed is 7 at every point", share):
        assert words in text
    drawn = {file.stem for file in (tmp_path / "figures").glob("*.png")}
    assert drawn == {f"sample-sobol-{kind}" for kind in ("distributions", "indices", "effects")}


def test_a_histogram_has_every_point_and_its_limit(tmp_path):
    group = group_of(sampled(tmp_path, require={"long": {"min": 30}}))
    (axes,) = (one for one in draw_distributions(group).axes if one.get_title("left") == "long")
    shares, edges, _ = axes.patches[0].get_data()
    assert shares.sum() == pytest.approx(1) and shares.max() < 0.2 and edges[0] == 0
    assert [line.get_xdata()[0] for line in axes.lines] == [30]
    assert [label.get_text() for label in axes.get_xticklabels()][:2] == ["0", "1"]


def test_the_mean_against_a_variable_is_smooth_with_repeats_too(tmp_path):
    figure = draw_effects(group_of(sampled(tmp_path, repeats=4)), ["sum"])
    assert [axes.get_xlabel() for axes in figure.axes] == ["b", "a"]
    b, mean = figure.axes[0].lines[1].get_data()
    assert mean == pytest.approx(0.5 + 2 * b, abs=0.12)


@pytest.mark.parametrize("levels", [3, 6])
def test_a_grid_is_lines_or_a_heat_map(tmp_path, levels):
    square = {"a": [0, 1], "b": [0, 1]}
    group = group_of(
        sampled(tmp_path, variables=square, design="grid", count={"a": 7, "b": levels})
    )
    axes = draw_grid(group, ["sum"]).axes[0]
    drawn = axes.images[0].get_array() if levels > 4 else [one.get_ydata() for one in axes.lines]
    assert np.array(drawn) == pytest.approx(
        np.linspace(0, 1, 7) + np.linspace(0, 2, levels)[:, None]
    )


def test_it_says_where_points_fail_and_claims_no_indices(tmp_path):
    results = sampled(tmp_path, lambda p: p["a"] / (p["b"] < 0.75))
    assert re.search(r"32 of 128 points failed \(25%\). All of them have b ≥ 0.75", told(results))
    assert "No indices are claimed" in told(results) and "total index" not in told(results)


def test_failures_by_chance_are_given_no_place(tmp_path):
    results = sampled(tmp_path, lambda p: p["a"] / (round(p["b"] * 1e9) % 10 > 0))
    assert "No range of one variable" in told(results) and "depends most on a" in told(results)


def test_it_says_where_one_output_is_lacking(tmp_path):
    results = sampled(tmp_path, lambda p: {"y": p["a"], "z": p["a"] if p["b"] > 0.25 else np.nan})
    assert "32 points gave other outputs, but lack z. All of them have b ≤ 0.24" in told(results)


def test_a_swept_argument_leads_with_the_range_of_the_means(tmp_path):
    problem = {"name": "m", "objective": lambda p, load: load * p["a"], "args": {"load": [2, 8]}}
    keys = {
        "problems": [problem | {"variables": CUBE}],
        "samples": [{"design": "grid", "count": 3}],
    }
    assert told(run(keys, tmp_path)).startswith(
        "The mean of fun ranges from 1 on m (load=2) to 4 on m (load=8)."
    )


def test_a_percentage_of_zero_is_not_passed_off_as_scatter(tmp_path):
    keys = {"around": [0, 0.5, 0.5], "scatter": "2%", "count": 8}
    assert "There is no scatter in a, since" in told(sampled(tmp_path, **keys))
    with pytest.warns(UserWarning, match="There is no scatter in a, since"):
        rpvm.sample(plate, CUBE, **keys)


def test_an_output_named_all_keeps_its_own_share(tmp_path):
    results = sampled(tmp_path, lambda p: {"all": p["a"]}, require={"all": {"max": 0.5}})
    assert results.yields["requirement"].tolist() == ["output_all", "all"]
    assert "all requirements is 50%" in told(results)


def test_two_points_are_too_few_and_texts_have_no_statistics(tmp_path):
    assert "only 2 distinct points" in told(sampled(tmp_path / "two", count=2))
    assert "No output is a number" in told(sampled(tmp_path / "texts", lambda p: {"mode": "x"}))


@pytest.mark.parametrize(("design", "count"), [("grid", 3), ("sobol", 64)])
def test_the_legend_names_intervals_only_where_some_are_drawn(tmp_path, design, count):
    group = group_of(sampled(tmp_path, lambda p: p["a"] + 2 * p["b"], design=design, count=count))
    figure = draw_indices(indices_of(group).rename(columns={"output": "panel"}))
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert ("95% interval" in labels) == (design == "sobol")
