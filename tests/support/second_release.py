"""The runs whose stored state lies in tests/data/release_5df873b.

That folder was written by running this file with commit 5df873b on the path. Never write it anew.
"""

import json
import re
import shutil
import sys
from pathlib import Path

from released_models import END, MODELS, ROOM, SAMPLES, command, interface, space, state_of, wave

import fem_adjoint_fp as fp

STORED = Path(__file__).parents[1] / "data/release_5df873b"
STOPPED_AFTER = 0.03  # the first sample
TABLES = "speed layers people exits entrances zones counters storeys stairs"
# At the stop, people wait, walk on the stair and queue outside, and one exit has yet to open.
SCENARIO = """
plan = "room.wkt"
units = "m"
mesh_size = 1
order = 2
output_interval = 3
speed = { free_speed = 1.2, max_density = 5, specific_flow = 1.3 }

storeys = [{ name = "ground" }, { name = "first", height = 4 }]
people = [
    { name = "staff", storey = "first", place = [0, 0, 3, 3], count = 8, delay = [1, 8] },
    { storey = "ground", count = 10 },
]
exits = [
    { name = "main", storey = "ground", at = [6, 1, 6, 2], flow = 0.9 },
    { name = "late", storey = "ground", at = [2, 0, 3, 0], open = [9, inf] },
]
entrances = [{ name = "gate", storey = "ground", at = [1, 3, 2, 3], rate = 2, during = [2, 7] }]
zones = [{ name = "desks", storey = "ground", place = [3, 0, 4, 3], speed = 0.7 }]
counters = [{ name = "hall", storey = "ground", at = [5, 0, 5, 3] }]
stairs = [{ from = "first", to = "ground", at = [0, 1, 0, 2], width = 1, length = 3, speed = 0.5 }]
"""
SCENARIO_STOPS_AT = "6"


def write_scenario(folder):
    (folder / "room.wkt").write_text(ROOM)
    (folder / "building.toml").write_text(SCENARIO)


def scenario_keys(folder):
    """Those of the top and of each table, as the refusal of an unknown key lists them."""
    keys, file = {}, folder / "unknown.toml"
    for table in ["", *TABLES.split()]:
        others = ['plan = "room.wkt"'] + ["people = { count = 1 }"] * (table != "people")
        file.write_text("\n".join([*others, f"{table}.qqq = 1".lstrip(".")]))
        try:
            fp.evacuate(file, out=folder / "unwritten")
        except ValueError as error:
            keys[table] = sorted(re.search(r"keys here are (.*)\.", str(error))[1].split(", "))
    return keys


def stored_state(model):
    """`state_of`, less what the operator derives from it."""
    return {key: value for key, value in state_of(model).items() if key != "velocity"}


def run_on(model, folder, dt=None, callback=None):
    model.run(END, dt, folder, SAMPLES, callback, checkpoint=folder / "state.h5")


def _store_model(kind, build):
    """The model chooses its steps, so the checkpoint holds the state of the error control."""
    model = build(space())
    model.metadata |= {"title": "Tür", "start": wave(model.V, 3)}
    run_on(model, STORED / kind, None, lambda _: model.time > STOPPED_AFTER and model.stop())
    stopped = stored_state(model)
    model.run(END, samples=SAMPLES)
    return {"stopped": stopped, "end": stored_state(model)}


def _store_scenario(work):
    write_scenario(work)
    run = ["evacuate", "building.toml", "--out"]
    command(*run, "stopped", "--max-time", SCENARIO_STOPS_AT, folder=work)
    (work / "stopped/evacuation.png").unlink()  # no later run reads it
    shutil.copytree(work / "stopped", STORED / "scenario")
    command(*run, "unbroken", "--error-estimate", folder=work)
    return {
        "summary": json.loads((work / "unbroken/summary.json").read_text()),
        "dry run": fp.evacuate(work / "building.toml", out=work / "dry", dry_run=True),
    }


if __name__ == "__main__":
    work = Path(sys.argv[1])
    results = {kind: _store_model(kind, build) for kind, build in MODELS.items()}
    (STORED / "results.json").write_text(json.dumps(results | _store_scenario(work)) + "\n")
    names = interface() | {"scenario keys": scenario_keys(work)}
    (STORED / "interface.json").write_text(json.dumps(names) + "\n")
