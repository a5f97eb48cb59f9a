import itertools

import numpy as np
import pytest
import scipy.linalg as la
from heat_references import observed_orders, rod_transfer, transfer, wall_entry, whole_matrices

from ltp_hpc.models.grids import stencil
from ltp_hpc.models.grids.finite_differences import grid_system
from ltp_hpc.models.toml_keys import Table

WALLS = ["dirichlet", "neumann", 2.5]


def box(comm, domain, grid, **keys):
    middle = {"at": np.mean(domain, axis=-1)}
    return grid_system(
        Table({"domain": domain, "grid": grid, "sources": middle, "sensors": middle} | keys, "box"), comm
    )


@pytest.mark.parametrize("velocity", [0.0, 3.0])
@pytest.mark.parametrize("walls", list(itertools.product(WALLS, repeat=2)))
def test_second_order_for_every_pair_of_walls(walls, velocity, comm):
    material = {"conductivity": 1.5, "capacity": 2.0}
    source, sensor = 0.2 if walls[0] == "dirichlet" else 0.0, 0.7 if walls[1] == "dirichlet" else 1.0
    keys = {
        "walls": {"xmin": wall_entry(walls[0]), "xmax": wall_entry(walls[1])},
        "velocity": velocity,
        "sources": {"at": source},
        "sensors": {"at": sensor},
    }
    exact = rod_transfer(4.0, source, sensor, velocity, walls, **material)
    errors = [
        transfer(box(comm, [0, 1], cells - 1, **keys, **material), 4.0) - exact for cells in (40, 80, 160)
    ]
    assert observed_orders(errors) == pytest.approx([2, 2], abs=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_a_box_is_the_kronecker_sum_of_its_rods(seed, comm, monkeypatch):
    monkeypatch.setattr(stencil, "_CHUNK", 7)
    rng = np.random.default_rng(seed)
    domain, grid = np.sort(rng.uniform(-1, 1, (3, 2))), rng.integers(1, 5, 3)
    walls = [[wall_entry(WALLS[j]) for j in pair] for pair in rng.integers(3, size=(3, 2))]
    named = {
        f"{x}{end}": wall
        for x, pair in zip("xyz", walls, strict=True)
        for end, wall in zip(("min", "max"), pair, strict=True)
    }
    velocity = rng.uniform(-1, 1, 3) * (seed % 2)
    A, _, _, E = whole_matrices(box(comm, domain, grid, walls=named, velocity=velocity))
    expected = np.zeros((1, 1))
    for side, count, (below, above), speed in zip(domain, grid, walls, velocity, strict=True):
        a, _, _, e = whole_matrices(
            box(comm, side, count, walls={"xmin": below, "xmax": above}, velocity=speed)
        )
        rod = la.solve(e.toarray(), a.toarray())
        expected = np.kron(expected, np.eye(len(rod))) + np.kron(np.eye(len(expected)), rod)
    assert np.allclose(la.solve(E.toarray(), A.toarray()), expected, rtol=1e-13, atol=0)
    assert ((A != A.T).nnz == 0) == (seed % 2 == 0)


def test_periodic_terms_freeze_to_the_constant_case(comm):
    def channel(velocity, coefficient):
        walls = {"ymax": {"coefficient": coefficient}, "xmin": "neumann"}
        return box(comm, [[0, 2], [0, 1]], [5, 4], period=2.0, velocity=velocity, walls=walls, capacity=0.5)

    periodic = channel({"mean": [1, 0], "sin1": [0, 2], "cos3": [1, 1]}, {"mean": 3, "cos1": 1, "sin2": -2})
    for phase in (0.3, 2.0):
        velocity = np.array([1, 2 * np.sin(phase)]) + np.cos(3 * phase)
        frozen = channel(velocity, 3 + np.cos(phase) - 2 * np.sin(2 * phase))
        assert np.allclose(periodic.A(phase / np.pi).toarray(), frozen.A.mean.toarray())


def test_gaussians_converge_to_their_closed_form(comm):
    # Far from the walls, averaging e^(±2x) over a Gaussian multiplies it by e^(2σ²).
    walls, width = ("dirichlet", "dirichlet"), 0.03
    exact = rod_transfer(4.0, 0.3, 0.7, 0.0, walls) * np.exp(4 * width**2)
    keys = {"sources": {"at": 0.3, "width": width}, "sensors": {"at": 0.7, "width": width}}
    errors = [transfer(box(comm, [0, 1], cells - 1, **keys), 4.0) - exact for cells in (50, 100, 200)]
    assert observed_orders(errors) == pytest.approx([2, 2], abs=0.05)


@pytest.mark.parametrize("width", [1e-9, 0.07, 1e6])
@pytest.mark.parametrize("wall", [{}, {"wall": "ymax"}])
def test_a_gaussian_of_any_width_delivers_its_gain(width, wall, comm):
    spot = {"at": [0.33, 1.0], "width": width, "gain": 3.0, **wall}
    system = box(
        comm, [[0, 2], [0, 1]], [9, 6], walls={"default": {"coefficient": 1}}, sources=spot, sensors=spot
    )
    _, B, Ct, _ = whole_matrices(system)
    assert B.sum() * (2 / 10) * (1 / 7) == pytest.approx(3) and Ct.sum() == pytest.approx(3)
    weights = Ct.reshape(11, 8) / 3
    assert weights.min() > -1e-15 and (not wall or not weights[:, :-1].any())
    if width != 0.07:
        assert weights.sum(axis=1) @ np.linspace(0, 2, 11) == pytest.approx(0.33 if width < 1 else 1.0)


def test_several_sources_keep_their_columns(comm):
    sources = [{"line": {"from": 0.2, "to": 0.8}}, {"at": 0.35}, {"waypoints": [0.1, 0.5], "gain": -1}]
    keys = {"period": 1.0, "samples": 5}
    together = box(comm, [0, 1], 9, sources=sources, **keys)
    for t in (0.2, 0.33):
        apart = [box(comm, [0, 1], 9, sources=source, **keys).B(t) for source in sources]
        assert np.allclose(together.B(t), np.hstack(apart))


def test_doubtful_cases_warn_once(comm, caplog):
    box(comm, [0, 1], 9, velocity=30, walls={"default": "neumann"})
    messages = " ".join(caplog.messages)
    assert (messages.count("Péclet number is 3,"), messages.count("insulated")) == (comm.rank == 0,) * 2
