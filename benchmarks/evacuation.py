"""The room of RiMEA 9, and one ten times as long, by the command and by JuPedSim.

Each side runs in a process of its own, whose processor time counts from its start.
"""

import csv
import json
import os
import sqlite3  # noqa: F401  (before JuPedSim, which would load too old a C++ library for it)
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import shapely
from support import next_answer, print_table, start_process

LENGTH, DEPTH, PEOPLE, FREE_SPEED = 30, 20, 1000, 1.34
DOORWAY = 0.6  # How deep JuPedSim's exits are: an agent leaves when its centre is 0.1 m in.
PATIENCE = 60  # seconds in which nobody leaves, after which JuPedSim's doors count as clogged


def doors(rooms):
    """The left end of each."""
    return [(LENGTH * room + x, y) for room in range(rooms) for x in (7, 22) for y in (0, DEPTH)]


def processor_seconds():
    return sum(os.times()[:4])


def by_the_command(rooms):
    from fem_adjoint_fp.cli import main

    people = rooms * PEOPLE
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        plan, out = Path(folder, "hall.wkt"), Path(folder, "out")
        plan.write_text(shapely.box(0, 0, rooms * LENGTH, DEPTH).wkt)
        exits = [f"--exit={x},{y},{x + 1},{y}" for x, y in doors(rooms)]
        sys.argv[1:] = ["evacuate", str(plan), *exits, f"--people={people}", f"--out={out}"]
        main()
        with (out / "statistics.csv").open() as file:
            curve = np.array([[row["mass"], row["time"]] for row in csv.DictReader(file)], float)
        end = json.loads((out / "summary.json").read_text())["evacuation_time"]
    return [np.interp(0.1 * people, *curve[::-1].T), end, "", processor_seconds()]


def by_jupedsim(rooms):
    """Its collision-free speed model with its defaults. Everyone takes the nearest door."""
    import jupedsim as jps

    hall, people = shapely.box(0, 0, rooms * LENGTH, DEPTH), rooms * PEOPLE
    sides = [(x, y, 1 if y else -1) for x, y in doors(rooms)]
    recesses = [shapely.box(x, y, x + 1, y + out * DOORWAY) for x, y, out in sides]
    simulation = jps.Simulation(
        model=jps.CollisionFreeSpeedModel(), geometry=shapely.union_all([hall, *recesses])
    )
    goals = []
    for x, y, out in sides:
        stage = simulation.add_exit_stage(shapely.box(x, y + out * 0.1, x + 1, y + out * DOORWAY))
        goals.append((stage, simulation.add_journey(jps.JourneyDescription([stage]))))
    for place in jps.distribute_by_number(
        polygon=hall,
        number_of_agents=people,
        distance_to_agents=0.42,
        distance_to_polygon=0.21,
        seed=1,
    ):
        stage, journey = goals[shapely.distance(recesses, shapely.Point(place)).argmin()]
        simulation.add_agent(
            jps.CollisionFreeSpeedModelAgentParameters(
                position=place, stage_id=stage, journey_id=journey, desired_speed=FREE_SPEED
            )
        )
    most_out, inside, last_out = ["", ""], people, 0.0
    while inside and simulation.elapsed_time() < last_out + PATIENCE:
        simulation.iterate(10)
        if simulation.agent_count() < inside:
            inside, last_out = simulation.agent_count(), simulation.elapsed_time()
            if inside <= 0.1 * people and not most_out[0]:
                most_out = [last_out, processor_seconds()]
    end = f"{inside} are stuck from {last_out:.0f} s" if inside else last_out
    return [most_out[0], end, most_out[1], processor_seconds()]


SIDES = {"fem-adjoint-fp": by_the_command, "JuPedSim": by_jupedsim}


def main():
    def measured(side, rooms):
        return next_answer(start_process(__file__, [side, rooms]))

    measured("fem-adjoint-fp", 1)  # The first run of an installation compiles.
    header = ["People", "", "90% are out, s", "All are out, s", "CPU s to 90%", "CPU s in all"]
    rows = ([rooms * PEOPLE, side, *measured(side, rooms)] for rooms in (1, 10) for side in SIDES)
    print_table("Four exits of 1 m for each 1,000 people and 600 m²", header, rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(SIDES[sys.argv[1]](int(sys.argv[2]))))
    else:
        main()
