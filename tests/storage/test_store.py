"""The store's parts: merged, repeated, of another format, or gone while they are read."""

import hashlib
import io

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from study_support import assert_same_rows, run, stored

import rpvm
from rpvm.storage.store import Store

STUDY = {"problems": "wolfe", "solvers": {"max_evals": list(range(1, 41))}, "repeats": 2}


def parts(out):
    return sorted(out.glob("store/part-*"))


def add_part(out, table, version=2, **columns):
    """The newest part, with one value in each of `columns`."""
    for name, value in columns.items():
        column = pa.array([value] * len(table), table[name].type)
        table = table.set_column(table.column_names.index(name), name, column)
    data = io.BytesIO()
    pq.write_table(table.replace_schema_metadata({"rpvm_format": str(version)}), data)
    name = f"part-{'9' * 17}-{hashlib.sha256(data.getvalue()).hexdigest()[:16]}.parquet"
    (out / "store" / name).write_bytes(data.getvalue())
    return out / "store" / name


@pytest.fixture
def whole(tmp_path):
    """One run of a study, and all its rows."""
    results = run(STUDY, tmp_path)
    return results, pa.concat_tables(map(pq.read_table, parts(tmp_path)))


def test_merging_small_parts_loses_no_row(tmp_path, whole, monkeypatch):
    append = Store.append
    monkeypatch.setattr(
        Store, "append", lambda self, rows, plan: [append(self, [one], plan) for one in rows]
    )
    out = tmp_path / "in-pieces"
    assert_same_rows(run(STUDY, out), whole[0])
    assert len(parts(out)) < 16 and len(stored(out)) == 80


def test_a_later_failure_does_not_replace_a_good_row(tmp_path, whole):
    add_part(tmp_path, whole[1], status="crashed")
    assert_same_rows(rpvm.load(tmp_path), whole[0])


def test_a_part_that_is_merged_while_it_is_read_is_found_again(tmp_path, whole, monkeypatch):
    (tmp_path / "runs.parquet").unlink()
    old, read = parts(tmp_path), Store.read

    def merged_first(self, *arguments):
        if old:
            add_part(tmp_path, whole[1])
        while old:
            old.pop().unlink()
        return read(self, *arguments)

    monkeypatch.setattr(Store, "read", merged_first)
    assert_same_rows(rpvm.load(tmp_path), whole[0])
    assert not old


def test_a_part_of_a_later_format_is_refused(tmp_path, whole):
    part = add_part(tmp_path, whole[1], version=99)
    with pytest.raises(rpvm.InputError, match="99"):
        run(STUDY, tmp_path)
    assert part.exists()


@pytest.mark.parametrize(("status", "nfail"), [("error", 1), ("crashed", 1), ("timeout", 0)])
def test_a_failed_run_of_format_1_had_one_failed_evaluation(tmp_path, whole, status, nfail):
    for part in parts(tmp_path):
        part.unlink()
    later = ["nfail", "maxcv", "rounds", "fun_se", "outputs", "parts", "folder"]
    add_part(tmp_path, whole[1].drop_columns(later), version=1, status=status, stop="failed")
    assert set(rpvm.load(tmp_path).runs["nfail"]) == {nfail}


@pytest.mark.parametrize("table", ["runs", "evaluations"])
def test_read_takes_a_single_name_and_a_pattern_that_matches_nothing(tmp_path, table):
    problem = {"objective": lambda x: abs(x[0]), "x0": [1], "journal": True}
    results = run({"problems": problem, "solvers": {"max_evals": [3, 4]}, "repeats": 1}, tmp_path)
    whole, cell = results.read(table), results.summary["cell"][0]
    expected = whole.loc[whole["cell"] == cell, "fun"].tolist()
    assert expected and results.read(table, "fun", cell)["fun"].tolist() == expected
    assert results.read(table, ["output_*"]).columns.empty
