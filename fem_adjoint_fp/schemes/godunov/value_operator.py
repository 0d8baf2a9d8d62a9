"""A(u) by Godunov's numerical Hamiltonian (Bardi and Osher, 1991), on one-sided slopes p⁻ and p⁺.

Along each axis it takes the least H between p⁻ and p⁺ if p⁻ ≤ p⁺, and else the greatest. That is
monotone for every continuous H, and adds the least diffusion.

Order 1 writes the noise as two velocities ±c, and averages the schemes of H + c·p and H - c·p. It
is then central where |D_pH| < c, and on intervals it is Galerkin's form there. Order 2 corrects the
slopes, turns to Galerkin's form where the noise dominates, and keeps the result local extremum
diminishing (Jameson, 1995).
"""

from functools import cached_property

import numba
import numpy as np
import ufl

from ...discrete.parallel import anywhere
from ...discrete.sensitivity import Sensitivity
from ...discrete.space import Integral
from ...errors import StepError, Stranded, UndefinedHamiltonian
from ..base import Problem, ValueOperator
from .diffusion import Diffusion
from .pointwise import PointwiseHamiltonian
from .stencil import STEEPENING, Stencil
from .transpose import Choices, Transpose

_RESOLVED_WAVES = 0.1  # the share by which D_pH may vary across a vertex at the full second order


class Godunov(ValueOperator):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._graph = self.edges.graph
        self._stencil = stencil = Stencil(problem)
        self._hamiltonian = PointwiseHamiltonian(problem, stencil.frames)
        is_viscous = not isinstance(problem.viscosity, ufl.classes.Zero)
        self._diffusion = Diffusion(problem, stencil) if is_viscous else None
        self._free = np.ones(len(self.edges.mass), dtype=bool)
        if problem.dirichlet is not None:
            self._free &= ~problem.dirichlet
        self._given = np.flatnonzero(~self._free)
        self._is_open = stencil.extrapolated.any(axis=(1, 2))
        self._may_be_central = self._free & ~self._is_open & ~stencil.blocked.any(axis=(1, 2))
        # The weights of the two velocities. On intervals they are the shares of the two cells.
        self._shares = np.full((len(self._free), 2), 0.5)
        if self.edges.dimension == 1:
            sums = stencil.sums[:, 0]
            cells = np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)
            self._shares = cells / np.maximum(
                cells.sum(axis=1, keepdims=True), np.finfo(float).tiny
            )
        self.is_exact = not self.reads_u
        self._choices = Choices(np.ones(len(self._free)), np.zeros(stencil.sums.shape[:2]))

    def evaluate(self, order: int, cost: np.ndarray | None = None) -> np.ndarray:
        self._read()
        self._order = order
        values = self._first_order() if order == 1 else self._second_order(cost)
        self._excuse(values)
        if self.stranded is not None:
            self.stranded = values == -np.inf
            values[self.stranded] = self._speeds[self.stranded] = 0
        if anywhere(self.edges.comm, ~np.isfinite(values)):
            raise (
                Stranded()
                if anywhere(self.edges.comm, values == -np.inf)
                else UndefinedHamiltonian()
            )
        return values

    def at_rest(self) -> np.ndarray:
        return self._at_rest

    def rates(self) -> np.ndarray:
        # Where H ends, as √p does at 0, its derivative is infinite and says nothing of a step.
        rates = self._stencil.rates(np.where(np.isfinite(self._speeds), self._speeds, 0))
        if self._diffusion is not None:
            rates += self._diffusion.kept if self._order == 1 else self._diffusion.exact
        return rates * self._graph.at_start(self.edges.mass)

    def frequency(self, order: int) -> np.ndarray:
        """It holds for all flatter u too, so that a step which suits two keeps their order."""
        speeds = self._hamiltonian.speeds_within(self._radii())
        self._excuse(speeds)
        if not np.isfinite(speeds).all():
            # H may have no value at flatter slopes. Then those between p⁻ and p⁺ must do.
            rows = np.flatnonzero(np.isinf(speeds).any(axis=1))
            slopes = self._stencil.slopes(self._rises)[rows]
            slopes = np.where(self._stencil.sums[rows] > 0, slopes, -slopes[..., ::-1])
            speeds[rows] = 2 * self._hamiltonian.speeds_between(slopes, rows)
        if anywhere(self.edges.comm, ~np.isfinite(speeds)):
            raise StepError(
                "no bound on D_pH can be found between the slopes of u, so no explicit step is "
                "safe; make H Lipschitz in p there, as by max_value, or use implicit=True"
            )
        if order == 1 and self._diffusion is not None:
            speeds += np.abs(self._diffusion.drift)
        drift = (STEEPENING if order == 2 else 1) * self._crossings(speeds)
        return drift if self._diffusion is None else drift + self._diffusion.frequency

    def pace(self) -> np.ndarray:
        speeds = np.where((self._stencil.sums > 0) & self._free[:, None, None], self._speeds, 0)
        with np.errstate(invalid="ignore"):
            drift = self._crossings(np.abs(speeds[..., 0] - speeds[..., 1]))
        drift[np.isnan(drift)] = np.inf
        if self._diffusion is None:
            return drift
        return np.maximum(
            drift, self._diffusion.frequency / max(1 / self.edges.relative_size / 8, 1)
        )

    def noise_rates(self) -> np.ndarray | None:
        return None if self._diffusion is None else self._diffusion.monotone

    def pull(self, cotangent: np.ndarray, to: Sensitivity) -> np.ndarray:
        if self._order == 1:
            return super().pull(cotangent, to)
        return self._transpose.pull(self._choices, self._rises, cotangent, to)

    @cached_property
    def _transpose(self) -> Transpose:
        return Transpose(self.problem, self._stencil, self._hamiltonian, self._diffusion)

    def _excuse(self, values: np.ndarray) -> None:
        """Where paths end, H need have no value."""
        values[self._given] = np.nan_to_num(values[self._given], posinf=0, neginf=0)

    def _read(self) -> None:
        if self._diffusion is not None:
            self._diffusion.refresh()
        if self._hamiltonian.refresh():
            self.__dict__.pop("_at_rest", None)
        graph = self._graph
        u = graph.halo.extend(self.u.dat.data_ro)
        self._rises, self._fall, self._climb = _differences(graph.offsets, graph.columns, u)

    def _first_order(self) -> np.ndarray:
        slopes, noise = self._stencil.slopes(self._rises), self._diffusion
        if noise is None:
            values, gradients = self._hamiltonian.godunov(slopes)
            self._speeds = _upwind(gradients)
            return values
        values, self._speeds = (
            -self._graph.row_sums(noise.kept * self._rises),
            np.zeros_like(slopes),
        )
        shares = np.where(noise.lent.any(axis=1, keepdims=True), self._shares, [1, 0])
        for side, sign in enumerate((-1, 1)):
            rows = np.flatnonzero(shares[:, side])
            share = shares[rows, side]
            shifts = noise.drift[rows] + sign * noise.lent[rows] / share[:, None]
            value, gradients = self._hamiltonian.godunov(slopes[rows], rows, shifts)
            values[rows] += share * value
            self._speeds[rows] += share[:, None, None] * _upwind(gradients)
        return values

    def _second_order(self, cost: np.ndarray | None) -> np.ndarray:
        stencil, graph, noise = self._stencil, self._graph, self._diffusion
        slopes = stencil.slopes(stencil.corrected(self._rises, self.has_waves))
        choices = self._choices
        choices.sharpness[:] = 1
        if self._hamiltonian.may_inflect:
            slopes = self._plain_at_unresolved_waves(slopes)
        values, gradients = self._hamiltonian.godunov(slopes, attained=choices.attained)
        # Corrected slopes may leave the domain of H where the plain ones do not.
        if len(rows := np.flatnonzero(np.isnan(values))):
            slopes[rows] = stencil.slopes(self._rises)[rows]
            choices.sharpness[rows] = 0
            found = self._hamiltonian.godunov(slopes[rows], rows, attained=choices.attained)
            values[rows], gradients[rows] = found
        self._speeds, choices.gradients = _upwind(gradients), gradients

        # No vertex may fall faster than its drop to the lowest neighbour allows, nor rise so.
        rows = _limit_slopes(
            slopes, stencil.sums, self._fall, self._climb, self._is_open, STEEPENING
        )
        limited, rest = values.copy(), self._at_rest
        limited[rows] = self._hamiltonian.godunov(slopes[rows], rows)[0]
        least, most = np.minimum(limited, rest), np.maximum(limited, rest)
        if noise is not None:
            values, central = self._toward_galerkin(values, gradients)
            values -= graph.row_sums(noise.exact * self._rises)
            least = np.minimum(least, rest - central * self._climb) - noise.frequency * self._climb
            most = np.maximum(most, rest + central * self._fall) + noise.frequency * self._fall
        if cost is not None and anywhere(self.edges.comm, cost != rest):
            # A neighbour's running cost may move an extremum, as it does in a monotone step.
            net = graph.halo.extend(np.where(self._free & np.isfinite(rest), cost - rest, np.nan))
            _, lower, higher = _differences(graph.offsets, graph.columns, net)
            least, most = least - higher, most + lower
        has_bounds = ~(np.isnan(least) | self._is_open)
        bounded = np.where(has_bounds, np.clip(values, least, most), values)
        choices.slopes, choices.values = slopes, (values, bounded, limited, rest)
        return bounded

    def _plain_at_unresolved_waves(self, slopes: np.ndarray) -> np.ndarray:
        """Sharpened, a kink of a non-convex H may settle on a wrong weak solution.

        So the first order takes over where the waves change their speed within a cell, as it does
        for Qiu and Shu (2008).
        """
        plain = self._stencil.slopes(self._rises)
        share = np.clip(2 - self._hamiltonian.variation(plain, slopes) / _RESOLVED_WAVES, 0, 1)
        self._choices.sharpness[:] = share
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(plain), plain, plain + share[:, None, None] * (slopes - plain))

    def _toward_galerkin(
        self, values: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fully up to the Péclet number at which that is monotone, and not from twice that.

        Also returns a bound on the rate of the jumps that this share of the form makes.
        """
        assert self._diffusion is not None
        speeds = self._hamiltonian.speeds_within(self._radii(), is_bound=False)
        with np.errstate(all="ignore"):
            crossings = self._crossings(speeds)
            ratio = crossings / (self.edges.dimension * self._diffusion.frequency)
            galerkin = self._galerkin() / self.edges.mass
            is_used = self._may_be_central & np.isfinite(galerkin) & (ratio < 2)
            share = np.where(is_used, np.minimum(2 - ratio, 1), 0)
            self._choices.central = share
            central = gradients[..., None] * [-1, 1] * self._shares[:, None]
            self._speeds += share[:, None, None] * (central - self._speeds)
            blended = np.where(is_used, values + share * (galerkin - values), values)
            return blended, np.where(is_used, share * crossings, 0)

    def _radii(self) -> np.ndarray:
        """The steepest slope at each vertex, along a ray or an edge."""
        stencil = self._stencil
        along_rays = (stencil.weights @ self._rises).reshape(-1, 2 * self.edges.dimension)
        return _steepest(self._graph.offsets, self._rises, stencil.lengths, along_rays)

    def _crossings(self, speeds: np.ndarray) -> np.ndarray:
        return np.einsum("vk,vk->v", speeds, self._ray_rates)

    @cached_property
    def _ray_rates(self) -> np.ndarray:
        return self._stencil.sums.max(axis=2)

    @cached_property
    def _at_rest(self) -> np.ndarray:
        return self._hamiltonian.godunov(np.where(self._stencil.blocked, np.inf, 0.0))[0]

    @cached_property
    def _galerkin(self) -> Integral:
        return self.edges.integral(self.problem.hamiltonian(ufl.grad(self.u)))


@numba.njit(cache=True)
def _upwind(gradients: np.ndarray) -> np.ndarray:
    """The speed along each ray of paths that move with -D_pH."""
    speeds = np.empty((*gradients.shape, 2))
    for i in range(len(speeds)):
        for axis in range(speeds.shape[1]):
            speeds[i, axis, 0] = max(-gradients[i, axis], 0.0)
            speeds[i, axis, 1] = max(gradients[i, axis], 0.0)
    return speeds


@numba.njit(cache=True, error_model="numpy")
def _steepest(
    offsets: np.ndarray, rises: np.ndarray, lengths: np.ndarray, along_rays: np.ndarray
) -> np.ndarray:
    radii = np.empty(len(along_rays))
    for i in range(len(radii)):
        radius = 0.0
        for ray in range(along_rays.shape[1]):
            radius = max(radius, abs(along_rays[i, ray]))
        for k in range(offsets[i], offsets[i + 1]):
            radius = max(radius, abs(rises[k]) / lengths[k])
        radii[i] = radius
    return radii


@numba.njit(cache=True)
def _differences(
    offsets: np.ndarray, columns: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rise along each edge, and how far the lowest and the highest neighbour lie off."""
    rises, (fall, climb) = np.empty(len(columns)), np.empty((2, len(offsets) - 1))
    for i in range(len(fall)):
        lowest = highest = 0.0
        for k in range(offsets[i], offsets[i + 1]):
            rises[k] = rise = u[columns[k]] - u[i]
            lowest = rise if rise < lowest else lowest  # so that NaN is passed over
            highest = rise if rise > highest else highest
        fall[i], climb[i] = -lowest, highest
    return rises, fall, climb


@numba.njit(cache=True)
def _limit_slopes(
    slopes: np.ndarray,
    sums: np.ndarray,
    fall: np.ndarray,
    climb: np.ndarray,
    is_exempt: np.ndarray,
    steepening: float,
) -> np.ndarray:
    """Limit `slopes` in place, and return the vertices at which one changed."""
    changed = np.zeros(len(slopes), dtype=np.bool_)
    for i in range(len(slopes)):
        for axis in range(slopes.shape[1]):
            for side in range(2):
                slope, scale = slopes[i, axis, side], steepening * sums[i, axis, side]
                limited = min(max(slope, -scale * fall[i]), scale * climb[i])
                if limited != slope and slope < np.inf and not is_exempt[i]:
                    slopes[i, axis, side], changed[i] = limited, True
    return np.flatnonzero(changed)
