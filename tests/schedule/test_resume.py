"""Nothing is lost, nothing is made twice, and nothing stale is kept."""

import errno
import fcntl
import json
import os
import shutil
import signal
import subprocess
import time
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from study_support import RPVM, assert_same_rows, command, run, stored, wait_for, write

import rpvm
from rpvm.files import lock
from rpvm.files.folder import Folder
from rpvm.methods import METHODS

FILES = {
    "study.toml": """
        repeats = 3
        [[problems]]
        name = "mine"
        objective = "model.py:loss"
        data = ["centre.txt"]
        x0 = [1, 2]
        args = { power = [1, 2] }
        [[problems]]
        name = "wolfe"
        [[solvers]]
        method = "paper"
        k_max = [2, 4]
        n_sto = 5
        a = 1
    """,
    "model.py": """
        import numpy as np

        def loss(x, power):
            from parts.weights import WEIGHT
            return WEIGHT * np.sum(np.abs(x - np.loadtxt("centre.txt")) ** power)
    """,
    "parts/weights.py": "WEIGHT = 2\n",
    "centre.txt": "0.5 0.25\n",
    "unrelated.py": "",
}


@pytest.fixture
def study(tmp_path):
    """Its 18 runs are stored in tmp_path/out."""
    file = write(tmp_path / "project", FILES)
    run(file, tmp_path / "out")
    return file


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "added"),
    [
        ("repeats = 3", "repeats = 5", 12),
        ("repeats = 3", "repeats = 2", 0),
        ("k_max = [2, 4]", "k_max = [4, 3, 2]", 9),
        ("k_max = [2, 4]", "k_max = [4.0, 2, 2]", 0),
        ("power = [1, 2]", "power = [2.0, 1.0]", 0),
        ("power = [1, 2]", "power = [1, 2, 3]", 6),
        ("a = 1\n", "a = 1.0\nb_step = 0.1\n", 0),
        ("x0 = [1, 2]", "x0 = [1.0, 2e0]\ntimeout = 100", 0),
        ("repeats = 3", 'repeats = 3\n[[problems]]\nname = "gill"', 6),
    ],
)
def test_only_what_is_new_is_computed(study, tmp_path, old, new, added):
    edit(study, old, new)
    resumed = run(study, tmp_path / "out")
    assert len(stored(tmp_path / "out")) == 18 + added
    assert_same_rows(resumed, run(study, tmp_path / "fresh"))


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("model.py", "WEIGHT *", "WEIGHT +"),
        ("parts/weights.py", "2", "3"),
        ("centre.txt", "0.5", "0.7"),
    ],
)
def test_an_edit_makes_the_runs_that_it_touches_stale(study, tmp_path, capsys, name, old, new):
    before = rpvm.load(tmp_path / "out").runs
    edit(study.parent / name, old, new)
    resumed = run(study, tmp_path / "out")
    assert "making 12 stale runs again" in capsys.readouterr().err
    assert len(stored(tmp_path / "out")) == 18 + 12
    assert (resumed.runs["fun"] != before["fun"]).sum() == 12
    assert_same_rows(resumed, run(study, tmp_path / "fresh"))
    edit(study.parent / name, new, old)
    assert run(study, tmp_path / "out").runs["fun"].equals(before["fun"])
    assert len(stored(tmp_path / "out")) == 18 + 12


def test_comments_other_files_and_a_move_make_nothing_stale(study, tmp_path):
    edit(study.parent / "model.py", "import numpy", "# A comment.\nimport numpy")
    (study.parent / "unrelated.py").write_text("x = 1")
    shutil.move(study.parent, tmp_path / "moved")
    run(tmp_path / "moved" / "study.toml", tmp_path / "out")
    assert len(stored(tmp_path / "out")) == 18


@pytest.mark.parametrize(
    ("method", "collection", "stale"),
    [("paper", "many_minima", 18), ("adaptive", "paper", 6), ("sigma", "large_scale", 0)],
)
def test_a_new_version_makes_its_own_runs_stale(
    study, tmp_path, monkeypatch, method, collection, stale
):
    monkeypatch.setitem(METHODS, method, replace(METHODS[method], version=99))
    monkeypatch.setitem(rpvm.problems.VERSIONS, collection, 99)
    assert rpvm.Study.from_file(study).estimate(tmp_path / "out").stale == stale


def test_a_captured_value_is_part_of_a_closure(tmp_path):
    def study_of(centre):
        problem = {"name": "p", "objective": lambda x: np.abs(x - centre).sum(), "x0": [0, 0]}
        return {"problems": problem, "solvers": {"method": "paper", "k_max": 0}, "repeats": 1}

    for centre, rows in [([1, 2], 1), ([1, 2], 1), ([1, 3], 2)]:
        assert run(study_of(np.array(centre)), tmp_path).runs["fun"][0] == sum(centre)
        assert len(stored(tmp_path)) == rows


@pytest.mark.parametrize("damage", ["cut", "emptied", "one bit"])
def test_a_damaged_part_is_set_aside_and_made_again(study, tmp_path, capsys, damage):
    before = rpvm.load(tmp_path / "out")
    part = min((tmp_path / "out" / "store").glob("part-*"))
    data = bytearray(part.read_bytes())
    data[100] ^= 1
    part.write_bytes({"cut": data[:-50], "emptied": b"", "one bit": data}[damage])
    assert_same_rows(before, run(study, tmp_path / "out"))
    assert part.name in capsys.readouterr().err
    assert (tmp_path / "out" / "damaged" / f"{part.name}.damaged").exists()
    assert all(pq.read_table(file).num_rows for file in tmp_path.glob("out/**/*.parquet"))


def test_a_lost_manifest_is_restored_with_no_run_made_again(study, tmp_path):
    (tmp_path / "out" / "study.json").write_text("{")
    assert len(run(study, tmp_path / "out").runs) == len(stored(tmp_path / "out")) == 18


@pytest.mark.parametrize("writes", range(1, 9))
@pytest.mark.long
def test_the_store_opens_whole_after_a_full_disk(tmp_path, monkeypatch, capsys, writes):
    study, left = write(tmp_path, FILES), iter(range(writes))

    def fsync(descriptor):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert command("run", study, "--out", tmp_path / "out", "--workers", 0, "--no-report") == 1
    assert "No space left" in capsys.readouterr().err
    assert not list((tmp_path / "out").rglob("*.unfinished"))
    assert_same_rows(run(study, tmp_path / "out"), run(study, tmp_path / "fresh"))
    assert len(stored(tmp_path / "out")) == 18


HELD = {
    "study.toml": """
        repeats = 6
        [[problems]]
        objective = "model.py:loss"
        x0 = [1.0]
        timeout = 600
        [[solvers]]
        method = "paper"
        descent = false
        k_max = 1
        n_sto = 2
    """,
    "model.py": """
        import itertools, os, pathlib, time
        calls = itertools.count()

        def loss(x):
            while next(calls) > 8 and "HOLD" in os.environ:
                pathlib.Path("held").touch()
                time.sleep(600)
            time.sleep(0.1 * ("HOLD" in os.environ))
            return abs(x[0])
    """,
}


@pytest.mark.parametrize(
    ("number", "flags"),
    [(signal.SIGINT, ["--workers", "0"]), (signal.SIGTERM, []), (signal.SIGKILL, [])],
)
@pytest.mark.long
def test_a_driver_that_is_stopped_keeps_its_runs_and_frees_the_folder(
    tmp_path, capsys, number, flags
):
    study, out = write(tmp_path, HELD), tmp_path / "out"
    words = [*RPVM, "run", study, "--out", out, *flags]
    with subprocess.Popen(words, env=os.environ | {"HOLD": "1"}, stderr=subprocess.PIPE) as driver:
        try:
            wait_for(lambda: (tmp_path / "held").exists() and list(out.glob("store/part-*")))
            assert command("status", out) == 0
            assert f"running (process {driver.pid}" in capsys.readouterr().out
            assert command("run", study, "--out", out) == 2
            assert f"in use by process {driver.pid}" in capsys.readouterr().err
            driver.send_signal(number)
            said = driver.communicate(timeout=60)[1]
        finally:
            driver.kill()
    if number != signal.SIGKILL:
        assert driver.returncode == 130
        assert b"Run the study again to go on" in said
        assert len(rpvm.load(out).runs) == 3  # Seven calls: they share their start.
    assert command("status", out) == 0
    assert "stopped" in capsys.readouterr().out
    assert_same_rows(run(study, out), run(study, tmp_path / "fresh"))
    assert len(stored(out)) == 6


def test_provenance_holds_the_users_commit(tmp_path):
    study = write(tmp_path, FILES)
    git = ["git", "-C", tmp_path, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], ["commit", "-m", "first"]):
        subprocess.run([*git, *words], check=True, capture_output=True)
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    (launch,) = run(study, tmp_path / "out").info.launches
    assert (launch.git_commit, launch.runs, launch.source) == (commit, 18, study.read_text())
    assert launch.versions["numpy"] == np.__version__
    assert launch.started < launch.finished


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_flock_still_has_one_driver(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    study, out = write(tmp_path, FILES), tmp_path / "out"
    with lock.exclusive(Folder(out)), pytest.raises(rpvm.InputError, match="in use by process"):
        run(study, out)
    assert len(run(study, out).runs) == 18


def test_a_lock_for_each_host_does_not_let_two_hosts_in(tmp_path, monkeypatch):
    def beat(_):
        claim = {"token": "t", "host": "another", "pid": 1, "born": 0, "beat": time.time()}
        (tmp_path / ".driver.json").write_text(json.dumps(claim))

    beat(0)
    monkeypatch.setattr(time, "sleep", beat)
    with pytest.raises(rpvm.InputError, match="on another"), lock.exclusive(Folder(tmp_path)):
        pass
