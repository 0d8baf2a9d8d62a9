"""A user's boundary conditions on the mesh, for models, stationary solvers and games alike."""

import operator
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function
from firedrake.functionspaceimpl import WithGeometry as Space
from ufl.core.expr import Expr

from ..boundary import (
    Absorbing,
    Condition,
    Conditions,
    Inflow,
    Open,
    StateConstraint,
    Where,
    boundary_vertices,
    named_facets,
    named_regions,
    split_regions,
)
from ..discrete.facets import Facets
from ..discrete.parallel import anywhere
from ..discrete.watch import Watch
from ..errors import StepError
from ..generator import Generator
from ..meshing.names import boundary_ids
from ..schemes.base import ValueOperator
from ..schemes.operator import Operator

FOR_DENSITY = (Absorbing, Inflow, DirichletBC)
FOR_GAME = (*FOR_DENSITY, StateConstraint)
FOR_VALUE = (Absorbing, StateConstraint, DirichletBC, Open)
# The exits of a game are those of its density, and a density cannot come back over an open edge.
FOR_VALUE_OF_GAME = (StateConstraint, DirichletBC)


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
        self.absorbing = _absorbing_facets(V, for_rho)
        self.inflows = [bc for bc in for_rho if isinstance(bc, Inflow)]
        self.density, self.value = (
            _dirichlet(V, for_rho, {}),
            _dirichlet(V, for_u, _absorbing_facets(V, for_u, (StateConstraint, Open))),
        )
        self._constrained = _outer_facets(V, for_rho + for_u, StateConstraint)
        self._open = _outer_facets(V, for_u, Open)
        self.dirichlet = marked(self.density + self.value, V.dof_dset.size)
        for facets in self.absorbing.values():
            self.dirichlet |= facets.measure > 0

    @classmethod
    def of_game(cls, V: Space, bcs: Conditions, value_bcs: Conditions) -> "BoundaryConditions":
        return cls(V, bcs, value_bcs, FOR_GAME, allowed_for_value=FOR_VALUE_OF_GAME)

    def operator(
        self,
        generator: Generator,
        u: Function | None,
        rho: Function | None,
        t: Constant,
        max_density: float | None = None,
    ) -> Operator:
        """The generator under these conditions."""
        return generator.operator(
            u, rho, t, max_density=max_density, constrained=self._constrained, held=self.dirichlet
        )

    def value_operator(
        self, generator: Generator, u: Function, rho: Function | None, t: Constant, order: int
    ) -> ValueOperator:
        """The same for u alone, which needs no drift in the cells."""
        given = dict(constrained=self._constrained, open=self._open, dirichlet=self.dirichlet)
        return generator._unassembled(u, rho, t, **given).for_values(order)

    def density_dirichlet(self, viscosity: Expr) -> list["Dirichlet"]:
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
        return {key: part.measure > 0 for key, part in _absorbing_facets(self._V, others).items()}


class Dirichlet:
    """Prescribed `values` at `vertices`, on the boundary `label`."""

    label: str
    vertices: np.ndarray
    values: np.ndarray

    def refresh(self) -> bool:
        """Follow the data; return whether `vertices` may have changed."""
        raise NotImplementedError

    def impose(self, values: np.ndarray) -> np.ndarray:
        """Set the present values, and return the change at `vertices`."""
        self.refresh()
        change = self.values - values[self.vertices]
        values[self.vertices] = self.values
        return change


class ZeroDirichlet(Dirichlet):
    def __init__(self, label: str, marks: np.ndarray) -> None:
        self.label, self.vertices = label, np.flatnonzero(marks)
        self.values = np.zeros(len(self.vertices))

    def refresh(self) -> bool:
        return False


class GivenDirichlet(Dirichlet):
    def __init__(self, bc: DirichletBC) -> None:
        V = bc.function_space()
        self.label = "+".join(boundary_ids(V.mesh(), bc.sub_domain))
        self.vertices = np.flatnonzero(boundary_vertices(V, bc.sub_domain))
        self._bc = bc
        self._comm = V.mesh().comm
        self._field = Function(V)
        self._given = None

    def refresh(self) -> bool:
        # Reading `function_arg` interpolates it anew, which costs more than a small step.
        if self._given is not self._bc._function_arg:
            self._given = self._bc._function_arg
            self._watch = Watch(self._comm, ufl.as_ufl(self._bc._original_arg))
        self._watch.on_change(self._read)
        return False

    def _read(self) -> None:
        data = self._bc.function_arg
        if isinstance(data, ufl.classes.ConstantValue):
            self.values = np.full(len(self.vertices), float(data))
        else:
            if data.function_space() != self._field.function_space():
                data = self._field.assign(data)
            self.values = data.dat.data_ro[self.vertices]
        if anywhere(self._comm, ~np.isfinite(self.values)):
            raise StepError(f"the DirichletBC on {self.label} evaluates to NaN or infinity")


class AbsorbingDirichlet(Dirichlet):
    """ρ = 0 on the part of an absorbing boundary that noise can cross, and on inner curves."""

    def __init__(self, label: str, facets: Facets, viscosity: Expr) -> None:
        self.label = label
        size = ufl.tr(viscosity) if viscosity.ufl_shape else viscosity
        self._across = facets.integral(lambda normal: ufl.dot(viscosity * normal, normal))
        self._size = facets.integral(lambda _: size)
        self._inner = (facets - Facets.exterior(facets.V)).measure > 0
        self._watch = Watch(facets.V.mesh().comm, viscosity)

    def refresh(self) -> bool:
        return self._watch.on_change(self._find_vertices)

    def _find_vertices(self) -> None:
        self.vertices = np.flatnonzero((self._across() > 1e-12 * self._size()) | self._inner)
        self.values = np.zeros(len(self.vertices))


def marked(conditions: Iterable[Dirichlet], size: int) -> np.ndarray:
    """Marks the vertices of any of the conditions."""
    marks = np.zeros(size, dtype=bool)
    for bc in conditions:
        marks[bc.vertices] = True
    return marks


def _checked(bcs: Conditions, V: Space, allowed: tuple[type, ...], unknown: str) -> list[Condition]:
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


def _dirichlet(
    V: Space, conditions: Sequence[Condition], zeros: dict[str, Facets]
) -> list[Dirichlet]:
    """0 on `zeros` and in absorbing regions, and then the given values, which win over that."""
    absorbing = [split_regions(bc.where)[1] for bc in conditions if isinstance(bc, Absorbing)]
    marks = {label: facets.measure > 0 for label, facets in zeros.items()}
    marks |= named_regions(V, sum(absorbing, []))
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
    wheres += [bc.sub_domain for bc in conditions if isinstance(bc, DirichletBC)]
    taken = _all_facets(V, wheres)
    found: dict[str, Facets] = {}
    for bc in conditions:
        if isinstance(bc, Absorbing) and (where := split_regions(bc.where)[0]) is not None:
            for label, facets in named_facets(V, where, taken).items():
                found.setdefault(label, facets)
                taken = facets if taken is None else facets | taken
    return found
