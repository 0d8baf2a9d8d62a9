"""Calling a user's function, once, for the UFL that it returns."""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function
from ufl.classes import FloatValue
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .discrete.parallel import anywhere


def call_by_name(function: Callable[..., Any], name: str, *leading: Any, **offered: Any) -> Any:
    """The UFL of `function` for `leading`, and for those of `offered` that it declares."""
    parameters = list(inspect.signature(function).parameters.values())[len(leading) :]
    arguments = {}
    for parameter in parameters:
        if offered.get(parameter.name) is not None:
            arguments[parameter.name] = offered[parameter.name]
        elif parameter.default is not parameter.empty or parameter.kind in (
            parameter.VAR_POSITIONAL,
            parameter.VAR_KEYWORD,
        ):
            continue
        elif parameter.name in offered:
            raise ValueError(
                f"the {name} declares {parameter.name}, but none is given here; "
                f"pass {parameter.name}=... or remove the parameter"
            )
        else:
            raise ValueError(
                f"the {name} declares the parameter {parameter.name!r}; "
                f"it may declare only {', '.join(offered)}, by those names"
            )
    stand_ins = {key: _stand_in(arguments[key]) for key in ("t", "rho") if key in arguments}
    try:
        result = function(*leading, **arguments | stand_ins)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"the {name} failed on UFL arguments ({error}); use UFL's functions, such as sqrt and "
            "conditional, not NumPy's, math's or `if`, and note that x and p are vectors"
        ) from error
    if "rho" in stand_ins and _holds_nan(result, stand_ins["rho"]):
        raise ValueError(
            f"the {name} reads the values of rho, but is called only once, for its UFL; wrap a "
            "source, coupling or cost in fp.Nonlocal, and give a Hamiltonian a Constant or a "
            "Function that a callback updates"
        )
    if not stand_ins or not isinstance(result, Expr):
        return result
    return ufl.replace(result, {stand_ins[key]: arguments[key] for key in stand_ins})


class _Time(Constant):
    def __float__(self) -> float:
        raise TypeError("t is a symbol here, and has no value")


def _stand_in(data: Expr) -> Expr:
    """Without a value, since `math.sin(t)` or `assemble(rho * dx)` would keep the first one."""
    if not isinstance(data, Function):
        return _Time(0.0)
    V = data.function_space()
    return Function(V, val=np.full(V.node_count, np.nan))


def _holds_nan(result: Any, rho: Function) -> bool:
    """Whether a number computed from the stand-in `rho` has entered `result`."""
    parts = traverse_unique_terminals(result) if isinstance(result, Expr) else [result]
    values = [
        part.dat.data_ro if isinstance(part, Function | Constant) else float(part)
        for part in parts
        if part is not rho and isinstance(part, Function | Constant | FloatValue | Real)
    ]
    return anywhere(rho.comm, any(np.isnan(value).any() for value in values))
