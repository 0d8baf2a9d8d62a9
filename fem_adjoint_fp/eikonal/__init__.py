"""The eikonal equation |Du| = slowness, with u = 0 at the exits."""

from fem_adjoint_fp.eikonal.solver import EikonalSolver

__all__ = ["EikonalSolver"]
