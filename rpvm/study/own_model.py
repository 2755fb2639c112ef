"""A user's model in a [[problems]] entry: its function or program, and its constraints."""

import hashlib
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

from rpvm.errors import InputError
from rpvm.goal.constraints import Rules, read_constraints
from rpvm.goal.objective import Objective
from rpvm.model.box import Box
from rpvm.study.spec import ProblemSpec
from rpvm.usercode.collector import Collector
from rpvm.usercode.command import Command, name_of, prepared
from rpvm.usercode.files import names_in_folder, path_from
from rpvm.usercode.identity import key_of

_OF_PROGRAMS = "templates", "output", "read", "success_text", "failure_text"


class OwnModel(NamedTuple):
    name: str
    objective: Objective
    constraints: tuple[Any, ...]
    version: str
    code_version: str = ""
    reads_seed: bool = False
    args: dict[str, list[Any]] | None = None
    """Their values as a program gets them."""


def load_model(
    spec: ProblemSpec, box: Box, args: dict[str, list[Any]], needed: list[str], collector: Collector
) -> OwnModel:
    """`args` has the values of each. `needed` names the outputs that the study asks for."""
    command = _command(spec)
    model = (
        _program(command, spec, box, args, needed, collector)
        if command
        else _function(spec, box, collector)
    )
    constraints, versions = _constraints(spec.constraints, len(box.lower), collector)
    version = model.version
    if constraints or spec.constraint_tol != Rules.tolerance:
        version = key_of(version, versions, spec.constraint_tol)
    return model._replace(constraints=constraints, version=version, code_version=model.version)


def _command(spec: ProblemSpec) -> Command | None:
    if spec.objective is not None and spec.command is not None:
        raise InputError("give objective or command, not both")
    if spec.command is not None and not isinstance(spec.command, Command):
        return Command(spec.command, **{key: getattr(spec, key) for key in _OF_PROGRAMS})
    for key in sorted(spec.model_fields_set & {*_OF_PROGRAMS}):
        raise InputError(f'{key} goes with command = "...". With rpvm.Command, give it there')
    return next((one for one in (spec.command, spec.objective) if isinstance(one, Command)), None)


def _function(spec: ProblemSpec, box: Box, collector: Collector) -> OwnModel:
    data = collector.data(spec.data, copied_in=spec.scratch)
    fun, version = collector.function(spec.objective, "the objective")
    jac, jac_version = spec.jac or None, ""
    if jac not in (None, True):
        jac, jac_version = collector.function(jac, "jac")
    block_size = spec.block_size if spec.vectorized else 1
    # Left to itself, a shared call is as wide as suits the cache.
    widest = block_size if "block_size" in spec.model_fields_set else sys.maxsize
    calling = spec.vectorized, jac, block_size, spec.cpus, widest * spec.share_calls
    files = names_in_folder(spec.data, collector.code_files.home) if spec.scratch else None
    # Without scratch, a model that writes files may have given wrong rows.
    parts = version, bool(jac), jac_version, data, spec.vectorized, block_size, *[0] * spec.scratch
    return OwnModel(
        getattr(fun, "name", None) or getattr(fun, "__name__", "objective"),
        Objective(fun, (), {}, *calling, spec.loss, box.variables, files),
        (),
        key_of(*parts),
    )


def _program(
    command: Command,
    spec: ProblemSpec,
    box: Box,
    args: dict[str, list[Any]],
    needed: list[str],
    collector: Collector,
) -> OwnModel:
    for key in ("jac", "vectorized"):
        if getattr(spec, key):
            raise InputError(f"{key} goes with an objective in Python, and not with a command")
    home = collector.code_files.home
    ready = prepared(command, home, box.variables, args, bool(spec.loss), needed, spec.data)
    program = ready.program
    objective = Objective(
        program, threads=spec.cpus, loss=spec.loss, variables=ready.variables, data=ready.data
    )
    templates = {name: hashlib.sha256(text).hexdigest() for name, text in program.templates.items()}
    data = collector.data(objective.files)
    # These count only where they are set, so that runs stored without them keep their version.
    later: list[Any] = [{name: vars(one) for name, one in program.readings.items()}]
    later += [
        [vars(one) for one in each] for each in (program.success_texts, program.failure_texts)
    ]
    later += [ready.has_formats]
    version = key_of(
        program.words, templates, program.output, data, ready.installed, *later * any(later)
    )
    shipped = (collector.code_files.contents.get(path_from(home, f), b"") for f in objective.files)
    texts = [" ".join(program.words).encode(), *program.templates.values(), *shipped]
    reads_seed = spec.noisy is False and any(b"RPVM_SEED" in text for text in texts)
    return OwnModel(
        name_of(command), objective, (), version, reads_seed=reads_seed, args=ready.args
    )


def _constraints(
    given: list[Any], n: int, collector: Collector
) -> tuple[tuple[Any, ...], list[str]]:
    """What to ship, and the versions. A bare function is met where it is ≥ 0."""
    shipped, loaded, versions = [], [], []
    for index, one in enumerate(given):
        bare, subject = isinstance(one, str) or callable(one), f"constraint {index}"
        if not (bare or isinstance(one, Mapping)):
            shipped.append(one)
            loaded.append(one)
            versions.append(collector.value(one, subject))
            continue
        keys = {"type": "ineq", "fun": one} if bare else dict(one)
        functions = {
            k: f for k in ("fun", "jac") if isinstance(f := keys.get(k), str) or callable(f)
        }
        found = {key: collector.function(f, f"{subject}'s {key}") for key, f in functions.items()}
        shipped.append(keys | {key: function for key, (function, _) in found.items()})
        loaded.append(
            keys | {k: collector.loaded[f] for k, f in functions.items() if type(f) is str}
        )
        versions.append(collector.value(keys | {k: v for k, (_, v) in found.items()}, subject))
    read_constraints(loaded, n)
    return tuple(shipped), versions
