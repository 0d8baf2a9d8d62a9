"""The demos of optimal control, against methods that share nothing with the package."""

import boat
import numpy as np
import pytest
import savings
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve

ISLANDS = [(-0.6, 0.15, 0.35), (0.45, -0.4, 0.28), (0.8, 0.5, 0.2)]


def sailing_times(spacing=0.025, reach=5):
    """Dijkstra's method on straight legs of up to `reach` points of a lattice."""
    x, y = np.meshgrid(np.arange(-2, 2.001, spacing), np.arange(-1, 1.001, spacing), indexing="ij")
    i, j = np.indices(x.shape)
    starts, ends, times = [], [], []
    for di, dj in np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach:
        if np.gcd(di, dj) != 1:
            continue
        dx, dy = spacing * di, spacing * dj
        is_free = (i + di >= 0) & (i + di < x.shape[0]) & (j + dj >= 0) & (j + dj < x.shape[1])
        for share in np.linspace(0, 1, 5):
            for a, b, radius in ISLANDS:
                is_free &= np.hypot(x + share * dx - a, y + share * dy - b) >= radius
        # The time t of a leg d through the current c solves |d - ct| = t.
        c = boat.current(y[is_free] + dy / 2)
        times.append((np.sqrt(dx**2 + (1 - c**2) * dy**2) - c * dx) / (1 - c**2))
        starts.append(np.flatnonzero(is_free))
        ends.append(starts[-1] + di * x.shape[1] + dj)
    times, starts, ends = map(np.concatenate, (times, starts, ends))
    backward = sparse.csr_matrix((times, (ends, starts)), shape=(x.size, x.size))
    harbour = np.hypot(x - boat.HARBOUR[0], y - boat.HARBOUR[1]) <= boat.HARBOUR_RADIUS + 1e-9
    least = dijkstra(backward, indices=np.flatnonzero(harbour), min_only=True)
    return [least[np.hypot(x - a, y - b).argmin()] for a, b in boat.STARTS]


def test_the_boat_takes_the_times_of_dijkstras_method(tmp_path):
    *times, sailed = boat.boat(mesh_size=0.05, output=tmp_path).values()
    expected = sailing_times()
    assert times == pytest.approx(expected, rel=0.03)
    assert sailed == pytest.approx(expected[0], rel=0.03)
    assert (tmp_path / "boat.png").exists() and (tmp_path / "solution.pvd").exists()


def households(wealths, incomes=41):
    """The mean value and wealth, by finite differences and policy iteration."""
    a, y = np.meshgrid(
        np.linspace(0, savings.MOST_WEALTH, wealths), np.linspace(*savings.INCOMES, incomes)
    )
    da, dy, earned = a[0, 1], y[1, 0] - y[0, 0], y + savings.INTEREST * a
    noise, drift = savings.VOLATILITY**2 / 2 / dy**2, savings.REVERSION * (1 - y) / (2 * dy)
    up, down = noise + drift, noise - drift
    up[0], down[-1] = 2 * noise, 2 * noise
    value = -1 / earned / savings.DISCOUNT
    for _ in range(30):
        wanted = (np.diff(value) / da) ** -0.5
        right = np.pad(np.maximum(earned[:, :-1] - wanted, 0), [(0, 0), (0, 1)])
        left = np.pad(np.maximum(wanted - earned[:, 1:], 0), [(0, 0), (1, 0)])
        bands = [right.ravel()[:-1] / da, left.ravel()[1:] / da, up[:-1].ravel(), down[1:].ravel()]
        jumps = sparse.diags(bands, [1, -1, wealths, -wealths])
        chain = jumps - sparse.diags(np.ravel(jumps.sum(axis=1)))
        utility = -1 / (earned - right + left).ravel()
        system = (savings.DISCOUNT * sparse.identity(a.size) - chain).tocsc()
        value, before = spsolve(system, utility).reshape(a.shape), value
        if np.abs(value - before).max() < 1e-8:
            break
    shares = spsolve((1e-10 * sparse.identity(a.size) - chain.T).tocsc(), np.ones(a.size))
    return np.array([value.ravel(), a.ravel()]) @ shares / shares.sum()


@pytest.mark.filterwarnings("error::fem_adjoint_fp.AccuracyWarning")
def test_savings_have_the_value_and_the_wealth_of_finite_differences(tmp_path):
    results = savings.savings(cells=120, output=tmp_path)
    value, wealth = 2 * households(801) - households(401)  # Richardson's extrapolation
    assert results["mean value"] == pytest.approx(value, rel=0.003)
    assert results["mean wealth"] == pytest.approx(wealth, rel=0.03)
    assert results["mean income"] == pytest.approx(1, rel=0.003)
    assert (tmp_path / "savings.png").exists() and (tmp_path / "solution.pvd").exists()
