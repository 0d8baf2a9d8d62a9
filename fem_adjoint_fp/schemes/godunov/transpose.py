"""The transposed derivative of the second-order scheme, for the choices that it last made."""

from dataclasses import dataclass, field

import numpy as np
import ufl
from firedrake import Function, VectorFunctionSpace

from ...discrete.sensitivity import Sensitivity, set_flat
from ..base import Problem
from .balance import Balance
from .diffusion import Diffusion
from .pointwise import Extrema
from .stencil import STEEPENING, Stencil

_ROUNDING = 1e-9


@dataclass
class Choices:
    """What one evaluation found at each vertex.

    Attributes:
        sharp: Godunov's Hamiltonian of the corrected slopes.
        limited: That of the limited slopes, at the `rows` where those differ.
        sharpness: The share of the slopes' correction that was taken.
        central: The share of Galerkin's form.
        fitted: The share of the chain's rates, which is no larger; None if there are none.
        values: A(u) before and after it was held to its bounds, and H at rest.
    """

    sharp: Extrema
    limited: Extrema
    rows: np.ndarray = field(init=False)
    sharpness: np.ndarray | float = 1.0
    central: np.ndarray | float = 0.0
    fitted: np.ndarray | None = None
    values: tuple[np.ndarray, ...] = field(init=False)

    def of_limited_slopes(self) -> np.ndarray:
        """H at all vertices."""
        values = self.sharp.values.copy()
        values[self.rows] = self.limited.values[self.rows]
        return values


class Transpose:
    def __init__(
        self, problem: Problem, stencil: Stencil, noise: Diffusion | None, balance: Balance | None
    ) -> None:
        self._balance = balance
        self._edges, self._stencil, self._noise = problem.edges, stencil, noise
        self._slope = Function(VectorFunctionSpace(problem.edges.mesh, "CG", 1))
        self._pointwise = _AtVertices(problem, self._slope)
        self._galerkin = _AtVertices(problem, ufl.grad(problem.u))

    def pull(
        self, choices: Choices, rises: np.ndarray, cotangent: np.ndarray, to: Sensitivity
    ) -> np.ndarray:
        """Where a bound with noise in it holds A(u), the monotone rates stand in for its slope."""
        stencil, graph, mass = self._stencil, self._edges.graph, self._edges.mass
        (free, bounded, rest), limited = choices.values, choices.of_limited_slopes()
        with np.errstate(invalid="ignore"):
            is_held = np.abs(free - bounded) > _ROUNDING * np.abs(free)
        is_resting = is_held & np.where(free < bounded, rest <= limited, rest >= limited)
        central = choices.central * ~is_held
        upwind = cotangent * (1 - central)

        gradients, attained = choices.sharp.gradients.copy(), choices.sharp.attained.copy()
        rows = choices.rows[is_held[choices.rows]]
        gradients[rows] = choices.limited.gradients[rows]
        attained[rows] = choices.limited.attained[rows]
        gradients[is_resting | ~np.isfinite(gradients).all(axis=1)] = attained[is_resting] = 0
        of_slopes = -np.maximum(gradients[..., None] * [-1, 1], 0) * upwind[:, None, None]
        of_extremes = self._take_limited(of_slopes, stencil.sharp, rises, is_held)
        of_rises = stencil.rates(of_slopes)
        sharpness = graph.at_start(np.broadcast_to(choices.sharpness, mass.shape))
        of_rises += stencil.pull_curvature(rises, -of_rises * sharpness)
        of_rises += of_extremes

        if to.reaches(self._pointwise.integral):
            slopes = np.einsum("vk,vkx->vx", attained, stencil.frames)
            set_flat(self._slope, np.where(np.isfinite(slopes), slopes, 0).ravel())
            self._pointwise.pull(upwind / mass, to)
        if (noise := self._noise) is not None:
            self._galerkin.pull(cotangent * central / mass, to)
            weights = graph.at_start(cotangent)
            of_rises -= weights * np.where(graph.at_start(is_held), noise.monotone, noise.exact)
            noise.pull(-weights * rises, to)
        if self._balance is not None and choices.fitted is not None:
            weights = graph.at_start(cotangent * choices.fitted * ~is_held)
            of_rises -= weights * self._balance.extra
            self._balance.pull(-weights * rises, to)
        return graph.row_sums(graph.reversed(of_rises) - of_rises)

    def _take_limited(
        self, of_slopes: np.ndarray, slopes: np.ndarray, rises: np.ndarray, is_held: np.ndarray
    ) -> np.ndarray | float:
        """A limited slope follows the lowest or the highest neighbour. Move its cotangent there."""
        if not is_held.any():
            return 0.0
        graph, scales = self._edges.graph, STEEPENING * self._stencil.sums
        of_rises = np.zeros_like(rises)
        for sign in (-1, 1):
            extreme = sign * np.maximum(graph.row_maxima(sign * rises), 0)
            is_limited = is_held[:, None, None] & (slopes == scales * extreme[:, None, None])
            is_there = 1.0 * (rises == graph.at_start(extreme))
            moved = np.sum(of_slopes * scales * is_limited, axis=(1, 2))
            of_rises += is_there * graph.at_start(moved / np.maximum(graph.row_sums(is_there), 1))
            of_slopes[is_limited] = 0
        return of_rises


class _AtVertices:
    """H of a `slope`, which need have no value at a vertex whose cotangent is 0."""

    def __init__(self, problem: Problem, slope: ufl.core.expr.Expr) -> None:
        self._is_used = Function(problem.edges.V)
        value = ufl.conditional(ufl.gt(self._is_used, 0.5), problem.hamiltonian(slope), 0)
        self.integral = problem.edges.integral(value)

    def pull(self, cotangent: np.ndarray, to: Sensitivity) -> None:
        self._is_used.dat.data_wo[:] = cotangent != 0
        to.pull(self.integral, cotangent, at_once=True)
