"""Each kind of gradient against an exact derivative, central differences and Taylor's test."""

import fit_potential
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    assemble,
    conditional,
    dx,
    exp,
    solve,
    sqrt,
)
from firedrake.adjoint import Control, ReducedFunctional, minimize, taylor_test
from geometries import cube, from_values, interval, jittered_square, points
from hypothesis import given, settings
from hypothesis import strategies as st
from reference_problems import quadratic
from strategies import seeds
from taping import annotating, differences, real, reduced, slopes

import fem_adjoint_fp as fp
from fem_adjoint_fp.gradients import trajectory

both = pytest.mark.parametrize("implicit", [False, True], ids=["explicit", "implicit"])


def field(V, formula):
    return from_values(V, formula(*points(V).T))


def product(first, second):
    return assemble(first * second * dx)


def assert_derivative(functional, values, directions, tolerance, exact=None, is_smooth=True):
    taped = reduced(functional, *values)
    found = slopes(taped, directions)
    assert found == pytest.approx(differences(functional, values, directions), rel=tolerance)
    if exact is not None:
        assert found == pytest.approx(exact, rel=0.01)
    if is_smooth:
        assert taylor_test(taped, values, directions) > 1.9


@both
def test_a_model_that_was_built_before_annotation_is_taped(implicit):
    """The slope -0.21631 is that of central differences on this mesh, which has converged."""
    V = interval(40)
    x, u, rho = (field(V, formula) for formula in (lambda x: x, np.square, lambda x: 1 + x))
    model = fp.FokkerPlanck(fp.Generator(V, quadratic, 0.1), rho, u, implicit=implicit)
    with annotating() as tape:
        model.run(0.2)
        taped = ReducedFunctional(product(x, rho) + 0.001 * product(u, u), [Control(u)], tape=tape)
    after = rho.dat.data_ro.copy()
    assert slopes(taped, [x]) == pytest.approx(-0.21631, rel=1e-3)
    assert taylor_test(taped, [u], [x]) > 1.9
    assert model.time == 0.2 and np.array_equal(rho.dat.data_ro, after)


@both
@pytest.mark.parametrize("noise", [0.02, 3e-4], ids=["diffusive", "advective"])
def test_the_moments_of_ornstein_uhlenbeck_at_two_times(noise, implicit):
    V = interval(200)
    x = points(V)[:, 0] - 0.5
    square, start = from_values(V, x**2), np.exp(-((x - 0.1) ** 2) / 0.005) / np.sqrt(0.005 * np.pi)

    def functional(u, viscosity, rho):
        model = fp.FokkerPlanck(fp.Generator(V, quadratic, viscosity), rho, u, implicit=implicit)
        model.run(0.1, samples=1)
        early = product(square, rho)
        model.run(0.3, samples=1)
        return early + product(square, rho)

    def exact(rate, viscosity, mean):
        decay = np.exp(-2 * rate * np.array([0.1, 0.3]))
        return np.sum((mean**2 + 0.0025) * decay + viscosity / rate * (1 - decay))

    at = np.array([1, noise, 0.1])
    wanted = [exact(*(at + 1e-20j * step)).imag / 1e-20 for step in np.diag([1, noise, 0.1])]
    values = [from_values(V, x**2 / 2), real(V, noise), from_values(V, start)]
    shift = from_values(V, 0.1 * start * (x - 0.1) / 0.0025)
    directions = [values[0], values[1], shift]
    assert_derivative(functional, values, directions, 0.01, wanted, is_smooth=noise > 0.01)


@both
def test_boundary_values_sources_and_the_mass_budget(implicit):
    V = interval(20)
    x = field(V, lambda x: x)

    def functional(u, level, supply, decay):
        rho, t = field(V, lambda x: 1 + x), Constant(0)
        bcs = [DirichletBC(V, level * (1 + t), 1), fp.Absorbing(2)]
        generator, source = fp.Generator(V, quadratic, 0.6), lambda rho: supply - decay * rho**2
        model = fp.FokkerPlanck(generator, rho, u, bcs, source, t=t, implicit=implicit)
        model.run(0.1, dt=0.004 if implicit else None, samples=2)
        budget = model.outflow["1"] + 2 * model.outflow["2"] + 3 * model.produced + 5 * model.mass
        return product(rho, rho) + budget

    values = [field(V, np.square), real(V, 1), field(V, np.cos), real(V, 0.5)]
    assert_derivative(functional, values, [x, real(V, 1), x, real(V, 1)], 1e-3)


@settings(max_examples=8)
@given(seeds, st.booleans(), st.sampled_from([1, 2]))
def test_the_whole_mass_has_the_lumped_mass_as_its_gradient(seed, implicit, order):
    """Mass, less what restarts add, plus the outflow is the start's, whatever moves it."""
    V, random = interval(20), np.random.default_rng(seed)

    def functional(u, rho):
        bcs = [fp.Absorbing(1), fp.Absorbing(2, restart=0.4)]
        generator = fp.Generator(V, quadratic, 10 ** random.uniform(-3, 0))
        model = fp.FokkerPlanck(generator, rho, u, bcs, implicit=implicit, order=order)
        model.run(0.02, samples=2)
        return model.mass - model.produced + sum(model.outflow.values())

    values = [from_values(V, random.uniform(0, size, V.dim())) for size in (0.1, 1)]
    of_u, of_rho = (part.dat.data_ro for part in reduced(functional, *values).derivative())
    assert np.abs(of_u).max() < 1e-10
    assert of_rho == pytest.approx(np.where(points(V)[:, 0] % 1 == 0, 0.025, 0.05), rel=1e-10)


@both
def test_a_drift_that_follows_the_density(implicit):
    V = interval(20)

    def functional(speed, rho):
        generator = fp.Generator(V, lambda x, p, rho: -speed * (1 - rho) * p[0], 0.3)
        fp.FokkerPlanck(generator, rho, implicit=implicit).run(0.1, 0.002)
        return product(rho, rho)

    values = [real(V, 1), field(V, lambda x: 0.3 + 0.2 * np.cos(np.pi * x))]
    assert_derivative(functional, values, [real(V, 1), field(V, np.sin)], 1e-3)


@both
def test_a_value_function_follows_riccatis_equation(implicit):
    """u = a x² + b with a = a₀ / (1 + 2 a₀ t) and b = ε ln(1 + 2 a₀ t) + g t, off the walls."""
    V = interval(50)
    square = field(V, lambda x: (x - 0.5) ** 2)
    weight = field(V, lambda x: np.exp(-400 * (x - 0.6) ** 2))

    def functional(u, viscosity, cost):
        generator = fp.Generator(V, quadratic, viscosity)
        fp.HamiltonJacobi(generator, u, source=cost, implicit=implicit).run(
            0.2, 0.02 * implicit or None
        )
        return product(weight, u)

    mass, moment = product(weight, from_values(V, 1)), product(weight, square)
    exact = [moment / 1.4**2 + mass * 0.004 / 1.4, mass * 0.01 * np.log(1.4), mass * 0.2]
    values = [square, real(V, 0.01), real(V, 1)]
    assert_derivative(functional, values, values, 1e-3, exact)


@both
def test_a_front_without_noise_stops_at_an_obstacle(implicit):
    """u = min(x - c t + 1, obstacle) to the right of x = c t, where the given value has come."""
    V = interval(50)
    weight = field(V, lambda x: 1.0 * (x > 0.39))

    def functional(speed, obstacle, level):
        u = field(V, lambda x: x + 1)
        generator = fp.Generator(V, lambda x, p: speed * abs(p[0]))
        bcs, source = DirichletBC(V, level, 2), 2
        fp.HamiltonJacobi(generator, u, bcs, source, obstacle=obstacle, implicit=implicit).run(
            0.1, 0.005
        )
        return product(weight, u)

    values = [real(V, 1), real(V, 1.81), real(V, 1.9)]
    assert_derivative(functional, values, [real(V, 1)] * 3, 1e-3, is_smooth=False)


def test_the_gibbs_density_and_an_open_steady_state():
    V = interval(40)
    x, one = field(V, lambda x: x), real(V, 1)

    def gibbs(u, viscosity):
        return product(x, fp.stationary_density(fp.Generator(V, quadratic, viscosity), u))

    variance = 0.25 - np.exp(2) / np.expm1(2) ** 2  # of exp(-2x), for the slope of its mean
    assert_derivative(gibbs, [x, real(V, 0.5)], [x, one], 1e-6, [-2 * variance, 4 * variance])

    def fed(u, level, supply, decay):
        bcs, source = (
            [DirichletBC(V, level, 1), fp.Absorbing(2)],
            lambda rho: supply - decay * rho**2,
        )
        return product(
            x, fp.stationary_density(fp.Generator(V, quadratic, 0.1), u, bcs=bcs, source=source)
        )

    values = [field(V, np.square), one, field(V, np.cos), real(V, 0.5)]
    assert_derivative(fed, values, [x, one, x, one], 1e-4)


def test_exit_times_and_chances_with_a_constant_drift():
    """With z = b / ε the means over x are (coth(z/2) / 2 - 1/z) / b and 1 / (1 - e^-z) - 1/z."""
    V = interval(40)
    x, one = field(V, lambda x: -x), from_values(V, 1)

    def time(u, viscosity):
        return product(one, fp.exit_time(fp.Generator(V, quadratic, viscosity), [1, 2], u))

    def chance(u, viscosity):
        return product(one, fp.exit_probability(fp.Generator(V, quadratic, viscosity), 2, 1, u))

    means = {
        time: lambda b, noise: (0.5 / np.tanh(b / noise / 2) - noise / b) / b,
        chance: lambda b, noise: -1 / np.expm1(-b / noise) - noise / b,
    }
    for functional, mean in means.items():
        exact = [mean(1 + 1e-20j, 0.2).imag / 1e-20, mean(1, 0.2 + 1e-20j).imag / 1e-20]
        assert_derivative(functional, [x, real(V, 0.2)], [x, real(V, 1)], 1e-5, exact)


def test_a_barrier_has_its_gradient_until_rounding_would_spoil_it():
    V = interval(40)
    u, one = field(V, lambda x: np.sin(np.pi * x / 2) ** 2), from_values(V, 1)

    def time(viscosity):
        return lambda u: product(one, fp.exit_time(fp.Generator(V, quadratic, viscosity), 2, u))

    assert_derivative(time(1 / 25), [u], [u], 1e-3, is_smooth=False)
    with pytest.raises(FloatingPointError, match="barrier is too high"):
        reduced(time(1 / 45), u).derivative()


def test_a_discounted_value_of_a_quadratic_cost():
    """u = a x² + 2 ε a / δ with 2 a² + δ a = g, away from the walls."""
    V = interval(50)
    square = field(V, lambda x: (x - 0.5) ** 2)
    weight = field(V, lambda x: np.exp(-400 * (x - 0.6) ** 2))
    mass, moment = product(weight, from_values(V, 1)), product(weight, square)

    def functional(cost, viscosity, discount):
        u = fp.solve_discounted(fp.Generator(V, quadratic, viscosity), discount, cost)
        return product(weight, u)

    def exact(cost, viscosity, discount):
        a = (np.sqrt(discount**2 + 8 * cost) - discount) / 4
        return a * moment + 2 * viscosity * a / discount * mass

    at = np.array([1, 0.01, 2])
    wanted = [exact(*(at + 1e-20j * step)).imag / 1e-20 for step in np.diag(at)]
    values = [square, real(V, 0.01), real(V, 2)]
    assert_derivative(functional, values, values, 1e-4, wanted)


@pytest.mark.parametrize("make", [lambda: jittered_square(0.1), lambda: cube(0.35)], ids=["2", "3"])
def test_travel_times_are_homogeneous_in_the_slowness(make):
    V = make()
    slowness = field(V, lambda x, y, *_: 1 + x * y)

    def functional(slowness):
        time = fp.solve_eikonal(V, "left", slowness)
        return product(time, time)

    assert slopes(reduced(functional, slowness), [slowness]) == pytest.approx(
        2 * functional(slowness)
    )
    direction = field(V, lambda x, y, *_: np.cos(x + y))
    assert_derivative(functional, [slowness], [direction], 1e-3, is_smooth=False)


def test_a_travel_time_along_an_interval_is_the_integral_of_the_slowness():
    V = interval(40)
    x = field(V, lambda x: x)

    def functional(slowness):
        time = fp.solve_eikonal(V, 1, slowness)
        return product(time, time)

    assert_derivative(functional, [from_values(V, 1)], [x], 1e-6, [1 / 4])


def test_controls_behind_averaged_sources_and_a_noise_that_jumps():
    V = interval(20)
    (x,), weight = SpatialCoordinate(V.mesh()), field(V, lambda x: x)
    sigma = Function(FunctionSpace(V.mesh(), "DG", 0)).interpolate(conditional(x < 0.5, 1, 2))

    def functional(sigma, centre):
        generator, source = fp.Generator.from_sde(V, 0, sigma), exp(-200 * (x - centre) ** 2)
        return product(weight, fp.stationary_density(generator, bcs=fp.Absorbing(1), source=source))

    tilt = Function(sigma.function_space()).interpolate(sqrt(x))
    assert_derivative(functional, [sigma, real(V, 0.42)], [tilt, real(V, 1)], 1e-5)


def test_a_callback_adds_to_the_functional_and_changes_data_between_steps():
    V = interval(40)
    x = field(V, lambda x: x)

    def functional(u):
        rho, noise, parts = field(V, lambda x: 1 + x), Constant(0.3), []
        bc = DirichletBC(V, 1.0, 1)
        model = fp.FokkerPlanck(fp.Generator(V, quadratic, noise), rho, u, bc)

        def after_step(model):
            parts.append(product(rho, rho))
            noise.assign(0.3 + model.time)
            bc.function_arg = 1.0 + len(parts) // 10

        model.run(0.01, 0.0005, callback=after_step)
        model.advance(0.0005)
        return sum(parts) + product(x, rho)

    assert_derivative(functional, [field(V, np.square)], [from_values(V, 5 * x.dat.data_ro)], 1e-4)


def test_a_density_at_rest_has_the_gradient_of_its_transient():
    """For u = m cos πx the mode of ρ is -m (1 - exp(-ε π² t)) / ε, though steps could be long."""
    V = interval(40)
    mode = field(V, lambda x: np.cos(np.pi * x))

    def functional(u):
        rho = from_values(V, 1)
        fp.FokkerPlanck(fp.Generator(V, quadratic, 0.1), rho, u, implicit=True).run(3, samples=1)
        return product(mode, rho)

    found = slopes(reduced(functional, from_values(V, 0)), [mode])
    assert found == pytest.approx(5 * np.expm1(-0.3 * np.pi**2), rel=0.003)


@pytest.mark.parametrize("is_built_before", [False, True])
def test_a_taped_solve_with_the_form_differentiates_its_viscosity(is_built_before):
    V = interval(40)
    x, v, u = field(V, lambda x: x), TestFunction(V), field(V, np.square)
    generator = fp.Generator(V, quadratic, 0.001)

    def functional(u, form=None):
        rho, form = Function(V), generator.fokker_planck(u) if form is None else form
        solve(TrialFunction(V) * v * dx + 0.1 * form == x * v * dx, rho)
        return product(x, rho)

    form = generator.fokker_planck(u) if is_built_before else None
    with annotating() as tape:
        taped = ReducedFunctional(functional(u, form), [Control(u)], tape=tape)
    assert slopes(taped, [x]) == pytest.approx(differences(functional, [u], [x]), rel=1e-6)
    assert taylor_test(taped, [u], [x]) > 1.9


def test_minimize_finds_the_noise_and_the_drift_of_exact_exit_times():
    V = interval(40)
    x = points(V)[:, 0]
    data = from_values(V, (np.expm1(-x / 0.2) / np.expm1(-1 / 0.2) - x))

    def functional(drift, viscosity):
        time = fp.exit_time(fp.Generator(V, lambda x, p: -drift * p[0], viscosity), [1, 2])
        return 1e3 * assemble((time - data) ** 2 * dx)

    taped = reduced(functional, real(V, 0.3), real(V, 0.5))
    found = minimize(taped, bounds=[[-5, 0.05], [5, 5]])
    assert [float(value) for value in found] == pytest.approx([1, 0.2], rel=1e-3)


def test_a_long_run_keeps_few_states_and_has_the_same_gradient(monkeypatch):
    V = interval(40)
    x, u, kept = field(V, lambda x: x), field(V, np.square), []

    def functional(u):
        rho = field(V, lambda x: 1 + x)
        fp.FokkerPlanck(fp.Generator(V, quadratic, 0.1), rho, u).run(0.2, 0.001)
        return product(x, rho)

    plain, between = slopes(reduced(functional, u), [x]), trajectory.Trajectory._between

    def counting(self, repeat, states, *rest):
        kept.append(len(states))
        return between(self, repeat, states, *rest)

    for name, value in (("_MOST_STATES", 4), ("_MOST_HELD", 4)):
        monkeypatch.setattr(trajectory, name, value)
    monkeypatch.setattr(trajectory.Trajectory, "_between", counting)
    assert slopes(reduced(functional, u), [x]) == pytest.approx(plain, rel=1e-12)
    assert max(kept) == 4


def test_a_checkpoint_schedule_of_the_tape_changes_nothing():
    V = interval(40)
    x, u, found = field(V, lambda x: x), field(V, np.square), []
    for has_schedule in (False, True):
        rho, control = field(V, lambda x: 1 + x), u.copy(deepcopy=True)
        model = fp.FokkerPlanck(fp.Generator(V, quadratic, 0.1), rho, control)
        with annotating() as tape:
            if has_schedule:
                tape.enable_checkpointing(Revolve(4, 2))
            for _ in tape.timestepper(iter(range(4))) if has_schedule else range(4):
                model.advance(0.002)
            taped = ReducedFunctional(product(rho, rho), [Control(control)])
            found.append([*slopes(taped, [x]), taped([x]), *slopes(taped, [x])])
    assert found[1] == pytest.approx(found[0], rel=1e-10)


def test_an_endless_run_has_the_gradient_of_the_stationary_density():
    V = interval(40)
    x, u = field(V, lambda x: x), field(V, lambda x: x**2 / 4)

    def by_steps(u):
        rho = from_values(V, 1)
        fp.FokkerPlanck(fp.Generator(V, quadratic, 0.1), rho, u, implicit=True).run(1e14)
        return product(x, rho)

    def at_once(u):
        return product(x, fp.stationary_density(fp.Generator(V, quadratic, 0.1), u))

    assert slopes(reduced(by_steps, u), [x]) == pytest.approx(differences(at_once, [u], [x]))


def test_a_function_that_a_callable_makes_of_a_control_is_taped():
    V = interval(40)
    x = field(V, lambda x: x)

    def functional(m):
        return product(x, fp.solve_eikonal(V, 1, lambda x: Function(V).interpolate(m**2)))

    assert slopes(reduced(functional, real(V, 3)), [real(V, 1)]) == pytest.approx(2)


def test_a_control_that_was_written_by_hand_has_the_gradient_at_its_new_values():
    V = interval(40)
    x, u = field(V, lambda x: x), from_values(V, 0)

    def functional(u):
        return product(x, fp.exit_time(fp.Generator(V, quadratic, 0.5), 2, u))

    for _ in range(2):
        u.dat.data[:] += x.dat.data_ro
        with annotating():
            found = slopes(ReducedFunctional(functional(u), [Control(u)]), [x])
    assert found == pytest.approx(differences(functional, [u], [x]), rel=1e-6)


def gradients_on(comm):
    V = interval(40, comm)
    x, values = field(V, lambda x: x), [field(V, np.square), real(V, 0.1)]

    def functional(u, viscosity):
        generator, rho = fp.Generator(V, quadratic, viscosity), field(V, lambda x: 1 + x)
        for implicit in (False, True):
            fp.FokkerPlanck(generator, rho, u, implicit=implicit).run(0.02, 0.002)
        value = fp.solve_discounted(generator, 1, rho)
        fp.HamiltonJacobi(generator, value).run(0.01, 0.001)
        time = fp.exit_time(generator, 1, value)
        time.assign(time + fp.stationary_density(generator, value))
        return product(x, fp.solve_eikonal(V, 1, time))

    return slopes(reduced(functional, *values), [x, real(V, 1)]), functional, values, x


@pytest.mark.parallel(2)
def test_two_ranks_give_the_gradients_of_one_through_a_chain_of_solvers():
    together = gradients_on(COMM_WORLD)[0]
    alone, functional, values, x = gradients_on(COMM_SELF)
    assert together == pytest.approx(alone, rel=1e-7)
    directions = [x, real(x.function_space(), 1)]
    assert alone == pytest.approx(differences(functional, values, directions, 1e-5), rel=2e-3)


def test_the_demo_recovers_the_potential_and_the_noise_of_its_particles(tmp_path):
    """The flat guess has the error 1, and four times the noise."""
    found = fit_potential.fit_potential(16, 200_000, 1e-5, tmp_path)
    assert found["viscosity"] == pytest.approx(fit_potential.VISCOSITY, rel=0.2)
    assert found["relative error of the potential"] < 0.2
    assert (tmp_path / "fit_potential.png").exists()
