"""The points that `rpvm.sample` evaluates, and the rows that it gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from study_support import calls_in, logging_to

import rpvm
from rpvm.errors import InputError

SQUARE = {"a": [0, 1], "b": [0, 1]}
MIXED = {
    "rate": {"bounds": [1e-3, 10], "scale": "log"},
    "ribs": {"bounds": [1, 4], "integer": True},
    "gap": {"bounds": [0.1, 0.8], "step": 0.1},
    "metal": {"values": ["steel", "brass"]},
}


def total(p):
    return p["a"] + p["b"]


def points(variables, **keywords):
    table = rpvm.sample(lambda p: 0.0, variables, **{"seed": 0} | keywords)
    return table.filter(like="param_").rename(columns=lambda name: name.removeprefix("param_"))


def test_a_grid_makes_one_call_a_point_in_order():
    seen = []
    table = rpvm.sample(lambda p: seen.append(p) or total(p), SQUARE, design="grid", count=5)
    levels = [0, 0.25, 0.5, 0.75, 1]
    assert seen == [{"a": a, "b": b} for a in levels for b in levels]
    assert table["fun"].tolist() == [*map(total, seen)] and table["point"].tolist() == [*range(25)]


def test_constraints_add_no_call_and_take_no_row_away():
    seen = []
    table = rpvm.sample(
        lambda p: seen.append(p) or {"sum": total(p)},
        SQUARE,
        design="lhs",
        count=64,
        require={"sum": {"max": 0.9}},
        constraints={"type": "ineq", "fun": lambda p: p["a"] - 0.2},
    )
    assert len(seen) == len(table) == 64 and (table["status"] == "ok").all()
    assert table["meets_sum"].equals(table["output_sum"] <= 0.9)
    assert table["feasible"].equals(table["meets_sum"] & (table["param_a"] >= 0.2))


@pytest.mark.parametrize("design", ["sobol", "lhs"])
def test_scales_steps_whole_numbers_and_lists_get_equal_shares(design):
    found = points(MIXED, design=design, count=64)
    assert np.histogram(np.log10(found["rate"]), 4, (-3, 1))[0].tolist() == [16] * 4
    assert found["ribs"].value_counts().to_dict() == dict.fromkeys([1, 2, 3, 4], 16)
    assert found["gap"].value_counts().to_dict() == {k / 10: 8 for k in range(1, 9)}
    assert found["metal"].value_counts().to_dict() == {"steel": 32, "brass": 32}


def test_a_grid_takes_lists_whole_and_counts_by_name():
    found = points(MIXED, design="grid", count={"rate": 5, "gap": 2})
    assert {name: found[name].unique().tolist() for name in found} == {
        "rate": [0.001, 0.01, 0.1, 1, 10],
        "ribs": [1, 2, 3, 4],
        "gap": [0.1, 0.8],
        "metal": ["steel", "brass"],
    }
    assert len(found.drop_duplicates()) == len(found) == 80


def test_one_at_a_time_begins_at_the_start():
    variables = {"a": {"bounds": [0, 4], "start": 1}, "b": [0, 2]}
    found = points(variables, design="one_at_a_time", count=3).to_numpy().tolist()
    assert found == [[1, 1], [0, 1], [2, 1], [4, 1], [1, 0], [1, 2]]


@pytest.mark.parametrize(("design", "more"), [("sobol", 77), ("random", 77), ("lhs", 80)])
def test_a_larger_count_keeps_the_points_and_another_seed_none(design, more):
    few, many = (points(SQUARE, design=design, count=count) for count in (20, more))
    assert few.equals(many[:20])
    assert not set(few["a"]) & set(points(SQUARE, design=design, count=20, seed=1)["a"])
    if design == "lhs":
        assert (np.arange(more) == np.sort(np.floor(many.to_numpy() * more), axis=0).T).all()


def test_a_seed_that_was_drawn_is_told():
    table = rpvm.sample(total, SQUARE, count=8)
    assert table.equals(rpvm.sample(total, SQUARE, count=8, seed=table.attrs["seed"]))


@pytest.mark.parametrize(
    ("given", "law"),
    [
        ({"distribution": {"name": "norm", "loc": 10, "scale": 2}}, stats.norm(10, 2)),
        ({"distribution": "lognorm(0.5, scale=3)"}, stats.lognorm(0.5, scale=3)),
        (stats.weibull_min(1.5), stats.weibull_min(1.5)),
        ({"distribution": "norm(0, 1)", "bounds": [-1, 2]}, stats.truncnorm(-1, 2)),
        ({"distribution": "poisson(3)"}, stats.poisson(3)),
    ],
)
def test_distributions_are_scipys(given, law):
    values = points({"a": given}, count=1024)["a"]
    for value in law.ppf([0.05, 0.3, 0.5, 0.9]):
        assert (values <= value).mean() == pytest.approx(law.cdf(value), abs=0.002)


def test_scatter_is_a_standard_deviation_and_is_not_held_to_the_bounds():
    variables = {"a": [0, 50], "b": {"values": [10, 22, 47]}, "c": [0, 1], "d": [0, 9]}
    centre = {"a": 50, "b": 22, "c": 0.5, "d": 3}
    scatter = {"a": "2%", "b": 0.5, "d": "uniform(-1, 2)"}
    found = points(variables, around=centre, scatter=scatter, count=4096)
    assert found.mean().tolist() == pytest.approx([*centre.values()], abs=1e-3)
    assert found.std().tolist() == pytest.approx([1, 0.5, 0, 3**-0.5], abs=3e-3)


def test_scatter_around_a_result_of_minimize():
    best = rpvm.minimize(lambda p: (p["a"] - 0.3) ** 2 + p["b"], variables=SQUARE, max_evals=300)
    found = points(SQUARE, around=best, scatter={"a": 0.01}, count=256)
    assert found.mean().tolist() == pytest.approx([0.3, 0], abs=1e-3)


def fragile(p):
    if p["a"] > 0.75:
        raise RuntimeError("diverged")
    return np.nan if p["a"] < 0.25 else total(p)


def test_failed_points_are_rows():
    table = rpvm.sample(fragile, SQUARE, count=64, seed=0)
    raised, empty = table["param_a"] > 0.75, table["param_a"] < 0.25
    assert (
        table["status"].tolist() == np.select([raised, empty], ["error", "no value"], "ok").tolist()
    )
    assert table["error"][raised].str.contains("diverged").all()
    assert table["feasible"].equals(~raised & ~empty) and table["fun"][raised].isna().all()
    with pytest.raises(RuntimeError, match="diverged"):
        rpvm.sample(fragile, SQUARE, count=64, on_error="raise")


def test_a_broken_model_is_not_called_for_every_point():
    seen = []
    with pytest.raises(ZeroDivisionError):
        rpvm.sample(lambda p: seen.append(p) or 1 / 0, SQUARE, count=1000)
    assert len(seen) == 50


def test_a_grid_that_begins_where_the_model_fails_is_finished():
    table = rpvm.sample(lambda p: 1 / (p["a"] > 0.4), SQUARE, design="grid", count=20)
    assert (table["status"] == "ok").equals(table["param_a"] > 0.4)


def test_a_vectorized_call_that_fails_loses_only_its_failed_points():
    def model(p):
        if np.any(p["a"] > 0.9):
            raise ValueError("too large")
        return total(p)

    together = rpvm.sample(model, SQUARE, count=300, seed=0, vectorized=True)
    alone = rpvm.sample(model, SQUARE, count=300, seed=0)
    assert together["fun"].isna().equals(together["param_a"] > 0.9)
    assert together["fun"].equals(alone["fun"])


@pytest.mark.parametrize("workers", [2, map])
def test_workers_change_no_row(workers):
    def noisy(p):
        return total(p) + np.random.normal()

    keywords = {"count": 16, "seed": 0, "repeats": 3}
    table = rpvm.sample(noisy, SQUARE, **keywords)
    assert table["fun"].nunique() == 48 and table["repeat"].tolist() == [0, 1, 2] * 16
    pd.testing.assert_frame_equal(table, rpvm.sample(noisy, SQUARE, workers=workers, **keywords))


def test_a_journal_gives_all_known_points_but_one_that_checks_the_model(tmp_path):
    model, keep = logging_to(log := tmp_path / "log", total), {"journal": tmp_path / "journal"}
    first = rpvm.sample(model, SQUARE, count=16, **keep)
    assert len(calls_in(log)) == 16
    assert rpvm.sample(model, SQUARE, count=40, **keep)[:16].equals(first)
    assert len(calls_in(log)) == 24 + 1
    for count, new in [(3, 9), (5, 16)]:
        rpvm.sample(model, SQUARE, design="grid", count=count, **keep)
        assert len(calls_in(log)) == new + 1


def test_ctrl_c_loses_nothing(tmp_path):
    seen = []

    def model(p):
        if len(seen) == 10:
            seen.append(None)
            raise KeyboardInterrupt
        seen.append(p)
        return total(p)

    with pytest.warns(UserWarning, match="interrupted"):
        table = rpvm.sample(model, SQUARE, count=16, journal=tmp_path / "j", seed=0)
    assert table["status"].tolist() == ["ok"] * 10 + ["interrupted"] * 6
    assert rpvm.stats.yields(table)["points"].item() == 10
    table = rpvm.sample(model, SQUARE, count=16, journal=tmp_path / "j", seed=0)
    assert len(seen) == 11 + 6 + 1 and table.equals(rpvm.sample(total, SQUARE, count=16, seed=0))


def test_minimize_starts_from_the_best_point_of_a_table():
    table, seen = rpvm.sample(fragile, SQUARE, count=32, seed=0), []
    rpvm.minimize(
        lambda p: seen.append(total(p)) or seen[-1], variables=SQUARE, start_from=table, max_evals=5
    )
    assert seen[0] == table["fun"].min()


def test_saltellis_design_comes_back_in_its_order():
    """As SALib needs it. SciPy's estimator then gives the indices of a + 2 b."""

    def evaluated(x):
        return np.array(rpvm.sample(lambda p: p["a"] + 2 * p["b"], SQUARE, points=x.T)["fun"])

    found = stats.sobol_indices(func=evaluated, n=512, dists=[stats.uniform()] * 2)
    assert found.total_order == pytest.approx([0.2, 0.8], abs=0.05)


@pytest.mark.parametrize(
    ("variables", "keywords", "words"),
    [
        (SQUARE, {}, "give count"),
        (SQUARE, {"design": "sobel", "count": 4}, "'sobol'"),
        (SQUARE, {"design": "grid", "count": 10**5}, "10,000,000,000 points"),
        (SQUARE, {"design": "grid", "count": {"c": 3}}, "variable 'c'"),
        (SQUARE, {"count": 4, "points": [[0, 0]]}, "not both"),
        (SQUARE, {"count": 4, "scatter": 0.1}, "needs around"),
        (SQUARE, {"count": 4, "around": "start", "scatter": 0.1}, "no start"),
        (SQUARE, {"count": 4, "around": [1, 1], "scatter": "±2%"}, "standard deviation"),
        (SQUARE, {"count": 4, "around": [1, 1], "scatter": "±5%"}, 'a third of it, "1.67%",'),
        (SQUARE, {"count": 4, "around": [1, 1], "scatter": "+/- 0.3"}, "a third of it, 0.1,"),
        (SQUARE, {"count": 4, "require": {"mass": {"max": 1}}}, "mass"),
        ({"a": {"start": 1}}, {"count": 4}, "finite bounds"),
        ({"a": {"distribution": "nrm(0, 1)"}}, {"count": 4}, "'norm'"),
        ({"a": {"distribution": "norm(0, -1)"}}, {"count": 4}, "not defined"),
    ],
)
def test_bad_input(variables, keywords, words):
    with pytest.raises(InputError, match=words):
        points(variables, **keywords)
