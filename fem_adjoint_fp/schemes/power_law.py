"""Recognizing H = g + c|p + p₀|^α, however it is written, from values of D_pH."""

import numpy as np
import ufl
from firedrake import Constant, Function, VectorFunctionSpace
from ufl.core.expr import Expr

from ..discrete.parallel import anywhere, largest
from ..discrete.space import vertex_integral
from ..discrete.watch import Watch
from ..errors import StepError
from .base import Problem

USE_DEFAULT = "use the default scheme, fp.EdgeViscosity(), which serves any"

# At a p this long, any p₀ up to the longest shift is lost in rounding, so D_pH shows c and α.
_FAR = 2.0**64
_LONGEST_SHIFT = 1e7
_SAMPLE_SIZES = (-4.0) ** np.arange(-3, 4)  # both ways, from 1/64 to 64; `_FAR` covers the rest
_TOLERANCE = 1e-6  # lets a regularized root, such as sqrt(inner(p, p) + 1e-12), pass


class PowerLaw:
    """The parts of H = g + c|p + p₀|^α. All but α may vary with x, t, rho or other data.

    `g` and `c` are UFL. `exponent` and `shift`, which are α and p₀, follow the data at `refresh`.
    Where H is not finite nothing is concluded: the generator reports that itself.
    """

    def __init__(self, problem: Problem, scheme: str) -> None:
        hamiltonian, mesh = problem.hamiltonian, problem.edges.mesh
        self._scheme, self._comm, self._mass = scheme, problem.edges.comm, problem.edges.mass
        self._axis = np.eye(mesh.geometric_dimension)[0]
        W = VectorFunctionSpace(mesh, "CG", 1)
        self.exponent, self.shift = 2.0, Function(W)
        self._exponent = Constant(2.0)
        self.g = hamiltonian(-self.shift)
        unit = ufl.as_vector(self._axis.tolist())
        self.c = hamiltonian.gradient(unit - self.shift)[0] / self._exponent

        self._p = Constant(self._axis)
        self._integral = vertex_integral(hamiltonian.gradient(self._p), W)
        self._watch = Watch(self._comm, hamiltonian.gradient(unit))
        directions = np.random.default_rng(1).normal(size=(len(_SAMPLE_SIZES), len(self._axis)))
        directions[:, 0] = np.abs(directions[:, 0])
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        self._samples = _SAMPLE_SIZES[:, None] * directions
        self.identify()

    def power(self, length: Expr) -> Expr:
        return length**self._exponent

    @property
    def shifts(self) -> np.ndarray:
        """p₀, with a row for each owned vertex."""
        return self.shift.dat.data_ro.reshape(-1, len(self._axis))

    def refresh(self) -> bool:
        """Follow the data, and return whether they changed."""
        return self._watch.on_change(self._refit)

    @np.errstate(all="ignore")
    def identify(self) -> None:
        near, far = (self._gradient(size * self._axis)[:, 0] for size in (_FAR, 2 * _FAR))
        growth = far / near
        growth = largest(self._comm, growth[np.isfinite(growth)])
        if growth >= 1 - _TOLERANCE:  # else c is 0 for now, and any exponent serves
            self.exponent = 1 + np.log2(growth) if growth > 1 + _TOLERANCE else 1.0
            self._exponent.assign(self.exponent)
        if not self._fits(self._samples):
            raise StepError(
                f"{self._scheme} serves only Hamiltonians of the form g + c|p + p₀|^α with one "
                f"exponent α, and this one is not; {USE_DEFAULT} Hamiltonian"
            )

    def require_convex(self) -> None:
        if anywhere(self._comm, self._factor < -1e-12 * largest(self._comm, np.abs(self._factor))):
            raise StepError(
                f"{self._scheme} needs c >= 0 in H = g + c|p + p₀|^α, but c is negative; "
                f"{USE_DEFAULT} Hamiltonian"
            )

    def _refit(self) -> None:
        if not self._fits(self._samples[_SAMPLE_SIZES == 1]):
            self.identify()
        self.require_convex()

    @np.errstate(all="ignore")
    def _fits(self, samples: np.ndarray) -> bool:
        """Find αc and p₀ for the present α; return whether they give D_pH at the samples."""
        degree = self.exponent - 1
        at_rest = self._gradient(0 * self._axis)
        known = np.isfinite(at_rest).all(axis=1)
        factor = self._gradient(_FAR * self._axis)[:, 0] / np.power(_FAR, degree)
        speed = np.linalg.norm(at_rest, axis=1)
        shifted = known & (speed > 0) & (degree > 0)
        length = np.where(shifted, np.abs(speed / factor) ** (1 / (degree or 1)), 0)
        shifts = np.where(
            shifted[:, None], at_rest * (np.sign(factor) * length / speed)[:, None], 0
        )

        fitting = np.isfinite(factor) & (length < _LONGEST_SHIFT)
        for p in samples:
            q = p + shifts
            expected = (factor * np.linalg.norm(q, axis=1) ** (degree - 1))[:, None] * q
            scale = np.abs(factor) * (1 + np.linalg.norm(p) + length) ** degree
            fitting &= np.linalg.norm(self._gradient(p) - expected, axis=1) <= _TOLERANCE * scale
        if anywhere(self._comm, known & ~fitting):
            return False
        self._factor = factor[known]
        self.shift.dat.data_wo.reshape(shifts.shape)[:] = shifts
        return True

    def _gradient(self, p: np.ndarray) -> np.ndarray:
        """D_pH at one p, with a row for each owned vertex."""
        self._p.assign(p)
        return self._integral().reshape(-1, len(p)) / self._mass[:, None]
