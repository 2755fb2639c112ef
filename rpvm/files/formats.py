"""The version of what is stored."""

from rpvm.errors import InputError

FORMAT = 3
"""The version of the layout of a results folder: study.json, the store and journals."""


def check_format(version: int, location: str) -> None:
    if version > FORMAT:
        raise InputError(
            f"{location} holds results in format {version}, and this rpvm reads "
            f"up to {FORMAT}. Upgrade rpvm to open them."
        )
