"""Results on S3, against a server on loopback."""

import json
import time
from contextlib import ExitStack

import pytest
from object_store import Server
from study_support import assert_same_rows, command, run

import rpvm
from rpvm.files import lock, patience
from rpvm.files.folder import Folder

STUDY = {"problems": "wolfe", "solvers": {"method": "paper", "k_max": [1, 2], "n_sto": 3}}


@pytest.fixture(scope="module")
def server():
    with Server() as running:
        yield running


@pytest.fixture
def uri(server, tmp_path):
    return server.uri(tmp_path.name)


def test_a_study_is_stored_resumed_and_reported_there(uri, tmp_path, capsys):
    run(STUDY | {"repeats": 2}, uri)
    resumed = run(STUDY | {"repeats": 3}, uri)
    assert [launch.runs for launch in resumed.info.launches] == [4, 2]
    assert_same_rows(rpvm.load(uri), run(STUDY | {"repeats": 3}, tmp_path))
    assert command("report", uri) == command("status", uri) == 0
    printed = capsys.readouterr().out
    assert "6 of 6 runs done" in printed
    assert b"wolfe" in (page := Folder(uri).read("report.html"))
    assert "hidden" not in printed
    assert b"key:hidden" not in page


def test_journals_are_kept_there_too(uri, tmp_path):
    def study(budget, **keys):
        problem = {"objective": lambda x: abs(x - 1).sum(), "x0": [0, 0], **keys}
        return {"problems": problem, "solvers": {"max_evals": budget}, "repeats": 2}

    run(study(10, journal=True), uri)
    longer = run(study(25, journal=True), uri)
    points = longer.evaluations.assign(x=longer.evaluations["x"].map(tuple))
    known = {*points.query("evaluation <= 10")["x"]}
    assert sorted(points.query("not reused")["x"]) == sorted({*points["x"]} - known)
    assert_same_rows(longer, run(study(25), tmp_path))
    calls, journal = [], uri.replace("?", "-journal?")
    for budget in (10, 25):
        rpvm.minimize(
            lambda x: calls.append(x) or abs(x[0]), [1], max_evals=budget, journal=journal
        )
    assert len(calls) == 25 + 1


def test_a_second_driver_is_refused(uri):
    with lock.exclusive(Folder(uri)), pytest.raises(rpvm.InputError, match="in use by process"):
        run(STUDY, uri)


def test_the_claim_of_a_dead_head_node_is_not_in_the_way(uri, monkeypatch):
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.4)
    claim = {"token": "t", "host": "another", "pid": 1, "born": 0, "beat": time.time()}
    Folder(uri).write(".driver.json", json.dumps(claim).encode())
    assert len(run(STUDY, uri).runs) == 20


def test_a_missing_bucket_is_bad_input(uri):
    with pytest.raises(rpvm.InputError, match="s3://nowhere"):
        run(STUDY, uri.replace("@bucket", "@nowhere"))


@pytest.mark.parametrize("how", ["503", "silence"])
@pytest.mark.long
def test_an_outage_is_waited_out_with_the_rows_kept(server, uri, tmp_path, monkeypatch, how):
    """The store fails from the first rows on, until PyArrow has given up twice."""
    append, waits = rpvm.storage.store.Store.append, []

    def failing_once(store, *arguments):
        with ExitStack() as outage, monkeypatch.context() as patch:
            if not waits:
                outage.enter_context(server.failing(how))
            patch.setattr(
                patience, "sleep", lambda _: waits.append(1) or (waits[1:] and outage.close())
            )
            append(store, *arguments)

    monkeypatch.setattr(rpvm.storage.store.Store, "append", failing_once)
    results = run(STUDY, uri)
    assert len(waits) == 2 and [launch.runs for launch in results.info.launches] == [20]
    assert_same_rows(results, run(STUDY, tmp_path))


@pytest.mark.long
def test_patience_ends(server, uri, monkeypatch):
    monkeypatch.setattr(patience, "PATIENCE_SECONDS", 0)
    with server.failing("503"), pytest.raises(OSError, match=r"503|SLOW_DOWN"):
        Folder(uri).write("a", b"1")


def test_open_results_keep_their_tables_after_another_run(uri):
    first = run(STUDY | {"repeats": 2}, uri)
    assert len(run(STUDY | {"repeats": 9}, uri).runs) == 18
    assert len(first.runs) == first.summary["runs"].sum() == 4 and len(first.traces)


def test_nothing_is_renamed_there(uri, monkeypatch):
    class WithoutRename:
        def __init__(self, files):
            self._files = files

        def __getattr__(self, name):
            assert name != "move"
            return getattr(self._files, name)

    def opened(folder, location, begin=Folder.__init__):
        begin(folder, location)
        folder._files = folder._files if folder.local else WithoutRename(folder._files)

    monkeypatch.setattr(Folder, "__init__", opened)
    run(STUDY, uri)
    part = Folder(uri).names("store")[0]
    Folder(uri).write(f"store/{part}", b"damaged")
    assert len(run(STUDY, uri).runs) == 20
    assert Folder(uri).read(f"damaged/{part}.damaged") == b"damaged"
