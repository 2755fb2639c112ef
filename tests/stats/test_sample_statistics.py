"""Means, quantiles, yields and margins of samples, against closed forms."""

import re

import numpy as np
import pytest
from scipy import stats
from study_support import run

import rpvm

NORMALS = {"a": stats.norm(1, 0.3), "b": stats.norm(2, 0.4)}
SUM = stats.norm(3, 0.5)
QUANTILES = {"q01": 0.01, "q05": 0.05, "q25": 0.25, "median": 0.5, "q95": 0.95, "q99": 0.99}
LIMITS = {"sum": {"min": 2.5, "max": 4}, "other": {"min": 0}}
OTHER = stats.norm(0.16 - 0.18, np.hypot(0.16 * 0.3, 0.09 * 0.4))  # It is independent of the sum.
SHARES = [SUM.cdf(4) - SUM.cdf(2.5), OTHER.sf(0), (SUM.cdf(4) - SUM.cdf(2.5)) * OTHER.sf(0)]


def model(p):
    return {"sum": p["a"] + p["b"], "other": 0.16 * p["a"] - 0.09 * p["b"], "exp": np.exp(p["a"])}


def sampled(design, count, seed):
    keywords = {"design": design, "count": count, "seed": seed, "vectorized": True}
    return rpvm.sample(model, NORMALS, require=LIMITS, **keywords)


def test_many_points_give_the_closed_forms():
    table = sampled("sobol", 2**14, 0)
    summary = rpvm.stats.sample_summary(table).set_index("output")
    for name, law in {"sum": SUM, "exp": stats.lognorm(0.3, scale=np.e)}.items():
        found = summary.loc[name, ["mean", "var", *QUANTILES]].tolist()
        assert found == pytest.approx([*law.stats(), *law.ppf([*QUANTILES.values()])], rel=5e-3)
    shares = rpvm.stats.yields(table)
    assert shares["requirement"].tolist() == ["sum", "other", "all"]
    assert shares["share"].tolist() == pytest.approx(SHARES, abs=2e-3)


def test_intervals_hold_for_random_points():
    """The other designs spread their points evenly, and err less."""
    truth = {"mean": 3, "var": 0.25} | {name: SUM.ppf(q) for name, q in QUANTILES.items()}
    held = []
    for seed in range(150):
        table = sampled("random", 200, seed)
        row, shares = rpvm.stats.sample_summary(table).iloc[0], rpvm.stats.yields(table)
        held.append([row[f"{name}_low"] <= v <= row[f"{name}_high"] for name, v in truth.items()])
        held[-1] += [*(shares["share_low"] <= SHARES) & (shares["share_high"] >= SHARES)]
    assert np.mean(held, axis=0).min() >= 0.9 and np.mean(held) < 0.98


def test_repeats_do_not_narrow_the_intervals():
    once, often = (
        rpvm.sample(model, NORMALS, count=64, seed=0, repeats=n, require=LIMITS) for n in (1, 9)
    )
    for question, ends in [("yields", "share"), ("sample_summary", "mean")]:
        one, other = (getattr(rpvm.stats, question)(t).filter(like=ends) for t in (once, often))
        assert one.to_numpy() == pytest.approx(other.to_numpy())


def test_a_failed_point_meets_nothing_and_a_grid_has_no_intervals():
    table = rpvm.sample(
        lambda p: {"y": 1 / p["a"]},
        {"a": [0, 4]},
        design="grid",
        count=5,
        require={"y": {"max": 0.5}},
    )
    share, row = rpvm.stats.yields(table).iloc[0], rpvm.stats.sample_summary(table).iloc[0]
    assert share[["points", "failed", "met", "share"]].tolist() == [5, 1, 3, 0.6]
    assert row[["points", "failed", "mean"]].tolist() == [4, 1, pytest.approx(25 / 48)]
    assert np.isnan([share["share_low"], row["mean_low"], row["median_high"]]).all()


def beam(p):
    return {"cost": p["a"] ** 2 + p["b"] ** 2, "strength": 3 * p["a"] + 4 * p["b"], "tall": p["b"]}


def test_the_yield_of_the_best_design_and_the_margin_that_it_names(tmp_path):
    """The best point is (3, 4), where strength has a deviation of 5, of which a has 0.64."""

    def study(least):
        problem = {"objective": beam, "variables": {"a": [0, 10], "b": [0, 10]}, "goal": "min cost"}
        problem["require"] = {"strength": {"min": least}, "tall": {"max": 20}}
        around = {"around": "best", "scatter": {"a": 4 / 3, "b": 0.75}, "count": 2048}
        keys = {"problems": [problem], "solvers": [{"max_evals": 400}], "samples": [around]}
        results = run(keys | {"repeats": 1}, tmp_path)
        return results.yields["share"].tolist(), " ".join(rpvm.report.findings(results))

    shares, text = study(25)
    assert shares == pytest.approx([0.5, 1, 0.5], abs=0.01)
    assert (
        "strength ≥ 25 is missed most often" in text and "variance of strength is a (64%)" in text
    )
    advised = float(re.search(r"design for strength ≥ (\d+\.\d+)", text)[1])
    assert advised == pytest.approx(25 + 5 * stats.norm.ppf(0.95), abs=0.25)
    centre = rpvm.load(tmp_path).samples[["param_a", "param_b"]].mean()
    assert centre.tolist() == pytest.approx([3, 4], abs=0.02)
    study(advised)
    strengths = rpvm.load(tmp_path).samples["output_strength"]
    assert (strengths >= 25).mean() == pytest.approx(0.95, abs=0.01)
