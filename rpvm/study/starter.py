"""The small working studies that `rpvm init` writes."""

from pathlib import Path

from rpvm.errors import InputError, unknown
from rpvm.study.study_file import shipped_folder

DEFAULT_KIND = "function"
KINDS = {
    DEFAULT_KIND: "finds the minimum of a Python function",
    "program": "finds the best design by running a simulator",
    "fit": "fits a model to data, with confidence intervals",
    "sample": "shows which variables of a model matter",
    "comparison": "compares methods, and a variant of your own",
}


def write_starter(folder: Path, kind: str = DEFAULT_KIND) -> list[Path]:
    """Returns the files, with the study file first. If any of them exists, none is written."""
    if (kind := kind.strip().lower()) not in KINDS:
        raise InputError(unknown("kind", kind, KINDS))
    source = shipped_folder() / ("starter" if kind == DEFAULT_KIND else f"starter_{kind}")
    others = {file.name for file in source.glob("[!.]*") if file.is_file()} - {"study.toml"}
    files = [folder / name for name in ("study.toml", *sorted(others))]
    for file in files:
        if file.exists() or file.is_symlink():
            raise InputError(
                f"{file} exists already, so nothing was written. Name a new folder: rpvm init DIR"
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            file.write_bytes((source / file.name).read_bytes())
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    return files
