import gc
import importlib
import os
import signal
import subprocess

from hypothesis import settings

# PETSc reads pytest's command line, and would list it as unused.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"
# Firedrake must start PETSc, and Irksome must be imported before any form is processed.
for library in ("firedrake", "irksome"):
    importlib.import_module(library)

# Compiling makes millions of small objects, which the collector would scan again and again.
gc.freeze()
gc.set_threshold(100_000, 20, 20)

# Starting Open MPI leaves variables behind Python's back, with which a child's mpiexec fails.
for variable in subprocess.check_output(["env", "-0"]).split(b"\0")[:-1]:
    if (name := variable.partition(b"=")[0]) not in os.environb:
        os.unsetenv(name)

# A job in the background ignores Ctrl-C, and so would the runs that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
