"""The room of RiMEA 9 by the command and by JuPedSim, each in a process of its own.

The command's processor time is that of its whole process and of Gmsh's. JuPedSim's ends when its
last agent leaves, so that waiting for agents who are stuck costs it nothing.
"""

import csv
import json
import sqlite3  # noqa: F401  (before JuPedSim, which would load too old a C++ library for it)
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import shapely
from support import next_answer, print_table, processor_seconds, start_process

LENGTH, DEPTH, PEOPLE, FREE_SPEED = 30, 20, 1000, 1.34
DOORWAY = 0.6  # How deep JuPedSim's exits are: an agent leaves when its centre is 0.1 m in.
PATIENCE = 20  # seconds in which nobody leaves, after which JuPedSim's doors count as clogged
TURN = 6  # processor seconds of JuPedSim between runs of the command, since the machine drifts
STEPS = (0.01, 0.02, 0.05)  # JuPedSim's default, and longer ones


def doors():
    """The left end of each."""
    return [(x, y) for x in (7, 22) for y in (0, DEPTH)]


def by_the_command():
    """When 90% and all are out, and the processor time."""
    with tempfile.TemporaryDirectory() as folder:
        plan, out = Path(folder, "hall.wkt"), Path(folder, "out")
        plan.write_text(shapely.box(0, 0, LENGTH, DEPTH).wkt)
        exits = [f"--exit={x},{y},{x + 1},{y}" for x, y in doors()]
        options = [*exits, f"--people={PEOPLE}", f"--out={out}"]
        seconds = processor_seconds("-m", "fem_adjoint_fp", "evacuate", plan, *options)
        with (out / "statistics.csv").open() as file:
            curve = np.array([[row["mass"], row["time"]] for row in csv.DictReader(file)], float)
        end = json.loads((out / "summary.json").read_text())["evacuation_time"]
    return np.interp(0.1 * PEOPLE, *curve[::-1].T), end, seconds


def jupedsim_simulation(dt):
    """Its collision-free speed model with its defaults. Everyone takes the nearest door."""
    import jupedsim as jps

    hall = shapely.box(0, 0, LENGTH, DEPTH)
    sides = [(x, y, 1 if y else -1) for x, y in doors()]
    recesses = [shapely.box(x, y, x + 1, y + out * DOORWAY) for x, y, out in sides]
    simulation = jps.Simulation(
        model=jps.CollisionFreeSpeedModel(), geometry=shapely.union_all([hall, *recesses]), dt=dt
    )
    goals = []
    for x, y, out in sides:
        stage = simulation.add_exit_stage(shapely.box(x, y + out * 0.1, x + 1, y + out * DOORWAY))
        goals.append((stage, simulation.add_journey(jps.JourneyDescription([stage]))))
    for place in jps.distribute_by_number(
        polygon=hall,
        number_of_agents=PEOPLE,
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
    return simulation


def by_jupedsim(dt):
    """When 90% and all are out, and the processor time up to each. It writes no trajectories."""
    simulation, inside, failure = jupedsim_simulation(dt), PEOPLE, None
    most, last = ("", ""), (0.0, time.process_time())
    turn = time.process_time() + TURN
    while inside and simulation.elapsed_time() < last[0] + PATIENCE:
        if time.process_time() > turn:
            print("[]", flush=True)
            sys.stdin.readline()
            turn += TURN
        try:
            simulation.iterate(round(0.1 / dt))
        except RuntimeError:
            failure = f"an agent leaves the floor at {simulation.elapsed_time():.0f} s"
            break
        if simulation.agent_count() < inside:
            inside = simulation.agent_count()
            last = simulation.elapsed_time(), time.process_time()
            most = last if inside <= 0.1 * PEOPLE and not most[0] else most
    end = failure or (f"{inside} are stuck from {last[0]:.0f} s" if inside else last[0])
    return most[0], end, most[1], last[1]


def in_turns(dt):
    """The result of JuPedSim, and the mean of those of the command during its pauses."""
    own = [by_the_command()]
    with start_process(__file__, [dt]) as process:
        while not (result := next_answer(process)):
            own.append(by_the_command())
            print(file=process.stdin, flush=True)
    return result, np.mean(own, axis=0).tolist()


def rows():
    by_the_command()  # The first run of an installation compiles.
    for dt in STEPS:
        run, (most, end, seconds) = in_turns(dt)
        if dt == STEPS[0]:
            yield "The command, with its defaults and all its files", most, end, "", seconds, 1.0
        yield f"JuPedSim, steps of {dt} s", *run, run[3] / seconds


def main():
    header = ["", "90% are out, s", "All are out, s", "CPU s to 90%", "CPU s in all", "Ratio"]
    print_table("1,000 people leave 600 m² through four exits of 1 m", header, rows())


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(by_jupedsim(float(sys.argv[1]))))
    else:
        main()
