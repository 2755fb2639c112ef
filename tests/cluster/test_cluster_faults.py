"""Clusters that lack what is asked for, or cannot start a task, on a real Ray."""

import os

import pytest
from study_support import run, stored

import rpvm
from rpvm.cluster import ray_workers
from rpvm.cluster.local_ray import local_ray
from rpvm.schedule import progress
from rpvm.storage.store import Store

pytestmark = pytest.mark.long


def problem(name, **keys):
    return {
        "name": name,
        "objective": lambda x: float(os.getpid()),
        "x0": [0],
        "noisy": False,
    } | keys


@pytest.fixture(scope="class")
def _two_cpus_and_a_gpu():
    with local_ray(2, num_gpus=1):
        yield


@pytest.mark.usefixtures("_two_cpus_and_a_gpu")
class TestOnAClusterThatMayGrow:
    @pytest.mark.parametrize("journal", [False, True])
    def test_a_problem_that_no_node_can_take_holds_up_no_other(
        self, tmp_path, monkeypatch, capsys, journal
    ):
        append = Store.append

        def stop_once_the_others_are_done(store, *arguments):
            append(store, *arguments)
            if len(stored(tmp_path)) == 200:
                raise KeyboardInterrupt

        monkeypatch.setattr(Store, "append", stop_once_the_others_are_done)
        monkeypatch.setattr(progress, "_LINE_SECONDS", 0)
        huge = problem("huge", cpus=64, x0=[1], journal=journal)
        problems = [huge, problem("small", journal=journal, bounds=[(0, 1)], x0=None)]
        with pytest.raises(KeyboardInterrupt):
            study = {"problems": problems, "solvers": {"max_evals": 1}, "repeats": 200}
            run(study, tmp_path, workers=None, progress=True)
        assert set(rpvm.load(tmp_path).runs["problem"]) == {"small"}
        said = capsys.readouterr().err
        assert "No node has cpus = 64 now. Waiting for one, for huge." in said
        assert ", waiting for a node with cpus = 64" in said

    def test_each_task_with_a_gpu_has_a_new_worker(self, tmp_path):
        study = {"problems": problem("p", gpus=1, journal=True)}
        results = run(
            study
            | {
                "repeats": 1,
                "solvers": {"method": "paper", "descent": False, "n_sto": 1, "k_max": 2},
            },
            tmp_path,
            None,
        )
        assert results.evaluations["fun"].nunique() == len(results.evaluations) > 1


def test_a_task_that_ray_cannot_start_blames_no_run(tmp_path, monkeypatch):
    monkeypatch.setattr(ray_workers, "_REFUSED_SECONDS", 1)
    study = {"problems": problem("p"), "solvers": {"max_evals": 1}}
    with (
        local_ray(1, runtime_env={"working_dir": f"file://{tmp_path}/missing.zip"}),
        pytest.raises(rpvm.InputError, match=r"(?s)Ray could not start a task.*missing\.zip"),
    ):
        run(study, tmp_path / "out", workers=None)
    assert not list((tmp_path / "out").glob("store/part-*"))


def test_one_and_a_half_gpus_are_refused():
    with pytest.raises(rpvm.InputError, match=r"gpus.*a whole number, or a part of one"):
        rpvm.Study(problems=problem("p", gpus=1.5))


@pytest.mark.parametrize("change", ["version", "patch"])
def test_a_ray_that_cannot_be_kept_from_outside_addresses_is_not_started(monkeypatch, change):
    import ray
    from ray._private import node

    monkeypatch.setattr(ray, "init", lambda **_: pytest.fail("Ray was started"))
    if change == "version":
        monkeypatch.setattr(ray, "__version__", "2.99.0")
    else:
        monkeypatch.delattr(node.Node, "start_api_server")
    with pytest.raises(rpvm.InputError, match="outside addresses"), local_ray(1):
        pass
