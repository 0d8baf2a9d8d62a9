"""A user's boundary conditions on the mesh, for models, stationary solvers and games alike."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant, DirichletBC, Function
from firedrake.functionspaceimpl import WithGeometry as Space
from ufl.core.expr import Expr

from ..boundary import (
    Absorbing,
    Condition,
    Conditions,
    Inflow,
    Open,
    Region,
    StateConstraint,
    Where,
    checked_conditions,
    dirichlet_place,
    marked_regions,
    named_facets,
    region_indicators,
    require_plain_exits,
    split_regions,
)
from ..discrete.facets import Facets
from ..discrete.parallel import anywhere
from ..generator import Generator
from ..meshing.names import boundary_ids
from ..schemes.base import ValueOperator
from ..schemes.operator import Operator
from .dirichlet import AbsorbingDirichlet, Dirichlet, GivenDirichlet, ZeroDirichlet, marked

FOR_DENSITY = (Absorbing, Inflow, DirichletBC)
FOR_GAME = (*FOR_DENSITY, StateConstraint)
FOR_VALUE = (Absorbing, StateConstraint, DirichletBC, Open)
# The exits of a game are those of its density, and a density cannot come back over an open edge.
FOR_VALUE_OF_GAME = (StateConstraint, DirichletBC)


class ExitPart(NamedTuple):
    """An `Absorbing` condition, the labels of its parts, and the indicators of its regions."""

    bc: Absorbing
    labels: set[str]
    regions: dict[str, Expr]


class BoundaryConditions:
    """`bcs` are the density's, of the kinds `allowed`, and `value_bcs` those of u.

    Attributes:
        absorbing: The facets of each `Absorbing` boundary, less those with another condition.
        inflows: The prescribed boundary fluxes.
        density, value: The Dirichlet conditions given for each field.
        dirichlet: Marks the owned vertices where paths end: absorbing, or with a given value.
    """

    def __init__(
        self,
        V: Space,
        bcs: Conditions = (),
        value_bcs: Conditions = (),
        allowed: tuple[type, ...] = FOR_DENSITY,
        unknown: str = "the density",
        allowed_for_value: tuple[type, ...] = FOR_VALUE,
    ) -> None:
        self._V = V
        self._bcs = for_rho = _checked(bcs, V, allowed, unknown)
        for_u = _checked(value_bcs, V, allowed_for_value, "the value function")
        require_plain_exits(for_u, "the value function")
        self.absorbing = _absorbing_facets(V, for_rho)
        self.exit_parts = list(_exit_parts(V, for_rho))
        self.inflows = [bc for bc in for_rho if isinstance(bc, Inflow)]
        self.density, self.value = (
            _dirichlet(V, for_rho, {}),
            _dirichlet(V, for_u, _absorbing_facets(V, for_u, (StateConstraint, Open))),
        )
        self._constrained = _outer_facets(V, for_rho + for_u, StateConstraint)
        self._open = _outer_facets(V, for_u, Open)
        self.dirichlet = marked(self.density + self.value, V.dof_dset.size)
        for facets in self.absorbing.values():
            self.dirichlet |= facets.vertices

    @classmethod
    def of_game(cls, V: Space, bcs: Conditions, value_bcs: Conditions) -> "BoundaryConditions":
        conditions = cls(V, bcs, value_bcs, FOR_GAME, allowed_for_value=FOR_VALUE_OF_GAME)
        require_plain_exits(conditions._bcs, "a game")
        return conditions

    def operator(
        self,
        generator: Generator,
        u: Function | None,
        rho: Function | None,
        t: Constant,
        max_density: float | None = None,
        is_game: bool = False,
    ) -> Operator:
        """The generator under these conditions."""
        given = dict(max_density=max_density, constrained=self._constrained, is_game=is_game)
        return generator._assembled(u, rho, t, dirichlet=self.dirichlet, **given)

    def value_operator(
        self, generator: Generator, u: Function, rho: Function | None, t: Constant, order: int
    ) -> ValueOperator:
        """The same for u alone, which needs no drift in the cells."""
        given = dict(constrained=self._constrained, open=self._open, dirichlet=self.dirichlet)
        return generator._unassembled(u, rho, t, **given).for_values(order)

    @property
    def labels(self) -> set[str]:
        """Those of all `Absorbing` boundaries and regions."""
        return {label for part in self.exit_parts for label in part.labels}

    def density_dirichlet(self, viscosity: Expr) -> list[Dirichlet]:
        """All that hold for a density which is stepped in time."""
        zeros = [AbsorbingDirichlet(*boundary, viscosity) for boundary in self.absorbing.items()]
        return [*zeros, *self.density]

    @cached_property
    def exits(self) -> dict[str, np.ndarray]:
        """The vertices of `dirichlet`, marked by the label of their first boundary."""
        exits: dict[str, np.ndarray] = {}
        free = self.dirichlet.copy()
        given = [(bc.label, marked([bc], len(free))) for bc in self.density + self.value]
        for label, vertices in (*self._free_exits.items(), *given):
            exits[label] = exits.get(label, False) | (vertices & free)
            free &= ~vertices
        return exits

    def exit_values(self) -> np.ndarray:
        """u and ρ of a game at the vertices of `dirichlet`: 0 unless they are given."""
        comm, (u, rho) = self._V.mesh().comm, np.zeros((2, len(self.dirichlet)))
        for values, conditions in ((u, self.value), (rho, self.density)):
            for bc in conditions:
                bc.impose(values)
        # Boundaries share their corners, so only an exit filled all over is a contradiction.
        if anywhere(comm, rho < 0) or any(
            anywhere(comm, vertices) and not anywhere(comm, vertices & (rho == 0))
            for vertices in self._free_exits.values()
        ):
            raise ValueError(
                "a DirichletBC in bcs gives the density, which may not be negative and is 0 on an "
                "Absorbing boundary; the cost of leaving is a DirichletBC in value_bcs"
            )
        return np.stack([u, rho])[:, self.dirichlet]

    @cached_property
    def _free_exits(self) -> dict[str, np.ndarray]:
        others = [bc for bc in self._bcs if not isinstance(bc, DirichletBC)]
        return {key: part.vertices for key, part in _absorbing_facets(self._V, others).items()}


def _checked(bcs: Conditions, V: Space, allowed: tuple[type, ...], unknown: str) -> list[Condition]:
    conditions = checked_conditions(bcs, allowed, unknown)
    if any(isinstance(bc, DirichletBC) and bc.function_space() != V for bc in conditions):
        raise ValueError(f"a DirichletBC must be on the space of {unknown}")
    return conditions


def _exit_parts(V: Space, conditions: Sequence[Condition]) -> Iterator[ExitPart]:
    """The regions that have no name are numbered through all conditions."""
    regions: list[Region] = []
    for bc in (bc for bc in conditions if isinstance(bc, Absorbing)):
        boundaries, own = split_regions(bc.where)
        earlier, regions = region_indicators(V, regions), regions + own
        found = {
            key: item for key, item in region_indicators(V, regions).items() if key not in earlier
        }
        labels = set() if boundaries is None else set(boundary_ids(V.mesh(), boundaries))
        yield ExitPart(bc, labels | set(found), found)


def _dirichlet(
    V: Space, conditions: Sequence[Condition], zeros: dict[str, Facets]
) -> list[Dirichlet]:
    """0 on `zeros` and in absorbing regions, and then the given values, which win over that."""
    parts = [part for part in _exit_parts(V, conditions) if part.bc.rate is None]
    marks = {label: facets.vertices for label, facets in zeros.items()}
    marks |= marked_regions(V, {key: item for part in parts for key, item in part.regions.items()})
    given = [GivenDirichlet(bc) for bc in conditions if isinstance(bc, DirichletBC)]
    return [*(ZeroDirichlet(*item) for item in marks.items()), *given]


def _outer_facets(
    V: Space, conditions: Sequence[Condition], kind: type[StateConstraint | Open]
) -> Facets | None:
    wheres = [bc.where for bc in conditions if isinstance(bc, kind)]
    if any(split_regions(where)[1] for where in wheres):
        raise ValueError(
            f"{kind.__name__} takes a boundary, not a Region; cut a hole into the mesh, or give "
            "a forbidden region a high running cost"
        )
    facets = _all_facets(V, wheres)
    if facets is not None and anywhere(V.mesh().comm, (facets - Facets.exterior(V)).shares > 0):
        raise ValueError(f"{kind.__name__} takes a boundary, not a curve inside the mesh")
    return facets


def _all_facets(V: Space, wheres: Iterable[Where]) -> Facets | None:
    parts = [facets for where in wheres for facets in named_facets(V, where).values()]
    return reduce(operator.or_, parts) if parts else None


def _absorbing_facets(
    V: Space, conditions: Sequence[Condition], others: Any = Inflow
) -> dict[str, Facets]:
    """The facets of each `Absorbing` boundary by label, less those with another condition."""
    wheres = [bc.where for bc in conditions if isinstance(bc, others)]
    places = [dirichlet_place(bc)[0] for bc in conditions if isinstance(bc, DirichletBC)]
    wheres += [where for where in places if where is not None]
    walls = [bc for bc in conditions if isinstance(bc, Absorbing) and bc.rate is not None]
    wheres += [where for bc in walls if (where := split_regions(bc.where)[0]) is not None]
    taken = _all_facets(V, wheres)
    found: dict[str, Facets] = {}
    for bc in conditions:
        is_exit = isinstance(bc, Absorbing) and bc.rate is None
        if is_exit and (where := split_regions(bc.where)[0]) is not None:
            for label, facets in named_facets(V, where, taken).items():
                found.setdefault(label, facets)
                taken = facets if taken is None else facets | taken
    return found
