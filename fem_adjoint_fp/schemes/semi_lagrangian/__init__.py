"""The semi-Lagrangian scheme."""
