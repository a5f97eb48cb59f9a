"""The bounds on what an expansion lacks, against dense Lyapunov equations."""

from pathlib import Path

import independent
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from mesh_cases import COARSE_DISC

import ltp_hpc as ltp
from ltp_hpc.analysis.norms import measure_norm
from ltp_hpc.analysis.surrogate.condensing import lifted_form
from ltp_hpc.analysis.surrogate.energy import find_dissipation
from ltp_hpc.analysis.surrogate.full_order import FullOrderRun
from ltp_hpc.linalg.layout import Layout
from ltp_hpc.linalg.solvers.definite import below_by_factors
from ltp_hpc.linalg.solvers.ksp import SolverStatistics
from ltp_hpc.systems.route import choose_route
from ltp_hpc.systems.system import as_sparse, wrap

serial = pytest.mark.serial
MESHES = Path(__file__).parents[3] / "meshes"


def drawn(kind, seed, n=24):
    rng = np.random.default_rng(seed)
    line = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) * n**2
    flow = sp.diags([1.0, -1.0], [-1, 1], (n, n)) * n**2 * rng.uniform(0.1, 0.4)
    A, E = {
        "flow": (line + flow, sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n)) / 6),
        "growing flow": (line + flow + 0.015 * n**2 * sp.identity(n), None),
        "wide stencil": (-line @ line / n**2 + line, None),
        "oscillators": (sp.bmat([[None, sp.identity(n)], [line, line / 40 - 3 * sp.identity(n)]]), None),
    }[kind]
    size = A.shape[0]
    B, C = rng.standard_normal((size, 2, 3)), rng.standard_normal((1, size))
    return ltp.LTPSystem(A, B, C, E=E, period=1.0), refined_norm(A, B, C, E)


def refined_norm(A, samples, C, E):
    """From a Lyapunov equation, refined in extended precision, as quadrature holds only about 12 digits."""
    A, E = A.toarray(), np.eye(len(samples)) if E is None else E.toarray()
    B, gramian = samples.reshape(len(A), -1), np.zeros(A.shape, np.longdouble)
    for _ in range(3):
        residual = (A @ gramian @ E.T + E @ gramian @ A.T + B @ B.T / samples.shape[2]).astype(float)
        gramian += la.solve_continuous_lyapunov(la.solve(E, A), -la.solve(E, la.solve(E, residual).T))
    return float(np.sqrt(np.trace(C @ gramian @ C.T)))


@pytest.mark.parametrize("solver", ["direct", pytest.param("iterative", marks=serial)])
@pytest.mark.parametrize(
    ("kind", "guarantee"),
    [("flow", "proved"), ("growing flow", "proved"), ("wide stencil", "proved"), ("oscillators", "probable")],
)
def test_the_distance_bounds_the_true_one_however_early_and_loosely_the_run_stops(kind, guarantee, solver):
    system, norm = drawn(kind, seed=len(kind))
    with FullOrderRun(as_sparse(system), choose_route(system.data, solver), SolverStatistics()) as run:
        if not run.prove_decay():
            run.probe()
        assert run.guarantee == guarantee
        run.start(slack=1e-2)
        for accuracy in (1.0, 1e-2, 1e-7):
            run.extend(accuracy, lambda: None)
            form = lifted_form(run, accuracy / 3)
            assert independent.distance(system, wrap(form.system.system, system.comm)) <= form.distance
            assert run.expansion.norm == pytest.approx(norm, rel=1e-12, abs=run.expansion.norm_uncertainty)


@pytest.mark.parametrize("seed", range(3))
def test_a_factorisation_finds_a_diagonal_below_a_definite_matrix_only(comm, seed):
    rng, layout = np.random.default_rng(seed), Layout.even(30, comm)
    root = sp.random(30, 30, 0.2, random_state=seed) - sp.random(30, 30, 0.2, random_state=seed + 9)
    matrix, shape = (root @ root.T + sp.identity(30) / 10).tocsr(), rng.uniform(1, 9, 30)
    least = la.eigvalsh(matrix.toarray(), np.diag(shape))[0]
    below = np.concatenate(comm.allgather(below_by_factors(matrix[layout.rows], shape[layout.rows], layout)))
    assert la.eigvalsh(matrix.toarray() - np.diag(below))[0] > 0 and (below > least / 25 * shape).all()
    indefinite = (matrix - sp.diags(1.01 * least * shape)).tocsr()
    assert below_by_factors(indefinite[layout.rows], shape[layout.rows], layout) is None


@serial
@pytest.mark.parametrize("solver", ["auto", "iterative"])
@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("heat1d", {"grid": 700, "samples": 25}),
        ("heat3d", {"grid": 9}),
        ("scanner2d", {"grid": 26, "samples": 5, "settings": {"velocity": [20, 5]}}),
        ("stirred2d", {"grid": 16}),
        (MESHES / "block.toml", {"grid": 8, "samples": 5}),
        (
            MESHES / "pulsed_channel.toml",
            {"grid": 9, "settings": {"velocity": {"mean": [2, 0], "cos1": [2, 0]}}},
        ),
    ],
    ids=lambda value: getattr(value, "stem", value) if not isinstance(value, dict) else "",
)
def test_heat_models_with_dissipative_walls_are_proved(source, options, solver):
    assert measure_norm(ltp.load(source, **options), solver, accuracy=1e-5).guarantee == "proved"


def test_so_is_one_whose_only_cooling_all_but_stops_once_a_period(comm, folder):
    case = """domain = [[0, 1], [0, 1]]
grid = [7, 8]
period = 3.0
walls = { default = "neumann", xmax = { type = "robin", coefficient = { mean = 5.0, cos1 = 4.99 } } }
sources = [{ at = [0.4, 0.3] }]
sensors = [{ at = [0.7, 0.6] }]
"""
    if comm.rank == 0:
        (folder / "case.toml").write_text(case)
    comm.Barrier()
    assert find_dissipation(ltp.load(folder / "case.toml").data, "auto") is not None


def test_a_mesh_is_proved_with_no_factorisation(monkeypatch):
    monkeypatch.setattr("ltp_hpc.analysis.surrogate.energy.below_by_factors", lambda *arguments: None)
    assert (
        measure_norm(
            ltp.load(MESHES / "brake_disc.toml", samples=3, settings=COARSE_DISC), "iterative"
        ).guarantee
        == "proved"
    )


@serial
def test_what_a_mesh_claims_of_its_matrices_is_true():
    data = ltp.load(MESHES / "brake_disc.toml", samples=3, settings=COARSE_DISC).data
    for matrix in (data.minorants.excess, data.E - data.minorants.mass):
        values = la.eigvalsh(matrix.toarray())
        assert values[0] > -1e-13 * values[-1]


def test_solves_that_were_too_loose_for_a_small_error_are_made_again():
    system = ltp.models.heat1d(grid=100, samples=25)
    result = ltp.reduce(system, 17, method="bt", solver="iterative")
    report = result.report
    assert abs(report.h2_error - independent.distance(system, result.model)) <= report.error_uncertainty
    assert report.relative_error < 1e-6 and report.error_uncertainty < 0.01 * report.h2_error


@pytest.mark.parametrize("solver", ["auto", "direct", "iterative"])
def test_a_norm_that_symmetry_cancels_is_below_the_noise(solver):
    A = sp.diags([1.0, -2.1, 1.0], [-1, 0, 1], (21, 21))
    found = measure_norm(ltp.LTPSystem(A, np.ones(21), np.linspace(-1, 1, 21)), solver)
    assert found.below_noise and found.value <= found.uncertainty < 1e-9


@serial
def test_a_stiff_beam_keeps_the_digits_that_its_solves_cancel(n=331):
    """Its matrices are exact in binary, its modes are sines, and its stiffness has the condition 1e10."""
    line = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) * 2.0**14
    K, same = line @ line, sp.identity(n)
    A = sp.bmat([[None, same], [-K, -(same + K / 4) / 64]])
    rates = (2.0**8 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2))) ** 4
    damping = (1 + rates / 4) / 64
    shapes = np.sin(np.outer([n // 3 + 1, n // 2 + 1], np.arange(1, n + 1)) * np.pi / (n + 1))
    gains, k, d = 2 / (n + 1) * shapes.prod(axis=0), rates[:, None], damping[:, None]
    norm = np.sqrt(gains @ ((d + d.T) / ((k - k.T) ** 2 + (d + d.T) * (k * d.T + d * k.T))) @ gains)
    system = ltp.LTPSystem(A, np.eye(2 * n)[:, [n + n // 3]], np.eye(2 * n)[[n // 2]])
    found = measure_norm(system, "direct", 1e-10)
    assert abs(found.value - norm) <= found.uncertainty + 1e-13 * norm
    if np.finfo(np.longdouble).eps < 1e-18:
        assert found.uncertainty < 1e-7 * norm
