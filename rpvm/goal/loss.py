"""Losses: how the parts that a function gives, residuals or pieces, become one value."""

from typing import Any, Literal, get_args

import numpy as np

from rpvm.arrays import Floats

Loss = Literal["l2", "l1", "linf", "max"]


def read_loss(given: Any) -> str:
    if (name := str(given).strip().lower()) not in get_args(Loss):
        raise ValueError(
            "should be 'l2', 'l1', 'linf' or 'max'. For other errors, such as those of Poisson "
            "counts, let the model return the negative log-likelihood, and give likelihood=True "
            "in place of loss and observed"
        )
    return name


@np.errstate(over="ignore", invalid="ignore")
def loss_of(loss: Loss, parts: Floats) -> Any:
    """Over the last axis, which must be contiguous: then a sum does not depend on other rows."""
    if loss == "l2":
        return np.add.reduce(parts * parts, axis=-1)
    if loss == "l1":
        return np.add.reduce(np.abs(parts), axis=-1)
    return np.maximum.reduce(np.abs(parts) if loss == "linf" else parts, axis=-1)


def loss_slopes(loss: Loss, parts: Floats) -> Floats:
    """The derivative of the loss by each part: a subgradient at a kink."""
    if loss in ("l2", "l1"):
        return 2 * parts if loss == "l2" else np.sign(parts)
    slopes = np.zeros(len(parts))
    top = (np.abs(parts) if loss == "linf" else parts).argmax()
    slopes[top] = np.sign(parts[top]) if loss == "linf" else 1.0
    return slopes


@np.errstate(over="ignore", invalid="ignore")
def gradient_of(loss: Loss, parts: Floats, jacobian: Floats) -> Floats:
    gradient: Floats = np.einsum("i,ij->j", loss_slopes(loss, parts), jacobian)
    return gradient
