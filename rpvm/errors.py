"""The error for bad input, and the wording that all parts share for unknown names."""

import difflib
import re
from collections.abc import Iterable

MOST_LISTED = 12
_MOST_LIKELY, _LEAST_LIKENESS, _NEARLY_AS_LIKE = 3, 0.6, 0.1


class InputError(ValueError):
    """An argument, a study file or a folder cannot be used. The message names the cause."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, and offer the likely names or else the first few."""
    choices = sorted(known)
    if question := did_you_mean(name, choices):
        return f"unknown {kind} {name!r}. {question}"
    more = f" and {len(choices) - MOST_LISTED:,} more" * (len(choices) > MOST_LISTED)
    return f"unknown {kind} {name!r}. Known: {', '.join(choices[:MOST_LISTED]) or 'none'}{more}."


def did_you_mean(name: object, known: Iterable[str]) -> str:
    """A question with the few names that are most like `name`, or nothing if none is like it."""
    scores = {one: likeness(name, one) for one in sorted(known)}
    least = max(max(scores.values(), default=0) - _NEARLY_AS_LIKE, _LEAST_LIKENESS)
    ranked = sorted((one for one in scores if scores[one] >= least), key=lambda one: -scores[one])
    if not (names := [*map(repr, ranked[:_MOST_LIKELY])]):
        return ""
    return f"Did you mean {' or '.join(filter(None, [', '.join(names[:-1]), names[-1]]))}?"


def likeness(name: object, other: str) -> float:
    """From 0 to 1. Case, spaces, hyphens and underscores do not count."""
    first, second = (re.sub(r"[\s_-]", "", str(one)[:200].lower()) for one in (name, other))
    ratio = difflib.SequenceMatcher(None, second, first).ratio()
    abbreviates = len(first) > 2 and second.startswith(first)
    return max(ratio, _LEAST_LIKENESS * abbreviates)
