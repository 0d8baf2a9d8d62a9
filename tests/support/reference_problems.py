"""Problems with known answers. Each function solves one and returns its error."""

from pathlib import Path

import numpy as np
from firedrake import Constant, dot, inner, ln, pi
from geometries import circle, from_values, l1_distance, points, vertex_masses
from scipy.linalg import expm

import fem_adjoint_fp as fp


def quadratic(x, p):
    return inner(p, p) / 2


def linear_drift(matrix, centre):
    """The Hamiltonian of the drift `matrix` (x - `centre`)."""
    matrix, centre = Constant(np.array(matrix, dtype=float)), Constant(np.array(centre))
    return lambda x, p: -dot(matrix * (x - centre), p)


def gaussian(x, mean, covariance):
    offsets = x - mean
    exponent = np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=1) / 2
    return np.exp(-exponent) / np.sqrt(np.linalg.det(2 * np.pi * covariance))


class Guarantees:
    """A callback that asserts the sign and the mass budget after each step."""

    def __init__(self, model):
        self.budget = self._budget(model)
        self.scale = model.mass
        self.highest = model.statistics()["maximum"]

    def __call__(self, model):
        statistics = model.statistics()
        self.scale = max(self.scale, model.mass, *map(abs, model.outflow.values()))
        self.highest = max(self.highest, statistics["maximum"])
        assert statistics["minimum"] >= -1e-14 * statistics["maximum"]
        assert abs(self._budget(model) - self.budget) <= 1e-12 * self.scale

    @staticmethod
    def _budget(model):
        return model.mass + sum(model.outflow.values()) - model.produced


def run_checked(model, t_end, dt=None):
    guarantees = Guarantees(model)
    model.run(t_end, dt, callback=guarantees)
    return guarantees


def ornstein_uhlenbeck(V, matrix, viscosity, mean, variance, t_end, dt=None, **options):
    """A Gaussian stays one under a linear drift; its moments come from matrix exponentials."""
    matrix, centre, x = np.array(matrix, dtype=float), np.array([0.5, 0.5]), points(V)
    noise = viscosity * np.eye(2) if np.isscalar(viscosity) else np.array(viscosity)
    rho = from_values(V, gaussian(x, mean, variance * np.eye(2)))
    given = viscosity if np.isscalar(viscosity) else Constant(noise)
    generator = fp.Generator(V, linear_drift(matrix, centre), given)
    run_checked(fp.FokkerPlanck(generator, rho, **options), t_end, dt)

    # Van Loan's block exponential gives the covariance that the noise adds.
    block = expm(t_end * np.block([[-matrix, 2 * noise], [np.zeros((2, 2)), matrix.T]]))
    flow = block[2:, 2:].T
    covariance = variance * flow @ flow.T + flow @ block[:2, 2:]
    return l1_distance(rho, gaussian(x, centre + flow @ (mean - centre), covariance))


def spiral(V, **options):
    return ornstein_uhlenbeck(V, [[-1, -pi], [pi, -1]], 0.002, (0.75, 0.5), 0.0025, 1, **options)


def anisotropic_diffusion(V, **options):
    """The ratio 100:1, at 30° to the axes."""
    along, across = np.array([np.sqrt(3), 1]) / 2, np.array([-1, np.sqrt(3)]) / 2
    viscosity = 0.01 * np.outer(along, along) + 0.0001 * np.outer(across, across)
    return ornstein_uhlenbeck(V, np.zeros((2, 2)), viscosity, (0.5, 0.5), 0.0025, 0.3, **options)


def kramers(V, **options):
    """A damped oscillator in its phase plane, with noise in the velocity alone."""
    viscosity = [[0, 0], [0, 0.005]]
    return ornstein_uhlenbeck(V, [[0, 1], [-1, -1]], viscosity, (0.65, 0.5), 0.0025, 1, **options)


def gibbs(V, scheme=None, **options):
    """The stationary density in the potential u is exp(-u/ε), normalised."""
    x = points(V)
    viscosity = 0.05 if x.shape[1] == 3 else 0.02
    potential = np.sum((x - 0.5) ** 2, axis=1) / 2
    generator = fp.Generator(V, quadratic, viscosity, scheme)
    rho = fp.stationary_density(generator, from_values(V, potential), **options)
    comm, masses = V.mesh().comm, vertex_masses(V)
    assert rho.dat.data_ro.min() >= 0
    assert abs(comm.allreduce(masses @ rho.dat.data_ro) - 1) < 1e-12
    exact = np.exp(-potential / viscosity)
    return l1_distance(rho, exact / comm.allreduce(masses @ exact))


def circulating(V, **options):
    """A drift that also turns about the centre leaves the Gaussian, far from the walls."""
    x = points(V)
    drift = -np.eye(x.shape[1])
    drift[0, 1], drift[1, 0] = -0.5, 0.5
    generator = fp.Generator(V, linear_drift(drift, [0.5] * x.shape[1]), 0.02)
    exact = np.exp(-np.sum((x - 0.5) ** 2, axis=1) / 0.04)
    exact /= V.mesh().comm.allreduce(vertex_masses(V) @ exact)
    return l1_distance(fp.stationary_density(generator, **options), exact)


def cone(V, sign, dt=None, scheme=None, **options):
    """The greatest error near the tip of u = ±r, against the Hopf–Lax formula at t = 0.15."""
    t, r = 0.15, np.linalg.norm(points(V) - 0.5, axis=1)
    u = from_values(V, sign * r)
    fp.HamiltonJacobi(fp.Generator(V, quadratic, scheme=scheme), u, **options).run(t, dt)
    exact = np.where((sign > 0) & (r < t), r**2 / (2 * t), sign * r - t / 2)
    errors = np.abs(u.dat.data_ro - exact)[r < 0.25]
    return max(V.mesh().comm.allgather(errors.max(initial=0)))


def log_game(n, dt=None, V=None, scheme=None, **options):
    """Against a Fourier solution on 640 points, at t = 3."""
    V = V or circle(n)
    x = points(V)[:, 0]
    u, rho = from_values(V, 0.3 * np.cos(2 * pi * x)), from_values(V, 1)
    generator = fp.Generator(V, quadratic, 0.01, scheme)
    run_checked(fp.ForwardForwardMFG(generator, u, rho, lambda rho: ln(rho), **options), 3, dt)
    return l1_distance(rho, np.interp(x, *log_table(), period=1))


def log_table():
    """x and the density at t = 3."""
    path = Path(__file__).parents[1] / "data/ffmfg_log.csv"
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 6), unpack=True)


def congestion_game(n, dt=None, V=None, laps=3, scheme=None, **options):
    """Against the exact travelling wave, which goes round once in unit time."""
    V = V or circle(n)
    x = points(V)[:, 0]
    wave = 1 + np.sin(2 * pi * x) / 2
    u, rho = from_values(V, -np.cos(2 * pi * x) / (4 * pi)), from_values(V, wave)
    generator = fp.Generator(V, lambda x, p, rho: (1 + p[0]) ** 2 / (2 * rho), scheme=scheme)
    run_checked(fp.ForwardForwardMFG(generator, u, rho, lambda rho: 1.5 * rho, **options), laps, dt)
    return l1_distance(rho, wave)


def constant_drift(V, velocity=(1, 0.4, 0.2)):
    velocity = Constant(np.array(velocity[: V.mesh().geometric_dimension], dtype=float))
    return lambda x, p: -dot(velocity, p)


def observed_order(coarse, fine, ratio=2):
    return np.log(coarse / fine) / np.log(ratio)
