"""The report's files in a results folder, among which users may keep their own."""

import json

from rpvm.errors import InputError
from rpvm.files.folder import Folder

_LIST = ".report.json"


def refuse_foreign_report(folder: Folder) -> None:
    if folder.read_latest(_LIST) is None:
        for name in filter(folder.exists, ("report.html", "figures", "tables")):
            raise InputError(
                f"{folder.location} holds no report of rpvm, and its {name} would be overwritten. "
                "Choose another folder with --out."
            )


def replace_report(folder: Folder, files: dict[str, bytes]) -> None:
    """Write these files, and remove those of the last report that are not among them."""
    before = set(folder.read_latest(_LIST) or ())
    present = {f"{part}/{name}" for part in ("figures", "tables") for name in folder.names(part)}
    for name in (before - set(files)) & {*present, "report.html"}:
        folder.remove(name)
    if files or before:
        folder.write_anew(_LIST, json.dumps(sorted(files)).encode())
    for name, data in files.items():
        folder.write(name, data)
