"""Solving on finer and finer meshes, until the numbers are known to a tolerance."""
