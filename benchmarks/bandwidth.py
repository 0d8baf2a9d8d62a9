"""Sparse products that exchange nothing: the most that more ranks can gain on this machine."""

import json

import numpy as np
from mpi4py import MPI
from scipy.sparse import diags
from support import least_seconds


def main(rows=1_000_000, repeats=20):
    comm = MPI.COMM_WORLD
    size = rows // comm.size
    matrix = diags([1.0] * 7, [-1000, -999, -1, 0, 1, 999, 1000], (size, size), format="csr")
    vector = np.ones(size)

    def products():
        for _ in range(repeats):
            matrix @ vector
            comm.Barrier()

    seconds = least_seconds(products, 10) / repeats
    if comm.rank == 0:
        print(json.dumps({"vertices": rows, "step": seconds}))


if __name__ == "__main__":
    main()
