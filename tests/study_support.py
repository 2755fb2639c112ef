"""What the tests of studies share."""

import subprocess
import sys
import textwrap
import time
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest

import rpvm
from rpvm.cli import main

ROOT = Path(__file__).parents[1]
RPVM = [sys.executable, "-m", "rpvm"]
QUIET = {"report": False, "progress": False}
NAMESPACES = ["unshare", "-n", "-m", "-p", "-f", "--mount-proc", "--kill-child"]


def write(folder, files):
    """Write {relative path: text}, and return the path of the first."""
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(textwrap.dedent(text), encoding="utf-8")
    return folder / next(iter(files))


def run(study, out, workers=0, **options):
    """Run a study, given as a file or as keys, with no report."""
    made = rpvm.Study(**study) if isinstance(study, dict) else rpvm.Study.from_file(study)
    return made.run(out, workers, **QUIET | options)


def command(*words):
    """The exit code of the command line, run in this process."""
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as ended:
        patch.setattr(sys, "argv", ["rpvm", *map(str, words)])
        main()
    return ended.value.code


def rows(results):
    """The runs without times and hosts, in a form that compares to the bit."""
    runs = results.runs.drop(columns=["seconds", "host"])
    runs["x"] = [None if x is None else x.tobytes() for x in runs["x"]]
    return runs.sort_values(["cell", "repeat"], ignore_index=True)


def assert_same_rows(one, other):
    assert len(one.runs)
    pd.testing.assert_frame_equal(rows(one), rows(other), check_exact=True, check_like=True)
    traces = [
        r.traces.sort_values(["cell", "repeat", "nfev"], ignore_index=True) for r in (one, other)
    ]
    pd.testing.assert_frame_equal(*traces, check_exact=True, check_like=True)


def stored(out):
    """Every row of the store, read by PyArrow alone."""
    parts = sorted(Path(out, "store").glob("part-*.parquet"))
    return pd.concat([pq.read_table(part).to_pandas() for part in parts], ignore_index=True)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def need_namespaces():
    try:
        pair = ["ip", "link", "add", "one", "type", "veth", "peer", "name", "two"]
        subprocess.run([*NAMESPACES, *pair], check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        reason = getattr(error, "stderr", error)
        pytest.skip(f"this needs Linux namespaces, `unshare` and `ip`, as root: {reason}")
