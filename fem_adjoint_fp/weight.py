"""The weight of every integral, as r² is for a ball that is posed by its radius."""

from numbers import Real
from typing import Any

import numpy as np
from firedrake import SpatialCoordinate
from firedrake.functionspaceimpl import WithGeometry as Space
from ufl.core.expr import Expr

from .coefficients import as_scalar, call_by_name
from .discrete.averages import Averager
from .discrete.parallel import anywhere
from .discrete.space import Weight, vertex_integral


def checked_weight(weight: Any, V: Space) -> Weight | None:
    if isinstance(weight, Real) and weight == 1:
        return None
    mesh = V.mesh()
    if callable(weight) and not isinstance(weight, Expr):
        weight = call_by_name(weight, "weight", x=SpatialCoordinate(mesh))
    weight = as_scalar(weight, "weight")
    lumped = Averager(mesh, "weight").averaged(weight, keeps_corners=False)
    mass, gross = (vertex_integral(part, V)().copy() for part in (lumped, abs(lumped)))
    if anywhere(mesh.comm, ~(np.isfinite(mass) & (mass > 0) & (gross <= (1 + 1e-9) * mass))):
        raise ValueError(
            "the weight must be finite and positive inside the mesh; it may vanish on an axis"
        )
    return Weight(weight, lumped)
