"""A(u) by Godunov's numerical Hamiltonian (Bardi and Osher, 1991), on one-sided slopes p⁻ and p⁺.

Along each axis it takes the least H between p⁻ and p⁺ if p⁻ ≤ p⁺, and else the greatest. That is
monotone for every continuous H, and adds the least diffusion.

Order 1 writes the noise as two velocities ±c, and averages the schemes of H + c·p and H - c·p. It
is then central where |D_pH| < c, and on intervals it is Galerkin's form there. Order 2 corrects the
slopes, turns to Galerkin's form where the noise dominates, and keeps the result local extremum
diminishing (Jameson, 1995).
"""

from functools import cached_property

import numpy as np
import ufl

from ...discrete.parallel import anywhere
from ...discrete.sensitivity import Sensitivity
from ...discrete.space import Integral
from ...errors import StepError, Stranded, UndefinedHamiltonian
from ..base import Problem, ValueOperator
from .balance import Balance
from .diffusion import Diffusion
from .pointwise import Extrema, PointwiseHamiltonian
from .speeds import Speeds
from .stencil import STEEPENING, Stencil, any_by_vertex, by_vertex
from .transpose import Choices, Transpose

# The share by which D_pH may vary across a vertex at the full second order. It is O(h) where u is
# smooth and O(1) at a kink, so any share well between those parts them.
_RESOLVED_WAVES = 0.1


class Godunov(ValueOperator):
    _drift_version = 0
    _central_rates: np.ndarray | float = 0.0
    _spread_of: tuple[np.ndarray | None, np.ndarray | None] = None, None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._graph, self._values = self.edges.graph, self.u.dat.data_ro  # u keeps its array.
        self._loops = self._graph.loops("schemes/godunov/value_operator.c")
        self._stencil = stencil = Stencil(problem)
        self._hamiltonian = PointwiseHamiltonian(problem, stencil.frames)
        is_viscous = not isinstance(problem.viscosity, ufl.classes.Zero)
        self._diffusion = Diffusion(problem, stencil) if is_viscous else None
        self._free = np.ones(len(self.edges.mass), dtype=bool)
        if problem.dirichlet is not None:
            self._free &= ~problem.dirichlet
        self._given = np.flatnonzero(~self._free)
        self._may_be_central = self._free & ~stencil.is_open & ~any_by_vertex(stencil.blocked)
        # The weights of the two velocities. On intervals they are the shares of the two cells.
        self._shares = np.full((len(self._free), 2), 0.5, order="F")
        if self.edges.dimension == 1:
            sums = stencil.sums[:, 0]
            cells = np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)
            totals = cells.sum(axis=1, keepdims=True)
            self._shares = cells / np.where(totals > 0, totals, 1)
        self.is_exact = not self.reads_u
        self._ray_rates = stencil.sums.max(axis=2)
        self._sharp, self._limited = (self._hamiltonian.extrema(stencil.sharp) for _ in range(2))
        self._choices = Choices(self._sharp, self._limited)

    def evaluate(self, order: int, cost: np.ndarray | None = None) -> np.ndarray:
        self._order = order
        self._read()
        values = self._first_order() if order == 1 else self._second_order(cost)
        is_finite = bool(np.isfinite(values).all())
        if not is_finite:
            self._excuse(values)
        if self.stranded is not None:
            self.stranded = values == -np.inf
            values[self.stranded] = self._speeds[self.stranded] = 0
        if anywhere(self.edges.comm, not is_finite and ~np.isfinite(values)):
            is_stranded = anywhere(self.edges.comm, values == -np.inf)
            raise Stranded() if is_stranded else UndefinedHamiltonian()
        return values

    def at_rest(self) -> np.ndarray:
        return self._at_rest

    def rates(self) -> np.ndarray:
        # Where H ends, as √p does at 0, its derivative is infinite and says nothing of a step.
        rates = self._stencil.rates(np.where(np.isfinite(self._speeds), self._speeds, 0))
        if self._diffusion is not None:
            rates += self._diffusion.kept if self._order == 1 else self._diffusion.exact
        if self._order == 2 and self._choices.fitted is not None and self._balance is not None:
            rates += self._graph.at_start(self._choices.fitted) * self._balance.extra
        return rates * self._graph.at_start(self.edges.mass)

    def frequency(self, order: int) -> np.ndarray:
        """At order 1 it holds for all flatter u too, so a step that suits two keeps their order."""
        bounds, noise = self._bounds, self._diffusion
        drift = bounds.present_crossings(self._stencil) if order == self._order == 2 else None
        if drift is None:
            drift = bounds.closed_crossings(self._stencil.radii)
        if drift is None:
            drift = bounds.crossings(self._searched_speeds())
        if noise is None:
            return STEEPENING * drift if order == 2 else drift
        if order == 2:
            return np.maximum(STEEPENING * drift, self._central_rates) + noise.frequency
        return drift + bounds.crossings(np.abs(noise.drift)) + noise.frequency

    def pace(self) -> np.ndarray:
        speeds = np.where((self._stencil.sums > 0) & self._free[:, None, None], self._speeds, 0)
        with np.errstate(invalid="ignore"):
            drift = self._bounds.crossings(np.abs(speeds[..., 0] - speeds[..., 1]))
        drift[np.isnan(drift)] = np.inf
        if self._diffusion is None:
            return drift
        # The noise's share is that of `Operator.resolving_rates`, so u and a density step alike.
        return np.maximum(drift, self._diffusion.frequency * min(8 * self.edges.relative_size, 1))

    def noise_rates(self) -> np.ndarray | None:
        return None if self._diffusion is None else self._diffusion.monotone

    def pull(self, cotangent: np.ndarray, to: Sensitivity) -> np.ndarray:
        if self._order == 1:
            return super().pull(cotangent, to)
        return self._transpose.pull(self._choices, self._stencil.rises(), cotangent, to)

    @cached_property
    def _transpose(self) -> Transpose:
        return Transpose(self.problem, self._stencil, self._diffusion, self._balance)

    def _excuse(self, values: np.ndarray) -> None:
        """Where paths end, H need have no value."""
        values[self._given] = np.nan_to_num(values[self._given], posinf=0, neginf=0)

    def _searched_speeds(self) -> np.ndarray:
        stencil = self._stencil
        speeds = self._bounds.within(stencil.radii)
        if not np.isfinite(speeds).all():
            self._excuse(speeds)
            # H may have no value at flatter slopes. Then those between p⁻ and p⁺ must do.
            rows = np.flatnonzero(np.isinf(speeds).any(axis=1))
            slopes = stencil.plain[rows]
            slopes = np.where(stencil.sums[rows] > 0, slopes, -slopes[..., ::-1])
            speeds[rows] = 2 * self._hamiltonian.speeds_between(slopes, rows)
        if anywhere(self.edges.comm, ~np.isfinite(speeds)):
            raise StepError(
                "no bound on D_pH can be found between the slopes of u, so no explicit step is "
                "safe; make H Lipschitz in p there, as by max_value, or use implicit=True"
            )
        return speeds

    def _read(self) -> None:
        if self._diffusion is not None:
            self._diffusion.refresh()
        if self._hamiltonian.refresh():
            vars(self).pop("_at_rest", None)
            if self._drift_version != self._hamiltonian.drift_version:
                self._drift_version = self._hamiltonian.drift_version
                vars(self).pop("_bounds", None)
                vars(self).pop("_resting_crossings", None)
        vars(self).pop("_speeds", None)
        self._stencil.read(self._values, self._order, self.has_waves)

    def _first_order(self) -> np.ndarray:
        stencil, noise = self._stencil, self._diffusion
        if noise is None:
            self._plain.find()
            return self._plain.values.copy()
        values = self._graph.weighted_drop(noise.kept, self._values)
        self._speeds = np.zeros_like(stencil.plain)
        shares = np.where(noise.lent.any(axis=1, keepdims=True), self._shares, [1, 0])
        for share, sign in zip(shares.T, (-1, 1), strict=True):
            shifts = noise.drift + sign * noise.lent / np.where(share > 0, share, 1)[:, None]
            extrema = self._hamiltonian.extrema(stencil.plain, shifts)
            extrema.find(np.flatnonzero(share))
            values += share * extrema.values
            self._speeds += share[:, None, None] * _upwind(extrema.gradients)
        return values

    def _second_order(self, cost: np.ndarray | None) -> np.ndarray:
        stencil, choices, sharp = self._stencil, self._choices, self._sharp
        choices.sharpness = 1.0
        if self._hamiltonian.may_inflect:
            self._plain_at_unresolved_waves()
        if sharp.find():
            # Corrected slopes may leave the domain of H where the plain ones do not.
            is_lost = np.isnan(sharp.values)
            stencil.sharp[is_lost] = stencil.plain[is_lost]
            choices.sharpness = np.where(is_lost, 0, choices.sharpness)
            sharp.find(np.flatnonzero(is_lost))

        # No vertex may fall faster than its drop to the lowest neighbour allows, nor rise so.
        rows = choices.rows = stencil.limit()
        self._limited.find(rows)
        rest, limited = self._at_rest, self._limited.values
        lower, higher = self._spread(cost)
        values = sharp.values.copy()
        if self._diffusion is None:
            self._loops.clip(len(rows), rows, limited, rest, lower, higher, values)
            choices.values = sharp.values, values, rest
            return values

        noise, limited = self._diffusion, choices.of_limited_slopes()
        central = self._central_rates = self._toward_galerkin(values, noise)
        values += self._graph.weighted_drop(noise.exact, self._values)
        bounded = values.copy()
        jumps = stencil.is_open, central, noise.frequency, stencil.fall, stencil.climb
        self._loops.clip_with_noise(len(values), *jumps, limited, rest, lower, higher, bounded)
        choices.values = values, bounded, rest
        return bounded

    def _spread(self, cost: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """A neighbour's running cost may move an extremum, as it does in a monotone step.

        These are how far below and above a vertex's own the net costs of its neighbours lie.
        """
        rest, graph = self._at_rest, self._graph
        if self._spread_of[0] is not cost or self._spread_of[1] is not rest:
            net = np.zeros_like(rest) if cost is None else cost - rest
            net = np.where(self._free & np.isfinite(rest), net, np.nan)
            local, (lowest, highest) = graph.halo.extend(net), np.empty((2, len(net)))
            graph.passes.extremes(local, local, lowest, highest)  # It skips a neighbour's NaN.
            self._spread_of = cost, rest
            self._net_costs = np.fmax(net - lowest, 0), np.fmax(highest - net, 0)
        return self._net_costs

    def _plain_at_unresolved_waves(self) -> None:
        """Sharpened, a kink of a non-convex H may settle on a wrong weak solution.

        So the first order takes over where the waves change their speed within a cell, as it does
        for Qiu and Shu (2008).
        """
        plain, sharp = self._stencil.plain, self._stencil.sharp
        share = np.clip(2 - self._hamiltonian.variation(plain, sharp) / _RESOLVED_WAVES, 0, 1)
        self._choices.sharpness = share
        with np.errstate(invalid="ignore"):
            blended = plain + share[:, None, None] * (sharp - plain)
        sharp[:] = np.where(np.isinf(plain), plain, blended)

    def _toward_galerkin(self, values: np.ndarray, noise: Diffusion) -> np.ndarray:
        """Fully up to the Péclet number at which that is monotone, and not from twice that.

        As far as the chain's rates are taken, they bear the drift at rest, however steep. Moves
        `values` in place, and returns a bound on the rate of the jumps that these shares make.
        """
        choices, balance, radii = self._choices, self._balance, self._stencil.radii
        crossings = self._crossings(radii)
        shares, choices.fitted = self._resolved(crossings), None
        if balance is not None and (governed := balance.governed(self._values)) is not None:
            with np.errstate(invalid="ignore"):
                choices.fitted = governed * self._resolved(crossings - self._resting_crossings)
            shares = np.maximum(shares, choices.fitted)
        choices.central = shares
        if not anywhere(self.edges.comm, shares > 0):
            return shares
        rates, galerkin = np.empty_like(values), (self._galerkin(), self.edges.mass)
        self._loops.blend(len(values), *galerkin, crossings, shares, values, rates)
        if balance is not None and choices.fitted is not None:
            np.minimum(choices.fitted, shares, out=choices.fitted)
            values += choices.fitted * self._graph.weighted_drop(balance.extra, self._values)
            bound = rates + noise.frequency
            rates += choices.fitted * np.maximum(balance.frequency - bound, 0)
        return rates

    def _crossings(self, radii: np.ndarray) -> np.ndarray:
        """The cells that paths cross in unit time, at slopes within these `radii`."""
        bounds = self._bounds
        with np.errstate(all="ignore"):
            crossings = bounds.closed_crossings(radii, is_bound=False)
            if crossings is None:
                crossings = bounds.crossings(bounds.within(radii, is_bound=False))
        return crossings

    def _resolved(self, crossings: np.ndarray) -> np.ndarray:
        assert self._diffusion is not None
        with np.errstate(all="ignore"):
            ratios = crossings / (self.edges.dimension * self._diffusion.frequency)
            return np.where(self._may_be_central & (ratios < 2), np.minimum(2 - ratios, 1), 0)

    @cached_property
    def _resting_crossings(self) -> np.ndarray:
        return self._crossings(np.zeros_like(self._stencil.radii))

    @cached_property
    def _balance(self) -> Balance | None:
        """None where H is least at p = 0, as most are: then only steering moves an agent."""
        drift = self.problem.hamiltonian.gradient(ufl.zero(self.edges.mesh.geometric_dimension))
        return None if isinstance(drift, ufl.classes.Zero) else Balance(self.resting())

    @cached_property
    def _speeds(self) -> np.ndarray:
        """Along each ray, at the last evaluation."""
        if self._order == 1:
            return _upwind(self._plain.gradients)
        gradients = self._sharp.gradients
        speeds = _upwind(gradients)
        if self._diffusion is not None:
            with np.errstate(invalid="ignore"):
                central = gradients[..., None] * [-1, 1] * self._shares[:, None]
                speeds += np.asarray(self._choices.central)[:, None, None] * (central - speeds)
        return speeds

    @cached_property
    def _plain(self) -> Extrema:
        return self._hamiltonian.extrema(self._stencil.plain)

    @cached_property
    def _bounds(self) -> Speeds:
        return Speeds(self._hamiltonian, self._ray_rates, self._given)

    @cached_property
    def _at_rest(self) -> np.ndarray:
        extrema = self._hamiltonian.extrema(np.where(self._stencil.blocked, np.inf, 0.0))
        extrema.find()
        return extrema.values

    @cached_property
    def _galerkin(self) -> Integral:
        return self.edges.integral(self.problem.hamiltonian(ufl.grad(self.u)))


def _upwind(gradients: np.ndarray) -> np.ndarray:
    """The speed along each ray of paths that move with -D_pH."""
    speeds = by_vertex(*gradients.shape, 2)
    speeds[..., 0], speeds[..., 1] = -gradients, gradients
    return np.maximum(speeds, 0, out=speeds)
