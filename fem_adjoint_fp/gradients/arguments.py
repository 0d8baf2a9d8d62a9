"""The data behind what a user passes, and the taping of results that have no derivative yet."""

from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass, replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from firedrake import Constant, DirichletBC, Function, SpatialCoordinate
from firedrake.functionspaceimpl import WithGeometry as Space
from pyadjoint import Tape, annotate_tape, set_working_tape
from ufl.core.expr import Expr

from ..boundary import Absorbing, Inflow, Open, Region, StateConstraint, region_indicators
from ..coefficients import Nonlocal, call_by_name
from ..discrete.annotation import unannotated
from ..discrete.internals import boundary_value
from ..discrete.tape import Undifferentiated
from ..discrete.watch import inputs_in
from ..generator import Generator

P = ParamSpec("P")
R = TypeVar("R")


def data_behind(V: Space, *arguments: Any, rho: Function | None = None) -> list[Expr]:
    """The Functions and Constants that these arguments read. A `Nonlocal` is tried on `rho`."""
    with unannotated():
        ones = Function(V).assign(1)
    found: list[Expr] = []
    for part in _parts(arguments):
        if isinstance(part, Nonlocal):
            found += _read_by(part, ones if rho is None else rho)
            continue
        with unannotated():
            found += _expressions(part, V, ones)
    return [item for item in inputs_in(*found) if item is not ones]


def is_nonlocal(*arguments: Any) -> bool:
    return any(isinstance(part, Nonlocal) for part in _parts(arguments))


def places_in(V: Space, *arguments: Any) -> dict[str, list[Expr]]:
    """The data among these arguments that are read once, by their names."""
    parts = list(_parts(arguments))
    return {
        "a weight": [part.weight for part in parts if isinstance(part, Generator)],
        "a Region": data_behind(V, [part for part in parts if isinstance(part, Region)]),
        "a restart": data_behind(
            V, [part.restart for part in parts if isinstance(part, Absorbing)]
        ),
    }


def undifferentiated(solver: Callable[P, R]) -> Callable[P, R]:
    """For a function of a generator. A gradient that needs its results is refused."""

    @wraps(solver)
    def taped(*arguments: P.args, **options: P.kwargs) -> R:
        with unannotated():
            result: Any = solver(*arguments, **options)
        if not annotate_tape():
            return result
        given = (*arguments, *options.values())
        V = next(item.V for item in given if isinstance(item, Generator))
        block = Undifferentiated(solver.__name__, V.mesh(), data_behind(V, *given))
        values = vars(result) if is_dataclass(result) else {"": result}
        numbers = {name: value for name, value in values.items() if isinstance(value, float)}
        functions = [part for part in _parts(list(values.values())) if isinstance(part, Function)]
        outputs = block.put_on_tape([*numbers.values(), *functions])
        return replace(result, **dict(zip(numbers, outputs, strict=False))) if numbers else result

    return taped


def _parts(argument: Any) -> Iterator[Any]:
    yield argument
    if isinstance(argument, Absorbing | Inflow | Open | StateConstraint):
        argument = [getattr(argument, field.name) for field in fields(argument)]
    if isinstance(argument, list | tuple | set | frozenset):
        for item in argument:
            yield from _parts(item)


def _expressions(part: Any, V: Space, ones: Function) -> list[Expr]:
    if isinstance(part, Generator):
        return part.data(ones)
    if isinstance(part, DirichletBC):
        return [boundary_value(part)]
    if isinstance(part, Region):
        return list(region_indicators(V, [part]).values()) if callable(part.where) else []
    if callable(part) and not isinstance(part, Expr):
        offered = dict(x=SpatialCoordinate(V.mesh()), t=Constant(0.0), rho=ones, u=ones)
        part = call_by_name(part, "function", **offered)
    return [part] if isinstance(part, Expr) else []


def _read_by(data: Nonlocal, rho: Function) -> list[Expr]:
    """Python shows what it reads only by running, so it runs once on a tape of its own."""
    with unannotated():
        trial = Function(rho.function_space(), val=np.array(rho.dat.data_ro_with_halos))
    with set_working_tape(Tape()) as tape:
        result = data.function(trial)
    read = [item.output for block in tape.get_blocks() for item in block.get_dependencies()]
    return [item for item in (*read, result) if isinstance(item, Expr) and item is not trial]
