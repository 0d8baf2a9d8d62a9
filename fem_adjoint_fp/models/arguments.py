"""Checks of the arguments that many models take."""

from numbers import Real
from typing import Any

import numpy as np
from firedrake import Constant

from ..schemes import Scheme


def checked_order(order: int | None, scheme: Scheme) -> int:
    if order is None:
        return scheme.order
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}")
    if order > scheme.order:
        raise ValueError(
            f"{type(scheme).__name__} is of first order; use order=1, or the scheme EdgeViscosity"
        )
    return order


def checked_clock(t: Constant | None) -> Constant:
    if t is None:
        return Constant(0.0)
    if not isinstance(t, Constant) or t.ufl_shape != ():
        raise TypeError("t must be a scalar Constant, such as Constant(0): the model assigns to it")
    return t


def require_positive(value: Any, name: str) -> float:
    if not isinstance(value, Real | Constant) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(value)
