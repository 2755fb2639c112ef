"""Residuals as people have them: masked, complex, or several arrays in a list or a dict."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.errors import InputError
from rpvm.model.returned import RESERVED, is_complex, real_array, real_matrix

MASKED = "masked_residuals"
"""The output that counts the masked residuals."""


class Residuals(NamedTuple):
    parts: Floats
    """A row for each point. Imaginary parts follow all the real ones."""
    kept: Mask | None = None
    """Which of the model's residuals are in `parts`, if any is masked."""
    imaginary: Mask | None = None
    """Which of those that are kept have an imaginary part, if any has."""

    @property
    def masked(self) -> int:
        return 0 if self.kept is None else int((~self.kept).sum())

    def jacobian(self, given: Any, n: int) -> Floats:
        """From the user's Jacobian, which has a row for each residual as the model gave it."""
        if self.kept is None and self.imaginary is None:
            return real_matrix(given, (self.parts.shape[1], n), "jac")
        chosen = self.kept if self.kept is not None else self.imaginary
        assert chosen is not None
        kept = slice(None) if self.kept is None else self.kept
        real, imaginary = (
            real_matrix(take(given), (len(chosen), n), "jac")[kept] for take in (np.real, np.imag)
        )
        return real if self.imaginary is None else np.vstack([real, imaginary[self.imaginary]])


def as_fun(given: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """A dict without "fun" that holds nothing but arrays is the residuals."""
    arrays = {key: value for key, value in given.items() if key not in RESERVED}
    each = (isinstance(one, list | tuple) or getattr(one, "ndim", 0) for one in arrays.values())
    if "fun" in given or not arrays or not all(each):
        return given
    return {key: given[key] for key in RESERVED if key in given} | {"fun": arrays}


def read_residuals(value: Any, columns: int | None, subject: str) -> Residuals:
    """`columns` counts the points, if the function is vectorized."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return Residuals(np.ascontiguousarray(_rows(value.astype(float), columns, subject).T))
    pieces = [_piece(one, columns, subject) for one in _arrays(value)]
    numbers = np.concatenate([np.empty((0, columns or 1)), *(one for one, _ in pieces)])
    masked = np.concatenate([np.empty((0, columns or 1), bool), *(mask for _, mask in pieces)])
    imaginary = np.repeat([one.dtype.kind == "c" for one, _ in pieces], [len(m) for _, m in pieces])
    kept = np.asarray(~masked.all(axis=1) | masked.all())  # If all are masked, it has no value.
    numbers, imaginary = np.where(masked, np.nan, numbers)[kept], imaginary.astype(bool)[kept]
    parts = np.ascontiguousarray(np.vstack([numbers.real, numbers.imag[imaginary]]).T)
    return Residuals(parts, None if kept.all() else kept, imaginary if imaginary.any() else None)


def _arrays(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [array for one in value.values() for array in _arrays(one)]
    if isinstance(value, list | tuple) and not all(isinstance(one, float | int) for one in value):
        return [array for one in value for array in _arrays(one)]
    return [value]


def _piece(value: Any, columns: int | None, subject: str) -> tuple[Any, Mask]:
    numbers = np.asarray(value, dtype=complex) if is_complex(value) else real_array(value, subject)
    mask = np.ma.getmaskarray(value) if np.ma.isMaskedArray(value) else False
    mask = np.broadcast_to(mask, numbers.shape)
    return _rows(numbers, columns, subject), _rows(mask, columns, subject)


def _rows(array: Any, columns: int | None, subject: str) -> Any:
    if columns and array.shape[-1:] != (columns,):
        raise InputError(
            f"{subject} must have shape (m, {columns}), since vectorized=True and x has {columns} "
            f"columns, but has shape {array.shape}"
        )
    return array.reshape(-1, columns or 1)
