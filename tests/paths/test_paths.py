"""Sample paths against exact solutions, to four standard errors of seeded samples."""

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    And,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    IntervalMesh,
    PeriodicUnitSquareMesh,
    RectangleMesh,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitDiskMesh,
    UnitIcosahedralSphereMesh,
    assemble,
    conditional,
    cos,
    dot,
    dx,
    exp,
    pi,
    sin,
    sqrt,
)
from geometries import field, grid, interval, p1
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import fem_adjoint_fp as fp

sde = fp.Generator.from_sde


def sample(*arguments, count=20000, samples=4, **options):
    return fp.sample_paths(*arguments, count=count, samples=samples, seed=1, **options)


def assert_mean(values, expected, slack=0.0):
    error = 4 * np.std(values) / np.sqrt(len(values))
    assert np.mean(values) == pytest.approx(expected, abs=error + slack)


def box(n, side):
    return p1(RectangleMesh(n, n, side, side, originX=-side, originY=-side))


def test_one_step_of_brownian_motion_is_gaussian():
    paths = sample(sde(p1(IntervalMesh(2, -9, 9)), 0, 1), 0, 1, count=10**6, samples=1, dt=1)
    x = paths.positions[-1, :, 0]
    assert paths.steps == 1 and stats.kstest(x, "norm").pvalue > 0.01
    assert_mean(abs(x) > 4.1, 2 * stats.norm.sf(4.1))  # beyond the ziggurat's layers


@pytest.mark.parametrize("stiffness", [1, 500])
def test_ornstein_uhlenbeck_has_its_exact_moments_on_four_cells(stiffness):
    rate = Constant(stiffness)
    generator = sde(p1(IntervalMesh(4, -8, 8)), lambda x: -rate * x, sqrt(2 * rate))
    paths = sample(generator, 2, 1, count=5000)
    assert paths.positions.shape == (5, 5000, 1) and not paths.parts.any()
    assert np.isinf(paths.exit_times).all() and (paths.exits == "").all()
    for t, x in zip(paths.times[1:], paths.positions[1:, :, 0], strict=True):
        mean = 2 * np.exp(-stiffness * t)
        assert_mean(x, mean)
        assert_mean((x - mean) ** 2, 1 - np.exp(-2 * stiffness * t))


def test_without_noise_a_rotation_keeps_its_circle():
    rotation = sde(box(5, 2), lambda x: [-x[1], x[0]], 0)
    paths = fp.sample_paths(rotation, [(1, 0), (0, 1)], 20 * pi)
    assert paths.positions[-1] == pytest.approx(np.eye(2), abs=0.03)
    assert np.linalg.norm(paths.positions, axis=2) == pytest.approx(1, abs=1e-3)


def test_without_noise_a_path_slides_along_a_wall_to_the_exit():
    paths = sample(sde(grid(4), [1, -1], 0), (0, 0.25), 2, count=1, bcs=2)
    assert paths.positions[1, 0] == pytest.approx([0.5, 0], abs=1e-6)
    assert paths.exit_times == pytest.approx(1) and np.isnan(paths.positions[-1]).all()


@pytest.mark.parametrize("is_ito", [True, False])
def test_a_varying_noise_gives_the_steady_density_of_its_form(is_ito):
    """ρ is 1/ε for Itô's equation, and uniform for the divergence form."""
    V = interval(3)
    generator = (
        sde(V, 0, lambda x: sqrt(2 + 6 * x[0]))
        if is_ito
        else fp.Generator(V, lambda x, p: 0 * p[0], lambda x: 1 + 3 * x[0])
    )
    x = sample(generator, 0.5, 0.5, count=10000).positions[-1, :, 0]
    assert_mean(x, 1 / np.log(4) - 1 / 3 if is_ito else 0.5)


def test_a_weight_poses_a_ball():
    """The time to leave it is (1 - r²)/6, whose mean over its volume is 1/15."""
    ball = sde(interval(10), 0, sqrt(2), weight=lambda x: x[0] ** 2)
    assert_mean(sample(ball, 0, 3, bcs=2, count=5000).exit_times, 1 / 6)
    assert_mean(sample(ball, lambda x: 1, 3, bcs=2, count=5000).exit_times, 1 / 15)


@pytest.mark.parametrize("dt", [None, 1])
def test_exit_times_have_no_bias_however_long_the_step(dt):
    """x(1 - x), and the chance x to leave on the right."""
    paths = sample(sde(interval(4), 0, 1), 0.1, 20, bcs=[1, 2], count=50000, dt=dt)
    assert_mean(paths.exit_times, 0.09)
    assert_mean(paths.exits == "2", 0.1)
    assert paths.exit_points[:, 0] == pytest.approx(1.0 * (paths.exits == "2"), abs=1e-9)


def test_a_cube_is_left_as_an_interval_is():
    generator = sde(p1(UnitCubeMesh(3, 3, 3)), 0, 1)
    assert_mean(sample(generator, (0.5, 0, 1), 20, bcs=[1, 2], count=10000).exit_times, 0.25)


def test_a_region_is_left_at_its_true_edge():
    """(R² - r²)/2 for a disc, and (a² - x²) for a strip. No vertex lies on either edge."""
    generator = sde(box(7, 1), 0, 1)
    disc = fp.Region(lambda x: dot(x, x) > 0.64)
    assert_mean(sample(generator, (0, 0), 20, bcs=disc, count=10000).exit_times, 0.32)
    strip = fp.Region(lambda x: And(abs(x[0]) > 0.6, x[1] < 5))
    assert_mean(sample(generator, (0, 0), 20, bcs=strip, count=10000).exit_times, 0.36)
    assert (sample(generator, (0.9, 0), 1, bcs=strip, count=3).exit_times == 0).all()


def test_a_long_step_is_divided_at_a_curved_wall():
    """By the series of x in the disc's modes J₁(kr) cos θ, for the roots k of J₁'."""
    k = special.jnp_zeros(1, 5)
    expected = np.sum(2 * special.j1(0.7 * k) / ((k**2 - 1) * special.j1(k)) * np.exp(-(k**2) / 4))
    paths = sample(sde(p1(UnitDiskMesh(4)), 0, 1), (0.7, 0), 0.5, samples=1, dt=1)
    assert_mean(paths.positions[-1, :, 0], expected)


def test_a_small_target_is_found_in_its_time():
    """From the rim of a unit disc to a target of the radius a: ln(1/a) - (1 - a²)/2."""
    target = fp.Region(lambda x: dot(x, x) < 0.01)
    paths = sample(sde(p1(UnitDiskMesh(4)), 0, 1), (1, 0), 50, bcs=target, count=10000, dt=1)
    assert_mean(paths.exit_times, np.log(10) - 0.495)


def test_rates_on_a_wall_and_in_a_region():
    """εT'' = -1 with εT' = -κT gives (1 - x²)/(2ε) + 1/κ. Two rates share the exits as they are."""
    generator, everywhere = sde(interval(4), 0, 1), fp.Region(lambda x: x[0] > -1)
    paths = sample(generator, 0, 60, bcs=fp.Absorbing(2, rate=2))
    assert_mean(paths.exit_times, 1.5)
    bcs = [fp.Absorbing(everywhere, rate=1), fp.Absorbing(everywhere, rate=lambda t: 3)]
    paths = sample(generator, 0, 10, bcs=bcs)
    assert_mean(paths.exit_times, 0.25)
    assert_mean(paths.exits == "region_2", 0.75)


def test_a_long_step_does_not_leap_a_narrow_region():
    """To cross it takes 0.1, which the share 1/e survives."""
    strip = fp.Absorbing(fp.Region(lambda x: And(x[0] > 0.5, x[0] < 0.6)), rate=10)
    paths = sample(sde(interval(20), 1, 0), 0, 1000, bcs=strip, count=500, samples=1000)
    assert_mean(np.isinf(paths.exit_times), np.exp(-1))


def test_a_restart_gives_the_steady_density_of_greens_function():
    """From 0 to an exit at 1, that is 2(1 - x). The first exit takes the time 1."""
    paths = sample(sde(interval(4), 0, 1), 0, 15, bcs=fp.Absorbing(2, restart=0), count=2000)
    assert_mean(paths.positions[-1, :, 0], 1 / 3)
    assert_mean(paths.exit_times, 1)


def test_walls_reflect_along_the_conormal():
    """No flux means ρ = exp(ε⁻¹b·x): two exponentials of the mean 0.9. A mirror would give 0.5."""
    queues = sde(p1(RectangleMesh(4, 4, 12, 12)), [-1, -1], [[1, 0], [0.8, 0.6]])
    paths = sample(queues, lambda x: exp(-(x[0] + x[1]) / 0.9), 3, count=10000)
    assert_mean(paths.positions[-1].mean(axis=1), 0.9)


def test_a_disc_keeps_its_uniform_density():
    V = p1(UnitDiskMesh(3))
    x = SpatialCoordinate(V.mesh())
    paths = sample(sde(V, 0, [[1, 0], [0.8, 0.6]]), Function(V).assign(1), 1, count=5000)
    expected = assemble(dot(x, x) * dx) / assemble(1 * dx(V.mesh()))
    assert_mean(np.sum(paths.positions[-1] ** 2, axis=1), expected)


def test_on_a_torus_a_wave_is_carried_and_decays():
    paths = sample(sde(p1(PeriodicUnitSquareMesh(4, 4)), [2, -1], 0.2), (0.9, 0.1), 1, count=5000)
    x = paths.positions[-1]
    assert x.min() >= 0 and x.max() <= 1
    assert_mean(np.cos(2 * pi * (x[:, 0] - x[:, 1] - 0.8)), np.exp(-0.16 * pi**2))


def test_on_a_sphere_the_height_decays_as_its_first_harmonic():
    """The polyhedron lies within 0.005 of the sphere."""
    paths = sample(sde(p1(UnitIcosahedralSphereMesh(3)), 0, 1), (0, 0, 1), 1, count=5000)
    assert np.linalg.norm(paths.positions, axis=2) == pytest.approx(1, abs=0.005)
    assert_mean(paths.positions[-1, :, 2], np.exp(-1), slack=0.005)


def test_paths_steer_by_a_value_function_that_changes_in_time():
    """To end near 0 at the cost x²/2, u = x²/(2(2 - t)), and the best path is straight."""
    V = p1(IntervalMesh(400, -2, 2))
    u = [field(V, lambda x: x[0] ** 2 / 2) for _ in range(31)]
    for t, part in zip(np.linspace(0, 1, 31), u, strict=True):
        part /= Constant(2 - t)
    paths = sample(fp.Generator(V, lambda x, p: dot(p, p) / 2), 1.5, 1, u, count=1)
    assert paths.positions[:, 0, 0] == pytest.approx(1.5 - 0.75 * paths.times, abs=1e-3)


def test_a_drift_may_hold_time_and_functions_of_any_degree():
    """x' = x² and y' = cos t."""
    V = box(3, 2)
    x = SpatialCoordinate(V.mesh())
    square = Function(FunctionSpace(V.mesh(), "CG", 2)).interpolate(x[0] ** 2)
    paths = sample(sde(V, lambda t: [square, cos(t)], 0), (0.5, 0), 1, count=1)
    assert paths.positions[-1, 0] == pytest.approx([1, np.sin(1)], abs=1e-5)


def test_paths_in_a_game_follow_its_density():
    V = interval(80)
    rho = field(V, lambda x: 2 * x[0])
    generator = fp.Generator(V, lambda x, p, rho: dot(p, p) / (2 + rho), 0.05)
    game = fp.solve_mfg(generator, rho, 0, field(V, lambda x: 2 * x[0] ** 2), 0.5, steps=40)
    paths = sample(generator, rho, 0.5, game.u, rho=game.rho, count=5000)
    expected = assemble(SpatialCoordinate(V.mesh())[0] * game.rho[-1] * dx)
    assert_mean(paths.positions[-1, :, 0], expected, slack=0.003)  # the game's own error


COEFFICIENTS, SQUARE = Constant(np.zeros(8)), {}


@settings(max_examples=4)
@given(st.integers(0, 2**32))
def test_the_solvers_agree_with_the_paths_on_random_drifts_and_noises(seed):
    """Both the density at a time and the mean exit time, to the 1% that this mesh leaves."""
    c, V = COEFFICIENTS, SQUARE.setdefault("V", grid(32))
    c.assign(np.random.default_rng(seed).uniform(-1, 1, 8))
    x, y = SpatialCoordinate(V.mesh())
    drift = [c[0] + c[1] * sin(3 * y), c[2] + c[3] * x * y]
    sigma = [[1 + c[4] * y / 3, c[5] / 3], [c[6] * x / 2, 1 + c[7] * x / 3]]
    generator, rho = sde(V, drift, sigma), field(V, lambda x: 6 * x[0] * (1 - x[0]))
    paths = sample(generator, rho, 0.1, bcs=2, count=5000, dt=5e-4)
    times = sample(generator, rho, 30, bcs=2, count=2000).exit_times
    expected = assemble(fp.exit_time(generator, 2) * rho * dx) / assemble(rho * dx)
    assert_mean(times, expected, slack=0.01 * expected)
    fp.FokkerPlanck(generator, rho, bcs=2).run(0.1)
    for axis, coordinate in enumerate((x, y)):
        expected = assemble(coordinate * rho * dx)
        assert_mean(np.nan_to_num(paths.positions[-1, :, axis]), expected, slack=0.01 * expected)


@pytest.mark.parallel(2)
def test_a_seed_gives_the_same_paths_on_any_number_of_ranks():
    def paths(comm, seed):
        V = p1(PeriodicUnitSquareMesh(6, 6, direction="x", comm=comm))
        u = field(V, lambda x: x[1] * x[1])
        generator = fp.Generator(V, lambda x, p: dot(p, p) / 2 - u * p[0], 0.3)
        bcs = fp.Absorbing(3, restart=(0.5, 0.5)), fp.Absorbing(4, rate=1)
        return fp.sample_paths(generator, u, 1, [u, u], count=101, bcs=bcs, samples=5, seed=seed)

    alone, together = paths(COMM_SELF, 3), paths(COMM_WORLD, 3)
    assert np.allclose(alone.positions, together.positions, rtol=0, atol=1e-9, equal_nan=True)
    assert (alone.exits == together.exits).all() and len(set(alone.exits)) > 1
    assert not np.allclose(paths(COMM_WORLD, None).positions[0], together.positions[0])


def test_vtk_reads_lines_that_skip_a_seam_and_end_at_the_exit(tmp_path):
    def read(name):
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(tmp_path / name))
        reader.Update()
        return reader.GetOutput()

    V = p1(PeriodicUnitSquareMesh(4, 4, direction="x"))
    paths = sample(sde(V, [1, 1], 0), (0.6, 0.1), 1, count=1, bcs="on_boundary")
    paths.write(tmp_path)
    lines = read("paths.vtu")
    assert vtk_to_numpy(lines.GetPoints().GetData())[-1] == pytest.approx([0.5, 1, 0], abs=1e-6)
    assert vtk_to_numpy(lines.GetCells().GetConnectivityArray()).tolist() == [0, 1, 2, 3, 3, 4]
    assert [read(f"points/sample_00000{k}.vtu").GetNumberOfCells() for k in (3, 4)] == [1, 0]
    assert (tmp_path / "points.pvd").read_text().count("<DataSet") == 5
    with pytest.raises(FileExistsError, match="overwrite=True"):
        paths.write(tmp_path)


def test_what_paths_cannot_do_is_refused():
    V = interval(4)
    x, brownian = SpatialCoordinate(V.mesh())[0], sde(V, 0, 1)
    layers = fp.Generator(V, lambda x, p: p[0], conditional(x < 0.5, 1, 2))
    for message, generator, start, options in [
        ("outside the mesh", brownian, 1.1, {}),
        ("must be a point", brownian, [[0.1, 0.2]], {}),
        ("nowhere negative", brownian, x - 0.5, {}),
        ("has 2 points", brownian, [0.1, 0.2], dict(count=1)),
        ("Inflow is no", brownian, 0.5, dict(bcs=fp.Inflow(1, 1))),
        ("DirichletBC is no", brownian, 0.5, dict(bcs=DirichletBC(V, 1, 1))),
        ("away from the exits", brownian, 0.5, dict(bcs=fp.Absorbing(1, restart=0))),
        ("needs a value function", fp.Generator(V, lambda x, p: dot(p, p)), 0.5, {}),
        ("viscosity may jump", layers, 0.5, {}),
        ("NaN or infinite", sde(V, lambda t: sqrt(0.5 - t), 0), 0.5, {}),
    ]:
        with pytest.raises(ValueError, match=message):
            fp.sample_paths(generator, start, 1, **options)
    with pytest.raises(MemoryError, match="lower count or samples"):
        fp.sample_paths(brownian, 0.5, 1, count=10**12)
