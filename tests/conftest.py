import os

import pytest

collect_ignore = [] if os.name == "nt" else ["windows"]


@pytest.fixture(autouse=True)
def _no_outside_addresses(monkeypatch):
    """No test may join a developer's cluster, or ask a cloud's metadata service for keys."""
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
