"""Bounds on D_pH over all slopes up to a radius, which give the explicit step."""

from functools import cached_property
from itertools import product

import numpy as np

from ...discrete.parallel import anywhere
from .pointwise import FAR, MARGIN, PointwiseHamiltonian
from .stencil import Stencil

_LEVELS_PER_DOUBLING = 8  # A quadratic D_pH rises by less than the MARGIN from one to the next.
_LOWEST_LEVEL = -400 * _LEVELS_PER_DOUBLING  # the square of that slope does not underflow


class Speeds:
    """It serves until D_pH changes.

    Args:
        ray_rates: The cells that a path of unit speed crosses in unit time, along each axis.
        given: The vertices where paths end, at which H need have no value.
    """

    def __init__(
        self, hamiltonian: PointwiseHamiltonian, ray_rates: np.ndarray, given: np.ndarray
    ) -> None:
        self._hamiltonian, self._ray_rates, self._given = hamiltonian, ray_rates, given
        self._law = self._power_law()
        if self._law is None:
            self._levels = np.full((2, len(ray_rates)), np.nan)
            self._speeds = np.empty((2, *ray_rates.shape))

    def crossings(self, speeds: np.ndarray) -> np.ndarray:
        """The cells that paths with these `speeds` along the axes cross in unit time."""
        return np.einsum("vk,vk->v", speeds, self._ray_rates)

    def closed_crossings(self, radii: np.ndarray, is_bound: bool = True) -> np.ndarray | None:
        """Those of `within`, if all ranks have a closed form."""
        if self._law is None:
            return None
        constant, factor, power = self._law
        crossings = constant + factor * (radii if power == 1 else radii**power if power else 1)
        return MARGIN * crossings if is_bound and not self._hamiltonian.is_enclosed else crossings

    def present_crossings(self, stencil: Stencil) -> np.ndarray | None:
        """A closer bound, for slopes no steeper than the `stencil`'s along each axis.

        The cube of `within` also holds the slopes of another u, which only order 1 has to suit.
        """
        if self._law is None:
            return None
        if self._hamiltonian.is_affine:
            crossings = np.array(self._law[0])
            stencil.add_steepest(self._factors, crossings)
            return crossings
        return self._norm_crossings if self._hamiltonian.is_norm else None

    def within(self, radii: np.ndarray, is_bound: bool = True) -> np.ndarray:
        """The largest |D_pH| along each axis. Where no bound is needed, it is continuous."""
        if self._hamiltonian.is_enclosed:
            return self._hamiltonian.speeds_within(radii)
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
        return MARGIN * np.where(upper < MARGIN * lower, between, upper)

    @cached_property
    def _factors(self) -> np.ndarray:
        """For an affine D_pH, the crossings that a unit slope along each axis adds."""
        axes = np.eye(self._ray_rates.shape[1])
        constant = self._crossings_at(0 * axes[0])
        return np.array([self._crossings_at(FAR * axis) - constant for axis in axes]) / FAR

    @cached_property
    def _norm_crossings(self) -> np.ndarray:
        """D_pH·w is largest at the slope w, so no slope gives more than the diagonals."""
        diagonals = product((-1, 1), repeat=self._ray_rates.shape[1])
        return np.max([self._crossings_at(self._ray_rates * signs) for signs in diagonals], axis=0)

    def _crossings_at(self, slopes: np.ndarray) -> np.ndarray:
        speeds = self._hamiltonian.speeds_at(np.broadcast_to(slopes, self._ray_rates.shape))
        speeds[self._given] = 0
        return self.crossings(speeds)

    def _power_law(self) -> tuple[np.ndarray | float, np.ndarray, float] | None:
        """The a, b and d for which the crossings are a + b·radiusᵈ."""
        hamiltonian, power = self._hamiltonian, self._hamiltonian.homogeneity

        def at(radius: float) -> np.ndarray:
            speeds = hamiltonian.speeds_within(np.full(len(self._ray_rates), radius))
            speeds[self._given] = 0
            with np.errstate(invalid="ignore"):
                return self.crossings(speeds)

        law: tuple[np.ndarray | float, np.ndarray, float]
        if hamiltonian.is_affine:
            constant = at(0)
            law = constant, (at(FAR) - constant) / FAR, 1.0
        elif power >= 0 and not hamiltonian.is_enclosed:
            law = 0.0, at(1), power
        else:
            return None
        return None if anywhere(hamiltonian.comm, ~np.isfinite(law[1])) else law

    def _speeds_at(self, levels: np.ndarray, slot: int) -> np.ndarray:
        stale = np.flatnonzero(levels != self._levels[slot])
        keys = self._hamiltonian.kinds[stale] * 4 * -_LOWEST_LEVEL + levels[stale]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        radii = np.exp2(levels[stale[first]] / _LEVELS_PER_DOUBLING)
        self._speeds[slot, stale] = self._hamiltonian.speeds_within(radii, stale[first])[which]
        self._levels[slot] = levels
        return self._speeds[slot]
