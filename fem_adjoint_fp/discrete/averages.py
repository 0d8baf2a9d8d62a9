"""Data in a form for which the vertex quadrature gives their true integral."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import mul
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry, VectorFunctionSpace
from mpi4py import MPI
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from . import cells
from .facets import Facets
from .parallel import total
from .resolution import WarnOnce, sampling_divisions
from .sampling import (
    Probe,
    cell_values,
    composite_rule,
    inside_cells,
    is_polynomial,
    varies,
)
from .sensitivity import Sensitivity
from .watch import data_in, derived

_TOLERANCE = 1e-3  # of an integral, as for a run's error in time
_NOTICEABLE = 1e-2  # An integral that misses by more is not resolved.
_CANCELLING = 10  # Along a jump the cells' errors have either sign: 100 of them add up to 10.
_SMOOTH = 0.2  # the share by which the corners of a resolved cell may miss its mean
# The most points in a cell, each of which costs a pass over the mesh: once, or in every step.
_MOST_POINTS, _MOST_MOVING_POINTS = 4096, 512


class Averager:
    """Averages over the cells, or over `facets`, with the hat functions as weights.

    Args:
        name: Of the data, for the warning that they are too fine to be integrated.
        clock, state: Data that change in each step. `state` is always read at the vertices.
    """

    def __init__(
        self,
        mesh: MeshGeometry,
        name: str,
        clock: Constant | None = None,
        state: Function | None = None,
        facets: Facets | None = None,
    ) -> None:
        self._mesh, self._clock, self._state, self._facets = mesh, clock, state, facets
        self._warn = WarnOnce(mesh, name)

    def lumped(self, term: Expr) -> Expr:
        """`term` with its factors in x averaged, each apart from what changes more often."""
        kept = [self._state]
        if not varies(term, kept, above=1) or _is_affine(term):
            return inside_cells(term, self._mesh, kept) if self._facets is None else term
        if not self._moves(term):
            return self.averaged(term)
        if isinstance(term, classes.Sum):
            return sum(map(self.lumped, term.ufl_operands))
        if isinstance(term, classes.Conditional):
            condition, first, second = term.ufl_operands
            if not varies(condition, kept, above=1):
                return ufl.conditional(condition, self.lumped(first), self.lumped(second))
            is_stepped = not any(varies(part, kept, above=1) for part in (first, second))
            if is_stepped and not self._reads_state(condition):
                share = self.averaged(ufl.conditional(condition, 1.0, 0.0))
                return share * first + (1 - share) * second
        factors = list(_factors(term))
        spatial = [f for f in factors if varies(f, kept, above=1) and not self._reads_state(f)]
        others = [f for f in factors if not any(f is factor for factor in spatial)]
        if len(spatial) == 1 and others:
            return reduce(mul, map(self.lumped, factors))
        if spatial:
            return reduce(mul, map(self.lumped, others), self.averaged(reduce(mul, spatial)))
        if len(factors) > 1:
            return reduce(mul, map(self.lumped, factors))
        return inside_cells(term, self._mesh, kept)

    def averaged(self, term: Expr, keeps_corners: bool = True) -> Expr:
        """With `keeps_corners`, resolved data keep their corners' values, but for a factor."""
        probe, pieces = Probe(term, self._mesh), list(self._pieces())
        count = self._mesh.topological_dimension + 1

        sizes = np.zeros((len(pieces[0][1]), count))
        for corners, size in pieces:
            sizes[:, corners] += size[:, None]
        sizes[sizes == 0] = np.inf

        def read(corners: list[int], size: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
            """The moments on one kind of piece, their rule's points, and the corners' values."""
            hats = np.eye(count)[corners]
            moments, points = self._converged(term, lambda point: probe(point @ hats), size)
            if not keeps_corners:
                return moments, points, None
            values = np.column_stack([probe(hat) for hat in hats])
            return moments, points, _Sharpening(self._mesh.comm, values, moments, size)

        def compute() -> np.ndarray:
            sums = np.zeros_like(sizes)
            for corners, size in pieces:
                moments, _, sharp = read(corners, size)
                values = moments if sharp is None else sharp.values
                sums[:, corners] += size[:, None] * np.where(size[:, None] > 0, values, 0)
            return sums / sizes

        def pull(cotangent: np.ndarray, to: Sensitivity) -> None:
            for corners, size in pieces:
                hats, (_, points, sharp) = np.eye(count)[corners], read(corners, size)
                weights = size[:, None] * (cotangent.reshape(sizes.shape) / sizes)[:, corners]
                if sharp is not None:
                    at_corners, weights = sharp.pull(weights)
                    for hat, part in zip(hats, at_corners.T, strict=True):
                        to.pull(probe.at(hat), part, at_once=True)
                for point in points:
                    part = weights @ (point / points.sum(axis=0))
                    to.pull(probe.at(point @ hats), part, at_once=True)

        result = derived(VectorFunctionSpace(self._mesh, "DG", 0, dim=count), term, compute, pull)
        return cells.at_vertex(self._mesh, [result[k] for k in range(count)])

    def _converged(
        self, term: Expr, read: Callable[[np.ndarray], np.ndarray], size: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        comm, dimension = self._mesh.comm, self._mesh.topological_dimension - bool(self._facets)
        is_moving = self._moves(term)
        divisions = (
            2 if is_moving or is_polynomial(term) else sampling_divisions(self._mesh, dimension)
        )
        most = _MOST_MOVING_POINTS if is_moving else _MOST_POINTS

        def moments(divisions: int) -> np.ndarray:
            points = composite_rule(dimension, divisions)
            values = sum(read(point)[:, None] * point for point in points) / points.mean(axis=0)
            return np.where(size[:, None] > 0, values, 0) / len(points)

        coarse = moments(divisions // 2)
        while True:
            fine = moments(divisions)
            change = size * (fine - coarse).mean(axis=1)
            whole = total(comm, size * np.abs(fine).mean(axis=1))
            error = max(abs(total(comm, change)), total(comm, np.abs(change)) / _CANCELLING)
            is_unseen = whole == 0 and not is_moving and self._facets is None
            if not error > _TOLERANCE * whole and (not is_unseen or is_polynomial(term)):
                return fine, composite_rule(dimension, divisions)
            coarse, divisions = fine, 2 * divisions
            if (dimension + 1) * divisions**dimension > most:
                if error > _NOTICEABLE * whole or is_unseen:
                    self._warn(np.abs(change))
                return fine, composite_rule(dimension, divisions // 2)

    def _pieces(self) -> Iterator[tuple[list[int], np.ndarray]]:
        """The corners of each kind of piece, and its size in each cell."""
        mesh = self._mesh
        corners = list(range(mesh.topological_dimension + 1))
        if self._facets is None:
            yield corners, cell_values(ufl.CellVolume(mesh), mesh)().copy()
            return
        heights = [ufl.sqrt(ufl.dot(slope, slope)) for slope in cells.hat_gradients(mesh)]
        areas = cell_values(ufl.CellVolume(mesh) * ufl.as_vector(heights), mesh)()
        areas = areas * self._facets.shares
        for k in corners:
            yield [corner for corner in corners if corner != k], areas[:, k]

    def _reads_state(self, term: Expr) -> bool:
        terminals = traverse_unique_terminals(term)
        return any(t is self._state or isinstance(t, classes.FacetNormal) for t in terminals)

    def _moves(self, term: Expr) -> bool:
        return self._reads_state(term) or any(
            item is self._clock or isinstance(item, Function) for item in data_in(term)
        )


class _Sharpening:
    """Where they can, the corners' values stay: the moments are blurred, by O(h) at a rim."""

    def __init__(
        self, comm: MPI.Comm, corners: np.ndarray, moments: np.ndarray, size: np.ndarray
    ) -> None:
        self._comm, self._size = comm, size
        self._corners = corners = np.where(size[:, None] > 0, corners, 0)
        with np.errstate(all="ignore"):
            missed = size * (moments - corners).mean(axis=1)
            whole, net = total(comm, size * np.abs(corners).mean(axis=1)), total(comm, missed)
            self._whole, self._net = whole, net
            self._is_resolved = (
                abs(net) < _NOTICEABLE * whole and total(comm, np.abs(missed)) < _SMOOTH * whole
            )
            if self._is_resolved:
                self.values = corners + net / whole * np.abs(corners)
            else:
                self._ratio = ratio = (moments.mean(axis=1) / corners.mean(axis=1))[:, None]
                self.values = np.where(np.abs(ratio - 1) < _SMOOTH, ratio * corners, moments)

    def pull(self, cotangent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the cotangent of `values` to those of the corners and of the moments."""
        corners = self._corners
        if self._is_resolved:
            factor = total(self._comm, cotangent * np.abs(corners)) / self._whole
            spread = np.outer(factor * self._size, np.ones(corners.shape[1]) / corners.shape[1])
            return (cotangent - spread) * (1 + self._net / self._whole * np.sign(corners)), spread
        with np.errstate(all="ignore"):
            is_kept = np.abs(self._ratio - 1) < _SMOOTH
            mean = ((cotangent * corners).sum(axis=1) / corners.sum(axis=1))[:, None]
            at_corners = np.where(is_kept, self._ratio * (cotangent - mean), 0)
        return at_corners, np.where(is_kept, mean, cotangent)


def _is_affine(term: Expr) -> bool:
    return is_polynomial(term) and estimate_total_polynomial_degree(term) <= 1


def _factors(term: Expr) -> Iterator[Expr]:
    operands: Sequence[Expr] = term.ufl_operands
    if isinstance(term, classes.Product):
        for operand in operands:
            yield from _factors(operand)
    elif isinstance(term, classes.Division) and not isinstance(operands[0], classes.ScalarValue):
        yield from _factors(operands[0])
        yield 1 / operands[1]
    else:
        yield term
