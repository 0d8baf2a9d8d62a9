"""Checks of the arguments that many models take."""

from numbers import Integral, Real
from os import PathLike
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function
from ufl.algorithms.analysis import extract_type
from ufl.classes import Expr, GeometricQuantity

from ..discrete.parallel import anywhere, largest, smallest
from ..discrete.space import require_field
from ..discrete.watch import data_in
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


def checked_clock(t: Constant | Function | None) -> Constant | Function:
    if t is None:
        return Constant(0.0)
    if not _is_uniform(t) or t.ufl_shape != ():
        raise TypeError(
            "t must be a scalar Constant, such as Constant(0), or a Function in the Real space: "
            "the model assigns to it"
        )
    return t


def as_number(value: Any) -> float:
    """A number, or scalar UFL of Constants and Functions in the Real space; NaN for all else."""
    if isinstance(value, Real):
        return float(value)
    if not isinstance(value, Expr) or value.ufl_shape or value.ufl_free_indices:
        return np.nan
    if _is_uniform(value):
        return float(value)
    if extract_type(value, GeometricQuantity) or not all(map(_is_uniform, data := data_in(value))):
        return np.nan
    return float(ufl.replace(value, {item: Constant(_values(item)) for item in data}))


def _is_uniform(data: Any) -> bool:
    is_real = isinstance(data, Function) and data.ufl_element().family() == "Real"
    return is_real or isinstance(data, Constant)


def _values(data: Constant | Function) -> np.ndarray:
    return data.dat.data_ro.reshape(data.ufl_shape)


def checked_flag(value: Any, name: str) -> bool:
    """The text "False" would count as true."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def one_of(**spellings: Any) -> Any:
    """The value of a required argument that has two names."""
    given = [value for value in spellings.values() if value is not None]
    if len(given) != 1:
        raise TypeError(f"give either {' or '.join(spellings)}, which mean the same")
    return given[0]


def require_paths(**paths: Any) -> None:
    for name, path in paths.items():
        if not isinstance(path, str | PathLike | None):
            raise TypeError(f"{name} must be a path, such as 'results', not {path!r}")


def require_positive(value: Any, name: str) -> float:
    if not 0 < (number := as_number(value)) < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return number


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
    # A step may leave this much rounding, and its result must serve as a start.
    if max_density is not None and highest > max_density * (1 + 10 * ROUND_OFF):
        raise ValueError(
            f"the density {name} reaches {highest:.6g}, above max_density = {max_density:g}; "
            "start from a lower density, or raise max_density"
        )


def require_value_function(u: Function) -> None:
    require_field(u, "u")
    if anywhere(u.function_space().mesh().comm, ~np.isfinite(u.dat.data_ro)):
        raise ValueError("the value function u holds NaN or infinity; check its formula")
