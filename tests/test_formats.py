"""Results that a release has stored open, whole, in every later one. Never edit a fixture."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from study_support import command, run, stored

import rpvm
from rpvm.study.manifest import FORMAT

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(params=range(1, FORMAT + 1))
def folder(request, tmp_path):
    return shutil.copytree(FIXTURES / f"format-{request.param}", tmp_path / "out")


@pytest.mark.parametrize("from_the_store", [False, True])
def test_it_opens_with_the_tables_that_it_had(folder, from_the_store):
    had = {
        name: pd.read_parquet(folder / f"{name}.parquet") for name in ("runs", "traces", "summary")
    }
    if from_the_store:
        for name in had:
            (folder / f"{name}.parquet").unlink()
    results = rpvm.load(folder)
    for name in ("runs", "traces"):
        pd.testing.assert_frame_equal(getattr(results, name)[had[name].columns], had[name])
    assert set(results.summary) >= set(had["summary"])
    assert results.summary["failed"].tolist() == [0, 0, 0, 0, 3, 3]
    assert results.summary["fun_mean"][2] == 1 + 2 + 0.5
    assert (results.info.title, len(results.info.launches)) == ("Größe", 2)


def test_its_study_can_be_run_again_into_it(folder):
    before = rpvm.load(folder).runs
    after = run(FIXTURES / "study.toml", folder).runs
    pd.testing.assert_frame_equal(
        after[["cell", "repeat", "seed"]], before[["cell", "repeat", "seed"]]
    )
    assert len(stored(folder)) >= 30


def test_a_later_format_is_refused_and_left_alone(folder, capsys):
    manifest = json.loads((folder / "study.json").read_bytes()) | {"rpvm_format": FORMAT + 1}
    (folder / "study.json").write_text(json.dumps(manifest))
    assert command("status", folder) == command("run", "table4", "--out", folder) == 2
    assert "Upgrade rpvm" in capsys.readouterr().err
    assert json.loads((folder / "study.json").read_bytes()) == manifest
