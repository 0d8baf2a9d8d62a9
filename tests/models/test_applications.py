"""The demos of the applications, each against an exact solution or an independent method."""

from pathlib import Path

import custom_hamiltonian
import numpy as np
import pytest
from geometries import MESHES, p1, vertex_masses
from keller_segel import keller_segel
from mckean_vlasov import mckean_vlasov
from population import population
from results import series_times, table
from scipy.stats import chi2
from traffic_light import traffic_light

import fem_adjoint_fp as fp


def test_keller_segel_spreads_below_the_critical_mass_and_collapses_above(tmp_path):
    """In the plane the second moment has the slope 4M (1 - M/8π) exactly."""
    results = keller_segel(t_end=0.015, output=tmp_path)
    for name, mass, slope in [("subcritical", 4, 8), ("supercritical", 12, -24)]:
        assert results[f"{name} slope"] == pytest.approx(slope * np.pi, rel=0.03)
        assert results[f"{name} mass"] == pytest.approx(mass * np.pi, rel=1e-12)
        assert results[f"{name} least density"] > 0
    spreading, collapsing = (table(tmp_path / name) for name in ("subcritical", "supercritical"))
    assert spreading["maximum"][-1] < 0.9 * spreading["maximum"][0]
    assert collapsing["maximum"][-1] > 4 * collapsing["maximum"][0]
    assert (tmp_path / "keller_segel.png").exists()


@pytest.mark.parametrize("order", [1, 2])
def test_traffic_converges_to_the_exact_shock_and_rarefaction(order, tmp_path):
    coarse, fine = (traffic_light(cells, order, tmp_path / str(cells)) for cells in (50, 200))
    for phase in ("red", "green"):
        error = f"L1 error after {phase}"
        assert fine[error] < 0.025 and fine[error] < 0.4 * coarse[error]
    assert fine["least density"] >= 0
    assert 0.999 < fine["greatest density"] <= 1 + 1e-14
    assert (tmp_path / "200" / "traffic_light.png").exists()


def test_a_population_invades_at_the_speed_of_the_exact_front(tmp_path):
    results = population(cells=120, t_end=1, output=tmp_path)
    assert results["speed of the front"] == pytest.approx(0.7, rel=0.01)
    assert results["L1 error per width"] < 0.01
    assert results["born"] + results["immigrated"] == pytest.approx(results["gained"], rel=1e-12)
    assert (tmp_path / "population.png").exists()


def test_particles_agree_with_the_density_within_sampling_error(tmp_path):
    results = mckean_vlasov(cells_per_box=9, particles=10000, output=tmp_path)
    excess = results["share of particles inside"] - results["mass inside"]
    assert results["mass inside"] < 0.9
    assert abs(excess) < 3 * results["its standard error"]
    boxes = results["boxes"]
    assert boxes > 15 and boxes * results["chi-squared per box"] < chi2.ppf(0.999, boxes)
    assert (tmp_path / "mckean_vlasov.png").exists()


def test_an_anisotropic_hamiltonian_gives_the_distance_in_the_squeezed_room(tmp_path):
    """With x halved the speed is 1 in all directions, and the eikonal solver applies."""
    results = custom_hamiltonian.custom_hamiltonian(output=tmp_path)
    mesh = fp.load_mesh(MESHES / "two_door_room.msh")
    mesh.coordinates.dat.data[:, 0] /= 2
    distance = fp.solve_eikonal(p1(mesh), ["left_door", "right_door"])
    times, shares = distance.dat.data_ro, vertex_masses(p1(mesh))
    shares /= shares.sum()
    assert results["mean time to a door"] == pytest.approx(shares @ times, rel=0.03)
    # Whoever starts more than 0.4 from a door is still inside at t = 0.4.
    assert results["share still inside"] == pytest.approx(shares @ (times > 0.4), rel=0.05)
    assert len(series_times(tmp_path)) == 51 and (tmp_path / "custom_hamiltonian.png").exists()
    assert len(Path(custom_hamiltonian.__file__).read_text().splitlines()) < 30
