"""Gradients for `firedrake.adjoint`: transposed equations and steps, and blocks for its tape."""
