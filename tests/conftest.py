import importlib
import os

from hypothesis import settings

# PETSc reads pytest's command line, and would list it as unused.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"
# Firedrake must start PETSc, and Irksome must be imported before any form is processed.
for library in ("firedrake", "irksome"):
    importlib.import_module(library)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
