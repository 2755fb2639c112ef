"""Results on S3, against a server on loopback."""

import json
import time

import pytest
from moto.server import ThreadedMotoServer
from pyarrow import fs
from study_support import assert_same_rows, command, run

import rpvm
from rpvm.study import lock
from rpvm.study.folder import Folder

STUDY = {"problems": "wolfe", "solvers": {"method": "paper", "k_max": [1, 2], "n_sto": 3}}


@pytest.fixture(scope="module")
def port():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield server.get_host_and_port()[1]
    server.stop()


@pytest.fixture
def uri(port, tmp_path):
    settings = f"scheme=http&endpoint_override=127.0.0.1:{port}&region=us-east-1"
    files, _ = fs.FileSystem.from_uri(
        f"s3://key:hidden@bucket?{settings}&allow_bucket_creation=true"
    )
    files.create_dir("bucket")
    return f"s3://key:hidden@bucket/{tmp_path.name}?{settings}"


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


def test_a_second_driver_is_refused(uri):
    with lock.locked(Folder(uri)), pytest.raises(rpvm.InputError, match="in use by process"):
        run(STUDY, uri)


def test_the_claim_of_a_dead_head_node_is_not_in_the_way(uri, monkeypatch):
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.4)
    claim = {"token": "t", "host": "another", "pid": 1, "born": 0, "beat": time.time()}
    Folder(uri).write(".driver.json", json.dumps(claim).encode())
    assert len(run(STUDY, uri).runs) == 20


def test_a_missing_bucket_is_bad_input(uri):
    with pytest.raises(rpvm.InputError, match="s3://nowhere"):
        run(STUDY, uri.replace("@bucket", "@nowhere"))
