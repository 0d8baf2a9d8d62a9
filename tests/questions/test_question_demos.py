"""The demos of exit problems, against a finite-volume method and against series."""

import decision_times
import numpy as np
import pytest
import three_wells
from scipy import sparse
from scipy.sparse.linalg import eigsh, spsolve


def by_square_roots(viscosity=0.15, spacing=0.02):
    """The square-root approximation of Lie, Fackeldey and Weber (2013), on a lattice."""
    (left, bottom), (right, top) = three_wells.CORNERS
    axes = np.arange(left, right + 1e-9, spacing), np.arange(bottom, top + 1e-9, spacing)
    x, y = (part.ravel() for part in np.meshgrid(*axes))
    root = np.exp(-three_wells.potential(x, y, np.exp) / viscosity / 2)
    links = sparse.kronsum(*(sparse.diags([1.0, 1.0], [-1, 1], (len(a), len(a))) for a in axes))
    symmetric = (viscosity / spacing**2 * (sparse.diags(links @ root / root) - links)).tocsr()
    rates = np.sort(eigsh(symmetric, 3, sigma=-1e-6)[0])
    first, second = (np.hypot(x - side, y) < three_wells.RADIUS for side in (-1, 1))

    def solved(is_free, right, point):
        values = np.zeros(len(x))
        values[is_free] = spsolve(symmetric[is_free][:, is_free].tocsc(), right[is_free])
        return (values / root)[np.hypot(x - point[0], y - point[1]).argmin()]

    committor = solved(~first & ~second, -symmetric @ (root * second), (-0.4, 1.4))
    return solved(~second, root, (-1, 0)), committor, rates[1], rates[2]


def test_three_wells(tmp_path):
    found = three_wells.three_wells(output=tmp_path)
    assert list(found.values()) == pytest.approx(by_square_roots(), rel=0.02)
    assert (tmp_path / "three_wells.png").exists()


def test_decision_times(tmp_path):
    time, accuracy, _, error = decision_times.decision_times(output=tmp_path).values()
    assert (time, accuracy) == pytest.approx((np.tanh(1), 1 / (1 + np.exp(-2))), rel=1e-4)
    assert error < 0.001
    assert (tmp_path / "decision_times.png").exists()
