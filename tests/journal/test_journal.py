"""`minimize` and `Optimizer` go on from a journal: nothing is lost, and nothing made twice."""

import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from study_support import whole

import rpvm
from rpvm.methods import METHODS
from rpvm.methods.stops import Stop

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
COMMON = {"x0": [2, 2], "bounds": [(-3, 3)] * 2, "seed": 5, "max_evals": 250}
DISC = {"type": "ineq", "fun": lambda x: 1 - x[0] ** 2 - x[1] ** 2}


def bent(x):
    return abs(x[0] - 1) + 2 * abs(x[1] + x[0] ** 2)


class Counted:
    """Counts its points, and raises `error` in the call that would pass `most`."""

    def __init__(self, fun=bent, most=np.inf, error=KeyboardInterrupt):
        self.fun, self.most, self.error, self.points = fun, most, error, 0

    def __call__(self, x):
        if self.points + np.size(x[0]) > self.most:
            raise self.error
        self.points += np.size(x[0])
        return self.fun(x)


def files(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def walk(fun, x0):
    while True:
        fun(x0 + np.random.randn(2))


@pytest.mark.parametrize("constraints", [(), DISC], ids=["free", "constrained"])
@pytest.mark.parametrize("method", [*METHODS, walk])
def test_a_stopped_run_goes_on_to_the_same_bits(tmp_path, method, constraints):
    keywords = COMMON | {"method": method, "constraints": constraints}
    expected = rpvm.minimize(bent, **keywords)
    assert rpvm.minimize(Counted(most=106), journal=tmp_path, **keywords).nfev == 106
    rest = Counted()
    assert whole(rpvm.minimize(rest, journal=tmp_path, **keywords)) == whole(expected)
    assert rest.points == expected.nfev - 106 + 1  # One is the check of the function.
    journal = pd.read_parquet(tmp_path)
    assert journal["evaluation"].tolist() == list(range(1, expected.nfev + 1))
    assert journal["fun"].tolist() == [bent(x) for x in journal["x"]]


def noisy(x):
    return bent(x) + 1e-3 * np.random.randn(*np.shape(x[0]))


@pytest.mark.parametrize(
    ("fun", "keywords"),
    [
        (noisy, {}),
        (noisy, {"vectorized": True, "block_size": 7, "method": "paper", "n_sto": 30}),
        (lambda x: (abs(x - 1).sum(), np.sign(x - 1)), {"jac": True}),
        (lambda x: np.nan if x[0] < 0.9 else bent(x), {"x0": None}),
        (bent, {"bounds": [(-3, 3), (1, 1)]}),
    ],
    ids=["noisy", "vectorized", "gradient", "holes", "fixed"],
)
def test_so_do_other_kinds_of_function(tmp_path, fun, keywords):
    keywords = COMMON | keywords
    rpvm.minimize(Counted(fun, most=90), journal=tmp_path, **keywords)
    resumed = rpvm.minimize(fun, journal=tmp_path, **keywords)
    assert whole(resumed) == whole(rpvm.minimize(fun, **keywords))
    assert len(pd.read_parquet(tmp_path)) == resumed.nfev


@pytest.mark.parametrize("method", METHODS)
def test_an_optimizer_shares_its_journal_with_minimize(tmp_path, method):
    keywords = COMMON | {"method": method, "max_evals": 90}
    unseeded = keywords | {"seed": None, "journal": tmp_path}
    asked = rpvm.Optimizer(journal=tmp_path, **keywords).ask()
    for _ in range(3):  # As if each step were a new process.
        optimizer = rpvm.Optimizer(**unseeded)
        assert optimizer.ask().tolist() == asked.tolist()
        optimizer.tell(map(bent, asked))
        asked = optimizer.ask()
    expected = whole(rpvm.minimize(bent, **keywords))
    assert whole(rpvm.minimize(bent, **unseeded)) == expected
    assert whole(rpvm.Optimizer(**unseeded).result) == expected


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"differential_evolution"}))
def test_a_larger_budget_extends_the_run(tmp_path, method):
    keywords = COMMON | {"method": method}
    short = rpvm.minimize(bent, journal=tmp_path, **keywords | {"max_evals": 100})
    more = Counted()
    longer = rpvm.minimize(more, journal=tmp_path, **keywords)
    assert whole(longer) == whole(rpvm.minimize(bent, **keywords)) and more.points == 151
    again = rpvm.minimize(Counted(most=1), journal=tmp_path, **keywords | {"max_evals": 100})
    assert whole(again) == whole(short)


@pytest.mark.parametrize("constraints", [(), DISC], ids=["free", "constrained"])
@pytest.mark.parametrize("method", ["adaptive", "paper", "sigma", "dual_annealing"])
def test_a_replay_that_parts_keeps_the_best_point_and_can_be_resumed(tmp_path, method, constraints):
    keywords = COMMON | {"method": method, "constraints": constraints, "journal": tmp_path}
    first = rpvm.minimize(Counted(most=200), **keywords)
    (part,) = tmp_path.glob("part-*")
    with_rounding_error(part, evaluation=20)
    with pytest.warns(RuntimeWarning, match="differs from its journal"):
        rpvm.minimize(Counted(most=21), **keywords)
    rest = Counted()
    result = rpvm.minimize(rest, **keywords)
    assert result.fun <= first.fun and result.fun == bent(result.x) and result.maxcv <= first.maxcv
    assert rest.points == result.nfev - 220 + 1
    assert len(pd.read_parquet(tmp_path)) == result.nfev <= 250


def with_rounding_error(part, evaluation):
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pq.read_table(part)
    points = table["x"].to_pylist()
    points[evaluation - 1] = np.nextafter(points[evaluation - 1], 0).tolist()
    pq.write_table(table.set_column(1, "x", pa.array(points)), part)


def test_evolution_plans_by_its_budget_and_says_so(tmp_path):
    keywords = COMMON | {"method": "differential_evolution", "journal": tmp_path}
    short = rpvm.minimize(bent, **keywords)
    with pytest.warns(RuntimeWarning, match="another max_evals"):
        longer = rpvm.minimize(bent, **keywords | {"max_evals": 600})
    assert longer.fun <= short.fun and longer.nfev == len(pd.read_parquet(tmp_path)) == 600


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"seed": 6}, "its seed is 5, not 6"),
        ({"method": "cma"}, 'its method is "paper"'),
        ({"n_sto": 4}, "its options"),
        ({"x0": [2, 1]}, "its x0"),
        ({"bounds": None}, "its bounds"),
        ({"constraints": DISC}, "constraints"),
        ({"jac": np.sign}, "its jac"),
        ({"fun": lambda x: bent(x) * (1 + 1e-6)}, "another function"),
        ({"fun": lambda x: 1 / 0}, "ZeroDivisionError"),
    ],
)
def test_another_runs_journal_is_refused_and_left_alone(tmp_path, change, said):
    keywords = COMMON | {"fun": bent, "method": "paper", "journal": tmp_path}
    rpvm.minimize(**keywords | {"max_evals": 60})
    before = files(tmp_path)
    with pytest.raises(rpvm.InputError, match=said):
        rpvm.minimize(**keywords | change)
    assert files(tmp_path) == before


def test_a_function_with_noise_of_its_own_is_not_refused(tmp_path):
    rng = np.random.default_rng(0)
    keywords = COMMON | {"fun": lambda x: bent(x) + rng.normal(), "journal": tmp_path}
    rpvm.minimize(**keywords | {"max_evals": 50})
    with pytest.warns(RuntimeWarning, match="noisy"):
        assert rpvm.minimize(**keywords).nfev == 250


@pytest.mark.parametrize("what", ["file", "folder", "number"])
def test_what_is_no_journal_is_refused(tmp_path, what):
    (tmp_path / "mine.parquet").write_text("precious")
    journal = {"file": tmp_path / "mine.parquet", "folder": tmp_path, "number": True}[what]
    with pytest.raises(rpvm.InputError, match="folder"):
        rpvm.minimize(bent, journal=journal, **COMMON)
    assert files(tmp_path) == {"mine.parquet": b"precious"}


def test_a_mended_model_is_tried_again_where_it_raised(tmp_path):
    with pytest.raises(OverflowError):
        rpvm.minimize(Counted(most=70, error=OverflowError), journal=tmp_path, **COMMON)
    assert pd.read_parquet(tmp_path)["status"].tolist() == ["ok"] * 70 + ["error"]
    resumed = rpvm.minimize(bent, journal=tmp_path, **COMMON)
    assert whole(resumed) == whole(rpvm.minimize(bent, **COMMON))


@pytest.mark.parametrize("good", [0, 70])
def test_and_where_its_failures_stopped_the_run(tmp_path, good):
    keywords = COMMON | {"on_error": "skip", "workers": map, "journal": tmp_path}
    assert rpvm.minimize(Counted(most=good, error=OSError), **keywords).status == Stop.FAILING
    assert whole(rpvm.minimize(bent, **keywords)) == whole(rpvm.minimize(bent, **COMMON))


def test_skipped_failures_are_not_made_again(tmp_path):
    keywords = COMMON | {"on_error": "skip", "workers": map, "journal": tmp_path}
    first = rpvm.minimize(lambda x: float(bent(x)) / int(x[0] > 0.5), **keywords)
    again = rpvm.minimize(Counted(most=1), **keywords)
    assert whole(again) == whole(first) and first.nfail


def test_a_damaged_part_is_set_aside(tmp_path):
    expected = rpvm.minimize(bent, journal=tmp_path, **COMMON)
    (part,) = tmp_path.glob("part-*")
    data = bytearray(part.read_bytes())
    data[1500] ^= 1
    part.write_bytes(data)
    with pytest.warns(RuntimeWarning, match="damaged"):
        assert whole(rpvm.minimize(bent, journal=tmp_path, **COMMON)) == whole(expected)
    assert len(pd.read_parquet(tmp_path)) == 250


def test_a_journal_serves_one_call_at_a_time(tmp_path):
    def second_call(x):
        with pytest.raises(rpvm.InputError, match="in use by process"):
            rpvm.minimize(bent, journal=tmp_path, **COMMON)
        return 0.0

    assert rpvm.minimize(second_call, journal=tmp_path, **COMMON | {"max_evals": 1}).fun == 0


def test_a_pool_of_threads_is_journaled_too(tmp_path):
    keywords = COMMON | {"method": "paper", "n_sto": 30}
    with ThreadPoolExecutor(3) as pool:
        rpvm.minimize(noisy, journal=tmp_path, workers=pool.map, **keywords | {"max_evals": 99})
    resumed = rpvm.minimize(noisy, journal=tmp_path, **keywords)
    assert whole(resumed) == whole(rpvm.minimize(noisy, **keywords))


def test_a_killed_process_loses_at_most_half_a_second_of_work(tmp_path):
    script = """if True:
        import itertools, os, sys, time, rpvm
        calls = itertools.count()
        def fun(x):
            time.sleep(0.1)
            if next(calls) == 14:
                os.kill(os.getpid(), 9)
            return abs(x[0] - 1) + 2 * abs(x[1] + x[0] ** 2)
        rpvm.minimize(fun, [2, 2], bounds=[(-3, 3)] * 2, journal=sys.argv[1])
    """
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == -signal.SIGKILL
    assert 9 <= len(pd.read_parquet(tmp_path)) <= 14
    resumed = rpvm.minimize(bent, journal=tmp_path, **COMMON | {"seed": None})
    assert whole(resumed) == whole(rpvm.minimize(bent, **COMMON | {"seed": resumed.seed}))


def test_a_released_journal_still_goes_on(tmp_path):
    journal = shutil.copytree(
        Path(__file__).parents[1] / "fixtures" / "journal-2", tmp_path / "run"
    )
    had, rest = pd.read_parquet(journal), Counted()
    with pytest.warns(
        RuntimeWarning, match="differs from its journal"
    ):  # It is of an older version.
        result = rpvm.minimize(rest, journal=journal, on_error="skip", workers=map, **COMMON)
    assert result.fun <= had["fun"].min() and result.nfail == (had["status"] != "ok").sum() > 0
    assert rest.points == 250 - len(had) + 1


@pytest.mark.parametrize("name", ["journal", "on_error", "eval_timeout", "max_time"])
@pytest.mark.parametrize("value", ["raise", 3])
def test_an_own_solver_that_names_a_later_keyword_still_gets_it(name, value):
    names = {"got": []}
    exec(f"def solve(fun, {name}=None): got.append({name})", names)
    rpvm.minimize(bent, [0, 0], method=names["solve"], **{name: value})
    rpvm.minimize(bent, [0, 0], method=names["solve"])
    assert names["got"] == [value, None] and not Path("raise").exists()


def test_a_run_without_a_value_starts_again_once_the_function_is_mended(tmp_path):
    keywords = COMMON | {"journal": tmp_path, "max_evals": 20}
    assert rpvm.minimize(lambda x: np.nan, **keywords).status == Stop.NO_VALUE
    still = Counted(lambda x: np.nan)
    assert rpvm.minimize(still, **keywords).status == Stop.NO_VALUE
    assert still.points == 1
    expected = rpvm.minimize(bent, **keywords | {"journal": None})
    assert whole(rpvm.minimize(bent, **keywords)) == whole(expected)


def test_a_function_that_has_broken_is_not_called_another(tmp_path):
    rpvm.minimize(bent, journal=tmp_path, **COMMON)
    with pytest.raises(rpvm.InputError, match=r"(?s)once worked.*Mend fun.*no licence"):
        rpvm.minimize(Counted(most=0, error=OSError("no licence")), journal=tmp_path, **COMMON)


def test_a_refused_call_leaves_the_folder_free(tmp_path):
    with pytest.raises(rpvm.InputError, match="eval_timeout"):
        rpvm.minimize(bent, journal=tmp_path, workers=map, eval_timeout=1, **COMMON)
    assert not files(tmp_path)
