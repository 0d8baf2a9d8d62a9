"""The equations of a density and of a value function, discrete in space."""
