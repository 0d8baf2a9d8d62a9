"""Failures of a time step. The model keeps its last good state after each of them."""

from firedrake import ConvergenceError


class StepError(ValueError):
    """A step left the range of the density or the domain of a formula."""


class StepTooLarge(StepError):
    """An explicit step exceeds the largest one that keeps the scheme monotone."""

    def __init__(self, dt: float, limit: float) -> None:
        super().__init__(
            f"the explicit step dt = {dt:.6g} is too large to keep the scheme monotone and the "
            f"density positive; use dt <= {limit:.6g}, or dt=None, or implicit=True"
        )
        self.limit = limit


class NegativeDensity(StepError):
    """More was taken from a vertex than it held."""

    def __init__(self, lowest: float) -> None:
        super().__init__(
            f"the density would become negative ({lowest:.3g}): an outflow, a sink or a boundary "
            "value takes more than is there; weaken it, or let it vanish with rho"
        )


class NotContracting(ConvergenceError):
    """A nonlinear iteration failed in a way that a shorter step may cure."""
