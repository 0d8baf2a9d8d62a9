"""Running a scenario without writing its results, and checking its books after every step."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from fem_adjoint_fp.crowds.error_estimate import estimate_error
from fem_adjoint_fp.crowds.evacuate import begin
from fem_adjoint_fp.crowds.layout import arrivals
from fem_adjoint_fp.crowds.options import Options

FREE_SPEED = 1.34
CAPACITY = 1.2249  # Weidmann's, in people/(m s)


def weidmann(density, gamma=1.913):
    return FREE_SPEED * (1 - np.exp(-gamma * (1 / density - 1 / 5.4)))


def box(width, depth):
    return f"POLYGON ((0 0, {width} 0, {width} {depth}, 0 {depth}, 0 0))"


def toml(**keys):
    """A list of dicts becomes tables, after the other keys."""

    def value(item):
        if isinstance(item, dict):
            return "{ " + ", ".join(f"{key} = {value(part)}" for key, part in item.items()) + " }"
        return json.dumps(item).replace("Infinity", "inf")

    tables = {k: v for k, v in keys.items() if isinstance(v, list) and isinstance(v[0], dict)}
    lines = [f"{key} = {value(item)}" for key, item in keys.items() if key not in tables]
    for kind, items in tables.items():
        for item in items:
            lines += [f"[[{kind}]]", *(f"{key} = {value(part)}" for key, part in item.items())]
    return "\n".join(lines) + "\n"


def write_scenario(folder, wkt, **keys):
    Path(folder, "plan.wkt").write_text(wkt)
    path = Path(folder, "scenario.toml")
    path.write_text(toml(plan="plan.wkt", **keys))
    return path


@dataclass
class Run:
    """`table` has the columns of statistics.csv, with a row for each step."""

    evacuation: object
    summary: dict
    table: dict

    @property
    def time(self):
        return self.summary["evacuation_time"]

    def at(self, column, time):
        return np.interp(time, self.table["time"], self.table[column])

    def when(self, column, people):
        return np.interp(people, self.table[column], self.table["time"])

    def flow(self, column, first, last):
        """The mean while the count rises from `first` to `last`."""
        return (last - first) / (self.when(column, last) - self.when(column, first))

    def error(self):
        return estimate_error(self.evacuation)


def simulate(folder, wkt, max_time=None, **keys):
    evacuation = begin(Options(), write_scenario(folder, wkt, **keys))
    start, rows = sum(group["count"] for group in keys.get("people", [])), []

    def audit(crowd):
        rows.append(row := {"time": crowd.time, **crowd.statistics()})
        come = start + sum(arrivals(door, crowd.time) for door in crowd.layout["entrances"])
        gone = sum(crowd.outflow.values())
        assert row["mass"] + gone + row.get("outside", 0) == pytest.approx(come, rel=1e-11)
        assert row["minimum"] > -1e-13 and row["maximum"] < crowd.max_density * (1 + 1e-13)
        assert row.get("waiting", 0) <= row["mass"] * (1 + 1e-12)

    audit(evacuation.crowd)
    evacuation.run(max_time=max_time, after_step=audit)
    table = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    return Run(evacuation, evacuation.summary(), table)
