"""`--address slurm`, under a real SLURM."""

import pytest
from study_support import addresses_in, assert_same_rows, command, need, on_hosts, run

import rpvm
from rpvm.cluster.allocation import Allocation

JOBS = ["cancelled", "timed-out"]
PROJECT = {
    "study.toml": """
        repeats = 6
        [[problems]]
        objective = "model.py:loss"
        bounds = [[-2, 2], [-2, 2]]
        noisy = false
        on_error = "skip"
        journal = true
        [[solvers]]
        max_evals = 50
        [[samples]]
        around = "best"
        scatter = 0.1
        count = 20
    """,
    "model.py": """
        import os, pathlib, time

        def loss(x):
            if "RAY_RAYLET_PID" in os.environ:  # In a worker, and not in the driver.
                signs = pathlib.Path(os.environ["SIGNS"])
                names = "SLURM_JOB_ID", "RAY_AUTH_TOKEN"
                with (signs / os.environ["SLURM_JOB_NAME"]).open("a") as log:
                    print(*map(os.environ.get, names), x.tobytes().hex(), file=log)
                time.sleep(0.05 if (signs / "hurry").exists() else 1)
            return abs(x - 0.7).sum()
    """,
}


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("slurm")


@pytest.fixture(scope="module")
def found(scratch):
    need("slurmctld", "slurmd", "sbatch", "munged", "strace")
    return on_hosts("slurm.py", scratch, PROJECT)


def calls(scratch, job):
    return [line.split() for line in (scratch / "signs" / job).read_text().splitlines()]


@pytest.mark.parametrize(("job", "cpus"), [("cancelled", 3), ("timed-out", 2)])
@pytest.mark.hosts
def test_a_job_that_is_cut_short_goes_on_to_the_laptops_rows(scratch, found, job, cpus):
    log, gpus = (scratch / f"{job}.log").read_text(), "and 2 GPUs " * (job == "timed-out")
    assert found["exit_codes"][job] == [130, 0] and f"with {cpus} CPUs {gpus}on 2 nodes" in log, log
    assert ("near its time limit" in log) == (job == "timed-out"), log
    results = rpvm.load(scratch / job)
    assert_same_rows(results, laptop := run(scratch / "project", scratch / "laptop"))
    assert results.samples["fun"].tolist() == laptop.samples["fun"].tolist()
    assert len(results.samples) == 20 and set(results.samples["host"]) <= {"left", "right"}
    assert set(results.evaluations["host"]) == {"left", "right"}
    points = {x.tobytes().hex() for x in [*results.evaluations["x"], *results.samples["x"]]}
    journaled = found["kept"][job]
    assert 0 < len(journaled) < len(results.evaluations) == 300
    last_job = calls(scratch, job)[-1][0]
    made_later = [point for number, _, point in calls(scratch, job) if number == last_job]
    assert sorted(made_later) == sorted(points - {*journaled})
    # A worker that ends its call while Ray stops begins the one that was queued for it.
    assert len(calls(scratch, job)) <= len(points) + 2 * cpus


@pytest.mark.hosts
def test_jobs_side_by_side_do_not_meet(scratch, found):
    pairs = {tuple(call[:2]) for job in JOBS for call in calls(scratch, job)}
    assert len({number for number, _ in pairs}) == len({token for _, token in pairs}) == len(pairs)
    assert len(pairs) >= 3


@pytest.mark.hosts
def test_no_process_or_file_outlives_its_job(found):
    assert found["left"] == []


@pytest.mark.hosts
def test_only_the_test_hosts_are_contacted(scratch, found):
    hosts = {"10.77.0.1", "10.77.0.2", "10.77.0.3"}
    assert addresses_in(*scratch.glob("*.trace")) - {"127.0.0.1", "::1", "0.0.0.0", "::"} == hosts


def test_outside_a_job_it_says_what_to_do(tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    assert command("run", "table4", "--address", "slurm", "--out", tmp_path / "out") == 2
    assert "sbatch --nodes" in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("given", "gpus", "mebibytes"),
    [
        ({"SLURM_MEM_PER_NODE": "700"}, 0, 700),
        ({"SLURM_MEM_PER_CPU": "100", "SLURM_GPUS_ON_NODE": "1"}, 1, 3600),
        ({"SLURM_MEM_PER_GPU": "500", "SLURM_STEP_GPUS": "0,3"}, 2, 1000),
    ],
)
def test_a_node_has_the_jobs_share_and_not_the_machine(given, gpus, mebibytes):
    job = {"SLURM_JOB_ID": "7", "SLURM_JOB_CPUS_PER_NODE": "72(x2),36,4", "SLURM_NODEID": "2"}
    assert Allocation.of_this_job(job).share(job | given) == (36, gpus, mebibytes * 2**20)
