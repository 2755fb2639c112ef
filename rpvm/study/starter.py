"""The files that `rpvm init` writes."""

from pathlib import Path

from rpvm.errors import InputError
from rpvm.study.source import shipped_folder


def write_starter(folder: Path) -> list[Path]:
    """Returns the study file and the objective's. It overwrites nothing."""
    files = [folder / "study.toml", folder / "model.py"]
    for file in files:
        if file.exists() or file.is_symlink():
            raise InputError(f"{file} exists already. Choose another folder: rpvm init DIR")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            file.write_bytes((shipped_folder() / "starter" / file.name).read_bytes())
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    return files
