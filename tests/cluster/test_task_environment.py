"""What SLURM's answers are taken for, and the variables that a task gets. No SLURM is needed."""

import os

import pytest
from study_support import run, write

from rpvm.cluster import amd_gpus, mpi
from rpvm.cluster.allocation import Allocation
from rpvm.cluster.environment import changed_environment
from rpvm.cluster.slurm import _tried
from rpvm.cluster.steps import Step, own_address
from rpvm.errors import InputError

JOB = Allocation("7", [4, 4])
ROCR, HIP, CUDA = (f"{maker}_VISIBLE_DEVICES" for maker in ("ROCR", "HIP", "CUDA"))


@pytest.fixture(autouse=True)
def stand_in(tmp_path, monkeypatch):
    """Makes a script one of SLURM's commands. The real ones cannot be found."""
    for name in [*os.environ]:
        if name.startswith(("SLURM", "OMPI_", "PRTE_", "I_MPI_")) or name in (ROCR, HIP, CUDA):
            monkeypatch.delenv(name)
    monkeypatch.setenv("SLURM_JOB_ID", JOB.job)

    def make(name, script):
        write(tmp_path, {name: f"#!/bin/sh\n{script}\n"}).chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path))

    return make


@pytest.mark.parametrize(
    ("printed", "address"),
    [
        ("Rack 1 of 10.0.0.5\nrpvm-address 10.7.0.2\n1", "10.7.0.2"),
        ("No new line: rpvm-address 127.0.1.1\nrpvm-address 192.0.2.9", "192.0.2.9"),
        ("rpvm-address ::1\nrpvm-address fd00::2\n\\377", "fd00::2"),
    ],
)
def test_only_the_steps_own_answer_is_an_address(stand_in, printed, address):
    stand_in("srun", f"printf '{printed}'")
    assert own_address([Step([1])]) == address


def test_a_banner_alone_is_no_address(stand_in):
    stand_in("srun", "echo 10.0.0.5; echo rpvm-address 1")
    with pytest.raises(InputError, match="gave no address"):
        own_address([Step([1])])


@pytest.mark.parametrize("name", ["PARTITION", "STATES", "USERS", "NAMES", "ACCOUNT", "QOS"])
def test_the_time_limit_is_seen_whatever_squeue_filters(stand_in, monkeypatch, name):
    stand_in("squeue", f'[ -n "$SQUEUE_{name}" ] || echo "7 7 1-02:03:04"')
    monkeypatch.setenv(f"SQUEUE_{name}", "other")
    assert JOB.seconds_left() == 93784


@pytest.mark.parametrize(
    ("held", "gpus"),
    [
        ("", 0),
        ("gpu:2(IDX:0-1)", 2),
        ("gpu:2080:3(IDX:0,2-3)", 3),
        ("nic:1(IDX:0),gpu:a100:2(IDX:0-1),gpu:1g.5gb:1(IDX:4)", 3),
        ("gpu:v100(CNT:4)", 4),
        ("shard:8(0/4,8/8),gpumem(CNT:9)", 0),
    ],
)
def test_the_gpus_of_this_job_are_counted_and_not_those_of_its_array(stand_in, held, gpus):
    record = "JobId={} ArrayJobId=7\n   JOB_GRES=gpu:9\n     Nodes={} CPU_IDs=0-3 Mem=9 GRES={}\n"
    said = record.format(71, "n9", "gpu:8(IDX:0-7)") + "\n" + record.format(7, "n[1-2]", held)
    stand_in("scontrol", f"echo '{said}'")
    assert JOB.nodes_by_gpus() == {gpus: "n[1-2]"}


def test_if_slurm_refuses_a_step_with_all_gpus_that_is_said_and_the_job_goes_on(stand_in):
    stand_in("scontrol", "echo 'JobId=7 \n  Nodes=n[1-2] CPU_IDs=0 Mem=9 GRES=gpu:2(IDX:0-1)'")
    stand_in("srun", 'case "$*" in *gres*) echo Invalid >&2;; *) echo rpvm-address 10.7.0.2;; esac')
    said = []
    assert _tried(JOB, said.append) == ([Step([4, 4])], "10.7.0.2")
    assert len(said) == 1 and "GPUs may stay idle" in said[0] and "Invalid" in said[0]


@pytest.mark.parametrize("ray_finds_amd", [True, False])
@pytest.mark.parametrize(
    ("given", "held", "own"),
    [
        ({ROCR: "2,3"}, [1], "3"),
        ({ROCR: "2,3,5", CUDA: "2,3,5"}, [0, 2], "2,5"),
        ({ROCR: "GPU-a1,GPU-b2"}, [0], "GPU-a1"),
        ({ROCR: "2,3,5", CUDA: "1,2"}, [0], "3"),
        ({ROCR: "2,3,5", HIP: "2"}, [0], "5"),
    ],
)
def test_a_task_sees_its_own_amd_gpus(given, held, own, ray_finds_amd):
    with changed_environment(given), changed_environment(amd_gpus.for_ray()):
        places = os.environ[HIP].split(",")
        by_ray = {HIP: ",".join(places[index] for index in held)} if ray_finds_amd else {}
        with changed_environment(by_ray):
            assert amd_gpus.for_a_task(held) == {ROCR: own, HIP: ["0", "0,1"][len(held) - 1]}


def test_ranks_are_unbound_where_runs_share_a_machine_unless_the_user_has_chosen(monkeypatch):
    monkeypatch.setattr(mpi, "_MACHINES_CPUS", 8)
    assert mpi.for_a_task(2)["OMPI_MCA_hwloc_base_binding_policy"] == "none"
    assert mpi.for_a_task(8) == {}
    monkeypatch.setenv("OMPI_MCA_hwloc_base_binding_policy", "socket")
    assert mpi.for_a_task(2) == {"I_MPI_PIN": "off"}


@pytest.mark.long
def test_on_a_local_ray_in_a_job_each_problem_sees_its_own_cpus(tmp_path, monkeypatch):
    """One worker takes the problems in turn, and keeps a process for their calls."""
    job = {"SLURMD_NODENAME": "n1", "SLURM_NODELIST": "n[1-4]", "SLURM_TASKS_PER_NODE": "9"}
    for name, value in job.items():
        monkeypatch.setenv(name, value)

    def slots(x):
        nodes = 1 if os.environ["SLURM_NODELIST"] == "n1" else 4
        return nodes * int(os.environ["SLURM_TASKS_PER_NODE"])

    common = {"objective": slots, "bounds": [[0, 1]], "noisy": False, "eval_timeout": 200}
    problems = [common | {"name": str(cpus), "cpus": cpus} for cpus in (1, 2, 3)]
    study = {"problems": problems, "solvers": [{"max_evals": 2}], "repeats": 2}
    runs = run(study, tmp_path / "out", workers=3).runs
    assert set(zip(runs["problem"], runs["fun"], strict=True)) == {("1", 36), ("2", 2), ("3", 3)}
