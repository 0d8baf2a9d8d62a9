"""Fokker–Planck equations as adjoints of monotone Hamilton–Jacobi schemes, in Firedrake."""

import lazy_loader

# Importing Firedrake starts MPI, so each name of __init__.pyi is loaded at its first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
