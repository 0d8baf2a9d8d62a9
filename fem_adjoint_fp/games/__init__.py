"""Mean-field games in which agents look ahead: over a finite horizon, or forever."""

from .solvers import solve_ergodic_mfg, solve_mfg

__all__ = ["solve_ergodic_mfg", "solve_mfg"]
