"""The least time in which an exit can be reached."""

import numpy as np
import ufl
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry as Space

from ..boundary import boundary_vertices
from ..discrete.space import lumped_mass, require_p1, vertex_integral
from ..eikonal import EikonalSolver
from ..expressions import Data, Term
from ..meshing.names import Where


def solve_eikonal(V: Space, exits: Where, slowness: Data = 1) -> Function:
    """Solve |Du| = slowness with u = 0 at `exits`. u is inf where no exit can be reached.

    The slowness is 1 / speed. It must be positive, and is inf where the way is blocked.
    """
    require_p1(V)
    solver = EikonalSolver(V, boundary_vertices(V, exits))
    u = Function(V, name="travel time")
    u.dat.data_wo[:] = solver.solve(_at_vertices(slowness, V))
    return u


def _at_vertices(slowness: Data, V: Space) -> np.ndarray:
    """Where the slowness jumps, its mean over the cells around the vertex."""
    if isinstance(slowness, Function) and slowness.function_space() == V:
        return slowness.dat.data_ro
    expression = Term(slowness, "slowness", V, None, None).expression
    # One bad cell must not hide in the mean.
    marked = ufl.conditional(ufl.gt(expression, 0), expression, -1e200)
    return vertex_integral(marked, V)() / lumped_mass(V)
