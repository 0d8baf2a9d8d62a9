"""A place and an `Absorbing` on it mean the same, in every `exits` and every `bcs`."""

import numpy as np
import pytest
from firedrake import DirichletBC, dot
from geometries import from_values, interval, points

import fem_adjoint_fp as fp

LEFT = fp.Region(lambda x: x[0] < 1e-9)
BOTH_ENDS = [
    "on_boundary",
    [1, 2],
    {1, "2"},
    np.array([1, 2]),
    fp.Absorbing([1, 2]),
    (fp.Absorbing(1), 2),
    [LEFT, fp.Absorbing(2)],
    fp.Absorbing([LEFT, 2]),
]


def brownian(V):
    return fp.Generator(V, lambda x, p: 0 * p[0], 1)


@pytest.mark.parametrize("ends", BOTH_ENDS)
def test_each_solver_takes_each_spelling(ends):
    V = interval(20)
    generator, x = brownian(V), points(V)[:, 0]
    for parabola in (
        fp.exit_time(generator, ends),
        fp.exit_time(generator, bcs=ends),
        fp.stationary_density(generator, bcs=ends, source=1),
        fp.solve_discounted(generator, 0, source=1, bcs=ends),
    ):
        assert parabola.dat.data_ro == pytest.approx(x * (1 - x) / 2, abs=1e-3)
    assert fp.spectrum(generator, 1, bcs=ends).rates == pytest.approx([np.pi**2], rel=3e-3)
    assert fp.solve_eikonal(V, ends).dat.data_ro == pytest.approx(np.minimum(x, 1 - x))
    for model in (fp.FokkerPlanck, fp.HamiltonJacobi):
        wave = from_values(V, np.sin(np.pi * x))
        model(generator, wave, bcs=ends).run(1 / np.pi**2)
        assert wave.dat.data_ro == pytest.approx(np.sin(np.pi * x) / np.e, abs=3e-3)


def test_one_id_serves_as_bcs():
    V = interval(20)
    generator, x = brownian(V), points(V)[:, 0]
    assert fp.spectrum(generator, 1, bcs=2).rates == pytest.approx([np.pi**2 / 4], rel=1e-3)
    assert fp.exit_probability(generator, bcs=2, others=1).dat.data_ro == pytest.approx(x)


def test_a_game_takes_a_place_as_its_exit():
    V = interval(10)
    generator = fp.Generator(V, lambda x, p: dot(p, p) / 2, 0.1)

    def outflows(bcs):
        stepped = fp.ForwardForwardMFG(generator, from_values(V, 0), from_values(V, 1), 0, bcs=bcs)
        stepped.run(0.1)
        solved = fp.solve_mfg(generator, from_values(V, 1), 1, steps=2, bcs=bcs)
        return stepped.outflow["2"], solved.outflow["2"][-1]

    assert outflows(2) == outflows(fp.Absorbing(2)) and min(outflows(2)) > 0


@pytest.mark.parametrize("exits", [fp.Absorbing([2, 1]), [2, fp.Absorbing(1)]])
def test_a_crowd_leaves_through_absorbing_ends_at_their_capacity(exits):
    crowd = fp.Hughes(from_values(interval(20), 0.8), exits)
    crowd.run(0.2)
    assert list(crowd.outflow) == ["2", "1"]
    assert list(crowd.outflow.values()) == pytest.approx([0.2 / 4] * 2, rel=1e-3)


def test_what_is_no_exit_is_refused_by_name():
    V = interval(10)
    generator, rho = brownian(V), from_values(V, 0.5)
    for call, message in [
        (lambda: fp.Hughes(rho, fp.Absorbing(1, rate=2)), "a rate or a restart .* not for a crowd"),
        (lambda: fp.solve_eikonal(V, fp.Absorbing(1, restart=0.5)), "a rate or a restart"),
        (lambda: fp.Hughes(rho, fp.Absorbing(LEFT)), "needs a width"),
        (lambda: fp.Hughes(rho, [1, fp.Inflow(2, 1)]), "Inflow is no boundary condition"),
        (lambda: fp.solve_eikonal(V, fp.Absorbing), "is a class"),
        (lambda: fp.solve_eikonal(V, []), "empty"),
        (lambda: fp.exit_time(generator, bcs=DirichletBC(V, 1, 1)), "DirichletBC is no boundary"),
        (lambda: fp.exit_time(generator), "either exits or bcs"),
        (lambda: fp.exit_time(generator, 1, bcs=2), "either exits or bcs"),
        (lambda: fp.exit_probability(generator, bcs=1), "others is empty"),
        (lambda: fp.spectrum(generator, 1, bcs=7), "no boundary 7"),
        (lambda: fp.spectrum(generator, 1, bcs=rho), "Function is no boundary condition"),
        (lambda: fp.FokkerPlanck(generator, rho, bcs=True), "no boundary True"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
