"""Values that are prescribed at some vertices."""

from collections.abc import Callable, Iterable

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function
from ufl.core.expr import Expr

from ..boundary import dirichlet_place
from ..discrete.edges import Edges
from ..discrete.facets import Facets
from ..discrete.internals import boundary_value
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
    """A `DirichletBC`. Its label names its boundaries, or is "nodes" if it holds other vertices."""

    def __init__(self, bc: DirichletBC) -> None:
        V = bc.function_space()
        for name in ("function_arg", "apply", "node_set"):
            if getattr(type(bc), name) is not getattr(DirichletBC, name):
                raise TypeError(
                    f"{type(bc).__name__} overrides DirichletBC.{name}, which this package does "
                    "not follow; override only `nodes`, and give the value as UFL or a Function"
                )
        where, self._marks = dirichlet_place(bc)
        self.label = "nodes" if where is None else "+".join(boundary_ids(V.mesh(), where))
        self.vertices = np.flatnonzero(self._marks)
        self.bc, self._nodes = bc, vars(bc).get("nodes")
        self._comm = V.mesh().comm
        self._given = None

    @property
    def expression(self) -> Expr:
        """The present value, which the caller may have replaced."""
        return boundary_value(self.bc)

    def refresh(self) -> bool:
        if self._nodes is not (nodes := vars(self.bc).get("nodes")):
            if anywhere(self._comm, dirichlet_place(self.bc)[1] != self._marks):
                raise ValueError(
                    f"the nodes of the DirichletBC on {self.label} have changed since the model "
                    "was built; build it anew"
                )
            self._nodes = nodes
        if self._given is not (given := self.expression):
            self._given, self._watch = given, Watch(self._comm, given)
        self._watch.on_change(self._read)
        return False

    def signals(self, edges: Edges, clock: Constant) -> Iterable[Signal]:
        return signals_of([self.expression], edges, clock, 0, self.vertices)

    def _read(self) -> None:
        data = self.bc.function_arg
        if isinstance(data, Function):
            self.values = data.dat.data_ro[self.vertices]
        else:
            self.values = np.full(len(self.vertices), float(data))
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
