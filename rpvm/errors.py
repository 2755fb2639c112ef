"""The error for bad input, and the wording that all parts share for unknown names."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """An argument, a study file or a folder cannot be used. The message names the cause."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, and offer the nearest name or else all of them."""
    choices = sorted(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    if nearest:
        return f"unknown {kind} {name!r}. Did you mean {nearest[0]!r}?"
    return f"unknown {kind} {name!r}. Known: {', '.join(choices) or 'none'}."
