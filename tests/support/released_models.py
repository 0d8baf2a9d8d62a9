"""The models and the command whose stored state lies in tests/data/release_0_1_0.

That folder was written by running this file with commit 61bfdbd on the path. Never write it anew.
"""

import inspect
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from firedrake import DirichletBC, SpatialCoordinate, UnitSquareMesh, cos, dot, pi
from geometries import field, p1, points

import fem_adjoint_fp as fp

STORED = Path(__file__).parents[1] / "data/release_0_1_0"
STOPPED_AT, END, SAMPLES, STEP = 0.045, 0.12, 4, 0.005
EVACUATION = (
    "room.wkt --exit door=6,1,6,2 --exit 0,0,0,1 --people 24 --start 0,0,3,3=14 --start 3,0,6,3 "
    "--mesh-size 1 --order 2 --free-speed 1.2 --gamma 2 --max-density 5 --output-interval 2"
)
ROOM = "POLYGON ((0 0, 6 0, 6 3, 0 3, 0 0))"


def wave(V, size):
    return field(V, lambda x: size * (1 + cos(pi * x[0]) * cos(pi * x[1] / 2) / 2))


def quadratic(V):
    return fp.Generator(V, lambda x, p: dot(p, p) / 2, viscosity=0.01)


def fokker_planck(V):
    bcs = [fp.Absorbing(2), fp.Inflow(1, lambda t: t), DirichletBC(V, 1, 3)]
    source = SpatialCoordinate(V.mesh())[0]
    return fp.FokkerPlanck(quadratic(V), wave(V, 1), wave(V, 0.2), bcs, source, implicit=True)


MODELS = {
    "FokkerPlanck": fokker_planck,
    "HamiltonJacobi": lambda V: fp.HamiltonJacobi(quadratic(V), wave(V, 0.2)),
    "ForwardForwardMFG": lambda V: fp.ForwardForwardMFG(quadratic(V), wave(V, 0.2), wave(V, 1)),
    "Hughes": lambda V: fp.Hughes(wave(V, 0.3), exits=[1, 4]),
}


def space():
    return p1(UnitSquareMesh(4, 4))


def state_of(model):
    """All that a model shows, with the vertices in an order that no numbering changes."""
    order = np.lexsort(points(model.V).T)
    fields = {name: f.dat.data_ro[order].ravel().tolist() for name, f in model.fields().items()}
    return {"time": model.time, **model.statistics(), **fields}


def run_on(model, folder, callback=None):
    model.run(END, STEP, folder, SAMPLES, callback, checkpoint=folder / "state.h5")


def parameters(function):
    """The name, the kind and any plain default of each."""
    plain = (bool, int, float, str, tuple, type(None))
    return [
        [p.name, p.kind.name, repr(p.default) if isinstance(p.default, plain) else None]
        for p in inspect.signature(function).parameters.values()
    ]


def command(*arguments, folder=None):
    line = [sys.executable, "-m", "fem_adjoint_fp", *arguments]
    # The explicit environment leaves out what this process's own MPI has added.
    options = {"env": dict(os.environ), "check": True, "capture_output": True, "text": True}
    return subprocess.run(line, cwd=folder, **options).stdout


def flags(*subcommand):
    return sorted(set(re.findall(r"(?<![\w-])--[a-z][a-z-]*[a-z]", command(*subcommand, "--help"))))


def interface():
    def members(kind):
        return {
            name: parameters(member) if inspect.isfunction(member) else None
            for name, member in inspect.getmembers(kind)
            if not name.startswith("_") and not hasattr(Exception, name)
        }

    public = {name: getattr(fp, name) for name in fp.__all__}
    signed = {
        name: item
        for name, item in public.items()
        if inspect.isfunction(item) or inspect.isfunction(item.__init__)
    }
    return {
        "names": sorted(public),
        "arguments": {name: parameters(item) for name, item in signed.items()},
        "members": {name: members(item) for name, item in public.items() if inspect.isclass(item)},
        "flags": {"": flags(), "evacuate": flags("evacuate"), "demo": flags("demo")},
    }


def _store_model(kind, build):
    model, folder = build(space()), STORED / kind
    model.metadata |= {"title": "Tür", "start": wave(model.V, 3)}
    run_on(model, folder, lambda _: model.time > STOPPED_AT - STEP / 2 and model.stop())
    stopped = state_of(model)
    model.run(END, STEP, samples=SAMPLES)
    return {"stopped": stopped, "end": state_of(model)}


def _store_evacuation(work):
    (work / "room.wkt").write_text(ROOM)
    run = ["evacuate", *EVACUATION.split(), "--out"]
    command(*run, STORED / "evacuation", "--max-time", "4", folder=work)
    (STORED / "evacuation/evacuation.png").unlink()  # no later run reads it
    command(*run, "unbroken", folder=work)
    return json.loads((work / "unbroken/summary.json").read_text())


if __name__ == "__main__":
    results = {kind: _store_model(kind, build) for kind, build in MODELS.items()}
    results["evacuation"] = _store_evacuation(Path(sys.argv[1]))
    (STORED / "results.json").write_text(json.dumps(results) + "\n")
    (STORED / "interface.json").write_text(json.dumps(interface()) + "\n")
