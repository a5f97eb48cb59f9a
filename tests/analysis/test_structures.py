"""Structures, against closed forms and dense computations."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import structure_cases as cases
from structure_cases import at, chain

import ltp_hpc as ltp
from ltp_hpc.analysis.structures import coupled, opening, proportional, surrogates
from ltp_hpc.linalg.eigen import symmetric

second_order = ltp.LTPSystem.second_order
N, RAYLEIGH = 90, (0.05, 2e-3)
B, C = at(N, 20, 61), at(N, 47).T


@pytest.fixture(autouse=True)
def large(monkeypatch):
    """Lets small models take the ways of large ones."""
    for module in (symmetric, coupled, proportional):
        monkeypatch.setattr(module, "DENSE_MODES", 20)
    monkeypatch.setattr(opening, "DENSE_LIMIT", 20)
    monkeypatch.setattr(surrogates, "_WORTH_MODES", 20)


def damping(M, K):
    return RAYLEIGH[0] * M + RAYLEIGH[1] * K


def check_norm(system, true, guarantee=None):
    found = ltp.measure_norm(system)
    assert found.route == "modal" and guarantee in (None, found.guarantee)
    assert abs(found.value - true) <= found.uncertainty + 1e-9 * true <= 3e-6 * true


def check_reduction(system, whole, **request):
    result = ltp.reduce(system, **request)
    report, true = result.report, cases.distance(whole, result.model)
    assert abs(report.h2_error - true) <= report.error_uncertainty + 1e-5 * true
    assert true <= request.get("tolerance", 1) * report.h2_norm
    return result


@pytest.mark.parametrize("sensed", ["C", "Cv", "both"])
def test_rayleigh_damping(sensed):
    M, K = chain(N)
    ends = {"C": (C, None), "Cv": (None, C), "both": (C, 0.1 * C[:, ::-1])}[sensed]
    system = second_order(M, None, K, B, *ends, rayleigh=RAYLEIGH)
    check_norm(system, cases.norm(M, damping(M, K), K, B, *ends), "proved" if sensed == "C" else None)
    check_reduction(system, cases.first_order(M, damping(M, K), K, B, *ends), tolerance=0.05)


def test_dashpots_and_gyroscopic_terms():
    M, K = chain(N)
    D, G = (
        sp.diags(0.3 * at(N, 9, 70).sum(axis=1)),
        sp.csr_matrix(at(N, 30) @ at(N, 50).T - at(N, 50) @ at(N, 30).T),
    )
    system = second_order(M, D, K, B, C, G=G, speed=0.2, rayleigh=RAYLEIGH)
    matrices = M, damping(M, K) + D + 0.2 * G, K, B, C
    check_norm(system, cases.norm(*matrices))
    check_reduction(system, cases.first_order(*matrices), order=8)
    found, poles = ltp.spectrum(system, 4), la.eigvals(cases.first_order(*matrices)[0])
    assert (found.stable, found.guarantee) == (True, "proved")
    assert (np.abs(found.exponents.real - np.sort(poles.real)[::-1][:4]) <= found.uncertainties + 1e-9).all()


@pytest.mark.parametrize("velocity_first", [False, True])
def test_a_first_order_model_in_blocks_takes_the_same_route(velocity_first):
    M, K = chain(N)
    A, E = (
        sp.bmat([[None, sp.identity(N)], [-K, -damping(M, K)]], "csr"),
        sp.block_diag([sp.identity(N), M], "csr"),
    )
    order = np.roll(np.arange(2 * N), N * velocity_first)
    ports = np.vstack([0 * B, B])[order], np.hstack([C, 0 * C])[:, order]
    check_norm(
        ltp.LTPSystem(A[order][:, order], *ports, E=E[order][:, order]),
        cases.norm(M, damping(M, K), K, B, C),
        "proved",
    )


@pytest.mark.parametrize("dashpot", [0.0, 0.2])
def test_rigid_modes_do_harm_only_if_both_ports_see_them(dashpot):
    M, K = chain(N, held=False)
    gap = C - at(N, 48).T
    D = sp.csr_matrix(dashpot * gap.T @ gap)
    shapes = la.eigh(K.toarray(), M.toarray())[1][:, 1:]
    elastic = (shapes.T @ X @ shapes for X in (M, damping(M, K) + D, K))
    relative = C - at(N, 5).T
    check_norm(
        second_order(M, D, K, B, relative, rayleigh=RAYLEIGH),
        cases.norm(*elastic, shapes.T @ B, relative @ shapes),
    )
    with pytest.raises(ltp.UnstableError, match="rigid-body"):
        ltp.h2_norm(second_order(M, D, K, B, C, rayleigh=RAYLEIGH))


def test_undamped_modes_that_no_port_sees_do_no_harm():
    M, K = chain(8)
    D, ends = sp.diags(np.linspace(0.01, 0.1, 8)), (at(8, 2), at(8, 5).T)
    both = (sp.block_diag(pair) for pair in ((M, M), (D, 0 * D), (K, 1.37 * K)))
    check_norm(second_order(*both, at(16, 2), at(16, 5).T), cases.norm(M, D, K, *ends))


def test_instability_is_refused_with_its_cause():
    M, K = chain(N)
    with pytest.raises(ltp.UnstableError, match="no damping"):
        ltp.h2_norm(second_order(M, None, K, B, C))
    with pytest.raises(ltp.UnstableError, match="not positive semidefinite"):
        ltp.h2_norm(second_order(M, None, K - 15 * M, B, C, rayleigh=RAYLEIGH))
    pump = sp.diags(-0.2 * at(N, 45)[:, 0])
    rate = la.eigvals(cases.first_order(M, damping(M, K) + pump, K, B, C)[0]).real.max()
    with pytest.raises(ltp.UnstableError) as refusal:
        ltp.h2_norm(second_order(M, pump, K, B, C, rayleigh=RAYLEIGH))
    assert refusal.value.exponent.real == pytest.approx(rate, rel=0.05)


@pytest.mark.parametrize("beta", [0.0, RAYLEIGH[1]])
@pytest.mark.parametrize("all_modes", [False, True])
def test_points_with_no_mass(beta, all_modes, monkeypatch):
    monkeypatch.setattr(symmetric, "DENSE_MODES", N * all_modes)
    M, K = chain(N)
    heavy = np.arange(N) % 3 != 1
    M, K, ends = sp.diags(M.diagonal() * heavy), K.toarray(), (at(N, 20), at(N, 48).T)
    condensed = K[heavy][:, heavy] - K[heavy][:, ~heavy] @ la.solve(K[~heavy][:, ~heavy], K[~heavy][:, heavy])
    masses = np.diag(M.diagonal()[heavy])
    true = cases.norm(masses, 0.05 * masses + beta * condensed, condensed, ends[0][heavy], ends[1][:, heavy])
    check_norm(second_order(M, None, K, *ends, rayleigh=(0.05, beta)), true)


def test_modal_damping():
    M, K = (X.toarray() for X in chain(30))
    squares, shapes = la.eigh(K, M)
    ratios = np.append([0.01, 0.02], np.full(28, 0.05))
    D = M @ shapes * (2 * ratios * np.sqrt(squares)) @ shapes.T @ M
    ends = at(30, 7), at(30, 19).T
    check_norm(second_order(M, None, K, *ends, modal_damping=[0.01, 0.02, 0.05]), cases.norm(M, D, K, *ends))


def test_the_response_at_a_point_with_no_mass():
    M, K = chain(20)
    M, end = M @ sp.diags(1.0 * (np.arange(20) % 2)), at(20, 8)
    found = ltp.response(second_order(M, None, K, end, end.T, rayleigh=(0.05, 1e-4)), [3.0], 0).values.item()
    assert found == pytest.approx(la.inv(((1 + 3e-4j) * K + (0.15j - 9) * M).toarray())[8, 8], rel=1e-6)


def test_one_mass():
    check_norm(second_order([[1.0]], [[2.0]], [[1e4]], np.ones(1), np.ones(1)), 0.005, "proved")


def test_modal_damping_keeps_the_forces_of_a_seal():
    K = np.array([[1e4, 2e3], [-2e3, 1e4]])
    rate = la.eigvals(cases.first_order(np.eye(2), 2 * np.eye(2), K, np.eye(2), np.eye(2))[0]).real.max()
    found = ltp.spectrum(second_order(np.eye(2), None, K, np.eye(2), np.eye(2), modal_damping=0.01))
    assert found.stable is False and found.exponents[0].real == pytest.approx(rate)


@pytest.mark.parametrize("dashpot", [0.0, 0.1])
def test_the_velocity_of_a_very_light_point(dashpot):
    K, masses = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (12, 12)), np.where(np.arange(12) == 5, 1e-13, 1.0)
    D = sp.diags(dashpot * at(12, 1)[:, 0])
    found = ltp.measure_norm(
        second_order(sp.diags(masses), D, K, at(12, 5), None, at(12, 5).T, rayleigh=(0.1, 1.0))
    )
    assert found.value == pytest.approx((2 * 1e-13 * 2) ** -0.5, rel=1e-6)


def test_a_high_mode_with_negative_damping_is_found(monkeypatch):
    monkeypatch.setattr(opening, "DENSE_MODES", 20)
    M, K = chain(N)
    M, D = M @ sp.diags(1 - 0.999 * at(N, 30)[:, 0]), sp.diags(-0.01 * at(N, 30)[:, 0])
    assert ltp.spectrum(second_order(M, D, K, B, C, rayleigh=(0.5, 1e-6))).stable is False


def test_the_plate_has_the_norm_of_its_sine_modes():
    count, system = 12, ltp.load("plate", grid=12, samples=7)
    angles, steps = np.pi * np.arange(1, count + 1) / (count + 1), np.array([1.3, 1.0]) / (count + 1)
    sines = np.sqrt(2 / (count + 1)) * np.sin(np.outer(np.arange(1, count + 1), angles))
    omega = np.add.outer(*((2 * np.sin(angles / 2) / h) ** 2 for h in steps)).ravel() * np.sqrt(2e4 / 80)
    shapes, (alpha, beta) = np.kron(sines, sines) / np.sqrt(80 * steps.prod()), system.data.pairs.rayleigh
    gather = system.comm.allgather
    loads = np.hstack([np.vstack(gather(system.B(j * system.period / 7)))[1::2] for j in range(7)]) / np.sqrt(
        7
    )
    sensor = np.hstack(gather(system.C(0)))[:, ::2]
    modal = np.eye(count**2), np.diag(alpha + beta * omega**2), np.diag(omega**2)
    check_norm(system, cases.norm(*modal, shapes.T @ loads, sensor @ shapes), "proved")


def test_the_bridge_deflects_as_the_classical_series_says():
    model = ltp.reduce(ltp.load("bridge", grid=30, samples=101), tolerance=1e-3).model
    run = ltp.simulate(model, until=1.0, step=5e-4)
    modes, t = np.arange(1, 40, 2)[:, None], run.times
    omega, forcing = (modes * np.pi / 30) ** 2 * np.sqrt(1e11 / 1.5e4), modes * np.pi
    damper = 0.02 * (9 * omega[0] ** 2 + omega**2) / (10 * omega[0])
    pole = -damper / 2 + 1j * np.sqrt(omega**2 - damper**2 / 4 + 0j)
    other = -damper - pole
    gain = 1 / (omega**2 - forcing**2 + 1j * damper * forcing)
    start, rate = -gain.imag, -(1j * forcing * gain).imag
    free = ((rate - other * start) * np.exp(pole * t) - (rate - pole * start) * np.exp(other * t)) / (
        pole - other
    )
    series = (np.sin(modes * np.pi / 2) * ((gain * np.exp(1j * forcing * t)).imag + free.real)).sum(
        axis=0
    ) / (1.5e4 * 15)
    np.testing.assert_allclose(run.outputs[:, 0], series, atol=2e-3 * series.max())


@pytest.mark.parametrize("seed", range(2))
def test_no_order_is_worse_than_modal_truncation(seed):
    M, K = chain(40, seed=seed)
    ends, D = (at(40, 7 + seed), at(40, 29).T), 0.02 * M + 10.0 ** -(3 + seed) * K
    whole, shapes = cases.first_order(M, D, K, *ends), la.eigh(K.toarray(), M.toarray())[1]
    for order in (2, 5, 10):
        high = shapes[:, order // 2 :]
        truncation = cases.norm(*(high.T @ X @ high for X in (M, D, K)), high.T @ ends[0], ends[1] @ high)
        assert check_reduction(
            second_order(M, D, K, *ends), whole, order=order
        ).report.h2_error <= truncation * (1 + 1e-6)


@pytest.mark.parametrize(("period", "stable"), [(0.4, True), (1.0, False)])
def test_a_periodic_stiffness(period, stable):
    n, (M, K) = 30, chain(30)
    crack, ends = (
        sp.csr_matrix(9.0 * np.outer(*[at(n, 3)[:, 0] - at(n, 4)[:, 0]] * 2) + 0.05 * K),
        (at(n, 11), at(n, 20).T),
    )
    period *= np.pi / np.sqrt(la.eigvalsh(K.toarray(), M.toarray())[0])
    D = 0.01 * M + 2e-3 * K
    A, *ports = cases.first_order(M, D, K, *ends)
    swing = cases.first_order(M, D, K + crack, *ends)[0] - A
    norm, rate = cases.periodic_figures(lambda t: A + np.cos(2 * np.pi * t / period) * swing, *ports, period)
    system = second_order(M, D, ltp.Fourier(K, [crack]), *ends, period=period)
    found = ltp.spectrum(system, 1)
    assert found.stable == (rate < 0) == stable and found.exponents[0].real == pytest.approx(rate, rel=1e-4)
    if stable:
        check_norm(system, norm)
        result = ltp.reduce(system, 4)
        assert result.report.h2_norm == pytest.approx(norm, rel=2e-6)
    else:
        with pytest.raises(ltp.UnstableError):
            ltp.reduce(system)


def test_a_checkpoint_resumes(folder):
    M, K = chain(N)
    system = second_order(M, None, K, B, C, rayleigh=RAYLEIGH)
    first, second = (ltp.reduce(system, 6, checkpoint=folder / "work").report for _ in range(2))
    assert second.resumed and not first.resumed and second.h2_error == pytest.approx(first.h2_error, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"rayleigh": [1.0]}, "rayleigh must be two numbers"),
        ({"modal_damping": -0.1}, "modal_damping must be"),
        ({"speed": np.nan}, "speed must be a finite number"),
        ({"C": None}, "needs C or Cv"),
        ({"Cv": np.ones((2, N))}, "C has 1 outputs and Cv has 2"),
        ({"D": np.eye(3)}, "D is 3 × 3"),
        ({"M": np.diag(1.0 * (np.arange(N) != 47)), "C": None, "Cv": C}, "H2 norm is infinite"),
    ],
)
def test_refusals(change, words):
    M, K = chain(N)
    with pytest.raises(ltp.InputError, match=words):
        second_order(**{"M": M, "D": None, "K": K, "B": B, "C": C} | change)
