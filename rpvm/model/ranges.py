"""Ranges of values, such as { from = 1, to = 9, step = 2 }."""

import math
from collections.abc import Mapping
from typing import Any

from rpvm.errors import InputError, unknown

_KEYS = ("from", "to", "count", "step", "scale")


def is_range(value: Any) -> bool:
    starts = (
        [v for k, v in value.items() if str(k).lower() == "from"]
        if isinstance(value, Mapping)
        else []
    )
    return bool(starts) and not str(starts[0]).isalpha()


class Range:
    """Both ends are included. On a log scale, `step` is the ratio of neighbours."""

    def __init__(self, name: str, keys: Mapping[str, Any]) -> None:
        for key in set(keys) - set(_KEYS):
            raise InputError(f"in the range of {name}: {unknown('key', key, _KEYS)}")
        if "to" not in keys:
            raise InputError(f"the range of {name} has no 'to'")
        self._whole = isinstance(keys["from"], int)
        try:
            self._read({key: value for key, value in keys.items() if value is not None})
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def _read(self, keys: Mapping[str, Any]) -> None:
        if (scale := keys.get("scale", "linear")) not in ("linear", "log"):
            raise InputError(f"scale should be 'linear' or 'log', not {scale!r}")
        if ("count" in keys) == ("step" in keys):
            raise InputError("a range takes either count or step")
        self._log = scale == "log"
        numbers = [finite(keys.get(key, 1), key) for key in ("from", "to", "step")]
        if self._log and min(numbers) <= 0:
            raise InputError("a range on a log scale takes positive numbers")
        first, last, step = map(math.log10, numbers) if self._log else numbers
        if "count" in keys:
            if (count := finite(keys["count"], "count")) < 1 or count % 1:
                raise InputError(f"count should be a whole number from 1 on, not {count:g}")
            step = (last - first) / max(count - 1, 1)
        elif step == 0 or (last - first) / step < 0:
            raise InputError("the step of this range does not lead from its start to its end")
        else:
            count = math.floor(min((last - first) / step, 1e18) + 1e-9) + 1
        self._first, self._step, self.count = first, step, int(count)

    def values(self) -> list[Any]:
        """Whole numbers if it begins with one, and has no others."""
        points = (self._first + self._step * place for place in range(self.count))
        points = (x if abs(x) >= 1e-12 * abs(self._step) else 0.0 for x in points)
        # Rounded, so that 3 × 0.1 is the 0.3 that one would type.
        values = [float(f"{10**x if self._log else x:.12g}") for x in points]
        whole = self._whole and all(value.is_integer() for value in values)
        return [*map(round, values)] if whole else values


def finite(value: Any, subject: str) -> float:
    try:
        if not isinstance(value, bool) and math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{subject} should be a finite number, not {value!r:.80}")
