"""The SDE of a generator: dX = (-D_pH + div ε + ε D ln w) dt + √(2ε) dW, for the weight w."""

import ufl
from firedrake import Constant, Function, SpatialCoordinate
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..discrete.sampling import expanded, may_jump
from ..discrete.watch import data_in
from ..generator import Generator
from ..hamiltonian import Hamiltonian
from ..viscosity import viscosity_expression


def drift_and_noise(
    generator: Generator, u: Function | None, rho: Function | None, t: Constant, dt: Constant
) -> tuple[Expr, Expr]:
    """Itô's drift and ε, from the data as the user wrote them."""
    mesh = generator.V.mesh()
    hamiltonian = Hamiltonian(generator.hamiltonian, mesh, t, rho)
    if u is None and not hamiltonian.is_linear:
        raise ValueError(
            "the Hamiltonian is not linear in p, so its drift needs a value function; pass u=..."
        )
    _, gradient, p = hamiltonian.as_written()
    drift = -gradient if u is None else -ufl.replace(gradient, {p: ufl.grad(u)})
    noise = viscosity_expression(generator._given_viscosity, mesh, t, rho)
    if noise.ufl_shape and mesh.topological_dimension < mesh.geometric_dimension:
        raise ValueError("paths on a surface or a curve need a scalar noise, not a tensor")
    if not generator._is_ito:  # There div ε cancels, and the Hamiltonian holds Itô's drift itself.
        require_continuous(noise, "viscosity", ", or give Itô's equation to Generator.from_sde")
        drift += _derivative(noise, generator)
    require_continuous(weight := generator.weight, "weight")
    slope = _derivative(weight, generator)
    pull = noise * slope
    # Where the weight vanishes its drift is infinite, so that is cut off at the size of the noise.
    return drift + pull / ufl.max_value(weight, ufl.sqrt(dt * abs(ufl.dot(slope, pull)))), noise


def require_continuous(data: Expr, name: str, other_cure: str = "") -> None:
    plain = expanded(data)
    elements = [item.ufl_element() for item in data_in(plain) if isinstance(item, Function)]
    is_broken = any(item.family() != "Real" and item not in ufl.H1 for item in elements)
    of_cells = extract_type(plain, ufl.classes.GeometricQuantity)
    of_cells = [item for item in of_cells if not isinstance(item, SpatialCoordinate)]
    if is_broken or of_cells or may_jump(plain) or extract_type(plain, ufl.classes.Grad):
        raise ValueError(
            f"the {name} may jump, and paths need its gradient; write it without conditionals and "
            f'data of cells, or interpolate it into "CG", 1{other_cure}'
        )


def _derivative(data: Expr, generator: Generator) -> Expr:
    """The gradient of a scalar, or the divergence of a tensor."""
    mesh = generator.V.mesh()
    if not ufl.domain.extract_domains(data):
        return ufl.zero(mesh.geometric_dimension)
    return expanded(ufl.div(data) if data.ufl_shape else ufl.grad(data))
