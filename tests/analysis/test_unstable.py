"""Modes that do not decay, on models that are built from a stable part and such modes, or have a closed form."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import small_systems
import structure_cases
from independent import periodic_state_matrices
from scipy.integrate import solve_ivp
from trials import draws, references

import ltp_hpc as ltp

LASTING = {
    "growing": np.array([[0.7]]),
    "flutter": np.array([[0.05, 3.0], [-3.0, 0.05]]),
    "drift": np.array([[0.0, 1.0], [0.0, 0.0]]),
    "several": la.block_diag(np.zeros((2, 2)), [[0.0, 2.0], [-2.0, 0.0]], 1.5),
}


def mixed(A, block, seed=0):
    """Terms of A and this block, in states that mix both; and the maps of B and C to those."""
    n, k, rng = A[0].shape[0], len(block), np.random.default_rng(seed)
    up, down = (sp.random(*shape, density=3 / n, random_state=rng) for shape in ((n, k), (k, n)))

    def change(sign):
        eyes = sp.identity(n), sp.identity(k)
        return sp.bmat([[eyes[0], sign * up], [None, eyes[1]]]), sp.bmat(
            [[eyes[0], None], [sign * down, eyes[1]]]
        )

    into, out_of = change(1)[0] @ change(1)[1], change(-1)[1] @ change(-1)[0]
    return [into @ sp.block_diag([X, block * (j == 0)]) @ out_of for j, X in enumerate(A)], into, out_of


def kernel(A, B, C, t=0.8):
    return C @ la.expm(t * A) @ B


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("name", LASTING)
def test_a_constant_A(name, solver):
    n, block, rng = 60, LASTING[name], np.random.default_rng(1)
    stable, k = sp.diags([30.0, -52.0, 20.0], [-1, 0, 1], (n, n)), len(block)
    B, C = rng.standard_normal((n + k, 2)), rng.standard_normal((1, n + k))
    (A,), into, out_of = mixed([stable], block)
    system, rest = ltp.LTPSystem(A, into @ B, C @ out_of), (stable.toarray(), B[:n], C[:, :n])
    result = ltp.reduce(system, 4 + k, keep_unstable=True, solver=solver)
    report, (Q, b, c) = result.report, (X(0.0) for X in (result.model.A, result.model.B, result.model.C))
    assert (report.kept, report.order) == (k, 4 + k)
    assert report.h2_norm == pytest.approx(structure_cases.lyapunov_norm(*rest), rel=1e-5)
    gap = la.block_diag(rest[0], Q[:4, :4]), np.vstack([rest[1], b[:4]]), np.hstack([rest[2], -c[:, :4]])
    assert report.h2_error == pytest.approx(structure_cases.lyapunov_norm(*gap), rel=1e-2)
    np.testing.assert_allclose(kernel(Q[4:, 4:], b[4:], c[:, 4:]), kernel(block, B[n:], C[:, n:]), atol=1e-6)
    assert ltp.h2_norm(system - result.model, keep_unstable=True) == pytest.approx(report.h2_error, rel=1e-2)


@pytest.mark.parametrize(("name", "solver"), [("flutter", "auto"), ("drift", "auto"), ("growing", "direct")])
def test_a_periodic_A(name, solver):
    n, block, rng = 8, LASTING[name], np.random.default_rng(1)
    terms, k = periodic_state_matrices(0)[0], len(block)
    B, C = rng.standard_normal((n + k, 1)), rng.standard_normal((1, n + k))
    (mean, cos), into, out_of = mixed([terms.mean, terms.cos[1]], block)
    system = ltp.LTPSystem(ltp.Fourier(mean, [cos]), into @ B, C @ out_of, period=1.0)
    rest = ltp.LTPSystem(ltp.Fourier(terms.mean, terms.cos), B[:n], C[:, :n], period=1.0)
    result = ltp.reduce(system, tolerance=1e-3, keep_unstable=True, solver=solver)
    assert result.report.kept == k and result.report.h2_norm == pytest.approx(ltp.h2_norm(rest), rel=1e-4)
    true = ltp.impulse_response(rest, 2.3, 0.2) + kernel(block, B[n:], C[:, n:], 2.1)
    model = result.model
    assert model.C(2.3) @ la.expm(2.1 * model.A(0)) @ model.B(0.2) == pytest.approx(true, rel=2e-3)


def test_an_insulated_plate_heats_without_bound():
    settings = {"walls.default": "neumann", "capacity": 4.0, "sources.width": 0.05}
    plate = ltp.models.builtin("heat2d", grid=98, samples=25, settings=settings)
    with pytest.raises(ltp.UnstableError, match="--keep-unstable"):
        ltp.h2_norm(plate)
    result = ltp.reduce(plate, 8, method="irka", keep_unstable=True)
    assert plate.n == 10_000 and result.report.kept_exponents == [[0.0, 0.0]]
    outputs = ltp.simulate(result.model, "step:3", until=100, step=0.05).outputs[:, 0]
    assert (outputs[-1] - outputs[-501]) / 25 == pytest.approx(3 / 4, rel=1e-8)  # power over capacity


def test_the_field_of_an_insulated_plate():
    settings = {"walls.default": "neumann", "sources.width": 0.2, "initial": 20.0}
    plate = ltp.models.builtin("heat2d", grid=12, samples=9, settings=settings)
    model = ltp.reduce(plate, tolerance=1e-3, keep_unstable=True, with_field=True).model
    full, small = (ltp.simulate(x, until=5, step=0.05, peak=True) for x in (plate, model))
    np.testing.assert_allclose(small.peak, full.peak, atol=5e-3)
    np.testing.assert_allclose(small.outputs, full.outputs, atol=5e-3)


@pytest.mark.parametrize("alpha", [0.0, 0.3])
def test_a_free_structure(alpha):
    n = 120
    M, K = structure_cases.chain(n, held=False)
    B, C = structure_cases.at(n, 3), structure_cases.at(n, 77).T
    system = ltp.LTPSystem.second_order(M, None, K, B, C, rayleigh=(alpha, 0.02))
    result = ltp.reduce(system, tolerance=1e-3, keep_unstable=True)
    assert result.report.kept == (1 if alpha else 2)
    whole, model = structure_cases.first_order(M, alpha * M + 0.02 * K, K, B, C), result.model
    times = np.linspace(0.5, 20, 8)
    true = [kernel(*whole, t) for t in times]
    found = [kernel(model.A(0), model.B(0), model.C(0), t) for t in times]
    np.testing.assert_allclose(found, true, atol=2e-3 * np.abs(true).max())


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_the_phase_of_a_limit_cycle(solver):
    """x' = (1 - |x|²) x + J x about its circle: the phase stays, and the radius decays at the rate 2."""

    def A(t):
        radial = np.array([np.cos(t), np.sin(t)])
        return la.block_diag(
            np.array([[0, -1], [1, 0]]) - 2 * np.outer(radial, radial), -np.diag(np.arange(3, 23))
        )

    system = ltp.LTPSystem(A, np.eye(22, 1), np.eye(1, 22), period=2 * np.pi)
    result = ltp.reduce(system, tolerance=1e-4, keep_unstable=True, solver=solver)
    assert result.report.kept == 1 and result.report.h2_norm == pytest.approx(np.sqrt(7 / 80), rel=1e-5)
    model = result.model
    found = model.C(9.0) @ la.expm(8 * model.A(0)) @ model.B(1.0)
    assert found == pytest.approx(np.sin(9.0) * np.sin(1.0), abs=1e-6)


def test_vinograd_grows_though_no_frozen_A_does():
    system = small_systems.vinograd()
    result = ltp.reduce(system, 2, keep_unstable=True)
    assert result.report.kept_exponents[0][0] == pytest.approx(2.0)
    end = solve_ivp(lambda t, x: system.A(t) @ x, (0.1, 1.0), [0, 1], rtol=1e-10, atol=1e-12).y[0, -1]
    model = result.model
    assert model.C(1.0) @ la.expm(0.9 * model.A(0)) @ model.B(0.1) == pytest.approx(end, rel=1e-6)


def test_an_undamped_pair_among_sensitive_modes_of_its_size_counts_once():
    flow = sp.diags([60.0, -100.0, 1.0], [-1, 0, 1], (50, 50)).toarray() + np.eye(50, k=-2) * 30
    for speed in (90.0, 110.0, 130.0):
        (A,), into, out_of = mixed([sp.csr_matrix(flow)], np.array([[0, speed], [-speed, 0]]))
        system = ltp.LTPSystem(A.toarray(), into @ np.ones(52), np.ones(52) @ out_of)
        assert np.count_nonzero(ltp.spectrum(system, 6).exponents.real > -1e-3) == 2
        assert ltp.h2_norm(system, keep_unstable=True) == pytest.approx(
            structure_cases.lyapunov_norm(flow, np.ones((50, 1)), np.ones((1, 50))), rel=1e-6
        )


def test_equations_in_small_units_keep_their_load():
    units = sp.diags(np.append(np.full(700, 1e-12), 1.0))
    A = sp.diags(np.append(-np.arange(1.0, 701), 0.5))
    system = ltp.LTPSystem(units @ A, units @ np.ones(701), np.eye(1, 701), E=units)
    assert ltp.h2_norm(system, keep_unstable=True) == pytest.approx(np.sqrt(0.5), rel=1e-6)


@pytest.mark.serial
@pytest.mark.parametrize("seed", [9163, 9182, 10022])
def test_draws_with_a_fine_beam_or_with_close_floquet_vectors(folder, seed):
    draw = draws.draw(seed)
    draw.write(folder)
    found = ltp.measure_norm(ltp.load(folder / "model.mat"), keep_unstable=bool(draw.model.lasting))
    true = references.truth(draw.model, None).norm
    assert abs(found.value - true.value) <= found.uncertainty + true.accuracy < 1e-2 * true.value


def test_a_stable_model_keeps_nothing():
    result = ltp.reduce(small_systems.lossy_mathieu(), 2, keep_unstable=True)
    assert result.report.kept == 0 and result.report.h2_norm == pytest.approx(1.1533245077)


def test_the_refusal_names_the_states():
    system = ltp.LTPSystem(np.diag([-1.0, 0.5, -2.0]), np.ones(3), np.ones(3))
    with pytest.raises(ltp.UnstableError, match=r"'x2'; --keep-unstable"):
        ltp.reduce(system, 2)
    with pytest.raises(ltp.InputError, match="must be more"):
        ltp.reduce(system, 1, keep_unstable=True)


@pytest.mark.serial
def test_a_floating_turbine(data):
    full = ltp.load(data / "openfast" / "iea15_floating")
    result = ltp.reduce(full, tolerance=5e-2, keep_unstable=True)
    assert result.report.kept == 2 and result.report.relative_error <= 5e-2
    noise = np.random.default_rng(0).standard_normal((3001, full.inputs))
    both = ltp.compare_simulations(full, result.model, (np.arange(3001) * 0.01, noise), step=0.005)
    through = np.array([full.D(t) @ u for t, u in zip(both.first.times, both.first.inputs, strict=True)])
    assert la.norm(both.difference) < 8e-2 * la.norm(both.first.outputs - through)
