"""The eikonal equation |Du| = slowness, with u = 0 at the exits."""

from .solver import EikonalSolver

__all__ = ["EikonalSolver"]
