"""A Hamiltonian at the vertices, compiled: its extrema over slopes, and bounds on D_pH."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from firedrake import VectorFunctionSpace

from ...discrete.cells import sizes
from ...discrete.loops import Loops
from ...discrete.parallel import anywhere, largest, smallest
from ...discrete.watch import Watch
from ...errors import UndefinedHamiltonian
from ..base import Problem
from . import degrees
from .curvature import has_one_curvature
from .program import Program, constant_component
from .stencil import any_by_vertex, by_vertex

# A search for the largest |D_pH| ends within this factor of it. A closer one needs far more boxes.
MARGIN = 1.25
FAR = 2.0**200  # a slope beside which the constant term of an affine D_pH is lost
_SEARCH, _ENCLOSURE, _ON_AXES, _POINT = range(4)  # as in vertices.c


class Extrema:
    """The numerical Hamiltonian of one array of slopes, as that stood at the last `find`.

    Attributes:
        values: NaN where H has no value, and -inf where a state constraint leaves no way to go.
        attained, gradients: The slope that it picks, and the derivative in p there.
    """

    def __init__(self, shape: tuple[int, ...], bind: Callable[..., Callable[..., int]]) -> None:
        self.values = np.zeros(shape[0])
        self.gradients, self.attained = by_vertex(*shape), by_vertex(*shape)
        self._find = bind(self.values, self.gradients.T, self.attained.T)

    def find(self, rows: np.ndarray | None = None) -> bool:
        """At all vertices, or at `rows` alone. Returns whether a value is NaN there."""
        return self._find(len(self.values if rows is None else rows), rows) > 0


class PointwiseHamiltonian:
    """Slopes are indexed by vertex, by axis of its frame, and by side: along it, then against.

    Attributes:
        is_affine: Whether D_pH is affine in p.
        is_enclosed: Whether it is so in pieces, so that one enclosure bounds it closely.
        homogeneity: Its degree, if it is positively homogeneous; else NaN.
        may_inflect: Whether the curvature of H may change its sign with p.
        drift_version: Counts the changes of the data in D_pH.
    """

    may_inflect, drift_version = False, 0

    def __init__(self, problem: Problem, frames: np.ndarray) -> None:
        hamiltonian, edges = problem.hamiltonian, problem.edges
        self._frames, self._mass, self.comm = frames, edges.mass, edges.comm
        program = Program(*hamiltonian.as_written())
        form = degrees.form(program.operations, program.gradient)
        self.is_affine = form in (degrees.Form.CONSTANT, degrees.Form.AFFINE)
        self.is_enclosed = form != degrees.Form.OTHER
        self.homogeneity = degrees.homogeneity(program.operations, program.gradient)
        count, dimension, _ = frames.shape
        self._loops = Loops(
            "schemes/godunov/vertices.c",
            self.comm,
            generated='#include "schemes/godunov/arithmetic.h"\n'
            + program.source("double", "n_")
            + program.source("range", "r_"),
            may_fuse=True,
            DATA=len(program.data),
            MARGIN=MARGIN,
            FAR=FAR,
            **sizes(edges.mesh),
        )

        self._operations = program.value_operations
        self._data = by_vertex(count, len(program.data))
        self._mesh = count, self._data.T, frames
        self._turns = np.zeros((2, dimension, count))
        self._proved = np.zeros(1, dtype=np.int64)
        self._constants = [constant_component(item) for item in program.data]
        self._fields = [k for k, constant in enumerate(self._constants) if constant is None]
        if self._fields:
            W = VectorFunctionSpace(edges.mesh, "CG", 1, dim=len(self._fields))
            fields = ufl.as_vector([program.data[k] for k in self._fields])
            self._integral = edges.integral(fields, W)
        self.watch = Watch(self.comm, *program.data)
        self._drift_slots = program.slots_in_gradient()
        self._drift_watch = Watch(self.comm, *(program.data[k] for k in self._drift_slots))

    def refresh(self) -> bool:
        """Follow the data, and return whether they changed."""
        is_changed = self.watch.on_change(self._read)
        if is_changed:
            self._drift_watch.on_change(self._find_turns)
        return is_changed

    def extrema(self, slopes: np.ndarray, shifts: np.ndarray | None = None) -> Extrema:
        """Those of H + shifts·p. They follow writes to an array that `by_vertex` made."""
        shifts = None if shifts is None else shifts.T
        given = *self._mesh, self._proved, shifts, *self._turns, slopes.T
        return Extrema(slopes.shape[:2], lambda *out: self._loops.bound("godunov", *given, *out))

    def speeds_between(self, slopes: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """The largest |D_pH| along each axis between the `slopes` of `rows`; inf if unbounded."""
        return self._speeds(_ENCLOSURE if self.is_enclosed else _SEARCH, slopes, rows)

    def speeds_within(self, radii: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """The same for all slopes up to `radii`."""
        cubes = np.broadcast_to(radii[:, None, None], (len(radii), self._frames.shape[1], 2))
        if self.is_norm:
            return self._speeds(_ON_AXES, cubes, rows)
        return self.speeds_between(cubes, rows)

    def speeds_at(self, slopes: np.ndarray) -> np.ndarray:
        """|D_pH| along each axis, at one slope for each vertex."""
        return self._speeds(_POINT, np.array([slopes.T, -slopes.T]).T, None)

    @property
    def is_norm(self) -> bool:
        """Whether H is convex or concave and, but for a constant, homogeneous of degree 1."""
        return self.homogeneity == 0 and not (self.may_inflect or self.is_enclosed)

    def variation(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """By what share of its size D_pH may vary, over the box that holds two sets of slopes."""
        shares = np.empty(len(first))
        self._loops.variation(*self._mesh, first.T, second.T, shares)
        return shares

    @cached_property
    def kinds(self) -> np.ndarray:
        """Vertices with the same number have the same D_pH along their axes."""
        is_turned = any_by_vertex(self._frames != np.eye(*self._frames.shape[1:]))
        varies = is_turned | any(k in self._fields for k in self._drift_slots)
        return np.where(varies, np.arange(len(varies)) + 1, 0)

    def _speeds(self, method: int, slopes: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        speeds = by_vertex(*slopes.shape[:2])
        self._loops.speeds(*self._mesh, method, len(slopes), rows, slopes.T, speeds.T)
        return speeds

    def _find_turns(self) -> None:
        self._proved[0] = self._loops.find_turns(*self._mesh, self.is_affine, *self._turns)
        self.drift_version += 1

    def _read(self) -> None:
        for k, constant in enumerate(self._constants):
            if constant is not None:
                self._data[:, k] = constant[0].values().reshape(constant[0].ufl_shape)[constant[1]]
        if self._fields:
            integrals = self._integral().reshape(-1, len(self._fields))
            self._data[:, self._fields] = integrals / self._mass[:, None]
        if anywhere(self.comm, ~np.isfinite(self._data)):
            raise UndefinedHamiltonian()
        if not self.is_enclosed:
            ranges = [
                (smallest(self.comm, part), largest(self.comm, part)) for part in self._data.T
            ]
            rows = self._data if self._fields else self._data[:1]
            is_proved = has_one_curvature(self._operations, rows, *np.reshape(ranges, (-1, 2)).T)
            self.may_inflect = anywhere(self.comm, not is_proved)
