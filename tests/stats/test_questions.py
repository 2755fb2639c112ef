"""Advice, paired tests, shares of variance and minimisers, on studies whose truth is known."""

import numpy as np
import pytest
from planted import LINE, lottery, study
from scipy import stats

import rpvm
from rpvm.stats import advise, best_splits, compare, minimisers, variance_shares
from rpvm.stats.paired import holm

GRID = {"method": lottery, "k_max": [1, 4, 40], "n_sto": [1, 5]}


@pytest.fixture(scope="module")
def draws(tmp_path_factory):
    """The cells succeed at the rates 1 - 0.8^(k_max n_sto): 20, 59, 67, 99, 100 and 100 %."""
    return study(tmp_path_factory.mktemp("draws"), GRID | {"chance": 0.2}, repeats=150)


def test_the_advice_is_the_cheapest_reliable_cell(draws):
    advice = advise(draws).iloc[0]
    assert (advice.verdict, advice.k_max, advice.n_sto) == ("reached", 4, 5)
    test = stats.binomtest(advice.successes, advice.runs, alternative="greater")
    assert advice.assured_rate == pytest.approx(test.proportion_ci(1 - 0.05 / 6).low)
    assert advise(draws, confidence=0.05).iloc[0].nfev_mean == 1


def test_the_advice_keeps_its_promise_on_fresh_seeds(draws, tmp_path):
    advice = advise(draws).iloc[0]
    chosen = GRID | {"k_max": advice.k_max, "n_sto": advice.n_sto, "chance": 0.2}
    fresh = study(tmp_path, chosen, repeats=300, seed=1).summary.iloc[0]
    assert fresh.success_rate >= advice.assured_rate >= 0.9


def test_a_looser_tolerance_buys_a_cheaper_cell(draws):
    assert advise(draws, tolerance=1.0).iloc[0].nfev_mean == 1


def test_few_repeats_prove_nothing(tmp_path):
    advice = advise(study(tmp_path, GRID | {"chance": 1.0}, repeats=5)).iloc[0]
    assert advice.verdict == "unproven"
    assert 0.9**advice.repeats_needed <= 0.05 / 6 < 0.9 ** (advice.repeats_needed - 1)


def test_the_advice_says_when_no_cell_will_do(tmp_path):
    advice = advise(study(tmp_path, {"level": [1, -2, 0]}, repeats=5)).iloc[0]
    assert advice.verdict == "unreached"
    assert "level=-2" in advice.solver


def test_a_split_stays_within_its_budget(draws):
    splits = best_splits(draws)
    assert splits["budget"].tolist() == [100, 1000]
    assert (splits["nfev_mean"] <= splits["budget"]).all()
    assert (splits["success_rate"] == 1).all()


def test_sign_tests_agree_with_scipy(tmp_path):
    solver = {"level": [0, 0.5], "style": ["plain", "ornate"], "noise": 1.0}
    results = study(tmp_path, solver, repeats=40)
    values = results.runs.pivot(index="repeat", columns="cell", values="fun")
    tests = compare(results)
    assert len(tests) == 6
    for test in tests.itertuples():
        wins = int((values[test.first_cell] < values[test.second_cell]).sum())
        assert (test.wins, test.losses, test.ties) == (wins, 40 - wins, 0)
        assert test.p == pytest.approx(stats.binomtest(wins, 40).pvalue)
    assert set(tests["better"]) == {"first", ""}


def test_six_wins_name_a_winner_alone_but_not_among_three_tests(tmp_path):
    results = study(tmp_path, {"level": [0, 1, 2]}, repeats=6)
    tests = compare(results)
    assert tests["p"].tolist() == pytest.approx([1 / 32] * 3) and set(tests["better"]) == {""}
    assert compare(results, solvers=list(results.summary["solver"][:2]))["better"].item() == "first"


def test_holms_correction():
    assert holm(np.array([0.04, 0.01, 0.03, 0.005])) == pytest.approx([0.06, 0.03, 0.06, 0.02])
    assert holm(np.array([0.6, 0.9])).tolist() == [1, 1]


def test_runs_on_target_tie_unless_speed_counts_and_failures_lose(tmp_path):
    results = study(tmp_path, {"level": -9, "delay": 3}, {"level": -8}, {"fails": 1.0})
    by_value, by_speed = compare(results), compare(results, on="evaluations")
    assert by_value["better"].tolist() == ["", "first", "first"]
    assert by_value["ties"].tolist() == [10, 0, 0]
    assert by_speed["better"].tolist() == ["second", "first", "first"]


def test_a_large_grid_tests_neighbours(tmp_path):
    results = study(tmp_path, {"level": [0, 1, 2, 3], "tilt": [0, 0.1, 0.2]}, repeats=2)
    assert len(compare(results)) == 3 * 3 + 4 * 2


def test_shares_of_variance_match_the_planted_ones(tmp_path):
    solver = {"level": [-2, 2], "tilt": [-1, 1], "cross": 0.25, "noise": 0.3}
    shares = variance_shares(study(tmp_path, solver, repeats=100)).set_index("source")
    parts = np.array([4, 1, 0.25, 0.09])
    assert shares.index.tolist() == ["level", "tilt", "interactions", "chance"]
    assert shares["share"].to_numpy() == pytest.approx(parts / parts.sum(), abs=0.005)
    assert shares["decades"].iloc[:2].tolist() == pytest.approx([4, 2])


def test_chance_is_not_credited_to_an_idle_option(tmp_path):
    problems = [LINE | {"name": f"p{i}"} for i in range(12)]
    results = study(tmp_path, {"delay": list(range(8)), "noise": 1.0}, problems=problems, repeats=3)
    # The plain sums of squares would give it 7/23.
    assert variance_shares(results).query("source == 'delay'")["share"].mean() < 0.13


def test_changes_of_one_option_at_a_time_have_shares(tmp_path):
    solver = {"level": 0, "tilt": 0, "vary": {"level": [2], "tilt": [1]}}
    shares = variance_shares(study(tmp_path, solver, repeats=2))
    assert shares["share"].tolist() == pytest.approx([0.8, 0.2, 0])


def test_runs_that_end_alike_have_no_shares(tmp_path):
    assert variance_shares(study(tmp_path, {"level": [-8, -9]}))["share"].isna().all()


def two_wells(x):
    return abs(x[0] ** 2 - 1) + abs(x[1])


def test_two_basins_are_two_minimisers(tmp_path):
    problem = {"name": "wells", "objective": two_wells, "bounds": [[-2, 2]] * 2}
    results = study(
        tmp_path, {"method": "nvma", "k_max": 40}, problems=[problem], repeats=20, random_start=True
    )
    found = minimisers(results)
    right = sum(x[0] > 0 for x in results.runs["x"])
    assert {round(p.x[0]): p.runs for p in found.itertuples()} == {1: right, -1: 20 - right}
    assert len(minimisers(results, radius=3)) == 1


@pytest.mark.parametrize("ask", [advise, best_splits, compare, minimisers, variance_shares])
def test_every_question_has_an_answer_when_all_runs_fail(ask, tmp_path):
    problem = {"name": "unknown", "x0": LINE["x0"]}
    answer = ask(study(tmp_path, {"level": [0, 1], "fails": 1.0}, problems=[problem], repeats=2))
    assert "instance" in answer


@pytest.mark.parametrize(
    ("ask", "keywords", "message"),
    [
        (advise, {"confidence": 95}, "between 0 and 1"),
        (advise, {"tolerance": -1}, "from 0 up"),
        (advise, {"problems": "lime"}, "Did you mean 'line'"),
        (compare, {"on": "values"}, "Did you mean 'value'"),
        (compare, {"solvers": ["lotery"]}, "Did you mean 'lottery'"),
        (minimisers, {"radius": float("nan")}, "from 0 up"),
    ],
)
def test_bad_arguments_are_named(draws, ask, keywords, message):
    with pytest.raises(rpvm.InputError, match=message):
        ask(draws, **keywords)
