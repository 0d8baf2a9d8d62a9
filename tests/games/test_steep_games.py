"""Games with steep data, and the checks that a solved game's u must pass."""

import game_problems as problems
import numpy as np
import pytest
from geometries import from_values, interval, points
from value_problems import quadratic

import fem_adjoint_fp as fp
from fem_adjoint_fp.games import run
from fem_adjoint_fp.games.horizon import Horizon


@pytest.mark.parametrize(
    "problem",
    [
        problems.stiff_target,
        problems.box_target,
        problems.unused_exit,
        problems.planning,
        problems.fenced,
    ],
)
def test_a_steep_game_is_within_five_percent(problem):
    found, exact = problem()
    assert found == pytest.approx(exact, rel=0.05)


def aiming(steepness=1, **options):
    V = interval(20)
    target = from_values(V, steepness * (points(V)[:, 0] - 0.5) ** 2)
    generator = fp.Generator(V, quadratic, 0.05)
    return fp.solve_mfg(generator, from_values(V, 1), 0, target, steps=5, **options)


def test_a_game_that_is_solved_in_parts_reports_the_given_times():
    game = aiming(100, source=1)
    assert game.times == pytest.approx(np.linspace(0, 1, 6))
    assert game.mass == pytest.approx(1 + game.times) and game.produced == pytest.approx(game.times)


@pytest.mark.parametrize("order", [1, 2])
def test_exploitability_exposes_a_value_function_that_was_spoilt(order, monkeypatch):
    gains, exploitability = [], run.exploitability

    def spoiling(game, state):
        for factor in (-1, 0, 1):  # Agents flee the target, ignore it, or play the equilibrium.
            gains.append(exploitability(game, np.stack([factor * state[0], state[1]])))
        return gains[-1]

    monkeypatch.setattr(run, "exploitability", spoiling)
    aiming(order=order)
    assert gains[0] > gains[1] > 0.01 and gains[2] < 1e-8


def test_a_value_function_out_of_bounds_is_never_reported_as_solved(monkeypatch):
    """Without its parts, the second-order step overshoots a steep target."""
    monkeypatch.setattr(Horizon, "_stiffness", lambda self: 0)
    assert min(u.dat.data_ro.min() for u in aiming(100).u) >= 0
    monkeypatch.setattr(Horizon, "make_monotone", lambda self: False)
    with pytest.raises(fp.ConvergenceError, match="leaves the range"):
        aiming(100)
