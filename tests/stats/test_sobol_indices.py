"""Sobol's indices from a plain sample, against closed forms, and the samples that give none."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import rpvm
from rpvm.errors import InputError
from rpvm.sampling.unit_cube import latin_points, random_points, sobol_points
from rpvm.stats import sobol_indices
from rpvm.stats.sobol import indices_of

FIRST, TOTAL = np.array([0.3, 0.3, 0.3, 0]), np.array([0.3, 0.4, 0.4, 0])


@pytest.fixture
def seed():
    return 0


def model(x):
    """It has the indices above."""
    return x[:, 0] + 2 * x[:, 1] * x[:, 2]


def analyse(x, y, unordered=None):
    return indices_of(x, np.asarray(y)[:, None], list("abcdefghij")[: x.shape[1]], unordered)[0]


def noise(seed, count):
    return np.random.default_rng([seed, 1]).normal(size=count)


def grid(*sizes):
    return np.array(list(product(*(np.linspace(0, 1, size) for size in sizes))))


def assert_refused(found, verdict, words):
    assert found.verdict == verdict and words in found.note
    assert np.isnan([found.first, found.first_low, found.total, found.total_high]).all()
    assert not found.influential.any()


def test_ishigami(seed):
    x = np.pi * (2 * sobol_points(256, 3, seed) - 1)
    found = analyse(x, np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2)
    assert found.first == pytest.approx([0.3139, 0.4424, 0], abs=0.005)
    assert found.total == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.005)
    assert (found.verdict, found.note, found.points) == ("ok", "", 256)
    assert found.influential.all() and found.explained > 0.99 and np.isnan(found.noise)


def test_a_product_with_kinks(seed):
    x, a = sobol_points(256, 4, seed), np.array([0, 1, 4])
    found = analyse(x, ((np.abs(4 * x[:, :3] - 2) + a) / (1 + a)).prod(axis=1))
    ratios = 1 / 3 / (1 + a) ** 2
    total = ratios / (1 + ratios) / (1 - 1 / np.prod(1 + ratios))
    assert found.total == pytest.approx([*total, 0], abs=0.01)
    assert found.influential.tolist() == [True, True, True, False]


def test_normal_log_normal_and_log_uniform_inputs(seed):
    u = latin_points(200, 3, seed)
    z = special.ndtri(u)
    x = np.c_[5 + z[:, 0], np.exp(z[:, 1] / 2), 1e6 ** u[:, 2]]
    variances = np.array([1, np.exp(0.5) - np.exp(0.25), 36 / 12])
    found = analyse(x, x[:, 0] + x[:, 1] + np.log10(x[:, 2]))
    assert found.total == pytest.approx(variances / variances.sum(), abs=0.005)


def test_listed_values_with_and_without_an_order(seed):
    u = sobol_points(128, 3, seed)
    x = np.c_[np.floor(4 * u[:, 0]), np.floor(2 * u[:, 1]), u[:, 2]]
    y = np.array([0, 3, -1, 2])[x[:, 0].astype(int)] + 2 * x[:, 1] + 3 * x[:, 2]
    found = analyse(x, y, np.array([True, False, False]))
    assert found.total == pytest.approx(np.array([2.5, 1, 0.75]) / 4.25, abs=0.005)


def test_a_large_table_is_fitted_in_part(seed):
    x = random_points(60_000, 4, seed)
    found = analyse(x, model(x))
    assert found.total == pytest.approx(TOTAL, abs=0.015) and found.points == 1024


def test_intervals_hold_and_an_idle_input_is_seldom_influential(seed):
    held, false = [], 0
    for own in range(20 * seed, 20 * seed + 20):
        x = np.repeat(random_points(40, 4, own), 5, axis=0)
        found = analyse(x, model(x) + 0.3 * noise(own, 200))
        if found.verdict == "ok":
            held += [(found.total_low <= TOTAL) & (found.total_high >= TOTAL)]
            held += [(found.first_low <= FIRST) & (found.first_high >= FIRST)]
            false += found.influential[3]
    assert len(held) >= 34 and np.mean(held) >= 0.9 and false <= 2


def test_repeats_show_the_mean_behind_much_noise(seed):
    x = np.repeat(sobol_points(128, 4, seed), 16, axis=0)
    y = model(x) + noise(seed, len(x))
    found = analyse(x, y)
    assert found.total == pytest.approx(TOTAL, abs=0.15) and found.points == 128
    assert found.noise == pytest.approx(18 / 23, abs=0.07)
    assert_refused(analyse(x[::16], y[::16]), "unexplained", "repeat points")


def test_units_and_the_order_of_rows_change_nothing(seed):
    x = sobol_points(128, 4, seed)
    y = np.abs(model(x) - 1)
    found = analyse(x, y)
    for other in (analyse(1e9 * x - 3, 7e-200 - 1e-200 * y), analyse(x[::-1], y[::-1])):
        assert other.total == pytest.approx(found.total, abs=1e-3)
        assert other.total_high == pytest.approx(found.total_high, abs=1e-3)


def test_monotone_maps_of_the_inputs_change_little(seed):
    x = sobol_points(128, 4, seed)
    for mapped in (np.exp(9 * x), x**3, -1 / x):
        assert analyse(mapped, model(x)).total == pytest.approx(TOTAL, abs=0.01)


def test_a_constant_input_has_no_effect_and_outputs_are_apart(seed):
    x = np.c_[sobol_points(32, 3, seed), np.ones(32)]
    one, two = indices_of(x, np.c_[model(x), np.full(32, 0.1)], "abcd")
    assert one.total[3] == one.total_high[3] == 0 and not one.influential[3]
    assert np.array_equal(one.total, analyse(x, model(x)).total)
    assert_refused(two, "constant", "same value")


def test_a_full_grid_is_exact():
    x = grid(2, 2, 2, 3)
    found = analyse(x, model(x))
    assert found.first == pytest.approx([0.25, 0.25, 0.25, 0])
    assert found.total_low == pytest.approx([0.25, 0.5, 0.5, 0], abs=1e-9)
    assert found.total_high == pytest.approx(found.total_low, abs=1e-9)
    assert found.influential.tolist() == [True, True, True, False] and "grid" in found.note


def test_rows_drawn_twice_by_chance_show_no_noise(seed):
    x = np.random.default_rng(seed).integers(2, size=(300, 3)).astype(float)
    found = analyse(x, model(x))
    assert found.noise == 0 and found.points == 8
    assert found.total == pytest.approx([0.25, 0.5, 0.5], abs=0.1)


@pytest.mark.parametrize("repeats", [1, 3])
def test_noise_on_a_grid_is_no_effect(seed, repeats):
    x = np.repeat(grid(4, 4, 4, 2), repeats, axis=0)
    total = analyse(x, model(x)).total
    studies = [analyse(x, model(x) + 0.3 * noise(50 * seed + k, len(x))) for k in range(50)]
    assert np.mean([(s.total_low <= total) & (total <= s.total_high) for s in studies]) > 0.88
    shares = np.mean([study.influential for study in studies], axis=0)
    assert shares[:3].min() == 1 and shares[3] <= 0.1


def test_too_few_points(seed):
    x = random_points(256, 4, seed)
    assert_refused(analyse(x[:12], model(x[:12])), "too few", "at least 20")
    assert_refused(analyse(x[:0], []), "too few", "No variable varies")
    assert_refused(analyse(x, x[:, 0] == x[:, 0].max()), "too few", "all but 1 of 256")


def test_noise_alone_is_unexplained(seed):
    found = analyse(sobol_points(128, 3, seed), noise(seed, 128))
    assert_refused(found, "unexplained", "explains only")
    assert found.explained < 0.5


def test_dependent_inputs_are_refused(seed):
    rng, u = np.random.default_rng(seed), random_points(200, 4, seed)
    one_at_a_time = np.where(np.repeat(np.eye(4), 50, axis=0), u, 0.5)
    path = np.cumsum(np.tile(np.eye(4), (50, 1)) * u, axis=0) % 1
    searched = []
    optimize.minimize(lambda x: searched.append(x) or x @ x, u[0], method="Nelder-Mead")
    for x, words in [
        (np.c_[u[:, :3], u[:, 1] + u[:, 3]], "b and d vary together"),
        (one_at_a_time, "one variable at a time"),
        (path, "one variable at a time"),
        (np.c_[u[:, :2], u[:, :2].sum(axis=1) % 1], "not independent"),
        (rng.dirichlet(np.ones(10), 200), "not independent"),
        (np.array(searched), "not independent"),
    ]:
        assert_refused(analyse(x, model(x)), "dependent", words)


def test_saltellis_design_is_right_or_refused(seed):
    a, b = np.split(sobol_points(32, 8, seed), 2, axis=1)
    x = np.vstack([a, b, *(np.where(swap, b, a) for swap in np.eye(4))])
    found = analyse(x, model(x))
    assert found.verdict == "dependent" or found.total == pytest.approx(TOTAL, abs=0.05)


def test_failed_points(seed):
    x = sobol_points(128, 4, seed)
    y = model(x)
    assert_refused(analyse(x, np.where(x[:, 0] > 0.9, np.nan, y)), "failed", "in a region")
    assert_refused(analyse(x, y * np.nan), "failed", "128 of 128")
    y[np.random.default_rng(seed).choice(128, 6, replace=False)] = [np.nan, np.inf, -np.inf] * 2
    found = analyse(x, y)
    assert found.total == pytest.approx(TOTAL, abs=0.005)
    assert found.points == 122 and found.note.startswith("6 of 128 evaluations gave no value")


def sample_table():
    table = pd.DataFrame(
        product([1, 2, 3], ["fine", "coarse"], [False, True]),
        columns=["param_n", "param_mesh", "param_idle"],
    )
    fine = table["param_mesh"] == "fine"
    return table.assign(
        fun=None, output_cost=table["param_n"] + fine, output_fine=fine, output_log="", status="ok"
    )


def test_a_table_has_a_row_for_each_output_and_variable():
    found = sobol_indices(SimpleNamespace(samples=sample_table()))
    assert list(found) == [
        *("output", "variable", "first", "total", "total_low", "total_high", "first_low"),
        *("first_high", "influential", "explained", "noise", "points", "verdict", "note"),
    ]
    assert list(found["output"]) == ["cost"] * 3 + ["fine"] * 3
    assert list(found["variable"]) == ["n", "mesh", "idle"] * 2
    assert list(found["total"]) == pytest.approx([8 / 11, 3 / 11, 0, 0, 1, 0])


def test_groups_are_apart_and_a_failed_status_is_no_value():
    table = sample_table()
    both = [table.assign(instance="good").drop(columns="param_idle"), table.assign(instance="bad")]
    both[1]["status"] = "error"
    found = sobol_indices(pd.concat(both).assign(sample="one"), outputs="cost")
    assert found.columns[0] == "instance" and "sample" not in found
    assert list(found["verdict"]) == ["ok"] * 2 + ["failed"] * 3


def test_a_plain_table_names_its_columns():
    table = pd.DataFrame(grid(2, 2, 2), columns=["x", "y", "z"]).eval("f = x + 2 * y * z")
    found = sobol_indices(table, variables=["z", "y", "x"], outputs=["f"])
    assert list(found["total"]) == pytest.approx([0.5, 0.5, 0.25])


def bowl(x):
    return float(x @ x)


def test_a_solvers_journal_gives_none(tmp_path):
    problem = {"objective": bowl, "bounds": [(-1, 2)] * 2, "journal": True}
    study = rpvm.Study(problems=[problem], solvers=[{"max_evals": 30}], repeats=1)
    found = sobol_indices(study.run(tmp_path, workers=0, report=False).evaluations)
    assert list(found["variable"]) == ["x[0]", "x[1]"] and found["total"].isna().all()
    assert set(found["verdict"]) == {"dependent"}


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        ([1, 2], {}, "not list"),
        (sample_table()[:0], {}, "no rows"),
        (pd.DataFrame({"a": [1]}), {}, "no variables"),
        (sample_table().filter(like="param"), {}, "no outputs"),
        (sample_table(), {"variables": ["mash"]}, "Did you mean 'mesh'"),
        (sample_table(), {"outputs": ["log"]}, "does not hold numbers"),
        (sample_table(), {"outputs": ["param_n"]}, "both a variable and an output"),
        (sample_table().replace({"param_n": {2: np.nan}}), {}, "'n' has missing"),
        (sample_table().assign(param_n=[[1]] * 12), {}, "numbers or texts"),
    ],
)
def test_bad_tables(table, options, words):
    with pytest.raises(InputError, match=words):
        sobol_indices(table, **options)


def test_bad_arrays():
    with pytest.raises(InputError, match="a row for each point"):
        indices_of(np.ones((3, 2)), np.ones(3), "ab")
    with pytest.raises(InputError, match="an entry for each"):
        indices_of(np.ones((3, 2)), np.ones((3, 1)), "a")


def test_a_nearly_linear_output_has_narrow_intervals():
    """The fit is then almost singular, and rounding must not show in them."""
    for seed in range(12):
        x = 1 + 0.01 * special.ndtri(sobol_points(128, 5, seed))
        y = np.round(x[:, 0] ** 3 * x[:, 1] / (x[:, 2] + x[:, 3] ** 2), 6)
        found, shares = analyse(x, y), np.array([9, 1, 0.25, 1, 0]) / 11.25
        assert (found.total_low <= shares).all() and (shares <= found.total_high).all()
        assert (found.total_high - found.total_low).max() < 0.1
