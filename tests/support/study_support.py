"""What the tests of studies share."""

import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow.parquet as pq
import pytest

import rpvm
from rpvm.cli import main

ROOT = Path(__file__).parents[2]
RPVM = [sys.executable, "-m", "rpvm"]
QUIET = {"report": False, "progress": False}
NAMESPACES = ["unshare", "-n", "-m", "-p", "-u", "-f", "--mount-proc", "--kill-child"]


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


def need(*programs):
    """Where RPVM_SKIP_NOTHING is set, what is missing is a failure."""
    for program in programs:
        if not shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin:/sbin"):
            _lacking(f"this needs {program}")


def _lacking(reason):
    (pytest.fail if os.environ.get("RPVM_SKIP_NOTHING") else pytest.skip)(reason)


def need_namespaces():
    try:
        pair = ["ip", "link", "add", "one", "type", "veth", "peer", "name", "two"]
        subprocess.run([*NAMESPACES, *pair], check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        reason = getattr(error, "stderr", error)
        _lacking(f"this needs Linux namespaces, `unshare` and `ip`, as root: {reason}")


def on_hosts(script, scratch, project, seconds=600):
    """Run a script of tests/hosts on these files. Returns what it has reported."""
    need_namespaces()
    write(scratch / "project", project)
    for name, text in project.items():
        if text.startswith("#!"):
            (scratch / "project" / name).chmod(0o755)
    words = [*NAMESPACES, sys.executable, ROOT / "tests" / "hosts" / script, scratch]
    path = {"PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin"}
    with (scratch / "script.log").open("w") as log:
        code = subprocess.call(
            words, timeout=seconds, env=os.environ | path, stdout=log, stderr=log
        )
    if code:
        logs = sorted(scratch.glob("*.log"), key=lambda log: log.name == "script.log")
        ends = [f"== {log.name}\n{log.read_text(errors='replace')[-1500:]}" for log in logs]
        pytest.fail("\n".join([f"{script} ended with code {code}", *ends]), pytrace=False)
    return json.loads((scratch / "report.json").read_text())


def addresses_in(*traces):
    """All that strace has seen named in a network call."""
    text = "".join(trace.read_text(errors="replace") for trace in traces)
    found = re.findall(r'inet_\w+\((?:AF_INET6, )?"([^"]*)"', text)
    return {address.removeprefix("::ffff:") for address in found}


def whole(result):
    """A result of `minimize`, in a form that compares to the bit."""
    return {key: np.asarray(value).tolist() for key, value in result.items()}


def gone(pid):
    try:
        return psutil.Process(pid).status() == "zombie"
    except psutil.NoSuchProcess:
        return True


def logging_to(log, fun):
    """`fun`, with a line in `log` for each point that it is called at, in any process."""

    def logged(x, **arguments):
        with log.open("a") as file:
            print(*(x.values() if isinstance(x, dict) else x.tolist()), file=file)
        return fun(x, **arguments)

    return logged


def calls_in(log):
    """The points since the last look."""
    lines = log.read_text().splitlines() if log.exists() else []
    log.unlink(missing_ok=True)
    return lines
