"""Failures of a time step. The model keeps its last good state after each of them."""

from typing import Any

from firedrake import ConvergenceError


class Picklable(Exception):
    """Python would unpickle an error by calling its `__init__` with the finished message."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).__new__, (type(self), *self.args), vars(self)


class StepError(Picklable, ValueError):
    """A step left the range of the density or the domain of a formula.

    Examples:
        >>> fp.FokkerPlanck(fp.Generator(V, lambda x, p: -p[0]), rho, source=-1000).advance(0.01)
        Traceback (most recent call last):
        fem_adjoint_fp.errors.NegativeDensity: at t = 0: the density would become negative ...
    """


class StepTooLarge(StepError):
    """The explicit step `dt` exceeds `limit`, the largest that keeps the scheme monotone.

    Examples:
        >>> fp.FokkerPlanck(fp.Generator(V, lambda x, p: -p[0]), rho).advance(1)
        Traceback (most recent call last):
        fem_adjoint_fp.errors.StepTooLarge: at t = 0: the explicit step dt = 1 is too large ...
    """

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


class UndefinedHamiltonian(StepError):
    """H, or its derivative, has no value where it is needed."""

    def __init__(self, part: str = "") -> None:
        super().__init__(
            f"the Hamiltonian{part} evaluates to NaN or infinity; check that u and rho are finite, "
            "and that it takes no root or logarithm of a negative number and does not divide by "
            "zero"
        )


class Stranded(StepError):
    """A state constraint leaves a path no way to go."""

    def __init__(self) -> None:
        super().__init__(
            "the state constraint cannot hold: at part of that boundary every velocity of this "
            "Hamiltonian points outward; use a wall there, or let agents steer"
        )


class NotContracting(ConvergenceError):
    """A nonlinear iteration failed in a way that a shorter step may cure."""
