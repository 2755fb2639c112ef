"""The tables of docs/comparison.md, from the results of the shipped study `peers`.

    rpvm run peers --out results/peers
    python benchmarks/peers.py results/peers

ERT is all the evaluations spent, divided by the runs that reached the target.
"""

import sys

import numpy as np

import rpvm

METHODS = ["adaptive", "cma", "differential_evolution", "dual_annealing"]
COLLECTIONS = {entry.name: entry.collection for entry in rpvm.problems.catalogue()}


def cells(runs):
    """A row for each problem. `runs` has the columns problem, n, method, nfev and solved."""
    sums = runs.groupby(["problem", "n", "method"], sort=False, observed=True)
    sums = sums[["nfev", "solved"]].sum()
    order = sums.index.droplevel("method").unique()
    return [sums[name].unstack().reindex(order)[METHODS] for name in ("nfev", "solved")]


def print_row(*entries):
    print("| " + " | ".join(entries) + " |")


def print_table(runs):
    spent, solved = cells(runs)
    # So that a mean exists, a problem that is never solved counts as half a success.
    ert = spent / solved.clip(lower=0.5)
    ratio = ert["adaptive"] / ert["cma"]
    print_row("Problem", "n", *(f"`{method}`" for method in METHODS), "`adaptive` / `cma`")
    print_row("---", *["--:"] * (len(METHODS) + 2))
    for key, successes in solved.iterrows():
        entries = [f"{ert.at[key, m]:,.0f} ({k})" if k else "– (0)" for m, k in successes.items()]
        both = successes["adaptive"] and successes["cma"]
        print_row(f"`{key[0]}`", str(key[1]), *entries, f"{ratio[key]:.2f}" if both else "–")
    print_row(f"**Runs solved, of {len(runs) // len(METHODS)}**", "", *map(str, solved.sum()), "")
    means = np.exp(np.log(ert).mean())
    overall = f"{means['adaptive'] / means['cma']:.2f}"
    print_row("**Geometric mean of ERT**", "", *(f"{mean:,.0f}" for mean in means), overall)
    shared = ratio[(solved["adaptive"] > 0) & (solved["cma"] > 0)]
    label, blanks = f"**The same, on the {len(shared)} that both solve**", [""] * (len(METHODS) + 1)
    print_row(label, *blanks, f"{np.exp(np.log(shared).mean()):.2f}")
    print()


def print_tables(runs):
    rugged = runs["problem"].map(COLLECTIONS) == "many_minima"
    print_table(runs[~rugged])
    print_table(runs[rugged])


def read_runs(folder):
    runs = rpvm.load(folder).runs
    if (runs["status"] != "ok").any():
        sys.exit("Some runs failed. See: rpvm status " + folder)
    return runs.assign(n=runs["x"].map(len), solved=runs["stop"] == "target")


if __name__ == "__main__":
    print_tables(read_runs(sys.argv[1]))
