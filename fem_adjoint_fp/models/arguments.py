"""Checks of the arguments that many models take."""

from numbers import Integral, Real
from os import PathLike
from typing import Any

import numpy as np
from firedrake import Constant, Function

from ..discrete.parallel import anywhere, largest, smallest
from ..discrete.space import require_field
from ..equations.density import ROUND_OFF, is_negative
from ..generator import Generator
from ..schemes import Scheme


def require_generator(generator: Generator) -> None:
    if not isinstance(generator, Generator):
        raise TypeError(
            f"the first argument must be a Generator, not a {type(generator).__name__}; "
            "make one with fp.Generator(V, hamiltonian, viscosity)"
        )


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


def checked_flag(value: Any, name: str) -> bool:
    """The text "False" would count as true."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def require_paths(**paths: Any) -> None:
    for name, path in paths.items():
        if not isinstance(path, str | PathLike | None):
            raise TypeError(f"{name} must be a path, such as 'results', not {path!r}")


def require_positive(value: Any, name: str) -> float:
    if not isinstance(value, Real | Constant) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def checked_tolerance(tolerance: float) -> float:
    if not isinstance(tolerance, Real) or not 1e-9 <= float(tolerance) < 1:
        raise ValueError(f"tolerance must be a number from 1e-9 to below 1, not {tolerance!r}")
    return float(tolerance)


def require_count(count: int, name: str) -> int:
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
        raise ValueError(f"{name} must be a positive integer, not {count!r}")
    return int(count)


def require_density(rho: Function, max_density: float | None = None, name: str = "rho") -> None:
    require_field(rho, name)
    comm, values = rho.function_space().mesh().comm, rho.dat.data_ro
    lowest, highest = smallest(comm, values), largest(comm, values)
    if not np.isfinite(lowest + highest):
        raise ValueError(f"the density {name} holds NaN or infinity; check its formula")
    if is_negative(lowest, highest):
        raise ValueError(
            f"the density {name} is negative ({lowest:.6g}); start from non-negative values, and "
            "interpolate them, since a projection can undershoot"
        )
    if max_density is not None and highest > max_density * (1 + 10 * ROUND_OFF):
        raise ValueError(
            f"the density {name} reaches {highest:.6g}, above max_density = {max_density:g}; "
            "start from a lower density, or raise max_density"
        )


def require_value_function(u: Function) -> None:
    require_field(u, "u")
    if anywhere(u.function_space().mesh().comm, ~np.isfinite(u.dat.data_ro)):
        raise ValueError("the value function u holds NaN or infinity; check its formula")
