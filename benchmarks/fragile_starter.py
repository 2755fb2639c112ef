"""The starter study, with 5 % of its calls raising, 1 % hanging and 1 % killing their process.

python benchmarks/fragile_starter.py [REPEATS]
"""

import sys
import tempfile
import tomllib
from pathlib import Path

import rpvm
from rpvm.study.starter import write_starter

FAULTS = """
import ctypes, os, signal
sound = loss

def loss(p, ripple):
    luck = np.random.rand()
    if luck < 0.05:
        raise ArithmeticError("diverged")
    if luck < 0.06:
        ctypes.PyDLL(None).sleep(600)
    if luck < 0.07:
        os.kill(os.getpid(), signal.SIGKILL)
    return sound(p, ripple)
"""


def main(repeats):
    with tempfile.TemporaryDirectory() as name:
        study, model = write_starter(Path(name))
        problem = tomllib.loads(study.read_text())["problems"][0]
        problem |= {"x0": [-3.0, 4.0], "args": {"ripple": [1.0, 3.0]}, "f_star": 0.0}
        problem |= {"on_error": "skip", "eval_timeout": 0.1}
        keys = {"problems": problem, "solvers": {"max_evals": [100, 300, 1000]}}
        for label, more in {"sound": "", "fragile": FAULTS}.items():
            model.write_text(model.read_text() + more)
            chosen = rpvm.Study.from_file(study, repeats=repeats, **keys)
            results = chosen.run(Path(name, label), report=False)
            runs = results.runs
            print(f"{label}: {runs['nfail'].sum():,} of {runs['nfev'].sum():,} evaluations failed")
            print(results.summary[["ripple", "max_evals", "failed", "successes", "fun_best"]])


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
