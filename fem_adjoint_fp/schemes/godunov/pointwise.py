"""A Hamiltonian at the vertices, compiled: its extrema over slopes, and bounds on D_pH."""

import ctypes
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, VectorFunctionSpace
from ufl.classes import GeometricQuantity
from ufl.corealg.traversal import traverse_unique_terminals

from ...discrete.internals import c_library
from ...discrete.parallel import anywhere, largest, smallest
from ...discrete.watch import Watch
from ...errors import UndefinedHamiltonian
from ..base import Problem
from .curvature import has_one_curvature
from .program import Program, constant_component

MARGIN = 1.25  # by which the true largest |D_pH| may exceed one that was searched for
_LEVELS_PER_DOUBLING = 8
_SMOOTH_RISE = 1.2  # between two levels; below the margin, so that a bound stays one
_LOWEST_LEVEL = -400 * _LEVELS_PER_DOUBLING  # the square of that slope does not underflow


class PointwiseHamiltonian:
    """Slopes are indexed by vertex, by axis of its frame, and by side: along it, then against.

    Attributes:
        is_affine: Whether D_pH is affine in p.
        may_inflect: Whether the curvature of H may change its sign with p.
    """

    may_inflect = False

    def __init__(self, problem: Problem, frames: np.ndarray) -> None:
        hamiltonian, edges = problem.hamiltonian, problem.edges
        self._frames, self._mass, self._comm = frames, edges.mass, edges.comm
        self.is_affine = hamiltonian.is_quadratic
        program = Program(*hamiltonian.as_written())
        sizes = {"DIM": frames.shape[1], "SPACE": frames.shape[2], "DATA": len(program.data)}
        code = _text("arithmetic.h")
        code += "".join(f"#define {k} {v}\n" for k, v in (sizes | {"MARGIN": MARGIN}).items())
        code += program.source("double", "n_") + program.source("range", "r_") + _text("search.c")
        self._library = c_library(code, ("-O2", "-fno-fast-math", "-fno-math-errno"), self._comm)

        self._operations = program.value_operations
        self._data = np.empty((len(frames), len(program.data)))
        self._constants = [constant_component(item) for item in program.data]
        self._fields = [k for k, constant in enumerate(self._constants) if constant is None]
        if self._fields:
            W = VectorFunctionSpace(edges.mesh, "CG", 1, dim=len(self._fields))
            self._integral = edges.integral(
                ufl.as_vector([program.data[k] for k in self._fields]), W
            )
        self.watch = Watch(self._comm, *program.data)
        drift = hamiltonian.gradient(Constant(np.zeros(frames.shape[2])))
        self._drift_watch = Watch(self._comm, drift)
        terminals = traverse_unique_terminals(drift)
        self._drift_varies = any(
            isinstance(item, Function | GeometricQuantity) for item in terminals
        )
        self._all = np.arange(len(frames))
        self._is_turned = (frames != np.eye(*frames.shape[1:])).any(axis=(1, 2))

    def refresh(self) -> bool:
        """Follow the data, and return whether they changed."""
        self._drift_watch.on_change(self._forget_speeds)
        return self.watch.on_change(self._read)

    def godunov(
        self,
        slopes: np.ndarray,
        rows: np.ndarray | None = None,
        shifts: np.ndarray | None = None,
        attained: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The numerical Hamiltonian of H + shifts·p at `rows`, and the derivative in p there.

        It is NaN where H has no value, and -inf where a state constraint leaves no way to go.
        The slopes at which it is `attained` go into those rows of that array.
        """
        values, gradients = np.empty(len(slopes)), np.empty(slopes.shape[:2])
        self._call("godunov", rows, slopes, shifts, values, gradients, attained)
        return values, gradients

    def speeds_between(self, slopes: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """The largest |D_pH| along each axis between the one-sided `slopes`; inf if unbounded."""
        speeds = np.empty(slopes.shape[:2])
        self._call("speeds", rows, slopes, int(self.is_affine), speeds)
        return speeds

    def variation(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """By what share of its size D_pH may vary, over the box that holds two sets of slopes."""
        shares = np.empty(len(first))
        self._call("variation", None, first, second, shares)
        return shares

    def speeds_within(self, radii: np.ndarray, is_bound: bool = True) -> np.ndarray:
        """The same for all slopes up to `radii`. Where no bound is needed, it is continuous."""
        if self.is_affine:
            return self.speeds_between(self._cubes(radii))
        # A search is dear, so it is made at fixed levels of the radius, and kept.
        with np.errstate(divide="ignore"):
            levels = np.maximum(_LEVELS_PER_DOUBLING * np.log2(radii), _LOWEST_LEVEL)
        above = np.ceil(levels)
        for moved, source in ((above - 1 == self._levels[0], 0), (above == self._levels[1], 1)):
            rows = np.flatnonzero(moved)  # by one level, so that one of their searches still serves
            for kept in (self._levels, self._speeds):
                kept[1 - source, rows] = kept[source, rows]
        upper, lower = self._speeds_at(above, 0), self._speeds_at(above - 1, 1)
        with np.errstate(all="ignore"):
            # Exact for a power of |p|, and then the same in any unit.
            between = np.where(
                lower > 0, upper * (lower / upper) ** (above - levels)[:, None], upper
            )
        if not is_bound:
            return between
        return MARGIN * np.where(upper < _SMOOTH_RISE * lower, between, upper)

    def _speeds_at(self, levels: np.ndarray, slot: int) -> np.ndarray:
        stale = np.flatnonzero(levels != self._levels[slot])
        keys = self._kinds[stale] * 4 * -_LOWEST_LEVEL + levels[stale]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        cubes = self._cubes(np.exp2(levels[stale[first]] / _LEVELS_PER_DOUBLING))
        self._speeds[slot, stale] = self.speeds_between(cubes, stale[first])[which]
        self._levels[slot] = levels
        return self._speeds[slot]

    def _cubes(self, radii: np.ndarray) -> np.ndarray:
        return np.repeat(radii, 2 * self._frames.shape[1]).reshape(-1, self._frames.shape[1], 2)

    def _forget_speeds(self) -> None:
        self._levels = np.full((2, len(self._frames)), np.nan)
        self._speeds = np.empty((2, *self._frames.shape[:2]))
        # Vertices of one kind share their searches.
        varies = self._is_turned | self._drift_varies
        self._kinds = np.where(varies, self._all + 1, 0)

    def _read(self) -> None:
        for k, constant in enumerate(self._constants):
            if constant is not None:
                self._data[:, k] = constant[0].values().reshape(constant[0].ufl_shape)[constant[1]]
        if self._fields:
            integrals = self._integral().reshape(-1, len(self._fields))
            self._data[:, self._fields] = integrals / self._mass[:, None]
        if anywhere(self._comm, ~np.isfinite(self._data)):
            raise UndefinedHamiltonian()
        if not self.is_affine:
            ranges = [
                (smallest(self._comm, part), largest(self._comm, part)) for part in self._data.T
            ]
            rows = self._data if self._fields else self._data[:1]
            is_proved = has_one_curvature(self._operations, rows, *np.reshape(ranges, (-1, 2)).T)
            self.may_inflect = anywhere(self._comm, not is_proved)

    def _call(self, name: str, rows: np.ndarray | None, *others: Any) -> None:
        rows = self._all if rows is None else rows
        arrays = [
            np.ascontiguousarray(item) if isinstance(item, np.ndarray) else item
            for item in (rows.astype(np.int64, copy=False), self._data, self._frames, *others)
        ]
        pointers = (
            ctypes.c_void_p(a.ctypes.data if isinstance(a, np.ndarray) else a) for a in arrays
        )
        getattr(self._library, name)(ctypes.c_long(len(rows)), *pointers)


@cache
def _text(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
