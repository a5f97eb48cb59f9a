"""The built-in grid models against their published norms, by dense methods written for the purpose."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg as la
import scipy.sparse as sp
from mpi4py import MPI

from ltp_hpc import models
from ltp_hpc.errors import InputError
from ltp_hpc.systems.system import as_dense


def sine_basis_norm(system):
    """The norm for a fixed sensor and no flow, where the sine transform makes A diagonal."""
    shape, B = system.data.grid.shape, system.data.B
    rates = sum(
        np.ix_(*(4 * (m + 1) ** 2 * np.sin(np.pi * np.arange(1, m + 1) / (2 * m + 2)) ** 2 for m in shape))
    )

    def modes(columns):
        return scipy.fft.dstn(columns.reshape(*shape, -1), 1, axes=range(len(shape)), norm="ortho").reshape(
            columns.shape
        )

    c = modes(system.data.Ct.parts.toarray())
    gramian = modes(modes((B.parts @ B.parts.T).toarray()).T) / B.basis.count
    return np.sqrt((c * gramian * c.T / np.add.outer(rates.ravel(), rates.ravel())).sum())


def test_heat1d_has_its_reference_norm():
    system = as_dense(models.heat1d(100, samples=25))
    gramian = la.solve_continuous_lyapunov(system.Q, -system.B.lift() @ system.B.lift().T)
    assert np.sqrt(system.C.mean @ gramian @ system.C.mean.T).item() == pytest.approx(0.3356753853, rel=1e-9)


@pytest.mark.serial
def test_default_samples_bring_heat1d_within_a_thousandth_of_the_pde():
    assert sine_basis_norm(models.heat1d()) == pytest.approx(0.3312899, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "grid", "norm"), [("heat2d", 128, 0.1409324064), ("heat3d", 24, 0.2143122810)]
)
def test_heat_models_have_their_reference_norms(name, grid, norm, comm):
    data = models.builtin(name, grid=grid, samples=25).data
    A, B, C = (comm.bcast(data.layout.gather(X)) for X in data.matrices())
    shape = data.grid.shape
    line = 4 * (grid + 1) ** 2 * np.sin(np.pi * np.arange(1, grid + 1) / (2 * grid + 2)) ** 2
    rates = sum(np.ix_(*[line] * len(shape))).ravel()

    def modes(columns):
        return scipy.fft.dstn(columns.T.reshape(-1, *shape), 1, s=shape, norm="ortho").reshape(-1, len(rates))

    x = np.random.default_rng(0).standard_normal(len(rates))
    assert np.allclose(modes(A @ x), -rates * modes(x), atol=1e-12 * rates.max())
    # The trapezoid rule in log t converges geometrically.
    times = np.exp(np.arange(-16, 2, 0.15))
    kernel = (modes(B.toarray()) * modes(C.toarray())) @ np.exp(-np.outer(rates, times))
    assert np.sqrt(0.15 * (kernel**2).mean(axis=0) @ times) == pytest.approx(norm, rel=1e-8)


def test_scanner2d_has_its_reference_norm():
    system = as_dense(models.scanner2d(12, samples=25))
    rates, V = la.eigh(system.Q)
    count = 64
    b, c = system.B.samples(count)[:, :, 0] @ V, system.C.samples(count)[:, 0] @ V
    forcing = np.fft.rfft(b[:, :, None] * b[:, None], axis=0)
    shifts = 1j * system.omega * np.arange(len(forcing))[:, None, None]
    gramian = np.fft.irfft(forcing / (shifts - np.add.outer(rates, rates)), axis=0)
    assert np.sqrt(np.einsum("ti,tij,tj", c, gramian, c) / count) == pytest.approx(0.1277036746, rel=1e-9)


@pytest.mark.serial
def test_stirred2d_has_its_reference_norm():
    from scipy.integrate import solve_ivp

    system = models.stirred2d(12)
    b, c = system.B(0).ravel(), system.C(0).ravel()
    starts = np.arange(32) / 32 * system.period
    weights = np.ones((3, 32))

    def impulse_responses(t, state):
        x = state[:-1].reshape(-1, 32)
        phases = 4 * np.pi * (starts + t)
        weights[1:] = np.cos(phases), np.sin(phases)
        return np.append(
            sum(A @ x * w for A, w in zip(system.A.parts, weights, strict=True)), np.mean((c @ x) ** 2)
        )

    energy = solve_ivp(impulse_responses, (0, 0.2), np.append(np.repeat(b, 32), 0), rtol=1e-7, atol=1e-9).y[
        -1, -1
    ]
    assert np.sqrt(energy) == pytest.approx(0.23886548, rel=1e-6)
    assert system.data.A.basis.terms == (0, 1, -1)


def test_a_point_source_stays_sparse_and_a_fixed_sensor_constant(comm):
    data = models.heat3d(9, samples=5001).data
    assert sp.isspmatrix_csc(data.B.parts) and data.B.basis.count == 5001
    assert comm.allreduce(data.B.parts.nnz) <= 8 * 5001
    assert data.Ct.harmonics == 0 and data.E is None


def test_default_samples_are_odd_and_follow_the_grid_and_the_width():
    def count(grid, **settings):
        return models.builtin("heat2d", grid=grid, settings=settings).data.B.basis.count

    assert [count(4), count(39), count(79)] == [25, 101, 203]  # 0.8π (grid + 1) cells a period
    assert count(79, **{"sources.width": 0.1}) == 51


def test_settings_reach_the_matrices_and_leave_the_next_model_alone():
    plain = models.heat2d(5)
    settings = {"diffusivity": 2, "period": 3, "sources.0.circle.radius": 0.1, "sources.gain": 2}
    changed = models.builtin("heat2d", grid=5, settings=settings)
    assert changed.period == 3 and (changed.A.mean != 2 * plain.A.mean).nnz == 0
    assert as_dense(changed).B(0).reshape(5, 5)[2, 2:4] == pytest.approx([0.4 * 72, 0.6 * 72])
    assert (models.heat2d(5).B.parts != plain.B.parts).nnz == 0
    flowing = models.heat2d(5, velocity=np.array([4, 2]))
    assert (flowing.A.mean != models.builtin("heat2d", grid=5, settings={"velocity": [4, 2]}).A.mean).nnz == 0


def test_rows_do_not_depend_on_the_ranks(comm):
    settings = {"walls.xmax": "neumann", "sources.width": 0.1, "velocity": {"sin2": [1, 2, 3]}}
    for name, grid, given in (("heat3d", [4, 3, 5], settings), ("heat1d", 1, {}), ("scanner2d", 7, {})):
        shared, whole = (
            models.builtin(name, grid=grid, settings=given, comm=c).data for c in (comm, MPI.COMM_SELF)
        )
        for rows, matrix in zip(shared.matrices(), whole.matrices(), strict=True):
            assert np.array_equal(rows.toarray(), matrix.toarray()[shared.layout.rows])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("heat2", {}, "did you mean 'heat2d'"),
        ("heat2d", {"settings": {"velocty": [1, 2]}}, "did you mean 'velocity'"),
        ("heat2d", {"settings": {"velocity": 3}}, "a list of 2 finite numbers"),
        ("heat2d", {"settings": {"sources.1.gain": 3}}, "from 0 to 0"),
        ("heat2d", {"settings": {"grid.x": 3}}, "set the whole value"),
        ("heat2d", {"grid": 0}, "grid must be a whole number of at least 1"),
        ("heat2d", {"samples": 2.5}, "samples must be a whole number"),
        ("heat2d", {"period": -1}, "period must be a positive number"),
        ("heat3d", {"grid": 10**5}, "GB of memory"),
        ("heat3d", {"grid": 10**300}, "GB of memory"),
        ("heat1d", {"samples": 10**13}, "GB of memory"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(InputError, match=message):
        models.builtin(name, **options)
