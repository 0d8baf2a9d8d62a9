import numpy as np
import pytest
from congestion_game import congestion_game as congestion_demo
from firedrake import ln, pi
from geometries import circle, cube, from_values, interval, irregular_torus, points
from log_game import fourier_density
from log_game import log_game as log_demo
from reference_problems import (
    congestion_game,
    log_game,
    log_table,
    observed_order,
    quadratic,
    run_checked,
)

import fem_adjoint_fp as fp


@pytest.mark.parametrize("demo", [log_demo, congestion_demo])
def test_demos_meet_their_references(demo, tmp_path):
    results = demo(output=tmp_path)
    assert results["L1 error of the density"] <= 0.003
    assert results["mass"] == pytest.approx(1, rel=1e-12)
    assert (tmp_path / "solution.pvd").read_text().count("<DataSet") == 51
    assert (tmp_path / f"{demo.__name__}.png").exists()


def test_the_log_demos_fourier_solution_is_the_tabled_one():
    x, density = log_table()
    assert fourier_density(x, 3) == pytest.approx(density, abs=1e-6)


@pytest.mark.parametrize("implicit", [False, True])
def test_congestion_converges_at_first_order_without_the_correction(implicit):
    coarse, fine = (congestion_game(n, laps=1, order=1, implicit=implicit) for n in (20, 40))
    assert fine < 0.15
    assert 0.6 < observed_order(coarse, fine) < 1.3


def test_implicit_steps_solve_the_log_game():
    assert log_game(80, dt=0.02, implicit=True) < 0.02


@pytest.mark.parametrize("coupling", [lambda rho: ln(rho), fp.Nonlocal(lambda rho: ln(rho))])
def test_small_waves_travel_at_the_speed_of_sound_in_two_dimensions(coupling):
    # Linearized at rest, u_t = ρ - 1 and ρ_t = Δu: a standing wave of frequency |k|.
    V = irregular_torus(24, amount=0.1)
    mode = np.cos(2 * pi * points(V).sum(axis=1))
    u, rho = from_values(V, 0), from_values(V, 1 + 1e-3 * mode)
    run_checked(fp.ForwardForwardMFG(fp.Generator(V, quadratic), u, rho, coupling), 8**-0.5)
    assert np.abs((rho.dat.data_ro - 1) / 1e-3 + mode).mean() < 0.05


def test_small_waves_in_three_dimensions():
    V = cube(0.12)
    mode = np.cos(pi * points(V)[:, 0])
    u, rho = from_values(V, 0), from_values(V, 1 + 1e-3 * mode)
    run_checked(fp.ForwardForwardMFG(fp.Generator(V, quadratic), u, rho), 1)
    assert np.abs((rho.dat.data_ro - 1) / 1e-3 + mode).mean() < 0.05


def test_a_logarithm_of_an_empty_place_is_named():
    V = circle(20)
    rho = from_values(V, points(V)[:, 0] < 0.5)
    with pytest.raises(fp.StepError, match="at t = 0: the coupling left its domain"):
        fp.ForwardForwardMFG(fp.Generator(V, quadratic), from_values(V, 0), rho).advance()


def test_a_coupling_that_leaves_its_domain_later_keeps_the_last_good_state():
    V = circle(20)
    u, rho = from_values(V, 0), from_values(V, 1)
    model = fp.ForwardForwardMFG(
        fp.Generator(V, quadratic), u, rho, lambda rho: ln(rho - 0.505), source=-1
    )
    with pytest.raises(fp.StepError, match="at t = 0.4.*the coupling left its domain"):
        model.run(1, dt=0.001)
    assert rho.dat.data_ro == pytest.approx(1 - model.time)
    assert np.isfinite(u.dat.data_ro).all()


def test_u_goes_on_where_the_density_is_absorbed():
    """Without a coupling, u is that of the same game between walls."""
    V = interval(20)
    u, alone = (from_values(V, np.cos(3 * points(V)[:, 0])) for _ in range(2))
    generator = fp.Generator(V, quadratic, 0.01)
    game = fp.ForwardForwardMFG(generator, u, from_values(V, 1), 0, fp.Absorbing(1), order=1)
    game.run(0.1, dt=0.001)
    fp.ForwardForwardMFG(generator, alone, from_values(V, 1), 0, order=1).run(0.1, dt=0.001)
    assert u.dat.data_ro == pytest.approx(alone.dat.data_ro, abs=1e-12)
