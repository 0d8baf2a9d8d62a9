"""Boundary conditions. A boundary that has none is a wall."""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import ufl
from firedrake import DirichletBC, Function, FunctionSpace, SpatialCoordinate
from firedrake.functionspaceimpl import WithGeometry as Space
from ufl.core.expr import Expr

from .coefficients import Data, call_by_name
from .discrete.facets import Facets
from .discrete.internals import given_nodes
from .discrete.parallel import anywhere
from .discrete.space import vertex_integral
from .meshing import names
from .meshing.names import listed


@dataclass(frozen=True)
class Region:
    """A part of the domain, which serves as an exit or a target where a boundary would.

    It holds the vertices that lie in it, so its edge is off by up to a cell, unless it is a region
    of the mesh. For `Inflow` it selects the boundary in it.

    Args:
        where: A region's name or id, a list of them, or a function of x that returns a UFL
            condition.

    Examples:
        >>> u = fp.solve_eikonal(V, fp.Region(lambda x: x[0] < 0.51))
        >>> print(round(assemble(u * dx), 3))
        0.125
    """

    where: names.Where | Callable[[Expr], Any]


Where: TypeAlias = str | int | Region | Iterable[str | int | Region]


@dataclass(frozen=True)
class Absorbing:
    """Agents that arrive leave: ρ = 0 where noise crosses the boundary, else free outflow.

    For a value function it is an exit that costs nothing: u = 0. It leaves out the facets that
    have another condition, so "on_boundary" beside an `Inflow` opens the rest of the boundary.
    A vertex that they share absorbs. In any `bcs` or `exits`, `where` alone stands for it.

    Args:
        where: A boundary's name or id, "on_boundary", a `Region`, or a list of them.
        rate: Makes it absorb in part: the flux is rate·ρ, and in a region the loss. It is given
            like a source.
        restart: The point at which those who leave come back at once, or their density there.
            They count in a model's `outflow` and in its `produced`.

    Examples:
        >>> model = fp.FokkerPlanck(fp.Generator(V, lambda x, p: -p[0]), rho, bcs=fp.Absorbing(2))
    """

    where: Where
    _: KW_ONLY
    rate: Data | None = None
    restart: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.rate, Real) and not float(self.rate) >= 0:
            raise ValueError(f"rate must be zero or positive, not {self.rate!r}")


@dataclass(frozen=True)
class Inflow:
    """The boundary flux (ρ D_pH + ε Dρ)·n = flux, for the outward normal n, whatever the drift.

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

    H must be convex. Only velocities that keep inside are chosen, and noise is reflected.

    Args:
        where: As for `Absorbing`.

    Examples:
        >>> generator = fp.Generator(V, lambda x, p: dot(p, p) / 2)
        >>> model = fp.HamiltonJacobi(generator, Function(V), fp.StateConstraint("on_boundary"))
    """

    where: Where


@dataclass(frozen=True)
class Open:
    """For the value function: an artificial edge of the domain, which paths cross freely.

    Beyond it u goes on with the slope that it has at the edge, and noise does not bend it. In a
    stationary problem without a discount, a path that crosses it never ends. Games refuse it.

    Args:
        where: As for `Absorbing`.

    Examples:
        >>> u = Function(V).interpolate(x)
        >>> fp.HamiltonJacobi(fp.Generator(V, lambda x, p: p[0]), u, fp.Open(1)).run(2)
        >>> print(round(assemble(u * dx), 3))
        -1.5
    """

    where: Where


Condition: TypeAlias = Absorbing | Inflow | Open | StateConstraint | DirichletBC
Conditions: TypeAlias = Condition | Iterable[Condition] | None  # A `Where` is an `Absorbing`.
Exits: TypeAlias = Absorbing | Where | Iterable[Absorbing | Where]


def read_conditions(given: Conditions | Exits) -> list[Any]:
    """Any `bcs` or `exits` as a list. A bare place is an `Absorbing`."""
    place: Any = str | Integral | Region
    return [Absorbing(item) if isinstance(item, place) else item for item in listed(given)]


def checked_conditions(given: Conditions, allowed: tuple[type, ...], unknown: str) -> list[Any]:
    """The same, if each is of a kind that makes sense for this unknown."""
    conditions = read_conditions(given)
    for condition in conditions:
        if isinstance(condition, type):
            raise TypeError(f"{condition.__name__} is a class; call it with its boundary")
        if not isinstance(condition, allowed):
            kinds = ", ".join(kind.__name__ for kind in allowed)
            raise ValueError(
                f"{type(condition).__name__} is no boundary condition for {unknown}; "
                f"use one of {kinds}"
            )
    return conditions


def require_plain_exits(conditions: Iterable[Condition], unknown: str) -> None:
    for bc in conditions:
        if isinstance(bc, Absorbing) and (bc.rate is not None or bc.restart is not None):
            raise ValueError(
                f"an Absorbing with a rate or a restart is for a density alone, not for {unknown}"
            )


def exit_places(exits: Exits, unknown: str) -> list[str | int | Region]:
    """For a solver whose exits take everyone who arrives."""
    conditions = checked_conditions(exits, (Absorbing,), unknown)
    require_plain_exits(conditions, unknown)
    return [place for bc in conditions for place in listed(bc.where)]


def split_regions(where: Where) -> tuple[Any, list[Region]]:
    """The boundaries in `where`, or None if it has only regions, and its regions."""
    items = listed(where)
    regions = [item for item in items if isinstance(item, Region)]
    others = [item for item in items if not isinstance(item, Region)]
    return others if others or not regions else None, regions


def named_facets(V: Space, where: Where, taken: Facets | None = None) -> dict[str, Facets]:
    """The facets of each item of `where`, by label. A facet goes to the first that has it."""
    boundaries, regions = split_regions(where)
    ids = {} if boundaries is None else names.boundary_ids(V.mesh(), boundaries)
    found = {label: Facets.marked(V, ids[label]) for label in ids}
    for label, vertices in named_regions(V, regions).items():
        found[label] = Facets.exterior(V).among(vertices)
        if not anywhere(V.mesh().comm, found[label].shares > 0):
            raise ValueError(f"no part of the boundary lies in the Region {label!r}")
    for label, facets in found.items():
        found[label] = facets if taken is None else facets - taken
        taken = facets if taken is None else facets | taken
    return found


def named_regions(V: Space, regions: Iterable[Region]) -> dict[str, np.ndarray]:
    """Marks the owned vertices of each."""
    return marked_regions(V, region_indicators(V, regions))


def marked_regions(V: Space, indicators: dict[str, Expr]) -> dict[str, np.ndarray]:
    found = {}
    for label, indicator in indicators.items():
        found[label] = vertex_integral(indicator, V)() > 0
        if not anywhere(V.mesh().comm, found[label]):
            raise ValueError(f"the Region {label!r} holds no vertex; widen it, or refine the mesh")
    return found


def region_indicators(V: Space, regions: Iterable[Region]) -> dict[str, Expr]:
    """1 inside each, and 0 outside. Those without a name are region, region_2, ..."""
    found, unnamed = {}, 0
    for region in regions:
        if callable(region.where):
            unnamed += 1
            found["region" + f"_{unnamed}" * (unnamed > 1)] = _indicator(V, region.where)
        else:
            ids = names.region_ids(V.mesh(), region.where)
            found |= {label: cell_indicator(V, ids[label]) for label in ids}
    return found


def cell_indicator(V: Space, ids: Iterable[int]) -> Function:
    """1 in the cells with any of these ids, else 0."""
    indicator = Function(FunctionSpace(V.mesh(), "DG", 0))
    cells = np.concatenate([V.mesh().cell_subset(value).indices for value in ids])
    indicator.dat.data[cells[cells < V.mesh().cell_set.size]] = 1
    return indicator


def boundary_vertices(V: Space, where: Where) -> np.ndarray:
    """Marks the owned vertices on the boundaries and in the regions of `where`."""
    boundaries, regions = split_regions(where)
    facets = {} if boundaries is None else named_facets(V, boundaries)
    marks = [part.vertices for part in facets.values()]
    return np.any([*marks, *named_regions(V, regions).values()], axis=0)


def dirichlet_place(bc: DirichletBC) -> tuple[Any, np.ndarray]:
    """Its boundaries, or None if it holds other nodes than theirs, and marks of its vertices."""
    V, nodes = bc.function_space(), given_nodes(bc)
    comm, size = V.mesh().comm, V.dof_dset.size
    # To Firedrake, a tuple of ids within `sub_domain` is where those boundaries meet.
    parts = [part if isinstance(part, tuple | list) else [part] for part in bc.sub_domain]
    where = [item for part in parts for item in part]

    def declared() -> np.ndarray:
        meetings = [np.all([boundary_vertices(V, item) for item in part], axis=0) for part in parts]
        return np.any(meetings, axis=0) if parts else boundary_vertices(V, where)

    is_whole = len(where) == len(parts)
    if not anywhere(comm, nodes is not None):
        marks = declared()
    else:
        nodes = np.ravel(bc.nodes if nodes is None else nodes)
        is_numbers = nodes.dtype.kind in "iu" and ((nodes >= 0) & (nodes < V.node_count)).all()
        if anywhere(comm, len(nodes) > 0 and not is_numbers):
            raise ValueError("the nodes of a DirichletBC must be this rank's numbers of vertices")
        marks = np.isin(np.arange(size), nodes)
        try:
            is_whole &= not anywhere(comm, marks != declared())
        except ValueError:  # Beside given nodes, `sub_domain` is often a placeholder.
            is_whole = False
    if not anywhere(comm, marks):
        raise ValueError(f"the DirichletBC on {bc.sub_domain} holds no vertex; check its nodes")
    return where if is_whole else None, marks


def _indicator(V: Space, function: Callable[[Expr], Any]) -> Expr:
    cure = "as in lambda x: x[0] < 1; join several with UFL's And and Or"
    if isinstance(function, Expr):
        condition = function
    else:
        condition = call_by_name(function, "Region", SpatialCoordinate(V.mesh()))
    if not isinstance(condition, ufl.classes.Condition):
        raise TypeError(f"the function of a Region must return a UFL condition, {cure}")
    return ufl.conditional(condition, 1.0, 0.0)
