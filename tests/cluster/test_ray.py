"""Studies and `minimize` on a real local Ray."""

import os
import re
import shlex
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
from study_support import (
    NAMESPACES,
    ROOT,
    RPVM,
    assert_same_rows,
    command,
    gone,
    need,
    need_namespaces,
    rows,
    run,
    wait_for,
    write,
)

import rpvm
from rpvm.cluster.local_ray import local_ray
from rpvm.cluster.ray_cleanup import MARK
from rpvm.methods import METHODS

MATRIX = np.random.default_rng(0).normal(size=(300, 7))


def mixed_study():
    def with_blas(x):
        return np.abs(MATRIX @ x - 1).sum(axis=0)

    return {
        "problems": [
            "gill",
            {"objective": with_blas, "vectorized": True, "x0": np.ones(7)},
            {"name": "noisy", "objective": lambda x: abs(x[0]) + np.random.rand(), "x0": [1]},
        ],
        "solvers": [{"method": "paper", "k_max": [2, 6], "n_sto": 77}, {"max_evals": 150}],
        "repeats": 7,
    }


def slow_and_noisy(folder):
    def loss(x):
        (folder / str(os.getpid())).touch()
        time.sleep(0.004)
        return np.abs(MATRIX @ x - 1).sum(axis=0) + np.random.rand(x.shape[1])

    return loss


@pytest.fixture(scope="class")
def three_workers():
    import ray

    with local_ray(3):
        yield
        assert ray.is_initialized()


@pytest.mark.usefixtures("three_workers")
class TestOnTheCallersRay:
    def test_rows_do_not_depend_on_the_workers(self, tmp_path):
        on_ray = run(mixed_study(), tmp_path / "ray", workers=None)
        assert on_ray.info.launches[0].executor == "the caller's Ray"
        assert_same_rows(on_ray, run(mixed_study(), tmp_path / "here"))

    def test_every_socket_is_on_loopback(self):
        sockets = [
            s for p in psutil.Process().children(recursive=True) for s in p.net_connections()
        ]
        assert any(socket.status == "LISTEN" for socket in sockets)
        hosts = {end.ip for socket in sockets for end in (socket.laddr, socket.raddr) if end}
        assert hosts <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}

    def test_the_sweeper_would_know_every_process(self):
        (raylet,) = [child for child in psutil.Process().children() if child.name() == "raylet"]
        family = raylet.children(recursive=True)
        assert family
        assert all(MARK in process.environ() for process in family)

    @pytest.mark.long
    def test_nor_do_they_with_points_as_tasks(self, tmp_path):
        study = mixed_study() | {"repeats": 3}
        study["solvers"] += [{"method": list(METHODS), "max_evals": 60}]
        study["problems"] = [one | {"bounds": [(-3, 3)]} for one in study["problems"][1:]]
        here = run(study, tmp_path / "here")
        study["problems"] = [one | {"journal": True} for one in study["problems"]]
        on_ray = run(study, tmp_path / "ray", workers=None)
        assert_same_rows(on_ray, here)
        assert len(on_ray.evaluations) == here.runs["nfev"].sum()

    @pytest.mark.parametrize("repeats", [1, 2])
    @pytest.mark.long
    def test_runs_that_would_leave_workers_idle_share_out_their_points(self, tmp_path, repeats):
        (pids := tmp_path / "pids").mkdir()
        problem = {"objective": slow_and_noisy(pids), "vectorized": True, "block_size": 3}
        study = {
            "problems": problem | {"x0": np.ones(7)},
            "solvers": {"method": "paper", "k_max": 4, "n_sto": 100},
            "repeats": repeats,
        }
        shared = run(study, tmp_path / "ray", workers=None)
        assert len(list(pids.iterdir())) > 2  # The trial's process, and several workers.
        assert_same_rows(shared, run(study, tmp_path / "here"))

    @pytest.mark.parametrize(("batch", "notes"), [(1, 1), (64, 0)])
    @pytest.mark.long
    def test_idle_workers_are_pointed_out_once(self, tmp_path, capsys, batch, notes):
        problem = {"objective": lambda x: abs(x).sum(), "x0": [1, 1], "journal": True}
        study = {"problems": problem, "solvers": {"batch": batch, "max_evals": 20}, "repeats": 1}
        run(study, tmp_path, workers=None, progress=True)
        assert capsys.readouterr().err.count("will often be idle") == notes
        rpvm.minimize(problem["objective"], [1, 1], workers="ray", batch=batch, max_evals=9)
        assert capsys.readouterr().err.count("will often be idle") == notes

    @pytest.mark.long
    def test_failures_are_skipped_on_workers_as_they_are_here(self, tmp_path):
        def fragile(x):
            if (luck := np.random.rand()) < 0.06:
                os.abort() if luck < 0.04 else time.sleep(600)
            return abs(x - 1).sum()

        common = {"x0": [0, 0], "on_error": "skip", "eval_timeout": 0.5}
        problem = common | {"objective": fragile, "journal": True}
        study = {"problems": problem, "solvers": {"max_evals": 60}, "repeats": 2}
        on_ray = run(study, tmp_path / "ray", workers=None)
        assert set(on_ray.evaluations["status"]) == {"ok", "crashed", "timeout"}
        assert_same_rows(on_ray, run(study, tmp_path / "here"))
        row = on_ray.runs.iloc[0]
        alone = rpvm.minimize(
            fragile, seed=row["seed"], max_evals=60, workers="ray", journal=tmp_path / "j", **common
        )
        assert (alone.fun, alone.nfail) == (row["fun"], row["nfail"])

    def test_a_worker_that_dies_over_a_point_tells_how(self, tmp_path):
        problem = {"objective": lambda x: os._exit(5) if x[0] else 1.0, "x0": [0], "journal": True}
        results = run({"problems": problem, "repeats": 1}, tmp_path, workers=None)
        assert results.runs[["status", "fun", "nfev"]].iloc[0].tolist() == ["crashed", 1, 2]
        assert results.evaluations["exit_code"].iloc[1] == 5

    @pytest.mark.parametrize("method", ["paper", "adaptive"])
    def test_minimize_shares_out_its_batches(self, tmp_path, method):
        options = {
            "method": method,
            "vectorized": True,
            "block_size": 3,
            "max_evals": 200,
            "seed": 0,
        }
        shared = rpvm.minimize(slow_and_noisy(tmp_path), np.ones(7), workers="ray", **options)
        assert len(list(tmp_path.iterdir())) > 1
        alone = rpvm.minimize(slow_and_noisy(tmp_path), np.ones(7), **options)
        assert (shared.fun, shared.nfev, *shared.x) == (alone.fun, alone.nfev, *alone.x)

    def test_an_exception_in_a_worker_reaches_the_caller_as_it_is(self):
        class Refused(Exception):
            def __init__(self, code, reason):
                super().__init__(f"{code} {reason}")

        def loss(x):
            if x[0] > 1:
                raise Refused(7, "too far")
            return x[0]

        with pytest.raises(Refused, match="7 too far"):
            rpvm.minimize(loss, [0], method="paper", descent=False, seed=0, workers=3)

    @pytest.mark.long
    def test_a_slow_run_that_hangs_times_out_and_frees_its_workers(self, tmp_path):
        import ray

        def loss(x):
            time.sleep(600 if x[0] > 2 else 0.01)
            return 0

        study = {
            "problems": {"objective": loss, "x0": [0], "timeout": 2},
            "solvers": {"method": "paper", "descent": False, "n_sto": 30},
            "repeats": 1,
        }
        assert run(study, tmp_path, workers=None).runs["status"].tolist() == ["timeout"]
        wait_for(lambda: ray.available_resources().get("CPU") == 3, 30)

    @pytest.mark.long
    def test_a_crash_takes_no_neighbour_with_it(self, tmp_path):
        def study(edge):
            problem = {"objective": lambda x: os.abort() if x[0] > edge else -x[0], "x0": [0]}
            solver = {"method": "paper", "descent": False, "k_max": 1, "n_sto": 1}
            return {"problems": problem | {"name": "p"}, "solvers": solver, "repeats": 30}

        sound = rows(run(study(99), tmp_path / "sound"))
        edge = -sound["fun"].nsmallest(2).mean()
        found = rows(run(study(edge), tmp_path / "ray", workers=None))
        doomed = sound["fun"] < -edge
        assert found["status"].tolist() == np.where(doomed, "crashed", "ok").tolist()
        assert "Aborted" in found.loc[doomed, "error"].item()
        assert found.loc[~doomed, "fun"].equals(sound.loc[~doomed, "fun"])

    @pytest.mark.long
    def test_a_run_gets_the_resources_that_it_asks_for(self, tmp_path):
        def granted(x):
            import ray

            resources = ray.get_runtime_context().get_assigned_resources()
            return resources["CPU"] + resources["memory"]

        problem = {"objective": granted, "x0": [0], "cpus": 2, "memory": "1MB"}
        study = {"problems": problem, "solvers": {"max_evals": 1}, "repeats": 2}
        assert (run(study, tmp_path, workers=None).runs["fun"] == 1_000_002).all()


@pytest.mark.long
def test_one_worker_gives_the_same_rows_and_leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    children, environment = psutil.Process().children(recursive=True), dict(os.environ)
    assert_same_rows(run(mixed_study(), tmp_path / "ray", 1), run(mixed_study(), tmp_path / "here"))
    assert psutil.Process().children(recursive=True) == children
    assert not (tmp_path / "home" / ".ray").exists()
    assert not [name for name in set(os.environ) - set(environment) if "RAY_AUTH" in name]


@pytest.mark.hosts
def test_laptop_mode_never_names_an_outside_address(tmp_path):
    """Every network call of every process, in a namespace from which nothing could get out."""
    need_namespaces()
    need("strace")
    trace = ["strace", "-fqq", "--seccomp-bpf", "-e", "trace=bind,connect,sendto", "-o", "calls"]
    study = [*RPVM, "run", "table4", "--repeats", "1", "--workers", "2", "--no-report"]
    # strace waits for every process that it follows, so one that is left behind ends in a timeout.
    script = f"ip link set lo up && {shlex.join([*trace, *study])}"
    subprocess.run([*NAMESPACES, "sh", "-c", script], cwd=tmp_path, check=True, timeout=240)
    calls = (tmp_path / "calls").read_text()
    named = re.findall(r'(bind|connect|sendto)\(.*?inet_\w+\((?:AF_INET6, )?"([^"]*)"', calls)
    assert {call for call, _ in named} >= {"bind", "connect"}
    assert {host for _, host in named} <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


@pytest.mark.long
@pytest.mark.parametrize("ray_ends_first", [False, True])
def test_a_signal_ends_the_driver_and_its_busy_workers(tmp_path, ray_ends_first):
    files = {
        "study.toml": '[[problems]]\nobjective = "model.py:loss"\nx0 = [0]',
        "model.py": """
            import pathlib, time

            def loss(x):
                if x[0]:
                    pathlib.Path("busy").touch()
                    time.sleep(600)
                return 0
        """,
    }
    words = [*RPVM, "run", write(tmp_path, files), "--out", tmp_path / "out", "--workers", "2"]
    with subprocess.Popen(words, start_new_session=True) as driver:
        try:
            wait_for((tmp_path / "busy").exists)
            family = psutil.Process(driver.pid).children(recursive=True)
            if ray_ends_first:  # A scheduler signals a job's processes one by one.
                # If this one lives to report the driver's node as dead, Ray itself ends the driver.
                (control,) = (process for process in family if process.name() == "gcs_server")
                control.kill()
                wait_for(lambda: gone(control.pid))
                for process in family:
                    with suppress(psutil.NoSuchProcess):
                        process.terminate()
                time.sleep(2)
            os.killpg(driver.pid, signal.SIGINT)
            assert driver.wait(30) == 130
        finally:
            driver.kill()
    wait_for(lambda: not any(p.is_running() and p.status() != "zombie" for p in family), 10)


@pytest.mark.skipif(sys.platform != "linux", reason="it adopts orphans, as only Linux can")
@pytest.mark.parametrize("model", ["cheap", "slow"])
@pytest.mark.long
def test_a_killed_driver_loses_nothing_and_leaves_no_process(model):
    script = [sys.executable, ROOT / "benchmarks" / "killed_driver.py", "2", model]
    assert "rows equal" in subprocess.check_output(script, text=True, timeout=400)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--address", "nonsense"], "HOST:PORT"),
        (["--address", "ray://head:10001"], "node of the cluster"),
        (["--address", "auto", "--workers", "2"], "not both"),
        (["--workers", "-1"], "workers must be"),
    ],
)
def test_a_wrong_placement_is_refused(tmp_path, capsys, flags, said):
    assert command("run", "table4", "--out", tmp_path, *flags) == 2
    assert said in capsys.readouterr().err
