"""Results that a release has stored open, whole, in every later one. Never edit a fixture."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from study_support import command, run, stored

import rpvm
from rpvm.files.formats import FORMAT

FIXTURES = Path(__file__).parents[1] / "fixtures"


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
    assert results.runs["nfail"].tolist() == [0] * 18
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


@pytest.mark.parametrize("version", range(2, FORMAT + 1))
def test_its_journal_opens_too(tmp_path, version):
    results = rpvm.load(shutil.copytree(FIXTURES / f"format-{version}", tmp_path / "out"))
    mine = results.runs.query("problem == 'mine'")
    assert len(results.evaluations) == mine["nfev"].sum()
    lowest = results.evaluations.groupby(["cell", "repeat"], sort=False)["fun"].min()
    assert lowest.dropna().tolist() == mine["fun"].dropna().tolist()


def test_names_outputs_and_residuals_open_from_the_store(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-2-named", tmp_path / "out")
    had = pd.read_parquet(folder / "runs.parquet")
    (folder / "runs.parquet").unlink()
    results = rpvm.load(folder)
    pd.testing.assert_frame_equal(results.runs[had.columns], had)
    assert results.summary[["param_stages", "output_twice"]].values.tolist() == [[3, 6]]
    assert set(results.evaluations["output_kind"]) == {"coarse", "fine"}
    assert "rate = 1e-3, stages = 3" in rpvm.report.findings(results)[0]


def test_tables_of_format_1_get_a_report_without_their_store(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-1", tmp_path / "out")
    shutil.rmtree(folder / "store")
    results = rpvm.load(folder)
    assert rpvm.report.findings(results) and results.evaluations.empty


def test_a_fit_opens_from_the_store(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-3-fit", tmp_path / "out")
    had = pd.read_parquet(folder / "parameters.parquet")
    (folder / "parameters.parquet").unlink()
    results = rpvm.load(folder)
    pd.testing.assert_frame_equal(results.parameters[had.columns], had)
    assert had["value"].tolist() == pytest.approx([0.97, 2.03])  # By the normal equations.
    assert "5 observations, with a missing one" in " ".join(rpvm.report.findings(results))
    assert len(rpvm.report.fit(results, "profiles").axes) == 2
    again = run(FIXTURES / "fit.toml", folder).parameters
    assert again["high"].tolist() == pytest.approx(had["high"].tolist(), rel=1e-3)


def test_samples_open_from_the_store(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-3-samples", tmp_path / "out")
    had = {}
    for name in ("samples", "sample_summary", "yields"):
        had[name] = pd.read_parquet(folder / f"{name}.parquet")
        (folder / f"{name}.parquet").unlink()
    results = rpvm.load(folder)
    for name, table in had.items():
        found = getattr(results, name)[table.columns]
        pd.testing.assert_frame_equal(found, table, check_dtype=False, check_categorical=False)
    assert results.samples["fun"][:10].tolist() == [w * d for w in range(5) for d in (8, 9)]
    assert "too few to tell how much is enough" in " ".join(rpvm.report.findings(results))
    again = run(FIXTURES / "samples.toml", folder).samples
    assert again["fun"][:10].equals(results.samples["fun"][:10]) and len(again) == 26
