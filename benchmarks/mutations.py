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
CHAIN = "schemes/test_chain.py"
SLIDING = "equations/test_sliding.py"
AGREEMENT = "test_agreement.py"
GODUNOV = "schemes/test_godunov_forms.py"
CROWD = "crowds/test_hughes.py::test_a_default_step_is_heuns_step_of_the_assembled_form_on_any_mesh"
GRADIENTS = "gradients"
CONTROL = "stepping/test_error_control.py"

# The file, a piece of it, what replaces that, and the tests that should notice.
MUTATIONS = [
    ("equations/stage.c", "(arriving - leaving[i]", "(arriving + leaving[i]", DENSITY),
    ("equations/density.py", "leaving + self.loss,", "leaving,", DENSITY),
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
    ("equations/implicit_limiter.py", "_MOST_RINGS = 8", "_MOST_RINGS = 0", DENSITY),
    ("equations/value.py", "gain = self.running_cost", "gain = self._zeros", VALUE),
    ("stepping/explicit.py", "(1 / 4, 1 / 2)", "(1 / 4, 1)", DENSITY),
    ("stepping/explicit.py", "entered *= weight", "entered *= 1", DENSITY),
    ("stepping/implicit_density.py", "assign(time + dt / 2)", "assign(time + dt)", DENSITY),
    ("stepping/implicit_density.py", "1 - 1 / np.sqrt(2)", "1 / 3", DENSITY),
    ("stepping/implicit_value.py", "time + SDIRK_DIAGONAL * dt", "time + dt", VALUE),
    ("stepping/controller.py", "step(starts, time + done * dt,", "step(starts, time,", "stepping/test_controller.py"),
    ("stepping/controller.py", "self._restore(first, time)", "self._restore(starts, time)", "stepping/test_controller.py"),
    ("discrete/graph.py", "self.passes.add_at(len(arrived), 1, self._delivered_edges, arrived, sums)", "pass", PARALLEL),
    ("crowds/speed_law.c", "least(flux, flux_at(table, downstream))", "most(flux, flux_at(table, downstream))", "crowds"),
    ("eikonal/hopf_lax.h", "(slowness[start] + slowness[end]) / 2", "slowness[start]", "eikonal"),
    ("games/timeline.py", "self.dt / 2 if order == 2", "0 if order == 2", "games/test_games.py"),
    # The chain: the form's side, and then the loops'.
    ("schemes/edge_viscosity.py", "problem.hamiltonian(ufl.grad(problem.u))", "problem.hamiltonian(1.001 * ufl.grad(problem.u))", CHAIN),
    ("schemes/fitting.c", "size / expm1(size) : 1;\n            numbers", "exp(-size / 2) : 1;\n            numbers", CHAIN),
    ("schemes/fitting.c", "(sample ? *sample++ : 0), size", "0, size", "discrete/test_geometry.py"),
    ("schemes/fitting.c", "steps / balanced[i]", "steps / balanced[i] / 2", CHAIN),
    ("schemes/fitting.c", "sum += outgoing[k] - least_rate", "sum += outgoing[k]", CHAIN),
    ("schemes/fitting.c", "fabs(noise / both) : 1;", "0 : 0;", AGREEMENT),
    ("schemes/fitting.py", "SLIGHT = 0.25", "SLIGHT = -1", CHAIN),
    ("equations/stage.c", "amounts += PAIR_AT(s.coupling + k)", "amounts += 1.001 * PAIR_AT(s.coupling + k)", CHAIN),
    ("discrete/rates.py", "np.minimum(self.incoming, self.outgoing)", "0.99 * np.minimum(self.incoming, self.outgoing)", CHAIN),
    ("schemes/sliding.c", "= share * most(dot(units[m], pull), 0)", "= 0.8 * share * most(dot(units[m], pull), 0)", SLIDING),
    ("schemes/sliding.c", "normal[x] + skews[a * axes + x]", "normal[x]", SLIDING),
    ("schemes/sliding.py", "ramp(steps / self._formed)", "1", "models/test_forward_forward.py"),
    ("games/run.py", "game.system.is_guided = True", "pass", AGREEMENT),
    # Questions, the error control and Newton's method.
    ("questions/exits.py", "right + from_exits", "right", "questions/test_questions.py"),
    ("questions/stationary.py", "rates, last = chain.follow(density), rates", "last = rates", "questions"),
    ("questions/coarseness.py", "-rates.fluxes(density) - np", "0 * np", "questions/test_barriers.py"),
    ("questions/spectrum.py", "while newest >= least and", "while not basis and", "questions/test_copies.py"),
    ("stepping/error_control.py", "if excess > 1 and not is_excused:", "if False:", CONTROL),
    ("stepping/error_control.py", "_BUDGET = 0.3", "_BUDGET = 30", CONTROL),
    ("stepping/explicit.py", "second and second * (6", "0 * second and second * (6", CONTROL),
    ("stepping/newton.py", "if snes.getConvergedReason() < 0:", "if False:", "games/test_games.py"),
    # A crowd's transport and Godunov's scheme: the loops, and then their forms.
    ("crowds/transport.c", "midpoint(b, -dot(b + SLOPE, half), -rise)", "midpoint(b, 0, -rise)", CROWD),
    ("crowds/transport.c", "scale * (slopes[a] - slopes[b])", "1.001 * scale * (slopes[a] - slopes[b])", CROWD),
    ("crowds/demand_supply.py", "problem.hamiltonian(ufl.grad(problem.u))", "problem.hamiltonian(ufl.grad(problem.u)) + problem.u.dx(0) / 1000", CROWD),
    ("schemes/godunov/slopes.c", "(here * there + slight) / size", "(here * there) / size", GODUNOV),
    ("schemes/godunov/value_operator.c", "most(limited[i], rest[i]) + lower[i]", "INFINITY", GODUNOV),
    ("schemes/godunov/vertices.c", "(low > turn ? turn : low)", "low", GODUNOV),
    ("schemes/godunov/bends.c", "mean * (b - 2 * share * a)", "mean * b", GODUNOV),
    ("schemes/godunov/transpose.py", "of_rises += of_extremes", "of_rises += 0", GODUNOV),
    ("schemes/godunov/value_operator.py", "self.problem.hamiltonian(ufl.grad(self.u))", "self.problem.hamiltonian(1.001 * ufl.grad(self.u))", GODUNOV),
    # Gradients.
    ("gradients/value.py", "return weight * paths\n", "return paths\n", GRADIENTS),
    ("gradients/value.py", "np.where(stops & ~dirichlet, cotangent, 0)", "0 * cotangent", GRADIENTS),
    ("gradients/density.c", "density[columns[k]] * rise", "density[i] * rise", GRADIENTS),
    ("schemes/fitting.c", "stiffness[p] * slope * cotangent[p]", "stiffness[p] / 2 * cotangent[p]", GRADIENTS),
    ("schemes/edge_transpose.py", "of_steps * (1 + steps)", "0 * of_steps", GRADIENTS),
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
