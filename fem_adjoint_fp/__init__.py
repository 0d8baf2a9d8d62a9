"""Fokker–Planck equations as adjoints of monotone Hamilton–Jacobi schemes, in Firedrake."""
