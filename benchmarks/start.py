"""The README's example as a whole process: the first time, with nothing compiled, and later.

`python benchmarks/start.py OTHER_CHECKOUT` runs the same with that checkout's package, in turns.
"""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from support import print_table, processor_seconds

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
CACHES = "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"
TURNS = 3


def first_and_later(checkout, code):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "meshes").symlink_to(ROOT / "meshes")
        settings = {name: str(Path(folder, name)) for name in CACHES}
        settings |= {"PYTHONPATH": str(checkout), "PYOP2_CFLAGS": ""}
        runs = (code.replace("output/room", f"output/{k}") for k in range(3))
        first, *later = (processor_seconds("-c", run, folder=folder, **settings) for run in runs)
    return first, np.mean(later)


if __name__ == "__main__":
    sides = {"This checkout": (ROOT, EXAMPLE), "Importing Firedrake": (ROOT, "import firedrake")}
    sides |= {other: (Path(other).resolve(), EXAMPLE) for other in sys.argv[1:]}
    turns = [[first_and_later(*side) for side in sides.values()] for _ in range(TURNS)]
    rows = (
        [name, *row] for name, row in zip(sides, np.median(turns, axis=0).tolist(), strict=True)
    )
    print_table("The README's example, in CPU seconds", ["", "First time", "Later"], rows)
