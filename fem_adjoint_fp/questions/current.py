"""The current of a density: -ρ D_pH - ε Dρ, as the scheme has it."""

import numpy as np
from firedrake import Function, VectorFunctionSpace

from ..boundary import Conditions
from ..discrete.space import require_field
from ..generator import Generator
from ..gradients.arguments import undifferentiated
from ..models.arguments import require_density, require_generator
from .agents import Agents


@undifferentiated
def current(
    generator: Generator,
    rho: Function,
    u: Function | None = None,
    *,
    bcs: Conditions = (),
    order: int | None = None,
) -> Function:
    """The mass that crosses a unit of area in unit time, from the fluxes along the edges.

    Its integral is the rate at which these fluxes change ∫xρ. Unlike -ρ D_pH - ε Dρ, it stays right
    where drift and noise nearly cancel.

    Args:
        generator: The law of motion A.
        rho: The density.
        u: The value function. It may be left out where H is linear in p.
        bcs: Those of the density. They sharpen the result in the cells beside an exit.
        order: 1 or 2; by default the scheme's highest.

    Returns:
        A P1 vector field. With a weight, it is the current before it is weighted.

    Examples:
        >>> flow = fp.current(fp.Generator(V, lambda x, p: -3 * p[0], viscosity=1), rho)
        >>> print(round(assemble(flow[0] * dx), 6))
        3.0
    """
    require_generator(generator)
    require_field(rho, "rho", generator.V)
    require_density(rho)
    agents = Agents("current", generator, u, bcs, order, rho=rho)
    edges, density = agents.operator.edges, rho.dat.data_ro
    moments = -agents.equation.chain.follow(density).fluxes(density) * edges.vectors.T / 2
    sums = np.column_stack([agents.graph.net(np.ascontiguousarray(part)) for part in moments])
    flow = Function(VectorFunctionSpace(edges.mesh, "CG", 1), name="current")
    flow.dat.data_wo.reshape(sums.shape)[:] = sums / agents.mass[:, None]
    return flow
