"""Breaks the numerical core in one place at a time, and shows which test notices.

Usage: python benchmarks/mutations.py [NUMBER ...]. The checkout itself is not changed.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from support import print_table

ROOT = Path(__file__).resolve().parent.parent
DENSITY = "equations models/test_fokker_planck.py"
VALUE = "models/test_hamilton_jacobi.py"
FUSED = "equations/test_fused_stage.py"
PARALLEL = "discrete/test_parallel.py"

# The file, a piece of it, what replaces that, and the tests that should notice.
MUTATIONS = [
    ("equations/stage.c", "(arriving - leaving[i]", "(arriving + leaving[i]", DENSITY),
    ("equations/density.py", "rates.leaving + self.loss,", "rates.leaving,", DENSITY),
    ("equations/density.py", "self.outflow[label] -=", "self.outflow[label] +=", DENSITY),
    ("equations/fluxes.py", "self.gain + self.loss * density\n", "self.gain\n", DENSITY),
    ("equations/fluxes.py", "ufl.max_value(ufl.dot(drift, n), 0)", "abs(ufl.dot(drift, n))", DENSITY),
    ("equations/dirichlet.py", " | self._inner)", ")", DENSITY),
    ("equations/stage.c", "-most(next, most(grown, here))", "-1.001 * most(next, most(grown, here))", DENSITY),
    ("equations/stage.c", "here * (1 + dt * rate[b])", "here", DENSITY),
    ("equations/stage.c", "if (is_coupled) amounts +=", "if (false) amounts +=", DENSITY),
    ("equations/limited_stage.py", "                halo.update(self._shares)\n", "", PARALLEL),
    ("equations/limited_stage.py", "                self._mark()\n", "", FUSED),
    ("equations/limited_stage.py", "loops.first_beyond(reach)", "owned", FUSED),
    ("schemes/fitting.c", "sum += outgoing[k] - extra[k]", "sum += outgoing[k]", DENSITY),
    ("equations/implicit_limiter.py", "_MOST_RINGS = 8", "_MOST_RINGS = 0", DENSITY),
    ("equations/value.py", "gain = self.running_cost", "gain = self._zeros", VALUE),
    ("stepping/explicit.py", "(1 / 4, 1 / 2)", "(1 / 4, 1)", DENSITY),
    ("stepping/explicit.py", "entered *= weight", "entered *= 1", DENSITY),
    ("stepping/implicit_density.py", "assign(time + dt / 2)", "assign(time + dt)", DENSITY),
    ("stepping/implicit_density.py", "1 - 1 / np.sqrt(2)", "1 / 3", DENSITY),
    ("stepping/implicit_value.py", "time + SDIRK_DIAGONAL * dt", "time + dt", VALUE),
    ("stepping/controller.py", "step(starts, time + done * dt,", "step(starts, time,", "stepping/test_controller.py"),
    ("stepping/controller.py", "self._restore(first, time)", "self._restore(starts, time)", "stepping/test_controller.py"),
    ("schemes/edge_viscosity.py", "own = np.minimum(rates.incoming", "own = 0.99 * np.minimum(rates.incoming", "test_generator.py"),
    ("discrete/graph.py", "self.passes.add_at(len(arrived), 1, self._delivered_edges, arrived, sums)", "pass", PARALLEL),
    ("crowds/speed_law.c", "least(flux, flux_at(table, downstream))", "most(flux, flux_at(table, downstream))", "crowds"),
    ("eikonal/hopf_lax.h", "(slowness[start] + slowness[end]) / 2", "slowness[start]", "eikonal"),
    ("games/timeline.py", "self.dt / 2 if order == 2", "0 if order == 2", "games/test_games.py"),
]  # fmt: skip


def first_failure(file, old, new, tests):
    with tempfile.TemporaryDirectory() as folder:
        for part in ("fem_adjoint_fp", "tests", "demos", "meshes"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        source = Path(folder, "fem_adjoint_fp", file)
        assert source.read_text().count(old) == 1, f"{old!r} is not once in {file}"
        source.write_text(source.read_text().replace(old, new))
        command = [sys.executable, "-m", "pytest", "-xq", *(f"tests/{t}" for t in tests.split())]
        environment = dict(os.environ, PYTHONPATH=folder)
        run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert run.returncode in (0, 1), run.stdout
    return re.findall(r"^FAILED (\S+)", run.stdout, re.MULTILINE)[-1] if run.returncode else "NONE"


if __name__ == "__main__":
    numbers = list(map(int, sys.argv[1:])) or range(len(MUTATIONS))
    rows = ([k, MUTATIONS[k][0], first_failure(*MUTATIONS[k])] for k in numbers)
    print_table("Breaks, and the first test that fails", ["Number", "File", "Test"], rows)
