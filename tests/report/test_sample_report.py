"""What the report of a sample says and draws."""

import html
import re
from dataclasses import replace

import numpy as np
import pytest
from study_support import run

import rpvm
from rpvm.report.plots.indices import draw_indices
from rpvm.report.plots.sample_grids import draw_grid
from rpvm.report.plots.samples import draw_distributions, draw_effects
from rpvm.report.samples.analysis import samples_of
from rpvm.report.samples.phrases import share_of
from rpvm.report.samples.sections import sections_of
from rpvm.report.samples.sentences import findings
from rpvm.report.samples.tables import indices_of, tables_of
from rpvm.stats.intervals import wilson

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
    assert "There are no Sobol indices" in told(results) and "total index" not in told(results)


def test_failures_by_chance_are_given_no_place(tmp_path):
    results = sampled(tmp_path, lambda p: p["a"] / (round(p["b"] * 1e9) % 10 > 0))
    assert "do not clearly cluster" in told(results) and "depends most on a" in told(results)


def test_it_says_where_one_output_is_lacking(tmp_path):
    results = sampled(tmp_path, lambda p: {"y": p["a"], "z": p["a"] if p["b"] > 0.25 else np.nan})
    assert "32 points gave no value for z, but did not fail. All of them have b ≤ 0.24" in told(
        results
    )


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


@pytest.mark.parametrize("scatter", [{}, {"around": [0.5] * 3, "scatter": 0.1}])
def test_the_largest_index_is_named_and_drawn_even_if_it_is_uncertain(tmp_path, scatter):
    group = group_of(sampled(tmp_path, require={"sum": {"max": 1.5}}, **scatter))
    found, a_alone = group.indices["sum"], np.array([True, False, False])
    group.indices["sum"] = replace(found, influential=a_alone, total_low=found.total_low * a_alone)
    assert "b (80%, uncertain) and a (20%)" in " ".join(findings(group))
    assert [axes.get_xlabel() for axes in draw_effects(group, ["sum"]).axes] == ["b", "a"]
    if scatter:
        blamed = tables_of(group, "s")["margins"].text["most to blame"].item()
        assert blamed == "b (80%, uncertain), a (20%)"


def bracket(p):
    if p["a"] > 0.58:
        raise ValueError("too long")
    return {"size": p["a"] + p["b"], "long": p["a"], "wide": [p["b"], 0], "ineq": [p["a"] - 0.33]}


def best_bracket(folder, long):
    problem = {"name": "m", "objective": bracket, "variables": {"a": [0, 0.55], "b": [0, 1]}}
    problem |= {"goal": "max size", "require": {"long": {"max": long}, "wide": {"max": 0.7}}}
    around = {"around": "best", "scatter": 0.05, "count": 128}
    keys = {"problems": [problem], "solvers": [{"max_evals": 200}], "samples": [around]}
    return run(keys | {"repeats": 1}, folder)


def test_each_requirement_that_falls_short_gets_a_limit(tmp_path):
    text = told(best_bracket(tmp_path, 0.45))
    lists = re.findall(r"require\.(\w+)\.max = \[([\d.]+), ([\d.]+)\]", text)
    margins = {name: float(real) - float(strict) for name, strict, real in lists}
    assert margins == pytest.approx({"long": 1.645 * 0.05, "wide": 1.645 * 0.05}, abs=0.01)
    assert all(f"So design for {name} ≤ {strict}." in text for name, strict, _ in lists)


def test_each_design_has_its_yield_at_every_swept_limit(tmp_path):
    results = best_bracket(tmp_path, limits := [0.4, 0.5])
    table, rows = sections_of(samples_of(results))[0].overviews[1], results.samples
    met = (rows["status"] == "ok") & rows["param_a"].ge(0.33) & rows["param_b"].le(0.7)
    shares = [
        (met & rows["param_a"].le(limit))[rows["max_long"] == design].mean()
        for design in limits
        for limit in limits
    ]
    assert table.data["share"].tolist() == shares and (rows["status"] != "ok").any()
    assert [*table.text] == ["design for", "yield at long ≤ 0.4", "yield at long ≤ 0.5"]
    own = table.data.query("instance == limits_of")[["share", "share_low", "share_high"]]
    assert own.to_numpy() == pytest.approx(
        results.yields.query("requirement == 'all'")[[*own]].to_numpy()
    )
    assert f"for long ≤ 0.4 has a yield of {shares[1]:.0%} at long ≤ 0.5." in told(results)
    assert "The design for long ≤ 0.5" not in told(results)


@pytest.mark.parametrize(
    ("met", "points", "text"),
    [
        (127, 128, "99.2% (95% interval: 95.7% to 99.9%)"),
        (128, 128, "100% (95% interval: 97% to 100%)"),
        (103, 128, "80% (95% interval: 73% to 86%)"),
        (2, 128, "1.6% (95% interval: 0.4% to 5.5%)"),
        (99_990, 100_000, "99.990% (95% interval: 99.982% to 99.995%)"),
    ],
)
def test_a_share_has_the_digits_that_its_points_support(met, points, text):
    low, high = map(float, wilson(met, points))
    assert share_of({"share": met / points, "share_low": low, "share_high": high}) == text


@pytest.mark.parametrize(("design", "count"), [("grid", 3), ("sobol", 64)])
def test_captions_explain_only_what_is_shown(tmp_path, design, count):
    model = plate if design == "sobol" else lambda p: {"sum": p["a"] + 2 * p["b"]}
    results = sampled(tmp_path, model, require={"sum": {"max": 2}}, design=design, count=count)
    (part,) = sections_of(samples_of(results))[0].parts
    assert ("log scale" in part.effects_caption) == (design == "sobol")
    for kind in ("outputs", "requirements", "indices"):
        assert ("interval" in part.tables[kind].caption) == (design == "sobol")
    assert "failed" not in part.tables["requirements"].caption
