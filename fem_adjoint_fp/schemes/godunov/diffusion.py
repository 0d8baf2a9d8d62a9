"""The diffusion of a value function, as rates along the edges."""

import numpy as np
import ufl
from firedrake import TensorFunctionSpace, TestFunction, TrialFunction

from ...discrete.sensitivity import Sensitivity
from ...discrete.watch import Watch
from ...viscosity import Viscosity
from ..base import Problem
from .stencil import Stencil


class Diffusion:
    """-div(ε Du), per unit mass. Noise that crosses an open boundary finds u straight there.

    Attributes:
        exact: Galerkin's rates, which are negative across obtuse angles and skew noise.
        monotone: Those rates without the negative ones.
        frequency: Their sum at each vertex.
        drift: Along each axis, the velocity that those rates add, and that H + drift·p takes back.
        lent: For each vertex and axis, the factor of p⁻ - p⁺ that `monotone` holds at least.
        kept: `monotone` less those terms.
    """

    def __init__(self, problem: Problem, stencil: Stencil) -> None:
        edges = problem.edges
        self._edges, self._stencil = edges, stencil
        flux, v = problem.viscosity * ufl.grad(TrialFunction(edges.V)), TestFunction(edges.V)
        self._inside = edges.assembler(-ufl.dot(flux, ufl.grad(v)) * edges.dx)
        self._is_open = problem.open is not None
        if self._is_open:
            tensor = problem.viscosity * ufl.Identity(edges.mesh.geometric_dimension)
            self._tensor = edges.integral(tensor, TensorFunctionSpace(edges.mesh, "CG", 1))
        self._viscosity = Viscosity(problem.viscosity, edges.mesh, problem.rho)
        self.watch = Watch(edges.comm, problem.viscosity)

    def refresh(self) -> bool:
        return self.watch.on_change(self._assemble)

    def pull(self, cotangent: np.ndarray, to: Sensitivity) -> None:
        """Pull back a cotangent of `exact`."""
        edges, graph = self._edges, self._edges.graph
        if self._is_open and to.reaches(self._inside.integral):
            raise NotImplementedError(
                "a gradient in the viscosity is not implemented beside an Open boundary; use a "
                "larger domain with walls"
            )
        to.pull(self._inside.integral, graph.spread(cotangent / graph.at_start(edges.mass)))

    def _assemble(self) -> None:
        self._viscosity.check()
        graph, stencil = self._edges.graph, self._stencil
        mass = graph.at_start(self._edges.mass)
        self.exact = self._inside() / mass
        if self._is_open:
            is_open = graph.at_start(stencil.crosses_open.any(axis=(1, 2)))
            self.exact = np.where(is_open, self._along_open_boundaries(), self.exact)
        self.monotone = np.maximum(self.exact, 0)
        self.frequency = graph.row_sums(self.monotone)
        drift = graph.row_sums((self.monotone - self.exact)[:, None] * self._edges.vectors)
        self.drift = np.einsum("vkx,vx->vk", stencil.frames, drift) * stencil.is_inside[:, None]

        # Where a boundary cuts off a ray of an interval, the other ray alone is lent to.
        is_whole = (stencil.sums > 0).all(axis=(1, 2)) | (self._edges.dimension == 1)
        may_lend = is_whole & ~(stencil.blocked | stencil.extrapolated).any(axis=(1, 2))
        self.lent = np.zeros(stencil.sums.shape[:2])
        demand = stencil.rates(np.ones_like(stencil.sums))
        offer = np.divide(self.monotone, demand, out=np.full(graph.size, np.inf), where=demand > 0)
        for axis in range(self._edges.dimension):
            least = -graph.row_maxima(-np.where(self._jumps_along(axis) > 0, offer, np.inf))
            self.lent[:, axis] = np.where(may_lend & np.isfinite(least), least, 0)
        self.kept = self.monotone - stencil.rates(np.repeat(self.lent[..., None], 2, axis=2))

    def _along_open_boundaries(self) -> np.ndarray:
        """Second differences along each axis that crosses none, with the variance of the noise."""
        graph, stencil = self._edges.graph, self._stencil
        size = stencil.frames.shape[2]
        tensors = self._tensor().reshape(-1, size, size) / self._edges.mass[:, None, None]
        along = np.einsum("vkx,vxy,vky->vk", stencil.frames, tensors, stencil.frames)
        along[stencil.crosses_open.any(axis=2)] = 0
        squares, rates = np.sum(self._edges.vectors**2, axis=1), np.zeros(graph.size)
        for axis in range(along.shape[1]):
            jumps = self._jumps_along(axis)
            variance = graph.row_sums(jumps * squares)
            variance[variance <= 0] = np.inf
            rates += jumps * graph.at_start(2 * along[:, axis] / variance)
        return rates

    def _jumps_along(self, axis: int) -> np.ndarray:
        rays = np.zeros_like(self._stencil.sums)
        rays[:, axis] = 1
        return self._stencil.rates(rays)
