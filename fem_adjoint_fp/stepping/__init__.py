"""Steps in time for a density and for a value function."""
