import firedrake
import irksome  # noqa: F401  (it must be imported before any form is processed)
from hypothesis import settings

# PETSc reads pytest's command line, and would list it as unused.
firedrake.PETSc.Options().setValue("options_left", False)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
