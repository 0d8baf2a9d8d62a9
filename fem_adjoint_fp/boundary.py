"""Boundary conditions. A boundary that has none is a wall."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np
from firedrake import DirichletBC
from firedrake.functionspaceimpl import WithGeometry as Space

from .discrete.facets import Facets
from .expressions import Data
from .meshing.names import Where, boundary_ids


@dataclass(frozen=True)
class Absorbing:
    """Agents that arrive leave: ρ = 0 where noise crosses the boundary, else free outflow."""

    where: Where


@dataclass(frozen=True)
class Inflow:
    """A prescribed flux into the domain, per unit length or area; negative for an outflow."""

    where: Where
    flux: Data


@dataclass(frozen=True)
class StateConstraint:
    """For the value function: paths may not cross this boundary."""

    where: Where


Condition: TypeAlias = Absorbing | Inflow | StateConstraint | DirichletBC
Conditions: TypeAlias = Condition | Iterable[Condition] | None
DENSITY_CONDITIONS = (Absorbing, Inflow, DirichletBC)
VALUE_CONDITIONS = (StateConstraint, DirichletBC)


def checked_conditions(
    bcs: Conditions, V: Space, allowed: tuple[type, ...], unknown: str
) -> list[Condition]:
    """`bcs` as a list, if each is of a kind that makes sense for this unknown."""
    conditions = [bcs] if isinstance(bcs, Condition | str | type) else list(bcs or ())
    for condition in conditions:
        if isinstance(condition, type):
            raise TypeError(f"{condition.__name__} in bcs is a class; call it with its boundary")
        if not isinstance(condition, allowed):
            kinds = ", ".join(kind.__name__ for kind in allowed)
            raise ValueError(
                f"{type(condition).__name__} is no boundary condition for {unknown}; "
                f"use one of {kinds}"
            )
        if isinstance(condition, DirichletBC) and condition.function_space() != V:
            raise ValueError(f"a DirichletBC must be on the space of {unknown}")
    return conditions


def named_facets(V: Space, where: Where, taken: Facets | None = None) -> dict[str, Facets]:
    """The facets of each item of `where`, by label. A facet goes to the first that has it."""
    found = {}
    for label, ids in boundary_ids(V.mesh(), where).items():
        facets = Facets.marked(V, ids)
        found[label] = facets if taken is None else facets - taken
        taken = facets if taken is None else facets | taken
    return found


def all_facets(V: Space, wheres: Iterable[Where]) -> Facets | None:
    parts = [facets for where in wheres for facets in named_facets(V, where).values()]
    return reduce(operator.or_, parts) if parts else None


def absorbing_facets(V: Space, conditions: Sequence[Condition]) -> dict[str, Facets]:
    """The facets of each `Absorbing` boundary by label, less those with another condition."""
    wheres = [bc.where for bc in conditions if isinstance(bc, Inflow)]
    wheres += [bc.sub_domain for bc in conditions if isinstance(bc, DirichletBC)]
    taken = all_facets(V, wheres)
    found: dict[str, Facets] = {}
    for bc in conditions:
        if isinstance(bc, Absorbing):
            for label, facets in named_facets(V, bc.where, taken).items():
                found.setdefault(label, facets)
                taken = facets if taken is None else facets | taken
    return found


def boundary_vertices(V: Space, where: Where) -> np.ndarray:
    """Marks the owned vertices on a boundary."""
    return np.any([facets.measure > 0 for facets in named_facets(V, where).values()], axis=0)


def dirichlet_vertices(bc: DirichletBC) -> np.ndarray:
    """The owned vertices that `bc` fixes."""
    V = bc.function_space()
    return np.flatnonzero(boundary_vertices(V, bc.sub_domain))


def held_vertices(V: Space, conditions: Sequence[Condition]) -> np.ndarray:
    """Marks the owned vertices where paths end."""
    held = np.zeros(V.dof_dset.size, dtype=bool)
    for facets in absorbing_facets(V, conditions).values():
        held |= facets.measure > 0
    for condition in conditions:
        if isinstance(condition, DirichletBC):
            held[dirichlet_vertices(condition)] = True
    return held


def constrained_facets(V: Space, conditions: Iterable[Condition]) -> Facets | None:
    return all_facets(V, [bc.where for bc in conditions if isinstance(bc, StateConstraint)])
