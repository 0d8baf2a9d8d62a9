"""Boundary conditions. A boundary that has none is a wall."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from firedrake import DirichletBC
from firedrake.functionspaceimpl import WithGeometry as Space

from .coefficients import Data
from .discrete.facets import Facets
from .meshing.names import Where, boundary_ids


@dataclass(frozen=True)
class Absorbing:
    """Agents that arrive leave: ρ = 0 where noise crosses the boundary, else free outflow.

    Args:
        where: A boundary's name or id, "on_boundary", or a list of them.

    Examples:
        >>> model = fp.FokkerPlanck(fp.Generator(V, lambda x, p: -p[0]), rho, bcs=fp.Absorbing(2))
    """

    where: Where


@dataclass(frozen=True)
class Inflow:
    """The boundary flux (ρ D_pH + ε Dρ)·n = flux, for the outward normal n.

    Args:
        where: As for `Absorbing`.
        flux: Per unit length or area, and negative for an outflow; given like a source.

    Examples:
        >>> model = fp.FokkerPlanck(fp.Generator(V, lambda x, p: -p[0]), rho, bcs=fp.Inflow(1, 2))
        >>> model.run(0.1)
        >>> print(round(model.mass, 12))
        1.2
    """

    where: Where
    flux: Data


@dataclass(frozen=True)
class StateConstraint:
    """For the value function: paths may not cross the boundary, as if u = +∞ outside.

    Args:
        where: As for `Absorbing`.

    Examples:
        >>> generator = fp.Generator(V, lambda x, p: dot(p, p) / 2)
        >>> model = fp.HamiltonJacobi(generator, Function(V), fp.StateConstraint("on_boundary"))
    """

    where: Where


Condition: TypeAlias = Absorbing | Inflow | StateConstraint | DirichletBC
Conditions: TypeAlias = Condition | Iterable[Condition] | None


def named_facets(V: Space, where: Where, taken: Facets | None = None) -> dict[str, Facets]:
    """The facets of each item of `where`, by label. A facet goes to the first that has it."""
    found = {}
    for label, ids in boundary_ids(V.mesh(), where).items():
        facets = Facets.marked(V, ids)
        found[label] = facets if taken is None else facets - taken
        taken = facets if taken is None else facets | taken
    return found


def boundary_vertices(V: Space, where: Where) -> np.ndarray:
    """Marks the owned vertices on a boundary."""
    return np.any([facets.measure > 0 for facets in named_facets(V, where).values()], axis=0)
