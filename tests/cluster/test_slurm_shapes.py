"""What a model finds in a SLURM job of any shape: MPI, srun and GPUs."""

import re

import pytest
from study_support import addresses_in, need, on_hosts

import rpvm

MARKS = {"left": 1, "right": 100}
PROBLEM = """
[[problems]]
name = "{}"
bounds = [[0, 1]]
variables = ["x"]
noisy = false
journal = true
on_error = "skip"
{}
"""
MODELS = {
    "alone": 'command = "ranks {x}"',
    "mpirun": 'command = "mpirun -np 2 ranks {x}"\ncpus = 2',
    "srun": 'objective = "model.py:srun"',
    "child": 'objective = "model.py:child"\ncpus = 2\neval_timeout = 200',
    "library": 'objective = "model.py:library"\neval_timeout = 200',
    "gpu": 'objective = "model.py:gpu"\ngpus = 1',
}
SOLVER = "[[solvers]]\nmax_evals = 2\n"
PROJECT = {
    "models.toml": "repeats = 2\n"
    + "".join(PROBLEM.format(*pair) for pair in MODELS.items())
    + SOLVER,
    "components.toml": "repeats = 1\n" + PROBLEM.format("alone", MODELS["alone"]) + SOLVER,
    # Its value tells how many ranks ran on each node.
    "ranks.c": """
        #include <mpi.h>
        #include <stdio.h>
        #include <unistd.h>

        int main(int count, char **words) {
            char host[64];
            int rank, mark, sum;
            MPI_Init(&count, &words);
            MPI_Comm_rank(MPI_COMM_WORLD, &rank);
            gethostname(host, sizeof host);
            mark = host[0] == 'l' ? 1 : 100;
            MPI_Reduce(&mark, &sum, 1, MPI_INT, MPI_SUM, 0, MPI_COMM_WORLD);
            MPI_Finalize();
            if (rank == 0) printf("%d\\n", sum);
        }
    """,
    "model.py": """
        import ctypes, os, socket, subprocess, time

        def child(x):
            return float(subprocess.check_output(["mpirun", "ranks"]))

        def srun(x):
            said = subprocess.check_output("srun --nodes=2 --ntasks=2 hostname", shell=True)
            return said.count(b"left") + 100 * said.count(b"right")

        def library(x):
            mpi, begun = ctypes.CDLL("libmpi.so", ctypes.RTLD_GLOBAL), ctypes.c_int()
            mpi.MPI_Initialized(ctypes.byref(begun))
            assert begun or mpi.MPI_Init(None, None) == 0
            return 1 if socket.gethostname() == "left" else 100

        def gpu(x):
            assert os.environ["HIP_VISIBLE_DEVICES"] == os.environ["GPU_DEVICE_ORDINAL"] == "0"
            own = int(os.environ["ROCR_VISIBLE_DEVICES"])
            lock = f"{os.environ['SIGNS']}/{socket.gethostname()}-{own}"
            os.mkdir(lock)  # It fails if another task has this GPU.
            time.sleep(0.3)
            os.rmdir(lock)
            return own
    """,
    # AMD's library, by which Ray knows such a node. The other node is one without it.
    "site/amdsmi.py": """
        import socket, types

        AmdSmiInitFlags = types.SimpleNamespace(INIT_AMD_GPUS=2)
        AmdSmiMemoryType, AmdSmiLibraryException = None, OSError
        amdsmi_init = amdsmi_shut_down = amdsmi_get_gpu_id = lambda *_: 0

        def amdsmi_get_processor_handles():
            return [0, 1] if socket.gethostname() == "left" else []
    """,
    "shares.py": """
        import subprocess
        from rpvm.cluster.allocation import Allocation
        from rpvm.cluster.steps import step_environment, steps_over

        for step in steps_over(Allocation.of_this_job()):
            words = step.words("sh", "-c", "echo has $CUDA_VISIBLE_DEVICES")
            subprocess.run(words, env=step_environment())
            print("offers", *step.cpus, flush=True)
    """,
}
pytestmark = pytest.mark.hosts


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("shapes")


@pytest.fixture(scope="module")
def found(scratch):
    need("slurmctld", "slurmd", "sbatch", "munged", "strace", "mpirun", "mpicc")
    return on_hosts("slurm_shapes.py", scratch, PROJECT)


def evaluations(scratch, found, model):
    log = (scratch / "models.log").read_text()
    assert found["exit_codes"]["models"] == 0, log
    results = rpvm.load(scratch / "models")
    cells = results.runs.query("problem == @model")["cell"]
    own = results.evaluations[results.evaluations["cell"].isin(cells)].query("not reused")
    assert len(own) >= 2 and set(own["status"]) == {"ok"}, log
    return own


@pytest.mark.parametrize(
    ("model", "ranks"), [("alone", 1), ("library", 1), ("mpirun", 2), ("child", 2)]
)
def test_an_mpi_model_has_its_ranks_on_its_own_node(scratch, found, model, ranks):
    own = evaluations(scratch, found, model)
    assert list(own["fun"]) == [ranks * MARKS[host] for host in own["host"]]


def test_srun_still_reaches_the_whole_job(scratch, found):
    assert set(evaluations(scratch, found, "srun")["fun"]) == {sum(MARKS.values())}


def test_on_amd_nodes_each_task_has_one_gpu_to_itself(scratch, found):
    assert set(evaluations(scratch, found, "gpu")["fun"]) <= {0, 1}
    assert "with 4 CPUs and 3 GPUs on 2 nodes" in (scratch / "models.log").read_text()


@pytest.mark.parametrize(
    ("shape", "gpus", "cpus"),
    [
        ("--gpus=4", [2, 2], [1, 1]),
        ("--ntasks-per-node=2 --gpus-per-task=1", [2, 2], [2, 2]),
        ("--exclusive", [2, 2], [8, 8]),
        ("--gres=gpu:x100:1", [1, 1], [1, 1]),
        ("--gpus=3 --cpus-per-gpu=2", [2, 1], [4, 2]),
        ("--ntasks=3 --gpus-per-task=1", [2, 1], [2, 1]),
    ],
)
def test_the_steps_have_all_the_jobs_gpus(found, shape, gpus, cpus):
    log = found["shapes"][shape]
    held = [len(listed.split(",")) for listed in re.findall(r"has (\S+)", log)]
    offered = [*map(int, " ".join(re.findall("offers (.*)", log)).split())]
    assert sorted(zip(held, offered, strict=True)) == sorted(zip(gpus, cpus, strict=True)), log


def test_a_job_of_two_components_says_what_stays_idle(scratch, found):
    log = " ".join((scratch / "components.log").read_text().split())
    assert found["exit_codes"]["components"] == 0 and log.count("leaves 3 CPUs idle") == 1, log


def test_only_the_test_hosts_are_contacted(scratch, found):
    hosts = {"10.77.0.1", "10.77.0.2", "10.77.0.3"}
    assert addresses_in(*scratch.glob("*.trace")) - {"127.0.0.1", "::1", "0.0.0.0", "::"} == hosts
