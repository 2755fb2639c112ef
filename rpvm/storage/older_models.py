"""The models of the journal's rows in format 2, which name their cell and family alone."""

from collections.abc import Iterator

from rpvm.journal.parts import Parts
from rpvm.methods import METHODS
from rpvm.storage.manifest import Manifest
from rpvm.storage.naming import manifest_of
from rpvm.storage.store import Store
from rpvm.study.plan import Plan
from rpvm.usercode.identity import key_of

Older = dict[str, tuple[str, bool]]
"""For each family: its model, or "" while that is not known, and whether it is noisy."""


def older_models(plan: Plan, store: Store, stored: Manifest | None) -> Older:
    known = dict(stored.older_models) if stored else {}
    if not stored or stored.rpvm_format < 3:
        rows = Parts(store.folder, in_study=True).read(["cell", "version", "family", "model"])
        if len(rows := rows.filter(rows["model"].is_null())):
            rows = rows.group_by(rows.column_names[:3]).aggregate([])
        cells = dict(_stored_cells(plan, stored)) if stored and len(rows) else {}
        for row in rows.to_pylist():
            family, unknown = row["family"], ("", False)
            known[family] = cells.get(row["cell"] + row["version"]) or known.get(family, unknown)
    for index, cell in enumerate(plan.cells) if known else ():
        if (family := plan.family(index)) in known:
            instance = plan.workload.instances[cell.instance]
            known[family] = instance.model, bool(instance.noisy)
    return known


def _stored_cells(plan: Plan, stored: Manifest) -> Iterator[tuple[str, tuple[str, bool]]]:
    """Those of the last study whose arguments and code are those of a present problem."""
    codes = {"", *(setting.code_version for setting in plan.workload.settings)}
    latest = max(method.version for method in METHODS.values())
    solvers = {key_of(number, code) for number in range(1, latest + 1) for code in codes}
    pairs = zip(manifest_of(plan, "").instances, plan.workload.instances, strict=True)
    present = {key_of(listed.problem, listed.arguments): one for listed, one in pairs}
    models = stored.info.models_by_instance()
    for cell in stored.cells:
        was = stored.instances[cell.instance]
        now, model = present.get(key_of(was.problem, was.arguments)), models.get(was.label)
        if (
            now
            and model
            and cell.version in {key_of(now.version, s, *now.safeguards) for s in solvers}
        ):
            variables = model.variables if model.named else ()
            key = now.model_with(variables, bool(model.loss), model.noisy)
            yield cell.key + cell.version, (key, model.noisy)
