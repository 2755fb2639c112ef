"""Clusters that take minutes to try: `make test-clusters`."""

import os

import pytest
from study_support import ROOT, addresses_in, assert_same_rows, need, on_hosts, run

import rpvm

pytestmark = pytest.mark.slow
MODEL = """
    import os, time

    def loss(x, pause=0.05):
        if "RAY_JOB_ID" in os.environ or "RAY_RAYLET_PID" in os.environ:
            signs = os.environ.get("SIGNS")
            if signs:
                with open(f"{signs}/calls", "a") as log:
                    log.write(".")
            if not (signs and os.path.exists(f"{signs}/hurry")):
                time.sleep(pause)
        return abs(x - 0.7).sum()
    """


def study(repeats, *journals, budget=20):
    problems = [
        f"[[problems]]\nname = 'p{place}'\nobjective = 'model.py:loss'\n"
        f"bounds = [[-3, 3], [-3, 3]]\njournal = {journal}\n"
        for place, journal in enumerate(journals)
    ]
    return f"repeats = {repeats}\n{''.join(problems)}[[solvers]]\nmax_evals = {budget}\n"


@pytest.mark.parametrize("file", ["own-machines.yaml", "cluster.yaml"])
def test_ray_up_a_study_and_ray_down(tmp_path, file):
    need("sshd", "ssh", "rsync", "strace", "sudo")
    assert "RPVM_WHEELS" in os.environ, "this needs a folder of wheels: use `make test-clusters`"
    project = {"study.toml": study(60, "true", "false"), "model.py": MODEL}
    on_hosts("ssh.py", tmp_path, project | {"cluster.yaml": (ROOT / file).read_text()}, 1800)
    results = rpvm.load(tmp_path / "out")
    assert set(results.runs["host"]) == {"first", "second"}
    assert_same_rows(results, run(tmp_path / "project", tmp_path / "laptop"))
    named = addresses_in(*tmp_path.glob("*.trace")) - {"127.0.0.1", "::1", "0.0.0.0", "::"}
    assert named - {"10.77.0.1"} == {"10.77.0.2", "10.77.0.3"}


def test_an_autoscaler_goes_up_from_no_cpus_and_down_again(tmp_path):
    project = {"one-run.toml": study(1, "true"), "many-runs.toml": study(100, "false")}
    found = on_hosts("autoscaler.py", tmp_path, project | {"model.py": MODEL}, 900)
    assert found["at first"] == 0
    assert found["minimize"] == found["one-run"] == [0, 1] and found["many-runs"] == [0, 5]
    assert "No node has cpus = 1 now" in (tmp_path / "one-run.log").read_text()


def test_a_soak_of_mixed_faults_ends_with_the_undisturbed_rows(tmp_path):
    project = {"study.toml": study(300, "true", "false", budget=30), "model.py": MODEL}
    found = on_hosts("soak.py", tmp_path, project, 3600)
    print(found)
    assert found["codes"] == [0, 0] and len(found["faults"]) == 5
    undisturbed = run(tmp_path / "project", tmp_path / "laptop")
    for place in ("disk", "s3"):
        assert_same_rows(rpvm.load(tmp_path / place), undisturbed)
