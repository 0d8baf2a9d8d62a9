"""Crowds against exact solutions, and against the room computed on fine grids.

The room's values come from fast marching and Godunov's fluxes on grids of up to 1152 × 384 cells,
extrapolated.
"""

from functools import cache

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    Function,
    FunctionSpace,
    IntervalMesh,
    Mesh,
    PeriodicRectangleMesh,
    RectangleMesh,
    TestFunction,
    VectorFunctionSpace,
    assemble,
    conditional,
    ds,
    exp,
    sqrt,
)
from geometries import (
    MESHES,
    TWO_ROOMS,
    cube,
    from_values,
    grid,
    interval,
    jittered_square,
    l1_distance,
    p1,
    points,
    square,
    vertex_masses,
)
from hughes_room import hughes_room
from scipy.optimize import brentq
from scipy.sparse import csr_matrix
from scipy.spatial.distance import cdist
from ufl import And, Not, Or, atan, cos, ln, max_value, min_value, ne, sin, tanh

import fem_adjoint_fp as fp
from fem_adjoint_fp.crowds.sampled_formula import interpolated, sample
from fem_adjoint_fp.crowds.speed_law import SpeedLaw
from fem_adjoint_fp.meshing import boundary_ids, mesh_from_geo

ROOM_MASSES = {0.5: 0.506, 1: 0.460, 2: 0.352, 3: 0.217}
ROOM_EMPTYING_TIME = 4.53
both_orders = pytest.mark.parametrize("order", [1, 2])


@cache
def room(h):
    return p1(fp.load_mesh(MESHES / "hughes_room.geo", mesh_size=h))


def room_density(V):
    x, y = points(V).T
    return from_values(V, 0.7 * np.sin(np.pi * x / 3) ** 2 * np.sin(np.pi * y) ** 2)


class Audit:
    """A callback that checks the range and the budget after each step, and keeps the curve."""

    def __init__(self, crowd):
        self.times, self.masses = [crowd.time], [crowd.mass]

    def __call__(self, crowd):
        rho = crowd.rho.dat.data_ro
        assert -1e-14 * rho.max() <= rho.min() and rho.max() <= crowd.max_density
        assert crowd.mass + sum(crowd.outflow.values()) == pytest.approx(self.masses[0], rel=1e-12)
        self.times.append(crowd.time)
        self.masses.append(crowd.mass)

    def emptying_time(self):
        return np.interp(0.01 * self.masses[0], self.masses[::-1], self.times[::-1])


def audited_run(crowd, t_end, **options):
    audit = Audit(crowd)
    crowd.run(t_end, callback=audit, samples=1, **options)
    return audit


def room_errors(h, order):
    """The errors of the tabled masses, and the relative error of the 99% time."""
    audit = audited_run(fp.Hughes(room_density(room(h)), order=order), 4.6)
    masses = np.interp(list(ROOM_MASSES), audit.times, audit.masses)
    late = audit.emptying_time() / ROOM_EMPTYING_TIME - 1
    return np.abs(masses - list(ROOM_MASSES.values())), abs(late)


def test_the_room_converges_at_first_order():
    coarse, fine = room_errors(0.04, 1), room_errors(0.02, 1)
    assert fine[0].max() < 0.015 and fine[1] < 0.05
    assert (fine[0] < coarse[0]).all() and 0.4 < fine[1] / coarse[1] < 0.7


def test_the_demo_is_within_one_percent_and_closer_than_on_a_coarser_mesh(tmp_path):
    results = hughes_room(output=tmp_path)
    errors = [abs(results[f"mass at t = {time}"] - mass) for time, mass in ROOM_MASSES.items()]
    late = abs(results["time until 99% are out"] / ROOM_EMPTYING_TIME - 1)
    coarse_errors, coarse_late = room_errors(0.04, 2)
    assert max(errors) < min(0.001, coarse_errors.max())
    assert late < min(0.01, coarse_late / 2)
    assert results["mass inside and gone"] == pytest.approx(results["initial mass"], rel=1e-12)
    assert (tmp_path / "hughes_room.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "solution.pvd").read_text().count("<DataSet") == 101


@both_orders
@pytest.mark.parametrize("start", [0.99, 1])
def test_a_jam_stays_in_range_and_leaves_at_the_capacity(order, start):
    crowd = fp.Hughes(from_values(room(0.08), start), order=order)
    audit = audited_run(crowd, 3)
    rates = -np.diff(audit.masses) / np.diff(audit.times)
    assert rates.max() < 0.75 / 4 * (1 + 1e-11)
    assert crowd.outflow["exit"] > 0.97 * 3 * 0.75 / 4


@both_orders
@pytest.mark.parametrize(("start", "empty"), [(0.25, 4 / 3), (0.5, 2), (0.8, 3.2)])
def test_two_exits_empty_an_even_crowd_on_time(order, start, empty):
    crowd = fp.Hughes(from_values(p1(IntervalMesh(201, -1, 1)), start), [1, 2], order=order)
    # The outflow is constant, so 99% are out after 99% of the time.
    assert audited_run(crowd, empty + 0.1).emptying_time() == pytest.approx(0.99 * empty, rel=0.01)
    # The middle cell has no slope but round-off, which must not send its people one way.
    assert crowd.outflow["1"] == pytest.approx(crowd.outflow["2"], rel=1e-11)


@both_orders
def test_an_uneven_crowd_splits_where_both_ways_take_as_long(order):
    V = p1(IntervalMesh(400 // order, -1, 1))
    x = points(V)[:, 0]
    crowd = fp.Hughes(from_values(V, 0.5 + 0.05 * np.sign(x.round(12))), [1, 2], order=order)
    assert x[crowd.u.dat.data_ro.argmax()] == pytest.approx(1 / 11, abs=0.005)
    assert audited_run(crowd, 2.1).emptying_time() == pytest.approx(1.990, rel=0.01)


@pytest.mark.parametrize(("order", "slopes"), [(1, (0.85, 1.15)), (2, (1.7, 2.4))])
def test_a_smooth_wave_converges_at_the_stated_order(order, slopes):
    def start(x):
        return 0.2 * (1 + np.tanh((x - 0.5) / 0.08))

    def exact(x):  # along the characteristics of ρ_t + (ρ (1 - ρ))_x = 0, before they cross
        return start(brentq(lambda foot: foot + 0.1 * (1 - 2 * start(foot)) - x, -1, 2, xtol=1e-14))

    errors = []
    for V in (interval(100), interval(400)):
        x = points(V)[:, 0]
        crowd = fp.Hughes(from_values(V, start(x)), 2, order=order)
        crowd.run(0.1, samples=1)
        errors.append(l1_distance(crowd.rho, [exact(point) for point in x]))
    assert slopes[0] < np.log(errors[0] / errors[1]) / np.log(4) < slopes[1]


def tube():
    """A unit square of which the ends are joined, so that only the sides 1 and 2 remain."""
    return p1(PeriodicRectangleMesh(12, 12, 1, 1, direction="y")), 1


def folded_square():
    flat = grid(12)
    x, y = points(flat).T
    bent = np.maximum(x - 0.5, 0)
    corners = Function(VectorFunctionSpace(flat.mesh(), "CG", 1, dim=3))
    corners.dat.data_wo[:] = np.column_stack([x - 0.4 * bent, y, 0.8 * bent])
    return p1(Mesh(corners)), 1


UNIT_CORRIDORS = {
    "interval": lambda: (interval(12), 1),
    "triangles": lambda: (square(0.1), "left"),
    "obtuse": lambda: (jittered_square(0.1, amount=0.35), "left"),
    "tetrahedra": lambda: (cube(0.125), "left"),
    "periodic": tube,
    "surface": folded_square,
}


@pytest.mark.parametrize("name", UNIT_CORRIDORS)
def test_a_door_passes_its_width_times_the_demand_on_any_mesh(name):
    V, door = UNIT_CORRIDORS[name]()
    for order, start, demand in [(1, 0.2, 0.16), (2, 0.2, 0.16), (1, 1, 0.25), (2, 0.9, 0.25)]:
        crowd = fp.Hughes(from_values(V, start), door, order=order)
        audit = audited_run(crowd, 0.4)
        rates = -np.diff(audit.masses) / np.diff(audit.times)
        assert rates.max() < 0.25 * (1 + 1e-11)
        assert sum(crowd.outflow.values()) == pytest.approx(0.4 * demand, rel=0.01)


@both_orders
def test_the_step_is_the_assembled_adjoint_of_the_generator(order):
    V = jittered_square(0.1)
    x, y = points(V).T
    start = np.clip(0.5 + 0.7 * np.sin(7 * x) * np.cos(5 * y), 0, 1)
    crowd = fp.Hughes(from_values(V, start), "left", order=order)

    def assembled(form):
        return csr_matrix(assemble(form).petscmat.getValuesCSR()[::-1]).toarray()

    adjoint = assembled(crowd.generator.fokker_planck(crowd.u, crowd.rho))
    size = np.abs(adjoint).max()
    assert (adjoint - np.diag(adjoint.diagonal())).max() < 1e-13 * size
    assert np.abs(adjoint.sum(axis=0)).max() < 1e-13 * size

    # One Euler step is exact, and the first of two stages dominates a short step.
    dt, tolerance = (0.01, 1e-13) if order == 1 else (1e-9, 1e-6)
    crowd.advance(dt)
    inflow = vertex_masses(V) * (crowd.rho.dat.data_ro - start) / dt
    assert np.abs(inflow + adjoint @ start)[x > 1e-9].max() < tolerance * size


@pytest.mark.parametrize("name", UNIT_CORRIDORS)
def test_a_default_step_is_heuns_step_of_the_assembled_form_on_any_mesh(name):
    V, door = UNIT_CORRIDORS[name]()
    start = np.clip(0.5 + 0.7 * np.sin(7 * points(V) + 1).prod(axis=1), 0, 1)
    (door_ids,) = boundary_ids(V.mesh(), door).values()
    widths = assemble(TestFunction(V) * ds(tuple(door_ids))).dat.data_ro
    crowd = fp.Hughes(from_values(V, start), door)
    dt = crowd.advance()

    def euler(density):
        stage, free = fp.Hughes(from_values(V, density), door), np.minimum(density, 0.5)
        adjoint = assemble(stage.generator.fokker_planck(stage.u, stage.rho)).M.values
        return density - dt * (adjoint @ density + widths * free * (1 - free)) / vertex_masses(V)

    assert np.abs(crowd.rho.dat.data_ro - start).max() > 0.01
    assert crowd.rho.dat.data_ro == pytest.approx((start + euler(euler(start))) / 2, abs=1e-12)


def test_the_table_that_form_and_loop_share_has_the_laws_demand_and_supply():
    law, rho = SpeedLaw(lambda rho: 1 - rho, 1, interval(4)), np.linspace(0, 1, 101)
    for found, at in [(law.demand, np.minimum(rho, 0.5)), (law.supply, np.maximum(rho, 0.5))]:
        assert found(rho) == pytest.approx(at * (1 - at), abs=1e-15)


@pytest.mark.parametrize("name", UNIT_CORRIDORS)
def test_the_compiled_rate_is_the_plain_operators_on_any_mesh(name):
    V, door = UNIT_CORRIDORS[name]()
    start = np.clip(0.5 + 0.7 * np.sin(7 * points(V) + 1).prod(axis=1), 0, 1)
    for order in (1, 2):
        crowd = fp.Hughes(from_values(V, start), door, order=order)
        plain = crowd.generator.operator(crowd.u, crowd.rho).rates.net_inflow(start)
        difference = vertex_masses(V) * crowd.semi_discrete()(0, start) - plain
        assert np.abs(difference[crowd.u.dat.data_ro > 0]).max() < 1e-12 * np.abs(plain).max()
        assert difference.sum() == pytest.approx(-sum(crowd.outflow_rate.values()), rel=1e-12)


def test_a_law_is_sampled_as_firedrake_evaluates_it():
    rho, values = Function(interval(4)), np.linspace(0.01, 0.99, 50)
    is_inside = Or(And(rho > 0.2, Not(rho >= 0.6)), And(rho <= 0.9, ne(rho, Constant(0.01))))
    smooth = exp(-rho) * sqrt(rho) / cos(rho) + ln(rho) ** 2 - tanh(sin(abs(rho - 0.3)))
    law = conditional(is_inside, min_value(smooth, 2), max_value(Constant(0.5), rho))
    assert sample(law, rho, values) == pytest.approx(interpolated(law, rho, values), rel=1e-13)
    assert sample(atan(rho), rho, values) == pytest.approx(np.arctan(values), rel=1e-13)


def test_weidmanns_law_has_its_published_capacity_and_free_speed():
    def weidmann(rho):
        return 1.34 * (1 - exp(-1.913 * (1 / rho - 1 / 5.4)))

    V = p1(IntervalMesh(200, 0, 20))
    x = points(V)[:, 0]
    queue = fp.Hughes(from_values(V, 5.4 * (x < 10)), 1, weidmann, max_density=5.4)
    assert queue.capacity == pytest.approx(1.2249, abs=1e-4)
    audited_run(queue, 10)
    assert queue.outflow["1"] == pytest.approx(12.249, rel=1e-4)

    few = fp.Hughes(from_values(V, 0.01 * np.exp(-((x - 15) ** 2))), 1, fp.Weidmann())
    audited_run(few, 5)
    centre = vertex_masses(V) @ (x * few.rho.dat.data_ro) / few.mass
    assert centre == pytest.approx(15 - 5 * 1.34, abs=0.02)


def test_the_law_follows_its_constants():
    free_speed = Constant(1)
    crowd = fp.Hughes(from_values(interval(20), 0.9), 1, lambda rho: free_speed * (1 - rho))
    crowd.run(0.2)
    free_speed.assign(3)
    crowd.run(0.4)
    assert crowd.outflow["1"] == pytest.approx(0.2 / 4 + 0.2 * 3 / 4, rel=1e-12)


def test_people_in_a_sealed_room_stay_where_they_are():
    V = p1(mesh_from_geo(TWO_ROOMS, mesh_size=0.2))
    x = points(V)[:, 0]
    start = 0.1 + 0.2 * x
    crowd = fp.Hughes(from_values(V, start))
    audited_run(crowd, 4)
    assert crowd.trapped == pytest.approx(0.6) and crowd.mass == pytest.approx(0.6, abs=1e-6)
    assert (crowd.rho.dat.data_ro == start)[x > 1.5].all()
    fields = crowd.fields()
    assert (np.isinf(fields["value function"].dat.data_ro) == (x > 1.5)).all()
    assert not fields["velocity"].dat.data_ro[x > 1.5].any()


def test_the_fields_are_the_velocity_and_the_time_of_the_present_crowd():
    V = square(0.1)
    crowd = fp.Hughes(from_values(V, 0), "left")
    crowd.rho.assign(0.75)
    fields = crowd.fields()
    assert np.abs(fields["velocity"].dat.data_ro - [-0.25, 0]).max() < 1e-12
    assert np.abs(fields["value function"].dat.data_ro - 4 * points(V)[:, 0]).max() < 1e-12


@both_orders
def test_an_implicit_step_may_have_any_size(order):
    long, short = (
        fp.Hughes(room_density(room(0.08)), order=order, implicit=implicit)
        for implicit in (True, False)
    )
    assert audited_run(long, 2, dt=1).times == [0, 1, 2]
    short.run(2)
    assert long.mass == pytest.approx(short.mass, abs=1e-3)


def assert_that_restarts_are_exact(order):
    V = p1(RectangleMesh(24, 12, 2, 1))
    rho = from_values(V, 0.99 * (points(V)[:, 0] < 1.5))
    unbroken = fp.Hughes(rho.copy(deepcopy=True), [2, 3], order=order)
    for start in (0, 0.5, 1, 1.5):
        unbroken.run(start + 0.5, samples=1)
        fp.Hughes(rho, [2, 3], order=order, t=Constant(start)).run(start + 0.5, samples=1)
    assert np.array_equal(rho.dat.data_ro, unbroken.rho.dat.data_ro)


@both_orders
def test_a_restart_is_exact_even_where_a_jam_magnifies_round_off(order):
    assert_that_restarts_are_exact(order)


@pytest.mark.parallel(2)
def test_two_ranks_give_the_serial_crowd_and_restart_exactly():
    assert_that_restarts_are_exact(order=1)
    for space, order in [
        (lambda comm: jittered_square(0.07, comm), 1),
        (lambda comm: jittered_square(0.07, comm), 2),
        (lambda comm: cube(0.25, comm), 2),
    ]:
        together, alone = (
            fp.Hughes(from_values(V, 0.8 * np.sin(3 * points(V)).prod(axis=1)), "left", order=order)
            for V in (space(COMM_WORLD), space(COMM_SELF))
        )
        together.run(0.8, samples=1)
        alone.run(0.8, samples=1)
        same = cdist(points(together.V), points(alone.V)).argmin(axis=1)
        assert len(same) < 0.7 * alone.V.dim()
        assert np.abs(together.rho.dat.data_ro - alone.rho.dat.data_ro[same]).max() < 1e-12
        assert together.outflow == pytest.approx(alone.outflow, rel=1e-12)


@pytest.mark.parametrize(
    ("speed", "error", "message"),
    [
        (1.3, TypeError, "function of the density"),
        (lambda rho: 1 - rho if rho < 1 else 0, TypeError, "UFL's functions"),
        (lambda rho: 2 - rho, ValueError, "must vanish at max_density = 1"),
        (lambda rho: 1 - 2 * rho, ValueError, "positive below max_density"),
        (lambda rho: sqrt(0.5 - rho), ValueError, "nan at the density 0.5"),
        (lambda rho: 1 / rho - 1, ValueError, "without bound"),
        (lambda rho: conditional(rho < 0.5, 1, 1 - rho), ValueError, "jumps near the density 0.5"),
        (lambda rho: (1 - rho) * (0.01 + (rho - 0.5) ** 2), ValueError, "one peak"),
    ],
)
def test_a_bad_speed_law_is_refused(speed, error, message):
    with pytest.raises(error, match=message):
        fp.Hughes(from_values(interval(4), 0.5), 1, speed)


def test_other_bad_input_is_named():
    V = square(0.1)
    rho = from_values(V, 0.5)
    for arguments, message in [
        ((from_values(V, 1.01), "left"), "above max_density = 1"),
        ((from_values(V, -0.1), "left"), "negative"),
        ((from_values(V, np.nan), "left"), "NaN"),
        ((Function(FunctionSpace(V.mesh(), "DG", 0)), "left"), "P1"),
        ((rho, "exit"), "no boundary 'exit'.*'left'"),
        ((rho, []), "at least one"),
        ((rho, "left", lambda density: (1 - density) * rho), "Constants alone"),
        ((rho, "left", lambda density: 1 - density, 0), "max_density must be a positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            fp.Hughes(*arguments)
    with pytest.raises(ValueError, match="order must be 1 or 2"):
        fp.Hughes(rho, "left", order=3)

    crowd = fp.Hughes(rho, "left")
    with pytest.raises(fp.StepTooLarge, match="use dt <= "):
        crowd.advance(0.2)
    assert crowd.time == 0 and (rho.dat.data_ro == 0.5).all()
    rho.dat.data[3] = 2
    with pytest.raises(ValueError, match="above max_density"):
        crowd.advance()
