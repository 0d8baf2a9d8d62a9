"""Monotone discretizations of a generator. None knows about a model or a file."""

from .base import Discretization, Problem, Scheme, discretized
from .edge_viscosity import EdgeViscosity

__all__ = ["Discretization", "EdgeViscosity", "Problem", "Scheme", "discretized"]
