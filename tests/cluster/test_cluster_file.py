"""Cluster files against Ray's schema. Nothing here starts Ray or calls a cloud."""

import botocore.session
import pytest
import yaml
from botocore.validate import validate_parameters
from study_support import ROOT


def prepared(config):
    pytest.importorskip("ray", "2.61", "the cluster files need the token that `ray up` ships")
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(config)
    validate_config(config)
    return config


@pytest.fixture
def written():
    return yaml.safe_load((ROOT / "cluster.yaml").read_text())


def test_it_is_valid_and_none_of_rays_unsafe_defaults_is_left(written):
    config = prepared(written)
    commands = str([value for key, value in config.items() if key.endswith("_commands")])
    assert config["auth_mode"] == "token"
    assert "--dashboard-host=127.0.0.1" in commands
    assert "0.0.0.0" not in commands
    assert "ray-wheels" not in commands
    spot = config["available_node_types"]["spot"]
    assert spot["node_config"]["InstanceMarketOptions"] == {"MarketType": "spot"}
    assert spot["min_workers"] < spot["max_workers"]


def test_the_check_notices_a_typo(written):
    with pytest.raises(Exception, match="max_wrokers"):
        prepared(written | {"max_wrokers": 3})


def test_what_rays_schema_leaves_unchecked(written):
    launch = botocore.session.get_session().get_service_model("ec2").operation_model("RunInstances")
    for kind in written["available_node_types"].values():
        validate_parameters(
            kind["node_config"] | {"MinCount": 1, "MaxCount": 1}, launch.input_shape
        )
        assert "ImageId" in kind["node_config"]
    assert all((ROOT / source).exists() for source in written["file_mounts"].values())


def test_the_file_for_own_machines_is_valid_and_needs_no_sudo():
    config = prepared(yaml.safe_load((ROOT / "own-machines.yaml").read_text()))
    assert config["auth"]["ssh_private_key"] and "sudo" not in str(config)
