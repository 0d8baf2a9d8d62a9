"""Values that are prescribed at some vertices."""

from collections.abc import Callable, Iterable

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function
from ufl.core.expr import Expr

from ..boundary import (
    boundary_vertices,
)
from ..discrete.edges import Edges
from ..discrete.facets import Facets
from ..discrete.parallel import anywhere
from ..discrete.watch import Watch
from ..errors import StepError
from ..meshing.names import boundary_ids
from .signals import Signal, signals_of


class Dirichlet:
    """Prescribed `values` at `vertices`, on the boundary `label`."""

    label: str
    vertices: np.ndarray
    values: np.ndarray

    def refresh(self) -> bool:
        """Follow the data; return whether `vertices` may have changed."""
        raise NotImplementedError

    def signals(self, edges: Edges, clock: Constant) -> Iterable[Signal]:
        return ()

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

    def signals(self, edges: Edges, clock: Constant) -> Iterable[Signal]:
        return signals_of([ufl.as_ufl(self._bc._original_arg)], edges, clock, 0, self.vertices)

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
        self.label, self._watch = label, Watch(facets.V.mesh().comm, viscosity)
        self._inner = (facets - Facets.exterior(facets.V)).vertices
        self._crosses: Callable[[], np.ndarray]
        if viscosity.ufl_shape:
            across = facets.integral(lambda normal: ufl.dot(viscosity * normal, normal))
            size = facets.integral(lambda _: ufl.tr(viscosity))
            self._crosses = lambda: across() > 1e-12 * size()
        elif isinstance(viscosity, Constant):
            self._crosses = lambda: facets.vertices & (float(viscosity) > 0)
        else:
            size = facets.integral(lambda _: viscosity)
            self._crosses = lambda: size() > 0

    def refresh(self) -> bool:
        return self._watch.on_change(self._find_vertices)

    def _find_vertices(self) -> None:
        self.vertices = np.flatnonzero(self._crosses() | self._inner)
        self.values = np.zeros(len(self.vertices))


def marked(conditions: Iterable[Dirichlet], size: int) -> np.ndarray:
    """Marks the vertices of any of the conditions."""
    marks = np.zeros(size, dtype=bool)
    for bc in conditions:
        marks[bc.vertices] = True
    return marks
