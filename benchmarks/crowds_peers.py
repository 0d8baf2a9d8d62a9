"""The Hughes room in other packages, each with the fastest settings that we found to work."""

from functools import partial

import numpy as np


def room_density(x, y):
    return 0.7 * np.sin(np.pi * x / 3) ** 2 * np.sin(np.pi * y) ** 2


def hughes2d_solver(points, cells, dt):
    """Its solver on our mesh, and a function that gives the mass inside."""
    import hughes2d

    domain = hughes2d.NonConvexDomain([[0, 0], [3, 0], [3, 1], [0, 1]])
    domain.add_exit([[2.25, 1], [3, 1]])
    mesh = hughes2d.Mesh()
    mesh.import_from_lists(points.tolist(), cells.tolist(), domain)
    density = hughes2d.CellValueMap(mesh)
    density.values = room_density(*mesh.barycenters.T).tolist()
    options = {
        "model": "hughes",
        "eikoSolver": {"method": "FMT", "constrained": True, "NarrowBandDepth": 2},
        "lwrSolver": {"convexFlux": True, "method": "midVector", "ApproximationThreshold": 1e-4},
    }
    solver = hughes2d.PedestrianSolver(
        mesh, dt, density, cost_function=lambda rho: 1 / (1 - rho), options=options
    )
    return solver, lambda: float(mesh.cell_areas @ solver.lwr_solver.densityt1)


def fim_python_solvers(points, cells, exits):
    """For each of its two methods, a function that builds a function that solves."""
    from fimpy.solver import create_fim_solver

    def build(use_active_list):
        metrics = np.tile(np.eye(2), (len(cells), 1, 1))
        solver = create_fim_solver(points, cells, metrics, np.float32, "cpu", use_active_list)
        return partial(solver.comp_fim, np.flatnonzero(exits), np.zeros(exits.sum()))

    return {"fim-python, active list": partial(build, True), "fim-python": partial(build, False)}


class GridCrowd:
    """First-order fast marching by scikit-fmm, and Godunov's fluxes in NumPy.

    The room has `rows` rows of square cells. One more row above it holds the wall and the door.
    """

    COURANT = 0.7  # The longest step over the cell size that is stable is 1/√2.

    def __init__(self, rows):
        self.h = 1 / rows
        x, y = (np.indices((3 * rows, rows + 1)) + 0.5) * self.h
        self.rho = room_density(x, y)[:, :-1].copy()
        self._is_door = x[:, -1] > 2.25
        self._level = np.ma.masked_array(1 - y, (y > 1) & (x < 2.25))
        self._speed = np.ones_like(x)

    @property
    def mass(self):
        return self.rho.sum() * self.h**2

    def advance(self, span):
        steps = int(np.ceil(span / (self.COURANT * self.h)))
        for _ in range(steps):
            self._step(span / steps)

    def _travel_time(self, rho, order):
        import skfmm

        self._speed[:, :-1] = 1 - rho
        u = skfmm.travel_time(self._level, self._speed, self.h, order=order)
        return np.ma.getdata(u)[:, :-1]

    def _step(self, dt):
        rho = self.rho
        u_x, u_y = np.gradient(self._travel_time(rho, order=1))
        scale = -0.5 / np.sqrt(u_x * u_x + u_y * u_y + 1e-300)
        free, jammed = np.minimum(rho, 0.5), np.maximum(rho, 0.5)
        demand, supply = dt / self.h * free * (1 - free), dt / self.h * jammed * (1 - jammed)
        for half_way, behind, ahead in (
            (u_x * scale, np.s_[:-1], np.s_[1:]),
            (u_y * scale, np.s_[:, :-1], np.s_[:, 1:]),
        ):
            way = half_way[behind] + half_way[ahead]
            forward = np.minimum(demand[behind], supply[ahead])
            moved = way * np.where(way > 0, forward, np.minimum(demand[ahead], supply[behind]))
            rho[behind] -= moved
            rho[ahead] += moved
        rho[:, -1] -= self._is_door * demand[:, -1]


class MusclGridCrowd(GridCrowd):
    """The same at second order: in the marching, by limited slopes, and by Heun's method."""

    COURANT = 0.5

    def _step(self, dt):
        euler = self.rho + dt * self._rate(self.rho)
        self.rho = (self.rho + euler + dt * self._rate(euler)) / 2

    def _rate(self, rho):
        u, rate = self._travel_time(rho, order=2), np.zeros_like(rho)
        u_x, u_y = np.gradient(u)
        _add_fluxes(rate, rho, u, u_y)
        _add_fluxes(rate.T, rho.T, u.T, u_x.T)
        free = np.minimum(rho[:, -1], 0.5)
        rate[:, -1] -= self._is_door * free * (1 - free)
        return rate / self.h


def _add_fluxes(rate, rho, u, u_across):
    """Along the first axis, with the monotonized central limiter."""
    along, across = np.diff(u, axis=0), (u_across[1:] + u_across[:-1]) / 2
    way = -along / np.sqrt(along * along + across * across + 1e-300)
    rises, change = np.diff(rho, axis=0), np.zeros_like(rho)
    a, b = rises[:-1], rises[1:]
    least, most = np.minimum(np.maximum(a, b), 0), np.maximum(np.minimum(a, b), 0)
    change[1:-1] = np.clip((a + b) / 4, least, most)
    left, right = (rho + change)[:-1], (rho - change)[1:]
    free = np.minimum(np.where(way > 0, left, right), 0.5)
    jammed = np.maximum(np.where(way > 0, right, left), 0.5)
    flux = way * np.minimum(free * (1 - free), jammed * (1 - jammed))
    rate[:-1] -= flux
    rate[1:] += flux
