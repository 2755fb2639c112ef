"""Runs to be made: their loop at the start, and their rows at the end."""

import socket
from dataclasses import dataclass, replace

import numpy as np

from rpvm.arrays import Ints
from rpvm.evaluate.isolation import Loadable
from rpvm.files.kept_folders import KeptFolders
from rpvm.goal.constraints import Rules
from rpvm.goal.requirements import missed
from rpvm.goal.targets import levels_above
from rpvm.methods.stops import Stop
from rpvm.model.failure import STORED_CHARACTERS, Failure
from rpvm.model.failure_advice import shown_call, way_past
from rpvm.run.loop import Loop
from rpvm.run.spec import RunSpec
from rpvm.run.state import Outcome, State
from rpvm.storage.rows import ERROR, INFEASIBLE, OK, STATUSES, TIMEOUT, Rows
from rpvm.study.instances import Instance
from rpvm.study.plan import Workload, box_for
from rpvm.study.seeds import run_seeds


@dataclass(frozen=True)
class RunGroup:
    """Repeats of one instance, for cells that one run serves: (cell, setting) by rising horizon."""

    instance: int
    cells: tuple[tuple[int, int], ...]
    repeats: Ints

    @property
    def longest_cell(self) -> int:
        return self.cells[-1][0]

    @property
    def longest_setting(self) -> int:
        return self.cells[-1][1]


def start_runs(workload: Workload, group: RunGroup, folders: KeptFolders | None = None) -> Loop:
    """With a user's solver, options or constraints, call this inside the opened payload."""
    instance, setting = workload.instances[group.instance], workload.settings[group.longest_setting]
    method = setting.method()
    own = instance.own
    f_star = instance.f_star
    tolerance = workload.tolerance
    aimed = f_star is not None and setting.f_target is None
    spec = RunSpec(
        method,
        setting.checked_options(),
        instance.x0,
        box_for(instance, setting),
        run_seeds(workload.seed, instance.name, group.repeats).tolist(),
        workload.limits(instance, setting),
        instance.rules(),
        has_gradient=bool(own and own.jac),
        skips=instance.skips,
        loss=own.loss if own else None,
        noisy=bool(instance.noisy),
        # The target of a user's model is known only later, so all of its history is kept.
        levels=None if own or f_star is None else levels_above(f_star, instance.size, tolerance),
        near_minimum=(f_star or 0.0, tolerance) if own and aimed and not own.goal.unit else None,
        shared=len(group.cells) * len(group.repeats) > 1,
        goal=instance.goal,
        length=instance.length,
    )
    if starts := workload.starts_of(instance, setting):
        spec = starts.applied(spec, int(group.repeats[0]))
    try:
        return Loop(spec, folders)
    except (Exception, SystemExit) as error:  # Of a constraint, at this run's start.
        (loop := Loop(replace(spec, rules=Rules()))).fail(Failure.of(error))
        return loop


def rows_of(
    source: Loadable,
    workload: Workload,
    group: RunGroup,
    state: State,
    kept: list[tuple[Outcome, float]],
) -> list[Rows]:
    """For each of the group's cells, from its outcome and the seconds of one of its runs."""
    instance, rows = workload.instances[group.instance], []
    seeds = run_seeds(workload.seed, instance.name, group.repeats)
    for (cell, _), (outcome, seconds) in zip(group.cells, kept, strict=True):
        status, errors, failures = np.full(len(seeds), OK), {}, {}
        doubtful = np.isin(outcome.stop, [Stop.FAILED, Stop.FAILING, Stop.TIME, Stop.UNBOUNDED])
        doubtful |= ~outcome.feasible
        for run in np.flatnonzero(doubtful | ~np.isfinite(outcome.fun)).tolist():
            failure = state.failures.get(run)
            status[run], text = _verdict(instance, outcome, run, failure)
            text = (outcome.stop[run] == Stop.NO_VALUE and state.nan_residuals.message(run)) or text
            if text:
                blamed = failure if failure and failure.text and failure.text in text else None
                failures[run] = portable(source, blamed or Failure("error", text))
                errors[run] = _ending_in_its_cause(source.as_at_home(text), failures[run])
                if blamed and outcome.stop[run] == Stop.FAILED and (note := _where(state, run)):
                    # The stored text must end in its cause, and the printed one is cut from above.
                    errors[run] = f"{note}\n{errors[run][len(note) + 1 - STORED_CHARACTERS :]}"
                    failures[run] = replace(failures[run], text=f"{failures[run].text}\n{note}")
        stop = np.where(status == TIMEOUT, Stop.FAILED, outcome.stop)
        outcome = replace(outcome, stop=stop, fun=np.where(outcome.feasible, outcome.fun, np.nan))
        failures |= {
            run: portable(source, failure)
            for run, failure in list(state.failures.items())[:5]
            if run not in errors and failure.kind != "cut off" and outcome.nfail[run]
        }
        host = socket.gethostname()
        rows.append(
            Rows(cell, group.repeats, seeds, status, outcome, seconds, host, errors, failures)
        )
    return rows


def portable(source: Loadable, failure: Failure) -> Failure:
    return replace(failure, text=source.as_at_home(failure.text), error=None)


def _where(state: State, run: int) -> str:
    """Nothing unless a failed call of the model has ended the run."""
    if state.spec.skips or not (call := state.failed_calls.get(run)):
        return ""
    box, skip = state.spec.box, 'on_error = "skip" under [[problems]]'
    way = way_past(box, call, state.failures[run], skip)
    return f"The model failed at {shown_call(box, call)}.\n{way}".rstrip()


def _ending_in_its_cause(text: str, failure: Failure) -> str:
    """The report names a failure by its last line."""
    if failure.text != text and failure.cause not in text.rpartition("\n")[2]:
        text += f"\n{failure.cause}"
    return text[-STORED_CHARACTERS:]


def _miss(instance: Instance, outcome: Outcome, run: int) -> str:
    goal, best = instance.goal, outcome.at_best.get(run)
    value, outputs = goal.sign * outcome.fun[run], best.outputs if best else {}
    by_name = missed(goal.standings(value, outputs, instance.constraint_tol))
    return by_name or f"by {outcome.maxcv[run]:.3g}"


def _verdict(
    instance: Instance, outcome: Outcome, run: int, failure: Failure | None
) -> tuple[int, str]:
    """The status and the error of a run that may not have ended well."""
    stop = Stop(outcome.stop[run])
    if stop == Stop.TIME and instance.timeout == instance.time_limit:
        return TIMEOUT, f"{failure.report if failure else ''}\n{timeout_text(instance)}".strip()
    if failure and stop == Stop.FAILED:
        return STATUSES.index(failure.kind), failure.report
    if not outcome.feasible[run] and stop != Stop.FAILING:
        return (
            INFEASIBLE,
            f"It found no feasible point: the nearest misses {_miss(instance, outcome, run)}.",
        )
    if stop == Stop.TIME and np.isfinite(outcome.fun[run]):
        return OK, ""
    if failure and stop == Stop.NO_VALUE and outcome.nfail[run] == outcome.nfev[run]:
        return ERROR, f"Every evaluation failed, the last with:\n{failure.report}"
    last = failure.report if failure and stop in (Stop.FAILING, Stop.NO_VALUE) else ""
    return ERROR, f"{last}\n{instance.goal.worded(stop.message)}".strip()


def timeout_text(instance: Instance) -> str:
    return f"The run took longer than its timeout of {instance.timeout:g} s, and was killed."


def dead_rows(source: Loadable, workload: Workload, group: RunGroup, failure: Failure) -> Rows:
    """The row of a run that took its worker with it, for the longest of the group's cells."""
    instance = workload.instances[group.instance]
    method = workload.settings[group.longest_setting].traits()
    loop = Loop(RunSpec(method, method.options(), instance.x0, instance.box, [0]))
    loop.fail(failure)
    seconds = (instance.timeout or np.nan) if failure.kind == "timeout" else np.nan
    longest = replace(group, cells=group.cells[-1:])
    kept = [(loop.state.outcome(), seconds)]
    return replace(rows_of(source, workload, longest, loop.state, kept)[0], host="")
