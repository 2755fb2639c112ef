import os
import sys
from pathlib import Path

import pytest

# Tests run side by side, and idle threads of BLAS would spin on the others' cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests' programs get this Python. A version manager's takes ten times as long to start.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

collect_ignore = [] if os.name == "nt" else ["windows"]


@pytest.fixture(autouse=True)
def _no_outside_addresses(monkeypatch):
    """No test may join a developer's cluster, or ask a cloud's metadata service for keys."""
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
